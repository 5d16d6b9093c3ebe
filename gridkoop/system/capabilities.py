"""What a model can do beside giving derivatives: be disturbed, be tuned, and be measured."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Self

import sympy

from gridkoop.compiled.flow import Watch
from gridkoop.support.arrays import FloatArray
from gridkoop.system.events import BranchName, Bus, Event, Fault, Trip
from gridkoop.system.recorder import Recorder
from gridkoop.system.variables import Variables
from gridkoop.system.variation import Variation


class Disturbable(Variables):
    """It has faults, and a measure of how far they drive it apart."""

    #: The separation past which a run counts as unstable, in the states' unit.
    separation_limit: float | None = None

    @abstractmethod
    def switched(self, events: Sequence[Event]) -> Self:
        """Return this model with `events` in force."""

    @property
    @abstractmethod
    def watch(self) -> Watch:
        """What `separation_limit` applies to."""

    @property
    def watched_names(self) -> list[str]:
        """What a loss of stability names: the machine, or the state, of each that is watched."""
        return [self._states[k].name for k in self.watch.states]

    @abstractmethod
    def contingencies(self) -> list[Fault]:
        """Return the faults that `screen` tries unless it is given others."""

    def bus_title(self, bus: str) -> str:
        """Return what the case calls a bus besides its number, if anything."""
        return ""

    def severest_bus(self) -> Bus | None:
        """Return where a fault makes a severe swing, or None for a system with no buses."""
        return None

    def without(self, branch: BranchName) -> Self:
        """Return the grid after a branch has opened.

        Parameters
        ----------
        branch : str or tuple
            Such as ``"16-17"`` or ``(16, 17)``; ``"7-8:2"`` is one of parallel circuits.

        Returns
        -------
        Model
            With its new equilibrium.

        Examples
        --------
        >>> import gridkoop as gk
        >>> gk.load_case("wscc9").without((8, 9)).topology.endswith("(without 8-9)")
        True
        """
        return self.switched([Trip(branch)])

    @property
    def floating(self) -> bool:
        return len(self.angles) > 1 and not self.watch.references


class Tunable(Variables):
    """It has parameters that a fit can change."""

    @abstractmethod
    def tunable(self) -> dict[str, float]:
        """Return the parameters that `calibrate` estimates.

        Returns
        -------
        dict of str to float
            Of a grid, each machine's H in s and D in pu, on the base of its data.

        Examples
        --------
        >>> import gridkoop as gk
        >>> gk.load_case("smib").tunable()
        {'H': 5.0, 'D': 10.0}
        """

    def parameters(self) -> dict[str, float]:
        """Return every parameter that `tuned` can change.

        Returns
        -------
        dict of str to float
            Of a grid, named as ``H_30`` for a machine's and ``SEXS.K_30`` for a control's.

        Examples
        --------
        >>> import gridkoop as gk
        >>> gk.load_case("kundur-detailed").parameters()["TGOV1.R_1"]
        0.05
        """
        return self.tunable()

    @abstractmethod
    def tuned(self, values: Mapping[str, float]) -> Self:
        """Return this model with other values for some parameters.

        Parameters
        ----------
        values : mapping of str to float
            By the names, and in the units, of `parameters`.

        Returns
        -------
        Model
            A new one, at its own equilibrium; this one stays as it is.

        Examples
        --------
        >>> import gridkoop as gk
        >>> gk.load_case("smib").tuned({"H": 4}).tunable()["H"]
        4
        """

    def owners(self) -> dict[str, str]:
        """Return the machine that each of the `parameters` belongs to."""
        return dict.fromkeys(self.parameters(), self.name)

    def lower_bounds(self) -> dict[str, float]:
        """Return the least value that a fit may give each of the `tunable` parameters."""
        return dict.fromkeys(self.tunable(), -math.inf)

    def decisive(self) -> list[str]:
        """Return the `tunable` parameters that a calibration must pin down to be of use."""
        return list(self.tunable())

    @abstractmethod
    def variation(self) -> Variation:
        """Return the ways in which the real system may differ from this model."""

    @abstractmethod
    def fingerprint(self) -> list[object]:
        """Return the names and numbers that make this system what it is, however it is solved."""


class Measurable(Variables):
    """It has outputs."""

    @abstractmethod
    def output_names(self, machines: Sequence[int | str] | None = None) -> list[str]:
        """Return the names of what is measured, at all machines or at some."""

    @abstractmethod
    def outputs(self, x: FloatArray) -> FloatArray:
        """Return what is measured at the states `x` (samples, n)."""

    @abstractmethod
    def output_forms(self) -> dict[str, list[sympy.Expr]] | None:
        """Return for each output expressions whose terms span it, or None if they are too many."""

    def recorder(self, patterns: Sequence[str]) -> Recorder:
        """Return what records the signals that `patterns` name."""
        return Recorder(self.output_names(), self.state_names, patterns)
