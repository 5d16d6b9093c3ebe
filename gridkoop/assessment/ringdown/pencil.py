"""The modes of a simulated swing, by the matrix pencil method.

It takes a hundredth of the time of `identify`, and needs signals with no noise and no gaps.
"""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import legendre

from gridkoop.assessment.ringdown.exponentials import Fit
from gridkoop.support.arrays import FloatArray
from gridkoop.support.svd import thin_svd

_RATE = 20.0  # samples a second that are kept, at least
_MOST_LAGS, _COMPONENTS, _MOST_ORDER = 100, 6, 24
_SMALLEST = 3e-3  # of the largest singular value: below it lie a large swing's harmonics
_LEAST_CYCLES, _HIGHEST_HZ, _LEAST_SAMPLES = 1.2, 5.0, 24


def modes_of(t: FloatArray, x: FloatArray) -> list[dict[str, Any]]:
    """Return each oscillation's frequency, damping, shape, and share of the energy that is left in
    the second half of the even times `t`.
    """
    stride = max(1, int(1 / (_RATE * (t[1] - t[0])) + 0.05))
    t, x = t[::stride] - t[0], x[::stride]
    if len(t) < _LEAST_SAMPLES:
        return []
    left, sizes, _ = thin_svd(np.diff(x, axis=0))  # differences have no offset, and little drift
    windows = sliding_window_view(
        (left * sizes)[:, :_COMPONENTS], min(len(t) // 2, _MOST_LAGS), axis=0
    )
    hankel = windows.reshape(-1, windows.shape[-1])
    squares, vectors = np.linalg.eigh(hankel.T @ hankel)
    order = min(int((squares > _SMALLEST**2 * squares[-1]).sum()), _MOST_ORDER, len(squares) // 2)
    basis = vectors[:, len(squares) - order :]
    multipliers = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0]).astype(complex)
    kept = (multipliers.imag > 0) | ((multipliers.imag == 0) & (multipliers.real > 0))
    fit = Fit(t, x, legendre.legvander(2 * t / t[-1] - 1, 1), np.log(multipliers[kept]) / t[1])
    hz = fit.poles.imag / math.tau
    swings = np.flatnonzero((hz * t[-1] >= _LEAST_CYCLES) & (hz <= _HIGHEST_HZ)).tolist()
    energies = [float(np.sum(fit.part([k])[len(t) // 2 :] ** 2)) for k in swings]
    return [
        {
            "frequency_hz": float(hz[k]),
            "damping_pct": float(-100 * fit.poles[k].real / abs(fit.poles[k])),
            "energy_pct": 100 * energy / (sum(energies) or 1),
            "shape": fit.amplitudes[k],
        }
        for k, energy in zip(swings, energies, strict=True)
    ]
