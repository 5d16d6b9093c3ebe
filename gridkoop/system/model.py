"""What the rest of gridkoop needs from a dynamical system."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike

from gridkoop.compiled.flow import TOLERANCE
from gridkoop.compiled.program import Program
from gridkoop.lifting.structure import Structure
from gridkoop.support.arrays import ComplexArray, FloatArray
from gridkoop.support.display import Plottable
from gridkoop.support.errors import listing, warn, within_limit
from gridkoop.support.public import public
from gridkoop.system.calculus import jacobian
from gridkoop.system.capabilities import Disturbable, Measurable, Tunable
from gridkoop.system.control import linear_system
from gridkoop.system.events import Scenario
from gridkoop.system.modes import (
    MAX_CHECKED,
    MAX_STATES,
    eigenvalues_near_growth,
    instability_warning,
    mode_table,
    with_intervals,
)
from gridkoop.system.states import as_states
from gridkoop.system.uncertainty import Learned, Uncertainty, with_learned


class Model(Disturbable, Tunable, Measurable, Plottable):
    """A system dx/dt = f(x). Get one from `load_case`, `from_pandapower` or `from_equations`.

    Attributes
    ----------
    name : str
        What results call it.
    states, state_names : list of sympy.Symbol, list of str
        The n states. A grid's are rotor angles in rad, then speed deviations in rad/s, then all
        others.
    deviations : tuple of sympy.Symbol
        Each state less its equilibrium value, for use in dictionaries.
    equilibrium : ndarray, shape (n,)
        The operating point.
    angles, speeds : ndarray of int
        The positions of those states.
    inputs : dict of str to float
        What drives it from outside, each with its value at rest.
    notes, warnings : tuple of str
        The assumptions behind every result, and reasons not to trust it.
    scenario : Scenario
        What ``gridkoop study`` predicts by default.

    Examples
    --------
    >>> import gridkoop as gk
    >>> model = gk.load_case("smib")
    >>> model.state_names, model.equilibrium.round(3).tolist()
    (['delta', 'omega'], [0.365, 0.0])
    """

    #: Reasons not to trust any result from this model.
    warnings: tuple[str, ...] = ()
    #: The disturbance that `gridkoop study` predicts unless told otherwise.
    scenario = Scenario()

    #: Posterior samples of its parameters, if it was calibrated or learned.
    uncertainty: Uncertainty | None = None
    #: Whether it has plants that are composed of devices.
    is_detailed = False
    #: Of each step of an integration, and the scale of the steps of differences.
    tolerance, _nudge = TOLERANCE, 1.0

    @staticmethod
    @public
    def from_equations(
        equations: Mapping[sympy.Symbol, Any],
        equilibrium: ArrayLike | Mapping[Any, float] | None = None,
        *,
        parameters: Mapping[Any, float] | None = None,
        outputs: Mapping[str, Any] | None = None,
        angles: Sequence[Any] = (),
        faults: Mapping[str, Mapping[Any, float]] | None = None,
        limit: float | None = None,
        spread: Mapping[Any, float] | None = None,
        name: str = "equations",
        inputs: Mapping[Any, float] | Sequence[Any] = (),
    ) -> Model:
        """Return the model of any ODE.

        Parameters
        ----------
        equations : mapping of sympy.Symbol to expression
            Each state's derivative, with time in s.
        equilibrium : array_like of shape (n,), or mapping, optional
            A close guess; without one it is searched for.
        parameters : mapping, optional
            The value of every other symbol. `calibrate` estimates them.
        outputs : mapping of str to expression, optional
            What `measure` gives; by default the states.
        angles : sequence, optional
            The states that are angles in rad, and so unstable beyond 180°.
        faults : mapping of str to mapping, optional
            For each named fault, the parameter values while it lasts.
        limit : float, optional
            The separation that is unstable, in the states' unit.
        spread : mapping, optional
            How far from equilibrium `sample` starts each state.
        name : str
            What results call it.
        inputs : mapping or sequence, optional
            The symbols that drive it, with their values at rest; in a sequence, those are 0.

        Returns
        -------
        Model

        Examples
        --------
        >>> import gridkoop as gk
        >>> import sympy
        >>> x, a = sympy.symbols("x a")
        >>> gk.Model.from_equations({x: a - x**3}, parameters={a: 8}).equilibrium.round(6)
        array([2.])
        """
        # That subclass is built on this class, so it is loaded by name.
        model: Model = import_module("gridkoop.system.equation_model").EquationModel(
            equations,
            equilibrium,
            parameters=parameters,
            outputs=outputs,
            angles=angles,
            faults=faults,
            limit=limit,
            spread=spread,
            name=name,
            inputs=inputs,
        )
        return model

    def __repr__(self) -> str:
        return f"<Model {self.describe()}>"

    def describe(self) -> str:
        return f"{self.name}: {len(self._states)} states ({listing(self.state_names, 4)})"

    def rhs(self, x: ArrayLike) -> FloatArray:
        """Return dx/dt.

        Parameters
        ----------
        x : array_like, shape (n,) or (samples, n)
            States.

        Returns
        -------
        ndarray
            Of the same shape, in the states' units a second.

        Examples
        --------
        >>> import gridkoop as gk
        >>> float(gk.load_case("smib").rhs([0.5, 2.0])[0])
        2.0
        """
        states = as_states(x, self.state_names)
        return self.program(np.atleast_2d(states)).reshape(states.shape)

    def jacobian(self) -> FloatArray:
        """Return the Jacobian at the equilibrium.

        Returns
        -------
        ndarray, shape (n, n)
            Row i holds the partial derivatives of dxᵢ/dt.

        Examples
        --------
        >>> import gridkoop as gk
        >>> gk.load_case("smib").jacobian()[1].round(2).tolist()
        [-78.58, -1.0]
        """
        within_limit("Too many states to linearise", len(self._states), MAX_STATES)
        program, nudge = self._linearised()
        return jacobian(program, self.equilibrium, nudge * self.scale)

    @public
    def state_space(self) -> Any:
        """Return the linearisation at the equilibrium, dx/dt = A·x + B·u, for a model with inputs.

        Returns
        -------
        scipy.signal.StateSpace
            With ``A``, ``B``, ``C``, ``D``, ``input_names`` and ``output_names``. x and u are
            deviations from the equilibrium, and the outputs are the states.

        Examples
        --------
        >>> import gridkoop as gk
        >>> gk.load_case("smib").with_inputs(["pm"]).state_space().B.round(1).tolist()
        [[0.0], [37.7]]
        """
        n, names = len(self._states), self.state_names
        a, b = np.hsplit(self.driven.jacobian()[:n], [n])
        return linear_system(a, b, np.eye(n), None, list(self.inputs), names)

    @abstractmethod
    def with_inputs(self, names: Sequence[str]) -> Model:
        """Return this model with some set points as its inputs.

        Parameters
        ----------
        names : sequence of str
            Of a grid, set points such as ``vref_1``, with ``*`` for any text. Each input is a
            change from the set point's value at equilibrium, in pu on the base of the machine's
            data. Of equations, parameters, which keep their own values.

        Returns
        -------
        Model

        Examples
        --------
        >>> import gridkoop as gk
        >>> gk.load_case("wscc9").with_inputs(["pm_*"]).inputs
        {'pm_1': 0.0, 'pm_2': 0.0, 'pm_3': 0.0}
        """

    def _linearised(self) -> tuple[Program, float]:
        """Return the program to take differences of, and the scale of their steps."""
        return self.program, self._nudge

    @public
    def modes(
        self, real: bool = False, *, learned: Learned | None = None, level: float = 0.9
    ) -> Any:
        """Return the modes of the linearisation at the equilibrium, slowest first.

        Parameters
        ----------
        real : bool
            Include those that do not oscillate. One that grows is always included.
        learned : KoopmanModel, optional
            Plants, learned with ``lie-plants``, to put in this model's network.
        level : float
            The probability with which a learned or calibrated interval holds the truth.

        Returns
        -------
        DataFrame
            ``frequency_hz``, ``damping_pct``, ``eigenvalue`` in 1/s, ``dominant_state``, and by
            state the ``shape`` and the ``participation``. Its ``attrs`` hold notes and warnings.
            Intervals are in ``frequency_low_hz``, ``frequency_high_hz``, ``damping_low_pct`` and
            ``damping_high_pct``.

        Examples
        --------
        >>> import gridkoop as gk
        >>> gk.load_case("kundur").modes().frequency_hz.round(2).tolist()
        [0.54, 1.18, 1.21]
        """
        if learned is not None:
            return with_learned(self, learned).modes(real, level=level)
        table = mode_table(self.jacobian(), None, self.state_names, self.speeds, real)
        if self.uncertainty:
            table = with_intervals(table, [member.eigenvalues() for member in self.members], level)
        unstable = instability_warning(table.eigenvalue.to_numpy(complex))
        table.attrs = {"notes": [*self.notes], "warnings": [*self.warnings, *map(warn, unstable)]}
        return table

    @cached_property
    def instability(self) -> tuple[str, ...]:
        """The warning that the equilibrium is unstable, or is too large to be checked."""
        if len(self._states) > MAX_CHECKED:
            return (
                f"With over {MAX_CHECKED:,} states, the operating point was not checked for "
                "unstable modes.",
            )
        if not self._equilibrium[1]:
            return ()
        return (*instability_warning(eigenvalues_near_growth(self.jacobian())),)

    def eigenvalues(self) -> ComplexArray:
        """Return the eigenvalues of the linearisation at the equilibrium.

        Returns
        -------
        ndarray of complex, shape (n,)
            In 1/s, by rising imaginary part.

        Examples
        --------
        >>> import gridkoop as gk
        >>> complex(gk.load_case("smib").eigenvalues()[-1].round(2))
        (-0.5+8.85j)
        """
        values = np.linalg.eigvals(self.jacobian()).astype(complex)
        return values[np.lexsort((values.real, values.imag))]

    @property
    def scale(self) -> FloatArray:
        """The size of each state, against which errors of integration are judged."""
        return np.ones(len(self._states))

    @property
    @abstractmethod
    def program(self) -> Program:
        """The compiled derivatives."""

    @abstractmethod
    def equations(self, couplings: int | None = None) -> dict[sympy.Symbol, sympy.Expr]:
        """Return each state's derivative.

        Parameters
        ----------
        couplings : int, optional
            On a grid, keep only that many of each machine's strongest couplings.

        Returns
        -------
        dict of sympy.Symbol to sympy.Expr
            With numbers for all parameters.

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("smib")
        >>> model.equations()[model.states[0]]
        omega
        """

    def structure(self, couplings: int | None = None) -> Structure:
        """Return the form of the equations, from which observables are derived."""
        return Structure(self.equations(couplings))

    @property
    def frozen(self) -> list[int]:
        """The positions of the states that are held."""
        return []

    def operations(self, first: FloatArray, last: FloatArray) -> tuple[str, ...]:
        """Return the note, if any, on the relays that have operated between two states."""
        return ()

    @cached_property
    def members(self) -> list[Model]:
        """The models of its `uncertainty`'s samples."""
        return (
            [self.sampled(values) for values in self.uncertainty.samples()]
            if self.uncertainty
            else []
        )

    def sampled(self, values: Mapping[str, float]) -> Model:
        """Return this model with one sample of its parameters, and with the same states."""
        return self._changed(uncertainty=None).tuned(values)
