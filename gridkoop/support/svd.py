"""A singular value decomposition that converges on matrices far from full rank."""

import numpy as np
from scipy import linalg

from gridkoop.support.arrays import FloatArray


def thin_svd(matrix: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """LAPACK's quick method fails on a few finite matrices, which its slower one then takes."""
    try:
        left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrix).all():
            raise
        left, singular, right = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return left, singular, right
