"""Five seconds of New England with a 100 ms fault at bus 16; and all its clearing times."""

import json
import warnings

import numpy as np
from meter import measured, serve

BUS, START, CLEAR, END = 16, 0.1, 0.2, 5.0


def gridkoop(folder):
    import gridkoop as gk

    model, fault = gk.load_case("ne39"), gk.Fault(BUS, START, CLEAR - START)
    run, figures = measured(lambda: gk.simulate(model, END, 1 / 30, fault=fault))
    return figures | {"t": run.t, "angles": run.x[:, :10]}


def _andes_system(net, bus, clear, step):
    import andes

    andes.config_logger(stream_level=50)
    system = andes.System(default_config=True, no_output=True)
    for name, p, q in net["buses"]:
        system.add("Bus", {"idx": name, "Vn": 345})
        if p or q:
            system.add("PQ", {"bus": name, "Vn": 345, "p0": p, "q0": q})
    for a, b, r, x, charging, tap in net["branches"]:
        system.add(
            "Line",
            {
                "bus1": a,
                "bus2": b,
                "r": r,
                "x": x,
                "b": charging,
                "tap": tap,
                "Vn1": 345,
                "Vn2": 345,
            },
        )
    for name, p, v, slack, h, xd1, d in net["machines"]:
        system.add(
            "Slack" if slack else "PV", {"idx": name, "bus": name, "Vn": 345, "p0": p, "v0": v}
        )
        system.add(
            "GENCLS", {"bus": name, "gen": name, "Vn": 345, "M": 2 * h, "D": d, "xd1": xd1, "ra": 0}
        )
    system.add("Fault", {"bus": bus, "tf": START, "tc": clear, "xf": 1e-4})
    system.setup()
    system.PFlow.run()
    config = system.TDS.config
    config.tf, config.no_tqdm, config.criteria = END, 1, 0
    if step:
        config.tstep, config.tol = step, 1e-8
    return system


def andes(folder, step=None):
    net, ready = json.loads((folder / "ne39.json").read_text()), []

    def prepare():
        ready[:] = [_andes_system(net, BUS, CLEAR, step and float(step))]

    if step:
        prepare()
        ready[0].TDS.run()
    figures = {} if step else measured(lambda: ready[0].TDS.run(), prepare)[1]
    series = ready[0].dae.ts
    return figures | {"t": series.t, "angles": series.x[:, ready[0].GENCLS.delta.a]}


def tops(folder):
    import tops.dynamic
    import tops.solvers

    net, ready = json.loads((folder / "ne39.json").read_text()), []
    fields = (
        "name bus S_n V_n P V H D X_d X_q X_d_t X_q_t X_d_st X_q_st T_d0_t T_q0_t T_d0_st T_q0_st"
    )
    data = {
        "base_mva": 100,
        "f": 60,
        "slack_bus": next(str(m[0]) for m in net["machines"] if m[3]),
        "buses": [["name", "V_n"], *([str(name), 345] for name, _, _ in net["buses"])],
        "lines": [
            ["name", "from_bus", "to_bus", "length", "S_n", "V_n", "unit", "R", "X", "B"],
            *(
                [f"L{a}-{b}", str(a), str(b), 1, 100, 345, "p.u.", r, x, c]
                for a, b, r, x, c, tap in net["branches"]
                if tap == 1
            ),
        ],
        "transformers": [
            [
                "name",
                "from_bus",
                "to_bus",
                "S_n",
                "V_n_from",
                "V_n_to",
                "R",
                "X",
                "ratio_from",
                "ratio_to",
            ],
            *(
                [f"T{a}-{b}", str(a), str(b), 100, 345, 345, r, x, 1 / tap, 1]
                for a, b, r, x, _, tap in net["branches"]
                if tap != 1
            ),
        ],
        "loads": [
            ["name", "bus", "P", "Q", "model"],
            *(
                [f"D{name}", str(name), 100 * p, 100 * q, "Z"]
                for name, p, q in net["buses"]
                if p or q
            ),
        ],
        # It has no classical machine; equal reactances and frozen fluxes make one.
        "generators": {
            "GEN": [
                fields.split(),
                *(
                    [f"G{name}", str(name), 100, 345, 100 * p, v, h, d, *[xd1] * 6, *[1e9] * 4]
                    for name, p, v, _, h, xd1, d in net["machines"]
                ),
            ]
        },
    }

    def prepare():
        system = tops.dynamic.PowerSystemModel(model=data)
        system.init_dyn_sim()
        ready[:] = [system]

    def work():
        system, t, angles = ready[0], [], []
        at = list(system.buses["name"][system.bus_idx_red]).index(str(BUS))
        solver = tops.solvers.ModifiedEulerDAE(
            system.state_derivatives,
            system.solve_algebraic,
            0,
            system.x_0.copy(),
            END,
            max_step=5e-3,
        )
        while solver.t < END - 1e-9:
            system.y_bus_red_mod[at, at] = -1e4j if START - 1e-9 <= solver.t < CLEAR - 1e-9 else 0
            solver.step()
            t.append(solver.t)
            angles.append(system.gen["GEN"].angle(solver.x, solver.v).copy())
        return t, angles

    (t, angles), figures = measured(work, prepare)
    return figures | {"t": t, "angles": angles}


def screen(folder):
    import gridkoop as gk

    model = gk.load_case("ne39")
    table, figures = measured(lambda: gk.screen(model))
    return figures | {
        "rows": int((table.status == "found").sum()),
        "bus_16_ms": round(1000 * gk.clearing_time(model, BUS).seconds),
    }


def bracket(folder, milliseconds):
    """Return ANDES's verdict on a fault of that length, and on one a millisecond longer."""
    net, stable = json.loads((folder / "ne39.json").read_text()), []
    for duration in (int(milliseconds), int(milliseconds) + 1):
        system = _andes_system(net, BUS, START + duration / 1000, 0.002)
        system.TDS.run()
        stable.append(
            bool(np.ptp(system.dae.ts.x[:, system.GENCLS.delta.a], axis=1).max() <= np.pi)
        )
    return {"stable": stable}


def kalman(folder):
    import gridkoop as gk

    model = gk.load_case("ne39")
    run = gk.simulate(model, 3.27, 0.005, fault=gk.Fault(BUS, START, 0.17)).window(0.27)
    pmu = gk.measure(model, run, 0.01, rate=120, outliers=0.01)
    robust = gk.KalmanFilter(gk.fit(gk.sample(model), gk.dictionary("lie", model)))
    estimate, figures = measured(lambda: robust.run(pmu, run.x[0]))
    return figures | {
        "real_s": len(pmu.t) / 120,
        "error": np.abs(estimate.x[-1] - run.x[-1])[:10].max(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve({f.__name__: f for f in (gridkoop, andes, tops, screen, bracket, kalman)})
