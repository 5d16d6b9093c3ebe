"""Koopman analysis of power-system swings. Names load on first use, so importing is cheap."""

import importlib
from typing import TYPE_CHECKING, Any

from gridkoop.support.errors import GridkoopError, GridkoopWarning, IslandingError
from gridkoop.support.hookspecs import hookimpl
from gridkoop.support.registry import register

if TYPE_CHECKING:
    from gridkoop.assessment.assess import assess
    from gridkoop.assessment.check import check
    from gridkoop.assessment.source.locate import locate
    from gridkoop.calibration import calibrate
    from gridkoop.casefiles.load import load_case
    from gridkoop.casefiles.networks import read_network
    from gridkoop.devices.device import Device
    from gridkoop.devices.diagram import Diagram
    from gridkoop.devices.machine import Machine, Parameter, Terminal
    from gridkoop.estimation.kalman import KalmanFilter
    from gridkoop.estimation.plants import estimate
    from gridkoop.grid.build import from_pandapower
    from gridkoop.identification.validate import validate
    from gridkoop.koopman.dictionary import Dictionary, dictionary
    from gridkoop.koopman.fit import fit
    from gridkoop.koopman.fitting.training import Operator, TrainingData, VectorField
    from gridkoop.koopman.loading import load
    from gridkoop.koopman.model import KoopmanModel
    from gridkoop.lifting.elementary import Elementary
    from gridkoop.lifting.lifted import lift
    from gridkoop.recordings.reading import read
    from gridkoop.recordings.states import read_states
    from gridkoop.stability.clearing import clearing_time
    from gridkoop.stability.region import region_of_attraction
    from gridkoop.stability.screening import screen
    from gridkoop.streams.client import stream
    from gridkoop.system.events import Fault, GeneratorTrip, LoadStep, Scenario, SetPointStep, Trip
    from gridkoop.system.measure import measure
    from gridkoop.system.model import Model
    from gridkoop.system.simulate import sample, simulate
    from gridkoop.system.trajectory import Trajectory

__version__ = "0.1.0"

_HOMES = {
    "casefiles.load": "load_case",
    "casefiles.networks": "read_network",
    "devices.device": "Device",
    "devices.diagram": "Diagram",
    "identification.validate": "validate",
    "estimation.plants": "estimate",
    "grid.build": "from_pandapower",
    "devices.machine": "Machine Parameter Terminal",
    "koopman.dictionary": "Dictionary dictionary",
    "koopman.fit": "fit",
    "estimation.kalman": "KalmanFilter",
    "koopman.model": "KoopmanModel",
    "koopman.loading": "load",
    "koopman.fitting.training": "Operator TrainingData VectorField",
    "lifting.elementary": "Elementary",
    "lifting.lifted": "lift",
    "recordings.reading": "read",
    "recordings.states": "read_states",
    "assessment.assess": "assess",
    "assessment.check": "check",
    "assessment.source.locate": "locate",
    "streams.client": "stream",
    "calibration": "calibrate",
    "stability.clearing": "clearing_time",
    "stability.region": "region_of_attraction",
    "stability.screening": "screen",
    "system.events": "Fault GeneratorTrip LoadStep Scenario SetPointStep Trip",
    "system.measure": "measure",
    "system.model": "Model",
    "system.simulate": "sample simulate",
    "system.trajectory": "Trajectory",
}

__all__ = [
    "Device", "Diagram", "Dictionary", "Elementary", "Fault", "GeneratorTrip", "GridkoopError",
    "GridkoopWarning", "IslandingError", "KalmanFilter", "KoopmanModel", "LoadStep", "Machine",
    "Model", "Operator", "Parameter", "Scenario", "SetPointStep", "Terminal", "TrainingData",
    "Trajectory", "Trip", "VectorField", "assess", "calibrate", "check", "clearing_time",
    "dictionary", "estimate", "fit", "from_pandapower", "hookimpl", "lift", "load", "load_case",
    "locate", "measure", "read", "read_network", "read_states", "region_of_attraction", "register",
    "sample", "screen", "simulate", "stream", "validate",
]  # fmt: skip


def _load(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"gridkoop.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'gridkoop' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted(__all__)


if not TYPE_CHECKING:  # a type checker would take any misspelt name for one that loads lazily
    __getattr__ = _load
