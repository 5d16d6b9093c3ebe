"""Learned plants, and their way back into a network."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridkoop.compiled.tape import Tape
from gridkoop.devices.correction import Correction
from gridkoop.grid.model import GridModel
from gridkoop.identification.states.correction import SHORTEST_RUN
from gridkoop.koopman.model import KoopmanModel, Prediction
from gridkoop.koopman.plants.dictionary import PlantDictionary
from gridkoop.koopman.plants.regression import with_coefficients
from gridkoop.koopman.plants.terms import plant_equations
from gridkoop.koopman.storage import Reader, Summary, common_header, write_archive
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, listing, named, positive
from gridkoop.support.files import PathLike
from gridkoop.system.inputs import Inputs
from gridkoop.system.model import Model
from gridkoop.system.modes import eigenvalue_table
from gridkoop.system.simulate import simulate
from gridkoop.system.states import as_start
from gridkoop.system.uncertainty import Uncertainty

_MOST_SUMMARISED = 2_000  # states
_OTHER_SET_POINT = 0.02  # pu
_OTHER_NETWORK = 0.01  # of the currents' swings


@dataclass(frozen=True)
class LearnedPlant:
    """The `values` and the `samples` (samples, names) of a plant's parameters, on `rating_mva`."""

    name: str
    devices: str
    states: list[str]
    rating_mva: float
    names: list[str]
    values: FloatArray
    samples: FloatArray
    set_points: dict[str, float]
    correction: Correction | None = None
    #: Whether it has a control that the case lacks, and that the data was too poor to teach.
    incomplete: bool = False


@dataclass(frozen=True)
class Probes:
    """A few samples of all states, with the `currents` (real, imaginary) of each plant."""

    states: FloatArray
    currents: FloatArray
    noise: FloatArray
    topology: str | None


class PlantKoopman(KoopmanModel):
    """The parameters that `lie-plants` estimated. They hold for any topology.

    It has no operator. It is a `KoopmanModel` because `fit` and `load` promise to return one.
    """

    by_plant = True
    dictionary: PlantDictionary

    def __init__(
        self,
        dictionary: PlantDictionary,
        plants: list[LearnedPlant],
        probes: Probes,
        summary: Summary,
        dt: float,
    ) -> None:
        self.dictionary, self.plants, self.probes, self.summary = (
            dictionary,
            plants,
            probes,
            summary,
        )
        self.space, self.dt, self.estimator = dictionary.space, dt, summary.estimator
        self.rank, self.condition = summary.rank, summary.condition
        self.state_names, self.inputs, self.fit_warnings = (
            list(self.space.names),
            {},
            summary.warnings,
        )
        self._last: tuple[Model, GridModel] | None = None

    def __reduce__(self) -> str | tuple[Any, ...]:
        return PlantKoopman, (self.dictionary, self.plants, self.probes, self.summary, self.dt)

    @property
    def regressed(self) -> bool:
        """Whether the plants hold coefficients of their terms, in place of parameters."""
        return self.estimator != "generator"

    @property
    def description(self) -> str:
        if self.regressed:
            return super().description
        return (
            f"{self.dictionary.name} (parameter estimation of {len(self.plants)} plants) by "
            f"{self.estimator}"
        )

    @property
    def linear(self) -> Any:
        raise GridkoopError(
            "Plants that were learned one by one have no operator of the whole grid."
        )

    def placed(self, model: Model) -> GridModel:
        if incomplete := [plant.name for plant in self.plants if plant.incomplete]:
            raise GridkoopError(
                f"The case lacks a control of {named('machine', incomplete)}, and the data "
                "did not teach its effect, so any result would be wrong. Add the control to the "
                f"case, or learn from runs of {SHORTEST_RUN:g} s or more that start at rest. To "
                "use the parameters alone all the same, fit with correction=None."
            )
        if self._last is None or self._last[0] is not model:
            self._last = model, self._placed(model)
        return self._last[1]

    def _placed(self, model: Model) -> GridModel:
        if not isinstance(model, GridModel):
            raise GridkoopError(f"{model.name} is no grid, so learned plants have no place in it.")
        values, samples = dict[str, float](), dict[str, FloatArray]()
        plants = list(model.machines)
        position = {name: i for i, name in enumerate(model.machine_names)}
        if not (present := [plant for plant in self.plants if plant.name in position]):
            raise GridkoopError(
                f"{model.name} has none of the learned machines, "
                f"{listing((p.name for p in self.plants), 6)}."
            )
        for learned in present:
            own = model.machines[position[learned.name]]
            if (own.plant_type.name, own.plant_type.states, own.site.rating_mva) != (
                learned.devices,
                learned.states,
                learned.rating_mva,
            ):
                raise GridkoopError(
                    f"Machine {learned.name} was learned as {learned.devices} with "
                    f"{len(learned.states)} states on {learned.rating_mva:g} MVA. In {model.name} "
                    f"it is {own.plant_type.name} with {len(own.plant_type.states)} on "
                    f"{own.site.rating_mva:g} MVA."
                )
            if self.regressed:
                found = dict(zip(learned.names, learned.values.tolist(), strict=True))
                plants[position[learned.name]] = with_coefficients(own, found)
                continue
            keys = [model.named(name, position[learned.name]) for name in learned.names]
            values |= dict(zip(keys, learned.values.tolist(), strict=True))
            samples |= dict(zip(keys, learned.samples.T, strict=True))
        corrected = model.with_corrections({p.name: p.correction for p in present if p.correction})
        placed = model.with_plants(plants) if self.regressed else corrected.sampled(values)
        notes = [*self.space.notes]
        if others := position.keys() - {plant.name for plant in present}:
            notes.append(
                f"Nothing was learned of {named('machine', sorted(others))}, so the case is used."
            )
        warnings = (*model.warnings, *self.warnings, *self._disagreements(placed, present))
        return placed.stating(notes, warnings, Uncertainty(samples) if samples else None)

    def _disagreements(self, model: GridModel, present: list[LearnedPlant]) -> list[str]:
        """Say where the case's operating point or network is not that of the data."""
        own, messages = dict(zip(model.machine_names, model.machines, strict=True)), []
        moved = [
            f"{name} of {plant.name} by {value - own[plant.name].values[name]:+.2g} pu"
            for plant in present
            for name, value in plant.set_points.items()
            if name in ("pm", "pref", "vref", "efd", "e")
            and abs(value - own[plant.name].values[name]) > _OTHER_SET_POINT * (1 + abs(value)) / 2
        ]
        if moved:
            messages.append(
                f"The data's operating point is not the case's: it differs in {listing(moved, 4)}. "
                "The results are for the case's."
            )
        probes = self.probes
        if model.state_names == self.state_names and probes.topology in (None, model.topology):
            nudged = np.random.default_rng(0).normal(probes.states, probes.noise)
            sizes, seen = (
                [plant.size for plant in model.machines],
                probes.currents[:, ::2] + 1j * probes.currents[:, 1::2],
            )
            ours, noisier = (model.terminals(x)[1] * sizes for x in (probes.states, nudged))
            gap, due, swing = (
                np.nanmedian(np.abs(z), axis=0)
                for z in (ours - seen, ours - noisier, np.abs(seen) - np.abs(seen).mean(axis=0))
            )
            share = (gap - 3 * due - 3 * np.median(probes.noise)) / (
                swing + 0.1 * swing.mean() + 1e-12
            )
            if share.max() > _OTHER_NETWORK:
                messages.append(
                    "The case's network or loads do not give the currents in the data, most of all "
                    f"at machine {model.machine_names[int(share.argmax())]}. The results rest on "
                    "the case's."
                )
        return messages

    def modes(self, real: bool = False) -> Any:
        return self.placed(self.dictionary.grid).stating().modes(real)

    def shown_modes(self) -> Any:
        unusable = self.dictionary.case is None or any(plant.incomplete for plant in self.plants)
        if unusable or len(self.state_names) > _MOST_SUMMARISED:
            return eigenvalue_table(np.zeros(0, complex)).assign(dominant_state=[])
        modes = self.modes()
        return modes[modes.damping_pct < 50]

    def equations(self, digits: int = 5) -> dict[str, str]:
        model = self.placed(self.dictionary.grid)
        return {
            name: text
            for i, plant in enumerate(model.machines)
            for name, text in plant_equations(
                plant, partial(model.named, machine=i), digits
            ).items()
        }

    def predict(
        self,
        x0: ArrayLike,
        duration: float = 3.0,
        method: str = "relift",
        band: float | None = None,
        *,
        inputs: Inputs = None,
    ) -> Prediction:
        if method != "relift":
            raise GridkoopError("Plants that were learned one by one predict only by relift.")
        seconds = self.dt * max(1, np.ceil(positive("duration", duration) / self.dt - 1e-6))
        model = self.placed(self.dictionary.grid)
        own = [model.state_names.index(name) for name in self.state_names]
        if len(own) < len(model.states):  # a correction's states start at rest
            given, x0 = as_start(x0, self.state_names), model.equilibrium
            x0[own] = given
        run = simulate(model, seconds, self.dt, x0, band=band, inputs=inputs)
        kept = [*own, *range(len(model.states), len(run.names))]
        lower, upper = (None if end is None else end[:, kept] for end in (run.lower, run.upper))
        return Prediction(
            run.t,
            run.x[:, kept],
            [run.names[k] for k in kept],
            notes=run.notes,
            units=(*self.space.units,),
            lower=lower,
            upper=upper,
            warnings=run.warnings,
        )

    def save(self, path: PathLike) -> None:
        header = {
            "dt": self.dt,
            "topology": self.probes.topology,
            "plants": [
                {
                    "name": p.name,
                    "devices": p.devices,
                    "states": p.states,
                    "rating_mva": p.rating_mva,
                    "parameters": p.names,
                    "set_points": p.set_points,
                }
                | ({"correction": asdict(p.correction)} if p.correction else {})
                | ({"incomplete": True} if p.incomplete else {})
                for p in self.plants
            ],
        }
        arrays = {
            "values": np.concatenate([plant.values for plant in self.plants]),
            "draws": np.hstack([plant.samples for plant in self.plants]),
            "probe_states": self.probes.states,
            "probe_currents": self.probes.currents,
            "probe_noise": self.probes.noise,
        }
        newest = any(plant.correction or plant.incomplete for plant in self.plants)
        write_archive(
            path,
            5 if newest else 4 if self.regressed else 2,
            common_header(self.dictionary, self.summary) | header,
            arrays,
        )

    @staticmethod
    def read(reader: Reader) -> "PlantKoopman":
        header, space = reader.header, reader.space()
        counts = np.cumsum([0, *(len(plant["parameters"]) for plant in header["plants"])])
        values, samples = (
            reader.array("values", counts[-1]),
            reader.array("draws", None, counts[-1]),
        )
        if not (
            np.isfinite(values).all()
            and np.isfinite(samples).all()
            and len(samples) in (0, *range(3, 1001))
        ):
            raise ValueError("its parameters are not finite")
        plants = [
            LearnedPlant(
                str(p["name"]),
                str(p["devices"]),
                list(map(str, p["states"])),
                float(p["rating_mva"]),
                list(map(str, p["parameters"])),
                values[first:last],
                samples[:, first:last],
                {str(name): float(value) for name, value in p["set_points"].items()},
                Correction.read(p["correction"]) if "correction" in p else None,
                bool(p.get("incomplete")),
            )
            for p, first, last in zip(header["plants"], counts, counts[1:], strict=False)
        ]
        states = reader.array("probe_states", None, len(space.names))
        currents = reader.array("probe_currents", len(states), 2 * len(plants))
        probes = Probes(
            states,
            currents,
            np.abs(reader.array("probe_noise", len(space.names))),
            header["topology"],
        )
        entry = header["dictionary"]
        dictionary = PlantDictionary(
            space, Tape(0, (), ()), list(map(str, entry["names"])), None, name=str(entry["name"])
        )
        return PlantKoopman(dictionary, plants, probes, reader.summary(), float(header["dt"]))
