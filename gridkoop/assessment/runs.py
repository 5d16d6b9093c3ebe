"""One contingency, simulated once and judged against the criteria."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from gridkoop.assessment.criteria import SYNCHRONISM, Criteria, Findings, Limit
from gridkoop.assessment.ringdown.pencil import modes_of
from gridkoop.compiled.flow import WHY_FAILED, integrate
from gridkoop.grid.model import GridModel
from gridkoop.stability.contingency import Contingency, StagedFault
from gridkoop.stability.criterion import separating
from gridkoop.stability.verdict import still_parting
from gridkoop.support.arrays import ComplexArray, FloatArray, IntArray
from gridkoop.support.errors import GridkoopError, listing, within_limit
from gridkoop.system.trajectory import MAX_NUMBERS

START = 0.1  # s: when the event begins
_STEP = 1 / 60  # s between samples
_VOLTAGE_TOLERANCE = 1e-8
_MOST_MACHINES = 12  # those that swing most give the modes
_SETTLING = 0.2  # the first part of the time after clearing, in which limits act, gives no modes
_LEAST_SWING = math.radians(0.5)  # a swing that is left at the end, and needs no damping
_RESONANT = 1.5  # pu
_LEAST_VOLTAGE = 0.3  # pu: below it a bus has no frequency to speak of


@dataclass(frozen=True)
class Stage:
    """The states `x` at the times `t`, on one network."""

    model: GridModel
    t: FloatArray
    x: FloatArray

    @cached_property
    def voltages(self) -> ComplexArray:
        nodes = np.arange(len(self.model.grid.flow.voltage))
        return self.model.bus_voltages(self.x, nodes, _VOLTAGE_TOLERANCE)

    def values(self, quantity: str, nodes: IntArray) -> FloatArray:
        """Return voltages in pu, or frequencies in Hz as the rates of their angles."""
        voltages, nominal = self.voltages[:, nodes], self.model.grid.frequency_hz
        if quantity == "voltage":
            return np.abs(voltages)
        if len(self.t) < 2:
            return np.full(voltages.shape, nominal)
        rates = np.gradient(np.unwrap(np.angle(voltages), axis=0), self.t, axis=0) / math.tau
        return np.asarray(nominal + np.where(np.abs(voltages) > _LEAST_VOLTAGE, rates, 0))


class Run:
    """It ends at the horizon, or where it is `lost`: where the angles part by `limit_deg`."""

    def __init__(
        self, model: GridModel, fault: StagedFault, c: Contingency, limit_deg: float, horizon: float
    ) -> None:
        self.before, self.after, self.limit = (
            model,
            model.switched(fault.outages),
            math.radians(limit_deg),
        )
        self.fault = fault
        ms = c.fault_ms or 0.0
        self.cleared = START + ms / 1000 * bool(c.bus)
        if self.cleared >= horizon:
            raise GridkoopError(f"The fault lasts beyond the horizon of {horizon:g} s.")
        within_limit(
            "Too many numbers to hold", round(horizon / _STEP) * len(model.states), MAX_NUMBERS
        )
        if model.watch(x := model.equilibrium) > self.limit:
            raise GridkoopError(f"The rotor angles are over {limit_deg:g}° apart before any event.")
        plan = [(START, model.switched([fault]))] if c.bus else []
        if fault.early:
            plan.append((START + fault.early_ms / 1000, model.switched([fault, *fault.early])))
        self.stages = [Stage(model, np.array([0, START]), np.array([x, x]))]
        self.lost: tuple[float, FloatArray] | None = None
        for (start, stage), (end, _) in pairwise(
            [*plan, (self.cleared, self.after), (horizon, model)]
        ):
            if end > start and self.lost is None:
                x = self._follow(
                    stage, x, np.linspace(start, end, 1 + math.ceil((end - start) / _STEP))
                )

    def _follow(self, stage: GridModel, x: FloatArray, t: FloatArray) -> FloatArray:
        # A machine that is about to be tripped may run away.
        flow = integrate(
            stage.program,
            x,
            t,
            scale=stage.scale,
            tolerance=stage.tolerance,
            watch=self.after.watch,
            limit=self.limit,
        )
        if flow.failed:
            raise GridkoopError(f"The integration failed at {flow.stopped:.4g} s: {WHY_FAILED}.")
        reached = np.isfinite(flow.x).all(axis=1)
        self.stages.append(Stage(stage, t[reached], flow.x[reached]))
        if flow.stopped is not None:
            self.lost = flow.stopped, flow.last
        return flow.last

    @property
    def t(self) -> FloatArray:
        return np.concatenate([stage.t for stage in self.stages])

    @cached_property
    def angles(self) -> FloatArray:
        """The rotor angles of the machines that stay in service."""
        watch = self.after.watch
        return np.vstack([stage.x[:, watch.states] for stage in self.stages]) - watch.offsets

    @cached_property
    def separation(self) -> FloatArray:
        return np.concatenate([self.after.watch(stage.x) for stage in self.stages])

    def buses_of(self, limit: Limit) -> dict[str, int]:
        """Return the nodes of the buses that a limit applies to, and that stay energised."""
        grid, state = self.after.grid, self.after.switching
        flow, labels = grid.flow, grid.topology.labels
        buses = (
            {
                "all": flow.node_of,
                "load": [load.bus for load in flow.loads if load.power.real > 0],
                "generator": [plant.site.source.bus for plant in grid.plants if not plant.is_load],
            }[limit.buses]
            if isinstance(limit.buses, str)
            else map(grid.topology.bus, limit.buses)
        )
        live = grid.island - set(state.loose)
        return {labels[bus]: flow.node_of[bus] for bus in buses if flow.node_of.get(bus) in live}

    def judged(self, criteria: Criteria) -> tuple[Findings, float | None]:
        """Return the findings, and the lowest damping if that is asked for."""
        found, damping = Findings(), None
        if self.lost is not None:
            watch, (when, x) = self.after.watch, self.lost
            names = separating(
                self.after.watched_names, x[watch.states] - watch.offsets, watch.references
            )
            reached = math.degrees(max(float(watch(x)), self.limit))
            more = {"at_s": when, "machines": list(names)}
            found.add(SYNCHRONISM, listing(names, 6), reached, criteria.limit_deg, "°", **more)
        else:
            if still_parting(self.separation, self.limit):
                found.open_points.append("The run ends while the rotor angles are still parting.")
            if criteria.min_damping_pct is not None:
                damping = self._damping(found, criteria.min_damping_pct)
            self._limits(found, criteria.limit)
        found.notes += self._resonance() if found.violations and self.fault.bus else []
        for violation in found.violations:
            violation["name"] = self._name_of(violation)
        return found, damping

    def _resonance(self) -> list[str]:
        first = self.stages[1]
        if (
            highest := np.abs(Stage(first.model, first.t[:1], first.x[:1]).voltages).max()
        ) < _RESONANT:
            return []
        return [
            f"The fault raises a voltage to {highest:.1f} pu. It resonates with a series "
            "capacitor, which its protection would bypass."
        ]

    def _limits(self, found: Findings, limits: list[Limit]) -> None:
        last, flow = self.stages[-1], self.before.grid.flow
        for limit in limits:
            if buses := self.buses_of(limit):
                nodes = np.array(list(buses.values()))
                initial = np.abs(flow.voltage[nodes])
                if limit.quantity == "frequency":
                    initial = np.full(len(nodes), flow.frequency_hz)
                values = last.values(limit.quantity, nodes)
                if not np.isfinite(values).all():
                    raise GridkoopError("The network has no solution at some times of the run.")
                found.judge_limit(limit, last.t - self.cleared, values, initial, list(buses))

    def _damping(self, found: Findings, least: float) -> float | None:
        t, names = self.stages[-1].t, self.after.watched_names
        angles = self.angles[-len(t) :]
        if not self.after.watch.references and angles.size:
            angles = angles - angles.mean(axis=1, keepdims=True)
        swings = np.ptp(angles, axis=0)
        if not swings.max(initial=0) > _LEAST_SWING:
            return None
        chosen, settled = (
            np.argsort(-swings)[:_MOST_MACHINES],
            t >= t[0] + _SETTLING * (t[-1] - t[0]),
        )
        modes = modes_of(t[settled], angles[settled][:, chosen]) if settled.sum() > 2 else []
        for mode in modes:
            mode["shape"] = dict(zip((names[k] for k in chosen), mode["shape"], strict=True))
        damping = found.judge_damping(modes, least)
        if damping is None and _left_swinging(t, angles):
            found.open_points.append("No mode could be identified in the swings that are left.")
        return damping

    def _name_of(self, violation: dict[str, object]) -> str:
        """Return what the case calls the bus of a violation."""
        grid, bus = self.after.grid, str(violation["where"])
        if violation["unit"] != "s":
            first = bus.partition(", ")[0]
            bus = next((p.site.bus for p in grid.plants if p.site.name == first), "")
        return grid.topology.title(bus) if bus else ""


def _left_swinging(t: FloatArray, angles: FloatArray) -> bool:
    """Tell whether the second half of a run has more than a drift."""
    late, x = t[len(t) // 2 :] - t[-1], angles[len(t) // 2 :]
    if len(late) < 8:
        return True
    return bool(
        np.ptp(x - np.vander(late, 3) @ np.polyfit(late, x, 2), axis=0).max() > _LEAST_SWING
    )
