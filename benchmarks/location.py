"""How often `locate` names the right region on the 240-bus WECC system. The arguments are the
levels of load noise. The thresholds were set on seeds below 120, and these start at 1000.
"""

import sys
import time
import warnings
from collections import Counter

import numpy as np

import gridkoop as gk
from harness import HERE
from real_grids import raw
from tables import table

sys.path.append(str(HERE.parent / "tests"))
from forced_cases import Forcing, Grid

KINDS = ("plain", "at a mode", "square wave", "drifting", "two sources")


def forcing_of(grid, random, kind, place):
    modes = [p for p in grid.poles if 0.2 < p.imag / 2 / np.pi < 1.5 and -p.real < 0.15 * abs(p)]
    while True:
        name = random.choice([name for name in grid.inputs if name.startswith(place)])
        hz = (
            random.choice(modes).imag / 2 / np.pi
            if kind == "at a mode"
            else random.uniform(0.25, 2)
        )
        wave, drift = "square" if kind == "square wave" else "sine", 0.1 * (kind == "drifting")
        if (own := grid.limited(Forcing(name, hz, random.uniform(10, 60), wave, drift))).mw >= 10:
            return own


def case(grid, seed, forced, noise):
    random, kind = np.random.default_rng(seed), KINDS[seed % 5]
    places = [("pref", "vref", "load")[(seed + k) % 3] for k in range(1 + (kind == "two sources"))]
    forcings = [forcing_of(grid, random, kind, place) for place in places] * forced
    watched = [grid.bus(own) for own in forcings if random.random() < 0.6]
    return (
        kind,
        forcings,
        grid.record(forcings, grid.layout(random, watched=watched), random, noise),
    )


def outcome(grid, own, found):
    near = found[(found.frequency_hz - own.hz).abs() < 0.03 + own.hz * own.drift / 2]
    for row in near.itertuples():
        if int(grid.bus(own)) in row.buses:
            return "right", row
    return "not found" if near.empty else "wrong" if near.status.eq(
        "located"
    ).any() else "undetermined", None


def main(first, noise):
    grid, results, sizes, causes, times = Grid(gk.load_case(raw("wecc240"))), [], [], Counter(), []
    for seed in range(first, first + 100):
        kind, forcings, record = case(grid, seed, True, noise)
        start = time.perf_counter()
        found = gk.locate(record, grid.model)
        times.append(time.perf_counter() - start)
        outcomes = [outcome(grid, own, found) for own in forcings]
        true = {int(grid.bus(own)) for own in forcings}
        extra = any(buses and not true.intersection(buses) for buses in found.buses)
        words = [word for word, _ in outcomes if word != "right"]
        results.append((kind, "wrong" if extra else next(iter(words), "right")))
        for own, (_, row) in zip(forcings, outcomes, strict=True):
            sizes += [len(row.buses)] if row else []
            if row and len(row.buses) == 1 and own.input[:4] != "load":
                right = {"pref": "governor", "vref": "exciter"}[own.input[:4]]
                causes[
                    "right"
                    if row.cause == right
                    else "wrong"
                    if isinstance(row.cause, str)
                    else "not told"
                ] += 1
    words, counts = ("right", "wrong", "undetermined", "not found"), Counter(results)
    table(
        f"Loads that move by {noise:.1%}",
        ["kind", *words],
        [[k, *(counts[k, w] for w in words)] for k in KINDS],
    )
    quiet = [gk.locate(case(grid, first + 100 + k, False, noise)[2], grid.model) for k in range(20)]
    named = sum(found.status.eq("located").any() for found in quiet)
    print(f"Unforced cases with a source: {named} of {len(quiet)}.")
    large = np.sum(np.greater(sizes, 20))
    print(f"Regions of one bus: {sizes.count(1)} of {len(sizes)}; of over 20 buses: {large}.")
    print(
        f"Causes: {dict(causes)}. Seconds a case: {np.median(times):.2f}, at most {max(times):.2f}."
    )


def barely_damped():
    """Kundur's system with no stabilisers has a mode of 1 % damping, and here no forcing."""
    model = gk.load_case("kundur-detailed")
    grid = Grid(model.tuned({k: 0 for k in model.parameters() if k.startswith("STAB1.K_T")}))
    layout, seeds = (list(grid.label), grid.ends[::2]), range(1000, 1050)
    records = (grid.record([], layout, np.random.default_rng(seed)) for seed in seeds)
    named = sum(gk.locate(record, grid.model).status.eq("located").any() for record in records)
    print(f"Cases of a mode of 1 % damping with a source: {named} of {len(seeds)}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gk.GridkoopWarning)
    barely_damped()
    for level in map(float, sys.argv[1:] or (0.001, 0.003)):
        main(1000, level)
