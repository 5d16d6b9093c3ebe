"""Whether a plant's exciter or its governor is the likelier cause of its oscillation.

The plant's linear model says what current its terminal voltage alone would draw. The rest of the
current has one shape if a disturbance enters through the field, and another through the shaft.
"""

import math

import numpy as np

from gridkoop.assessment.source.meters import Measured
from gridkoop.assessment.source.oscillations import Oscillation
from gridkoop.assessment.source.regions import Network
from gridkoop.devices.open_plant import open_plant
from gridkoop.devices.plant import Plant, terminal_of
from gridkoop.devices.unknowns import Unknowns
from gridkoop.grid.model import GridModel
from gridkoop.identification.terminal.playback import jacobian_at_rest
from gridkoop.identification.terminal.starts import Starts
from gridkoop.support.arrays import ComplexArray

_INPUTS = {"exciter": ("efd", "vref"), "governor": ("pm", "pref")}
_UNEXPLAINED = 0.25  # the least part of the current that the voltage must leave unexplained
_CLEARER, _WORST = 2.5, 0.35  # the ratio of the two misfits, and the most of the better one


def likelier_cause(
    model: GridModel, network: Network, data: Measured, found: Oscillation, bus: str, plant: str
) -> str | None:
    """Return "exciter" or "governor" for the plants at a `bus`, or for the one named `plant`."""
    node = network.node[bus]
    units = [p for p in model.machines if p.site.node == node and plant in ("", p.site.name)]
    own = [
        k
        for k, m in enumerate(data.meters)
        if (m.bus == plant and not m.far) or (not plant and node in (network.edge(m) or ()))
    ]
    if not (units and own and data.per_unit) or any(unit.site.source.step_up for unit in units):
        return None
    k = own[0]
    size, angle, p, q = found.amplitudes[:, found.active, k]
    level, power = math.exp(np.median(data.voltage[:, k].real)), np.mean(data.power[:, k])
    # Changes of the real and imaginary parts, in the frame of the meter's mean voltage.
    rest = np.array([level, power.conjugate() / level])
    voltage = level * np.array([size, angle])
    current = np.array([p, -q]) / level - _matrix(rest[1]) @ np.array([size, -angle])
    if not plant:
        if network.graph.degree[node] != 1 or (edge := network.edge(data.meters[k])) is None:
            return None
        circuits = network.circuits[edge]
        stamp = np.sum([circuit.stamp for circuit in circuits], axis=0)
        seen = next((c for c in circuits if c.id == data.meters[k].circuit), circuits[0])
        chain = np.diag([1, stamp[0, 1] / seen.stamp[0, 1]])
        if edge[0] != node:
            far = np.array([-stamp[0, 0], 1]) / stamp[0, 1]
            chain = np.array([far, stamp[1, 1] * far + [stamp[1, 0], 0]]) @ chain
        chain[1] += model.grid.loads[node] * chain[0]
        rest = chain @ rest
        voltage, current = (_matrix(a) @ voltage + _matrix(b) @ current for a, b in chain)
    turn = _matrix(abs(rest[0]) / rest[0])
    voltage, current = turn @ voltage, turn @ current
    responses = [_response(u, abs(rest[0]), math.tau * found.frequency) for u in units]
    left = current - sum(admittance for admittance, _ in responses) @ voltage
    if not np.linalg.norm(left) > _UNEXPLAINED * np.linalg.norm(current):
        return None
    misfits = {}
    for cause in _INPUTS:
        shapes = [s[cause] / np.linalg.norm(s[cause]) for _, s in responses if cause in s]
        parts = [np.linalg.norm(left - np.outer(s, s.conj() @ left)) for s in shapes]
        misfits[cause] = float(min(parts, default=math.inf) / np.linalg.norm(left))
    best, other = sorted(misfits, key=misfits.__getitem__)
    return best if misfits[best] < min(_WORST, misfits[other] / _CLEARER) else None


def _matrix(factor: complex) -> ComplexArray:
    return np.array([[factor.real, -factor.imag], [factor.imag, factor.real]], complex)


def _response(
    plant: Plant, voltage: float, omega: float
) -> tuple[ComplexArray, dict[str, ComplexArray]]:
    """Return the current's answer to the voltage, on 100 MVA, and its shape for each cause."""
    opened, unknowns = open_plant(plant.plant_type, "projected"), Unknowns(plant)
    rest = np.array(terminal_of(plant.site, complex(voltage))).view(float)
    (x,), (constants,) = Starts(plant, opened, unknowns, rest)(
        unknowns.start[None], rest[None], 1.0
    )
    table, n = jacobian_at_rest(opened, x, rest, constants), len(opened.states)
    states = np.linalg.solve(1j * omega * np.eye(n) - table[:n, :n], table[:n, len(x) :])
    errors = table[n:, :n] @ states + table[n:, len(x) :]
    current = -plant.size * np.linalg.solve(errors[:, 2:4], errors)
    added = {
        name: current[:, 4 + k] for k, name in enumerate(opened.added) if current[:, 4 + k].any()
    }
    shapes = {
        c: added[name] for c, names in _INPUTS.items() for name in names[::-1] if name in added
    }
    return current[:, :2], shapes
