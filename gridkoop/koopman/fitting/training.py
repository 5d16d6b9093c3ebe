"""What an estimator is given, and what it returns."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from gridkoop.koopman.dictionary import Dictionary
from gridkoop.koopman.fitting.regression import Regression
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, listing, positive, warn, within_limit
from gridkoop.support.registry import Entry
from gridkoop.system import weak_form
from gridkoop.system.runs import Run, even_steps, steps_of, typical_step
from gridkoop.system.trajectory import as_numbers

MAX_DENSE = 8_000  # observables in an operator: 0.5 GB a matrix
_CHUNK = 1_500_000  # numbers of data held at once, and kept for resampling
_IMAGINARY = 1e-6  # of a complex matrix: less than this is rounding
_BLOCK = 200_000  # lifted numbers held at once


@dataclass(frozen=True)
class Operator:
    """What an estimator returns for a map on the observables.

    Parameters
    ----------
    matrix : ndarray, shape (N, N)
        K, with g(next state) = K·g(state).

    Examples
    --------
    >>> import gridkoop as gk
    >>> import numpy as np
    >>> def least_squares(data):
    ...     return gk.Operator(np.eye(len(data.dictionary)) + data.increments.solve().T)
    >>> _ = gk.register(estimators={"least-squares": least_squares})
    """

    matrix: FloatArray


@dataclass(frozen=True)
class VectorField:
    """What an estimator returns for the derivatives of the states.

    Parameters
    ----------
    matrix : ndarray, shape (n, N)
        C, with dx/dt = C·g(x).
    regressions : tuple
        Those that it was solved from, whose rank and condition the fit reports.

    Examples
    --------
    >>> import gridkoop as gk
    >>> import numpy as np
    >>> def dense(data):
    ...     terms, derivatives = map(np.vstack, zip(*data.weak_form()))
    ...     return gk.VectorField(np.linalg.lstsq(terms, derivatives)[0].T)
    >>> _ = gk.register(estimators={"dense": dense})
    """

    matrix: FloatArray
    regressions: tuple[Regression, ...] = ()


class TrainingData:
    """What an estimator is given: runs, lifted. They stream, so go through them once.

    Attributes
    ----------
    dictionary : Dictionary
        The N observables of n states.
    dt : float
        The sampling step, in s.
    noise : ndarray, shape (n,)
        The standard deviation of the white noise on each state.
    increments
        The regression of g(next) − g on g; its ``solve()`` is (K − I)ᵀ.

    Examples
    --------
    >>> import gridkoop as gk
    >>> import numpy as np
    >>> def plain(data):
    ...     now, later = map(np.vstack, zip(*data.pairs()))
    ...     return gk.Operator(np.linalg.lstsq(now, later)[0].T)
    >>> _ = gk.register(estimators={"plain": plain})
    >>> model = gk.load_case("smib")
    >>> gk.fit(gk.sample(model, runs=10), gk.dictionary("lie", model), "plain").estimator
    'plain'
    """

    def __init__(
        self, runs: Iterable[Run], dictionary: Dictionary, dt: float | None = None
    ) -> None:
        self.dictionary = dictionary
        self._source = iter(runs)
        self.samples = self.skipped = 0
        self.topologies: set[str] = set()
        #: The first runs, up to a fixed size.
        self.kept = self._next_chunk()
        if not self.kept:
            needed = (
                f"{dictionary.delays + 2} complete samples at even steps"
                if dictionary.delays
                else "two complete samples"
            )
            raise GridkoopError(f"The training data has no run with {needed}.")
        self.dt = dt or typical_step(self.kept)
        self._passes = 0
        self._increments: Regression | None = None

    def _next_chunk(self) -> list[Run]:
        chunk, size = [], 0
        while size < _CHUNK and (run := next(self._source, None)):
            chunk.append(run)
            size += run.x.size
            self.samples += len(run.t)
            self.topologies |= {run.topology} if run.topology else set()
        return chunk

    @property
    def share(self) -> float:
        """The part of the samples that is `kept`."""
        return sum(len(run.t) for run in self.kept) / self.samples

    def _chunks(self) -> Iterator[list[Run]]:
        if self._passes and self.share < 1:
            raise GridkoopError("Data of this size streams, so an estimator can read it only once.")
        self._passes += 1
        return itertools.chain([self.kept], iter(self._next_chunk, []))

    def _blocks(self, chunk: list[Run]) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Yield lifted consecutive samples, and which of them the next follows by one step."""
        rows = max(_BLOCK // len(self.dictionary), min(2 * len(self.dictionary), 4000), 2)
        states: list[FloatArray] = []
        starts: list[FloatArray] = []
        held = 0
        for run in chunk:
            even = even_steps(run.t, self.dt)
            for first in range(0, len(run.t) - 1, rows):
                states.append(run.x[first : first + rows + 1])
                starts.append(even[first : first + rows + 1].copy())
                starts[-1][-1] = 0
                if self.dictionary.space.inputs:  # each step ends with the input that it began with
                    states[-1] = np.stack(
                        [states[-1][:-1], self._arrived(states[-1])[1:]], 1
                    ).reshape(-1, run.x.shape[1])
                    starts[-1] = np.outer(starts[-1][:-1], [1, 0]).ravel()
                held += len(states[-1])
                if held >= rows:
                    yield self.dictionary.values(np.concatenate(states)), np.concatenate(starts)
                    states, starts, held = [], [], 0
        if held:
            yield self.dictionary.values(np.concatenate(states)), np.concatenate(starts)

    def _arrived(self, x: FloatArray) -> FloatArray:
        """Return each sample with the inputs that were held up to it."""
        before, count = x.copy(), self.dictionary.space.inputs
        before[1:, -count:] = x[:-1, -count:]
        return before

    def pairs(self) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Yield blocks of g(x) and of g one step later; no pair spans two runs or a gap."""
        for chunk in self._chunks():
            for values, starts in self._blocks(chunk):
                first = np.flatnonzero(starts)
                yield values[first], values[first + 1]

    @property
    def increments(self) -> Regression:
        """The regression of each step g(next) − g(now) on g(now), so that K = I + solve()ᵀ."""
        if self._increments is None:
            self._increments = self._regressed_steps()
        return self._increments

    def diagnosed_increments(self) -> Regression:
        """Return `increments` if the estimator took them, and else those of the runs `kept`."""
        if self._increments is not None:
            return self._increments
        kept = self.like(self.kept)
        steps, self.skipped = kept.increments, kept.skipped
        return steps

    def _regressed_steps(self) -> Regression:
        size = len(self.dictionary)
        advice = "The generator estimator has no such limit."
        within_limit("Too many observables for an operator", size, MAX_DENSE, advice)
        regression, steps = Regression(size, size), 0
        for chunk in self._chunks():
            regression.add_increments(partial(self._blocks, chunk))
            steps += sum(len(run.t) - 1 for run in chunk)
        self.skipped = steps - regression.rows
        if regression.rows < steps / 2:
            found = [f"{step:g}" for step in sorted(steps_of(self.kept))]
            several = f" (the runs have {listing(found, 6)} s)" * (len(found) > 1)
            raise GridkoopError(
                f"Only {regression.rows} of {steps} steps are {self.dt:g} s long{several}, and "
                "this estimator needs one even step. The generator estimator takes uneven stamps."
            )
        return regression

    def weak_form(self, width: float | None = None) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Yield blocks of g and of dx/dt, each averaged under test functions `width` s wide."""
        width = self.width if width is None else positive("width", width)
        rows = max(10 * _BLOCK // len(self.dictionary), int(8 * width / self.dt) + 16)
        overlap = weak_form.natural_overlap([(run.t, run.x) for run in self.kept], width)
        for chunk in self._chunks():
            terms, derivatives, held = [], [], 0
            for run in chunk:
                for first in range(0, len(run.t), rows):
                    x = run.x[first : first + rows]
                    weights, differences = weak_form.test_functions(
                        run.t[first : first + rows], width, overlap
                    )
                    values, rates = self.dictionary.values(x), differences @ x
                    if inputs := self.dictionary.space.inputs:
                        values = (values + self.dictionary.values(self._arrived(x))) / 2
                        rates[:, -inputs:] = 0
                    terms.append(weights @ values)
                    derivatives.append(rates)
                    held += len(derivatives[-1])
                    if held > rows:
                        yield np.concatenate(terms), np.concatenate(derivatives)
                        terms, derivatives, held = [], [], 0
            if held:
                yield np.concatenate(terms), np.concatenate(derivatives)

    def regression(self, columns: int, targets: int) -> Regression:
        """Return an empty least-squares problem, to `add` blocks of rows to."""
        within_limit("Too many terms in one regression", columns, MAX_DENSE)
        return Regression(columns, targets)

    @cached_property
    def width(self) -> float:
        states = len(self.dictionary.space.names) - self.dictionary.space.inputs
        return weak_form.natural_width([(run.t, run.x[:, :states]) for run in self.kept], self.dt)

    @cached_property
    def noise(self) -> FloatArray:
        """The standard deviation of the white noise on each state, as the data shows it."""
        level = weak_form.noise_level([(run.t, run.x) for run in self.kept])
        level[len(level) - self.dictionary.space.inputs :] = 0
        return level

    def like(self, runs: Iterable[Run]) -> "TrainingData":
        """Return other runs with these settings."""
        other = TrainingData(runs, self.dictionary, self.dt)
        other.width, other.noise = self.width, self.noise
        return other

    def detach(self) -> None:
        """Stop sharing arrays with the caller, who may change them later."""
        self.kept = [replace(run, t=run.t.copy(), x=run.x.copy()) for run in self.kept]
        self._source = iter(())


def estimate(entry: Entry, data: TrainingData, options: dict[str, Any]) -> Operator | VectorField:
    """Run an estimator, and hold it to the shape of what it must return."""
    result: Operator | VectorField = entry.make((Operator, VectorField), data, **options)
    rows = len(data.dictionary if isinstance(result, Operator) else data.dictionary.space.names)
    owner = f"The estimator '{entry.name}' of plugin '{entry.plugin}'"
    given = result.matrix
    if isinstance(given, np.ndarray) and np.iscomplexobj(given):
        # The observables are real, so the real part predicts them at least as well.
        if np.linalg.norm(given.imag) > _IMAGINARY * np.linalg.norm(given.real):
            warn(f"{owner} returned a matrix that is not real. Its real part is used.")
        given = np.ascontiguousarray(given.real)
    matrix = as_numbers(given, f"{owner} returned a matrix whose entries")
    if matrix.shape != (rows, len(data.dictionary)) or not np.isfinite(matrix).all():
        raise GridkoopError(
            f"{owner} must return a finite matrix of shape {rows, len(data.dictionary)}; "
            f"its matrix has shape {matrix.shape}."
        )
    return replace(result, matrix=matrix)
