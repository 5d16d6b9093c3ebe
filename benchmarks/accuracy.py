"""Measures how right gridkoop's answers are, over many seeds, and prints them as Markdown.

python benchmarks/accuracy.py [estimators] [clearing] [region] [kalman] [damping] [devices]
"""

import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

import gridkoop as gk
from tables import run_parts, table

ROOT = Path(__file__).parents[1]
oracles = SimpleNamespace(**runpy.run_path(ROOT / "tests/oracles.py"))
BUSES = (3, 4, 8, 14, 16, 17, 21, 24, 26, 28)
SEEDS = range(10)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def estimators():
    model, names, rows = gk.load_case("ne39"), ["edmd", "ridge", "tls", "generator"], []
    lie, true = gk.dictionary("lie", model), oracles.after_fault(model, 16, 0.17)

    def error(runs, name):
        predicted = gk.fit(runs, lie, name).predict(true.x[0]).x
        return np.nan_to_num(oracles.angle_error(model, predicted, true.x), nan=np.inf)

    for noise in (0, 1e-5, 1e-4, 1e-3, 1e-2):
        data = [gk.sample(model, seed=seed, noise=(noise, 5 * noise)) for seed in SEEDS[:5]]
        medians = [np.median([error(runs, name) for runs in data]) for name in names]
        rows.append([noise, *(m if m < np.inf else "diverges" for m in medians)])
    table("Estimators: largest angle error in rad", ["noise, rad", *names], rows)


def _clearing_row(machine, errors, seeds, angle, speed):
    model, trials = gk.load_case("ne39", machine=machine), []
    lie = gk.dictionary("lie", model)
    for seed in seeds:
        real = oracles.real_new_england(seed, errors, machine)
        koopman = gk.fit(oracles.mild_noisy_runs(real, seed, angle, speed), lie, "generator")
        for bus in BUSES:
            true = gk.clearing_time(real, bus).seconds
            learned = gk.clearing_time(model, bus, learned=koopman)
            low, high = learned.interval
            error = 100 * abs((learned.seconds or 0) / true - 1)
            trials.append(
                [error, low <= true <= high, 100 * (high - low) / true, bool(learned.warnings)]
            )
    error, covered, width, warned = np.transpose(trials)
    unwarned = (error * (1 - warned)).max() if not warned.all() else None
    shares = [100 * covered.mean(), np.median(width), 100 * warned.mean()]
    return [len(error), np.median(error), error.max(), *shares, unwarned]


def clearing():
    every, rows = oracles.ERRORS, []
    for machine, errors, seeds, *box in (
        ("classical", ["machines"], SEEDS, 0.2, 0.4),
        ("classical", ["machines", "dispatch"], SEEDS, 0.2, 0.4),
        ("classical", ["machines", "line"], range(20), 0.2, 0.4),
        ("classical", every, SEEDS, 0.2, 0.4),
        ("classical", every, SEEDS, 0.2, 1.0),
        ("classical", every, SEEDS, 0.05, 0.1),
        ("two-axis:exciter", every, SEEDS[:3], 0.2, 1.0),
    ):
        rows.append(
            [machine, ", ".join(errors), *box, *_clearing_row(machine, errors, seeds, *box)]
        )
    headers = ["machines", "wrong in the case", "±rad", "±rad/s", "trials", "median error, %"]
    headers += ["largest error, %", "covered, %", "width, %", "warned, %", "largest unwarned, %"]
    table("Learned clearing times", headers, rows)


def region():
    smib, rows = gk.load_case("smib"), []
    true, lie = gk.region_of_attraction(smib), gk.dictionary("lie", smib)
    for angle in (0.5, 0.2):
        data = (oracles.mild_noisy_runs(smib, seed, angle, 1.0) for seed in SEEDS)
        regions = (gk.region_of_attraction(gk.fit(runs, lie, "generator")) for runs in data)
        agreed = [100 * learned.agreement(true) for learned in regions]
        rows.append([angle, *(f"{f(agreed):.2f}" for f in (min, np.median, max))])
    table("Region of attraction: agreement in %", ["±rad", "least", "median", "most"], rows)


def _kalman_row(model, koopman, true):
    std, runs = np.repeat([0.01, 0.1], len(model.angles)), []
    robust, plain = (gk.KalmanFilter(koopman, robust=choice) for choice in (True, False))
    for seed in SEEDS:
        clean = gk.measure(model, true, 0.01, seed)
        dirty = gk.measure(model, true, 0.01, seed, outliers=0.05, dropouts=0.1)
        rough, known = np.random.default_rng(seed).normal(true.x[0], std), true.x[0]
        estimate = robust.run(clean, known)
        runs.append([
            estimate.x, true.x + estimate.std, robust.run(clean).x, robust.run(dirty, known).x,
            plain.run(dirty, known).x, robust.run(clean, rough, std).x,
            oracles.extended_kalman(model, clean, rough, std, 0.01),
            oracles.extended_kalman(model, clean, known, 0.02 * koopman.extent.rms, 0.01),
        ])  # fmt: skip
    base, band, unknown, dirty, naive, ours, theirs, best = np.swapaxes(runs - true.x, 0, 1)
    return [
        *(np.abs(errors[..., model.angles]).max() for errors in (base, unknown)),
        *(rms(ours[..., k]) / rms(theirs[..., k]) for k in (model.angles, model.speeds)),
        *(rms(base[..., k]) / rms(best[..., k]) for k in (model.angles, model.speeds)),
        *(rms(errors) / rms(base) for errors in (dirty, naive)),
        100 * np.mean(np.abs(base) <= 1.96 * band),
        rms(band[..., model.angles]) / rms(base[..., model.angles]),
    ]


def kalman():
    smib, ne39 = gk.load_case("smib"), gk.load_case("ne39")
    one = gk.fit(oracles.lattice(smib), gk.dictionary("lie", smib))
    lie, severe = gk.dictionary("lie", ne39), oracles.after_fault(ne39, 16, 0.17)
    noisy = gk.fit(oracles.mild_noisy_runs(ne39, 0, speed=1.0), lie, "generator")
    swings = {
        f"smib, case {k}": (smib, one, gk.simulate(smib, 4, 0.005, smib.equilibrium + start))
        for k, start in enumerate([(-1, 12), (1.5, -15)], 1)
    } | {
        "ne39": (ne39, gk.fit(gk.sample(ne39), lie), severe),
        "ne39, trained with noise": (ne39, noisy, severe),
    }
    figures = [
        "largest angle error, rad", "the same with no `x0`", "RMS over the EKF's, angles",
        "RMS over the EKF's, speeds", "the same from the true start, angles",
        "the same from the true start, speeds", "RMS with bad data over clean",
        "the same, plain filter",
        "inside the 95 % band, %", "stated over actual RMS, angles",
    ]  # fmt: skip
    columns = [_kalman_row(*swing) for swing in swings.values()]
    table("The filter", ["", *swings], zip(figures, *columns, strict=True))


def damping():
    rows = []
    for name, modes in oracles.RINGDOWNS.items():
        ours, pencil, covered = np.concatenate(
            [oracles.damping_errors(modes, seed) for seed in range(200)]
        ).T
        rows.append([name, rms(ours), rms(pencil), 100 * covered.mean()])
    headers = ["signal", "assess", "matrix pencil", "inside the 95 % interval, %"]
    table("Ringdowns at 20 dB: RMS error of damping, in points", headers, rows)


def devices():
    results = SimpleNamespace(**runpy.run_path(ROOT / "tests/psse_results.py"))
    psse, rows = ROOT.parent / "shared/psse", []
    for folder in [
        *sorted(psse.glob("models*/*")),
        *(psse / "more_models" / n for n in results.MORE),
    ]:
        found = results.differences(folder)
        angle, field = found.get("delta", found.get("va")), found.get("efd", found.get("ve"))
        rows.append([folder.relative_to(psse), angle, found.get("vm"), field])
    table("Devices", ["case", "angle, °", "voltage, pu", "field voltage, pu"], rows)
    rows, searched = [], pd.read_csv(psse / "systems/cct.csv")
    faults = results.FAULTS | {"wecc_full": None, "activsg200": (187, 0.08), "ieee14": (4, 0.1)}
    for name, fault in faults.items():
        model, folder = results.system(psse, name), psse / "systems" / name
        run, modes = (max(folder.glob(f"{stem}*.csv")) for stem in ("trajectory", "eig_electro"))
        own = searched[searched.system == name].itertuples()
        times = [f"{gk.clearing_time(model, r.fault_bus).describe()} ({r.stable_ms})" for r in own]
        angle = fault and results.angle_difference(model, run, *fault)
        rows.append([name, angle, *results.mode_differences(model, modes), ", ".join(times)])
    table("Systems", ["system", "angles, °", "frequency, %", "damping, points", "clearing"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gk.GridkoopWarning)
    run_parts(estimators, clearing, region, kalman, damping, devices)
