"""The ranges' slow check on everything else.

A wrong fix, or a motion that the filter lags behind, moves each range by less than its noise. Summed over epochs,
the range residuals still show it, as a steady pull on one coordinate.
"""

import numpy as np
from scipy.special import chdtri

from aff_onboard.arrays import Floats, largest

_MEMORY = 1 - 1 / np.array([[8.0], [128.0]])  # two time scales, in epochs
_ALARM_SIGMAS = 5.7
_BIAS_FALSE_ALARM = 1e-5


class RangeWatch:
    def __init__(self, coordinate_count: int, channel_count: int) -> None:
        self._coordinates = coordinate_count
        self._totals = np.zeros((2, 2, coordinate_count + channel_count))
        self.sums, self.variances = self._totals  # views, for each time scale
        self._memory = self._totals + np.array([_MEMORY, _MEMORY**2])
        self._least_variances = np.repeat(
            [[1e-3, np.inf]] * 2, [coordinate_count, channel_count], axis=1
        )  # no channel alarms

    def add(self, partials: Floats, influence: Floats, residual: Floats, variance: Floats) -> None:
        """One epoch's ranges, each of unit variance, and zero where it was not used."""
        ways = partials.T
        absorbed = ways.dot(influence)
        pull_variance = np.vecdot(ways, ways) - np.vecdot(absorbed, absorbed)
        latest = np.concatenate((ways.dot(residual), residual, pull_variance, variance))
        self._totals *= self._memory
        self._totals += latest.reshape(2, 1, -1)

    def pulled(self) -> int | None:
        """The coordinate that the ranges most clearly disagree with, if any."""
        squared = self.sums * self.sums / np.maximum(self.variances, self._least_variances)
        return int(squared.max(axis=0).argmax()) if largest(squared) > _ALARM_SIGMAS**2 else None

    def ranges_are_biased(self) -> bool:
        """Whether the channels' mean residuals exceed what the noise and `range_bias_sigma_m` allow."""
        sums, variances = self.sums[1, self._coordinates :], self.variances[1, self._coordinates :]
        return bool((sums**2 / (variances + 1e-3)).sum() > chdtri(len(sums), _BIAS_FALSE_ALARM))
