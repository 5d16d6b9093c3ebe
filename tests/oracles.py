"""Independent solutions that the tests and the benchmarks hold gridkoop against."""

import copy
import functools
import re
from pathlib import Path

import numpy as np
import pandapower.networks
import pandas as pd
import sympy

import gridkoop as gk
import gridkoop_cases

RINGDOWNS = {
    "one mode": [(0.7, 5, 1)],
    "two modes": [(0.4, 8, 1), (1.1, 4, 0.7)],
    "two close modes": [(0.6, 5, 1), (0.75, 4, 0.8)],
    "three modes": [(0.3, 6, 1), (0.8, 3, 0.8), (1.5, 2, 0.6)],
}


def lattice(smib):
    """Return the paper's 45 training runs."""
    starts = [(d, w) for d in np.linspace(-0.5, 0.5, 5) for w in np.linspace(-1, 1, 9)]
    return [gk.simulate(smib, 0.8, 0.005, smib.equilibrium + start) for start in starts]


def extended_kalman(model, pmu, x0, std, noise):
    """Run a textbook extended Kalman filter on the true equations, with no process noise."""
    n, step = len(x0), 1e-6
    around = np.vstack([np.zeros(n), step * np.eye(n)])
    x, covariance, out = np.array(x0), np.diag(np.broadcast_to(std, n) ** 2), []
    for k, y in enumerate(pmu.x):
        if k:
            h, points = pmu.t[k] - pmu.t[k - 1], x + around
            a = model.rhs(points)
            b = model.rhs(points + h / 2 * a)
            c = model.rhs(points + h / 2 * b)
            points += h / 6 * (a + 2 * b + 2 * c + model.rhs(points + h * c))
            x, slope = points[0], (points[1:] - points[0]).T / step
            covariance = slope @ covariance @ slope.T
        seen = model.outputs(x + around)
        sense = (seen[1:] - seen[0]).T / step
        total = sense @ covariance @ sense.T + noise**2 * np.eye(len(y))
        gain = np.linalg.solve(total, sense @ covariance).T
        x, keep = x + gain @ (y - seen[0]), np.eye(n) - gain @ sense
        covariance = keep @ covariance @ keep.T + noise**2 * gain @ gain.T
        out.append(x)
    return np.array(out)


def matrix_pencil(y, dt, order):
    """Return the eigenvalues that Hua and Sarkar's matrix pencil finds in the columns of `y`."""
    length = len(y) // 3
    windows = np.lib.stride_tricks.sliding_window_view(y, length + 1, axis=0)
    basis = np.linalg.svd(windows.reshape(-1, length + 1), full_matrices=False)[2][:order].T
    shift = np.linalg.lstsq(basis[:-1], basis[1:], rcond=None)[0]
    return np.log(np.linalg.eigvals(shift).astype(complex)) / dt


def gap_between(these, those):
    """Return the furthest that any of `these` complex numbers is from its nearest of `those`."""
    return np.abs(np.asarray(these)[:, None] - np.asarray(those)).min(axis=1).max()


def angle_error(model, predicted, true):
    """Return the largest error in any angle; with no infinite bus, in any difference of two."""
    gaps = (predicted - true)[:, model.angles]
    return (np.abs(gaps) if model.watch.references else np.ptp(gaps, axis=1)).max()


def after_fault(model, bus, seconds, duration=3.0, dt=0.005):
    """Return the run that starts as a fault is cleared."""
    cleared = gk.simulate(model, seconds, seconds, fault=gk.Fault(bus, 0, seconds)).x[-1]
    return gk.simulate(model, duration, dt, cleared)


def other_inertias(model, seed):
    """Return the model with each H off by up to 30 %."""
    random = np.random.default_rng(seed)
    inertias = {name: value for name, value in model.tunable().items() if name.startswith("H")}
    return model.tuned({name: h * random.uniform(0.7, 1.3) for name, h in inertias.items()})


ERRORS = ("machines", "dispatch", "loads", "lines")


def real_new_england(seed, errors=ERRORS, machine=None):
    """Return a grid of which the case `ne39` is a wrong model, in the ways named.

    machines: H and D off by up to 30 %, x'd and all else by 10 %. dispatch: outputs by 15 %, and
    voltages by 0.01 pu. loads: by 10 %. lines: all by 3 %. line: one by a factor of 1.3 to 2.
    """
    random, net = np.random.default_rng(seed), copy.deepcopy(_case39())
    table = pd.read_csv(Path(gridkoop_cases.DATA, "ne39_machines.csv"), dtype=float)

    def off(frame, column, share):
        frame[column] *= random.uniform(1 - share, 1 + share, len(frame))

    for column in table.columns[1:] if "machines" in errors else ():
        off(table, column, 0.3 if column in "HD" else 0.1)
    if "dispatch" in errors:
        total = net.gen.p_mw.sum()
        off(net.gen, "p_mw", 0.15)
        net.gen["p_mw"] *= total / net.gen.p_mw.sum()
        off(net.gen, "vm_pu", 0.01)
    for column in ("p_mw", "q_mvar") if "loads" in errors else ():
        off(net.load, column, 0.1)
    if "lines" in errors:
        off(net.line, "x_ohm_per_km", 0.03)
    if "line" in errors:
        factor = random.uniform(1.3, 2) ** random.choice([-1, 1])
        net.line.loc[random.integers(len(net.line)), "x_ohm_per_km"] *= factor
    return gk.from_pandapower(net, table, "name", machine=machine)


_case39 = functools.cache(pandapower.networks.case39)


def mild_noisy_runs(model, seed, angle=0.2, speed=None):
    """Return 45 runs of 3 s at 30 Hz, with the noise of a good PMU."""
    speed = 2 * angle if speed is None else speed
    return gk.sample(model, 45, 3.0, 1 / 30, angle, speed, seed, noise=(1e-3, 5e-3))


def ringdown(modes, seed, snr_db=20, seconds=15, rate=30):
    """Return a noisy sum of damped sinusoids, given as (Hz, damping in per cent, amplitude)."""
    random, t = np.random.default_rng(seed), np.arange(seconds * rate) / rate
    y = np.zeros(len(t))
    for hz, damping, size in modes:
        turning = 2 * np.pi * hz
        decay = turning * damping / np.sqrt(1e4 - damping**2)
        y += size * np.exp(-decay * t) * np.cos(turning * t + random.uniform(0, 2 * np.pi))
    noise = np.sqrt(np.mean(y**2)) * 10 ** (-snr_db / 20)
    return gk.Trajectory(t, random.normal(y, noise), ["signal"])


def damping_errors(modes, seed):
    """Return for each mode our error, the pencil's, and whether our interval holds the truth."""
    run, rows = ringdown(modes, seed), []
    found, poles = gk.assess(run).modes, matrix_pencil(run.x, run.t[1], 2 * len(modes))
    for hz, damping, _ in modes:
        mode = found.loc[(found.frequency_hz - hz).abs().idxmin()]
        pole = poles[np.argmin(np.abs(poles - 2j * np.pi * hz))]
        covered = mode.damping_low_pct <= damping <= mode.damping_high_pct
        rows.append([mode.damping_pct - damping, -100 * pole.real / abs(pole) - damping, covered])
    return rows


#: Remote faults that swing New England's angles by under 0.4 rad, and a load step.
MILD_EVENTS = [gk.Fault(bus, 1.0117, 0.0833, impedance=0.03j) for bus in (16, 4, 26)]
MILD_EVENTS.append(gk.LoadStep(8, 400, 100, 1.0117))


def real_plants(model, seed, spread=0.15):
    """Return the model with every parameter off by a log-normal spread, as a machine can be."""
    random, values = np.random.default_rng([9, seed]), {}
    for name in model.machine_names:
        own = {k: v for k, v in model.parameters().items() if k.endswith(f"_{name}")}
        while True:
            drawn = {key: value * random.lognormal(0, spread) for key, value in own.items()}
            d, q, d1, d2, leak = (drawn[f"{x}_{name}"] for x in ("xd", "xq", "xd1", "xd2", "xl"))
            if leak < d2 < d1 < d and 1.05 * d2 < min(q, drawn.get(f"xq1_{name}", q)):
                break
        values |= drawn
    return model.tuned(values)


def terminal_records(model, events, rate, noise, seed, seconds=11, machines=None):
    """Return what PMUs see of each event, with `noise` in pu on each machine's own base."""
    random, records = np.random.default_rng([8, seed]), []
    sizes = {plant.site.name: plant.size for plant in model.machines}
    for event in events:
        run = gk.simulate(model, seconds, 1 / rate, events=[event])
        table = gk.measure(model, run, 0, machines=machines).to_frame().filter(regex="^[vi]")
        scale = [sizes[name[3:]] if name[0] == "i" else 1 for name in table]
        records.append(
            gk.Trajectory(run.t, random.normal(table, noise * np.array(scale)), list(table))
        )
    return records


POOR_DATA = {
    "long ringdowns": {"runs": 4, "duration": 10.0, "dt": 1 / 30, "angle": 0.1, "noise": 1e-4},
    "one short run": {"runs": 1, "duration": 1.0, "dt": 1 / 30, "angle": 0.1, "noise": 1e-4},
    "high noise": {"runs": 6, "duration": 3.0, "dt": 1 / 60, "angle": 0.2, "noise": 1e-2},
    "noise alone": {"runs": 3, "angle": 1e-3, "speed": 1e-3, "noise": 1e-3},
    "mild faults": {"noise": 1e-4},
    "mild faults, no noise": {"noise": 0.0},
}


def fitted_on_poor_data(model, kind, seed):
    """Return the plants that lie-plants makes of a model's own runs, of a kind in POOR_DATA."""
    plants, options = gk.dictionary("lie-plants", model), POOR_DATA[kind]
    if "runs" in options:
        return gk.fit(gk.sample(model, seed=seed, **options), plants, "generator")
    random, runs, phasors = np.random.default_rng([7, seed]), [], []
    for bus in random.choice([5, 6, 7, 8, 9, 10, 11], 2, replace=False).tolist():
        run = gk.simulate(model, 5, 1 / 120, fault=gk.Fault(bus, 0.1, 0.05))
        phasors.append(gk.measure(model, run, seed=seed + 100 * bus, **options).window(0.2))
        after = run.window(0.2)
        runs.append(gk.Trajectory(after.t, random.normal(after.x, options["noise"]), after.names))
    return gk.fit(runs, plants, "generator", measurements=phasors)


def playback_cases(pmu):
    """Return the outside records of single plants, as keywords of `validate`.

    Each case has its source's machine, or a typical one, and generic controls.
    """
    hydro = "'GENSAE' 1 7.6 0.09 0.19 5 0 0.95 0.68 0.32 0.25 0.12 0.06 0.3"
    steam = "'GENROU' 1 5.143 0.042 2.16 0.083 3 0 2 1.8 0.35 0.5 0.25 0.15 0 0"
    plants = {
        "Itaipu": (hydro, 737, 60, 1000, gk.read(pmu / "playback_itaipu.csv").window(0, 4.35)),
        "Dynawo": (steam, 500, 50, 100, pmu / "corrected/dynawo_to_1.9s.csv"),
        "Mostar": (hydro, 100, 50, 100, pmu.parent / "recordings/mostar_voltage_step.csv"),
    }
    return {
        name: {
            "model": gk.load_case(
                with_generic_controls(f"1 {machine} /", f"{name}.dyr"), mva=mva, hz=hz
            ),
            "records": record,
            "base_mva": base,
        }
        for name, (machine, mva, hz, base, record) in plants.items()
    }


def ambient(seed, minutes, modes, channels=4, tone=None, rate=30):
    """Return frequency channels in which noise drives `modes`, each a frequency and a damping.

    A `tone` is a frequency, and when it starts and ends. It has the first mode's shape, and 1.5
    times its rms.
    """
    from scipy.signal import lfilter

    random, t = np.random.default_rng([6, seed]), np.arange(round(minutes * 60 * rate)) / rate
    shapes = random.uniform(0.3, 1, (len(modes), channels)) * random.choice(
        [-1, 1], (len(modes), channels)
    )
    y = 0.1 * random.normal(size=(len(t), channels))
    for (hz, pct), shape in zip(modes, shapes, strict=True):
        pole = np.exp(2 * np.pi * hz * (1j - pct / np.sqrt(1e4 - pct**2)) / rate)
        x = lfilter([1], np.poly([pole, pole.conjugate()]).real, random.normal(size=len(t) + 3000))
        y += np.outer(x[3000:] / x[3000:].std(), shape)
    if tone:
        y += 1.5 * np.outer(
            np.sin(2 * np.pi * tone[0] * t) * (t >= tone[1]) * (t <= tone[2]), shapes[0]
        )
    return gk.Trajectory(t, 60 + 0.002 * y, [f"PMU{k} frequency [Hz]" for k in range(channels)])


def coloured_noise(seed, minutes=10, channels=3):
    """Return noise with no resonance: a walk, a lag, or white noise through a low-pass filter."""
    from scipy.signal import butter, lfilter

    random = np.random.default_rng([7, seed])
    filters = [
        ([1], [1, -1]),
        ([1], [1, -0.97]),
        *(butter(n, random.uniform(0.3, 3), fs=30) for n in (2, 4)),
    ]
    x = lfilter(*filters[seed % 4], random.normal(size=(minutes * 1800, channels)), axis=0)
    x = x / x.std() @ random.normal(size=(channels, channels)) + 0.02 * random.normal(size=x.shape)
    names = [f"PMU{k} frequency [Hz]" for k in range(channels)]
    return gk.Trajectory(np.arange(len(x)) / 30, 60 + 0.002 * x, names)


def ringdown_in_wander(seed):
    """Return a record with a ringdown of 0.35 Hz at 10 % somewhere in it, and when that starts."""
    from scipy.signal import butter, lfilter

    random = np.random.default_rng([10, seed])
    t = np.arange(0, random.choice([30, 60, 120, 300]), 1 / 30)
    start = random.uniform(2, t[-1] - 15)
    wander = 2e-4 * lfilter([1], [1, -0.995], lfilter(*butter(2, 0.1), random.normal(size=len(t))))
    turned = 2 * np.pi * np.outer((t - start).clip(0), [0.35, 0.82])
    swing = (np.exp(-turned * [0.1005, 0.183]) * np.sin(turned)) @ [0.02, 0.01]
    return gk.Trajectory(t, (60 + wander + swing)[:, None], ["frequency [Hz]"]), start


def randomly_loaded(model, seed, minutes):
    """Return the speeds of a linearised grid whose loads vary at random."""
    from scipy.linalg import expm
    from scipy.signal import dlsim, lfilter

    random, a, count = np.random.default_rng([11, seed]), model.jacobian(), minutes * 1800
    pushes = np.column_stack(
        [model.switched([gk.LoadStep(bus, 1)]).rhs(model.equilibrium) for bus in (7, 9)]
    )
    loads = lfilter([1], [1, -0.9], random.normal(size=(count, 2)), axis=0)
    held = expm(np.block([[a, pushes], [np.zeros((2, len(a) + 2))]]) / 30)[: len(a)]
    seen = np.eye(len(a))[model.speeds]
    y = dlsim((held[:, :-2], held[:, -2:], seen, np.zeros((len(seen), 2)), 1), loads)[1]
    y += 1e-3 * y.std() * random.normal(size=y.shape)
    return gk.Trajectory(np.arange(count) / 30, y, [model.state_names[k] for k in model.speeds])


GENERIC = "{bus} 'SEXS' 1 0.2 10 100 0.05 -5 6 /\n{bus} 'TGOV1' 1 0.05 0.5 1.2 0 2.1 7 0 /\n"


def with_generic_controls(dyr_text, path):
    """Write a dyr file with the same machines, a SEXS and a TGOV1 each, and no stabiliser."""
    machines = re.findall(r"(?m)^\s*(\d+)( +'GEN[RS][^/]*/)", dyr_text)
    Path(path).write_text("".join(f"{b}{rest}\n{GENERIC.format(bus=b)}" for b, rest in machines))
    return path


class SoftCeiling(gk.Device):
    """An exciter of a form that the library lacks: fed from its bus, and saturating smoothly."""

    parameters = {name: gk.Parameter("pu") for name in ("K", "TC", "TB", "TE", "CEILING")}  # noqa: RUF012

    def diagram(self, d, p):
        error = d.set_point("vref") - d.port("v") + d.port("vs", 0.0)
        firing = d.lag("firing", p.K * d.lead_lag("compensator", error, p.TC, p.TB), p.TE)
        return {"efd": d.port("v") * p.CEILING * sympy.tanh(firing / p.CEILING)}


class TwoBands(gk.Device):
    """A stabiliser of a form that the library lacks: a band on speed and a band on power."""

    role = "stabiliser"
    parameters = {name: gk.Parameter("pu") for name in ("KW", "TW", "KP", "TP", "LIMIT")}  # noqa: RUF012

    def diagram(self, d, p):
        speed = d.lag("speed", d.washout("slow", d.port("speed"), 30 * p.TW), p.TW)
        power = d.lag("power", d.washout("fast", d.port("p"), 10 * p.TP), p.TP)
        return {"vs": p.LIMIT * sympy.tanh((p.KW * speed - p.KP * power) / p.LIMIT)}


UNUSUAL_DEVICES = {"SOFT": SoftCeiling, "BANDS": TwoBands}
UNUSUAL = "{bus} 'SOFT' 1 150 1.5 4 0.04 5 /\n{bus} 'BANDS' 1 25 0.05 0.5 0.06 0.08 /\n"


def mode_damping_errors(real, model):
    """Return, in points, the error in the damping of each of the real electromechanical modes.

    Those are the modes in which the speeds have the largest participation factors.
    """
    values, right = np.linalg.eig(real.jacobian())
    factors = np.abs(right * np.linalg.pinv(right).T)
    shares = factors[real.speeds].sum(axis=0) / factors.sum(axis=0) * (values.imag > 1)
    true, ours = values[np.argsort(-shares)[: len(real.speeds) - 1]], model.eigenvalues()
    nearest = ours[np.abs(ours - true[:, None]).argmin(axis=1)]
    return 100 * np.abs(nearest.real / np.abs(nearest) - true.real / np.abs(true))


def weak_least_squares(data):
    """An estimator as a user would write one: plain least squares on the weak form."""
    terms, derivatives = map(np.vstack, zip(*data.weak_form(), strict=True))
    return gk.VectorField(np.linalg.lstsq(terms, derivatives)[0].T)
