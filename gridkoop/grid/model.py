"""A grid as a `Model`."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy

from gridkoop.arrays import ComplexArray, FloatArray, IntArray
from gridkoop.compiled.flow import Watch
from gridkoop.compiled.program import Program
from gridkoop.errors import GridkoopError, listing, positive, unknown
from gridkoop.grid.assembly import build_simulator, state_layout
from gridkoop.grid.grid import Grid, Switching
from gridkoop.grid.symbolic import Symbolic, coupled_pairs
from gridkoop.grid.variation import VariedGrid
from gridkoop.lifting.structure import Structure
from gridkoop.network.topology import label
from gridkoop.system.calculus import find_equilibrium
from gridkoop.system.events import Event, Fault
from gridkoop.system.model import Model
from gridkoop.system.variation import Variation

CHANNELS = ("vr", "vi", "ir", "ii", "p", "q")
_MOST_MEASURED_MACHINES = 60


class GridModel(Model):
    """Machines on a Kron-reduced network, with loads as constant admittances."""

    is_grid, separation_limit = True, math.pi

    def __init__(self, grid: Grid, name: str, channels: Sequence[str] = CHANNELS) -> None:
        self.grid, self.name, self.channels = grid, name, tuple(channels)
        self.machines, self.notes, self.frequency_hz = grid.plants, grid.notes, grid.frequency_hz
        self.switching, self.warnings = Switching(), grid.warnings
        self._layout = state_layout(self.machines)
        self._states = tuple(sympy.Symbol(self._named(s, i)) for i, s in self._layout)
        self.angles = np.arange(len(self.machines))
        self.speeds = np.array([k for (_, s), k in self._layout.items() if s == "omega"], np.int64)
        self.speed_angles = np.array([i for i, s in self._layout if s == "omega"], np.int64)
        self.units = tuple({"delta": "rad", "omega": "rad/s"}.get(s, "pu") for _, s in self._layout)
        self._start = np.array([self.machines[i].values[state] for i, state in self._layout])
        self._simulator = build_simulator(self.machines)
        derivatives = np.abs(self.rhs(self._start))
        if not (derivatives < 1e-4).all():
            worst = int(np.argmax(np.nan_to_num(derivatives, nan=np.inf)))
            machine_type = self.machines[list(self._layout)[worst][0]].machine_type.name
            raise GridkoopError(
                f"The model does not start at equilibrium: d{self._states[worst]}/dt is "
                f"{derivatives[worst]:.3g}. The initial() and the equations() of the machine "
                f"'{machine_type}' "
                "disagree."
            )

    def _named(self, quantity: str, machine: int) -> str:
        return quantity if self.grid.plain else f"{quantity}_{self.machines[machine].site.name}"

    def describe(self) -> str:
        types = Counter(plant.machine_type.name for plant in self.machines)
        return (
            f"{self.name}: {len(self.grid.flow.node_of)} buses at {self.frequency_hz:g} Hz, "
            f"{len(self.machines)} machines "
            f"({listing((f'{n} {name}' for name, n in types.items()), 4)}), "
            f"{len(self._states)} states"
        )

    @property
    def machine_names(self) -> list[str]:
        return [plant.site.name for plant in self.machines]

    @cached_property
    def reduced(self) -> ComplexArray:
        """The internal nodes' admittance, with the infinite buses' current as a last column."""
        return self.grid.reduced(self.switching)

    @property
    def _frozen(self) -> list[int]:
        """The positions of the states of tripped machines."""
        return [k for (i, _), k in self._layout.items() if i in self.switching.stopped]

    @cached_property
    def program(self) -> Program:
        return self._simulator.with_network(self.reduced, self._frozen)

    @cached_property
    def topology(self) -> str:  # type: ignore[override]
        return self.grid.describe(self.switching)

    @cached_property
    def _equilibrium(self) -> tuple[FloatArray, bool]:
        if self.switching == Switching():
            return self._start, True
        # With no infinite bus the grid settles at another speed, and with no damping it keeps
        # accelerating as one. Either way it is at equilibrium in a frame that moves with it.
        running = self.watch.states
        together = [running, self.speeds] if not self.watch.references else []
        for count in range(len(together) + 1):

            def relative(
                x: FloatArray, groups: Sequence[IntArray] = together[:count]
            ) -> FloatArray:
                derivatives = self.program(x)
                for group in groups:
                    derivatives[:, group] -= derivatives[:, group].mean(axis=1, keepdims=True)
                return derivatives

            point, converged = find_equilibrium(relative, self._start, cutoff=1e-9)
            if converged and self.watch(point) < math.pi:
                return point, True
        return self._start, False

    def _other_spread(self, angle: float) -> float:
        return angle / 10

    def _written(self, couplings: int | None, generic: bool) -> dict[sympy.Symbol, sympy.Expr]:
        kept = coupled_pairs(self.reduced, couplings)
        derivatives = Symbolic(self.machines, self._states).equations(self.reduced, kept, generic)
        return derivatives | {self._states[k]: sympy.S.Zero for k in self._frozen}

    def equations(self, couplings: int | None = None) -> dict[sympy.Symbol, sympy.Expr]:
        return self._written(couplings, generic=False)

    def structure(self, couplings: int | None = None) -> Structure:
        notes = []
        if shaping := dict.fromkeys(
            name for plant in self.machines for name in plant.machine_type.shaping
        ):
            notes.append(
                f"The observables take {listing(shaping)} from the case, inside nonlinear terms "
                "such as a terminal voltage's magnitude. There they are not learned."
            )
        if couplings is not None:
            notes.append("The case's admittances chose the pairs of machines that are coupled.")
        return Structure(self._written(couplings, generic=True), tuple(notes))

    def variation(self) -> Variation:
        varied = VariedGrid(self.grid, self.machines)

        def applied(model: GridModel, change: FloatArray) -> GridModel:
            grid, machines = varied(change)
            start = np.array([machines[i].values[state] for i, state in self._layout])
            return model._changed(
                grid=grid, machines=machines, _start=start, _simulator=build_simulator(machines)
            )

        return Variation(varied.names, varied.doubt, varied.tolerance, applied)

    def switched(self, events: Sequence[Event]) -> GridModel:
        if not events:
            return self
        switching = self.grid.switch(self.switching, events)
        stopped = listing(self.machine_names[i] for i in switching.stopped)
        held = (f"Machine {stopped} has tripped; its states are held.",) if stopped else ()
        return self._changed(switching=switching, notes=self.grid.notes + held)

    @cached_property
    def watch(self) -> Watch:
        running = np.setdiff1d(self.angles, self.switching.stopped).astype(np.int64)
        return Watch(running, self.grid.offsets[running], self.grid.references)

    def tunable(self) -> dict[str, float]:
        return {
            self._named(name, i): plant.values[name]
            for name in ("H", "D")
            for i, plant in enumerate(self.machines)
            if name in plant.machine_type.machine.parameters
        }

    def decisive(self) -> list[str]:
        known = self.tunable()
        return [name for i in range(len(self.machines)) if (name := self._named("H", i)) in known]

    def lower_bounds(self) -> dict[str, float]:
        values = self.tunable()
        return dict.fromkeys(values, 0.0) | {name: values[name] / 100 for name in self.decisive()}

    @property
    def watched_names(self) -> list[str]:
        return [self.machines[k].site.name for k in self.watch.states]

    def contingencies(self) -> list[Fault]:
        topology = self.grid.topology
        return [
            Fault(topology.labels[bus], trip=topology.name(circuit))
            for circuit in topology.lines()
            if circuit not in self.switching.opened
            for bus in circuit.buses
        ]

    def severest_bus(self) -> str:
        return max(self.machines, key=lambda plant: plant.site.power.real).site.bus

    def fingerprint(self) -> list[object]:
        plants = [
            (
                p.machine_type.name,
                p.site.rating_mva,
                p.site.power,
                [p.values[name] for name in p.machine_type.machine.parameters],
            )
            for p in self.machines
        ]
        probe = np.random.default_rng(0).normal(size=len(self.grid.loads))
        network = self.grid.flow.admittance @ probe, self.grid.flow.voltage
        return [self.frequency_hz, plants, *network, self.switching.shunts]

    def tuned(self, values: Mapping[str, float]) -> GridModel:
        known, inertias = self.tunable(), self.decisive()
        for name, value in values.items():
            if name not in known:
                raise unknown("parameter", name, known)
            positive(name, value, or_zero=name not in inertias)
        machines = [
            replace(
                plant,
                values=plant.values
                | {n: values[key] for n in "HD" if (key := self._named(n, i)) in values},
            )
            for i, plant in enumerate(self.machines)
        ]
        simulator = build_simulator(machines)
        return self._changed(machines=machines, _simulator=simulator, reduced=self.reduced)

    def output_names(self, machines: Sequence[int | str] | None = None) -> list[str]:
        names = self.machine_names
        chosen = names if machines is None else [label(machine) for machine in machines]
        for name in chosen:
            if name not in names:
                raise unknown("machine name", name, names)
        return [self._named(c, names.index(name)) for name in chosen for c in self.channels]

    def outputs(self, x: FloatArray) -> FloatArray:
        internal = self._simulator.internal_voltages(x)
        current = internal @ self.reduced[:, :-1].T + self.reduced[:, -1]
        voltage = internal - 1j * np.array([plant.reactance for plant in self.machines]) * current
        phasors = (voltage, current, voltage * current.conj())
        parts = dict(zip(CHANNELS, (p for z in phasors for p in (z.real, z.imag)), strict=True))
        stacked = np.stack([parts[channel] for channel in self.channels], axis=2)
        return stacked.reshape(len(x), len(self.machines) * len(self.channels))

    def output_forms(self) -> dict[str, list[sympy.Expr]] | None:
        if len(self.machines) > _MOST_MEASURED_MACHINES:
            return None
        voltages, products = Symbolic(self.machines, self._states).output_forms()
        every = [form for pair in products.values() for form in pair]
        forms: dict[str, list[sympy.Expr]] = {}
        for i in range(len(self.machines)):
            own = [form for pair, both in products.items() if i in pair for form in both]
            fixed = voltages * bool(self.grid.references)
            spans = {"p": [*fixed, *own], "q": [*fixed, *every]}
            forms |= {self._named(c, i): spans.get(c, voltages) for c in self.channels}
        return forms
