"""The power flow after an outage, from the one before it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridkoop.support.arrays import ComplexArray, FloatArray, IntArray
from gridkoop.support.errors import GridkoopError

_MISMATCH, _MOST_STEPS, _MOST_PASSES = 1e-9, 25, 30


def solve_again(
    admittance: Any,
    voltage: ComplexArray,
    injected: ComplexArray,
    live: IntArray,
    limits: Mapping[int, tuple[float, float]],
    shares: FloatArray,
    fixed: IntArray,
) -> ComplexArray:
    """Return the voltages at which the `live` nodes have their `injected` power.

    A node with `limits` holds its voltage while its reactive power is within them. The `fixed`
    nodes hold their angles too and make up the active power; with none, all do by their `shares`.
    """
    held, injected, voltage = dict(limits), injected.copy(), voltage.copy()
    for _ in range(_MOST_PASSES):
        free = np.setdiff1d(live, [*held, *fixed])
        voltage = _newton(admittance, voltage, injected, live, free, shares, fixed)
        reactive = (voltage * np.conj(admittance @ voltage)).imag
        bounded = {node: float(np.clip(reactive[node], *held[node])) for node in held}
        beyond = [node for node in held if abs(bounded[node] - reactive[node]) > 1e-6]
        if not (beyond := [node for node in beyond if node not in fixed]):
            break
        for node in beyond:
            injected[node] = complex(injected[node].real, bounded[node])
            del held[node]
    return voltage


def _newton(
    y: Any,
    voltage: ComplexArray,
    injected: ComplexArray,
    live: IntArray,
    free: IntArray,
    shares: FloatArray,
    fixed: IntArray,
) -> ComplexArray:
    balanced = np.setdiff1d(live, fixed)
    turning = balanced if fixed.size else np.setdiff1d(live, shares.argmax())
    angle, size, made_up = np.angle(voltage), np.abs(voltage), 0.0
    slack = sparse.csr_array(-shares[balanced, None][:, : 1 - bool(fixed.size)])
    for _ in range(_MOST_STEPS):
        voltage = size * np.exp(1j * angle)
        current = y @ voltage
        gap = voltage * current.conj() - injected - made_up * shares
        errors = np.concatenate([gap.real[balanced], gap.imag[free]])
        # A branch with next to no impedance magnifies rounding.
        if np.abs(errors).max(initial=0) < max(_MISMATCH, 1e-14 * np.abs(y.data).max()):
            return np.asarray(voltage)
        at, unit = sparse.diags_array(voltage), sparse.diags_array(voltage / size)
        drawn = sparse.diags_array(current)
        by_angle = sparse.csr_array(1j * at @ (drawn - y @ at).conj())[:, turning]
        by_size = sparse.csr_array(at @ (y @ unit).conj() + drawn.conj() @ unit)[:, free]
        blocks = [
            [by_angle[balanced].real, by_size[balanced].real, slack],
            [by_angle[free].imag, by_size[free].imag, None],
        ]
        try:
            step = -splu(sparse.block_array(blocks, format="csc")).solve(errors)
        except RuntimeError:
            break
        angle[turning] += step[: len(turning)]
        size[free] += step[len(turning) : len(turning) + len(free)]
        made_up += step[len(turning) + len(free) :].sum()
        if not size.min() > 0.2:
            break
    raise GridkoopError("The power flow does not converge after the prior outage.")
