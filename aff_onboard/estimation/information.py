"""Square-root information arithmetic on LAPACK. A root R, upper triangular, stands for the covariance R⁻¹R⁻ᵀ."""

import numpy as np
from scipy.linalg import lapack

from aff_onboard.arrays import Floats, Ints


def absorb(triangle: Floats, rows: Floats) -> Floats:
    """The triangular factor of `rows` stacked under an upper `triangle`, whose zeros cost nothing."""
    size = len(triangle)
    factor: Floats = lapack.dtpqrt(0, min(size, 4 if size < 100 else 24), triangle, rows)[0]
    return factor


def triangularise(rows: Floats) -> Floats:
    return absorb(np.zeros((rows.shape[1],) * 2), rows)


def invert(root: Floats) -> Floats:
    inverse: Floats
    inverse, status = lapack.dtrtri(root)
    if status:
        raise np.linalg.LinAlgError("singular information")
    return inverse


def marginalise(root: Floats, columns: Ints) -> Floats:
    """The root of the other states, when nothing more will be learnt of these."""
    order = np.concatenate([columns, np.setdiff1d(np.arange(len(root)), columns)])
    return triangularise(root[:, order])[len(columns) :, len(columns) :]
