"""PMU records of a grid with random loads and a forced oscillation, from its linearised model."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import signal

import gridkoop as gk

RATE, SECONDS, ONSET = 30, 90, 30
T = np.arange(RATE * SECONDS + 1) / RATE
_LEAD = 30  # s before the record, in which the noise builds up
_SIZES = {"pref": 0.05, "vref": 0.03, "load": 0.5}  # the most of each input, in pu


@dataclass(frozen=True)
class Forcing:
    """`wave` is sine or square, and the frequency changes by the part `drift` as it lasts."""

    input: str
    hz: float
    mw: float = 30.0
    wave: str = "sine"
    drift: float = 0.0
    decay: float = 0.0


class Grid:
    def __init__(self, model):
        self.model, flow = model, model.grid.flow
        self.label = {node: model.grid.topology.labels[bus] for bus, node in flow.node_of.items()}
        driven = model.with_inputs(["vref_*", "pref_*"])
        space, x, nodes = driven.state_space(), model.equilibrium, np.arange(len(flow.voltage))
        nudges = 1e-6 * np.eye(len(x))
        self.rest = model.bus_voltages(x[None], nodes)[0]
        c = (model.bus_voltages(x + nudges, nodes) - model.bus_voltages(x - nudges, nodes)).T / 2e-6
        self.loads = {}
        for load in flow.loads:
            name = f"load_{model.grid.topology.labels[load.bus]}"
            self.loads[name] = self.loads.get(name, 0) + abs(load.power.real)
        steps = [model.switched([gk.LoadStep(name[5:], 0.1, 0.03)]) for name in self.loads]
        b = np.array([(step.rhs(x) - model.rhs(x)) / 1e-3 for step in steps]).T
        d = np.array([(step.bus_voltages(x[None], nodes)[0] - self.rest) / 1e-3 for step in steps])
        self.inputs = [*driven.inputs, *self.loads]
        self.poles, vectors = np.linalg.eig(space.A)
        self.b = np.linalg.solve(vectors, np.hstack([space.B, b]))
        # Magnitudes and angles are linear, so that a common drift of the angles does no harm.
        c, d = (
            c / self.rest[:, None],
            np.pad(d.T, ((0, 0), (len(driven.inputs), 0))) / self.rest[:, None],
        )
        self.c, self.d = np.vstack([c.real, c.imag]) @ vectors, np.vstack([d.real, d.imag])
        ids = {branch.element: branch.id for branch in flow.branches}
        self.ends = [
            (*section.nodes[::way], ids[section.element] or "1", section.stamp[::way, ::way][0])
            for section in flow.sections
            for way in (1, -1)
        ]

    def bus(self, forcing):
        return forcing.input.split("_")[1]

    def layout(self, random, buses=58, branches=(49, 89), watched=()):
        """Return random meters, about half of them on step-up transformers, from the high side."""
        units = {plant.site.node for plant in self.model.machines}
        step_ups = [end for end in self.ends if end[1] in units and end[0] not in units]
        chosen = [end for end in step_ups if self.label[end[1]] in watched]
        count = int(random.integers(*branches, endpoint=True))
        chosen += [step_ups[k] for k in random.permutation(len(step_ups))[: count // 2 - 5]]
        others = random.permutation(sorted(set(self.label) - units)).tolist()
        seen = list(dict.fromkeys([*(end[0] for end in chosen), *others]))[:buses]
        lines = [end for end in self.ends if end[0] in seen and end[1] not in units]
        chosen += [lines[k] for k in random.permutation(len(lines))[: count - len(chosen)]]
        return seen, chosen

    def _swing(self, forcing):
        """Return the largest power of a branch, for an input of one."""
        k, s = self.inputs.index(forcing.input), 2j * np.pi * forcing.hz
        size, angle = np.split(self.c @ (self.b[:, k] / (s - self.poles)) + self.d[:, k], 2)
        return max(
            abs(y[1]) * max(abs(angle[a] - angle[b]), abs(size[a] - size[b]))
            for a, b, _, y in self.ends
        )

    def limited(self, forcing):
        """Return the forcing with no more MW than its input can give."""
        most = 100 * _SIZES[forcing.input[:4]] * self._swing(forcing)
        return replace(forcing, mw=min(forcing.mw, most))

    def record(self, forcings, layout, random, load_noise=0.003, noise=1e-4, gaps=0.02):
        """Return a table of phasors. Each load moves by the part `load_noise`, over about 1 s."""
        t = np.arange(-_LEAD * RATE, len(T)) / RATE
        u, keep = np.zeros((len(self.inputs), len(t))), np.exp(-1 / RATE)
        white = random.normal(size=(len(self.loads), len(t))) * np.sqrt(1 - keep**2)
        sizes = load_noise * np.array([*self.loads.values()])[:, None]
        u[-len(self.loads) :] = sizes * signal.lfilter([1], [1, -keep], white)
        for own in forcings:
            since = (t - ONSET).clip(0)
            phase = 2 * np.pi * own.hz * since * (1 + own.drift * (since / 120 - 0.5))
            orders = [
                k for k in range(1, 12, 2) if k == 1 or (own.wave == "square" and k * own.hz < 8)
            ]
            wave = sum(np.sin(k * phase) / k for k in orders) * np.exp(-own.decay * since)
            u[self.inputs.index(own.input)] += own.mw / 100 / self._swing(own) * wave
        # Each mode is integrated exactly, for an input that is linear between the frames.
        z = np.where(np.abs(self.poles) < 1e-3, -1e-3, self.poles) / RATE
        first, second = np.expm1(z) / z / RATE, (np.expm1(z) - z) / z**2 / RATE
        modes = np.array(
            [
                signal.lfilter([now, whole - now], [1, -np.exp(pole)], row)
                for pole, whole, now, row in zip(z, first, second, self.b @ u, strict=True)
            ]
        )
        late = slice(-len(T), None)
        size, angle = np.split((self.c @ modes[:, late]).real + self.d @ u[:, late], 2)
        v = self.rest[:, None] * np.exp(size + 1j * angle)
        phasors = {("v", self.label[node]): v[node] for node in layout[0]}
        for a, b, circuit, y in layout[1]:
            phasors["i", f"{self.label[a]}-{self.label[b]}:{circuit}"] = y[0] * v[a] + y[1] * v[b]
        table = {"time (s)": T}
        for (letter, place), x in phasors.items():
            seen = x * (1 + noise * (random.normal(size=(len(T), 2)) @ [1, 1j]))
            seen[random.random(len(T)) < gaps] = np.nan
            if gaps and random.random() < 0.1:
                seen[(at := random.integers(len(T))) : at + 2 * RATE] = np.nan
            table[f"{letter}m_{place} (pu)"] = np.abs(seen)
            table[f"{letter}a_{place} (deg)"] = np.degrees(np.angle(seen))
        return pd.DataFrame(table)


def write_contest_folder(table, folder):
    folder.mkdir()
    files = {"vm": "BusVolMag", "va": "BusVolAng", "im": "LinCurMag", "ia": "LinCurAng"}
    for prefix, stem in files.items():
        own = [name for name in table if name.startswith(prefix)]
        own += own[:1] * (prefix[0] == "i")  # a branch may be listed twice
        heads = []
        for name in own:
            buses, _, circuit = name.split()[0][3:].partition(":")
            parts = [f"{bus}|O'BUS {bus}   230." for bus in buses.split("-")]
            heads.append("|".join([*parts, *[f"{circuit:2}"] * bool(circuit)]))
        rows = table[["time (s)", *own]].to_csv(sep=" ", header=False, index=False, na_rep="NaN")
        (folder / f"{stem}.txt").write_text(
            " ".join(f"'{h}'" for h in ["Time", *heads]) + "\n" + rows
        )
