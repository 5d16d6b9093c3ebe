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
    """Return the critical clearing time of a fault, to 1 ms.

    Parameters
    ----------
    model : Model
        The system.
    bus : int or str
        Where the fault is.
    trip : str or tuple, optional
        The branch that opens as it clears.
    learned : KoopmanModel, optional
        Gives the motion after the fault; the case is fitted to it for the motion during it.
    impedance : complex
        Of the fault, in pu on 100 MVA.
    level : float
        The probability with which a learned result's interval holds the truth.
    limit_deg : float, optional
        The separation of rotor angles that counts as unstable, in degrees; 180 by default.
    horizon : float
        The time in s until which a run must stay stable.
    start : float
        When the fault starts, in s.
    longest : float
        The longest fault to try, in s.
    scan_ms : int
        The step in ms of the search for the first loss; 1 tries every duration.

    Returns
    -------
    ClearingTime
        With ``seconds`` (None unless the ``status`` is "found"), the ``machines`` that separate,
        ``criterion``, ``interval`` in s, ``level``, ``notes`` and ``warnings``.

    Examples
    --------
    >>> import gridkoop as gk
    >>> gk.clearing_time(gk.load_case("wscc9"), bus=8, trip=(8, 9)).seconds
    0.179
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
