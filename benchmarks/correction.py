"""Measures the learned correction on grids whose true controls differ from the case's.

python benchmarks/correction.py [SYSTEM:FAULTS:DICTIONARY:SEEDS ...]

For example new-england:severe:lie:10. The dictionary "none" fits the parameters alone, and "case"
leaves the case as it is. Each seed is printed as it ends, and a table in Markdown at the end.
"""

import json
import re
import resource
import runpy
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import gridkoop as gk
from tables import table

ROOT = Path(__file__).parents[1]
oracles = SimpleNamespace(**runpy.run_path(ROOT / "tests/oracles.py"))
IMPEDANCES = {"severe": 0.005j, "mild": 0.03j}
#: For each system, the buses of the recorded faults and those of the clearing times.
BUSES = {
    "new-england": ((16, 4, 26, 21), (3, 8, 16, 21, 24, 26, 28)),
    "kundur": ((7, 9, 6, 10), (5, 7, 8, 9, 11)),
    "ieee14": ((4, 5, 9, 2), (1, 2, 3, 4, 5)),
}
EVERY = [
    f"{system}:{faults}:{name}:10"
    for system in BUSES
    for faults in IMPEDANCES
    for name in ("case", "none", "linear", "poly", "lie")
]


def _models(system, folder):
    """Return the true grid, and its case with generic controls."""
    if system == "kundur":
        gk.register(devices=oracles.UNUSUAL_DEVICES)
        source, text = (
            "kundur-detailed",
            gk.load_case("kundur-detailed").grid.recipe.dyr.path.read_text(),
        )
        text = re.sub(r"(?m)^.*'(EXST1|STAB1)'.*\n", "", text)
        text += "".join(oracles.UNUSUAL.format(bus=bus) for bus in range(1, 5))
    else:
        shared = ROOT.parent / "shared/psse/systems/ieee14"
        source = (
            ROOT / "examples/new-england.raw"
            if system == "new-england"
            else next(shared.glob("*.raw"))
        )
        text = source.with_suffix(".dyr").read_text()
    (folder / "true.dyr").write_text(text)
    generic = oracles.with_generic_controls(text, folder / "case.dyr")
    return (gk.load_case(source, dynamics=path) for path in (folder / "true.dyr", generic))


def _trial(system, faults, name, seed):
    warnings.simplefilter("ignore", gk.GridkoopWarning)
    with tempfile.TemporaryDirectory() as folder:
        true, model = _models(system, Path(folder))
    real, (recorded, buses) = oracles.real_plants(true, seed), BUSES[system]
    # The weak grid needs faults of a higher impedance for the same dips of the voltage.
    impedance = IMPEDANCES[faults] * (6 if system == "ieee14" else 1)
    events = [gk.Fault(bus, 1.0117, 0.0833, impedance=impedance) for bus in recorded]
    records, start = oracles.terminal_records(real, events, 60, 2e-4, seed), time.process_time()
    if name != "case":
        model = gk.calibrate(
            model, records, workers=1, correction=None if name == "none" else name
        ).model
    found = {"seconds": (time.process_time() - start) / len(events) / len(model.machines)}
    found["peak_mb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    found |= {"damping": oracles.mode_damping_errors(real, model).tolist(), "times": []}
    for bus in buses:
        if exact := gk.clearing_time(real, bus).seconds:
            row = gk.screen(model, [(bus, None)], workers=1).iloc[0].dropna()
            # A time that is not found counts as zero, which is an error of 100 %.
            ours = [row.get(f"{key}_ms", 0) / 1e3 for key in ("clearing_time", "low", "high")]
            found["times"].append([exact, *ours])
    print(json.dumps({"run": [system, faults, name], "seed": seed, **found}), file=sys.stderr)
    return found


def summary(trials):
    exact, ours, low, high = np.transpose([row for trial in trials for row in trial["times"]])
    errors, damping = 100 * np.abs(ours / exact - 1), np.concatenate([t["damping"] for t in trials])
    intervals = [
        100 * np.mean((low <= exact) & (exact <= high)),
        np.median(50 * (high - low) / exact),
    ]
    return [
        len(trials),
        np.median(damping),
        damping.max(),
        100 * np.mean(damping <= 0.5),
        np.median(errors),
        errors.max(),
        *(intervals if high.any() else [None, None]),
        np.median([trial["seconds"] for trial in trials]),
    ]


HEADERS = [
    "system, faults, correction",
    "seeds",
    "damping error, points: median",
    "largest",
    "within 0.5, %",
    "clearing time error, %: median",
    "largest",
    "covered, %",
    "half width, %",
    "s a plant and record",
]

if __name__ == "__main__":
    rows = []
    with ProcessPoolExecutor(max_tasks_per_child=1) as pool:
        runs = [text.split(":") for text in sys.argv[1:] or EVERY]
        jobs = [[pool.submit(_trial, *run, k) for k in range(int(count))] for *run, count in runs]
        for run, own in zip(runs, jobs, strict=True):
            rows.append([", ".join(run[:3]), *summary([job.result() for job in own])])
    table("A case with the wrong controls", HEADERS, rows)
