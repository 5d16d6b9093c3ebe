"""Which modes a window of signals holds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from gridkoop.arrays import ComplexArray, FloatArray
from gridkoop.koopman.dictionary import dictionary
from gridkoop.koopman.fitting import estimate
from gridkoop.koopman.modes import damping_pct
from gridkoop.koopman.runs import Run
from gridkoop.koopman.training import TrainingData
from gridkoop.registry import registry
from gridkoop.ringdown.exponentials import Fit, refined
from gridkoop.ringdown.signals import Even
from gridkoop.system.trajectory import Trajectory

LEAST_SAMPLES = 16
_COMPONENTS = 10
_MOST_POLES = 14
_LEAST_ENERGY = 0.003  # of the strongest mode's
_MOST_DAMPING = 45.0
_WIDEST_INTERVAL = 8.0  # points of damping
_Z95 = 2.01  # Student's, for the two dozen frequencies from which the noise is judged


@dataclass(frozen=True, eq=False)
class Identified:
    """The `modes` as rows, strongest first, and the `fitted` signals at `t`, trend included."""

    modes: list[dict[str, Any]]
    t: FloatArray
    signals: FloatArray
    fitted: FloatArray
    quality: float
    notes: list[str]


def blank(signals: Even, low_hz: float) -> Fit:
    """Return the fit of a trend alone: a polynomial that follows what is slower than `low_hz`."""
    t = signals.t[signals.valid] - signals.t[signals.valid][0]
    degree = int(np.clip(math.pi * low_hz * t[-1], 1, min(25, len(t) // 8)))
    return Fit(
        t,
        signals.x[signals.valid],
        legendre.legvander(2 * t / t[-1] - 1, degree),
        np.zeros(0, complex),
    )


def identify(signals: Even, band: tuple[float, float]) -> Identified:
    whole = blank(signals, band[0])
    _, singular, directions = np.linalg.svd(whole.residual, full_matrices=False)
    times = signals.t[signals.valid]
    if singular[0] <= 1e-9 * np.linalg.norm(whole.y):
        return Identified([], times, whole.y, whole.y - whole.residual, math.nan, [])
    kept = directions[: min(_COMPONENTS, int((singular > 1e-5 * singular[0]).sum()))].T
    fit = Fit(whole.t, whole.residual @ kept / singular[0], whole.trend, whole.poles)
    bridged = np.column_stack([np.interp(signals.t, times, column) for column in fit.y.T])
    fastest = 0.99 * math.pi / signals.dt
    fit = _settled(fit.with_poles(_koopman_poles(bridged, signals.dt)), fastest)
    for _ in range(4):  # the delays may have missed a weak mode beside a strong one
        more = _settled(fit.with_poles(np.append(fit.poles, _residual_peak(fit))), fastest)
        if len(more.poles) <= len(fit.poles) or more.cost > fit.cost:
            break
        fit = more
    fit = _plainest(Fit(fit.t, whole.y @ kept / singular[0], fit.trend, fit.poles), fastest)
    full, notes = Fit(whole.t, whole.y, fit.trend, fit.poles), []
    order = [k for k in np.argsort(-full.energies) if _oscillates(fit.poles[k], fit.t[-1], band)]
    order = [
        k
        for k in order
        if full.energies[k] >= _LEAST_ENERGY * max(full.energies[order[0]], 0.1 * whole.cost)
    ]
    shown: list[int] = []
    for k in order:
        if (why := _derived(full, k, shown)) is None:
            shown.append(k)
        else:
            notes.append(
                f"The component at {fit.poles[k].imag / math.tau:.3g} Hz is {why}, and is not listed as a mode."
            )
    swing = full.part(np.flatnonzero(full.poles.imag * fit.t[-1] > math.tau)) + full.residual
    total = float(np.sum(swing**2))
    common, modes = _common_shapes(signals, full, order), []
    for k in shown:
        mode = describe(fit, k)
        if modes and mode["damping_high_pct"] - mode["damping_low_pct"] > _WIDEST_INTERVAL:
            notes.append(
                f"The component at {mode['frequency_hz']:.3g} Hz is too uncertain to list as a mode."
            )
            continue
        share = full.energies[k] / max(total, full.energies[shown].sum())
        modes.append(mode | {"energy_pct": 100 * share, "shape": full.amplitudes[k] + common[k]})
    return Identified(
        modes, times, whole.y, whole.y - full.residual, max(0.0, 1 - full.cost / total), notes
    )


def _common_shapes(signals: Even, fit: Fit, oscillating: list[int]) -> ComplexArray:
    """Return each mode's part in the mean that was taken off, which its shape must have back."""
    shapes = np.zeros(len(fit.poles), complex)
    if signals.common is not None and oscillating:
        degree = int(np.clip(0.5 * fit.t[-1] + 2, 3, min(30, len(fit.t) // 4)))
        trend = legendre.legvander(2 * fit.t / fit.t[-1] - 1, degree)
        shapes[oscillating] = Fit(
            fit.t, signals.common[signals.valid, None], trend, fit.poles[oscillating]
        ).amplitudes[:, 0]
    return shapes


def _koopman_poles(y: FloatArray, dt: float) -> ComplexArray:
    """Return the eigenvalues of the operator on delayed signals, one of each pair."""
    y = y[:, :4]
    delays = max(3, min(len(y) // 3, 200 // y.shape[1], 120))
    run = Trajectory(np.arange(len(y)) * dt, y, [f"component {k}" for k in range(y.shape[1])])
    delayed = dictionary("delay", run, delays=delays)
    data = TrainingData([Run(run.t[delays:], delayed.embed(y))], delayed, dt)
    hankel = registry().find("estimators", "hankel")[0]
    for options in ({}, {"order": 2 * _MOST_POLES - 4}):
        multipliers = np.linalg.eigvals(estimate(hankel, data, options).matrix).astype(complex)
        multipliers = multipliers[np.abs(multipliers) > 0.05]
        if len(multipliers) <= 2 * _MOST_POLES - 4:
            break
    poles = (
        np.log(
            multipliers[(multipliers.imag > 0) | ((multipliers.imag == 0) & (multipliers.real > 0))]
        )
        / dt
    )
    return np.asarray(poles.real.clip(max=20 / (len(y) * dt)) + 1j * poles.imag)


def _spectrum(fit: Fit) -> tuple[FloatArray, FloatArray]:
    """Return angular frequencies and the residual's power there, as the variance of white noise."""
    dt = float(np.median(np.diff(fit.t)))
    places = np.round(fit.t / dt).astype(int)
    filled = np.zeros((places[-1] + 1, fit.y.shape[1]))
    filled[places] = fit.residual
    return math.tau * np.fft.rfftfreq(2 * len(filled), dt), np.abs(
        np.fft.rfft(filled, 2 * len(filled), axis=0)
    ) ** 2 / len(fit.t)


def _noise_at(fit: Fit, spectrum: tuple[FloatArray, FloatArray], pole: complex) -> FloatArray:
    """Return each signal's noise near a pole's frequency, where alone it matters."""
    turning, power = spectrum
    near = np.argsort(np.abs(turning - pole.imag))[: max(48, int(3 * abs(pole.real) / turning[1]))]
    local, count = power[near].mean(axis=0), len(fit.t)
    # A fit soaks up the noise at its own frequencies, so that is also inferred from elsewhere:
    # as white noise, and as a random walk, which shows in how changes grow with the lag.
    one, four = (np.mean((fit.residual[lag:] - fit.residual[:-lag]) ** 2, axis=0) for lag in (1, 4))
    walk = (four - one * (1 + 3 / math.sqrt(count))).clip(0) / 3
    angle = max(abs(pole), math.pi / fit.t[-1]) * math.pi / turning[-1]
    inferred = np.maximum(np.minimum(power.mean(axis=0), 1.5 * local), walk / min(angle, 2.0) ** 2)
    used = (len(fit.owners) + fit.trend.shape[1]) / count
    # The floor keeps rounding, in a clean simulation, from making anything significant.
    return np.asarray(np.maximum(local, inferred) / max(1 - 2 * used, 0.1) + 1e-9 / count)


def _plainest(fit: Fit, fastest: float) -> Fit:
    """Return the fit without the terms of the trend that it does not need, which cost precision."""
    if not len(fit.poles):
        return fit
    for terms in range(min(fit.trend.shape[1], 3)):
        plain = refined(Fit(fit.t, fit.y, fit.trend[:, :terms], fit.poles), fastest)
        dropped = (fit.trend.shape[1] - terms) * fit.y.shape[1]
        if (plain.cost - fit.cost) * fit.y.size < fit.cost * (dropped + 4 * math.sqrt(2 * dropped)):
            return _settled(plain, fastest)
    return fit


def _residual_peak(fit: Fit) -> complex:
    turning, power = _spectrum(fit)
    return complex(-1 / fit.t[-1], turning[2 + np.argmax(power[2:-1].sum(axis=1))])


def _settled(fit: Fit, fastest: float) -> Fit:
    """Refine, and drop or merge poles one at a time, until each that is left is needed."""
    signals = fit.y.shape[1]
    threshold = 2 * signals + 8 * math.sqrt(signals) + 5 * math.log(len(fit.t))
    rounds = 3
    while len(fit.poles):
        fit = refined(fit, fastest, rounds)
        spectrum = _spectrum(fit)
        evidence = [
            np.sum(fit.needs(k) / _noise_at(fit, spectrum, pole))
            for k, pole in enumerate(fit.poles)
        ]
        crowded = len(fit.poles) > min(_MOST_POLES, len(fit.t) // 8)
        if (pair := _split(fit)) is not None:
            weights = np.array([fit.needs(k).sum() for k in pair]) + 1e-300
            merged = np.average(fit.poles[pair], weights=weights)
            fit, rounds = fit.with_poles(np.append(np.delete(fit.poles, pair), merged)), 6
        elif crowded or min(evidence) < threshold:
            fit, rounds = fit.with_poles(np.delete(fit.poles, np.argmin(evidence))), 3
        elif rounds < 40:
            rounds = 40
        else:
            break
    return fit


def _alike(fit: Fit, a: int, b: int) -> bool:
    u, v = fit.amplitudes[a], fit.amplitudes[b]
    return bool(abs(np.vdot(u, v)) ** 2 > 0.85 * np.vdot(u, u).real * np.vdot(v, v).real)


def _split(fit: Fit) -> list[int] | None:
    """Return two poles that are one swing whose frequency or damping changes with its size."""
    turning, span = np.flatnonzero(fit.poles.imag * fit.t[-1] > math.tau), fit.t[-1]
    pairs = [
        (abs(fit.poles[a].imag - fit.poles[b].imag), a, b)
        for a in turning
        for b in turning
        if a < b
    ]
    for gap, a, b in sorted(pairs):
        low, high = sorted(-fit.poles[[a, b]].real)
        cycles, weak, strong = gap * span / math.tau, *sorted(fit.energies[[a, b]])
        # Two true modes this close both decay, at like rates, and beat against each other.
        beating = (
            low > 0 and high < 2.5 * low and weak > 0.05 * strong and gap > high and cycles > 0.6
        )
        beating &= not any(
            c not in (a, b)
            and abs(fit.poles[c].imag - fit.poles[a].imag) < 3 * math.tau / span
            and _alike(fit, a, c)
            for c in turning
        )
        if (
            (cycles < 2 or gap < 1.5 * high)
            and gap < 0.25 * fit.poles[a].imag
            and not beating
            and _alike(fit, a, b)
        ):
            return [a, b]
    return None


def _oscillates(pole: complex, span: float, band: tuple[float, float]) -> bool:
    hz = pole.imag / math.tau
    return bool(
        band[0] <= hz <= band[1]
        and hz * span >= 1.2
        and abs(pole.real) < _MOST_DAMPING / 100 * abs(pole)
    )


def _derived(fit: Fit, k: int, stronger: list[int]) -> str | None:
    """Say how a pole follows from stronger ones: sums of eigenvalues are eigenvalues too."""
    pole, span = fit.poles[k], fit.t[-1]

    def near(other: complex, parent: int) -> bool:
        close = (
            abs(pole.imag - abs(other.imag))
            < 0.025 * pole.imag + 0.5 * abs(other.real) + 0.5 / span
        )
        return bool(
            close
            and abs(pole.real - other.real) < 0.5 * abs(other.real) + 1.5 / span
            and fit.energies[k] < 0.1 * fit.energies[parent]
        )

    for a in stronger:
        base = fit.poles[a]
        if any(near(n * base, a) for n in (2, 3, 4, 5)):
            return f"a harmonic of {base.imag / math.tau:.3g} Hz"
        if (
            abs(pole.imag - base.imag) < 0.2 * base.imag
            and fit.energies[k] < 0.03 * fit.energies[a]
            and _alike(fit, a, k)
            and abs(pole.imag - base.imag) < 4 * math.tau / span
        ):
            return f"split from {base.imag / math.tau:.3g} Hz"
        for b in stronger:
            if (
                a != b
                and fit.energies[k] < 0.02 * fit.energies[a]
                and any(near(base + c, b) for c in (fit.poles[b], fit.poles[b].conjugate()))
            ):
                return f"a combination of {base.imag / math.tau:.3g} and {fit.poles[b].imag / math.tau:.3g} Hz"
    return None


def describe(fit: Fit, k: int) -> dict[str, Any]:
    """Return a mode with 95 % intervals, from the fit's curvature and the noise at its frequency."""
    pole = fit.poles[k]
    matrix = fit.curvature()[0]
    scatter = fit.curvature(_noise_at(fit, _spectrum(fit), pole))[0]
    sizes = np.sqrt(np.diag(matrix).clip(1e-300))
    inverse = np.linalg.pinv(matrix / sizes / sizes[:, None], rcond=1e-13) / sizes / sizes[:, None]
    own = np.flatnonzero(fit.owners == k)
    covariance = (inverse @ scatter @ inverse)[np.ix_(own, own)]
    slope = 100 * np.array([-(pole.imag**2), pole.real * pole.imag]) / abs(pole) ** 3
    hz, damping = pole.imag / math.tau, float(damping_pct(np.array(pole)))
    in_hz, in_damping = (
        _Z95 * math.sqrt(abs(covariance[1, 1])) / math.tau,
        _Z95 * math.sqrt(abs(slope @ covariance @ slope)),
    )
    return {
        "frequency_hz": hz,
        "frequency_low_hz": hz - in_hz,
        "frequency_high_hz": hz + in_hz,
        "damping_pct": damping,
        "damping_low_pct": damping - in_damping,
        "damping_high_pct": damping + in_damping,
        "eigenvalue": pole,
    }


def track(signals: Even, pole: complex, seconds: float, low_hz: float) -> list[dict[str, float]]:
    """Follow one mode through windows `seconds` long, which overlap by three quarters."""
    length, rows = round(seconds / signals.dt), []
    stride = max(length // 4, len(signals.t) // 2000, 1)
    for first in range(0, len(signals.t) - length, stride):
        part = slice(first, first + length + 1)
        if signals.valid[part].mean() < 0.7:
            continue
        start = blank(
            Even(signals.t[part], signals.x[part], signals.valid[part]),
            max(low_hz, 0.3 * pole.imag / math.tau),
        )
        if not start.cost > 1e-18 * np.sum(start.y**2):
            continue
        start = Fit(start.t, start.residual / math.sqrt(start.cost), start.trend, start.poles)
        fit = refined(start.with_poles(np.array([1j * pole.imag])), 0.99 * math.pi / signals.dt)
        # Where the mode is not there, a fit wanders to whatever noise it finds.
        if abs(fit.poles[0] - 1j * pole.imag) < 0.2 * pole.imag + abs(pole.real) and fit.cost < 0.7:
            mode = describe(fit, 0)
            keys = ("frequency_hz", "damping_pct", "damping_low_pct", "damping_high_pct")
            rows.append({"t": float(signals.t[part].mean())} | {key: mode[key] for key in keys})
    return rows
