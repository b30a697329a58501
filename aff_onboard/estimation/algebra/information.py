"""Square-root information arithmetic on LAPACK. A root R, upper triangular, stands for the covariance R⁻¹R⁻ᵀ."""

import numpy as np
from scipy.linalg import blas, lapack

from aff_onboard.arrays import Floats, Ints

_SMALL_SIZE, _SMALL_BLOCK, _LARGE_BLOCK = 100, 8, 24  # LAPACK's block sizes, which change only its speed


def absorb(triangle: Floats, rows: Floats) -> Floats:
    """The triangular factor of `rows` stacked under an upper `triangle`, whose zeros cost nothing."""
    size = len(triangle)
    factor: Floats = lapack.dtpqrt(0, min(size, _SMALL_BLOCK if size < _SMALL_SIZE else _LARGE_BLOCK), triangle, rows)[
        0
    ]
    return factor


def triangularise(rows: Floats) -> Floats:
    return absorb(np.zeros((rows.shape[1],) * 2), rows)


def invert(root: Floats) -> Floats:
    inverse: Floats
    inverse, status = lapack.dtrtri(root)
    if status:
        raise np.linalg.LinAlgError("singular information")
    return inverse


def back_substituted(root: Floats, right: Floats) -> Floats:
    """root⁻¹ @ right."""
    solution: Floats = blas.dtrsv(root, right)
    return solution


def divided(rows: Floats, root: Floats) -> Floats:
    """rows @ root⁻¹."""
    quotient: Floats = blas.dtrsm(1.0, root, rows, side=1)
    return quotient


def marginalise(root: Floats, columns: Ints) -> Floats:
    """The root of the other states, when nothing more will be learnt of these."""
    order = np.concatenate([columns, np.setdiff1d(np.arange(len(root)), columns)])
    return triangularise(root[:, order])[len(columns) :, len(columns) :]


def propagated(root: Floats, columns: Ints, lasting: Floats, new_sigma: Floats) -> Floats:
    """The root after each of these states has become `lasting` times itself, plus noise of `new_sigma`."""
    count, order = len(columns), np.arange(len(columns))
    rows = np.zeros((count + len(root),) * 2)  # on their old values, then on the new state
    rows[count:, :count], rows[count:, count:] = root[:, columns], root
    rows[count:, count + columns] = 0
    rows[order, order], rows[order, count + columns] = -lasting / new_sigma, 1 / new_sigma
    return triangularise(rows)[count:, count:]
