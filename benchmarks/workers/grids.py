"""Raw and dyr files in gridkoop and in ANDES: one fault, and all N-1 clearing times."""

import json
import time
import warnings
from itertools import pairwise

import numpy as np
from meter import measured, serve

START, END = 0.1, 5.0


def _finely(run):
    """Return the states at a run's times from scipy's integrator, at a tolerance of 1e-10."""
    from scipy.integrate import solve_ivp

    x, out = run.x[0], np.empty_like(run.x)
    for (start, stage), (end, _) in pairwise([*run.stages, (run.t[-1], None)]):
        solved = solve_ivp(
            lambda _, x, stage=stage: stage.rhs(x),
            (start, end),
            x,
            rtol=1e-10,
            atol=1e-10,
            dense_output=True,
        )
        x, inside = solved.y[:, -1], (run.t >= start) & (run.t <= end)
        out[inside] = solved.sol(run.t[inside]).T
    return out


def gridkoop(folder, raw, bus, seconds, reactance=1e-4):
    import gridkoop as gk

    model, fault = (
        gk.load_case(raw),
        gk.Fault(bus, START, float(seconds), impedance=1j * float(reactance)),
    )
    run, figures = measured(lambda: gk.simulate(model, END, 1 / 30, fault=fault))
    angles = run.x[:, model.angles]
    return figures | {
        "states": len(model.states),
        "error": np.ptp(angles - _finely(run)[:, model.angles], axis=1).max(),
        "swing": np.ptp(angles - angles[0], axis=1).max(),
    }


def _andes_system(raw, bus, seconds, trip=None, reactance=1e-4):
    """Return a system that is ready to run, with none of its files' own events."""
    import andes

    andes.config_logger(stream_level=50)
    system = andes.load(
        raw, addfile=raw.replace(".raw", ".dyr"), setup=False, default_config=True, no_output=True
    )
    own = system.Toggle.n
    system.add("Fault", {"bus": int(bus), "tf": START, "tc": START + seconds, "xf": reactance})
    if trip:
        ends, lines = set(map(int, trip.partition(":")[0].split("-"))), system.Line
        line = next(
            k
            for k, *at in zip(lines.idx.v, lines.bus1.v, lines.bus2.v, strict=True)
            if set(at) == ends
        )
        system.add("Toggle", {"model": "Line", "dev": line, "t": START + seconds})
    system.setup()
    system.Toggle.u.v[:own] = 0
    system.PFlow.run()
    system.TDS.config.tf, system.TDS.config.no_tqdm = END, 1
    return system


def _angles(system):
    series = system.dae.ts
    times, first = np.unique(series.t, return_index=True)
    models = [model for model in system.SynGen.models.values() if model.n]
    return times, series.x[first][:, np.concatenate([m.delta.a[m.u.v > 0] for m in models])]


def andes(folder, raw, bus, seconds, reactance=1e-4):
    from scipy.interpolate import CubicSpline

    ready = []

    def prepare(**settings):
        ready[:] = [_andes_system(raw, bus, float(seconds), None, float(reactance))]
        vars(ready[0].TDS.config).update(criteria=0, **settings)
        ready[0].TDS.init()

    finished, figures = measured(lambda: ready[0].TDS.run(), prepare, budget=8)
    t, angles = _angles(ready[0])
    prepare(tstep=0.002, tol=1e-6)
    finished &= ready[0].TDS.run()
    return figures | {
        "finished": bool(finished),
        "error": np.ptp(angles - CubicSpline(*_angles(ready[0]))(t), axis=1).max(),
        "swing": np.ptp(angles - angles[0], axis=1).max(),
    }


def bisection(folder, raw, bus, trip):
    """ANDES's clearing time by ten halvings of a second. A run stops once it has passed 180°."""
    low, high, spent, failed = 0, 1024, 0.0, 0
    while high - low > 1:
        middle = (low + high) // 2
        system = _andes_system(raw, bus, middle / 1000, trip)
        system.TDS.init()
        start = time.perf_counter()
        stable = system.TDS.run()
        spent += time.perf_counter() - start
        failed += not stable and np.ptp(_angles(system)[1][-1]) < np.pi
        low, high = (middle, high) if stable else (low, middle)
    return {"seconds": spent, "ms": low, "failed": int(failed)}


def voltages(folder, raw, dyr, bus, reactance):
    """Each bus's voltage through a fault of 0.1 s. A composite load in the file is one motor."""
    import gridkoop as gk

    fault = gk.Fault(bus, START, 0.1, impedance=1j * float(reactance))
    model = gk.load_case(raw, dynamics=dyr)
    # ANDES leaves a compensator out of the exciter's initial set point.
    values = model.machines[0].values
    step = gk.SetPointStep(1, "vref", values["@v"] - values.get("@vcomp", values["@v"]), 0.0)
    run = gk.simulate(model, END, 0.01, None, fault, [step], record=["vm_*"]).to_frame()
    angles = run.filter(like="delta_").to_numpy()
    return {
        "t": run.index,
        "v": run.filter(like="vm_").to_numpy(),
        "angle": np.ptp(angles, axis=1),
    }


def andes_voltages(folder, raw, dyr, bus, reactance, added="{}"):
    """The `added` models are those that ANDES cannot read from a dyr file."""
    import andes
    from andes.linsolvers.solverbase import Solver

    andes.config_logger(stream_level=50)
    system = andes.load(raw, addfile=dyr, setup=False, default_config=True, no_output=True)
    system.add("Fault", {"bus": int(bus), "tf": START, "tc": START + 0.1, "xf": float(reactance)})
    for model, values in json.loads(added).items():
        system.add(model, values)
    system.setup()
    if system.Motor3.n:  # its default solver crashes on a motor
        system.PFlow.solver, system.TDS.solver = Solver("spsolve"), Solver("spsolve")
    system.PFlow.run()
    drawn = {"p0": system.Motor3.p.v[0], "q0": system.Motor3.q.v[0]} if system.Motor3.n else {}
    vars(system.TDS.config).update(tf=END, no_tqdm=1, tstep=0.002, tol=1e-7, criteria=0)
    system.TDS.run()
    t, angles = _angles(system)
    first = np.unique(system.dae.ts.t, return_index=True)[1]
    found = {
        "t": t,
        "v": system.dae.ts.y[first][:, system.Bus.v.a],
        "angle": np.ptp(angles, axis=1),
    }
    return found | drawn


def screen(folder, raw):
    import gridkoop as gk

    model = gk.load_case(raw)
    start = time.perf_counter()
    table = gk.screen(model)
    seconds, searched = time.perf_counter() - start, table[table.status != "islands the grid"]
    rows = searched.fillna({"clearing_time_ms": -1})[["bus", "trip", "clearing_time_ms", "status"]]
    return {"seconds": seconds, "rows": rows.to_numpy().tolist()}


def large(folder, case):
    """Ten seconds with a fault of 50 ms at the largest machine."""
    import gridkoop as gk

    model, build = measured(lambda: gk.load_case(case), budget=0)
    bus = max(model.machines, key=lambda plant: plant.site.power.real).site.bus
    run, figures = measured(
        lambda: gk.simulate(model, 10, 1 / 30, fault=gk.Fault(bus, START, 0.05))
    )
    return figures | {
        "buses": len(model.grid.flow.node_of),
        "states": len(model.states),
        "build_s": build["warm_s"],
        "evaluation_s": measured(lambda: model.rhs(run.x), budget=1)[1]["warm_s"] / len(run.x),
        "peak_mb": max(build["peak_mb"], figures["peak_mb"]),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve(
        {
            f.__name__: f
            for f in (gridkoop, andes, voltages, andes_voltages, bisection, screen, large)
        }
    )
