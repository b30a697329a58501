"""Integer least squares by the LAMBDA method: decorrelate, then search a shrinking ellipsoid.

Teunissen, J. Geodesy 70 (1995). The covariance is factored as L D Lᵀ, so D holds each integer's variance given the
ones before it.
"""

import math
import operator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from aff_onboard.arrays import Floats, Ints

MAX_SEARCH_NODES = 20_000  # some tens of milliseconds; a search that is ready to fix takes under a hundred nodes
_SWAP_GAIN = 0.999  # a swap must shrink a variance by more than rounding could, or two might swap for ever
_NEIGHBOURS = np.arange(-4, 5)  # with a variance below 1, the integers that count
_NEARLY_ONE = math.nextafter(1, 0)  # a certain miss has no logarithm
_HALVINGS = 5  # of a bracket a tenth wide


@dataclass(frozen=True, slots=True)
class Candidate:
    integers: Ints
    squared_norm: float


class SearchTooLong(Exception):
    """The search reached its bound, so its best candidates are not proven to be the best."""


def bootstrap_risk(conditional_variances: list[float]) -> float:
    """The chance that rounding one integer after another goes wrong: a bound on that of the search."""
    misses = (math.erfc(1 / math.sqrt(8 * variance)) for variance in conditional_variances)
    return abs(math.expm1(sum(math.log1p(-min(miss, _NEARLY_ONE)) for miss in misses)))


def least_risk(covariance: Floats) -> float:
    """No decorrelation gets below this risk, that of equal conditional variances. It is cheap to compute."""
    size, (sign, log_determinant) = len(covariance), np.linalg.slogdet(covariance)
    if sign <= 0:  # one integer is so vague that rounding has swallowed the others
        return 1.0
    return bootstrap_risk([math.exp(log_determinant / size)] * size)


class Lattice:
    """A float covariance (cycles²), decorrelated by an integer transformation."""

    def __init__(self, covariance: Floats, start: Ints | None = None) -> None:
        """`start` is the transformation of a similar covariance, which leaves little to do."""
        transform = np.eye(len(covariance), dtype=np.int64) if start is None else start
        root = np.linalg.cholesky(covariance if start is None else start @ covariance @ start.T)
        self._lower: list[list[float]] = (root / root.diagonal()).tolist()
        self._variances: list[float] = (root.diagonal() ** 2).tolist()
        self._rows: list[list[int]] = transform.tolist()
        self._decorrelate()
        self.transform: Ints = np.array(self._rows, dtype=np.int64)
        self.risk = bootstrap_risk(self._variances)

    def shortfall(self, risk: float) -> float:
        """The factor by which every sigma must shrink to bring the risk down to this one; at most 1 if it is there."""
        # Between what the vaguest integer needs with all of that risk, and with an equal share of it.
        sigma = math.sqrt(max(self._variances))
        low, high = (-2 * sigma * NormalDist().inv_cdf(risk / count / 2) for count in (1, len(self._variances)))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            enough = bootstrap_risk([variance / middle**2 for variance in self._variances]) <= risk
            low, high = (low, middle) if enough else (middle, high)
        return high

    def _decorrelate(self) -> None:
        """Only L[k, k - 1] decides a swap, so a row is reduced just when that needs it, and once at the end.

        Xie, Chang and Al Borno's partial reduction (2011), which ends where the full one does.
        """
        lower, variances, size = self._lower, self._variances, len(self._variances)
        k = 1
        while k < size:
            coupling, before = lower[k][k - 1], variances[k - 1]
            reduced = math.remainder(coupling, 1.0)
            first = variances[k] + reduced * reduced * before
            if first < _SWAP_GAIN * before:
                if abs(coupling) > 0.5:
                    self._reduce(k)
                self._swap(k, first)
                k = k - 1 or 1
            else:
                k += 1
        for k in range(1, size):
            self._reduce(k)

    def _reduce(self, k: int) -> None:
        """Integer Gauss transformations that bring all of row k of L within ±1/2."""
        row, integers = self._lower[k], self._rows[k]
        for j in range(k - 1, -1, -1):
            if abs(row[j]) > 0.5:
                multiple, other = round(row[j]), self._lower[j]
                factor = float(multiple)  # Python is slow to multiply an int by a float
                for i in range(j + 1):
                    row[i] -= factor * other[i]
                for i, integer in enumerate(self._rows[j]):
                    if integer:
                        integers[i] -= multiple * integer

    def _swap(self, k: int, first: float) -> None:
        """Put integer k before k - 1, where its conditional variance is `first`."""
        lower, variances, rows, j = self._lower, self._variances, self._rows, k - 1
        earlier, later = lower[j], lower[k]
        old = later[j]
        new = old * variances[j] / first
        variances[j], variances[k] = first, variances[j] * variances[k] / first
        later[j], later[k] = 1.0, 0.0
        earlier[j], earlier[k] = new, 1.0
        lower[j], lower[k] = later, earlier
        for row in lower[k + 1 :]:
            on_later = row[k]
            row[k] = rest = row[j] - old * on_later
            row[j] = on_later + new * rest
        rows[j], rows[k] = rows[k], rows[j]

    def nearest(self, floats: Floats, count: int = 2, within: float = math.inf) -> list[Candidate]:
        """The `count` best integer vectors whose squared norm is below `within`, best first."""
        whole = np.rint(floats)
        found = self._search((self.transform @ (floats - whole)).tolist(), count, within)
        if not found:
            return []
        norms, integers = zip(*found, strict=True)
        originals = np.rint(np.linalg.solve(self.transform, np.transpose(integers))).T + whole
        return list(map(Candidate, originals.astype(np.int64), norms))

    def log_likelihood(self, floats: Floats) -> float:
        """Of these floats, if they estimate some integers; over that if they estimate any real numbers.

        It is their density summed over the lattice, taken as the product of each level's sum along the best path.
        """
        decorrelated = self.transform @ (floats - np.rint(floats))
        try:
            integers = self._search(decorrelated.tolist(), 1, math.inf)[0][1]
        except SearchTooLong:  # too many fit alike for one to matter
            return 0.0
        misses, variances = np.linalg.solve(self._lower, decorrelated - integers), np.array(self._variances)
        exponents = -((misses[:, None] + _NEIGHBOURS) ** 2) / (2 * variances[:, None])
        each = np.logaddexp.reduce(exponents, axis=1) - np.log(math.tau * variances) / 2
        return float(each[variances < 1].sum())

    def _search(self, floats: list[float], count: int, radius: float) -> list[tuple[float, list[int]]]:
        """Depth first, trying each level's integers outward from its conditional estimate (Schnorr-Euchner)."""
        size = len(floats)
        found: list[tuple[float, list[int]]] = []
        integers, strides = [0] * size, [0] * size
        centres, misses, norms = [0.0] * size, [0.0] * size, [0.0] * size
        level, entering = 0, True
        for _ in range(MAX_SEARCH_NODES):
            if entering:
                centres[level] = floats[level] - sum(map(operator.mul, self._lower[level], misses[:level]))
                integers[level] = round(centres[level])
                strides[level] = 1 if centres[level] > integers[level] else -1
            else:
                integers[level] += strides[level]
                strides[level] = -strides[level] - (1 if strides[level] > 0 else -1)
            misses[level] = centres[level] - integers[level]
            norm = norms[level] + misses[level] ** 2 / self._variances[level]
            entering = norm < radius and level + 1 < size
            if entering:
                level += 1
                norms[level] = norm
            elif norm < radius:
                found = sorted([*found, (norm, integers.copy())])[:count]
                if len(found) == count:
                    radius = found[-1][0]
            elif level == 0:
                return found
            else:
                level -= 1
        raise SearchTooLong
