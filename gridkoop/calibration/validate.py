"""`validate`: whether each plant's model agrees with the records of its terminal."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridkoop.arrays import ComplexArray, FloatArray
from gridkoop.devices.unknowns import Unknowns
from gridkoop.display import Plottable
from gridkoop.errors import GridkoopError, listing, warn
from gridkoop.grid.model import GridModel
from gridkoop.parallel import each
from gridkoop.playback.innovations import Innovations
from gridkoop.playback.player import Player
from gridkoop.playback.record import prepared
from gridkoop.playback.takes import Take, takes_of
from gridkoop.playback.wiring import wrong_wiring
from gridkoop.public import public
from gridkoop.svd import thin_svd
from gridkoop.system.model import Model

COLUMNS = [
    "machine",
    "record",
    "agrees",
    "mismatch",
    "p_value",
    "error_mw",
    "error_mvar",
    "noise_pu",
    "event_s",
    "suspects",
    "remark",
]
_TOLERANCE = 0.01  # a parameter that is this close to the truth is right
_SIGNIFICANT = 1e-3
_SUSPECTS = 3


@dataclass(frozen=True)
class Overlay:
    """P + jQ in MVA, as `measured` and as `modelled` from the measured voltage."""

    t: FloatArray
    measured: ComplexArray
    modelled: ComplexArray


@dataclass(frozen=True, eq=False)
class Validation(Plottable):
    """`table` has a row for each plant and record, worst first; `overlays` has their powers."""

    case: str
    table: Any
    overlays: dict[tuple[str, str], Overlay]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@public
def validate(
    model: Model,
    records: Any,
    *,
    columns: Mapping[str, str] | None = None,
    base_mva: float = 100.0,
    workers: int | None = None,
) -> Validation:
    """Play each record into each plant's model, and say whether they agree within the noise.

    Parameters
    ----------
    model : Model
        The case. Its network is not used.
    records : Trajectory, DataFrame or path, or several
        Each with a quiet start and an event, at the terminals of some plants.
    columns : mapping of str to str, optional
        The column of a quantity whose header does not tell, as ``{"vm_30": "U1"}``. The quantities
        are vr, vi, vm, va, ir, ii, im, ia, p, q and f.
    base_mva : float
        The base of any powers and currents that are in pu.
    workers : int, optional
        How many local cores to use; by default all.

    Returns
    -------
    Validation
        With ``notes``, ``warnings`` and a ``table``, worst first: ``machine``, ``record``,
        ``agrees`` (missing if it cannot be told), the ``mismatch`` in units of the noise, its
        ``p_value``, the rms ``error_mw`` and ``error_mvar`` of a plain playback, ``noise_pu``,
        ``event_s``, the ``suspects`` that would best explain a mismatch, and a ``remark``.

    Examples
    --------
    >>> import gridkoop as gk
    >>> model = gk.load_case("kundur-detailed")
    >>> real = model.tuned({"H_2": 5.5})
    >>> run = gk.simulate(real, 6, 1 / 60, fault=gk.Fault(7, 1.0, 0.08, impedance=0.05j))
    >>> table = gk.validate(model, gk.measure(real, run, noise=1e-3)).table
    >>> table[~table.agrees].machine.tolist(), table.suspects[0][:2]
    (['2'], 'H ')
    """
    import pandas as pd

    found = takes_of(model, records, columns, base_mva)
    judged = dict(
        each(
            "records of plants",
            lambda k: _judged(found.model, found.takes[k]),
            range(len(found.takes)),
            workers,
            separable=True,
        )
    )
    rows = [judged[k][0] for k in sorted(judged)]
    table = pd.DataFrame(rows, columns=COLUMNS).astype({"agrees": "boolean", "mismatch": float})
    table = table.sort_values(["agrees", "mismatch"], ascending=[True, False], ignore_index=True)
    table["agrees"] = table.agrees if table.agrees.isna().any() else table.agrees.astype(bool)
    overlays = {
        (row["machine"], row["record"]): overlay for row, overlay in judged.values() if overlay
    }
    remarks = [
        f"Machine {row['machine']} in {row['record']}: {row['remark']}"
        for row in rows
        if row["remark"]
    ]
    notes = [*found.notes, "A limit that the records never reach is not checked."]
    if unseen := sorted(
        set(found.model.machine_names) - set(table.machine), key=found.model.machine_names.index
    ):
        notes.append(f"There is no record of machine {listing(unseen)}.")
    return Validation(
        model.name, table, overlays, (*notes,), tuple(map(warn, (*found.warnings, *remarks)))
    )


def _judged(model: GridModel, take: Take) -> tuple[dict[str, Any], Overlay | None]:
    plant = model.machines[take.index]
    row: dict[str, Any] = {
        "machine": plant.site.name,
        "record": take.source,
        "agrees": None,
        "suspects": "",
        "remark": "",
    }
    unknowns, overlay = Unknowns(plant), None
    try:
        record = prepared(take.phasors)
        if problem := record.problem:
            return row | {"remark": problem}, None
        row |= {"noise_pu": record.level[0], "event_s": record.t[record.quiet], "agrees": False}
        whole, nothing = Player(plant, unknowns, record, whole=True), np.zeros(unknowns.count)
        with np.errstate(all="ignore"):
            overlay = Overlay(
                record.t,
                *(
                    plant.site.rating_mva * s
                    for s in (whole.measured_power(), whole.power(nothing))
                ),
            )
            gap = (overlay.modelled - overlay.measured)[record.used]
            row |= {
                "error_mw": np.sqrt(np.mean(gap.real**2)),
                "error_mvar": np.sqrt(np.mean(gap.imag**2)),
            }
        row |= _tested(Innovations.of(Player(plant, unknowns, record), nothing), unknowns)
    except GridkoopError as error:
        row |= {"remark": str(error), "mismatch": np.inf if row["agrees"] is False else None}
    if row["agrees"] is False and (fault := wrong_wiring(plant, unknowns, take.phasors)):
        row |= {"remark": f"{fault}.", "suspects": ""}
    return row, overlay


def _tested(innovations: Innovations, unknowns: Unknowns) -> dict[str, Any]:
    """Test the errors along the parameters' own directions, and then for anything slow."""
    from scipy.stats import chi2

    scale = np.sqrt(np.clip(innovations.fast_variance(), 0.5, 2.0))
    errors, design = innovations.errors.ravel() / scale, innovations.design / scale
    left, sizes, _ = thin_svd(design)
    left, sizes = left[:, sizes > 1], sizes[sizes > 1]
    along, tolerated = left.T @ errors, (_TOLERANCE * sizes) ** 2
    sums = innovations.block_sums((errors - left @ along).reshape(-1, 2))
    tests = (
        (np.sum(along**2 / (1 + tolerated)), max(len(along), 1)),
        (np.sum(sums**2) / 1.2, len(sums)),
    )
    p_value = min(2 * min(chi2.sf(value, freedom) for value, freedom in tests), 1.0)
    found = {
        "agrees": bool(p_value > _SIGNIFICANT),
        "p_value": p_value,
        "mismatch": np.sqrt(innovations.slow_variance()) / scale,
    }
    if found["agrees"]:
        return found
    pulls, weights = design.T @ errors, np.sum(design**2, axis=0) + 1
    # A change of over the whole value is no explanation.
    changes = np.clip(-pulls / weights, -1, 1.5)
    shares = -(2 * changes * pulls + changes**2 * weights) / max(
        errors @ errors - 2 * innovations.frames, along @ along
    )
    best = [k for k in np.argsort(-shares)[:_SUSPECTS] if shares[k] > max(0.5 * shares.max(), 0.1)]
    return found | {
        "suspects": ", ".join(f"{unknowns.labels[k]} {changes[k]:+.0%}" for k in best)
        or "no single parameter"
    }
