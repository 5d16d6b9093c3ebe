"""Mending what recorders do to signals: repeated and rounded stamps, dropouts, wrapped angles."""

import re
from dataclasses import replace

import numpy as np

from gridkoop.recordings.channels import Channel
from gridkoop.recordings.counts import same_instant
from gridkoop.recordings.reading import Recording
from gridkoop.recordings.unwrapping import unwrap_angles
from gridkoop.support.arrays import BoolArray, FloatArray

_NOMINAL = {"Hz": (16.7, 25, 50, 60, 400), "mHz": (50e3, 60e3), "pu": (1,), "rad/s": (314, 377)}
_DEVIATION = re.compile(r"(?i)dev|delta|diff|err|offset|abweich|Δ|∆|\bdf")


def cleaned(recording: Recording) -> Recording:
    """Return the recording with rising times, NaN at dropouts, and continuous angles."""
    notes, x, mended = list(recording.notes), recording.x.copy(), dict(recording.mended)
    absurd = np.abs(x) > 1e30
    x[absurd], mended["held a value beyond 1e30"] = np.nan, int(absurd.any(axis=1).sum())
    t = _restamped(recording.t, x, notes)
    mended["shared a stamp and were spread out"] = int(
        np.sum((np.diff(recording.t) == 0) & (np.diff(t) > 0))
    )
    last = np.diff(t, append=np.inf) > same_instant(t)
    if not last.all():
        notes.append(
            f"Of rows that share a stamp, as at an event, the last was kept: {np.sum(~last)} left "
            "out."
        )
        t, x, mended["shared a stamp and were left out"] = t[last], x[last], int(np.sum(~last))
    mended["were taken for dropouts"] = _mark_dropouts(x, recording.channels, notes)
    if missing := int(np.isnan(x).sum()):
        notes.append(f"{missing} values are missing.")
    channels = unwrap_angles(t, x, recording.channels, notes)
    return replace(recording, t=t, x=x, notes=tuple(notes), channels=channels, mended=mended)


def _restamped(t: FloatArray, x: FloatArray, notes: list[str]) -> FloatArray:
    """Return even times where the stamps are those of even frames, rounded."""
    if len(t) < 12 or t[-1] == t[0]:
        return t
    steps = np.diff(t)
    apart = steps > same_instant(t)
    tick = np.median(steps[apart]) if apart.any() else 0.0
    if np.mean(steps == 0) > 0.15:
        moves = np.nansum(
            np.abs(np.diff(x, axis=0)) / (np.fmax.reduce(x) - np.fmin.reduce(x) + 1e-30), axis=1
        )
        if np.quantile(moves[steps == 0], 0.9) <= 0.3 * np.quantile(moves[steps > 0], 0.9):
            return t  # a simulator that writes each instant twice
        # Under coarse stamps a repeated one is a new frame. Each unbroken segment is fitted alone.
        segments = np.split(np.arange(len(t)), np.flatnonzero(steps > 1.5 * tick) + 1)
        longest = max(segments, key=len)
        step = np.polyfit(longest, t[longest], 1)[0] if len(longest) > 5 else 0.0
        even = np.concatenate([np.mean(t[k] - step * k) + step * k for k in segments])
        if step > 0 and np.abs(even - t).max() < 0.75 * tick and (np.diff(even) > 0).all():
            notes.append(
                f"The stamps are rounded to {tick:.3g} s; the rows were taken as even frames, "
                f"{1 / step:.4g} a second."
            )
            return np.asarray(even - even[0] + t[0])
        return t
    if not tick or np.mean(np.abs(steps - tick) < 1e-3 * tick) > 0.9 or steps.min() < 0.4 * tick:
        return t
    step = steps[steps < 1.6 * tick].mean()
    frames = np.concatenate([[0], np.cumsum(np.round(steps / step))])
    even = np.polyval(np.polyfit(frames, t, 1), frames)
    if (
        len(np.unique(np.round(steps[steps < 1.6 * tick] / step, 1))) <= 3
        and np.abs(even - t).max() < 0.26 * step
        and (np.diff(frames) > 0).all()
    ):
        notes.append(
            f"The stamps are rounded; they were put back on even frames, {1 / step:.4g} a second."
        )
        return np.asarray(even - even[0] + t[0])
    return t


def _is_absolute(channel: Channel, level: float) -> bool:
    """Tell whether a frequency that stays near `level` is the grid's own, and no deviation."""
    nominal = _NOMINAL.get(channel.unit, (1.0, *_NOMINAL["Hz"]))
    return (
        channel.kind == "frequency"
        and not _DEVIATION.search(channel.name)
        and any(abs(level / value - 1) < 0.05 for value in nominal)
    )


def _mark_dropouts(x: FloatArray, channels: tuple[Channel, ...], notes: list[str]) -> int:
    """A frequency of zero is a lost frame, and so are the other zeros in that row."""
    lost, wild = np.zeros((2, len(x)), bool)
    for k, channel in enumerate(channels):
        column = x[:, k]
        rows = np.flatnonzero(np.abs(column) > 0)
        if not (rows.size and _is_absolute(channel, level := float(np.median(column[rows])))):
            continue
        if np.mean(np.abs(column[rows] / level - 1) < 0.2) < 0.7:
            continue
        lost |= column == 0
        if (spikes := rows[_spikes(column[rows] / level)]).size:
            column[spikes], wild[spikes] = np.nan, True
            notes.append(
                "Frequencies that jump over 15 % off their median were taken as missing in "
                f"{channel.name}."
            )
    if lost.any():
        x[lost] = np.where(x[lost] == 0, np.nan, x[lost])
        notes.append(f"A frequency of 0 was taken for a dropout in {lost.sum()} rows.")
    return int((lost | wild).sum())


def _spikes(ratio: FloatArray) -> BoolArray:
    """Mark the segments far from 1 that start or end with a jump; a real collapse is gradual."""
    far = np.abs(ratio - 1) > 0.15
    jumps = np.abs(np.diff(ratio, prepend=ratio[0], append=ratio[-1])) > 0.1
    for first, end in np.flatnonzero(np.diff(far, prepend=False, append=False)).reshape(-1, 2):
        far[first:end] = jumps[first] or jumps[end]
    return far
