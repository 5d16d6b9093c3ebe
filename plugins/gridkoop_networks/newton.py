"""The Newton-Raphson power flow, with remote voltage regulation and reactive limits.

pandapower has no remote regulation, never releases a generator from a limit, and leaves the
voltage dependence of loads out of its Jacobian. So a case is solved here, and pandapower is then
given the solution.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from gridkoop_networks.circuit import Circuit, Phasors

Vector = NDArray[np.float64]
_UNLIMITED = 1e4  # pu of reactive power
#: The corners of the limits are first rounded by these parts of the reactive range, and then sharp.
_ROUNDING = (0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4, 0.0)
_WIDEST_RANGE = 5.0  # pu: a wider reactive range is rounded as if it were this
_VOLTAGE_BAND = 0.1  # pu of voltage error that weigh as much as the whole reactive range
_MOST_STEPS, _MOST_HALVINGS = 30, 12
_LONGEST_STEP = 0.25  # pu of voltage; angles may move four times as many rad
_TOLERANCE = 1e-9  # of a step in voltages and angles; the error after it is its square
_COLLAPSED = 0.3  # pu: a solution with a lower voltage is no operating point


@dataclass(frozen=True)
class Source:
    """What feeds a node, in pu.

    The sources that regulate one node hold it at the `voltage` of the first of them. Each adds to
    its reactive `power` in proportion to its `share`, within its `limits`. A source that fixes its
    node's `angle` supplies whatever active power is missing.
    """

    node: int
    power: complex
    regulates: int | None = None
    voltage: float = 1.0
    share: float = 1.0
    limits: tuple[float, float] = (-math.inf, math.inf)
    angle: float | None = None


@dataclass(frozen=True)
class Solution:
    """The voltage of each node, and the power of each source."""

    voltage: Phasors
    power: Phasors


class _Regulators:
    """For each regulated node, how its total reactive power divides among its sources.

    That is piecewise linear, with a corner wherever a source meets a limit.
    """

    def __init__(self, sources: Sequence[Source]) -> None:
        groups: dict[int, list[int]] = defaultdict(list)
        for k, source in enumerate(sources):
            if source.regulates is not None:
                groups[source.regulates].append(k)
        self.nodes = np.array(list(groups), np.int64)
        self.set_points = np.array([sources[own[0]].voltage for own in groups.values()])
        self.sources = np.concatenate(list(groups.values()))
        self.group = np.repeat(np.arange(len(groups)), [len(own) for own in groups.values()])
        width = 2 * max(map(len, groups.values()))
        self._totals = np.full((len(groups), width), np.inf)
        self._outputs = np.zeros((len(self.sources), width))
        self._last, first = np.zeros(len(groups), np.int64), 0
        for g, own in enumerate(groups.values()):
            base, share, low, high = np.array(
                [(sources[k].power.imag, sources[k].share, *sources[k].limits) for k in own]
            ).T
            low, high = np.clip([low, high], -_UNLIMITED, _UNLIMITED)
            levels = np.sort(np.concatenate([low - base, high - base]) / np.tile(share, 2))
            outputs = np.clip(base + levels[:, None] * share, low, high)
            outputs = outputs[np.diff(outputs.sum(axis=1), prepend=-np.inf) > 1e-9]
            self._totals[g, : len(outputs)], self._last[g] = outputs.sum(axis=1), len(outputs) - 1
            self._outputs[first : first + len(own), : len(outputs)] = outputs.T
            first += len(own)
        self.low, self.high = self._totals[:, 0], self._totals[np.arange(len(groups)), self._last]

    def divided(self, totals: Vector) -> tuple[Vector, Vector]:
        """Return each source's reactive power, and its derivative by the total."""
        corner = ((self._totals <= totals[:, None]).sum(axis=1) - 1).clip(0, self._last - 1)
        corner, rows = corner[self.group], np.arange(len(self.group))
        start, end = self._totals[self.group, corner], self._totals[self.group, corner + 1]
        first, last = self._outputs[rows, corner], self._outputs[rows, corner + 1]
        derivative = (last - first) / (end - start)
        return first + derivative * (totals[self.group] - start), derivative

    def conditions(
        self, totals: Vector, magnitudes: Vector, rounding: float
    ) -> tuple[Vector, Vector, Vector]:
        """Return a residual for each node, and its derivatives by the total and by the voltage.

        With no `rounding` it is zero only at the set point, at the upper limit below the set point,
        or at the lower limit above it.
        """
        size = np.minimum(self.high - self.low, _WIDEST_RANGE)
        gain, radius = size / _VOLTAGE_BAND, rounding * size
        wanted = totals + gain * (self.set_points - magnitudes[self.nodes])
        gaps = wanted - np.array([self.low, self.high])
        roots = np.sqrt(gaps**2 + 4 * radius**2) + 1e-300
        bulge = 2 * radius**2 / (roots + np.abs(gaps))
        inside = (gaps[0] / roots[0] - gaps[1] / roots[1]) / 2
        residual = totals - wanted.clip(self.low, self.high) - bulge[0] + bulge[1]
        return residual, 1 - inside, inside * gain


class _Equations:
    """The unknowns are the free angles, all magnitudes, and each regulated node's total."""

    def __init__(self, circuit: Circuit, sources: Sequence[Source]) -> None:
        self._circuit, self._sources, self.regulators = circuit, sources, _Regulators(sources)
        self._nodes = np.array([source.node for source in sources], np.int64)
        self._scheduled = np.array([source.power for source in sources], complex)
        fixed = {source.node: source.angle for source in sources if source.angle is not None}
        self._free = np.setdiff1d(np.arange(circuit.count), list(fixed))
        self._angles = np.zeros(circuit.count)
        self._angles[list(fixed)] = list(fixed.values())
        self._fixed = fixed
        self.voltages = len(self._free) + circuit.count

    def start(self, voltage: Phasors | None) -> Vector:
        regulators = self.regulators
        if voltage is None:
            voltage = self._circuit.dc_start(self._at_nodes(self._scheduled), self._fixed)
        totals = np.bincount(regulators.group, self._scheduled[regulators.sources].imag)
        totals = totals.clip(regulators.low, regulators.high)
        return np.concatenate([np.angle(voltage)[self._free], np.abs(voltage), totals])

    def _at_nodes(self, power: Phasors) -> Phasors:
        total = np.zeros(self._circuit.count, complex)
        np.add.at(total, self._nodes, power)
        return total

    def _balance(self, x: Vector) -> tuple[Phasors, Phasors, Phasors]:
        """Return the voltages, the sources' powers, and what each node lacks."""
        angles, magnitudes = self._angles.copy(), x[len(self._free) : self.voltages]
        angles[self._free] = x[: len(self._free)]
        voltage, power = magnitudes * np.exp(1j * angles), self._scheduled.copy()
        power.imag[self.regulators.sources] = self.regulators.divided(x[self.voltages :])[0]
        drawn = self._circuit.drawn
        lacking = voltage * (self._circuit.admittance @ voltage).conj() - self._at_nodes(power)
        return voltage, power, lacking + drawn[0] + magnitudes * (drawn[1] + magnitudes * drawn[2])

    def residual(self, x: Vector, rounding: float) -> Vector:
        voltage, _, lacking = self._balance(x)
        held = self.regulators.conditions(x[self.voltages :], np.abs(voltage), rounding)[0]
        return np.concatenate([lacking.real[self._free], lacking.imag, held])

    def jacobian(self, x: Vector, rounding: float) -> Any:
        circuit, regulators, free = self._circuit, self.regulators, self._free
        voltage, totals, diagonal = self._balance(x)[0], x[self.voltages :], sparse.diags_array
        magnitudes, own = np.abs(voltage), voltage * (circuit.admittance @ voltage).conj()
        coupling = diagonal(voltage) @ (circuit.admittance @ diagonal(voltage)).conj()
        by_angle = sparse.csr_array(1j * (diagonal(own) - coupling))[:, free]
        by_magnitude = sparse.csr_array(
            (coupling + diagonal(own)) @ diagonal(1 / magnitudes)
            + diagonal(circuit.drawn[1] + 2 * magnitudes * circuit.drawn[2])
        )
        shape, places = (circuit.count, len(totals)), self._nodes[regulators.sources]
        fed = sparse.coo_array((-regulators.divided(totals)[1], (places, regulators.group)), shape)
        _, by_total, by_voltage = regulators.conditions(totals, magnitudes, rounding)
        sensed = sparse.coo_array((by_voltage, (regulators.nodes, np.arange(len(totals)))), shape)
        blocks = [
            [by_angle.real[free], by_magnitude.real[free], None],
            [by_angle.imag, by_magnitude.imag, fed],
            [None, sensed.T, diagonal(by_total)],
        ]
        return sparse.block_array(blocks, format="csc")

    def solution(self, x: Vector) -> Solution | None:
        voltage, power, lacking = self._balance(x)
        slacks = [k for k, source in enumerate(self._sources) if source.angle is not None]
        power[slacks] += lacking.real[self._nodes[slacks]]
        collapsed = x[len(self._free) : self.voltages].min() < _COLLAPSED
        return None if collapsed else Solution(voltage, power)

    def length(self, step: Vector) -> float:
        """Return the size of a step in pu of voltage."""
        angles, magnitudes, totals = np.split(np.abs(step), [len(self._free), self.voltages])
        return float(max(angles.max(initial=0) / 4, magnitudes.max(), totals.max() / _UNLIMITED))


def _newton(equations: _Equations, x: Vector, rounding: float) -> tuple[Vector, bool]:
    """Return the last iterate, and whether it has converged."""
    residual = equations.residual(x, rounding)
    for _ in range(_MOST_STEPS):
        try:
            factors = splu(equations.jacobian(x, rounding))
        except RuntimeError:  # singular
            break
        step = -factors.solve(residual)
        if (length := equations.length(step)) < (1e-4 if rounding else _TOLERANCE):
            return x + step, True
        for part in min(1.0, _LONGEST_STEP / length) * 0.5 ** np.arange(_MOST_HALVINGS):
            # Progress is judged by the next step, as a jumper's mismatch would dwarf all others.
            residual = equations.residual(x + part * step, rounding)
            if equations.length(factors.solve(residual)) < length:
                break
        if not np.isfinite(residual).all():
            break
        x = x + part * step
    return x, False


def solve(circuit: Circuit, sources: Sequence[Source], start: Phasors | None) -> Solution | None:
    """Return the power flow from the voltages `start` or from a DC one, if one is found."""
    equations = _Equations(circuit, sources)
    limited = any(math.isfinite(limit) for source in sources for limit in source.limits)
    x, converged = equations.start(start), False
    with np.errstate(all="ignore"):
        for rounding in _ROUNDING if limited else (0.0,):
            found, converged = _newton(equations, x, rounding)
            x = found if converged else x
    return equations.solution(x) if converged else None
