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
import sympy

from gridkoop.compiled import playback
from gridkoop.compiled.program import Program, assemble
from gridkoop.devices.device_type import P, Q
from gridkoop.devices.open_plant import OpenPlant, open_plant
from gridkoop.devices.plant import Plant
from gridkoop.devices.unknowns import Unknowns
from gridkoop.identification.terminal.field import field_weights
from gridkoop.identification.terminal.nuisance import SHARED, phasor_parts, step_parts
from gridkoop.identification.terminal.record import Record, as_phasors
from gridkoop.identification.terminal.starts import Starts
from gridkoop.support.arrays import BoolArray, ComplexArray, FloatArray
from gridkoop.support.errors import GridkoopError

_NUDGE = 1e-5
_LOST = 100.0  # deviations: larger errors would throw the controls from limit to limit
_NEARBY, _REUSES = 0.5, 3  # how far and how often the gains of one pass serve
_PROGRAMS = 200  # that are kept
_UNSEEN = 3.0  # s of motion before a record that does not start at rest
_LONGEST_STEP, _MOST_SUBSTEPS = 1 / 120, 100
_VOLTAGE_ALONE = 1e12  # a ratio of noises at which the current counts for nothing


@dataclass(frozen=True)
class Filter:
    """What a pass leaves, from which it can be resumed. Its arrays change as it goes."""

    #: The first arguments of the kernel `kalman`, up to the count of states that move.
    arguments: tuple[Any, Any, int, Any, Any, int, Any, FloatArray, FloatArray, int]
    latest: FloatArray
    substeps: int
    inputs: int
    #: The variance that each parameter adds in a second.
    variances: FloatArray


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
    #: If asked for, the linearisation at each frame, as the kernel `kalman` gives it.
    linear: FloatArray
    end: Filter


@functools.lru_cache(_PROGRAMS)
def _program(opened: OpenPlant, lanes: int, field: bool = False) -> Program:
    tape = opened.tape_with_field if field else opened.tape
    return assemble(tape, lanes, steady=len(opened.constants))


@functools.lru_cache(_PROGRAMS)
def _jacobian_program(opened: OpenPlant, parameters: tuple[str, ...]) -> tuple[Program, Any]:
    jacobian = opened.jacobian([*opened.names[: opened.moving], *parameters])
    return assemble(jacobian.tape, steady=len(opened.constants)), np.column_stack(
        [jacobian.rows, jacobian.columns]
    )


def jacobian_at_rest(
    opened: OpenPlant, x: FloatArray, rest: FloatArray, constants: FloatArray
) -> FloatArray:
    """Return the derivatives of the rates and the two errors, by `x` and then by the inputs."""
    (program, places), rows = _jacobian_program(opened, ()), len(opened.states) + 2
    point = np.concatenate([x, rest, np.zeros(len(opened.added))])
    table = np.zeros((rows, opened.moving))
    table[*places.T] = program.with_constants(opened.moving, constants)(point[None])[0, rows:]
    return table


class PlaybackModel:
    """Unless it is to play the `whole` record, it starts just before the event.

    A change holds the plant's unknowns, and then any nuisance unknowns. Among the unknowns of
    steps, those of this record come after `earlier_steps` others.
    """

    def __init__(
        self,
        plant: Plant,
        unknowns: Unknowns,
        record: Record,
        whole: bool = False,
        earlier_steps: int = 0,
    ) -> None:
        self.plant, self._unknowns, self.record = plant, unknowns, record
        self.opened = open_plant(plant.plant_type, "projected")
        self._ratio, self._n = (record.level[2] / record.level[0]) ** 2, len(self.opened.states)
        self._ratio = _VOLTAGE_ALONE if record.plain else self._ratio
        self.frames = slice(0 if whole else record.first, None)
        self._pass: tuple[FloatArray, FilterPass] | None = None
        self._uses, self._earlier_steps = 0, earlier_steps
        self._rest = record.rest(self.frames.start)
        self.starts = Starts(plant, self.opened, unknowns, self._rest)
        self._unsettled = record.unsettled(self.frames.start)
        steps = len(SHARED) + 2 * earlier_steps + np.arange(2 * len(record.phasors.steps))
        self._nuisance = unknowns.count + np.append(np.arange(len(SHARED)), steps)
        self._rest_parts = phasor_parts(record, self._rest[None], np.zeros((1, 4)))[0]
        fastest = self._fastest(self._ratio)
        self._substeps = self._substeps_for(fastest)
        self._rough_substeps = min(
            self._substeps_for(fastest / 2, 2 * _LONGEST_STEP), self._substeps
        )
        self._fine = functools.cache(self._inputs)
        self.has_field = record.field is not None and "efd" in self.opened.added

    def whole(self) -> "PlaybackModel":
        """Return the playback from the first frame, at rest if the motion there is slight."""
        record = self.record if self.record.adrift[0] else self.record.still()
        return PlaybackModel(self.plant, self._unknowns, record, True, self._earlier_steps)

    def with_noise(self, size: float, random: np.random.Generator) -> "PlaybackModel":
        """Return the playback of this record with `size` times its noise added."""
        other, record = copy.copy(self), self.record
        other.record = replace(record, values=random.normal(record.values, size * record.level))
        other._fine = functools.cache(other._inputs)
        return other

    def _inputs(self, substeps: int, smoothed: bool, varied: bool) -> FloatArray:
        """Return the inputs at every half step. If the nuisance unknowns are `varied`, what each
        of those adds follows as a further part.
        """
        record, first = self.record, 2 * substeps * self.frames.start
        values = record.fine(substeps, smoothed)[first:]
        t = np.linspace(record.t[self.frames.start], record.t[-1], len(values))
        steps = step_parts(record, self.opened.added, t)
        parts = np.zeros((len(t), len(self.opened.inputs), 1 + varied * len(self._nuisance)))
        parts[:, :4, 0], parts[:, 4:, 0] = values, steps[:, :, 0]
        if varied:
            # These come from the smoothed values, or a fit would shrink the noise with them.
            smooth = values if smoothed else record.fine(substeps, True)[first:]
            rates = np.gradient(smooth, t, axis=0)
            parts[:, :4, 1 : 1 + len(SHARED)] = phasor_parts(record, smooth, rates)
            parts[:, 4:, 1 + len(SHARED) :] = steps[:, :, 1:]
        return parts

    def _mix(self, changes: FloatArray) -> FloatArray:
        """Return the weight of each part of the inputs, as (parts, rows of `changes`)."""
        varied = self._nuisance if changes.shape[1] > self._unknowns.count else self._nuisance[:0]
        return np.vstack([np.ones(len(changes)), changes[:, varied].T])

    def _mixed(self, change: FloatArray, substeps: int, smoothed: bool) -> FloatArray:
        mix = self._mix(change[None])
        return np.asarray(self._fine(substeps, smoothed, len(mix) > 1) @ mix)

    def _at_frames(self, change: FloatArray, smoothed: bool) -> FloatArray:
        return self._mixed(change, self._substeps, smoothed)[:: 2 * self._substeps, :, 0]

    def _starts(
        self, changes: FloatArray, ratio: float, moved: FloatArray | float = 0.0
    ) -> tuple[FloatArray, FloatArray]:
        shared = self._mix(changes)[1 : 1 + len(SHARED)]
        rests = self._rest + (self._rest_parts[:, : len(shared)] @ shared).T + moved
        parameters = self._unknowns.values(changes[:, : self._unknowns.count])
        return self.starts(parameters, rests, ratio)

    def _fastest(self, ratio: float) -> float:
        """Return the size of the plant's largest eigenvalue."""
        (x,), (constants,) = self._starts(np.zeros((1, self._unknowns.count)), ratio)
        table = jacobian_at_rest(self.opened, x, self._rest, constants)
        if not np.isfinite(table[: self._n, : self._n]).all():
            raise GridkoopError("the model has no equilibrium at the record's operating point.")
        return float(np.abs(np.linalg.eigvals(table[: self._n, : self._n])).max())

    def _substeps_for(self, rate: float, longest: float = _LONGEST_STEP) -> int:
        return min(math.ceil(self.record.dt * max(rate, 1 / longest) - 0.01), _MOST_SUBSTEPS)

    def filtered(
        self,
        change: FloatArray,
        smoothed: bool,
        drift: float = 0.0,
        clip: float = math.inf,
        linearised: bool = False,
    ) -> FilterPass:
        """Filter the record with the parameters at `change`, each free to `drift` by that part."""
        record, drifting = self.record, (*self._unknowns.names,) * bool(drift)
        states, constants = self._starts(
            np.tile(change, (5, 1)), self._ratio, _NUDGE * np.eye(5, 4, -1)
        )
        moved = (states[1:] - states[0]).T / _NUDGE
        covariance, n, k = self._initial_covariance(moved), len(moved), len(self.opened.inputs)
        derivatives, places = _jacobian_program(self.opened, drifting)
        angle = np.arange(n) == self.opened.states.index(self.plant.plant_type.source.angle)
        plain, jacobian = (
            p.with_constants(self.opened.moving, constants[0])
            for p in (_program(self.opened, 1), derivatives)
        )
        variances = (drift * self._unknowns.values(change[: self._unknowns.count])) ** 2
        x, latest = states[0].copy(), np.zeros((n, n + k + len(drifting)))
        programs = *plain.start(), plain.result, *jacobian.start(), jacobian.result, places
        end = Filter(
            (*programs, x, covariance, self._n),
            latest,
            self._substeps,
            k,
            variances[: len(drifting)],
        )

        def run(fine: FloatArray, *by_frame: FloatArray) -> tuple[FloatArray, FloatArray]:
            noise, used, wander = by_frame
            out, x[:] = np.zeros((len(used), n + 2, 4)), states[0]
            linear = np.zeros((len(used) * linearised, n + 2, n + k))
            playback.kalman(
                *end.arguments, fine, record.dt / self._substeps,
                np.pad(noise, ((0, 0), (0, k - 4))), used, end.variances,
                np.outer(wander, angle), clip, out, linear, latest, False,
            )  # fmt: skip
            return out, linear

        fine = self._mixed(change, self._substeps, smoothed)
        noise = np.hypot(record.noise[self.frames], self._unsettled)
        used = record.used[self.frames].astype(float)
        if record.motion.any():  # the states are as uncertain as after a gap
            none = np.zeros(max(round(_UNSEEN / record.dt), 2))
            before = np.repeat(fine[:1], 2 * self._substeps * (len(none) - 1) + 1, axis=0)
            run(before, none[:, None] + record.level + record.motion, none, none)
            covariance += np.diag(np.diag(covariance))
        if record.plain:  # nothing is then uncertain, but for an angle that is not measured
            covariance *= 0
            noise = np.broadcast_to(record.level * [0, 0, 1, 1], noise.shape)
        out, linear = run(fine, noise, used, record.wander[self.frames])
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
            linear,
            end,
        )

    def nominal(self, change: FloatArray) -> FilterPass:
        """Return a pass of the smoothed record. Its gains serve for nearby changes too."""
        self._uses += 1
        if (
            self._pass is None
            or self._uses > _REUSES
            or np.abs(change - self._pass[0]).max() > _NEARBY
        ):
            found = self.filtered(change, True, clip=math.inf if self.record.plain else _LOST)
            self._pass, self._uses = (change, replace(found, weights=np.ceil(found.weights))), 0
        return self._pass[1]

    def _initial_covariance(self, by_phasors: FloatArray) -> FloatArray:
        """The quiet start gives the operating point and the speed, each with its own error."""
        record, frames = self.record, max(self.record.quiet, 1)
        deviations = (
            record.level + record.motion if record.motion.any() else record.level / frames**0.5
        )
        spread = by_phasors * deviations
        covariance = spread @ spread.T + np.diag(np.arange(len(spread)) < self._n) * 1e-14
        if "omega" in self.opened.states:
            angle, speed = (self.opened.states.index(name) for name in ("delta", "omega"))
            slip = 12 * record.level[0] ** 2 / frames**3 + record.wander[0] / frames
            lever = np.zeros(len(spread))
            lever[[angle, speed]] = frames / 2, 1 / record.dt
            covariance += np.outer(lever, lever) * slip
            covariance[speed, speed] += (math.tau * record.motion[0]) ** 2  # of a swing near 1 Hz
        return np.asarray(covariance)

    def _played(
        self, changes: FloatArray, gains: FloatArray, ratio: float, substeps: int, smoothed: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Return the first row's states, and all rows' errors with any field voltage after them."""
        states, constants = self._starts(changes, ratio)
        program = _program(self.opened, len(changes), self.has_field)
        program = program.with_constants(self.opened.moving, constants)
        path, mix = np.empty((len(gains), states.shape[1])), self._mix(changes)
        errors = np.empty((len(gains), 2 + self.has_field, len(changes)))
        playback.play(
            *program.start(), program.result, np.ascontiguousarray(states.T), self._n,
            self._fine(substeps, smoothed, len(mix) > 1), np.ascontiguousarray(mix),
            self.record.dt / substeps, np.ascontiguousarray(gains), path, errors,
        )  # fmt: skip
        return path, errors

    def errors(
        self, changes: FloatArray, nominal: FilterPass, smoothed: bool = False, rough: bool = False
    ) -> FloatArray:
        """Return the normalised errors (frames, 2, rows of `changes`), under a pass's gains.

        Where the field voltage is recorded, its error is a third.
        """
        substeps = self._rough_substeps if rough else self._substeps
        found = self._played(changes, nominal.gains, self._ratio, substeps, smoothed)[1]
        found[:, :2] = nominal.whitening @ found[:, :2]
        if self.has_field:
            field, weights = self._field
            # Its unit is seldom the model's, so only its shape counts.
            scale = weights @ found[:, 2] / (weights @ field)
            found[:, 2] = (found[:, 2] / scale - field[:, None]) * weights[:, None]
        return np.asarray(found * nominal.weights[:, None, None])

    @functools.cached_property
    def _field(self) -> tuple[FloatArray, FloatArray]:
        """The recorded field voltage, and each frame's weight."""
        assert self.record.field is not None
        field, case = self.record.field[self.frames], np.zeros((1, self._unknowns.count))
        gains = self.filtered(case[0], smoothed=True).gains
        own, noisier = (
            model._played(case, gains, self._ratio, self._substeps, False)[1][:, 2, 0]
            for model in (self, self.with_noise(1.0, np.random.default_rng(0)))
        )
        return np.nan_to_num(field), field_weights(field, own, noisier)

    def jacobian(
        self, change: FloatArray, nominal: FilterPass, smoothed: bool = True
    ) -> FloatArray:
        """Return the Jacobian (errors of all frames, unknowns), by default on the smoothed record.

        It is taken by differences. Sensitivities that are carried from frame to frame miss the
        subtransient motion at 30 frames a second, and their error passes for information.
        """
        nudged = change + _NUDGE * np.eye(len(change) + 1, len(change), -1)
        errors = self.errors(nudged, nominal, smoothed, rough=True).reshape(-1, len(nudged))
        return np.asarray((errors[:, 1:] - errors[:, :1]) / _NUDGE)

    def values_of(
        self, expressions: tuple[sympy.Expr, ...], change: FloatArray, states: FloatArray
    ) -> FloatArray:
        """Return expressions in the plant's ports at each frame, for the `states` of a pass."""
        return self._evaluated(expressions, change, states, self._ratio, True)

    def measured_power(self, change: FloatArray) -> ComplexArray:
        voltage, current = as_phasors(self._at_frames(change, False))
        return voltage * current.conj()

    def power(self, change: FloatArray, skipped: BoolArray | bool = False) -> ComplexArray:
        """Return P + jQ by plain playback: the model's answer to the measured voltage alone.

        After a start in motion, a gap, and frames that are `skipped`, it goes on from the
        filter's states.
        """
        record, t = self.record, self.record.t[self.frames]
        adrift = (record.adrift | skipped)[self.frames]
        if record.phasors.angle != "measured":  # the rotor's motion can then come only from P
            plain = record.for_playback()
            other = PlaybackModel(self.plant, self._unknowns, plain, True, self._earlier_steps)
            path = other.filtered(change, smoothed=True).states[self.frames]
        else:
            (first,), (constants,) = self._starts(change[None], _VOLTAGE_ALONE)
            path = (
                self.filtered(change, True).states if adrift.any() else np.tile(first, (len(t), 1))
            )
            substeps = 2 * self._substeps_for(self._fastest(_VOLTAGE_ALONE))
            program = _program(self.opened, 1).with_constants(self.opened.moving, constants)
            fine = self._mixed(change, substeps, True)
            ends = np.flatnonzero(np.diff(~adrift, prepend=False, append=False)).reshape(-1, 2)
            for start, end in ends[np.diff(ends)[:, 0] > 1]:
                playback.play(
                    *program.start(), program.result, path[start, :, None].copy(), self._n,
                    fine[2 * substeps * start : 2 * substeps * (end - 1) + 1], np.ones((1, 1)),
                    record.dt / substeps, np.zeros((end - start, path.shape[1], 2)),
                    (part := np.empty(path[start:end].shape)), np.empty((end - start, 2, 1)),
                )  # fmt: skip
                path[start:end] = part
        return np.asarray(self._evaluated((P, Q), change, path, _VOLTAGE_ALONE, True) @ [1, 1j])

    def predicted_power(self, change: FloatArray, nominal: FilterPass) -> ComplexArray:
        """Return P + jQ at each frame's voltage, from the states that the earlier frames give."""
        path, errors = self._played(change[None], nominal.gains, self._ratio, self._substeps, False)
        path += (nominal.gains @ errors[:, :2])[:, :, 0]
        return np.asarray(self._evaluated((P, Q), change, path, _VOLTAGE_ALONE, False) @ [1, 1j])

    def _evaluated(
        self,
        expressions: tuple[sympy.Expr, ...],
        change: FloatArray,
        states: FloatArray,
        ratio: float,
        smoothed: bool,
    ) -> FloatArray:
        constants = self._starts(change[None], ratio)[1][0]
        program = _program_of(self.opened, expressions).with_constants(
            self.opened.moving, constants
        )
        return program(np.hstack([states, self._at_frames(change, smoothed)]))


@functools.lru_cache(_PROGRAMS)
def _program_of(opened: OpenPlant, expressions: tuple[sympy.Expr, ...]) -> Program:
    return assemble(opened.recorded(expressions), 32, steady=len(opened.constants))
