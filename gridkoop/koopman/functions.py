"""Dictionaries that are a function of arrays, or a transformer that is fitted to the data."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gridkoop.compiled.tape import Tape
from gridkoop.koopman.dictionary import Dictionary
from gridkoop.koopman.state_space import StateSpace
from gridkoop.lifting.observables import MAX_OBSERVABLES
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, GridkoopWarning, PluginError, within_limit
from gridkoop.support.progress import checkpoint
from gridkoop.support.registry import describe

_MOST_FITTED = 20_000  # samples that a transformer is fitted on
_PROBES = 50


def is_transformer(source: object) -> bool:
    return all(callable(getattr(source, name, None)) for name in ("fit", "transform"))


@dataclass(frozen=True)
class Origin:
    """The registered factory that made a function, which a saved model calls again."""

    name: str
    plugin: str
    options: Mapping[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class FunctionDictionary(Dictionary):
    """Its `source` maps states (samples, n) to observables (samples, N).

    A transformer has no observables until it is `fitted_on` some data.
    """

    source: Any = field(kw_only=True)
    origin: Origin | None = field(default=None, kw_only=True)
    ready: bool = field(default=True, kw_only=True)
    compiled = False

    @staticmethod
    def of(
        space: StateSpace, source: Any, names: Sequence[str] | None, origin: Origin | None = None
    ) -> "FunctionDictionary":
        if not (is_transformer(source) or callable(source)):
            raise GridkoopError(
                f"Observables come from a function, or from an object with fit and transform, "
                f"not from {type(source).__name__}."
            )
        labels, ready = list(map(str, names or ())), not is_transformer(source)
        made = FunctionDictionary(
            space, Tape(0, (), ()), labels, None, source=source, origin=origin, ready=ready
        )
        # With one probe more than there are states, a transposed result has the wrong shape.
        count = min(len(space.names), _PROBES) + 1
        return made._named(np.tile(space.centre, (count, 1))) if ready else made

    @property
    def owner(self) -> str:
        if self.origin is None:
            return "The dictionary's function"
        return f"The dictionary '{self.origin.name}' of plugin '{self.origin.plugin}'"

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except (GridkoopError, GridkoopWarning, MemoryError):
            raise
        except Exception as error:
            raise PluginError(f"{self.owner} failed: {describe(error)}") from error

    def _evaluated(self, points: FloatArray) -> FloatArray:
        if not self.ready:
            raise GridkoopError(
                f"{self.owner} is fitted to the training data, so it has no observables yet. Use "
                "the dictionary of the model that fit returns."
            )
        checkpoint()
        function = self.source.transform if is_transformer(self.source) else self.source
        with self._blamed():
            found = function(points.copy())  # which it may then change
            found = np.asarray(found.toarray() if hasattr(found, "toarray") else found)
            if np.iscomplexobj(found):
                raise TypeError("its values are complex; return real and imaginary parts apart")
            values = found.astype(float, copy=False)
        if values.ndim != 2 or values.shape != (len(points), len(self) or values.shape[1] or 1):
            raise PluginError(
                f"{self.owner} returned shape {values.shape} for states of shape {points.shape}, "
                f"and must return ({len(points)}, {len(self) or 'observables'})."
            )
        return values

    def _named(self, points: FloatArray) -> "FunctionDictionary":
        count = self._evaluated(points).shape[1]
        within_limit("Too many observables", count, MAX_OBSERVABLES)
        return replace(self, names=self.names or [f"g{k + 1}" for k in range(count)])

    @property
    def program(self) -> Callable[[FloatArray], FloatArray]:
        return self._where_finite

    def _where_finite(self, points: FloatArray) -> FloatArray:
        """A run that has diverged is NaN, which many libraries refuse."""
        if np.isfinite(points.sum()):
            return self._evaluated(points)
        values, finite = np.full((len(points), len(self)), np.nan), np.isfinite(points).all(axis=1)
        if finite.any():
            values[finite] = self._evaluated(points[finite])
        return values

    def values(self, points: FloatArray) -> FloatArray:
        try:
            return super().values(points)
        except PluginError:
            raise
        except GridkoopError as error:
            if not self.ready:
                raise
            raise PluginError(f"{self.owner} returned NaN. {error}") from None

    def with_own_source(self) -> "FunctionDictionary":
        with self._blamed():
            return replace(self, source=copy.deepcopy(self.source))

    def fitted_on(self, x: FloatArray) -> "FunctionDictionary":
        """Return the dictionary for the training states `x`. The user's object is not changed."""
        made, random = self, np.random.default_rng(0)
        if not self.ready:
            made = replace(self.with_own_source(), ready=True)
            with self._blamed():
                made.source.fit(x[np.sort(random.permutation(len(x))[:_MOST_FITTED])])
        probes = x[random.integers(len(x), size=_PROBES)]
        made = made._named(probes)
        return replace(made, carriers=_carriers(made.values(probes), probes - self.space.centre))


def _carriers(values: FloatArray, deviations: FloatArray) -> FloatArray | None:
    """Find each state among the observables, as a·deviation + b."""
    found, varying = [], values - values.mean(axis=0)
    sizes = np.linalg.norm(varying, axis=0)
    for deviation in deviations.T:
        own = deviation - deviation.mean()
        gains = own @ varying / (own @ own + 1e-300)
        exact = np.linalg.norm(varying - np.outer(own, gains), axis=0) < 1e-9 * sizes
        if not exact.any():
            return None
        k = int(exact.argmax())
        found.append((k, gains[k], values[:, k].mean() - gains[k] * deviation.mean()))
    return np.array(found)
