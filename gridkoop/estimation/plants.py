"""`estimate`: the states of each plant, from the record of its own terminal."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridkoop.devices.unknowns import Unknowns
from gridkoop.estimation.kalman import Estimate
from gridkoop.grid.model import GridModel
from gridkoop.identification.terminal.location import Location
from gridkoop.identification.terminal.matching import (
    Steps,
    TerminalRecord,
    recordings_of,
    terminal_records,
)
from gridkoop.identification.terminal.playback import FilterPass, PlaybackModel
from gridkoop.identification.terminal.record import Record, prepared
from gridkoop.identification.terminal.staged import findings, usable_record
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, named, warn
from gridkoop.support.parallel import each
from gridkoop.support.public import public
from gridkoop.system.model import Model
from gridkoop.system.trajectory import Trajectory
from gridkoop.system.uncertainty import Learned, with_learned

DRIFTS = (0.002, 0.03, 0.3)  # of each parameter, tried in turn until the errors fit the noise
CLIP = 4.0
LOST = 5.0
FITS = 1.5  # the most mean square of the normalised errors
_GUESSED = "the case has no step-up transformer, so a usual one is assumed, and the angle is rough"
_EXACT = (
    "The bands take the plants' parameters as exact. An Xq that is 10 % off turns a rotor angle by "
    "about 0.03 rad, which the record does not show. A calibrated case has that in its bands."
)


@public
def estimate(
    model: Model,
    record: Any,
    learned: Learned | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    base_mva: float = 100.0,
    robust: bool = True,
    location: Location = None,
    steps: Steps = (),
) -> Estimate:
    """Filter each plant alone, on the record of its terminal. Faults and trips do no harm.

    Parameters
    ----------
    model : Model
        The case, or a calibrated one. Its network is not used.
    record : Trajectory, DataFrame or path
        As `validate` takes it. Its noise is found from it.
    learned : KoopmanModel, optional
        Plants, learned with ``lie-plants``, in place of the case's.
    columns, base_mva, location, steps
        As in `validate`.
    robust : bool
        Let a frame that is far from the prediction count less.

    Returns
    -------
    Trajectory
        The states of the plants that have a record, with angles in the PMUs' frame. It has ``std``,
        the ``weights`` of each plant's frames, those at which any is ``lost``, and ``warnings``.

    Examples
    --------
    >>> import gridkoop as gk
    >>> model = gk.load_case("kundur-detailed")
    >>> run = gk.simulate(model, 3, 1 / 60, fault=gk.Fault(7, 1.0, 0.1, "7-8:1"))
    >>> found = gk.estimate(model, gk.measure(model, run, noise=1e-3))
    >>> bool(abs(found.x[-1, :4] - run.x[-1, :4]).max() < 0.01)
    True
    """
    if len(recordings := recordings_of(record)) > 1:
        raise GridkoopError("estimate takes one record at a time.")
    found = terminal_records(
        with_learned(model, learned), recordings, columns, base_mva, location, steps
    )
    grid, terminals, t = found.model, found.terminals, found.terminals[0].phasors.t
    passes = dict(
        each("plants", lambda k: _filtered(grid, terminals[k], robust), range(len(terminals)))
    )
    x, std = (np.full((len(t), len(grid.states)), np.nan) for _ in range(2))
    weights, lost, unfit, astray = (
        np.full((len(t), len(terminals)), np.nan),
        np.zeros(len(t), bool),
        [],
        [],
    )
    for k, terminal in enumerate(terminals):
        (own, result, drift), plant = passes[k], grid.machines[terminal.index]
        rows = np.searchsorted(t, own.t[0] - 1e-9) + np.arange(len(own.t))
        places, count = np.ix_(rows, grid.states_of(terminal.index)), len(plant.plant_type.states)
        x[places], std[places] = (
            _turned_back(result, own, plant.plant_type.states),
            np.sqrt(result.variances[:, :count].clip(0)),
        )
        weights[rows, k], missed = np.where(own.used, result.weights, 0), _missed(result, own)
        lost[rows] |= missed
        unfit += [plant.site.name] * (drift == DRIFTS[-1])
        astray += [plant.site.name] * bool(missed.mean() > 0.05)
    align(grid, [terminal.index for terminal in terminals], x)
    for k, terminal in enumerate(terminals):
        name, own = grid.machine_names[terminal.index], passes[k][0]
        said = findings(own) + [_GUESSED] * bool(own.phasors.guessed_reactance)
        found.warnings += [f"Machine {name} in {terminal.source}: {text}." for text in said]
    kept, warnings = (
        sorted(k for terminal in terminals for k in grid.states_of(terminal.index)),
        found.warnings,
    )
    if unfit:
        warnings.append(
            f"The model of {named('machine', unfit)} does not fit the record, so its states are "
            "rough, and may be further off than their bands. Calibrate it."
        )
    if astray:
        warnings.append(f"The filter lost track of {named('machine', astray)}.")
    return Estimate(
        t,
        x[:, kept],
        [grid.state_names[k] for k in kept],
        notes=(*grid.notes, *found.notes, *[_EXACT] * (not grid.uncertainty)),
        units=tuple(grid.units[k] for k in kept),
        std=std[:, kept],
        weights=Trajectory(
            t, weights, [grid.machine_names[terminal.index] for terminal in terminals]
        ),
        lost=lost,
        warnings=tuple(map(warn, warnings)),
    )


def _filtered(
    grid: GridModel, terminal: TerminalRecord, robust: bool
) -> tuple[Record, FilterPass, float]:
    plant = grid.machines[terminal.index]
    try:
        record, unknowns = prepared(terminal.phasors, plant.impedance), Unknowns(plant, tied=False)
        record = record if record.problem else usable_record(plant, terminal.phasors)
        playback = PlaybackModel(plant, unknowns, record, whole=True)
    except GridkoopError as error:
        raise GridkoopError(f"Machine {plant.site.name} in {terminal.source}: {error}") from None
    for drift in DRIFTS:
        result = playback.filtered(
            np.zeros(unknowns.count), False, drift, CLIP if robust else math.inf
        )
        if np.mean(np.minimum(result.errors[record.used] ** 2, 100)) < FITS:
            break
    if (
        grid.uncertainty
    ):  # a wrong Xq turns the rotor's angle, and no error at the terminal shows it
        drawn = [
            grid.uncertainty.values.get(grid.named(name, terminal.index)) for name in unknowns.names
        ]
        rows = np.column_stack(
            np.broadcast_arrays(
                *(own if d is None else d for own, d in zip(unknowns.start, drawn, strict=True))
            )
        )
        spread = playback.starts.states(rows).var(axis=0)
        result.variances[:, : len(spread)] += spread
    return record, result, drift


def _missed(result: FilterPass, record: Record) -> Any:
    far = ~(np.linalg.norm(result.errors, axis=1) < LOST) & (record.used | np.isnan(result.weights))
    return np.convolve(far, np.ones(7), "same") >= 4


def _turned_back(result: FilterPass, record: Record, names: list[str]) -> FloatArray:
    """Return the states in the PMUs' own frame."""
    states = result.states[:, : len(names)].copy()
    for k, name in enumerate(names):
        if name in ("delta", "pll", "omega"):
            states[:, k] += record.slip * (1 if name == "omega" else record.t - record.t[0])
    return states


def align(grid: GridModel, plants: Sequence[int], x: FloatArray) -> None:
    """Add whole turns to the rotor angles, so that they start as far apart as the case's do."""
    rotors = [index for index in plants if index < len(grid.angles)]
    starts = np.array([x[np.isfinite(x[:, k]).argmax(), k] for k in rotors]) - grid.centre[rotors]
    if rotors:
        common = np.angle(np.nansum(np.exp(1j * starts)))
        x[:, rotors] -= math.tau * np.round((starts - common) / math.tau)
