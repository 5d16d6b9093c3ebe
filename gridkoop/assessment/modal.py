"""The modal half of an assessment: which channels to use, and how to make them comparable."""

import math
from dataclasses import replace

import numpy as np

from gridkoop.assessment.events import swings
from gridkoop.assessment.ringdown.identification import LEAST_SAMPLES
from gridkoop.assessment.segments import Modal, Search
from gridkoop.assessment.signals import choose_channels, comparable, resampled, without_drift
from gridkoop.recordings.reading import Recording
from gridkoop.system.trajectory import Trajectory


def modal_analysis(
    data: Recording,
    window: tuple[float, float] | None,
    pattern: str | None,
    band: tuple[float, float],
    lost_at: float | None,
    notes: list[str],
    warnings: list[str],
) -> Modal:
    if window is not None:
        data.window(*window)
    chosen, said = choose_channels(data, pattern, notes), (list[str](), list[str]())
    modal = _analysed(data, chosen, window, band, lost_at, *said)
    if not modal.rows and pattern is None and (swinging := _swinging(modal, chosen, band)):
        others = list[str](), list[str]()
        if (retried := _analysed(data, swinging, window, band, lost_at, *others)).rows:
            modal, said = retried, others
            notes.append("Channels that mostly step or drift were left out of the modes.")
    notes += said[0]
    warnings += said[1]
    return modal


def _swinging(modal: Modal, chosen: list[int], band: tuple[float, float]) -> list[int]:
    """Return the channels that swing far more for their size than the rest, if there are such."""
    if (record := modal.record) is None or len(record.t) < LEAST_SAMPLES:
        return []
    fast = swings(record, (max(band[0], min(0.5, band[1] / 2)), band[1]))
    shares = fast.std(axis=0) / (record.x.std(axis=0) + 1e-300)
    kept = [k for k, share in zip(chosen, shares, strict=True) if share > shares.max() / 3]
    return kept if len(kept) < len(chosen) else []


def _analysed(
    data: Recording,
    chosen: list[int],
    window: tuple[float, float] | None,
    band: tuple[float, float],
    lost_at: float | None,
    notes: list[str],
    warnings: list[str],
) -> Modal:
    modal = Modal(tuple(data.names[k] for k in chosen))
    inside = slice(data.t.searchsorted(math.inf if lost_at is None or window else lost_at, "right"))
    if not chosen or inside.stop < LEAST_SAMPLES:
        notes.append(
            "There are no modes to find: "
            + ("the record is too short." if chosen else "no channel moves.")
        )
        return modal
    x, alike = comparable(data, chosen)
    kinds, units = ({getattr(data.channels[k], key) for k in chosen} for key in ("kind", "unit"))
    modal.unit = units.pop() if len(units) == 1 else "deg" * alike
    modal.machines = (
        kinds <= {"rotor angle", "speed", "frequency", "bus angle"} and alike and len(chosen) > 1
    )
    record = resampled(data.t[inside], x[inside], band[1], [])
    if not alike and len(chosen) > 1:
        spread = (record.x - np.linspace(record.x[0], record.x[-1], len(record.x))).std(axis=0)
        if spread.max() > 20 * spread.min() or len(kinds) > 1:
            modal.scale = spread + 1e-9 * np.abs(record.x).max(axis=0) + 1e-300
            record, x = replace(record, x=record.x / modal.scale), x / modal.scale
            notes.append("Channels of different kinds or sizes were scaled to count alike.")
    drifts = modal.machines and not (
        kinds == {"frequency"} or all(data.channels[k].relative for k in chosen)
    )
    modal.record = without_drift(record, []) if drifts else record
    del record
    search = Search(
        modal,
        Trajectory(data.t[inside], data.x[inside], data.names),
        x[inside],
        band,
        drifts,
    )
    search.run(window, may_be_forced="rotor angle" not in kinds)
    notes += search.notes
    warnings += search.warnings
    return modal
