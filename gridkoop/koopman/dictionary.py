"""A set of observables: named functions of the state."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib import import_module
from typing import Any, ClassVar

import numpy as np
import sympy
from numpy.typing import ArrayLike

from gridkoop.compiled.program import assemble
from gridkoop.compiled.tape import Tape, record
from gridkoop.koopman.signals import Signals
from gridkoop.koopman.state_space import StateSpace
from gridkoop.lifting.expressions import as_expression
from gridkoop.lifting.lifted import lift, span_of
from gridkoop.lifting.observables import MAX_OBSERVABLES
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, PluginError, whole, within_limit
from gridkoop.support.public import public
from gridkoop.support.registry import registry
from gridkoop.system.capabilities import Measurable
from gridkoop.system.model import Model
from gridkoop.system.simulate import check_model
from gridkoop.system.states import as_states
from gridkoop.system.trajectory import MAX_NUMBERS, Trajectory
from gridkoop.system.variables import Variables

_LANES = 32
_MOST_DELAYED = 8_000


def no_measurement_terms() -> None:
    return None


@dataclass(frozen=True, eq=False, repr=False)
class Dictionary:
    """Observables g(x). Build one with `from_function`, `from_expressions` or `from_lifting`.

    Called on states of shape (n,) or (samples, n), it returns shape (N,) or (samples, N).

    Attributes
    ----------
    names : list of str
        Of the N observables.
    structure : list of list of int, or None
        For each state, the observables in its own equation.
    carriers : ndarray of shape (n, 3), or None
        For each state, the observable that is a·(x − centre) + b of it, then a and b.

    Examples
    --------
    >>> import gridkoop as gk
    >>> model = gk.load_case("smib")
    >>> gk.dictionary("poly", model)(model.equilibrium).tolist()
    [0.0, 0.0, 1.0, 0.0, 0.0, 0.0]
    """

    space: StateSpace
    tape: Tape
    names: list[str]
    #: For each state: the observable that is a·(x − centre) + b of it, a, and b. None if any lacks.
    carriers: FloatArray | None
    #: For each state, the observables in its own equation.
    structure: list[list[int]] | None = None
    delays: int = 0
    name: str = "custom"
    #: Gives the functions that span what a PMU measures, and which of them each channel has.
    measurement_terms: Callable[[], MeasurementTerms | None] = no_measurement_terms
    #: Whether the `tape` holds the observables.
    compiled: ClassVar[bool] = True

    @staticmethod
    @public
    def from_function(model: Variables, f: Any, names: Sequence[str] | None = None) -> Dictionary:
        """Return the dictionary of a function of arrays, or of a transformer.

        Parameters
        ----------
        model : Model
            The system.
        f : callable, or object with fit and transform
            From states (samples, n), with any inputs as further columns, to observables
            (samples, N). `fit` fits a copy of a transformer to the training states.
        names : sequence of str, optional
            By default g1, g2 and so on.

        Returns
        -------
        Dictionary

        Examples
        --------
        >>> import gridkoop as gk
        >>> import numpy as np
        >>> len(gk.Dictionary.from_function(gk.load_case("smib"), lambda x: np.c_[x, np.sin(x)]))
        4
        """
        return _of_function(_driven(model), f, names)

    @staticmethod
    @public
    def from_expressions(
        model: Variables, expressions: Iterable[Any], names: Sequence[str] | None = None
    ) -> Dictionary:
        """Return the dictionary of some expressions.

        Parameters
        ----------
        model : Model
            The system.
        expressions : iterable of sympy expressions
            In ``model.states`` or ``model.deviations``.
        names : sequence of str, optional
            By default, the expressions as text.

        Returns
        -------
        Dictionary

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("smib")
        >>> len(gk.Dictionary.from_expressions(model, [*model.deviations, 1]))
        3
        """
        model = _driven(model)
        terms: list[sympy.Expr] = []
        for expression in expressions:
            terms.append(as_expression(expression, f"Observable {len(terms) + 1}"))
            within_limit("Too many observables", len(terms), MAX_OBSERVABLES)
        if not terms:
            raise GridkoopError("A dictionary needs at least one observable.")
        labels = [sympy.sstr(e, full_prec=False) for e in terms] if names is None else list(names)
        if len(labels) != len(terms):
            raise GridkoopError(f"There are {len(terms)} observables and {len(labels)} names.")
        space = StateSpace.of(model)
        aliases = {
            deviation: state - sympy.Float(value) if value else state
            for deviation, state, value in zip(
                model.deviations, model.states, space.centre, strict=True
            )
        }
        tape = record(model.states, terms, aliases)
        carriers = _carriers(model, terms, space.centre)
        return Dictionary(
            space,
            tape,
            list(map(str, labels)),
            carriers,
            measurement_terms=partial(_measurement_terms, model),
        )

    @staticmethod
    @public
    def from_lifting(model: Model, depth: int = 1, couplings: int | None = None) -> Dictionary:
        """Return the terms of a model's lifted equations, and which state uses which.

        Parameters
        ----------
        model : Model
            The system. Only the form of its equations counts.
        depth : int
            Rounds of Lie derivatives.
        couplings : int, optional
            On a grid, keep only that many of each machine's strongest couplings.

        Returns
        -------
        Dictionary

        Examples
        --------
        >>> import gridkoop as gk
        >>> gk.Dictionary.from_lifting(gk.load_case("smib")).structure[0]
        [1]
        """
        _need_equations(model)
        model = model.driven
        form = model.structure(couplings)
        terms = lift(form.equations).terms(model.deviations, model.centre, depth)
        made = Dictionary.from_expressions(model, terms.expressions, terms.names)
        space = replace(made.space, notes=made.space.notes + form.notes)
        return replace(made, space=space, structure=terms.structure)

    @staticmethod
    @public
    def from_plants(model: Model) -> Dictionary:
        """Return the terms of each device's lifted equations, with its terminal as input.

        With ``generator``, `fit` estimates the parameters of the case's equations, and does not
        evaluate these. Any other estimator regresses on them.

        Parameters
        ----------
        model : Model
            A grid.

        Returns
        -------
        Dictionary
            Called on the states, followed by vr, vi, ir and ii of each plant.

        Examples
        --------
        >>> import gridkoop as gk
        >>> gk.Dictionary.from_plants(gk.load_case("smib")).names[:2]
        ['1: delta', '1: omega']
        """
        _need_equations(model)
        # That subclass is built on this class, so it is loaded by name.
        made: Dictionary = import_module("gridkoop.koopman.plants.dictionary").PlantDictionary.of(
            model
        )
        return made

    @staticmethod
    @public
    def from_delays(model: Variables, delays: int) -> Dictionary:
        """Return the deviations now and at earlier samples.

        Parameters
        ----------
        model : Model
            The system.
        delays : int
            How many earlier samples.

        Returns
        -------
        Dictionary
            Of n·(delays + 1) observables, where n counts the states and any inputs.

        Examples
        --------
        >>> import gridkoop as gk
        >>> gk.Dictionary.from_delays(gk.load_case("smib"), 1).names
        ['delta', 'omega', 'delta[-1]', 'omega[-1]']
        """
        model = _driven(model)
        space, copies = StateSpace.of(model), whole("delays", delays) + 1
        count = len(space.names) * copies
        within_limit("Too many delayed observables", count, _MOST_DELAYED, "Use fewer delays.")
        names = [
            f"{name}[{-lag}]" if lag else name for lag in range(copies) for name in space.names
        ]
        order = _embedding(len(space.names), space.inputs, delays)
        names, centre = [names[k] for k in order], np.tile(space.centre, copies)[order]
        units = tuple(space.units[k % len(space.units)] for k in order)
        steps = [("const", float(value), 0) for value in centre]
        steps += [("sub", i, count + i) for i in range(count)]
        tape = Tape(count, tuple(steps), tuple(range(2 * count, 3 * count)))
        stacked = replace(space, names=(*names,), units=units, centre=centre, floating=False)
        carriers = np.array([[i, 1.0, 0.0] for i in range(count)])
        return Dictionary(stacked, tape, names, carriers, delays=delays)

    def fitted_on(self, x: FloatArray) -> Dictionary:
        """Return the dictionary for the training states `x`."""
        return self

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<Dictionary {self.name}: {len(self)} observables of {self.space.case}>"

    @property
    def signals(self) -> list[str]:
        """The names that data must have."""
        names, inputs = self.space.names, self.space.inputs
        return [*names[: len(names) // (self.delays + 1) - inputs], *names[len(names) - inputs :]]

    def embedded(self, x: FloatArray) -> FloatArray:
        """Return each sample of the `signals` with its predecessors beside it."""
        points, inputs = delayed(x, self.delays), self.space.inputs
        reordered = inputs and self.delays
        return points[:, _embedding(x.shape[1], inputs, self.delays)] if reordered else points

    def __call__(self, x: ArrayLike) -> FloatArray:
        """Return g at one state (n,) or at many (samples, n); with delays, `delays` rows fewer."""
        states = as_states(x, self.signals)
        points = self.embedded(np.atleast_2d(states))
        within_limit("Too many numbers to hold", len(points) * len(self), MAX_NUMBERS)
        values = self.values(points)
        return values[0] if states.ndim == 1 and not self.delays else values

    def values(self, points: FloatArray) -> FloatArray:
        """Return g at embedded `points`, or say which observable is not defined where."""
        values = self.program(points)
        with np.errstate(over="ignore", invalid="ignore"):
            suspect = not np.isfinite(values.sum())
        if suspect and (bad := np.argwhere(~np.isfinite(values))).size:
            row, column = bad[0]
            state = zip(self.space.names[:6], points[row], strict=False)
            raise GridkoopError(
                f"The observable {self.names[column]} is not defined at "
                f"{', '.join(f'{name} = {value:.6g}' for name, value in state)}: "
                "that state is outside its domain."
            )
        return values

    @cached_property
    def program(self) -> Callable[[FloatArray], FloatArray]:
        return assemble(self.tape, _LANES if len(self.tape.steps) < 100_000 else 4)


def _of_function(
    model: Variables, source: Any, names: Sequence[str] | None, *origin: Any
) -> Dictionary:
    # That subclass is built on this class, so it is loaded by name.
    functions = import_module("gridkoop.koopman.functions")
    made: Dictionary = functions.FunctionDictionary.of(
        StateSpace.of(model), source, names, functions.Origin(*origin) if origin else None
    )
    return replace(made, measurement_terms=partial(_measurement_terms, model))


def _driven(model: Variables) -> Variables:
    if not isinstance(model, Signals):
        check_model(model)
    return model.driven


def _need_equations(model: object) -> None:
    if isinstance(model, Signals):
        raise GridkoopError("This dictionary comes from a model's equations; a recording has none.")
    check_model(model)


def _carriers(model: Variables, terms: list[sympy.Expr], centre: FloatArray) -> FloatArray | None:
    position = {state: (i, centre[i]) for i, state in enumerate(model.states)}
    position |= {deviation: (i, 0.0) for i, deviation in enumerate(model.deviations)}
    found: dict[int, tuple[int, float, float]] = {}
    for index, term in enumerate(terms):
        offset, moving = term.as_coeff_Add()
        slope, symbol = moving.as_coeff_Mul()
        if symbol in position:
            state, origin = position[symbol]
            found.setdefault(state, (index, float(slope), float(offset + slope * origin)))
    return np.array([found[i] for i in range(len(centre))]) if len(found) == len(centre) else None


def delayed(x: FloatArray, delays: int) -> FloatArray:
    """Return each sample with its `delays` predecessors beside it."""
    rows = max(len(x) - delays, 0)
    return np.hstack([x[delays - lag :][:rows] for lag in range(delays + 1)]) if delays else x


def _embedding(signals: int, inputs: int, delays: int) -> list[int]:
    """Order the signals of all delays: states, earlier inputs, and present inputs."""
    table, n = np.arange((delays + 1) * signals).reshape(-1, signals), signals - inputs
    return [*table[:, :n].ravel(), *table[1:, n:].ravel(), *table[0, n:]]


MeasurementTerms = tuple[Dictionary, dict[str, list[int]]]


def _measurement_terms(model: Variables) -> MeasurementTerms | None:
    forms = model.output_forms() if isinstance(model, Measurable) else None
    if forms is None:
        return None
    distinct = list(dict.fromkeys(form for own in forms.values() for form in own))
    try:
        terms, spans = span_of(distinct, model.states, model.deviations, model.centre)
    except GridkoopError:  # an output that cannot be lifted is regressed on the dictionary
        return None
    used = dict(zip(distinct, spans, strict=True))
    own = {name: sorted({0}.union(*(used[form] for form in forms[name]))) for name in forms}
    names = [f"term {k}" for k in range(len(terms))]
    return Dictionary.from_expressions(model, terms, names), own


@public
def dictionary(name: str, model: Variables | Trajectory, **options: Any) -> Dictionary:
    """Return a registered set of observables for a model.

    Parameters
    ----------
    name : str
        Such as ``"lie"``, with any options after a colon: ``"poly:degree=3"``.
    model : Model or Trajectory
        The system. A dictionary that needs no equations also takes a recording.
    **options
        The dictionary's own. ``lie`` has depth and couplings; ``lie-paper`` printed; ``poly``
        degree and constant; ``rbf`` size and seed; ``delay`` delays. With a recording,
        ``inputs`` lists the names of the signals that drive the others.

    Returns
    -------
    Dictionary

    Examples
    --------
    >>> import gridkoop as gk
    >>> gk.dictionary("lie", gk.load_case("smib")).names[:5]
    ['Δdelta', 'Δomega', '1', 'sin(Δdelta)', 'cos(Δdelta)']
    """
    entry, stated = registry().find("dictionaries", name)
    if isinstance(model, Trajectory):
        own = "inputs" in inspect.signature(entry.factory).parameters
        variables: Variables = Signals.of(model, () if own else options.pop("inputs", ()))
    else:
        variables = _driven(model)
    made = entry.make(object, variables, **(stated | options))
    origin = entry.name, entry.plugin, stated | options
    if isinstance(made, Dictionary) and not made.compiled:
        made = _of_function(variables, vars(made)["source"], made.names, *origin)
    elif (callable(made) and not isinstance(made, Dictionary | type)) or hasattr(made, "transform"):
        made = _of_function(variables, made, None, *origin)
    elif not isinstance(made, Dictionary):
        raise PluginError(
            f"The dictionary '{entry.name}' of plugin '{entry.plugin}' returned "
            f"{type(made).__name__}, not Dictionary, a function or a transformer."
        )
    assert isinstance(made, Dictionary)
    chosen = ",".join(f"{key}={value}" for key, value in (stated | options).items())
    return replace(made, name=f"{entry.name}:{chosen}" if chosen else entry.name)
