"""Finding the state from a few frames, with no estimate to start from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridkoop.estimation.state_models import Relifted, square_root
from gridkoop.koopman.model import KoopmanModel
from gridkoop.support.arrays import FloatArray

_PRIOR = 5.0  # times the training data's rms: wide enough for a severe swing
_FITS = 3.0  # an acceptable fit has most residuals within this many times the noise
_TURNS = np.linspace(-np.pi, np.pi, 16, endpoint=False)


@dataclass(frozen=True)
class Frame:
    """Measurements at time `t`, NaN where missing."""

    t: float
    y: FloatArray


@dataclass(frozen=True)
class Fix:
    """States and covariance roots at each frame, and the residuals in units of the noise."""

    x: list[FloatArray]
    roots: list[FloatArray]
    residuals: FloatArray

    @property
    def fits(self) -> bool:
        seen = np.abs(self.residuals[~np.isnan(self.residuals)])
        return bool(
            seen.size and np.isfinite(self.roots[-1]).all() and np.quantile(seen, 0.7) < _FITS
        )


class Initialiser:
    """The most probable state given some frames, under a wide prior, by Gauss-Newton steps."""

    def __init__(
        self, koopman: KoopmanModel, state_model: Relifted, noise: FloatArray, robust: bool
    ) -> None:
        self._space, self._state_model = koopman.space, state_model
        self._noise, self._robust = noise, robust
        self.prior = _PRIOR * koopman.extent.rms
        self.prior[self._space.angles] = np.pi / 2

    def locate(self, frames: Sequence[Frame], near: FloatArray) -> Fix:
        """Fit `frames`, with angles on the branch nearest those of `near`."""
        starts = np.tile(near, (len(_TURNS) + 1, 1))
        starts[:-1, self._space.angles] += _TURNS[:, None]
        first = next(k for k, frame in enumerate(frames) if not np.isnan(frame.y).all())
        misses = np.abs(self._state_model.expect(starts) - frames[first].y) / self._noise
        x = starts[np.argmin(np.nansum(np.sqrt(misses), axis=1))]
        # A longer run of frames has more false minima, so each starts from a shorter one's fit.
        for count in sorted({first + 1, first + (len(frames) - first + 2) // 3, len(frames)}):
            fix = self._descend(frames[:count], self._branch(x, near))
            x = fix.x[0]
        turns = self._branch(x, near) - x
        return Fix([state + turns for state in fix.x], fix.roots, fix.residuals)

    def _branch(self, x: FloatArray, near: FloatArray) -> FloatArray:
        angles, turned = self._space.angles, x.copy()
        gap = x[angles] - near[angles]
        common = np.angle(np.exp(1j * gap).sum()) if self._space.floating else 0.0
        turned[angles] -= 2 * np.pi * np.round((gap - common) / (2 * np.pi))
        return turned

    def _descend(self, frames: Sequence[Frame], x: FloatArray) -> Fix:
        origin = self._space.centre.copy()
        origin[self._space.angles] = x[self._space.angles]
        seen = ~np.isnan(np.array([frame.y for frame in frames]))
        for _ in range(25):
            states, transitions, residuals, design = self._linearise(frames, x)
            r, a = residuals[seen], design[seen] * self.prior
            if not (r.size and np.isfinite(r).all() and np.isfinite(a).all()):
                return Fix(
                    [x] * len(frames),
                    [np.diag(self.prior)] * len(frames),
                    np.where(seen, np.inf, np.nan),
                )
            scale = 3 * max(1.0, 1.4826 * float(np.median(np.abs(r))))
            weights = 1 / (1 + (r / scale) ** 4) if self._robust and len(r) > 4 else np.ones(len(r))
            covariance = np.linalg.inv((a.T * weights) @ a + np.eye(len(x)))
            step = covariance @ (a.T @ (weights * r) + (origin - x) / self.prior)
            if np.abs(a @ step).max() < 0.05:
                break
            x = x + self.prior * step / max(1.0, 2 * np.abs(step).max())
        root = self.prior[:, None] * square_root((covariance + covariance.T) / 2)
        return Fix(states, [transition @ root for transition in transitions], residuals)

    def _linearise(
        self, frames: Sequence[Frame], x: FloatArray
    ) -> tuple[list[FloatArray], list[FloatArray], FloatArray, FloatArray]:
        transitions: list[FloatArray] = [np.eye(len(x))]
        states, residuals, design = [x], [], []
        for k, frame in enumerate(frames):
            if k:
                moved, transition = self._state_model.move(states[-1], frame.t - frames[k - 1].t)
                states.append(moved)
                transitions.append(transition @ transitions[-1])
            expected, sensitivity = self._state_model.observe(states[-1])
            residuals.append((frame.y - expected) / self._noise)
            design.append(sensitivity @ transitions[-1] / self._noise[:, None])
        return states, transitions, np.array(residuals), np.array(design)
