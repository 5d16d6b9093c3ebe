"""A learned model, and what it can say."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridkoop.koopman import storage
from gridkoop.koopman.components import Components
from gridkoop.koopman.dictionary import Dictionary, no_measurement_terms
from gridkoop.koopman.dynamics import Dynamics
from gridkoop.koopman.equations import learned_equations
from gridkoop.koopman.linear import LinearModel
from gridkoop.koopman.linearisation import learned_jacobian
from gridkoop.koopman.scoring import relative_error
from gridkoop.koopman.storage import Summary
from gridkoop.koopman.uncertainty import warnings as trust
from gridkoop.koopman.uncertainty.bootstrap import MEMBERS
from gridkoop.koopman.uncertainty.diagnostics import Extent
from gridkoop.support.arrays import ComplexArray, FloatArray
from gridkoop.support.display import Plottable
from gridkoop.support.errors import GridkoopError, positive, unknown, warn
from gridkoop.support.files import PathLike
from gridkoop.support.public import public
from gridkoop.system.calculus import jacobian
from gridkoop.system.control import linear_system
from gridkoop.system.inputs import Inputs, input_values
from gridkoop.system.modes import eigenvalue_table, mode_table
from gridkoop.system.runs import usable_runs
from gridkoop.system.states import as_start, as_states
from gridkoop.system.trajectory import States, Trajectory, as_numbers, sample_times
from gridkoop.system.uncertainty import half_width

METHODS = ("relift", "linear")
_FEW_MEMBERS = 6
_MODE_ERROR = 1e-2  # of a learned eigenvalue, as a part of the fastest


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(States):
    """A predicted run: NaN from `diverged_at` on. `lower` and `upper` are its band, if any."""

    diverged_at: float | None = field(default=None, kw_only=True)
    lower: FloatArray | None = field(default=None, kw_only=True)
    upper: FloatArray | None = field(default=None, kw_only=True)
    warnings: tuple[str, ...] = field(default=(), kw_only=True)


class KoopmanModel(Plottable):
    """What `fit` learned, of n states with N observables.

    Attributes
    ----------
    dictionary, estimator, dt, state_names
        What it was fitted with; the step ``dt`` is in s.
    inputs : dict of str to float
        Those of the model, at rest.
    operator : ndarray, shape (N, N)
        K, with g(next state) = K·g(state).
    eigenvalues : ndarray of complex
        Of the operator, in 1/s, least damped first.
    koopman_modes : ndarray of complex, shape (n, eigenvalues)
        Times the eigenfunctions, they give the state less a constant.
    rank, condition, spectral_radius
        Of the regression, and of the operator.
    warnings : tuple of str
        Reasons not to trust it.

    Examples
    --------
    >>> import gridkoop as gk
    >>> model = gk.load_case("smib")
    >>> koopman = gk.fit(gk.sample(model, runs=10), gk.dictionary("lie", model))
    >>> koopman.operator.shape, koopman.warnings
    ((7, 7), ())
    """

    #: Whether it was learned plant by plant, and so goes into any network.
    by_plant = False

    def __init__(
        self, dynamics: Dynamics, extent: Extent, components: Components, summary: Summary
    ) -> None:
        self.dynamics, self.extent, self.components, self.summary = (
            dynamics,
            extent,
            components,
            summary,
        )
        self.dictionary: Dictionary = dynamics.dictionary
        self.space, self.dt = dynamics.dictionary.space, dynamics.dt
        self.estimator = summary.estimator
        self.rank, self.condition = summary.rank, summary.condition
        signals = self.dictionary.signals
        self.state_names = signals[: len(signals) - self.space.inputs]
        first = len(self.space.names) - self.space.inputs
        rest = self.space.centre[first:].tolist()
        self.inputs = dict(zip(self.space.names[first:], rest, strict=True))
        self._members: list[Dynamics] = []

    def __reduce__(self) -> str | tuple[Any, ...]:
        """A pickle holds what `save` would, and not the training data."""
        dictionary = replace(self.dictionary, measurement_terms=no_measurement_terms)
        parts = replace(self.dynamics, dictionary=dictionary), self.extent, self.components.stored()
        return KoopmanModel, (*parts, self.summary)

    def __repr__(self) -> str:
        return (
            f"<KoopmanModel of {self.space.case}: {self.description}, rank {self.rank}, "
            f"condition {self.condition:.2g}>"
        )

    @property
    def description(self) -> str:
        return f"{self.dictionary.name} ({len(self.dictionary)} observables) by {self.estimator}"

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.summary.warnings

    @property
    def linear(self) -> LinearModel:
        if (linear := self.components.linear) is None:
            raise GridkoopError("This model was too large to be saved with its linear operator.")
        return linear

    @property
    def operator(self) -> FloatArray:
        """K, with g(next state) = K·g(state)."""
        return self.linear.matrix.copy()

    @property
    def eigenvalues(self) -> ComplexArray:
        """Of the operator, in continuous time (1/s), least damped first."""
        return self.linear.eigenvalues

    @property
    def spectral_radius(self) -> float:
        return float(np.abs(self.linear.multipliers).max(initial=0))

    def eigenfunctions(self, x: ArrayLike) -> ComplexArray:
        """Return the value of each eigenfunction.

        Parameters
        ----------
        x : array_like, shape (n,) or (samples, n)
            States.

        Returns
        -------
        ndarray of complex
            With a last axis in the order of ``eigenvalues``.

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("smib")
        >>> koopman = gk.fit(gk.sample(model, runs=10), gk.dictionary("lie", model))
        >>> koopman.eigenfunctions([1.0, 0.0]).shape
        (7,)
        """
        return np.asarray(self.dictionary(x) @ self.linear.vectors[0].T)

    @property
    def koopman_modes(self) -> ComplexArray:
        """The matrix that maps the eigenfunctions to the state, up to a constant."""
        return np.asarray(
            self.linear.readout[: len(self.state_names), :-1] @ self.linear.vectors[1]
        )

    def spectrum(self) -> Any:
        """Return every eigenvalue of the operator.

        Returns
        -------
        DataFrame
            ``frequency_hz``, ``damping_pct``, ``eigenvalue``, and a ``residual`` in 1/s, which is
            large for a spurious one.

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("smib")
        >>> koopman = gk.fit(gk.sample(model, runs=10), gk.dictionary("lie", model))
        >>> len(koopman.spectrum())
        7
        """
        return eigenvalue_table(self.eigenvalues).assign(residual=self.linear.residuals())

    @public
    def modes(self, real: bool = False) -> Any:
        """Return the modes at the equilibrium, slowest first.

        They are those of the re-lifted dynamics, which are far closer than the operator's.

        Parameters
        ----------
        real : bool
            Include those that do not oscillate. One that grows is always included.

        Returns
        -------
        DataFrame
            ``frequency_hz``, ``damping_pct``, ``eigenvalue`` in 1/s, ``dominant_state``, and by
            state the ``shape`` and the ``participation``.

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("smib")
        >>> koopman = gk.fit(gk.sample(model, runs=10), gk.dictionary("lie", model))
        >>> koopman.modes().damping_pct.round(1).tolist()
        [5.6]
        """
        matrix = learned_jacobian(self.dynamics, self.extent.rms)
        step = None if self.dynamics.continuous else self.dt
        n = len(self.state_names) * (self.dictionary.delays + 1)
        table = mode_table(
            matrix[:n, :n],
            step,
            self.state_names,
            self.space.speeds,
            real,
            _MODE_ERROR * self.space.floating,
            _MODE_ERROR,
        )
        if real or not self.dictionary.delays:
            return table
        # Delays bring eigenvalues of their own, so a real one need not be a mode of the system.
        aperiodic = table.frequency_hz == 0
        if aperiodic.any():
            warn(
                f"The learned model has a real eigenvalue of {table.eigenvalue[0].real:+.3g} 1/s, "
                "which grows. It may come from the delays. real=True lists it."
            )
        return table[~aperiodic].reset_index(drop=True)

    def shown_modes(self) -> Any:
        """Return the modes that a summary lists."""
        return self.modes()

    def equations(self, digits: int = 5) -> dict[str, str]:
        """Return each state's derivative as text; from an operator, its mean over a step.

        Parameters
        ----------
        digits : int
            Of each coefficient.

        Returns
        -------
        dict of str to str
            In sympy's syntax. ``Δx`` is x less its equilibrium value, and ``x[-1]`` is x one sample
            earlier.

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("smib")
        >>> koopman = gk.fit(gk.sample(model, runs=10), gk.dictionary("lie", model), "generator")
        >>> koopman.equations()["delta"]
        '1*Δomega'
        """
        return learned_equations(self.dynamics, self.state_names, self.extent.anchors, digits)

    def members(self, count: int = MEMBERS) -> list[Dynamics]:
        """Return motions learned from resampled data; none if a large model was saved without."""
        for matrix in self.components.members(count)[len(self._members) :]:
            self._members.append(replace(self.dynamics, matrix=matrix))
        return self._members[:count]

    @cached_property
    def fit_warnings(self) -> tuple[str, ...]:
        """The warnings on structure and on excitation, if either is due."""
        if misfit := trust.misfit_warning(self.components.misfit, self.dynamics):
            return tuple(misfit)
        noisy = (self.extent.noise > 1e-5 * self.extent.rms).any()
        poor = self.rank < self.summary.unknowns or self.condition > 1e7
        members = (
            self.members(2 * _FEW_MEMBERS)
            if (noisy or poor) and self.components.cheap_to_resample
            else []
        )
        return tuple(
            trust.excitation_warning(self.dynamics, members, self.extent) if members else ()
        )

    @public
    def predict(
        self,
        x0: ArrayLike,
        duration: float = 3.0,
        method: str = "relift",
        band: float | None = None,
        *,
        inputs: Inputs = None,
    ) -> Prediction:
        """Predict from a state, at the training step.

        Parameters
        ----------
        x0 : array_like, shape (n,)
            The start. With delays, the last delays + 1 samples, oldest first. Those may have the
            inputs as further columns; otherwise the inputs were at rest.
        duration : float
            In s.
        method : {"relift", "linear"}
            Lift the state anew at each step, or apply the operator alone.
        band : float, optional
            The probability, such as 0.9, of a band to add.
        inputs : mapping or Trajectory, optional
            As `simulate` takes them; by default they are at rest.

        Returns
        -------
        Trajectory
            Of shape (samples, n), with ``warnings``, the band's ``lower`` and ``upper``, and the
            time ``diverged_at`` from which it is NaN, or None.

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("smib")
        >>> koopman = gk.fit(gk.sample(model, runs=10), gk.dictionary("lie", model))
        >>> koopman.predict([1.0, 0.0], duration=1.0).x.shape
        (201, 2)
        """
        if method not in METHODS:
            raise unknown("method", method, METHODS)
        start = self._start(x0)
        lifted = self.dictionary.values(start[None])[0]  # refuses a start outside the domain
        steps = max(1, math.ceil(min(positive("duration", duration) / self.dt, 1e15) - 1e-6))
        times = sample_times(steps * self.dt, self.dt, len(start) * (MEMBERS if band else 1))
        held = input_values(inputs, self.inputs, times)
        if method == "relift":
            x = self.dynamics.driven(start, times, held)
        else:
            bound = self.dynamics.bound_from(start)
            x = self.linear.run(lifted, len(times), self.space.centre, bound, self._control(held))
        lost = np.flatnonzero(np.isnan(x[:, 0]))
        diverged_at = float(times[lost[0]]) if lost.size else None
        messages = []
        if diverged_at is not None:
            messages.append(
                f"The {method} prediction diverged at {diverged_at:.4g} s; it is NaN from there on."
            )
        elif self.extent.reach(self.space, x) > trust.FAR:
            vouched = (
                method == "relift"
                and self.dictionary.structure
                and self.components.cheap_to_resample
            )
            others = (
                [member.driven(start, times, held) for member in self.members(_FEW_MEMBERS)]
                if vouched
                else []
            )
            messages += trust.extrapolation_warning(self.space, self.extent, x, others)
        shown = len(self.state_names)
        lower, upper = (
            (None, None) if band is None else self._band(start, times, held, x, band)[:, :, :shown]
        )
        return Prediction(
            times,
            x[:, :shown],
            self.state_names,
            notes=self.space.notes,
            units=(*self.space.units,),
            diverged_at=diverged_at,
            lower=lower,
            upper=upper,
            warnings=tuple(map(warn, messages)),
        )

    @public
    def score(self, runs: Trajectory | Iterable[Trajectory], method: str = "relift") -> float:
        """Return the relative error of predicting each whole run from its start.

        Parameters
        ----------
        runs : Trajectory or iterable of Trajectory
            Runs that it was not fitted on. A simulated one counts from its last event on.
        method : {"relift", "linear"}
            As in `predict`.

        Returns
        -------
        float
            Each state's rms error over its rms deviation, as an rms over the states. Less is
            better: predicting no motion scores 1, and a prediction that diverges scores infinity.

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("smib")
        >>> koopman = gk.fit(gk.sample(model, runs=10), gk.dictionary("lie", model), "generator")
        >>> koopman.score(gk.sample(model, runs=3, seed=1)) < 1e-4
        True
        """
        signals = [*self.state_names, *self.inputs]
        usable = list(usable_runs(runs, signals))
        for other in {run.topology for run in usable} - {None, self.space.topology}:
            raise GridkoopError(
                f"A run ends on the topology {other}, and the model is of {self.space.topology}."
            )
        return relative_error(
            usable,
            self.space.part(signals),
            self.dictionary.delays,
            lambda x0, seconds, inputs: self.predict(x0, seconds, method, inputs=inputs),
        )

    @public
    def state_space(self) -> Any:
        """Return the lifted linear model, z⁺ = A·z + B·u and y = C·z, for a model with inputs.

        z, u and y are the observables, the inputs and the states, each less its value at the
        equilibrium. An observable in which an input acts nonlinearly is linearised in that input.

        Returns
        -------
        scipy.signal.StateSpace
            With ``A``, ``B``, ``C``, ``D``, ``dt``, ``input_names``, ``output_names``, and
            ``lift(x)``, which gives z for a start as `predict` takes it.

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("smib").with_inputs(["pm"])
        >>> gk.fit(gk.sample(model), gk.dictionary("linear", model)).state_space().B.shape
        (2, 1)
        """
        linear, lifted, centre = self.linear, self.dictionary.values, self.space.centre
        first, rest = len(centre) - len(self.inputs), lifted(centre[None])[0]
        probes = self.extent.anchors.copy()
        probes[:, first:] = centre[first:]
        kept = np.ptp(lifted(probes), axis=0) > 0  # the others are constants and inputs
        driven = jacobian(lifted, centre, self.extent.rms)[:, first:]
        system = linear_system(
            linear.matrix[np.ix_(kept, kept)],
            (linear.matrix @ driven - driven)[kept],
            linear.readout[: len(self.state_names), :-1][:, kept],
            self.dt,
            list(self.inputs),
            self.state_names,
        )
        system.lift = lambda x: (lifted(self._start(x)[None])[0] - rest)[kept]
        return system

    def _control(self, held: FloatArray) -> Callable[[int, FloatArray], FloatArray] | None:
        n = len(self.space.names) - len(self.inputs)
        before = np.vstack([list(self.inputs.values()), held])

        def change(row: int, x: FloatArray) -> FloatArray:
            old, new = self.dictionary.program(
                np.array([[*x[:n], *u] for u in before[row : row + 2]])
            )
            return np.asarray(new - old)

        return change if self.inputs else None

    def _start(self, x0: ArrayLike) -> FloatArray:
        if not (delays := self.dictionary.delays):
            return np.append(as_start(x0, self.state_names), list(self.inputs.values()))
        history, rest = np.atleast_2d(as_numbers(x0, "x0")), list(self.inputs.values())
        if history.shape[-1] != len(self.dictionary.signals):
            history = as_states(history, self.state_names, "x0")
            history = np.column_stack([history, np.tile(rest, (len(history), 1))])
        if len(history) <= delays:
            raise GridkoopError(
                f"With {delays} delays, x0 is the last {delays + 1} samples, not {len(history)}."
            )
        start = as_start(self.dictionary.embedded(history)[-1], self.space.names)
        return np.append(start[: len(start) - len(rest)], rest)

    def _band(
        self, start: FloatArray, times: FloatArray, held: FloatArray, x: FloatArray, level: float
    ) -> FloatArray:
        """Return the band of the members' re-lifted runs, widened to hold `x` and by the misfit."""
        if not positive("band", level) < 1:
            raise GridkoopError(f"band is a probability below 1, such as 0.9, not {level}.")
        if not (members := self.members()):
            raise GridkoopError("This model was too large to be saved with what a band needs.")
        runs = np.array([member.driven(start, times, held) for member in members])
        misfit = self.components.misfit
        unexplained = misfit.excess * np.sqrt(times / misfit.seconds)[:, None]
        half = half_width(runs, level, unexplained)
        middle = runs.mean(axis=0)
        band = np.array([np.minimum(middle - half, x), np.maximum(middle + half, x)])
        return np.where(np.isnan(band), np.array([-np.inf, np.inf])[:, None, None], band)

    @public
    def save(self, path: PathLike) -> None:
        """Write the model to one file, atomically. It holds numbers and names, and no code.

        Parameters
        ----------
        path : str or path
            Usually ending in ``.gk``.

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("smib")
        >>> koopman = gk.fit(gk.sample(model, runs=10), gk.dictionary("lie", model))
        >>> koopman.save("smib.gk")
        """
        storage.write(path, self.dynamics, self.extent, self.components.stored(), self.summary)
