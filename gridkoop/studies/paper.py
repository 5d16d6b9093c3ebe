"""Section IV of Netto et al., computed afresh with one set of settings for every dictionary."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridkoop.casefiles.load import load_case
from gridkoop.estimation.kalman import KalmanFilter
from gridkoop.koopman.dictionary import dictionary
from gridkoop.koopman.fit import fit
from gridkoop.koopman.model import KoopmanModel
from gridkoop.studies import printed
from gridkoop.studies.case import Step
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, GridkoopWarning
from gridkoop.system.events import Fault
from gridkoop.system.measure import measure
from gridkoop.system.model import Model
from gridkoop.system.simulate import sample, simulate
from gridkoop.system.trajectory import Trajectory

NOISE, DT, SMIB_SECONDS, GRID_SECONDS = 0.01, 0.005, 4.0, 3.0
GRID_FAULT = Fault(16, 0.0, 0.11)
AS_PRINTED, CLOSED, RELIFTED, STILL = "Lie, sin·cos", "closed", "closed, re-lifted", "no motion"
SMIB_DICTIONARIES = {
    "Lie": "lie-paper",
    AS_PRINTED: "lie-paper:printed",
    **{f"p{degree}": f"poly:degree={degree},constant=false" for degree in (2, 3, 4)},
    **{f"rbf{size}": f"rbf:size={size}" for size in (6, 19)},
    CLOSED: "lie",
}
GRID_DICTIONARIES = {
    "Lie": "lie-paper",
    "p2": "poly:degree=2",
    "rbf311": "rbf:size=311",
    CLOSED: "lie",
}
SETTINGS = {
    "Inertia": "M = 10/ωs. The appendix states 20/ωs, but its coefficients and Table III need 10.",
    "Training, one machine": "The paper's lattice of 45 starts; 160 steps of 5 ms each; no noise.",
    "Training, 39 buses": (
        "45 starts drawn within ±0.5 rad and ±1 rad/s of equilibrium, seed 0; 160 steps."
    ),
    "Monomials": "Without a constant for one machine, with one for 39 buses: the paper's counts.",
    "Radial centres": "Drawn uniformly within the training starts' box, seed 0.",
    "Measurements": f"One frame a step, with Gaussian noise of {NOISE} pu, seed 0.",
    "Filter": "Linear and robust. Process noise is the fit's residual covariance; measurement "
    "noise includes the residual of the measurement map. It starts at the true state.",
    "Test length": f"{SMIB_SECONDS:g} s for one machine, {GRID_SECONDS:g} s for 39 buses.",
    "39-bus system": "Classical machines with the usual data and D = H; bus 39 is an infinite bus.",
    "Rounding": (
        "A linear filter that has lost track amplifies rounding, so on 39 buses its errors can "
        "differ by a third between computers."
    ),
    "39-bus test": (
        f"From the clearing of a {1000 * GRID_FAULT.duration:g} ms fault at bus {GRID_FAULT.bus}."
    ),
}


@dataclass(frozen=True, eq=False)
class Column:
    """One predictor: its model if it has one, and its absolute errors on each test."""

    koopman: KoopmanModel | None
    observability_rank: int | None
    estimates: list[FloatArray]
    errors: list[FloatArray]

    def statistics(self, test: int) -> list[float]:
        """Return Table IV's four figures."""
        errors = self.errors[test]
        return [*errors.max(axis=0).tolist(), *(errors.sum(axis=0) / [1e2, 1e3]).tolist()]


@dataclass(frozen=True, eq=False)
class Reproduction:
    smib: Model
    tests: Sequence[Trajectory]
    known: Trajectory
    columns: dict[str, Column]
    grid: Model
    grid_columns: dict[str, Column]


def lattice(smib: Model) -> list[Trajectory]:
    starts = [
        (angle, speed) for angle in np.linspace(-0.5, 0.5, 5) for speed in np.linspace(-1, 1, 9)
    ]
    return [simulate(smib, 0.8, DT, smib.equilibrium + start) for start in starts]


def reproduce(extra: Sequence[str], step: Step) -> Reproduction:
    """Compute everything; `extra` dictionaries become further columns for the one machine."""
    smib, grid = load_case("smib"), load_case("ne39-paper")
    tests = [
        simulate(smib, SMIB_SECONDS, DT, smib.equilibrium + start)
        for start in printed.STARTS.values()
    ]
    known = simulate(smib, 0.8, DT, smib.equilibrium + printed.KNOWN_START)
    cleared = simulate(grid, GRID_FAULT.duration, DT, fault=GRID_FAULT).x[-1]
    added = {name if name not in SMIB_DICTIONARIES else f"{name} (plugin)": name for name in extra}
    for name in extra:
        if dictionary(name, smib).delays:
            raise GridkoopError(
                f"The filter starts from one state, and the dictionary {name} needs a history."
            )
    # That the linear filter loses track is the finding here, and the tables show it.
    with warnings.catch_warnings(action="ignore", category=GridkoopWarning):
        columns = _columns(
            smib, lattice(smib), tests, SMIB_DICTIONARIES | added, [CLOSED, *added], step
        )
        severe = [simulate(grid, GRID_SECONDS, DT, cleared)]
        return Reproduction(
            smib,
            tests,
            known,
            columns,
            grid,
            _columns(grid, sample(grid), severe, GRID_DICTIONARIES, [CLOSED], step),
        )


def _columns(
    model: Model,
    training: list[Trajectory],
    tests: Sequence[Trajectory],
    names: dict[str, str],
    relifted: list[str],
    step: Step,
) -> dict[str, Column]:
    frames = [measure(model, test, NOISE, seed=0) for test in tests]

    def column(
        koopman: KoopmanModel | None, rank: int | None, estimates: list[FloatArray]
    ) -> Column:
        return Column(
            koopman,
            rank,
            estimates,
            [np.abs(x - test.x) for x, test in zip(estimates, tests, strict=True)],
        )

    columns = {}
    for label, name in names.items():
        step(f"{model.name}: {label}")
        koopman = fit(training, dictionary(name, model))
        for method in ("linear", "relift")[: 1 + (label in relifted)]:
            kalman, linear = KalmanFilter(koopman, NOISE, method), method == "linear"
            estimates = [
                kalman.run(pmu, test.x[0]).x for pmu, test in zip(frames, tests, strict=True)
            ]
            columns[label if linear else f"{label}, re-lifted"] = column(
                koopman, kalman.observability_rank() if linear else None, estimates
            )
    return columns | {
        STILL: column(None, None, [np.tile(model.equilibrium, (len(test.t), 1)) for test in tests])
    }


def eigenvalue_rows(label: str, koopman: KoopmanModel) -> list[tuple[complex | None, complex]]:
    """Return each of our eigenvalues, after the printed one that it stands for, if any."""
    from scipy.optimize import linear_sum_assignment

    ours = koopman.eigenvalues[koopman.eigenvalues.imag >= 0]
    theirs = np.array(printed.EIGENVALUES.get("Lie" if label == AS_PRINTED else label, []), complex)
    rows, columns = linear_sum_assignment(np.sqrt(np.abs(ours[:, None] - theirs)))
    paired = dict(zip(rows.tolist(), theirs[columns].tolist(), strict=True))
    return [(paired.get(k), complex(value)) for k, value in enumerate(ours)]


def claims(result: Reproduction) -> list[tuple[str, bool, str]]:
    """Return each of the paper's claims, whether it holds here, and the evidence."""
    models = {
        label: c.koopman
        for label, c in result.columns.items()
        if c.koopman and label in SMIB_DICTIONARIES
    }
    gaps = {
        label: max(
            abs(theirs - ours)
            for theirs, ours in eigenvalue_rows(label, koopman)
            if theirs is not None
        )
        for label, koopman in models.items()
        if label != CLOSED
    }
    found = [
        (
            f"Table III, {what}",
            max(gaps[k] for k in labels) < 2e-4,
            f"largest difference {max(gaps[k] for k in labels):.2g}",
        )
        for what, labels in (
            ("rows p2, p3 and p4", ("p2", "p3", "p4")),
            ("row Lie, with the six observables of the text", ("Lie",)),
            ("row Lie, with sin δ·cos δ for ω·sin δ", (AS_PRINTED,)),
            ("rows rbf6 and rbf19, whose centres are not given", ("rbf6", "rbf19")),
        )
    ]
    worst = max(
        np.abs(models[label].eigenvalues - printed.PRINCIPAL).min() for label in printed.EIGENVALUES
    )
    found.append(
        (
            "Every dictionary has the principal eigenvalue within 2 %",
            bool(worst < 0.02 * abs(printed.PRINCIPAL)),
            f"largest difference {worst:.2g}",
        )
    )
    rankings = {
        f"{what} angle error, case {case}": {
            k: result.columns[k].statistics(case - 1)[index] for k in printed.ERRORS
        }
        for what, index in (("peak", 0), ("summed", 2))
        for case in printed.STARTS
    }
    rankings["peak angle error, 39 buses"] = {
        k: float(result.grid_columns[k].errors[0][:, result.grid.angles].max())
        for k in ("Lie", "p2", "rbf311")
    }
    for test, errors in rankings.items():
        ranked = sorted(errors, key=errors.__getitem__)
        found.append(
            (
                f"Lie has the least {test}",
                ranked[0] == "Lie",
                ", ".join(f"{k} {errors[k]:.3g}" for k in ranked),
            )
        )
    ranks = {
        f"{k} {c.observability_rank} of {len(c.koopman.dictionary)}": c.observability_rank
        == len(c.koopman.dictionary)
        for k, c in (*result.columns.items(), *result.grid_columns.items())
        if c.koopman and k in (*printed.ERRORS, "rbf311")
    }
    found.append(
        (
            "The filter is observable with the paper's dictionaries",
            all(ranks.values()),
            ", ".join(ranks),
        )
    )
    return found
