"""Mending what recorders do to signals: repeated and rounded stamps, dropouts, wrapped angles."""

from dataclasses import replace

import numpy as np

from gridkoop.arrays import FloatArray
from gridkoop.errors import listing
from gridkoop.recordings.channels import ANGLES, Channel
from gridkoop.recordings.reading import Recording


def cleaned(recording: Recording) -> Recording:
    """Return the recording with rising times, NaN at dropouts, and continuous angles."""
    notes, x = list(recording.notes), recording.x.copy()
    x[np.abs(x) > 1e30] = np.nan
    t = _restamped(recording.t, x, notes)
    last = np.diff(t, append=np.inf) > 1e-7 * np.abs(t).max()
    if not last.all():
        notes.append(
            f"Of rows that share a stamp, as at an event, the last was kept: {np.sum(~last)} left "
            "out."
        )
        t, x = t[last], x[last]
    _mark_dropouts(x, recording.channels, notes)
    if missing := int(np.isnan(x).sum()):
        notes.append(f"{missing} values are missing.")
    wrapped = [
        c.name for k, c in enumerate(recording.channels) if c.kind in ANGLES and _unwrap(x[:, k], c)
    ]
    if wrapped:
        notes.append(f"Unwrapped the angles {listing(wrapped, 4)}.")
    return replace(recording, t=t, x=x, notes=tuple(notes))


def _restamped(t: FloatArray, x: FloatArray, notes: list[str]) -> FloatArray:
    """Return even times where the stamps are those of even frames, rounded."""
    if len(t) < 12 or t[-1] == t[0]:
        return t
    steps = np.diff(t)
    tick = (
        np.median(steps[steps > 1e-7 * np.abs(t).max()])
        if (steps > 1e-7 * np.abs(t).max()).any()
        else 0.0
    )
    if np.mean(steps == 0) > 0.15:
        moves = np.nansum(
            np.abs(np.diff(x, axis=0)) / (np.fmax.reduce(x) - np.fmin.reduce(x) + 1e-30), axis=1
        )
        if np.quantile(moves[steps == 0], 0.9) <= 0.3 * np.quantile(moves[steps > 0], 0.9):
            return t  # a simulator that writes each instant twice
        # Under coarse stamps a repeated one is a new frame. Each unbroken stretch is fitted alone.
        stretches = np.split(np.arange(len(t)), np.flatnonzero(steps > 1.5 * tick) + 1)
        longest = max(stretches, key=len)
        step = np.polyfit(longest, t[longest], 1)[0] if len(longest) > 5 else 0.0
        even = np.concatenate([np.mean(t[k] - step * k) + step * k for k in stretches])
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


def _mark_dropouts(x: FloatArray, channels: tuple[Channel, ...], notes: list[str]) -> None:
    """A frequency of zero is a lost frame, and so are the other zeros in that row."""
    lost = np.zeros(len(x), bool)
    for k, channel in enumerate(channels):
        column = x[:, k]
        zero, rest = column == 0, column[np.abs(column) > 0]
        if (
            channel.kind == "frequency"
            and rest.size
            and np.median(rest) > 0.5
            and np.quantile(rest, 0.1) > 0.8 * np.median(rest)
        ):
            lost |= zero
            if (wild := np.abs(column / np.median(rest) - 1) > 0.15).sum() > zero.sum():
                column[wild & ~zero] = np.nan
                notes.append(
                    "Frequencies over 15 % off their median were taken as missing in "
                    f"{channel.name}."
                )
    if lost.any():
        x[lost] = np.where(x[lost] == 0, np.nan, x[lost])
        notes.append(f"A frequency of 0 was taken for a dropout in {lost.sum()} rows.")


def _unwrap(column: FloatArray, channel: Channel) -> bool:
    """Unwrap in place an angle that stays within one turn and jumps by most of one."""
    known = ~np.isnan(column)
    values = column[known]
    if len(values) < 3:
        return False
    turn = (
        360.0
        if (channel.stated and channel.unit == "deg") or np.abs(values).max() > 7
        else 2 * np.pi
    )
    jumps = np.abs(np.diff(values))
    if np.ptp(values) > 1.001 * turn or jumps.max() < 0.75 * turn:
        return False
    column[known] = np.unwrap(values, period=turn)
    return True
