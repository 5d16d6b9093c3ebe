"""The critical clearing time, from the simulator or from a learned model."""

from gridkoop.errors import check_level
from gridkoop.koopman.model import KoopmanModel
from gridkoop.public import public
from gridkoop.stability.criterion import Criterion
from gridkoop.stability.learned import learned_clearing_time
from gridkoop.stability.trial import ClearingTime, Trial
from gridkoop.system.events import BOLTED, BranchName, Bus, Fault
from gridkoop.system.model import Model
from gridkoop.system.simulate import check_model


@public
def clearing_time(
    model: Model,
    bus: Bus,
    trip: BranchName | None = None,
    learned: KoopmanModel | None = None,
    *,
    impedance: complex = BOLTED,
    level: float = 0.9,
    limit_deg: float | None = None,
    horizon: float = 5.0,
    start: float = 0.1,
    longest: float = 1.0,
    scan_ms: int = 10,
) -> ClearingTime:
    """Return the critical clearing time of a fault at `bus`, which `trip` may clear.

    With `learned`, the motion after the fault is the learned model's. The `criterion` is set by
    `limit_deg` (180), `horizon` (5 s), `start` (0.1 s), `longest` (1 s) and `scan_ms` (10).
    """
    check_model(model)
    fault, settings = (
        Fault(bus, trip=trip, impedance=impedance),
        Criterion.of(model, limit_deg, horizon, start, longest, scan_ms),
    )
    if learned is None:
        return Trial(model, fault, settings).result()[0]
    check_level(level)
    return learned_clearing_time(model, fault, settings, learned, level)
