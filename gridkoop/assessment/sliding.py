"""The strongest mode along a record, by the method that suits each window."""

from dataclasses import replace
from typing import Any

import numpy as np

from gridkoop.assessment.ambient.background import follow
from gridkoop.assessment.ambient.modes import LEAST_SECONDS
from gridkoop.assessment.events import LONG
from gridkoop.assessment.ringdown.identification import LEAST_SAMPLES
from gridkoop.assessment.ringdown.tracking import track
from gridkoop.assessment.segments import KINDS, Modal
from gridkoop.support.errors import GridkoopError, positive

COLUMNS = ["t", "frequency_hz", "damping_pct", "damping_low_pct", "damping_high_pct", "kind"]
_AMBIENT_SECONDS = 300.0


def followed(
    modal: Modal, sliding: float | None, band: tuple[float, float], notes: list[str]
) -> list[dict[str, Any]]:
    """Follow the strongest natural mode, if that is asked for or the record is long."""
    natural = [row for row in modal.rows if row["kind"] != "forced"]
    if (record := modal.record) is None or not natural:
        return []
    mode, span = natural[0], float(np.ptp(record.t))
    if sliding is None and span <= LONG:
        return []
    seconds = 15 / mode["frequency_hz"] if sliding is None else positive("sliding", sliding)
    if sliding is not None and not 2 / mode["frequency_hz"] <= seconds < span:
        raise GridkoopError(
            "A sliding window must hold two cycles and be shorter than the record, "
            f"and {seconds:g} s is not."
        )
    rows, ringing = [], modal.kinds == KINDS.index("ringdown")
    driven = np.isin(modal.kinds, [KINDS.index("ambient"), KINDS.index("sustained")])
    if ringing.any():
        free = replace(record, valid=record.valid & ~driven)
        rows += track(free, mode["eigenvalue"], max(seconds, LEAST_SAMPLES * record.dt), band[0])
    if any(row["kind"] == "ambient" for row in natural):
        if sliding is not None and sliding < LEAST_SECONDS:
            notes.append(f"In ambient data a sliding window is {LEAST_SECONDS:.0f} s or more.")
        noisy = replace(record, valid=record.valid & driven)
        rows += follow(noisy, mode["eigenvalue"], sliding or _AMBIENT_SECONDS, band)
    return sorted(rows, key=lambda row: row["t"])
