"""Least squares that leaves out what does not fit, judging each row by its own sigma (Baarda's w-test)."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import chdtri, ndtr

from aff_onboard.arrays import Floats, Mask, every, largest, some
from aff_onboard.estimation.algebra.information import (
    absorb,
    absorb_blocks,
    divided,
    divided_blocks,
    invert,
    last_of_inverse,
)
from aff_onboard.estimation.algebra.robust import SIGMAS_PER_MEDIAN

GATE_SIGMAS = 5.0  # a sound row fails once in 1.7 million: every 13 hours, for the paper's 36 at 1 Hz
_SUSPECT_SIGMAS = 3.3  # one row in a thousand
_ORDINARY_SIGMAS = 1.5  # what such a row is weighed down to
_RIVAL_MARGIN = 18.0  # in chi-square: a row that is over 1e-4 times as likely to be the culprit goes too
_RIVAL_CORRELATION = 0.5  # two residuals less alike than this cannot stand in for each other
_RIVAL_REDUNDANCY = 1e-3  # a row with less, even beside the rejected ones, could not have shown a fault
LEAST_REDUNDANCY = 1e-6  # a row with less cannot be checked: only rounding is left in its residual
_JOINT_REDUNDANCY = 1e-9  # the same for a model's rows, which hold no large measured value to be rounded
# One sweep trusts residuals down to this share of the largest. Four then span the 1e17 from a phase's noise to the
# largest range that a packet may hold.
_SWEEP_DEPTH, _SWEEPS = 1e-5, 4
_MAX_RETURNS = 8  # bounds the work of taking rows back, one at a time at worst
_LARGE_ROWS = 300  # from about here, passing over zeros saves more than it costs
_TAIL_SAMPLE = 64  # residuals, to tell the shape of their distribution
_CAUCHY_SIGMAS = 2.385  # 95% efficient on Gaussian errors
# A tail is heavy when the RMS exceeds the median's sigma by 14%, chosen on MURP's ranges; and in a small sample, by
# 1.5 ÷ √n, which is 1.6 sigma of that ratio for Gaussian errors.
_HEAVY_EXCESS, _CHANCE_EXCESS = 0.14, 1.5


@dataclass(slots=True)
class Solution:
    """The least-squares step for rows of unit variance. Rows that are not `used` have predicted residuals."""

    root: Floats
    step: Floats
    chi_square: float
    used: Mask
    all_used: bool
    residual: Floats
    influence: Floats  # rows @ root⁻¹: the residuals' covariance is I - influence @ influenceᵀ
    variance: Floats  # of each residual
    score: Floats  # each residual over its own sigma
    worst_score: float  # in size, of any row

    def covariance_root(self, first: int = 0) -> Floats:
        """Of the unknowns from this one on."""
        return invert(self.root[first:, first:])

    def fails_jointly(self, rows: slice, sigmas: float) -> bool:
        """Whether these rows fail the gate together. One fault on several rows may leave each one's own score small."""
        if self.chi_square < (gate := joint_gate(rows.stop - rows.start, sigmas)):
            return False
        residual, influence = self.residual[rows], self.influence[rows]
        covariance = (1 + _JOINT_REDUNDANCY) * np.eye(len(residual)) - influence @ influence.T
        return bool(residual @ np.linalg.solve(covariance, residual) > gate)


@cache
def joint_gate(count: int, sigmas: float) -> float:
    """The chi-square that so many sound rows pass as seldom as one passes these sigmas."""
    return float(chdtri(count, 2 * ndtr(-sigmas)))


def solve(prior: Floats, rows: Floats, used: Mask, blocks: Collection[slice] = ()) -> Solution:
    """`prior` is upper triangular. It and `rows` end in a column of right-hand sides.

    `blocks` may divide the rows into kinds that touch different columns, which changes only the speed.
    """
    all_used, by_blocks = every(used), len(rows) > _LARGE_ROWS and len(blocks) > 0
    if by_blocks:
        factor = absorb_blocks(prior, (rows[block] if all_used else rows[block][used[block]] for block in blocks))
    else:
        factor = absorb(prior, rows if all_used else rows.compress(used, axis=0)) if some(used) else prior.copy()
    chi_square, root = factor.item(-1) ** 2, factor[:-1, :-1]
    factor[-1, -1] = 1.0  # then its inverse ends in minus the step, and one division gives residuals and influence
    step = -last_of_inverse(factor)[:-1]
    product = divided_blocks(rows, factor, blocks) if by_blocks else divided(rows, factor)
    influence, residual = product[:, :-1], product[:, -1]
    leverage = np.vecdot(influence, influence)
    variance = np.maximum(1.0 - (leverage if all_used else np.where(used, leverage, -leverage)), LEAST_REDUNDANCY)
    score = residual / np.sqrt(variance)
    return Solution(
        root,
        step,
        chi_square,
        used,
        all_used,
        residual,
        influence,
        variance,
        score,
        largest(np.abs(score)),
    )


def solve_screened(
    prior: Floats, rows: Floats, offered: Mask, trusted: int = 0, blocks: Collection[slice] = ()
) -> Solution:
    """Solve with the `offered` rows, less those that fail the gate. The first `trusted` rows are never left out."""
    solution = solve(prior, rows, offered, blocks)
    if solution.worst_score < GATE_SIGMAS:
        return solution
    suspect = offered & (np.arange(len(rows)) >= trusted)
    if np.abs(solution.score).max(where=suspect, initial=0.0) < GATE_SIGMAS:
        return solution
    # A gross error drowns the others in rounding, so sweeping goes in rounds.
    for _ in range(_SWEEPS):
        misfits = _misfits(solution, suspect & solution.used)
        if not misfits.any():
            break
        solution = solve(prior, rows, solution.used & ~misfits, blocks)
    solution = _with_innocent(prior, rows, offered, suspect, solution, blocks)
    rivals = _rivals(solution, offered & ~solution.used) & suspect
    return solve(prior, rows, solution.used & ~rivals, blocks) if rivals.any() else solution


def _with_innocent(
    prior: Floats, rows: Floats, offered: Mask, suspect: Mask, solution: Solution, blocks: Collection[slice]
) -> Solution:
    """The worst residual is not always a faulty row: take back those that the rest agree with."""
    for _ in range(_MAX_RETURNS):
        innocent = offered & ~solution.used & (np.abs(solution.score) < GATE_SIGMAS)
        if not innocent.any():
            break
        trial = solve(prior, rows, solution.used | innocent, blocks)
        if np.abs(trial.score).max(where=suspect & trial.used, initial=0.0) >= GATE_SIGMAS:
            best = np.arange(len(rows)) == np.where(innocent, np.abs(solution.score), np.inf).argmin()
            trial = solve(prior, rows, solution.used | best, blocks)
        solution = trial
    return solution


def tail_factors(score: Floats, used: Mask) -> Floats | None:
    """Factors on the sigmas that weigh down a heavy tail (Cauchy); None if the errors look Gaussian.

    Real radio ranges have many errors that are too large for their core, yet too small for the gate.
    """
    if len(used) < _TAIL_SAMPLE or np.count_nonzero(used) < _TAIL_SAMPLE:
        return None
    size = np.abs(score[used])
    core = SIGMAS_PER_MEDIAN * float(np.median(size)) + np.finfo(float).eps
    if np.sqrt(np.mean(size**2)) < core * (1 + max(_HEAVY_EXCESS, _CHANCE_EXCESS / np.sqrt(len(size)))):
        return None
    return np.where(used, np.hypot(1, score / (_CAUCHY_SIGMAS * core)), 1.0)


def suspect_factors(score: Floats, used: Mask) -> Floats | None:
    """Factors on the sigmas of rows that are unlikely, if within the gate; None if there is none.

    With no past to check it against, most of an outlier goes into the estimate, and little into its residual.
    """
    size = np.abs(score) * used
    return np.where(size > _SUSPECT_SIGMAS, size / _ORDINARY_SIGMAS, 1.0) if largest(size) > _SUSPECT_SIGMAS else None


def _misfits(solution: Solution, suspect: Mask) -> Mask:
    """Take out the worst row again and again, updating the others' residuals without a new factorisation."""
    residual, variance = solution.residual.copy(), solution.variance.copy()
    misfits = np.zeros_like(suspect)
    swept = np.empty((0, len(residual)))
    limit = max(GATE_SIGMAS, _SWEEP_DEPTH * np.abs(solution.score).max(where=suspect, initial=0.0))
    while True:
        score = np.abs(residual) / np.sqrt(np.maximum(variance, LEAST_REDUNDANCY))
        score[~suspect | misfits | (variance <= LEAST_REDUNDANCY)] = 0
        worst = int(score.argmax())
        if score[worst] < limit:
            return misfits
        column = -solution.influence @ solution.influence[worst] - swept[:, worst] @ swept
        column[worst] += 1
        column /= np.sqrt(variance[worst])
        residual -= column * (residual[worst] / np.sqrt(variance[worst]))
        variance -= column**2
        swept = np.vstack([swept, column])
        misfits[worst] = True


def _rivals(solution: Solution, rejected: Mask) -> Mask:
    """Used rows that, left out in place of a rejected one, would explain the misfit nearly as well."""
    coupling = solution.influence @ solution.influence[rejected].T / np.sqrt(solution.variance[rejected])
    culprit_score = solution.score[rejected]
    residual = solution.residual[:, None] - coupling * culprit_score
    variance = solution.variance[:, None] + coupling**2
    as_good = residual**2 / variance > culprit_score**2 - _RIVAL_MARGIN
    checkable = solution.used & (solution.variance + (coupling**2).sum(axis=1) > _RIVAL_REDUNDANCY)
    return np.asarray(checkable & (as_good & (coupling**2 > _RIVAL_CORRELATION**2 * variance)).any(axis=1))
