"""What a calibration may change in a plant without changing its form, and draws from a prior."""

import zlib
from dataclasses import replace

import numpy as np

from gridkoop.arrays import BoolArray, FloatArray
from gridkoop.devices.coordinates import Coordinates
from gridkoop.devices.plant import Plant, form_of
from gridkoop.errors import GridkoopError

DRAWS = 40


class Unknowns:
    """The logarithms of factors on a plant's parameters, `names`. A zero stays a zero.

    Parameters that must stay equal for the plant to keep its form, as X'' and X' where there is
    no damper, share one factor, unless they are not to be `tied`.
    """

    def __init__(self, plant: Plant, tied: bool = True) -> None:
        self._plant, self._form = plant, form_of(plant)
        parameters = plant.plant_type.parameters
        self.names = [name for name, p in parameters.items() if p.continuous and plant.values[name]]
        self._coordinates = Coordinates(plant, self.names, through_zero=False)
        self.start, columns = self._coordinates.start, list[tuple[float, ...]]()
        for alone, value in zip(np.eye(len(self.names)), self.start, strict=True):
            for column in (alone, (self.start == value) * 1.0):
                if not tied or any(self._keeps_form(step * column) for step in (1e-3, -1e-3)):
                    columns.append((*column,))
                    break
        self._tie = np.reshape(list(dict.fromkeys(columns)), (-1, len(self.names))).T
        self.count = self._tie.shape[1]
        #: For each unknown, the first parameter that it moves.
        self.labels = [self.names[int(column.argmax())] for column in self._tie.T]

    def _keeps_form(self, change: FloatArray) -> bool:
        values = dict(zip(self.names, self._coordinates.values(change).tolist(), strict=True))
        try:
            form = form_of(replace(self._plant, values=self._plant.values | values))
        except GridkoopError:
            return False
        known = {text for device in self._form.devices for text in device.remarks}
        return form.states == self._form.states and all(
            known.issuperset(d.remarks) for d in form.devices
        )

    def values(self, change: FloatArray) -> FloatArray:
        return self._coordinates.values(change @ self._tie.T)

    def slopes(self, change: FloatArray) -> FloatArray:
        """Return the parameters' slopes (names, unknowns)."""
        return np.asarray(self.values(change)[:, None] * self._tie)

    def physical(self, changes: FloatArray) -> BoolArray:
        """Tell for each row whether the devices find no new fault in those parameters."""
        return np.array(
            [np.isfinite(row).all() and self._keeps_form(self._tie @ row) for row in changes], bool
        )

    def random(self, salt: int = 0) -> np.random.Generator:
        """Return random numbers that depend on this plant's name alone."""
        return np.random.default_rng([salt, zlib.crc32(self._plant.site.name.encode())])

    def prior_draws(self, prior: float) -> FloatArray:
        """Return changes (DRAWS, unknowns) that are physical, from a log-normal `prior`."""
        random, draws = self.random(), np.zeros((DRAWS, self.count))
        todo = np.arange(DRAWS)
        for _ in range(30):
            tried = random.normal(0, prior, (len(todo), self.count))
            good = self.physical(tried)
            draws[todo[good]], todo = tried[good], todo[~good]
        return draws
