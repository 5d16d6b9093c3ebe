"""Angles that a recorder has wrapped into one turn, made continuous."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridkoop.recordings.channels import ANGLES, Channel
from gridkoop.support.arrays import BoolArray, FloatArray
from gridkoop.support.errors import listing

_TURNS = {"rad": math.tau, "deg": 360.0}


def unwrap_angles(
    t: FloatArray, x: FloatArray, channels: Sequence[Channel], notes: list[str]
) -> tuple[Channel, ...]:
    """Unwrap `x` in place. Return the channels, with those that only their jumps show as angles."""
    channels, units = list(channels), {}
    for k, channel in enumerate(channels):
        if (unit := _unit_within_one_turn(x[:, k], channel)) is not None:
            units[k] = unit
    wrapping = [
        k
        for k in units
        if _wraps(
            x[:, k], _TURNS[units[k]], channels[k].kind in ANGLES or channels[k].unit in _TURNS
        )
    ]
    # A channel that never reaches the cut is an angle too, if it is named like one that does.
    families = {(_family(channels[k]), units[k]) for k in wrapping}
    group = [
        k
        for k in units
        if channels[k].kind in ANGLES or (_family(channels[k]), units[k]) in families
    ]
    if not wrapping:
        return tuple(channels)
    turns = np.array([_TURNS[units[k]] for k in group])
    whole = _whole_turns(t, x[:, group] / turns)
    x[:, group] += whole * turns
    changed = [channels[group[k]].name for k in np.flatnonzero(whole.any(axis=0))]
    notes.append(f"Unwrapped the angles {listing(changed, 4)}.")
    if unnamed := [k for k in group if channels[k].kind not in ANGLES and not channels[k].stated]:
        notes.append(
            f"{listing((channels[k].name for k in unnamed), 4)} jump by whole turns, and were "
            "taken for bus angles."
        )
    for k in group:
        channels[k] = replace(channels[k], unit=channels[k].unit or units[k] * (k in wrapping))
    for k in unnamed:
        channels[k] = replace(channels[k], kind="bus angle", unit=units[k])
    return tuple(channels)


def _family(channel: Channel) -> str:
    return re.sub(r"\d+", "", channel.name)


def _unit_within_one_turn(column: FloatArray, channel: Channel) -> str | None:
    """Return the unit in which a channel could be an angle that moves within one turn."""
    values = column[~np.isnan(column)]
    if len(values) < 3 or not np.ptp(values) or channel.kind == "status":
        return None
    if channel.stated and channel.unit not in _TURNS:
        return None
    unit = channel.unit if channel.stated else "deg" if np.abs(values).max() > 7 else "rad"
    low, high = values.min() / _TURNS[unit], values.max() / _TURNS[unit]
    usual = (low > -0.501 and high < 0.501) or (low > -0.001 and high < 1.001)
    return unit if usual or (channel.kind in ANGLES and high - low < 1.001) else None


def _wraps(column: FloatArray, turn: float, known_angle: bool) -> bool:
    """Tell whether a channel jumps by a turn; one of unknown kind, by nothing less."""
    steps = np.diff(column[~np.isnan(column)]) / turn
    jumps = np.abs(steps) > 0.75
    if known_angle or not jumps.any():
        return bool(jumps.any())
    mended = np.abs(steps - np.round(steps))
    usual = np.quantile(mended, 0.9)
    return bool(
        0 < usual < 0.15 and jumps.mean() < 0.3 and np.median(mended[jumps]) < 3 * usual + 1e-3
    )


def _whole_turns(t: FloatArray, angles: FloatArray) -> FloatArray:
    """Return the turns to add to `angles`, themselves in turns, to make each continuous.

    Across a gap, a channel is taken to have turned as the others did meanwhile.
    """
    steps, usual = np.diff(t), np.median(np.diff(t))
    moves = np.diff(angles, axis=0)
    moves -= np.round(moves)
    seen = ~np.isnan(moves).all(axis=1) & (steps < 2.5 * usual)
    common = np.zeros(len(steps))
    common[seen] = np.nanmedian(moves[seen], axis=1)
    for first, end in np.flatnonzero(np.diff(~seen, prepend=False, append=False)).reshape(-1, 2):
        span = t[end] - t[first]
        drift = _drift(t, common, seen, first, end) * span
        if not np.isnan(across := angles[end] - angles[first]).all():
            mean = np.angle(np.nansum(np.exp(1j * math.tau * (across - drift)))) / math.tau
            drift += mean
        common[first:end] = drift * steps[first:end] / span
    path, whole = np.concatenate([[0], np.cumsum(common)]), np.zeros(angles.shape)
    for k, column in enumerate(angles.T):
        rows = np.flatnonzero(~np.isnan(column))
        gap = (np.diff(rows) > 1) | ~seen[rows[:-1]]
        whole[rows[1:], k] = np.cumsum(np.round(gap * np.diff(path[rows]) - np.diff(column[rows])))
    return whole


def _drift(t: FloatArray, common: FloatArray, seen: BoolArray, first: int, end: int) -> float:
    """Return the turns a second across a gap in all channels, if both its sides agree on them."""
    reach, rates = max(t[end] - t[first], 1.0), []
    before, after = np.searchsorted(t, [t[first] - reach, t[end] + reach])
    for side in (np.arange(before, first), np.arange(end, min(after, len(common)))):
        if (known := side[seen[side]]).size:
            rates.append(common[known].sum() / (t[known + 1] - t[known]).sum())
    return float(np.mean(rates)) if len(rates) == 2 and rates[0] * rates[1] > 0 else 0.0
