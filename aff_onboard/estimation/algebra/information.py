"""Square-root information arithmetic on LAPACK. A root R, upper triangular, stands for the covariance R⁻¹R⁻ᵀ."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
from scipy.linalg import blas, lapack

from aff_onboard.arrays import Floats, Ints

_SMALL_SIZE, _SMALL_BLOCK, _LARGE_BLOCK = 100, 12, 16  # LAPACK's block sizes, which change only its speed
_LEAST_LASTING = 1e-8  # a state that is wholly forgotten keeps this share, and so a finite weight
_WORTH_COMPRESSING = 4  # rows for each column that they touch


def absorb(triangle: Floats, rows: Floats) -> Floats:
    """The triangular factor of `rows` stacked under an upper `triangle`, whose zeros cost nothing."""
    size = len(triangle)
    block = min(size, _SMALL_BLOCK if size < _SMALL_SIZE else _LARGE_BLOCK)
    factor: Floats = lapack.dtpqrt(0, block, triangle, rows)[0]
    return factor


def block_diagonal(*blocks: Floats) -> Floats:
    """As SciPy's `block_diag`, in a twentieth of its time."""
    matrix = np.zeros((sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        height, width = block.shape
        matrix[row : row + height, column : column + width] = block
        row, column = row + height, column + width
    return matrix


def side_by_side(*blocks: Floats) -> Floats:
    """As NumPy's `hstack`, in half its time."""
    return np.concatenate(blocks, axis=1)


def triangularise(rows: Floats) -> Floats:
    return absorb(np.zeros((rows.shape[1],) * 2, order="F"), rows)


def trapezoid(rows: Floats) -> Floats:
    """As `triangularise`, for fewer rows than columns."""
    return np.asarray(np.triu(lapack.dgeqrf(rows)[0]))


def absorb_blocks(triangle: Floats, blocks: Iterable[Floats]) -> Floats:
    """As `absorb`, for a large system in which each block of rows leaves many columns at zero."""
    factor = triangle.copy(order="F")
    for rows in blocks:
        if len(touched := np.flatnonzero(rows.any(axis=0))):
            if len(rows) > _WORTH_COMPRESSING * len(touched):
                compressed = np.zeros((len(touched), len(factor)), order="F")
                compressed[:, touched] = triangularise(rows[:, touched])
                rows = compressed
            first = touched[0]
            factor[first:, first:] = absorb(factor[first:, first:], rows[:, first:])
    return factor


def invert(root: Floats) -> Floats:
    inverse: Floats
    inverse, status = lapack.dtrtri(root)
    if status:
        raise np.linalg.LinAlgError("singular information")
    return inverse


def eigen(symmetric: Floats) -> tuple[Floats, Floats]:
    """As NumPy's `eigh`, in half its time."""
    values, vectors, status = lapack.dsyev(symmetric)
    if status:
        raise np.linalg.LinAlgError("eigenvalues did not converge")
    return values, vectors


def singular(rows: Floats) -> tuple[Floats, Floats]:
    """The singular values, and a column for each one's direction. Unlike `eigen` of rowsᵀ rows, it keeps the small."""
    if not rows.size:  # which LAPACK refuses
        return np.zeros(0), np.zeros((rows.shape[1], 0))
    _, values, directions, status = lapack.dgesvd(triangularise(rows))
    if status:
        raise np.linalg.LinAlgError("singular values did not converge")
    return values, directions.T


def first_of_inverse(root: Floats, count: int) -> Floats:
    """The first rows of root⁻¹."""
    return divided(_identity(count, len(root)), root) if count else np.zeros((0, len(root)))


def last_of_inverse(root: Floats) -> Floats:
    """The last column of root⁻¹."""
    return back_substituted(root, _identity(1, len(root), len(root) - 1)[0])


def back_substituted(root: Floats, right: Floats) -> Floats:
    """root⁻¹ @ right, for one vector."""
    solution: Floats = blas.dtrsv(root, right)
    return solution


def divided(rows: Floats, root: Floats) -> Floats:
    """rows @ root⁻¹."""
    quotient: Floats = blas.dtrsm(1.0, root, rows, side=1)
    return quotient


def divided_blocks(rows: Floats, root: Floats, blocks: Iterable[slice]) -> Floats:
    """As `divided`, passing over the columns of zeros with which each block of rows begins."""
    quotient = np.zeros(rows.shape, order="F")
    for block in blocks:
        first = rows[block].any(axis=0).argmax()
        quotient[block, first:] = divided(rows[block, first:], root[first:, first:])
    return quotient


def marginalise(root: Floats, columns: Ints) -> Floats:
    """The root of the other states, when nothing more will be learnt of these."""
    order = np.concatenate([columns, np.setdiff1d(np.arange(len(root)), columns)])
    return triangularise(root[:, order])[len(columns) :, len(columns) :]


def with_noise(root: Floats, partials: Floats) -> Floats:
    """The root after the states have shifted along each column of `partials`, by an error of unit variance."""
    touched = int(np.flatnonzero(partials.any(axis=1)).max(initial=0)) + 1
    return _widen(root.copy(order="F"), root[:touched, :touched] @ partials[:touched])


def propagated(root: Floats, drifts: Sequence[tuple[slice, Floats | float, Floats]]) -> Floats:
    """The root after each block of states has been multiplied by a share or a matrix, and has gained noise with these
    sigmas, or this root of its covariance.
    """
    root, touched = root.copy(order="F"), max(block.stop for block, _, _ in drifts)
    for block, lasting, _ in drifts:
        if isinstance(lasting, float):
            root[:, block] /= max(lasting, _LEAST_LASTING)
        else:
            root[: block.stop, block] = root[: block.stop, block] @ np.linalg.inv(lasting)
            root[block, block.start :] = trapezoid(root[block, block.start :])
    noises = [
        root[:touched, own] * noise if noise.ndim == 1 else root[:touched, own] @ noise for own, _, noise in drifts
    ]
    return _widen(root, side_by_side(*noises))


def _widen(root: Floats, whitened: Floats) -> Floats:
    """In place, given G = root @ the noise's partials, less its last rows of zeros, where the root does not change.

    Whitened, the covariance becomes I + G Gᵀ. Its upper triangular root comes from a QR factorisation taken from the
    last state to the first.
    """
    if not whitened.size:
        return root
    touched = len(whitened)
    spread = absorb(_identity(touched, touched), whitened[::-1].T)[::-1, ::-1].T
    root[:touched] = blas.dtrsm(1.0, spread, root[:touched])
    return root


@lru_cache(maxsize=16)
def _identity(rows: int, columns: int, offset: int = 0) -> Floats:
    matrix = np.eye(rows, columns, offset, order="F")
    matrix.flags.writeable = False
    return matrix
