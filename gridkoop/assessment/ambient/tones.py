"""Forced oscillations: lines in the spectrum that are too sharp and too high for noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage, optimize, special

from gridkoop.assessment.ambient.components import USABLE, Components
from gridkoop.assessment.ambient.operator import Covariances
from gridkoop.support.arrays import BoolArray, ComplexArray, FloatArray

_MOST, _TRIED = 12, 3
_STEPS = 120  # at which a tone may start or end
_LEAST_CYCLES = 15  # a mode that noise excites can ring steadily for fewer
_FALSE = 1e-3  # the chance of a false tone, were the spectrum known
_MARGIN = 1.15  # for the error of the spectrum
_PARTLY = 8.0  # the evidence that a start or an end needs
_LINE = 13.0  # times the spectrum's median: noise passes that at one frequency in 8,000


@dataclass(frozen=True)
class Tone:
    hz: float
    start: float
    end: float

    def during(self, t: FloatArray) -> BoolArray:
        return (t >= self.start) & (t <= self.end)

    def fitted(
        self, t: FloatArray, x: FloatArray, valid: BoolArray
    ) -> tuple[ComplexArray, FloatArray]:
        """Return each signal's complex amplitude, and the tone in it."""
        wave = np.exp(2j * np.pi * self.hz * (t - self.start)) * (self.during(t) & valid)
        weighted = wave.conj() * (t - self.start).clip(0, 1) * (self.end - t).clip(0, 1)
        amplitude = 2 * weighted @ x / max(np.abs(weighted).sum(), 1e-300)
        return amplitude, np.outer(wave.real, amplitude.real) - np.outer(wave.imag, amplitude.imag)

    def row(self, amplitude: ComplexArray, power: float) -> dict[str, Any]:
        """Return it as a mode that does not decay. `power` is that of all the swings."""
        half = 0.5 / (self.end - self.start)
        return dict.fromkeys(("damping_pct", "damping_low_pct", "damping_high_pct"), 0.0) | {
            "kind": "forced",
            "frequency_hz": self.hz,
            "frequency_low_hz": self.hz - half,
            "frequency_high_hz": self.hz + half,
            "eigenvalue": 2j * math.pi * self.hz,
            "energy_pct": min(50 * float(np.linalg.norm(amplitude)) ** 2 / power, 100.0),
            "shape": amplitude,
            "amplitude": amplitude,
            "start_s": self.start,
            "end_s": self.end,
        }


def without_tones(
    data: Components, band: tuple[float, float]
) -> tuple[Components, list[dict[str, Any]]]:
    """Return the data less its tones, and those as rows. A brief one's time segment is left out."""
    rows: list[dict[str, Any]] = []
    for _ in range(_MOST if data.lags >= 5 else 0):
        tone = next((t for hz in _lines(data, band) if (t := _confirmed(data, hz))), None)
        if tone is None:
            break
        amplitude, wave = tone.fitted(data.t, data.y, data.valid)
        on = tone.during(data.t) & data.valid
        if not any(is_part_of(row, tone.hz, tone.start, tone.end) for row in rows):
            power = float(np.sum((data.y[on] @ data.back) ** 2) / on.sum())
            rows.append(tone.row(amplitude @ data.back, power))
        valid = data.valid
        if on.sum() < 0.5 * valid.sum():  # a mode that it excites rings on for some cycles
            valid = valid & ~Tone(0, tone.start - 3 / tone.hz, tone.end + 10 / tone.hz).during(
                data.t
            )
        data = replace(data, y=(data.y - wave) * valid[:, None], valid=valid)
    return data, rows


def is_part_of(row: dict[str, Any], hz: float, start: float, end: float) -> bool:
    """Tell whether a line is a side of a tone whose size or frequency wavers."""
    near = 5 / (row["end_s"] - row["start_s"]) + 0.02 * hz
    return bool(
        abs(row["frequency_hz"] - hz) < near and start < row["end_s"] and row["start_s"] < end
    )


def _lines(data: Components, band: tuple[float, float]) -> Iterator[float]:
    """Yield the frequencies that stand highest above the spectrum about them."""
    hz = np.fft.rfftfreq(2 * len(data.t), data.dt)
    steps = np.diff(data.y, axis=0) * (data.valid[1:] & data.valid[:-1])[:, None]
    power = np.abs(np.fft.rfft(steps, 2 * len(data.t), axis=0).T) ** 2
    widths = (61, 2 * max(round(0.1 / hz[1]), 60) + 1)
    heights = np.mean(
        [
            np.max([own / ndimage.median_filter(own, w, mode="mirror") for own in power], axis=0)
            for w in widths
        ],
        axis=0,
    )
    low = max(band[0], _LEAST_CYCLES / max(data.seconds, 1e-9))
    heights *= (hz >= low) & (hz < min(band[1], USABLE / data.dt))
    for _ in range(_TRIED):
        if heights[best := int(heights.argmax())] < _LINE:
            return
        yield float(hz[best])
        heights[max(best - 8, 0) : best + 9] = 0


def _confirmed(data: Components, hz: float) -> Tone | None:
    """Return the tone near a frequency, if the noise that is left without it could not make it."""
    t, span = data.t, float(np.ptp(data.t))
    tone = sharpened(Tone(hz, float(t[0]), float(t[-1])), t, data.y)
    steps = np.diff(data.y, axis=0, prepend=data.y[:1]) * data.valid[:, None]
    near = np.argsort(np.abs(np.fft.rfftfreq(len(t), data.dt) - hz))[:41]
    level = np.median(np.abs(np.fft.rfft(steps, axis=0)[near]) ** 2, axis=0) / data.valid.sum()
    # A first guess of its time segment, lest what is left of it pass for a mode.
    tone = sharpened(_timed(tone, replace(data, y=steps / np.sqrt(5 * level + 1e-300))), t, steps)
    for _ in range(2):
        rest = replace(data, y=data.y - tone.fitted(t, data.y, data.valid)[1])
        if not (sums := Covariances(rest)).enough:
            return None
        white = sums.surprises(data)
        tone = sharpened(_timed(sharpened(tone, t, white.y), white), t, white.y)
    on = tone.during(t) & white.valid
    line = np.exp(-2j * np.pi * tone.hz * t[on]) @ white.y[on] / math.sqrt(max(on.sum(), 1))
    tries = 2 * len(t) * (1 if tone.end - tone.start == span else _STEPS**2)
    least = _MARGIN * special.gammainccinv(len(line), _FALSE / tries)
    return tone if np.vdot(line, line).real > least else None


def sharpened(tone: Tone, t: FloatArray, x: FloatArray) -> Tone:
    """Return the tone at the nearby frequency at which it is strongest."""
    on, width = tone.during(t), 0.6 / (tone.end - tone.start)
    times, values = t[on] - tone.start, x[on].astype(complex)
    best = optimize.minimize_scalar(
        lambda hz: -np.linalg.norm(np.exp(-2j * np.pi * hz * times) @ values),
        bounds=(tone.hz - width, tone.hz + width),
        options={"xatol": 1e-4 * width},
    )
    return replace(tone, hz=float(best.x))


def _timed(tone: Tone, data: Components) -> Tone:
    """Return the tone with the start and the end that explain most."""
    t, edges = data.t, np.linspace(0, len(data.t), _STEPS + 1).astype(np.int64)
    turned = np.exp(-2j * np.pi * tone.hz * t)[:, None] * data.y
    sums = np.vstack([0 * turned[0], np.cumsum(turned, axis=0)])
    counts = np.append(0, np.cumsum(data.valid))

    def evidence(firsts: Any, lasts: Any) -> FloatArray:
        held = counts[lasts] - counts[firsts]
        size = np.sum(np.abs(sums[lasts] - sums[firsts]) ** 2, axis=-1) / held.clip(1)
        return np.where(held * data.dt * tone.hz >= _LEAST_CYCLES, size, 0)

    grid = evidence(edges[:, None], edges)
    first, last = edges[[*np.unravel_index(grid.argmax(), grid.shape)]]
    every = np.arange(len(t) + 1)
    starts = evidence(every, last)
    first = 0 if starts.max() < starts[0] + _PARTLY else starts.argmax()
    ends = evidence(first, every)
    last = len(t) if ends.max() < ends[-1] + _PARTLY else ends.argmax()
    return Tone(tone.hz, float(t[first]), float(t[last - 1])) if last > first + 1 else tone
