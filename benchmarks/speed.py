"""Runs gridkoop beside its peers on the same work, and prints ratios as Markdown. Linux only.

    python benchmarks/speed.py [edmd] [simulation] [grids] [growth] [screening] [command]
                               [lifting] [scale]

Each peer is installed into an environment under .benchmarks. Every measurement is a process of
its own, with linear algebra on one thread. The exit status is 1 if any answers disagree.
"""

import json
import math
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

import gridkoop as gk
from harness import TIMING, agree, disagreements, python_for, run, timing
from real_grids import command, grids, growth, screening
from tables import table

QBEE_LIMIT = 60
LARGE = ("case118", "case1354pegase", "case2869pegase")


def edmd(folder):
    model = gk.load_case("ne39-paper")
    np.save(folder / "runs.npy", [r.x - model.equilibrium for r in gk.sample(model, 4500, 0.795)])
    for title, runs, degree in (
        ("190 observables, 450 runs", 450, 2),
        ("1,330 observables, 45 runs", 45, 3),
    ):
        found = {
            tool: run(folder, tool, "edmd", "fit", tool, runs, degree)
            for tool in ("gridkoop", "kooplearn", "datafold", "pykoop", "pydmd")
        }
        ours, rows = found["gridkoop"], []
        values = np.array([1, 1j]) @ ours["eigenvalues"]
        for tool, figures in found.items():
            gap = np.median(
                np.abs(values[:, None] - np.array([1, 1j]) @ figures["eigenvalues"]).min(axis=1)
            )
            # A peer that stops at a larger residual has solved another problem; ours must not.
            agree(
                f"EDMD, {title}, {tool}",
                ours["residual"] < 1.01 * figures["residual"] and (degree > 2 or gap < 1e-5),
            )
            rows.append([tool, *timing(figures, ours), figures["residual"], gap])
        if degree == 2:
            products = run(folder, "gridkoop", "edmd", "products", runs, len(values))
            rows.append(["numpy's XᵀX and XᵀY alone", *timing(products, ours), None, None])
            rows.append(
                [
                    "gridkoop, 4,500 runs",
                    *timing(run(folder, "gridkoop", "edmd", "fit", "gridkoop", 4500, 2), ours),
                    None,
                    None,
                ]
            )
        table(f"EDMD: {title}", ["tool", *TIMING, "residual", "eigenvalue gap"], rows)
    found = {tool: run(folder, tool, "edmd", "predict", tool) for tool in ("gridkoop", "pykoop")}
    gap = np.abs(np.subtract(found["gridkoop"]["x"], found["pykoop"]["x"])).max()
    agree("prediction", gap < 1e-5)
    table(
        "Re-lifted prediction, 10,000 steps",
        ["tool", *TIMING, "gap"],
        [[tool, *timing(f, found["gridkoop"]), gap] for tool, f in found.items()],
    )


def write_ne39(folder):
    import pandapower as pp
    import pandapower.networks

    net = pandapower.networks.case39()
    pp.runpp(net, numba=False)
    loads = (
        net.load.groupby("bus")[["p_mw", "q_mvar"]].sum().reindex(net.bus.index, fill_value=0) / 100
    )
    branches = net._ppc["branch"].real
    machines = [
        [
            int(u.site.bus),
            u.site.power.real,
            net.res_bus.vm_pu[int(u.site.bus) - 1],
            int(u.site.bus) - 1 in net.ext_grid.bus.tolist(),
            *(u.values[k] for k in ("H", "xd1", "D")),
        ]
        for u in gk.load_case("ne39").machines
    ]
    data = {
        "buses": [[k + 1, p, q] for k, p, q in loads.itertuples()],
        "branches": [
            [int(a) + 1, int(b) + 1, r, x, c, tap or 1.0]
            for a, b, r, x, c, tap in branches[:, [0, 1, 2, 3, 4, 8]]
        ],
        "machines": machines,
    }
    (folder / "ne39.json").write_text(json.dumps(data))


def simulation(folder):
    write_ne39(folder)
    fine = run(folder, "andes", "simulation", "andes", 0.0005)
    times, first = np.unique(fine["t"], return_index=True)
    reference = CubicSpline(times, np.array(fine["angles"])[first])
    found = {tool: run(folder, tool, "simulation", tool) for tool in ("gridkoop", "andes", "tops")}
    errors = {
        tool: np.ptp(f["angles"] - reference(f["t"]), axis=1).max() for tool, f in found.items()
    }
    agree("simulation", errors["gridkoop"] <= errors["andes"] and max(errors.values()) < 0.1)
    rows = [[tool, *timing(f, found["gridkoop"]), errors[tool]] for tool, f in found.items()]
    table("ne39, 5 s with a fault", ["tool", *TIMING, "error against ANDES at 0.5 ms, rad"], rows)

    ours = run(folder, "gridkoop", "simulation", "screen")
    verdicts = run(folder, "andes", "simulation", "bracket", ours["bus_16_ms"])["stable"]
    runs = ours["rows"] * math.ceil(math.log2(1000))
    rows = [
        [
            "gridkoop, all cores",
            *timing(ours, ours),
            agree("clearing time", verdicts == [True, False]),
        ],
        [
            f"andes, {runs} runs of bisection (projected)",
            None,
            runs * found["andes"]["warm_s"],
            runs * found["andes"]["warm_s"] / ours["warm_s"],
            None,
            "",
        ],
    ]
    table(
        f"All {ours['rows']} N-1 clearing times of ne39",
        ["tool", *TIMING, "bus 16 agrees to 1 ms"],
        rows,
    )

    live = run(folder, "gridkoop", "simulation", "kalman")
    agree("filter", live["error"] < 0.01)
    table(
        "The robust filter on ne39, 3 s at 120 frames a second",
        ["first call, s", "warm, s", "times real time", "added MB"],
        [[live["first_s"], live["warm_s"], live["real_s"] / live["warm_s"], live["added_mb"]]],
    )


def lifting(folder):
    rows = []
    for count in (2, 3, 10, 54):
        ours = run(folder, "gridkoop", "lifting", "gridkoop", count)
        python_for("qbee")
        theirs = (
            run(folder, "qbee", "lifting", "qbee", count, limit=QBEE_LIMIT + 10)
            if count <= 10
            else None
        )
        seconds = theirs["warm_s"] if theirs else QBEE_LIMIT if count <= 10 else None
        agree(
            f"lifting {count}",
            ours["variables"] == count * (count - 1)
            and (not theirs or theirs["variables"] >= ours["variables"]),
        )
        shown = seconds if theirs else f"over {QBEE_LIMIT}" if seconds else "not tried"
        rows.append(
            [
                count,
                ours["variables"],
                ours["first_s"],
                ours["warm_s"],
                shown,
                theirs and theirs["variables"],
                seconds and seconds / ours["warm_s"],
            ]
        )
    table(
        "Lifting swing systems",
        [
            "machines",
            "new variables",
            "first call, s",
            "warm, s",
            "qbee, s",
            "qbee's variables",
            "ratio",
        ],
        rows,
    )
    found = {name: run(folder, "gridkoop", "lifting", "case", name) for name in ("ne39", "case118")}
    rows = [
        [
            name,
            f["pairs"],
            f["observables"],
            f["first_s"],
            f["warm_s"],
            1000 * f["warm_s"] / f["pairs"],
        ]
        for name, f in found.items()
    ]
    table(
        "From a grid to its lie dictionary",
        ["case", "pairs", "observables", "first call, s", "warm, s", "ms a pair"],
        rows,
    )


def scale(folder):
    rows = []
    for name in LARGE:
        f = run(folder, "gridkoop", "scale", "grid", name)
        rows.append(
            [
                name,
                f["machines"],
                f["build"]["warm_s"],
                f["build"]["added_mb"],
                f["switch"]["warm_s"],
                f["simulate"]["warm_s"],
                f["clearing"]["warm_s"],
                f["clearing"]["added_mb"],
            ]
        )
    table(
        "Large grids, with typical machine data",
        [
            "case",
            "machines",
            "load and build, s",
            "added MB",
            "switch a fault, s",
            "simulate 5 s, s",
            "clearing time, s",
            "added MB",
        ],
        rows,
    )
    rows = []
    for name, kept in (
        *(("case118", k) for k in ("all", 32, 16, 8)),
        ("case1354pegase", 32),
        ("case1354pegase", 16),
    ):
        f = run(folder, "gridkoop", "scale", "couplings", name, kept)
        rows.append(
            [
                name,
                kept,
                f["observables"],
                f["fit_s"],
                f["error"],
                f["swing"],
                "yes" if f["warned"] else "no",
            ]
        )
    table(
        "Fewer couplings, with generator",
        [
            "case",
            "couplings",
            "observables",
            "lift and fit, s",
            "angle error, rad",
            "swing, rad",
            "warns",
        ],
        rows,
    )
    found = {
        count: run(folder, "gridkoop", "scale", "assess", count)
        for count in (10_000, 100_000, 1_000_000)
    }
    table(
        "assess on a CSV of four channels",
        ["rows", "warm, s", "added MB"],
        [[count, f["warm_s"], f["added_mb"]] for count, f in found.items()],
    )


def main():
    parts = {
        f.__name__: f for f in (edmd, simulation, grids, growth, screening, command, lifting, scale)
    }
    with tempfile.TemporaryDirectory() as name:
        for case in LARGE:
            Path(name, f"{case}.toml").write_text(f'network = "{case}"\ntypical = true\n')
        for part in sys.argv[1:] or parts:
            parts[part](Path(name))
    if disagreements:
        sys.exit(f"The answers disagree in: {'; '.join(disagreements)}")


if __name__ == "__main__":
    main()
