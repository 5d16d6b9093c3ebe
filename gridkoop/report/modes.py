"""The report of a model's small-signal modes."""

from functools import partial
from typing import Any

import numpy as np

from gridkoop.report import drawing
from gridkoop.report.document import Block, Document, Picture, Table, Text, notes, number
from gridkoop.support.errors import counted, listing
from gridkoop.system.model import Model
from gridkoop.system.modes import growing

_ROTOR_SHARE = 0.3  # of the participation, from which a mode is electromechanical
_MOST_ROWS, _MOST_SHAPES, _ACROSS = 60, 6, 3
_SLOWEST_ROWS = 10  # the inter-area modes are the slowest, and need not be the least damped


def modes_document(model: Model, table: Any) -> Document:
    names = model.state_names
    speeds, rotor = (
        [names[k] for k in model.speeds],
        [names[k] for k in (*model.angles, *model.speeds)],
    )
    share = np.array(
        [sum(shares[name] for name in rotor if name in shares) for shares in table.participation]
    )
    table = table.assign(rotor_participation=share)
    swinging = (share > _ROTOR_SHARE) & (table.frequency_hz > 0.1)
    swings, others = (
        part.sort_values("damping_pct", kind="stable")
        for part in (table[swinging], table[~swinging])
    )
    blocks: list[Block] = [
        Text(
            f"{model.describe()}. It has {counted(len(table), 'mode')}, of which "
            f"{counted(len(swings), 'is', 'are')} electromechanical."
        )
    ]
    if len(unstable := table[growing(table.eigenvalue.to_numpy(complex))]):
        each = listing(
            (
                f"{f'{m.frequency_hz:.2f} Hz' if m.frequency_hz else 'aperiodic'} in "
                f"{m.dominant_state}"
                for m in unstable.itertuples()
            ),
            4,
        )
        growth = counted(len(unstable), "mode grows", "modes grow")
        blocks.append(Text(f"The equilibrium is unstable: {growth}: {each}."))
    if len(table):
        blocks.append(
            Picture("The modes, with lines of equal damping.", partial(_plane, swings, others))
        )
    blocks += _table("Electromechanical modes", swings)
    drawn = _part(swings, _MOST_SHAPES, 1)
    caption = "Mode shapes: each machine's speed, against the largest."
    if len(drawn) < len(swings):
        caption += f" Of {len(swings)} modes, the least damped and the slowest are drawn."
    for first in range(0, len(drawn) * (len(speeds) > 1), _ACROSS):
        some = drawn.iloc[first : first + _ACROSS]
        shapes = [{name: shape[name] for name in speeds} for shape in some["shape"]]
        titles = [f"{m.frequency_hz:.2f} Hz, {m.damping_pct:.1f} %" for m in some.itertuples()]
        draw = partial(drawing.compasses, shapes=shapes, titles=titles)
        blocks.append(Picture(caption, draw, drawing.compass_size(len(some))))
    blocks += _table("Other modes" if len(swings) else "Modes", others)
    blocks += notes(table.attrs["notes"]) + notes(table.attrs["warnings"], "warning", brief=False)
    flat = table.drop(columns=["eigenvalue", "shape", "participation"])
    sheet = flat.assign(
        real_per_s=[v.real for v in table.eigenvalue],
        imag_rad_per_s=[v.imag for v in table.eigenvalue],
    )
    return Document(
        f"Modes of {model.name}", blocks, {"case": model.name, **table.attrs, "modes": table}, sheet
    )


def _part(modes: Any, most: int, slowest: int) -> Any:
    """Return the first of some modes, in their order, and always the `slowest` few."""
    kept = dict.fromkeys([*modes.nsmallest(slowest, "frequency_hz").index, *modes.index])
    return modes[modes.index.isin(list(kept)[:most])]


def _table(title: str, modes: Any) -> list[Block]:
    rows = _rows(_part(modes, _MOST_ROWS, _SLOWEST_ROWS))
    cut = (
        f" ({len(rows)} of {len(modes)}, with the {_SLOWEST_ROWS} slowest; CSV and JSON have all)"
    ) * (len(rows) < len(modes))
    headers = ["frequency, Hz", "damping, %", "real part, 1/s", "largest participation factors (%)"]
    return [Table(f"{title}, least damped first{cut}", headers, rows)] if rows else []


def _rows(modes: Any) -> list[list[str]]:
    rows = []
    for mode in modes.itertuples():
        # An angle has its speed's participation factor, so the two are shown as one.
        shares = {
            name: share
            + mode.participation.get(name.replace("omega", "delta", 1), 0)
            * name.startswith("omega")
            for name, share in mode.participation.items()
            if name.replace("delta", "omega", 1) == name
            or name.replace("delta", "omega", 1) not in mode.participation
        }
        leading = sorted(shares, key=shares.__getitem__, reverse=True)[:3]
        taking = ", ".join(
            f"{name} ({100 * shares[name]:.0f})"
            for name in leading
            if shares[name] >= 0.02 or name == leading[0]
        )
        rows.append(
            [
                number(mode.frequency_hz, ".4f"),
                number(mode.damping_pct, ".2f")
                + (
                    f" ({mode.damping_low_pct:.2f} to {mode.damping_high_pct:.2f})"
                    if "damping_low_pct" in modes
                    else ""
                ),
                number(mode.eigenvalue.real, ".4f"),
                taking,
            ]
        )
    return rows


def _plane(swings: Any, others: Any, figure: Any) -> None:
    axes = figure.subplots()
    for part, label, colour in (
        (others, "other", drawing.GREY),
        (swings, "electromechanical", drawing.BLUE),
    ):
        values = part.eigenvalue.to_numpy(complex)
        axes.plot(values.real, part.frequency_hz, "o", color=colour, markersize=5, label=label)
    framed, rest = (part.eigenvalue.to_numpy(complex) for part in (swings, others))
    framed = np.append(framed, rest[growing(rest)]) if len(swings) else rest
    drawing.eigenvalue_plane(axes, framed)
    if (hidden := drawing.outside(axes, np.append(framed, rest))) > 0:
        axes.set_title(f"{hidden} other modes, all stable, lie outside this view", loc="left")
    drawing.side_legend(axes)
