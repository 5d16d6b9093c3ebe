"""The Koopman Kalman filter."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridkoop.estimation import robust as gm
from gridkoop.estimation.initialisation import Fix, Frame, Initialiser
from gridkoop.estimation.state_models import Lifted, Relifted, StateModel
from gridkoop.koopman.model import METHODS, KoopmanModel
from gridkoop.support.arrays import BoolArray, FloatArray
from gridkoop.support.errors import GridkoopError, listing, positive, unknown, warn, within_limit
from gridkoop.support.parallel import one_thread
from gridkoop.support.progress import task
from gridkoop.support.public import public
from gridkoop.system.states import as_start
from gridkoop.system.trajectory import States, Trajectory, as_numbers

_MEMORY = 7  # frames whose innovations say whether the track holds
_LOST = 3.0  # their median size, in standard deviations, at which it does not
_WHY_LOST = (
    "its innovations are far larger than it expects. A fault may be on, the network may have "
    "changed, the noise may be above what was stated, or the model may not reach this far."
)
_DOWNWEIGHTED = 0.2
_SYSTEMATIC = 3.0  # an error that lasts for ten frames counts as noise this many times its size
_MOST_STEPS_A_FRAME = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(States):
    """Estimated states with their standard deviations `std`.

    `weights` has what each measurement counted for, from 0 to 1, and NaN where it was missing.
    `lost` marks the frames at which the measurements did not fit the model.
    """

    std: FloatArray = field(kw_only=True)
    weights: Trajectory = field(kw_only=True)
    lost: BoolArray = field(kw_only=True)
    warnings: tuple[str, ...] = field(kw_only=True)

    def downweighted(self) -> Any:
        """Return the time, channel and weight of each measurement with a weight below 0.2."""
        import pandas as pd

        rows, columns = np.nonzero(self.weights.x < _DOWNWEIGHTED)
        channels = np.array(self.weights.names, object)[columns]
        return pd.DataFrame(
            {"t": self.t[rows], "channel": channels, "weight": self.weights.x[rows, columns]}
        )


class KalmanFilter:
    """Estimates the state from PMU frames.

    Parameters
    ----------
    koopman : KoopmanModel
        Fitted on runs with measurements.
    noise : float or mapping of str to float
        The measurements' standard deviation in pu, for all channels or for each.
    method : {"relift", "linear"}
        Filter the states, or as the paper does the observables.
    robust : bool
        Down-weight outliers.
    process_noise : float or array_like of shape (n,), optional
        Each state's drift in one second, as a standard deviation; by default from the fit.

    Attributes
    ----------
    channels : list of str
        The measurements that the model knows.
    x, std, covariance, weights, lost
        After a `step`: the state, its uncertainty, what each measurement counted for, and whether
        the track is lost.

    Examples
    --------
    >>> import gridkoop as gk
    >>> model = gk.load_case("smib")
    >>> koopman = gk.fit(gk.sample(model, runs=10), gk.dictionary("lie", model))
    >>> gk.KalmanFilter(koopman, noise=0.01).channels
    ['p', 'q']
    """

    @public
    def __init__(
        self,
        koopman: KoopmanModel,
        noise: float | Mapping[str, float] = 0.01,
        method: str = "relift",
        robust: bool = True,
        process_noise: ArrayLike | None = None,
    ) -> None:
        if not isinstance(koopman, KoopmanModel):
            raise GridkoopError(
                f"A filter needs a KoopmanModel from fit, not {type(koopman).__name__}."
            )
        if koopman.by_plant or koopman.inputs:
            raise GridkoopError(
                "This filter takes a model of a whole system with no inputs. For plants, use "
                "estimate."
            )
        if method not in METHODS:
            raise unknown("method", method, METHODS)
        self._koopman, self._robust = koopman, robust
        drift = None if process_noise is None else self._each_state(process_noise, "process_noise")
        self._relifted = Relifted(koopman, drift)
        self._state_model: StateModel = (
            self._relifted if method == "relift" else Lifted(koopman, drift)
        )
        #: The measurements that the model knows, in the order in which `step` takes an array.
        self.channels = list(self._state_model.measurement_map.names)
        stated = noise if isinstance(noise, Mapping) else dict.fromkeys(self.channels, noise)
        self._positions(list(stated))
        levels = [positive("noise", stated[c]) if c in stated else np.nan for c in self.channels]
        self._noise = np.hypot(levels, self._state_model.measurement_map.error)
        self._unstated = np.flatnonzero(np.isnan(levels))
        self._initialiser = Initialiser(
            koopman, self._relifted, np.hypot(levels, self._relifted.measurement_map.error), robust
        )
        self.reset()

    def _each_state(self, value: ArrayLike, what: str) -> FloatArray:
        values, n = as_numbers(value, what), len(self._koopman.space.names)
        if values.shape not in ((), (n,)) or not (np.isfinite(values) & (values > 0)).all():
            raise GridkoopError(
                f"{what} is one positive number, or one for each of the {n} states."
            )
        return np.broadcast_to(values, n)

    def _positions(self, names: Sequence[str]) -> list[int]:
        for name in names:
            if name not in self.channels:
                raise unknown(
                    "channel", name, self.channels, f"The model knows {listing(self.channels)}."
                )
        return [self.channels.index(name) for name in names]

    def observability_rank(self, channels: Sequence[str] | None = None) -> int:
        """Return how many of the linear model's observables the measurements can tell apart.

        Parameters
        ----------
        channels : sequence of str, optional
            Those that are measured; by default all.

        Returns
        -------
        int

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("smib")
        >>> koopman = gk.fit(gk.sample(model, runs=10), gk.dictionary("lie", model))
        >>> gk.KalmanFilter(koopman).observability_rank()
        7
        """
        linear = (
            self._state_model
            if isinstance(self._state_model, Lifted)
            else Lifted(self._koopman, None)
        )
        return linear.observability_rank(self._positions(channels or self.channels))

    @public
    def reset(self, x0: ArrayLike | None = None, x0_std: ArrayLike | None = None) -> None:
        """Start again at the next frame.

        Parameters
        ----------
        x0, x0_std : array_like of shape (n,), optional
            The state then, and its standard deviation. Without one, the state is found from the
            frames.

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("smib")
        >>> koopman = gk.fit(gk.sample(model, runs=10), gk.dictionary("lie", model))
        >>> gk.KalmanFilter(koopman).reset(model.equilibrium)
        """
        space, extent = self._koopman.space, self._koopman.extent
        self.x = space.centre.copy() if x0 is None else as_start(x0, space.names)
        self.std = self._initialiser.prior if x0 is None else 0.02 * extent.rms
        self.std = self.std if x0_std is None else self._each_state(x0_std, "x0_std")
        self._z, self._root = self._state_model.enter(self.x, np.diag(self.std))
        self.weights, self.lost = np.full(len(self.channels), np.nan), False
        self._t: float | None = None
        self._unplaced, self._searching = x0 is None, x0 is None
        self._trusted, self._waiting, self._failures = self.x, 0, 0
        self._recent: deque[Frame] = deque(maxlen=64)
        self._sizes: deque[float] = deque(maxlen=_MEMORY)
        self._history: deque[FloatArray] = deque([self.x], maxlen=_MEMORY + 1)
        self._innovations = np.zeros(len(self.channels))
        self._fix: Fix | None = None
        self._bias = np.zeros(len(self.x))

    @property
    def covariance(self) -> FloatArray:
        """The covariance of the states, or of the observables if the method is linear."""
        return np.asarray(self._root @ self._root.T)

    def step(self, frame: ArrayLike | Mapping[str, float], t: float | None = None) -> FloatArray:
        """Take in one frame.

        Parameters
        ----------
        frame : array_like or mapping
            Values in pu: in the order of ``channels``, or any of them by name.
        t : float, optional
            Its time in s; by default one model step after the last.

        Returns
        -------
        ndarray, shape (n,)
            The state.

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("smib")
        >>> koopman = gk.fit(gk.sample(model, runs=10), gk.dictionary("lie", model))
        >>> gk.KalmanFilter(koopman).step({"p": 0.8, "q": 0.15}).shape
        (2,)
        """
        given: Any = frame
        if hasattr(given, "keys"):
            named, y = dict(given), np.full(len(self.channels), np.nan)
            y[self._positions(list(named))] = as_numbers(list(named.values()), "A frame")
        else:
            y = as_numbers(given, "A frame")
        if y.shape != (len(self.channels),):
            raise GridkoopError(
                f"A frame has shape {y.shape}, and there are {len(self.channels)} channels. "
                "For some of them, give a mapping from name to value."
            )
        was_lost = self.lost
        t = (0.0 if self._t is None else self._t + self._koopman.dt) if t is None else float(t)
        with np.errstate(all="ignore"), one_thread(len(self._z) > 60):
            self._advance(Frame(t, self._checked(y)))
        if self.lost and not was_lost:
            warn(f"The filter has lost track at {t:.4g} s: {_WHY_LOST}")
        return self.x.copy()

    @public
    def run(
        self, measurements: Trajectory, x0: ArrayLike | None = None, x0_std: ArrayLike | None = None
    ) -> Estimate:
        """Estimate the state at every frame.

        The few frames from which the filter finds the state are all estimated from all of them.

        Parameters
        ----------
        measurements : Trajectory
            Any of the ``channels``, in pu; NaN where missing.
        x0, x0_std : array_like of shape (n,), optional
            The state at the first frame, if it is known, and its standard deviation.

        Returns
        -------
        Trajectory
            The states, with ``std`` (frames, n), ``weights``, ``lost``, ``warnings`` and
            ``downweighted()``.

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("smib")
        >>> koopman = gk.fit(gk.sample(model, runs=10), gk.dictionary("lie", model))
        >>> true = gk.simulate(model, 1.0, x0=[1.0, 0.0])
        >>> estimate = gk.KalmanFilter(koopman).run(gk.measure(model, true))
        >>> bool(abs(estimate.x - true.x)[:, 0].max() < 0.02)
        True
        """
        if not isinstance(measurements, Trajectory):
            raise GridkoopError(
                f"Measurements are a Trajectory, not {type(measurements).__name__}."
            )
        times, used = measurements.t, self._positions(measurements.names)
        frames = np.full((len(times), len(self.channels)), np.nan)
        frames[:, used] = measurements.x
        frames = self._checked(frames)
        if np.isnan(frames).all():
            raise GridkoopError("Every measurement is missing.")
        self.reset(x0, x0_std)
        x, std = np.empty((2, len(times), len(self.x)))
        weights, lost = np.empty_like(frames), np.zeros(len(times), bool)
        with np.errstate(all="ignore"), one_thread(), task("frames", len(times)) as reached:
            for k, t in enumerate(times):
                reached(k)
                was_lost = self.lost
                self._advance(Frame(t, frames[k]))
                x[k], std[k], weights[k], lost[k] = self.x, self.std, self.weights, self.lost
                if self.lost and not was_lost:
                    lost[max(0, k + 1 - sum(size >= _LOST for size in self._sizes)) : k] = True
                if self._fix is not None:
                    span = slice(k + 1 - len(self._fix.x), k + 1)
                    x[span], std[span], lost[span] = (
                        self._fix.x,
                        np.linalg.norm(self._fix.roots, axis=2),
                        False,
                    )
                    weights[span] = self._fix_weights(self._fix)
        edges = np.flatnonzero(np.diff(lost, prepend=False, append=False)).reshape(-1, 2)
        spans = listing((f"{times[a]:.4g} to {times[b - 1]:.4g} s" for a, b in edges), 4)
        messages = (warn(f"The filter lost track from {spans}: {_WHY_LOST}"),) if spans else ()
        return Estimate(
            times,
            x,
            self._koopman.state_names,
            notes=self._koopman.space.notes,
            units=(*self._koopman.space.units,),
            std=std,
            weights=Trajectory(times, weights[:, used], measurements.names),
            lost=lost,
            warnings=messages,
        )

    def _checked(self, y: FloatArray) -> FloatArray:
        if self._unstated.size and not np.isnan(y[..., self._unstated]).all():
            raise GridkoopError(
                "noise gives no level for one of "
                f"{listing(self.channels[i] for i in self._unstated)}."
            )
        return np.where(np.abs(y) < 1e100, y, np.nan)

    def _advance(self, frame: Frame) -> None:
        self._fix = None
        if self._t is not None:
            if not frame.t >= self._t:
                raise GridkoopError(f"A frame at {frame.t:g} s follows one at {self._t:g} s.")
            within_limit(
                "Too many model steps between two frames",
                (frame.t - self._t) / self._koopman.dt,
                _MOST_STEPS_A_FRAME,
            )
            self._z, self._root = self._state_model.forecast(self._z, self._root, frame.t - self._t)
        self._t = frame.t
        seen = ~np.isnan(frame.y)
        self.weights = np.full(len(seen), np.nan)
        self._recent.append(frame)
        if measured := seen.any():
            if self._unplaced:
                self._unplaced = False
                self._adopt(self._initialiser.locate([frame], self._trusted))
            else:
                self._correct(frame.y, seen)
        if not math.isfinite(self._z.sum() + self._root.sum()):
            self._z, self._root = self._state_model.enter(
                self._trusted, np.diag(self._initialiser.prior)
            )
            self._lose()
        if self._searching:
            self._search()
        self.x, self.std = self._state_model.leave(self._z, self._root)
        self.std = np.hypot(self.std, self._bias)
        if self.lost:
            self.std = self.std * max(1.0, 1.4826 * float(np.median(self._sizes or [0.0])))
        elif measured:
            self._history.append(self.x)

    def _correct(self, y: FloatArray, seen: BoolArray) -> None:
        expected, sensitivity = self._state_model.observe(self._z)
        noise = self._allowing_for_the_map(self._noise, sensitivity, seen)
        innovation, sensitivity = (
            ((y - expected) / noise)[seen],
            (sensitivity / noise[:, None])[seen],
        )
        scale = max(1.0, self._size()) if len(self._sizes) > 2 else 1.0
        try:
            shift, self._root, self.weights[seen], standard = gm.update(
                self._root,
                np.ascontiguousarray(sensitivity),
                innovation,
                self._innovations[seen],
                scale * self._robust,
            )
        except np.linalg.LinAlgError:  # only a covariance that has overflowed
            self._z = self._z * np.nan
            return
        self._z, sizes = self._z + shift, np.abs(standard)
        # A lone outlier is not held against its channel at the next frame.
        self._innovations[seen] = standard * (sizes < 10 * scale)
        self._sizes.append(gm.lower_median(sizes))
        size = self._size()
        if len(self._sizes) == _MEMORY and not size < _LOST:
            self._lose()
        elif self.lost and not self._searching and size < 1:
            self.lost = False

    def _allowing_for_the_map(
        self, noise: FloatArray, sensitivity: FloatArray, seen: BoolArray
    ) -> FloatArray:
        """Return `noise` with the error of a map learned from noisy data, and note its effect.

        That error is the same from frame to frame, so no amount of frames averages it out.
        """
        errors = self._relifted.map_errors(self._z) if self._state_model is self._relifted else None
        if errors is None or not np.isfinite(errors.sum() + sensitivity.sum()):
            return noise
        noise = np.hypot(noise, _SYSTEMATIC * np.sqrt(np.mean(errors**2, axis=0)))
        design = (sensitivity * self._initialiser.prior / noise[:, None])[seen]
        shifts = np.linalg.solve(
            design.T @ design + np.eye(len(self._z)), design.T @ (errors / noise).T[seen]
        )
        self._bias = self._initialiser.prior * np.sqrt(np.mean(shifts**2, axis=1))
        return np.asarray(noise)

    def _size(self) -> float:
        return sorted(self._sizes)[(len(self._sizes) - 1) // 2]

    def _lose(self) -> None:
        if not self.lost:
            self.lost, self._trusted, self._failures = True, self._history[0], 0
            self._searching = self._state_model is self._relifted

    def _search(self) -> None:
        """Try to find the state from the latest frames; after many failures, less often."""
        self._waiting -= 1
        frames, enough = list(self._recent), 0.3 * self._koopman.components.misfit.seconds
        usable = [k for k, frame in enumerate(frames) if not np.isnan(frame.y).all()]
        starts = [
            k
            for k in usable[:-5]
            if frames[-1].t - frames[k].t >= enough or (k == usable[0] and len(frames) == 64)
        ]
        if not starts or self._waiting > 0:
            return
        # The first try takes in every frame so far, those that were lost on the way included.
        first = 0 if not (self.lost or self._failures) and usable[0] < _MEMORY else starts[-1]
        fix = self._initialiser.locate([frames[starts[-1]]], self._trusted)
        frames = frames[first:]
        if fix.fits or len(self.channels) <= 4:
            fix = self._initialiser.locate(frames, self._trusted)
        if len(fix.x) == len(frames) and fix.fits:
            self._adopt(fix)
            self._fix, self._searching, self.lost = fix, False, False
            self._history.clear()
            self._history.append(fix.x[0])
            return
        self._failures += 1
        self._waiting = min(self._failures // 64 * 8, 256)

    def _adopt(self, fix: Fix) -> None:
        self._z, self._root = self._state_model.enter(fix.x[-1], fix.roots[-1])
        self.weights = self._fix_weights(fix)[-1]
        self._sizes.clear()
        self._innovations[:] = 0

    def _fix_weights(self, fix: Fix) -> FloatArray:
        return np.asarray(1 / (1 + (fix.residuals / 3) ** 4 * self._robust))
