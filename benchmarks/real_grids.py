"""The parts of speed.py on planners' files, which are read from ../shared/psse."""

import os
import subprocess
import sys
import time

import numpy as np

from harness import HERE, agree, run
from tables import table

SYSTEMS = HERE.parents[1] / "shared/psse"
FAULTS = {"kundur_full": (7, 0.1), "wecc_full": (12, 0.05), "activsg200": (187, 0.08)}
FAULTS["hawaii40"] = 23, 0.05, 0.1  # through j0.1 pu, as ANDES does not get past a bolted one
SAMPLED, PATIENCE = 8, 100


def raw(name):
    return next(SYSTEMS.glob(f"*systems/{name}/{name}.raw*"))


def grids(folder):
    rows = []
    for name, fault in FAULTS.items():
        ours, theirs = (
            run(folder, tool, "grids", tool, raw(name), *fault) for tool in ("gridkoop", "andes")
        )
        # ANDES does not start hawaii40 at rest, so there its swing is another.
        alike = abs(ours["swing"] / theirs["swing"] - 1) < 0.1 or name == "hawaii40"
        agree(name, theirs["finished"] and alike and ours["error"] <= theirs["error"])
        seconds = ours["warm_s"], theirs["warm_s"], theirs["warm_s"] / ours["warm_s"]
        rows.append(
            [
                name,
                ours["states"],
                *seconds,
                *(f[key] for key in ("error", "swing") for f in (ours, theirs)),
            ]
        )
    headers = ["gridkoop, s", "ANDES, s", "ratio", "error, rad", "ANDES's", "swing, rad", "ANDES's"]
    table("Real grids, 5 s with a fault", ["case", "states", *headers], rows)


def growth(folder):
    cases = {name: raw(name) for name in ("activsg200", "activsg2000", "ieee300_loads")}
    for name in ("case_illinois200", "case1354pegase", "case2869pegase", "case9241pegase"):
        cases[name] = folder / f"{name}.toml"
        cases[name].write_text(f'network = "{name}"\ntypical = true\n')
    rows = []
    for name, case in cases.items():
        f = run(folder, "gridkoop", "grids", "large", case)
        each = 1e3 * f["warm_s"] / f["buses"], 1e9 * f["evaluation_s"] / f["buses"]
        rows.append(
            [
                name,
                f["buses"],
                f["states"],
                f["build_s"],
                f["warm_s"],
                10 / f["warm_s"],
                *each,
                f["peak_mb"],
            ]
        )
    headers = ["load, s", "simulate, s", "times real time", "ms a bus", "a derivative, ns a bus"]
    table("Ten seconds with a fault", ["case", "buses", "states", *headers, "peak MB"], rows)


def screening(folder):
    ours = run(folder, "gridkoop", "grids", "screen", raw("wecc_full"))
    count = len(ours["rows"])
    picks = [ours["rows"][int((k + 0.5) * count / SAMPLED)] for k in range(SAMPLED)]
    found = [
        run(folder, "andes", "grids", "bisection", raw("wecc_full"), *row[:2], limit=PATIENCE)
        for row in picks
    ]
    done = [f["seconds"] for f in found if f]
    found = [f or {"ms": None, "failed": None, "seconds": f"over {PATIENCE}"} for f in found]
    agree("screening", all(row[3] != "failed" for row in ours["rows"]))
    table(
        "ANDES's bisections, at even steps down the ranking",
        ["bus", "trip", "gridkoop, ms", "ANDES, ms", "its runs that failed", "its time, s"],
        [
            [*row[:2], row[2] if row[2] >= 0 else row[3], f["ms"], f["failed"], f["seconds"]]
            for row, f in zip(picks, found, strict=True)
        ],
    )
    whole = run(folder, "andes", "grids", "andes", raw("wecc_full"), *FAULTS["wecc_full"])
    seconds = {
        "gridkoop, all cores": ours["seconds"],
        "ANDES, one core, projected as ten whole runs each": 10 * count * whole["warm_s"],
        f"ANDES, one core, projected from the {len(done)} that ended": count * np.mean(done),
    }
    table(
        f"All {count} N-1 clearing times of wecc_full",
        ["tool", "s", "ratio"],
        [[tool, s, s / ours["seconds"]] for tool, s in seconds.items()],
    )


def command(folder):
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)

    def seconds(*arguments):
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, *arguments], env=environment, capture_output=True, check=True
        )
        return time.perf_counter() - start

    cct = ["-m", "gridkoop", "cct", "ne39", "--bus", "16"]
    first = seconds(*cct)
    later, floor = np.median(
        [(seconds(*cct), seconds("-c", "import pandapower")) for _ in range(9)], 0
    )
    rows = {
        "gridkoop cct ne39 --bus 16": first,
        "the same again": later,
        "import pandapower": floor,
    }
    table("A command", ["what", "s", "ratio"], [[what, s, s / floor] for what, s in rows.items()])
