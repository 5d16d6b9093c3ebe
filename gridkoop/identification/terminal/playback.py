"""A plant driven by one record, and kept on track by a Kalman filter.

Plain playback of a noisy voltage makes a fit inflate X'' to shrink the noise. So both phasors
drive the plant, and the error is that of the stator's equation.
"""

import copy
import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridkoop.compiled import playback
from gridkoop.compiled.program import Program, assemble
from gridkoop.devices.device_type import P, Q
from gridkoop.devices.equilibrium import Start, equilibrate
from gridkoop.devices.open_plant import PHASORS, OpenPlant, open_plant
from gridkoop.devices.plant import Plant
from gridkoop.devices.unknowns import Unknowns
from gridkoop.identification.terminal.record import Record, as_phasors
from gridkoop.support.arrays import ComplexArray, FloatArray
from gridkoop.support.errors import GridkoopError
from gridkoop.support.progress import checkpoint

_NUDGE = 1e-5
_LONGEST_STEP, _MOST_SUBSTEPS = 1 / 120, 100
_VOLTAGE_ALONE = 1e12  # a ratio of noises at which the current counts for nothing


@dataclass(frozen=True)
class FilterPass:
    """A filter's pass: by frame, `states` and their `variances`, the Kalman `gains`, the
    `whitening` that normalises the `errors`, and each frame's `weight`.
    """

    states: FloatArray
    variances: FloatArray
    gains: FloatArray
    whitening: FloatArray
    weights: FloatArray
    errors: FloatArray


@functools.cache
def _program(opened: OpenPlant, lanes: int) -> Program:
    return assemble(opened.tape, lanes, steady=len(opened.constants))


@functools.cache
def _jacobian_program(opened: OpenPlant, parameters: tuple[str, ...]) -> tuple[Program, Any]:
    jacobian = opened.jacobian([*opened.names[: opened.moving], *parameters])
    return assemble(jacobian.tape, steady=len(opened.constants)), np.column_stack(
        [jacobian.rows, jacobian.columns]
    )


class PlaybackModel:
    """Unless it is to play the `whole` record, it starts at the last quiet frame."""

    def __init__(
        self, plant: Plant, unknowns: Unknowns, record: Record, whole: bool = False
    ) -> None:
        self._plant, self._unknowns, self.record = plant, unknowns, record
        self.opened = open_plant(plant.plant_type, "projected")
        self._ratio, self._n = (record.level[2] / record.level[0]) ** 2, len(self.opened.states)
        self.frames = slice(0 if whole else max(record.quiet - 1, 0), None)
        self._jacobian, self._places = _jacobian_program(self.opened, ())
        self._substeps = self._stable_substeps(self._ratio)
        self._fine = functools.cache(self._inputs)

    def with_noise(self, size: float, random: np.random.Generator) -> "PlaybackModel":
        """Return the playback of this record with `size` times its noise added."""
        other, record = copy.copy(self), self.record
        other.record = replace(record, values=random.normal(record.values, size * record.level))
        other._fine = functools.cache(other._inputs)
        return other

    def _inputs(self, substeps: int, smoothed: bool) -> FloatArray:
        return self.record.fine(substeps, smoothed)[2 * substeps * self.frames.start :]

    def states_at_rest(self, parameters: FloatArray) -> FloatArray:
        """Return the states at the record's operating point, for each row of parameters."""
        rests = np.tile(self.record.rest, (len(parameters), 1))
        return self._starts_of(parameters, rests, self._ratio)[0][:, : self._n]

    def _starts(
        self, changes: FloatArray, rests: FloatArray, ratio: float
    ) -> tuple[FloatArray, FloatArray]:
        return self._starts_of(self._unknowns.values(changes), rests, ratio)

    def _starts_of(
        self, parameters: FloatArray, rests: FloatArray, ratio: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return the states with the set points, and the constants, for each row."""
        checkpoint()
        plant, phasors = self._plant, zip(*as_phasors(rests), strict=True)
        starts = [
            Start(
                plant.plant_type,
                plant.parameters | dict(zip(self._unknowns.names, values, strict=True)),
                complex(v),
                complex(i),
                [],
            )
            for values, (v, i) in zip(parameters.tolist(), phasors, strict=True)
        ]
        equilibrate(starts)
        names = self.opened.names[: self.opened.moving - len(PHASORS)]
        states = np.array([[start.values[name] for name in names] for start in starts])
        return states, np.array(
            [self.opened.constant_values(start.values, ratio) for start in starts]
        )

    def _stable_substeps(self, ratio: float) -> int:
        (x,), (constants,) = self._starts(
            np.zeros((1, self._unknowns.count)), self.record.rest[None], ratio
        )
        program = self._jacobian.with_constants(self.opened.moving, constants)
        table = np.zeros((self._n + 2, self._places[:, 1].max() + 1))
        table[*self._places.T] = program(np.append(x, self.record.rest)[None])[0, self._n + 2 :]
        if not np.isfinite(table[: self._n, : self._n]).all():
            raise GridkoopError("the model has no equilibrium at the record's operating point.")
        fastest = np.abs(np.linalg.eigvals(table[: self._n, : self._n])).max()
        return min(
            math.ceil(self.record.dt * max(fastest, 1 / _LONGEST_STEP) - 0.01), _MOST_SUBSTEPS
        )

    def filtered(
        self, change: FloatArray, smoothed: bool, drift: float = 0.0, clip: float = math.inf
    ) -> FilterPass:
        """Filter the record with the parameters at `change`, each free to `drift` by that part."""
        record, drifting = self.record, (*self._unknowns.names,) * bool(drift)
        rests = record.rest + _NUDGE * np.eye(5, 4, -1)
        states, constants = self._starts(np.tile(change, (5, 1)), rests, self._ratio)
        moved = (states[1:] - states[0]).T / _NUDGE
        covariance = self._initial_covariance(moved)
        derivatives, places = _jacobian_program(self.opened, drifting)
        angle = np.arange(len(moved)) == self.opened.states.index(
            self._plant.plant_type.source.angle
        )
        out = np.zeros((len(record.t[self.frames]), len(moved) + 2, 4))
        plain, jacobian = (
            p.with_constants(self.opened.moving, constants[0])
            for p in (_program(self.opened, 1), derivatives)
        )
        playback.kalman(
            *plain.start(), plain.result, *jacobian.start(), jacobian.result, places,
            states[0].copy(), covariance, self._n,
            self._fine(self._substeps, smoothed), record.dt / self._substeps,
            record.noise[self.frames], record.used[self.frames].astype(float),
            (drift * self._unknowns.values(change)[: len(drifting)]) ** 2,
            record.wander * angle, clip, out,
        )  # fmt: skip
        own, seen = out[:, :-2], out[:, -2:]
        whitening = seen[:, :, 2:4]
        errors = np.einsum("tij,tj->ti", whitening, seen[:, :, 0])
        return FilterPass(
            own[:, :, 0],
            own[:, :, 1],
            own[:, :, 2:4],
            whitening,
            seen[:, 0, 1],
            errors,
        )

    def _initial_covariance(self, by_phasors: FloatArray) -> FloatArray:
        """The quiet start gives the operating point and the speed, each with its own error."""
        record, frames = self.record, max(self.record.quiet, 1)
        spread = by_phasors * record.level * (frames**-0.5 if record.quiet else 1e3)
        covariance = spread @ spread.T + np.diag(np.arange(len(spread)) < self._n) * 1e-14
        if "omega" in self.opened.states:
            angle, speed = (self.opened.states.index(name) for name in ("delta", "omega"))
            slip = 12 * record.level[0] ** 2 / frames**3 + record.wander / frames
            lever = np.zeros(len(spread))
            lever[[angle, speed]] = frames / 2, 1 / record.dt
            covariance += np.outer(lever, lever) * (slip if record.quiet else 1e-3)
        return np.asarray(covariance)

    def _played(
        self, changes: FloatArray, gains: FloatArray, ratio: float, substeps: int, smoothed: bool
    ) -> tuple[FloatArray, FloatArray]:
        states, constants = self._starts(
            changes, np.tile(self.record.rest, (len(changes), 1)), ratio
        )
        program = _program(self.opened, len(changes)).with_constants(self.opened.moving, constants)
        path, errors = (
            np.empty((len(gains), states.shape[1])),
            np.empty((len(gains), 2, len(changes))),
        )
        playback.play(
            *program.start(), program.result, np.ascontiguousarray(states.T), self._n,
            self._fine(substeps, smoothed), self.record.dt / substeps,
            np.ascontiguousarray(gains), path, errors,
        )  # fmt: skip
        return path, errors

    def errors(
        self, changes: FloatArray, nominal: FilterPass, smoothed: bool = False
    ) -> FloatArray:
        """Return the normalised errors (frames, 2, rows of `changes`), under a pass's gains."""
        errors = self._played(changes, nominal.gains, self._ratio, self._substeps, smoothed)[1]
        return np.asarray(nominal.whitening @ errors * nominal.weights[:, None, None])

    def jacobian(self, change: FloatArray, nominal: FilterPass) -> FloatArray:
        """Return the errors' Jacobian (2·frames, unknowns) on the smoothed record.

        It is taken by differences. Sensitivities that are carried from frame to frame miss the
        subtransient motion at 30 frames a second, and their error passes for information.
        """
        nudged = change + _NUDGE * np.eye(len(change) + 1, len(change), -1)
        errors = self.errors(nudged, nominal, smoothed=True).reshape(-1, len(nudged))
        return np.asarray((errors[:, 1:] - errors[:, :1]) / _NUDGE)

    def measured_power(self) -> ComplexArray:
        voltage, current = as_phasors(self.record.values[self.frames])
        return voltage * current.conj()

    def power(self, change: FloatArray) -> ComplexArray:
        """Return P + jQ by plain playback: the model's answer to the measured voltage alone."""
        frames = len(self.record.t[self.frames])
        substeps = 2 * self._stable_substeps(_VOLTAGE_ALONE)
        gains = np.zeros((frames, self.opened.moving - len(PHASORS), 2))
        path = self._played(change[None], gains, _VOLTAGE_ALONE, substeps, smoothed=True)[0]
        return self._power_at(change, path, self.record.smoothed)

    def predicted_power(self, change: FloatArray, nominal: FilterPass) -> ComplexArray:
        """Return P + jQ at each frame's voltage, from the states that the earlier frames give."""
        path, errors = self._played(change[None], nominal.gains, self._ratio, self._substeps, False)
        return self._power_at(change, path + (nominal.gains @ errors)[:, :, 0], self.record.values)

    def _power_at(self, change: FloatArray, states: FloatArray, values: FloatArray) -> ComplexArray:
        constants = self._starts(change[None], self.record.rest[None], _VOLTAGE_ALONE)[1][0]
        program = _power_program(self.opened).with_constants(self.opened.moving, constants)
        p, q = program(np.hstack([states, values[self.frames]])).T
        return np.asarray(p + 1j * q)


@functools.cache
def _power_program(opened: OpenPlant) -> Program:
    return assemble(opened.recorded([P, Q]), 32, steady=len(opened.constants))
