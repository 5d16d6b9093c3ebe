"""A simulator's export as a model's states, in the model's units."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from gridkoop.recordings.channels import RADIANS, Channel, as_unit
from gridkoop.recordings.cleaning import cleaned
from gridkoop.recordings.reading import Recording, read
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, listing, unknown, warn
from gridkoop.support.public import public
from gridkoop.system.simulate import check_model
from gridkoop.system.trajectory import Trajectory
from gridkoop.system.variables import Variables

SPEED_UNITS = ("rad/s", "pu", "Hz", "deg/s")


def _key(name: str) -> str:
    """Return a name without case, punctuation or a trailing unit."""
    bare = re.sub(
        r"(?:\s*[(\[]([^()\[\]]*)[)\]]|(?: in |[ _])(\S+))$",
        lambda m: "" if as_unit(m[1] or m[2] or "") else m[0],
        name,
    )
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=\d)", " ", bare.lower())).strip()


def match_columns(
    recording: Recording, wanted: list[str], columns: Mapping[str, str]
) -> dict[str, int]:
    """Return the column of each of the `wanted` names that has one."""
    names, found = list(recording.names), {}
    keys = [_key(name) for name in names]
    for name in columns:
        if name not in wanted:
            raise unknown("name in the mapping", name, wanted)
    for name in wanted:
        target = columns.get(name, name)
        fits = [k for k, key in enumerate(keys) if key == _key(target)]
        fits = [names.index(target)] if target in names else fits
        if len(fits) > 1 or (fits and f"{names[fits[0]]} #2" in names and name not in columns):
            raise GridkoopError(
                f"More than one column could be {name}. Choose with --map {name}=COLUMN."
            )
        if not fits and name in columns:
            raise unknown("column", target, names)
        if fits:
            found[name] = fits[0]
    return found


@public
def read_states(
    source: Any,
    model: Variables,
    *,
    columns: Mapping[str, str] | None = None,
    angle_unit: str | None = None,
    speed_unit: str | None = None,
    window: tuple[float, float] | None = None,
    time: str | None = None,
    time_unit: str | None = None,
    rate: float | None = None,
    kinds: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> Trajectory:
    """Return a model's states from a recording.

    With no unit in the arguments or the headers, the data must prove to be in rad and rad/s.

    Parameters
    ----------
    source : path, DataFrame or Trajectory
        The recording.
    model : Model
        Whose states to find, by name.
    columns : mapping of str to str, optional
        The column of each state that is named otherwise.
    angle_unit : {"rad", "deg"}, optional
        Of the angles in the file.
    speed_unit : {"rad/s", "pu", "Hz", "deg/s"}, optional
        Of the speeds, which may be absolute or deviations.
    window : (float, float), optional
        The time segment to keep, in s.
    time : str, optional
        The column that is time; by default it is found.
    time_unit : {"s", "ms", "us", "ns", "min", "h", "days"}, optional
        That column's unit.
    rate : float, optional
        Samples a second, in place of a time column.
    kinds, units : mapping of str to str, optional
        From a regular expression on channel names to what those channels are, such as ``{"^G":
        "rotor-angle"}`` and ``{"^G": "deg"}``.

    Returns
    -------
    Trajectory
        Of shape (samples, n), in the model's units.

    Examples
    --------
    >>> import gridkoop as gk
    >>> model = gk.load_case("smib")
    >>> gk.simulate(model, x0=[1.0, 0.0]).to_frame().to_csv("run.csv")
    >>> gk.read_states("run.csv", model, window=(0, 1)).x.shape
    (101, 2)
    """
    if not isinstance(model, Variables):
        check_model(model)
    recording = cleaned(
        read(source, time=time, time_unit=time_unit, rate=rate, kinds=kinds, units=units)
    )
    try:
        found = match_columns(recording, model.state_names, columns or {})
        if missing := [name for name in model.state_names if name not in found]:
            raise GridkoopError(
                f"No column is {listing(missing, 4)} (there are {listing(recording.names, 6)}). "
                "Match them with --map STATE=COLUMN."
            )
        part = recording if window is None else recording.window(*window)
        x, channels = (
            part.x[:, list(found.values())],
            [recording.channels[k] for k in found.values()],
        )
        notes = _convert(part.t, x, channels, model, angle_unit, speed_unit)
    except GridkoopError as error:
        raise GridkoopError(f"{recording.source or 'The data'}: {error}") from None
    notes += map(warn, recording.warnings)
    return Trajectory(part.t, x, model.state_names, notes=(*recording.notes, *notes))


def _chosen(
    channels: list[Channel], flag: str | None, allowed: tuple[str, ...], what: str
) -> list[str]:
    if flag is not None and as_unit(flag) not in allowed:
        raise unknown(f"{what} unit", flag, allowed)
    units = [
        as_unit(flag) if flag else channel.unit if channel.stated else "" for channel in channels
    ]
    for channel, unit in zip(channels, units, strict=True):
        if unit and unit not in allowed:
            raise GridkoopError(
                f"'{channel.name}' is in {unit}; a {what} must be in {listing(allowed)}."
            )
    return units


def _speeds(values: FloatArray, units: list[str], hz: float) -> FloatArray:
    """Return speed deviations in rad/s. A speed near synchronous is taken as absolute."""
    factors = {
        "": 1.0,
        "rad/s": 1.0,
        "pu": 2 * math.pi * hz,
        "Hz": 2 * math.pi,
        "deg/s": math.pi / 180,
    }
    speeds = values * [factors[unit] for unit in units]
    synchronous = 2 * math.pi * hz
    near = np.abs(speeds / synchronous - 1) < 0.5
    absolute = 2 * near.sum(axis=0) > np.isfinite(speeds).sum(axis=0)
    return np.asarray(speeds - synchronous * absolute)


def _convert(
    t: FloatArray,
    x: FloatArray,
    channels: list[Channel],
    model: Variables,
    angle_unit: str | None,
    speed_unit: str | None,
) -> list[str]:
    """Convert `x` in place, and hold the result to dδ/dt = ω."""
    angles, speeds, hz = model.angles, model.speeds, model.frequency_hz or 60.0
    raw_angles, raw_speeds = x[:, angles], x[:, speeds]
    of_angles = _chosen([channels[k] for k in angles], angle_unit, tuple(RADIANS), "angle")
    of_speeds = _chosen([channels[k] for k in speeds], speed_unit, SPEED_UNITS, "speed")
    x[:, angles] = raw_angles * [RADIANS.get(unit, 1.0) for unit in of_angles]
    x[:, speeds] = _speeds(raw_speeds, of_speeds, hz)
    notes = [
        f"Converted from {unit}."
        for unit in sorted({*of_angles, *of_speeds} - {"", "rad", "rad/s"})
    ]
    own = model.speed_angles
    if not own.size or len(t) < 3:
        return notes

    def fits(in_radians: FloatArray, deviations: FloatArray) -> bool:
        moved = in_radians - model.centre[angles]
        moved = moved - moved[:, :1] if len(angles) > 1 else moved
        near = np.abs(np.nan_to_num(moved)).max(axis=1).min() < 2 * math.pi
        return bool(near and _mismatch(t, in_radians[:, own], deviations) < 0.5)

    if fits(x[:, angles], x[:, speeds]):
        return notes
    for angle in RADIANS:
        for speed in SPEED_UNITS:
            if fits(raw_angles * RADIANS[angle], _speeds(raw_speeds, [speed] * len(speeds), hz)):
                stated = all(of_angles) and all(of_speeds)
                tried = "the stated units" if stated else "rad and rad/s, as no units are stated"
                raise GridkoopError(
                    f"In {tried}, the speeds are not the derivatives of the angles. They would be "
                    f"with --angle-unit {angle} --speed-unit {speed}."
                )
    raise GridkoopError(
        "The speeds are not the derivatives of the angles, in any units. Check --map, the unit of "
        f"time, the case's {hz:g} Hz, and that the angles are in the synchronous frame, not "
        "against a machine."
    )


def _mismatch(t: FloatArray, angles: FloatArray, speeds: FloatArray) -> float:
    """Return how far changes of angle are from integrals of speed, as a part of both."""
    whole = np.isfinite(angles).all(axis=1) & np.isfinite(speeds).all(axis=1)
    t, angles, speeds = t[whole], angles[whole], speeds[whole]
    if len(t) < 3:
        return 0.0
    steps = np.diff(t)
    pieces = np.where(
        (steps > 4 * np.median(steps))[:, None],
        np.diff(angles, axis=0),
        steps[:, None] * (speeds[1:] + speeds[:-1]) / 2,
    )
    turned = np.vstack([np.zeros(angles.shape[1]), np.cumsum(pieces, axis=0)])
    lag = int(np.clip(0.3 / np.median(steps), 1, len(t) // 2))
    a, b = angles[lag:] - angles[:-lag], turned[lag:] - turned[:-lag]
    size = np.linalg.norm(a) + np.linalg.norm(b)
    return float(2 * np.linalg.norm(a - b) / size) if size > 1e-9 else 0.0
