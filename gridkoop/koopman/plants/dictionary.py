"""The dictionary `lie-plants`."""

from dataclasses import dataclass, field

import numpy as np

from gridkoop.compiled.tape import Tape
from gridkoop.grid.model import GridModel
from gridkoop.koopman.dictionary import Dictionary
from gridkoop.koopman.plants.terms import term_labels, term_values
from gridkoop.koopman.state_space import StateSpace
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError
from gridkoop.system.model import Model

PARTS = ("vr", "vi", "ir", "ii")


@dataclass(frozen=True, eq=False, repr=False)
class PlantDictionary(Dictionary):
    """Its `signals` are the states of the `case`, then each plant's phasors on 100 MVA."""

    #: None once it has been saved and loaded.
    case: GridModel | None = field(default=None, kw_only=True)

    @staticmethod
    def of(model: Model) -> "PlantDictionary":
        if not isinstance(model, GridModel):
            raise GridkoopError(f"{model.name} is no grid, so it has no plants. Use lie.")
        names = [
            f"{plant.site.name}: {label}"
            for plant in model.machines
            for device in plant.plant_type.devices
            for label in term_labels(device)
        ]
        return PlantDictionary(StateSpace.of(model), Tape(0, (), ()), names, None, case=model)

    @property
    def grid(self) -> GridModel:
        if self.case is None:
            raise GridkoopError(
                "Saved plants hold no network. Give them to simulate, cct, screen or modes with a "
                "case, as learned= or --learned."
            )
        return self.case

    @property
    def signals(self) -> list[str]:
        count = len(self.grid.machines)
        return [
            *self.space.names,
            *(self.grid.named(part, i) for i in range(count) for part in PARTS),
        ]

    def values(self, points: FloatArray) -> FloatArray:
        phasors = points[:, len(self.space.names) :].reshape(len(points), -1, len(PARTS))
        return np.hstack(
            [
                term_values(
                    plant,
                    points[:, self.grid.states_of(i)],
                    phasors[:, i] / np.array([1, 1, plant.size, plant.size], float),
                )
                for i, plant in enumerate(self.grid.machines)
            ]
        )
