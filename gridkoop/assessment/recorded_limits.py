"""A planner's criteria, applied to what another simulator or a PMU has recorded."""

import re

import numpy as np

from gridkoop.assessment.assess import Assessment
from gridkoop.assessment.criteria import LEAST_ENERGY_PCT, SYNCHRONISM, Criteria, Findings, Limit
from gridkoop.assessment.verdict import UNDETERMINED
from gridkoop.recordings.cleaning import cleaned
from gridkoop.recordings.reading import Recording
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import listing

_PART = re.compile(r"(?i)(?<![a-z])(vr|vi|vd|vq|re|im|real|imag\w*|field|efd)(?![a-z])")
_JUMP, _QUICK = 0.05, 0.105  # a share of the voltage, in so many s: a fault comes or goes
_LONGEST_FAULT = 1.0  # s
_DEAD = 1e-3  # of the initial voltage


def judged(
    recording: Recording, result: Assessment, criteria: Criteria, cleared: float | None
) -> Findings:
    """`cleared` is when the fault ends, in the recording's time; by default its voltages tell."""
    found, data = Findings(), cleaned(recording)
    widest = result.max_separation_deg
    if widest is None or (result.verdict == UNDETERMINED and result.separation is None):
        found.open_points.append(f"Synchronism cannot be judged. {result.reason}")
    elif widest > criteria.limit_deg and (result.verdict != UNDETERMINED or widest <= 180):
        more = {"at_s": result.lost_at_s, "machines": list(result.lost_machines)}
        found.add(
            SYNCHRONISM, listing(result.lost_machines, 6), widest, criteria.limit_deg, "°", **more
        )
        return found
    elif result.verdict == UNDETERMINED:
        found.open_points.append(result.reason)
    least = criteria.min_damping_pct
    natural = result.modes[result.modes.kind != "forced"].to_dict("records")
    if least is not None and found.judge_damping(natural, least) is None:
        found.open_points.append("No mode was identified, so the damping is not known.")
    found.notes += [
        f"The mode at {mode['frequency_hz']:.3f} Hz has only {mode['damping_pct']:.1f} % damping. "
        f"It is not judged, because it has under {LEAST_ENERGY_PCT:g} % of the energy."
        for mode in natural
        if least is not None
        and mode["damping_pct"] < least
        and mode["energy_pct"] < LEAST_ENERGY_PCT
    ]
    if criteria.limit and cleared is None:
        cleared = _clearing(data, result)
        found.notes.append(
            f"The criteria count from {cleared:.3f} s. Give --cleared-at for another time."
        )
    for limit in criteria.limit:
        names, x = _signals(data, limit, found)
        if names:
            found.judge_limit(limit, data.t - (cleared or 0.0), x, x[0], names)
    return found


def _columns(data: Recording, kind: str) -> list[int]:
    return [
        k
        for k, channel in enumerate(data.channels)
        if channel.kind == kind
        and not _PART.search(channel.name)
        and np.isfinite(data.x[:, k]).any()
    ]


def _bridged(data: Recording, column: int) -> FloatArray:
    known = np.isfinite(data.x[:, column])
    return np.asarray(np.interp(data.t, data.t[known], data.x[known, column]))


def _clearing(data: Recording, result: Assessment) -> float:
    """Return the time of the first sample after the voltages jump back, or else of the event."""
    voltages = [v / v[0] for k in _columns(data, "voltage") if (v := _bridged(data, k))[0] > 0]
    if voltages and len(data.t) > 2:
        steps = np.diff(voltages, axis=1) * (np.diff(data.t) < _QUICK)
        if (falls := np.flatnonzero(steps.min(axis=0) < -_JUMP)).size:
            soon = (data.t[1:] > data.t[falls[0]]) & (
                data.t[1:] < data.t[falls[0]] + _LONGEST_FAULT
            )
            rises = steps.max(axis=0) * soon
            back = np.flatnonzero(rises > max(_JUMP, rises.max() / 2))
            return float(data.t[1 + (back[-1] if back.size else falls[0])])
    return float(data.t[0] if result.disturbance_s is None else result.disturbance_s)


def _signals(data: Recording, limit: Limit, found: Findings) -> tuple[list[str], FloatArray]:
    """Return the channels that a limit applies to, in pu or in Hz."""
    columns, signals = _columns(data, limit.quantity), dict[str, FloatArray | None]()
    if not isinstance(limit.buses, str):
        chosen = []
        for bus in limit.buses:
            pattern = rf"(?<![^\W_]|\.){re.escape(str(bus))}(?![^\W_]|\.\d)"
            own = [k for k in columns if re.search(pattern, data.names[k], re.IGNORECASE)]
            found.open_points += [f"No channel is the {limit.quantity} of bus {bus}."] * (not own)
            chosen += own
        columns = list(dict.fromkeys(chosen))
    elif not columns:
        found.open_points.append(f"No channel is a {limit.quantity}, for '{limit.title}'.")
    elif limit.buses != "all":
        found.notes.append(
            f"A recording does not tell {limit.buses} buses, so '{limit.title}' is for all."
        )
    for k in columns:
        x, name = _bridged(data, k), data.names[k]
        if limit.quantity == "frequency":
            signals[name] = _in_hz(
                x, data.channels[k].unit, 50.0 if 10 < limit.level < 55 else 60.0
            )
        elif not x[0] > 0 or x[-1] < _DEAD * x[0]:
            found.notes.append(f"{name} is not energised, and is not judged.")
        elif limit.relative or (data.channels[k].unit in ("", "pu") and x[0] < 2):
            signals[name] = x
        else:
            signals[name] = None
    if unknown := [name for name, x in signals.items() if x is None]:
        found.open_points.append(
            f"'{limit.title}' cannot be judged in the unit of {listing(unknown, 3)}."
        )
    known = {name: x for name, x in signals.items() if x is not None}
    return list(known), np.reshape(list(known.values()), (len(known), len(data.t))).T


def _in_hz(x: FloatArray, unit: str, nominal: float) -> FloatArray | None:
    """Return a frequency or its deviation in Hz, unless its unit or its base is unclear."""
    size = {"Hz": 1.0, "mHz": 1e-3, "pu": nominal}.get(unit)
    if size is None and abs(x[0]) > 0.5:  # only a deviation needs its unit stated
        size = nominal if x[0] < 2 else 1.0
    if size is None:
        return None
    hz = x * size + nominal * (abs(x[0] * size) < 0.1 * nominal)
    return hz if abs(hz[0] / nominal - 1) < 0.05 else None
