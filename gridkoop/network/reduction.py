"""The network as the machines see it, and switching without a new factorisation."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridkoop.arrays import ComplexArray, IntArray
from gridkoop.errors import GridkoopError

#: A change of admittance: the nodes, and what is added to the matrix among them.
Stamp = tuple[Sequence[int], ComplexArray]


class KronReduction:
    """Kron reduction to the machines' internal nodes: I = Y·[E, 1].

    The last column of Y is the current that the infinite buses drive. A switching changes the
    nodal matrix on a few nodes, so Woodbury's identity gives its Y from the one factorisation.
    """

    def __init__(
        self,
        admittance: Any,
        terminals: IntArray,
        internal: ComplexArray,
        fixed: dict[int, complex],
    ) -> None:
        """Take the nodal `admittance` with loads, and each machine's node and own admittance."""
        from scipy import sparse

        size, count = admittance.shape[0], len(terminals)
        self._terminals, self._internal = terminals, internal
        # An infinite bus keeps its row, which says only that its voltage is given.
        self._free = np.ones(size)
        self._free[list(fixed)] = 0
        behind = sparse.coo_array((internal, (terminals, terminals)), shape=(size, size))
        rows = sparse.diags_array(self._free) @ (admittance + behind)
        self._matrix = sparse.csc_array(rows + sparse.diags_array(1 - self._free))
        self._factorise()
        drive = np.zeros((size, count + 1), complex)
        drive[terminals, np.arange(count)] = internal * self._free[terminals]
        drive[list(fixed), count] = list(fixed.values())
        self._voltage: ComplexArray = self._factors.solve(drive)
        self._base = np.eye(count, count + 1) - self._voltage[terminals]

    def _factorise(self) -> None:
        from scipy.sparse.linalg import splu

        self._lock = threading.Lock()
        try:
            self._factors = splu(self._matrix)
        except RuntimeError:
            raise GridkoopError("The network's admittance matrix is singular.") from None

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_factors", "_lock")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._factorise()

    def reduced(self, stamps: Sequence[Stamp] = ()) -> ComplexArray:
        """Return Y, (machines, machines + 1), with `stamps` added to the nodal matrix."""
        if not stamps:
            return np.asarray(self._internal[:, None] * self._base)
        nodes = sorted({node for ends, _ in stamps for node in ends})
        change = np.zeros((len(nodes), len(nodes)), complex)
        for ends, stamp in stamps:
            at = np.searchsorted(nodes, ends)
            np.add.at(change, np.ix_(at, at), stamp)
        change *= self._free[nodes, None]
        unit = np.zeros((len(self._free), len(nodes)), complex)
        unit[nodes, np.arange(len(nodes))] = 1
        with self._lock:
            impedance = self._factors.solve(unit)
        drawn = np.linalg.solve(
            np.eye(len(nodes)) + change @ impedance[nodes], change @ self._voltage[nodes]
        )
        return np.asarray(
            self._internal[:, None] * (self._base + impedance[self._terminals] @ drawn)
        )
