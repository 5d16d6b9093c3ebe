"""Measures learning, calibration and filtering plant by plant, and prints them as Markdown.

python benchmarks/plants.py [learning] [noisy] [regression] [exact] [scale] [calibration]
    [validation] [outside] [kalman]
"""

import contextlib
import itertools
import resource
import runpy
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import gridkoop as gk
from gridkoop.studies.plants import wrong_case
from tables import run_parts, table

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
oracles = SimpleNamespace(**runpy.run_path(ROOT / "tests/oracles.py"))
BUSES = (3, 8, 16, 21, 24, 26, 28)


def _system(name):
    return gk.load_case(next((SHARED / "psse/systems" / name).glob("*.raw*")))


def _learned(real, case, **sampling):
    return gk.fit(gk.sample(real, **sampling), gk.dictionary("lie-plants", case), "generator")


def _swing_error(real, case, koopman, bus, trip):
    fault = gk.Fault(bus, 0.1, round(0.9 * gk.clearing_time(real, bus, trip).seconds, 3), trip)
    true = gk.simulate(real, 3.1 + fault.duration, fault=fault)
    learned = gk.simulate(case, true.t[-1], fault=fault, learned=koopman)
    return oracles.angle_error(real, learned.x, true.x)


def learning():
    rows = []
    for real in (gk.load_case("ne39-detailed"), _system("wecc_full")):
        some = real.contingencies()[:: len(real.contingencies()) // 12]
        found = gk.screen(real, some).query("status == 'found'")
        every = gk.screen(real).set_index(["bus", "trip"]) if len(real.angles) == 10 else None
        for limits in (False, True):
            errors, gaps = [], []
            for seed in range(3):
                case = wrong_case(real, seed, limits)
                koopman = _learned(real, case, seed=seed)
                errors += [
                    _swing_error(real, case, koopman, r.bus, r.trip) for r in found.itertuples()
                ]
                if every is not None:
                    own = gk.screen(koopman.placed(case).stating()).set_index(["bus", "trip"])
                    gaps.append((own.clearing_time_ms - every.clearing_time_ms).abs().max())
            within = 100 * np.mean(np.less(errors, 0.01))
            rows.append(
                [
                    real.name,
                    "wrong" if limits else "right",
                    len(errors),
                    np.median(errors),
                    max(errors),
                    within,
                    max(gaps, default=None),
                ]
            )
    headers = ["case", "limits", "faults", "median error, rad", "largest", "within 0.01, %"]
    table("Learned plants", [*headers, "N-1 clearing times, ms"], rows)


def _clearing_trials(real, case, buses=BUSES, **options):
    trials = []
    for bus in buses:
        true, found = gk.clearing_time(real, bus).seconds, gk.screen(case, [(bus, None)], **options)
        if true and found.status[0] == "found":
            ours, low, high = (
                found[key][0] / 1000 for key in ("clearing_time_ms", "low_ms", "high_ms")
            )
            trials.append(
                [100 * abs(ours / true - 1), low <= true <= high, 50 * (high - low) / true]
            )
    return trials


def _summary(trials):
    error, covered, half = np.transpose(trials)
    return [
        len(error),
        np.median(error),
        error.max(),
        100 * covered.mean(),
        np.median(half),
        np.quantile(error, 0.9),
    ]


SUMMARY = [
    "trials",
    "median error, %",
    "largest, %",
    "covered, %",
    "half width, %",
    "90 % of errors, %",
]


def noisy():
    case, trials = gk.load_case("ne39", machine="two-axis:exciter"), []
    for seed in range(20):
        real = wrong_case(case, seed)
        runs = oracles.mild_noisy_runs(real, seed, 0.2, 1)
        trials += _clearing_trials(
            real, case, learned=gk.fit(runs, gk.dictionary("lie-plants", case), "generator")
        )
    table("Two-axis machines with exciters, from noisy data", SUMMARY, [_summary(trials)])


def regression():
    gk.register(estimators={"least-squares": oracles.weak_least_squares})
    real, rows = gk.load_case("kundur-detailed"), []
    heavy = real.tuned({k: 1.25 * h for k, h in real.parameters().items() if k.startswith("H_")})
    cases = {"every H, by 25 %": heavy, "all but the limits, by 15 to 20 %": wrong_case(real, 0)}
    estimators = ("generator", "least-squares", "edmd", "ridge")
    for (name, case), noise in itertools.product(cases.items(), (0, 1e-4)):
        runs, plants = gk.sample(real, noise=noise), gk.dictionary("lie-plants", case)
        fits = [None, *(gk.fit(runs, plants, estimator) for estimator in estimators)]
        times = [gk.clearing_time(case, 7, "7-8:1", learned=fit) for fit in fits]
        rows.append([name, noise, *(1000 * t.seconds if t.seconds else t.status for t in times)])
    table("Regressions on the plants' terms", ["wrong", "noise", "the case", *estimators], rows)


def exact():
    case, rows = gk.load_case("kundur-detailed"), []
    true = gk.clearing_time(case, 7, "7-8:1").seconds
    for kind in oracles.POOR_DATA:
        found, blamed = [], 0
        for seed in range(10):
            plants = oracles.fitted_on_poor_data(case, kind, seed)
            found.append(gk.clearing_time(case, 7, "7-8:1", learned=plants))
            blamed += any("structure" in warning for warning in plants.warnings)
        errors = [100 * abs(own.seconds / true - 1) for own in found]
        low, high = np.transpose([own.interval for own in found])
        covered = 100 * np.mean((low <= true) & (true <= high))
        rows.append([kind, max(errors), covered, np.median(50 * (high - low) / true), blamed])
    headers = ["data", "largest error, %", "covered, %", "half width, %", "structure warnings"]
    table("An exact case, and data that says little", headers, rows)


def _scaled(name):
    import pandapower.networks

    warnings.simplefilter("ignore", gk.GridkoopWarning)
    if name.startswith("case"):
        real = gk.from_pandapower(getattr(pandapower.networks, name)(), typical=True)
    else:
        real = _system(name)
    case, runs = wrong_case(real, 0), gk.sample(real, angle=0.2)
    start = time.perf_counter()
    koopman = gk.fit(runs, gk.dictionary("lie-plants", case), "generator")
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    error = _swing_error(real, case, koopman, real.severest_bus(), None)
    return [
        name,
        len(real.machines),
        koopman.summary.unknowns,
        seconds,
        peak / 1e3,
        error,
        "yes" if koopman.warnings else "no",
    ]


def scale():
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        rows = list(
            pool.map(
                _scaled, ["case118", "case1354pegase", "activsg200", "nordic44", "activsg2000"]
            )
        )
    headers = [
        "case",
        "plants",
        "parameters",
        "fit, s",
        "peak MB",
        "angle error, rad",
        "warns",
    ]
    table("Scale", headers, rows)


def calibration():
    case, rows = gk.load_case("ne39-detailed"), []
    for events, rate, noise, seeds in ((4, 60, 2e-4, 40), (1, 30, 1e-3, 200)):
        trials, seconds, warned = [], [], []
        for seed in range(seeds):  # each has its own plants, noise and fault, so none are related
            real = oracles.real_plants(case, seed)
            records = oracles.terminal_records(
                real, oracles.MILD_EVENTS[:events], rate, noise, seed
            )
            start = time.perf_counter()
            result = gk.calibrate(case, records, workers=1)
            seconds.append((time.perf_counter() - start) / (10 * events))
            trials += _clearing_trials(real, result.model, [BUSES[seed % len(BUSES)]])
            warned.append(bool(result.warnings))
        rows.append(
            [
                f"{events} at {rate} Hz, {noise:g} pu",
                *_summary(trials),
                100 * np.mean(warned),
                np.median(seconds),
            ]
        )
    table("Calibration", ["events", *SUMMARY, "warned, %", "s a plant and record"], rows)


def validation():
    case, rows = gk.load_case("ne39-detailed"), []
    faults = {
        "right": {},
        "H": {"H_33": 1.1 * case.parameters()["H_33"]},
        "off": {"STAB1.K_T_35": 0},
    }
    for rate, noise in ((60, 2e-4), (30, 1e-3)):
        shares = []
        for name, change in faults.items():
            machines = None if name == "right" else [key[-2:] for key in change]
            events, real = oracles.MILD_EVENTS * 3, case.tuned(change)
            records = oracles.terminal_records(real, events, rate, noise, 0, machines=machines)
            shares.append(100 * (~gk.validate(case, records).table.agrees).mean())
        rows.append([f"{rate} Hz, {noise:g} pu", *shares])
    table(
        "Validation: records that disagree, %", ["", "right", "H 10 % off", "stabiliser off"], rows
    )


def outside():
    rows = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, given in oracles.playback_cases(SHARED / "pmu").items():
            result = gk.calibrate(given["model"], given["records"], base_mva=given["base_mva"])
            before, after = (
                gk.validate(**given | {"model": m}).table.iloc[0]
                for m in (given["model"], result.model)
            )
            figures = [
                f"{before[key]:.3g}, {after[key]:.3g}"
                for key in ("playback_mw", "playback_mvar", "error_pct")
            ]
            rows.append([name, *figures, result.table.estimate["H_1"]])
    table(
        "Outside records, before and after",
        ["", "MW", "Mvar", "% of the response", "H, s"],
        rows,
    )


def kalman():
    case, rows = gk.load_case("ne39-detailed"), []
    real = oracles.real_plants(case, 0)
    mild = oracles.terminal_records(real, oracles.MILD_EVENTS, 60, 2e-4, 0)
    fault = gk.Fault(16, 1.0117, 0.95 * gk.clearing_time(real, 16, "16-17").seconds, "16-17")
    true = gk.simulate(real, 11, 1 / 60, fault=fault)
    late, (record,) = (
        true.t > fault.start + fault.duration + 0.1,
        oracles.terminal_records(real, [fault], 60, 1e-3, 0),
    )
    for name, model in {
        "true": real,
        "calibrated": gk.calibrate(case, mild).model,
        "the case's": case,
    }.items():
        gk.estimate(model, record)
        start = time.perf_counter()
        found = gk.estimate(model, record)
        seconds = time.perf_counter() - start
        rows.append(
            [
                name,
                np.abs(found.x - true.x)[late, :10].max(),
                11 / seconds,
                "yes" if found.warnings else "no",
            ]
        )
    table("The filter", ["plants", "largest angle error, rad", "times real time", "warns"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gk.GridkoopWarning)
    run_parts(learning, noisy, regression, exact, scale, calibration, validation, outside, kalman)
