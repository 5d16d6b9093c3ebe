"""A plant at rest at a record's operating point, for any values of its unknowns."""

from dataclasses import replace

import numpy as np

from gridkoop.devices.device_type import INITIAL
from gridkoop.devices.equilibrium import Start, equilibrate
from gridkoop.devices.open_plant import OpenPlant
from gridkoop.devices.plant import Plant
from gridkoop.devices.unknowns import Unknowns
from gridkoop.identification.terminal.record import as_phasors
from gridkoop.support.arrays import FloatArray
from gridkoop.support.progress import checkpoint


class Starts:
    """`rest` is the operating point. Each equilibrium is sought from the last one."""

    def __init__(
        self, plant: Plant, opened: OpenPlant, unknowns: Unknowns, rest: FloatArray
    ) -> None:
        self._plant, self._opened, self._unknowns, self._rest = plant, opened, unknowns, rest
        self._guess: dict[str, float] = {}
        self._last: tuple[bytes, FloatArray, FloatArray] | None = None

    def __call__(
        self, parameters: FloatArray, rests: FloatArray, ratio: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return the states with the set points, and the constants, for each row."""
        opened, key = self._opened, np.concatenate([parameters[0], rests[0], [ratio]]).tobytes()
        if len(parameters) > 1 or self._last is None or self._last[0] != key:
            names, found = [*opened.states, *opened.set_points], self._solved(parameters, rests)
            states = np.array([[start.values[name] for name in names] for start in found])
            constants = np.array([opened.constant_values(start.values, ratio) for start in found])
            self._last = key, states, constants
        return self._last[1][: len(parameters)].copy(), self._last[2][: len(parameters)]

    def states(self, parameters: FloatArray) -> FloatArray:
        """Return the states at the operating point, for each row of parameters."""
        rests = np.tile(self._rest, (len(parameters), 1))
        return self(parameters, rests, 1.0)[0][:, : len(self._opened.states)]

    def plant(self) -> Plant:
        """Return the plant, with its own parameters, at the operating point."""
        (start,) = self._solved(self._unknowns.start[None], self._rest[None])
        return replace(self._plant, values=start.values)

    def _solved(self, parameters: FloatArray, rests: FloatArray) -> list[Start]:
        checkpoint()
        kind, own = self._plant.plant_type, self._guess | self._plant.parameters
        starts = [
            Start(
                kind,
                own | dict(zip(self._unknowns.names, row, strict=True)),
                complex(v),
                complex(i),
                [],
            )
            for row, v, i in zip(parameters.tolist(), *as_phasors(rests), strict=True)
        ]
        for start in starts if self._plant.is_load else ():  # it draws what the record shows
            drawn = -start.voltage * start.current.conjugate()
            start.values |= zip(INITIAL, (abs(start.voltage), drawn.real, drawn.imag), strict=True)
        equilibrate(starts)
        first = {name: starts[0].values[name] for name in self._opened.states}
        if np.isfinite(list(first.values())).all():
            self._guess = first
        return starts
