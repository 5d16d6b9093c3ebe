"""Time and memory against the size of the grid, and of the recording."""

import time
import warnings

import numpy as np
from meter import measured, serve

import gridkoop as gk


def _hub(model):
    return max(model.machines, key=lambda unit: unit.site.power.real).site.bus


def grid(folder, name):
    model, build = measured(lambda: gk.load_case(folder / f"{name}.toml"), budget=0)
    fault = gk.Fault(_hub(model), 0.1, 0.05)
    result, clearing = measured(lambda: gk.clearing_time(model, fault.bus), budget=0)
    return {
        "machines": len(model.angles),
        "build": build,
        "clearing": clearing,
        "seconds": result.seconds,
        "switch": measured(lambda: model.switched([fault]).program, budget=1)[1],
        "simulate": measured(lambda: gk.simulate(model, 5.0, 0.01, fault=fault), budget=1)[1],
    }


def couplings(folder, name, kept):
    model = gk.load_case(folder / f"{name}.toml")
    bus = _hub(model)
    true = gk.clearing_time(model, bus).seconds
    clear = round(0.9 * true, 2)
    truth = gk.simulate(model, clear + 3, 0.01, fault=gk.Fault(bus, 0, clear)).window(clear)
    runs = gk.sample(model, 45, 3.0, 1 / 50, angle=0.2, speed=0.5)
    start = time.perf_counter()
    lie = gk.dictionary("lie", model, couplings=None if kept == "all" else int(kept))
    koopman = gk.fit(runs, lie, "generator")
    seconds = time.perf_counter() - start
    gaps = koopman.predict(truth.x[0], 3.0).x - truth.x[::2]
    error = np.ptp(gaps[:, model.angles], axis=1).max()
    return {
        "observables": len(lie),
        "fit_s": seconds,
        "error": error,
        "swing": np.ptp((truth.x - model.equilibrium)[:, model.angles], axis=1).max(),
        "warned": bool(koopman.warnings),
    }


def assess(folder, rows):
    t = np.arange(int(rows)) / 50
    swing = np.exp(-0.2 * (t - 20).clip(0)) * np.sin(4 * (t - 20).clip(0))
    x = (
        50
        + 0.02 * np.outer(swing, [1, -0.7, 0.4, -0.2])
        + np.random.default_rng(0).normal(0, 2e-4, (len(t), 4))
    )
    file = folder / "long.csv"
    np.savetxt(
        file,
        np.column_stack([t, x]),
        "%.6f",
        ",",
        header="time,f1 (Hz),f2 (Hz),f3 (Hz),f4 (Hz)",
        comments="",
    )
    return measured(lambda: gk.assess(file), budget=0)[1]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve({f.__name__: f for f in (grid, couplings, assess)})
