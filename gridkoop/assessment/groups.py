"""Groups of machines that swing together."""

import math
from typing import Any

import numpy as np

_APART = 0.7  # one less the cosine: machines that move over 70° apart are not coherent


def coherent_groups(
    modes: list[dict[str, Any]], names: tuple[str, ...]
) -> tuple[tuple[str, ...], ...]:
    """Cluster the channels by the direction in which they move in the slower strong modes."""
    from scipy.cluster.hierarchy import fcluster, linkage

    if not modes:
        return ()
    # Coherency is a matter of slow modes, so each counts by its energy over its frequency squared.
    parts = [
        m["shape"] / np.linalg.norm(m["shape"]) * math.sqrt(m["energy_pct"]) / m["frequency_hz"]
        for m in modes
    ]
    moves = np.column_stack([np.real(parts).T, np.imag(parts).T]) + 1e-150
    labels = fcluster(linkage(moves, "average", "cosine").clip(0), _APART, "distance")
    return tuple(
        tuple(name for name, own in zip(names, labels, strict=True) if own == label)
        for label in dict.fromkeys(labels)
    )
