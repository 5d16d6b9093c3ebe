"""Measures `assess` on ambient noise and forced oscillations, and prints tables as Markdown.

python benchmarks/ambient.py [hour] [damping] [false] [wander]
"""

import resource
import runpy
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import gridkoop as gk
from tables import run_parts, table

oracles = SimpleNamespace(**runpy.run_path(Path(__file__).parents[1] / "tests/oracles.py"))
SEEDS = range(15)


def _random_modes(seed):
    random = np.random.default_rng(seed)
    bands = random.permutation([(0.25, 0.4), (0.55, 0.8), (1.05, 1.5)])[: 1 + seed % 3]
    return [(random.uniform(*band), random.uniform(3, 15)) for band in bands]


def _errors(run, modes):
    """Yield each mode's error of damping over the bound, and whether its interval holds it."""
    found = gk.assess(run).modes.query("kind == 'ambient'")
    for hz, pct in modes:
        near = found.iloc[np.argsort(np.abs(found.frequency_hz - hz))[:1]]
        if len(near) and abs((mode := near.iloc[0]).frequency_hz - hz) < 0.1 * hz:
            bound = 100 * np.sqrt(pct / 100 / (2 * np.pi * hz * run.t[-1]))
            yield (
                (mode.damping_pct - pct) / bound,
                mode.damping_low_pct <= pct <= mode.damping_high_pct,
            )
        else:
            yield np.nan, np.nan


def damping():
    kundur, rows = gk.load_case("kundur"), []
    own = kundur.modes()[["frequency_hz", "damping_pct"]].to_numpy()

    def plain(seed, minutes):
        return oracles.ambient(seed, minutes, modes := _random_modes(seed)), modes

    def forced(seed, minutes):
        modes = _random_modes(seed)
        return oracles.ambient(seed, minutes, modes, tone=(modes[0][0] + 0.01, 0, np.inf)), modes

    def loaded(seed, minutes):
        return oracles.randomly_loaded(kundur, seed, minutes), own

    for name, make in {"noise": plain, "and a tone": forced, "`kundur`": loaded}.items():
        for minutes in (10, 20):
            error, covered = np.transpose(
                [e for seed in SEEDS for e in _errors(*make(seed, minutes))]
            )
            found, rms = 100 * np.isfinite(error).mean(), np.sqrt(np.nanmean(error**2))
            rows.append([name, minutes, len(error), found, rms, 100 * np.nanmean(covered)])
    headers = [
        "driven by",
        "minutes",
        "modes",
        "found, %",
        "RMS error over the bound",
        "covered, %",
    ]
    table("Ambient damping", headers, rows)


def false():
    kinds = [
        {*gk.assess(oracles.coloured_noise(seed)).modes.kind} for seed in range(4 * len(SEEDS))
    ]
    shares = [
        100 * np.mean([bool(own & sought) for own in kinds])
        for sought in ({"ambient", "ringdown"}, {"forced"})
    ]
    table(
        "Coloured noise", ["records", "with a mode, %", "with a tone, %"], [[len(kinds), *shares]]
    )


def wander():
    found = []
    for run, start in map(oracles.ringdown_in_wander, range(4 * len(SEEDS))):
        result = gk.assess(run)
        modes = result.modes.query(
            "kind == 'ringdown' and 0.33 < frequency_hz < 0.37 and 7 < damping_pct < 13"
        )
        found.append(len(modes) > 0 and abs((result.disturbance_s or 0) - start) < 0.5)
    table("A ringdown in a wander", ["records", "found, %"], [[len(found), 100 * np.mean(found)]])


def hour():
    run = oracles.ambient(0, 60, [(0.3, 8), (0.7, 5), (1.2, 10)], 100, (0.9, 1000, 2000))
    start = time.perf_counter()
    modes = gk.assess(run).modes
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    table(
        "An hour of 100 channels",
        ["s", "peak MB", "modes and tones"],
        [[seconds, peak / 1e3, len(modes)]],
    )


if __name__ == "__main__":
    run_parts(hour, damping, false, wander)
