"""The time segments of a record that stand out from its background."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage, signal

from gridkoop.assessment.ambient.tones import Tone, sharpened
from gridkoop.assessment.signals import Even
from gridkoop.support.arrays import BoolArray, FloatArray

LONG = 60.0  # s: a shorter record has no background of its own
# Ratios of rms swings. Ambient swings come to about three times their median, and no further.
_RAISED, _ABOVE = 2.0, 4.5  # to the median: a burst lasts above the first, and reaches the second
_SUDDEN = 4.0  # to the seconds just before: a lightly damped mode cannot build up that fast
_RARE = 5.0  # to the half minute before: a lull and its recovery differ by less
_PLAIN = 30.0  # to the seconds just before: an event, however loud the rest of the record is
_LEAST_EVENT = 3e-3  # to the largest event: a smaller one is a simulator's numerical noise
# A free mode with 0.12 % of damping falls to 0.8 of its size in 30 cycles. What holds is forced.
_HELD, _HELD_CYCLES = 0.8, 30
_TONE_SHARE = 0.7  # of the power, which a single line must have: ambient swings spread wider
_MEASURED = 1e-2  # noise over the swing: a cleaner record is simulated, and may be undamped


@dataclass(frozen=True)
class Event:
    """It is `sudden` if it starts at an instant. A `tone` may hold through a part of it."""

    start: float
    end: float
    size: float
    sudden: bool
    tone: Tone | None


def swings(signals: Even, band: tuple[float, float]) -> FloatArray:
    """Return the signals less their wander, by a filter through which nothing comes early."""
    rate = 1 / signals.dt
    low = min(max(band[0], min(0.15, band[1] / 4)), 0.1 * rate)
    edges = [low, max(min(band[1], 0.45 * rate), 2 * low)]
    sections = signal.butter(2, edges, "bandpass", fs=rate, output="sos")
    swing = np.empty(signals.x.shape)
    for k, own in enumerate(signals.x.T):
        swing[:, k] = signal.sosfilt(sections, own - np.median(own[:3])) * signals.valid
    return swing


def find_events(signals: Even, swing: FloatArray, may_be_forced: bool) -> list[Event]:
    t, power, span = signals.t, np.einsum("ij,ij->i", swing, swing), max(round(3 / signals.dt), 6)
    level = _rms(power, signals.valid, -span // 2, span // 2)
    usual = float(np.median(level[signals.valid])) if t[-1] - t[0] >= LONG else 0.0
    onsets = _onsets(signals, power, span, usual)
    raised = ndimage.label(ndimage.maximum_filter1d(level > _RAISED * usual, span))[0]
    bursts = np.unique(raised[level > _ABOVE * usual])[: None if usual else 0]
    starts = dict.fromkeys(onsets, True)
    for rows in (np.flatnonzero(raised == label) for label in bursts):
        if not any(rows[0] - span <= k <= rows[level[rows].argmax()] for k in onsets):
            starts[int(rows[0])] = False
    events, earlier = [], _rms(power, signals.valid, -10 * span, 0)
    envelope = ndimage.maximum_filter1d(level, span)
    for first, limit in pairwise([*sorted(starts), len(t)]):
        before = earlier[first] if starts[first] else usual
        crest = first + int(level[first:limit][: 2 * span if starts[first] else None].argmax())
        floor = max(1.5 * min(before, usual or before), 1e-3 * level[crest])
        calm = np.flatnonzero(envelope[crest:limit] < floor)
        part = slice(first, crest + int(calm[0]) + 1 if calm.size else limit)
        tone = _held(t[part], swing[part], signals.x[part]) if may_be_forced else None
        events.append(
            Event(
                float(t[first]), float(t[part][-1]), float(np.sum(power[part])), starts[first], tone
            )
        )
    if not events and not usual and may_be_forced and (tone := _held(t, swing, signals.x)):
        return [Event(float(t[0]), float(t[-1]), float(power.sum()), False, tone)]
    return events


def _rms(power: FloatArray, valid: BoolArray, first: int, last: int) -> FloatArray:
    """Return the rms from `first` to before `last` samples after each, or 0 with too few."""
    ends = [(np.arange(len(power)) + k).clip(0, len(power)) for k in (first, last)]
    total, count = (np.diff(np.append(0, np.cumsum(z))[ends], axis=0)[0] for z in (power, valid))
    return np.asarray(np.sqrt(total.clip(0) / count.clip(1)) * (count >= 3))


def _onsets(signals: Even, power: FloatArray, span: int, usual: float) -> list[int]:
    """Return the samples after which the swings are suddenly several times what they were."""
    valid, after = signals.valid, _rms(power, signals.valid, 0, span // 2)
    known = np.minimum(np.cumsum(valid), np.convolve(valid, np.ones(10 * span))[: len(valid)])
    tiny = 1e-6 * after.max() + 1e-300
    before, long = (_rms(power, valid, -k * span, 0) + tiny for k in (1, 10))
    # An ambient swing dies down now and then, and what follows is no event.
    rare = (
        (after > _ABOVE * usual)
        | (after > _PLAIN * before)
        | (after > _RARE * long) & (known > 3 * span)
    )
    recent = np.convolve(valid, np.ones(span))[: len(valid)]
    ratio = (
        after / before * rare * (recent >= max(span // 5, 4)) * (after > _LEAST_EVENT * after.max())
    )
    ratio *= (known >= span) | (ratio > 3 * _SUDDEN)
    found: list[int] = []
    while ratio[best := int(ratio.argmax())] > _SUDDEN:
        ahead = np.sqrt(power[best : best + span])
        part = 0.1 if before[best] > 1e-3 * ahead.max() else 0.01
        risen = ahead > max(3 * before[best], part * ahead.max())
        first = best + max(int(risen.argmax()) - 1, 0)
        found.append(first)
        ratio[max(best - span, 0) : first + span] = 0
    return sorted(found)


def _held(t: FloatArray, swing: FloatArray, x: FloatArray) -> Tone | None:
    """Return the tone in measured data that keeps its size for longer than any mode would."""
    if (
        len(t) < 2 * _HELD_CYCLES
        or np.median(np.abs(np.diff(x, 8, axis=0))) < _MEASURED * swing.std()
    ):
        return None
    dt = t[1] - t[0]
    spectrum = (np.abs(np.fft.rfft(swing, 2 * len(t), axis=0)) ** 2).sum(axis=1)
    hz = float(np.fft.rfftfreq(2 * len(t), dt)[1 + spectrum[1:].argmax()])
    if hz * (t[-1] - t[0]) < _HELD_CYCLES:
        return None
    turned, width = np.exp(-2j * np.pi * hz * t)[:, None] * swing, round(4 / (hz * dt))
    size = np.linalg.norm(ndimage.uniform_filter1d(turned, width, axis=0), axis=1)
    top = np.quantile(size, 1 - 0.25 * _HELD_CYCLES / (hz * (t[-1] - t[0])))
    held, on = size > _HELD * top, np.flatnonzero(size > 0.5 * top)
    longest = np.bincount(ndimage.label(held)[0])[1:].max(initial=0)
    share = 2 * np.sum(size[held] ** 2) / np.sum(swing[held] ** 2)
    if longest * dt * hz < _HELD_CYCLES or share < _TONE_SHARE:
        return None
    return sharpened(Tone(hz, float(t[on[0]]), float(t[on[-1]])), t, swing)
