"""The ranges' slow check on everything else.

A wrong fix, or a motion that the filter lags behind, moves each range by less than its noise. Summed over epochs,
the range residuals still show it, as a steady pull on one coordinate.
"""

import numpy as np
from scipy.special import chdtri

from aff_onboard.arrays import Floats

_MEMORY = 1 - 1 / np.array([[8.0], [128.0]])  # two time scales, in epochs
_ALARM_SIGMAS = 5.7
_BIAS_FALSE_ALARM = 1e-5


class RangeWatch:
    def __init__(self, coordinate_count: int, channel_count: int) -> None:
        self._coordinates = coordinate_count
        self.sums = np.zeros((2, coordinate_count + channel_count))
        self.variances = np.zeros_like(self.sums)

    def add(self, partials: Floats, influence: Floats, residual: Floats, variance: Floats) -> None:
        """One epoch's ranges, each of unit variance, and zero where it was not used."""
        absorbed = partials.T @ influence
        pull_variance = np.vecdot(partials.T, partials.T) - np.vecdot(absorbed, absorbed)
        self.sums = _MEMORY * self.sums + np.concatenate([residual @ partials, residual])
        self.variances = _MEMORY**2 * self.variances + np.concatenate([pull_variance, variance])

    def pulled(self) -> int | None:
        """The coordinate that the ranges most clearly disagree with, if any."""
        sums, variances = self.sums[:, : self._coordinates], self.variances[:, : self._coordinates]
        squared = sums**2 / (np.abs(variances) + 1e-3)
        return int(squared.max(axis=0).argmax()) if squared.max() > _ALARM_SIGMAS**2 else None

    def ranges_are_biased(self) -> bool:
        """Whether the channels' mean residuals exceed what the noise and `range_bias_sigma_m` allow."""
        sums, variances = self.sums[1, self._coordinates :], self.variances[1, self._coordinates :]
        return bool((sums**2 / (variances + 1e-3)).sum() > chdtri(len(sums), _BIAS_FALSE_ALARM))
