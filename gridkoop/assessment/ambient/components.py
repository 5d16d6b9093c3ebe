"""A few uncorrelated mixtures of the channels, at a rate that suits a band."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from gridkoop.assessment.signals import Even
from gridkoop.support.arrays import BoolArray, FloatArray

USABLE = 0.49  # of the rate
_MOST = 8
_FLOOR = 0.01  # of each component: white noise that keeps a clean simulation's order low


@dataclass(frozen=True, eq=False)
class Components:
    """`y` is zero where it is not `valid`. `y @ back` is the channels, less their slow motion."""

    t: FloatArray
    y: FloatArray
    valid: BoolArray
    back: FloatArray

    @property
    def dt(self) -> float:
        return float(self.t[1] - self.t[0])

    @property
    def seconds(self) -> float:
        return float(self.valid.sum() * self.dt)

    @property
    def lags(self) -> int:
        return int(min(np.clip(120 // self.y.shape[1], 20, 60), self.valid.sum() // 30))


def components(signals: Even, low_hz: float, top_hz: float) -> Components:
    t, valid = signals.t, signals.valid
    factor = max(int(0.5 / (top_hz * signals.dt) + 1e-3), 1)
    factor = factor if len(t) > 8 * factor else 1
    count = len(t) // factor

    def reduced(own: FloatArray) -> FloatArray:
        """A sheer cut leaves white noise white, where a filter's slope would add poles."""
        own = np.interp(t, t[valid], own[valid])[: count * factor]
        line = np.linspace(own[0], own[-1], len(own))
        return np.asarray(signal.resample(own - line, count) + line[::factor])

    x = np.column_stack([reduced(own) for own in signals.x.T])
    t = t[::factor][:count]
    valid = ndimage.minimum_filter1d(valid, 2 * factor - 1)[::factor][:count]
    x = (x - x[valid].mean(axis=0)) * valid[:, None] if valid.any() else 0 * x
    # The mixtures are chosen by the band alone, which a slow wander would drown.
    rate = 1 / (t[1] - t[0])
    sections = signal.butter(2, min(max(low_hz, 0.1), 0.1 * rate), "high", fs=rate, output="sos")
    swing = signal.sosfilt(sections, x, axis=0)[valid]
    sizes, directions = np.linalg.eigh(swing.T @ swing / max(len(swing), 1))
    count = int(np.clip(min(np.sum(sizes > 1e-8 * sizes[-1]), len(swing) // 300), 1, _MOST))
    sizes, directions = np.sqrt(sizes[::-1][:count].clip(1e-300)), directions[:, ::-1][:, :count]
    floor = np.random.default_rng(0).normal(0, _FLOOR, (len(t), count)) * valid[:, None]
    return Components(t, x @ directions / sizes + floor, valid, (directions * sizes).T)
