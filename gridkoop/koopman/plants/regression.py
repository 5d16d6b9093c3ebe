"""One plant's coefficients, from its states and terminal phasors.

The coefficients of a device's terms are tied together by its parameters, and some of those stand
inside a term, as the gain before a limit does. So the weak form is solved for the parameters, by
Gauss and Newton. The case's values only start the iteration, and stay where the data says nothing.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from scipy import sparse

from gridkoop.arrays import BoolArray, FloatArray
from gridkoop.compiled.program import assemble
from gridkoop.devices.coordinates import Coordinates
from gridkoop.devices.open_plant import PHASORS, OpenPlant, open_plant
from gridkoop.devices.plant import Plant
from gridkoop.errors import GridkoopError
from gridkoop.koopman.fitting import weak_form

DOUBT = 0.2  # of a parameter that is taken from the case
_LOOSE, _FREE = 0.5, 30.0  # how far a parameter, and a set point, go before anything resists
_OUTLIER = 4.0  # deviations at which a row counts half
_DIGITS = 1e-5  # no equation is held closer than this part of its size
_NEAR = 0.5  # a signal that comes this close to a limit may have met a lower one
_BETTER = 20.0  # the fall in the loss that shows a limit
MOST_MISFIT = 0.005  # of an equation, beyond its noise
_LEAST_BLOCKS, _FEW_ROWS = 40, 3
_LANES = 64
Runs = Sequence[tuple[FloatArray, FloatArray]]


@dataclass(frozen=True)
class Fitted:
    """`values` and `draws` (draws, names) of the parameters, and the data's `set_points`.

    `misfit` is the part of the `worst` equation that neither the model nor noise explains.
    """

    names: list[str]
    values: FloatArray
    draws: FloatArray
    set_points: dict[str, float]
    taken: list[str]
    misfit: float
    worst: str
    rank: int
    condition: float


class _Programs:
    def __init__(self, opened: OpenPlant) -> None:
        kind, steady = opened.kind, len(opened.constants)
        self.parameters = [name for name, p in kind.parameters.items() if p.continuous]
        self.differentiated = opened.slopes([*self.parameters, *opened.set_points])
        self.values = assemble(opened.tape, _LANES, steady=steady)
        self.slopes = assemble(self.differentiated.tape, _LANES, steady=steady)
        sides, self.slack = [], set[str]()
        for limit in (limit for device in kind.devices for limit in device.limits):
            for bound, slack in zip(limit.bounds, limit.slack, strict=True):
                bare = bound.xreplace({sympy.Symbol(slack): 0})
                for symbol in bare.free_symbols:
                    if symbol.name in kind.limit_parameters and not bare.diff(symbol).has(symbol):
                        self.slack.add(slack)
                        sides.append(
                            (
                                (limit.signal - bare.xreplace({symbol: 0}))
                                / (symbol * bare.diff(symbol)),
                                symbol.name,
                            )
                        )
        #: For each bound: its parameter, and how far the signal goes towards it.
        self.bounded = np.array([self.parameters.index(name) for _, name in sides], np.int64)
        self.reach = assemble(opened.recorded([ratio for ratio, _ in sides]), _LANES, steady=steady)
        used = np.isin(np.arange(len(self.parameters)), self.differentiated.columns)
        #: Whether each parameter has any effect.
        self.acts: BoolArray = used


_programs = functools.cache(_Programs)


def fit_plant(
    plant: Plant, runs: Runs, draws: int, seed: int, restarts: int, width: float | None = None
) -> Fitted:
    """Fit to `runs` of times, and of states beside phasors on the plant's base."""
    with np.errstate(all="ignore"):
        return _Regression(plant, runs, width).solve(
            draws, restarts, np.random.default_rng([4, seed])
        )


class _Regression:
    def __init__(self, plant: Plant, runs: Runs, width: float | None) -> None:
        self._plant, self._opened = plant, open_plant(plant.plant_type, "measured")
        self._programs, self._n = _programs(self._opened), len(self._opened.states)
        self._coordinates = Coordinates(plant, self._programs.parameters, through_zero=True)
        self._count, held = len(self._coordinates.names), len(self._opened.set_points)
        self._slots = [self._opened.constants.index(name) for name in self._coordinates.names]
        self._held = np.array([plant.values[name] for name in self._opened.set_points])
        self._prior = np.repeat([_LOOSE**-2, _FREE**-2], [self._count, held])
        # Where the case's limit had to be widened, the data will say how far it is.
        self._constants = self._opened.constant_values(
            plant.values | dict.fromkeys(self._programs.slack, 0.0)
        )
        self._weak_form(runs, width)
        self._noise = weak_form.noise_level(runs)
        self._target = self._rates(self._data)
        self._size = np.sqrt(np.mean(self._target**2, axis=0))
        self._size[-2:] = np.sqrt(
            np.mean((self._weights @ (self._data - self._data.mean(axis=0)))[:, -4:] ** 2)
        )
        self._size += 1e-4 * self._size.max() + 1e-30
        self._scale = self._size

    def _weak_form(self, runs: Runs, width: float | None) -> None:
        step = float(np.median(np.diff(runs[0][0])))
        width = (
            width
            or weak_form.natural_width([(t, x[:, : min(self._n, 2)]) for t, x in runs], step) / 2
        )
        pairs = [weak_form.test_functions(t, width, 3) for t, _ in runs]
        self._weights, self._slopes = (
            sparse.block_diag(part, "csr") for part in zip(*pairs, strict=True)
        )
        self._data = np.concatenate([x for _, x in runs])
        rows = np.array([weights.shape[0] for weights, _ in pairs])
        if rows.sum() < 4:
            raise GridkoopError(
                f"The runs are too short to learn machine {self._plant.site.name} from."
            )
        count = rows.sum()
        #: Where each block of rows starts whose errors are apart from the others'.
        self._blocks = np.unique(
            (np.cumsum(rows) - rows).clip(max=count - 1)
            if len(runs) >= _LEAST_BLOCKS / 2
            else np.arange(0, count, max(count // _LEAST_BLOCKS, 6))
        )

    def _rates(self, data: FloatArray) -> FloatArray:
        return np.pad(self._slopes @ data[:, : self._n], ((0, 0), (0, 2)))

    def _evaluated(self, program: str, change: FloatArray, data: FloatArray) -> FloatArray:
        constants = self._constants.copy()
        constants[self._slots] = self._coordinates.values(change[: self._count])
        points = np.empty((len(data), self._opened.moving))
        points[:, : self._n], points[:, -len(PHASORS) :] = data[:, : self._n], data[:, self._n :]
        points[:, self._n : -len(PHASORS)] = self._held + change[self._count :]
        return np.asarray(
            getattr(self._programs, program).with_constants(self._opened.moving, constants)(points)
        )

    def _errors(self, change: FloatArray) -> FloatArray:
        return np.asarray(
            self._target - self._weights @ self._evaluated("values", change, self._data)
        )

    def _loss(self, errors: FloatArray, change: FloatArray) -> float:
        loss = (
            _OUTLIER**2 * np.log1p((errors / (_OUTLIER * self._scale)) ** 2).sum()
            + self._prior @ change**2
        )
        return float(np.nan_to_num(loss, nan=np.inf))

    def _weighted_slopes(self, change: FloatArray, errors: FloatArray) -> FloatArray:
        rows, columns = self._programs.differentiated.rows, self._programs.differentiated.columns
        units = np.append(self._coordinates.slopes(change[: self._count]), np.ones(len(self._held)))
        slopes = self._weights @ self._evaluated("slopes", change, self._data)
        return np.asarray(
            np.nan_to_num(slopes[:, errors.shape[1] :], posinf=0, neginf=0)
            * units[columns]
            / np.hypot(self._scale, errors / _OUTLIER)[:, rows]
        )

    def _glimpsed(self, change: FloatArray) -> BoolArray:
        """Tell which unknowns show in a few rows only, as a gain before a limit may.

        Those rows are fitted whatever their errors, so nothing shows how large these are.
        """
        gather = np.eye(len(change))[self._programs.differentiated.columns]
        shares = self._weighted_slopes(change, self._errors(change)) ** 2 @ gather
        return np.asarray(shares.sum(axis=0) ** 2 < _FEW_ROWS * (shares**2).sum(axis=0))

    def _linearised(self, change: FloatArray, errors: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the information on the changes, and the pull of each block of rows on them."""
        rows, columns = self._programs.differentiated.rows, self._programs.differentiated.columns
        slopes = self._weighted_slopes(change, errors)
        roots = 1 / np.hypot(self._scale, errors / _OUTLIER)
        gather = np.eye(len(change))[columns]
        information = gather.T @ ((slopes.T @ slopes) * (rows[:, None] == rows)) @ gather
        return information, np.add.reduceat(
            slopes * (errors * roots)[:, rows], self._blocks
        ) @ gather

    def _inverse(self, information: FloatArray, damping: float = 0.0) -> FloatArray:
        total = information + np.diag(self._prior + (damping + 1e-14) * np.diag(information))
        size = np.sqrt(np.diag(total))
        return np.asarray(np.linalg.inv(total / np.outer(size, size)) / np.outer(size, size))

    def _descend(self, change: FloatArray, rounds: int) -> FloatArray:
        errors, damping = self._errors(change), 1e-6
        if not np.isfinite(errors).all():
            raise GridkoopError(
                f"The equations of machine {self._plant.site.name} are not defined on the data."
            )
        for _ in range(rounds):
            before = self._scale
            self._scale = np.maximum(
                1.4826 * np.median(np.abs(errors), axis=0), _DIGITS * self._size
            )
            (information, pulls), loss = (
                self._linearised(change, errors),
                self._loss(errors, change),
            )
            for _ in range(10):
                step = self._inverse(information, damping) @ (
                    pulls.sum(axis=0) - self._prior * change
                )
                trial = change + step / max(1.0, 2 * np.abs(step[: self._count]).max(initial=0))
                trial[: self._count] = self._coordinates.inside(trial[: self._count])
                if (lower := self._loss(others := self._errors(trial), trial)) <= loss:
                    break
                damping = max(30 * damping, 1e-7)
            else:
                break
            moved, change, errors, damping = (
                np.abs(trial - change).max(),
                trial,
                others,
                damping / 100,
            )
            if (loss - lower < 0.3 or moved < 3e-5) and (self._scale > 0.8 * before).all():
                break
        return change

    def _with_limits(self, change: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Return the changes with the limits that the data met, and which of them it did not meet.

        A limit that is out of reach has no slope. So each one that is near is drawn in, and is
        let go again unless the data holds it there.
        """
        bounded, start = self._programs.bounded, self._coordinates.start
        idle = np.isin(np.arange(len(change)), bounded)
        if not len(bounded):
            return change, idle

        def reached(change: FloatArray) -> FloatArray:
            reach = np.zeros(self._count)
            np.fmax.at(reach, bounded, np.fmax.reduce(self._evaluated("reach", change, self._data)))
            return np.where(start == 0, 0, reach)

        def scaled(change: FloatArray, factors: FloatArray) -> FloatArray:
            values = self._coordinates.values(change[: self._count]) * factors
            return np.append(self._coordinates.change(values), change[self._count :])

        reach = reached(change)
        if (short := (reach > _NEAR) & (reach < 1)).any():
            change = self._descend(scaled(change, np.where(short, 0.97 * reach, 1)), 8)
            reach = reached(change)
        loss = self._loss(self._errors(change), 0 * change)
        for k in np.unique(bounded):
            value = self._coordinates.values(change[: self._count])[k]
            factors = np.where(
                np.arange(self._count) == k,
                max(start[k] / value if value else 1, 1.05 * reach[k]),
                1,
            )
            loosened = scaled(change, factors) if start[k] else change
            other = self._loss(self._errors(loosened), 0 * change) if reach[k] > 0.9 else loss
            if other < loss + _BETTER:
                change, loss = loosened, other
            else:
                idle[k] = False
        return change, idle

    def _unexplained(self, change: FloatArray, random: np.random.Generator) -> FloatArray:
        """Return each equation's error beyond that of the noise, as a part of its size."""
        errors, data = self._errors(change), random.normal(self._data, self._noise)
        noisier = self._rates(data) - self._weights @ self._evaluated("values", change, data)
        own, due = (1.4826 * np.nanmedian(np.abs(e), axis=0) for e in (errors, noisier - errors))
        return np.asarray(np.sqrt((own**2 - (1.5 * due) ** 2).clip(0)) / self._size)

    def _best_of_several_starts(self, restarts: int, random: np.random.Generator) -> FloatArray:
        """A curve whose knee starts beyond the data has no slope, so a misfit gets other starts."""
        best, slopes = self._descend(np.zeros(len(self._prior)), 40), self._programs.differentiated
        left, scale = self._unexplained(best, random), self._scale
        for _ in range(restarts):
            if not left.max() > MOST_MISFIT / 10:
                break
            start, own = best.copy(), slopes.columns[slopes.rows == left.argmax()]
            start[own] = random.normal(0, 0.3, len(own)) * np.isin(
                own, np.flatnonzero(self._coordinates.start)
            )
            start[: self._count] = self._coordinates.inside(start[: self._count])
            if np.isfinite(self._errors(start)).all():
                other = self._descend(start, 25)
                if (less := self._unexplained(other, random)).max() < 0.7 * left.max():
                    best, left, scale = other, less, self._scale
        self._scale = scale
        return best

    def solve(self, count: int, restarts: int, random: np.random.Generator) -> Fitted:
        change, idle = self._with_limits(self._best_of_several_starts(restarts, random))
        information, pulls = self._linearised(change, self._errors(change))
        idle |= self._glimpsed(change)
        information[idle] = information[:, idle] = pulls[:, idle] = 0
        inverse, own = self._inverse(information), slice(self._count)
        left = np.diag(inverse)[own] * self._prior[own]
        acting = self._programs.acts & (self._coordinates.start != 0)
        unexplained = self._unexplained(change, random)
        # Each block's pull is drawn anew, and so is the case's error where that is all there is.
        errors = (
            DOUBT * random.normal(size=(count, len(change))) * np.append(acting, 0 * self._held)
        )
        pushes = random.normal(size=(count, len(pulls))) @ (pulls - pulls.mean(axis=0))
        changes = (pushes + self._prior * errors) @ inverse + min(
            unexplained.max() / DOUBT, 1
        ) * errors
        names, sizes = self._coordinates.names, np.linalg.eigvalsh(information[own, own])
        seen = sizes[sizes > self._prior[0]] if self._count else sizes
        ruled = self._plant.plant_type.worked_out
        every = np.vstack([change, change + changes])
        held = (self._held + every[:, self._count :])[
            :, [self._opened.set_points.index(n) for n in ruled]
        ]
        values = np.hstack([self._coordinates.values(every[:, own]), held])
        return Fitted(
            [*names, *ruled],
            values[0],
            values[1:],
            dict(
                zip(
                    self._opened.set_points,
                    (self._held + change[self._count :]).tolist(),
                    strict=True,
                )
            ),
            [name for name, unknown in zip(names, acting & (left > 0.1), strict=True) if unknown],
            float(unexplained.max()),
            [*self._opened.states, "the stator", "the stator"][int(unexplained.argmax())],
            len(seen),
            float(np.sqrt(seen.max() / seen.min())) if len(seen) else np.inf,
        )
