"""What screening one epoch at a time cannot see: errors too small for the gate.

A wrong fix, or a motion that the filter lags behind, moves each range by less than its noise. Summed over epochs,
the range residuals still show it in their projection on one coordinate: their *pull*.
"""

from typing import ClassVar

import numpy as np
from scipy.special import chdtri

from aff_onboard.arrays import every, largest, some
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.declarations import RANGE
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.stored import Stored

# Two time scales: a wrong integer moves a range by a wavelength. If that is a sigma, it shows within the first or the
# second according to how many ranges it moves.
_SHORT_MEMORY_EPOCHS, _LONG_MEMORY_EPOCHS = 8, 128
_ALARM_SIGMAS = 5.7  # 1e-8 for each sum: with the paper's 24, a false reset less than once in 40 days at 1 Hz
# An error that the short sum shows, in the sigmas that one epoch's ranges give.
SHOWN_SIGMAS = _ALARM_SIGMAS / (2 * _SHORT_MEMORY_EPOCHS - 1) ** 0.5
_BIAS_FALSE_ALARM = 1e-5  # for each fix that is due
_LEAST_VARIANCE = 1e-3  # a sum with less has been wholly absorbed by the estimate, and holds only rounding


def _long_memory_epochs(geometry: Geometry) -> int:
    """Coarser ranges take longer to show a wavelength."""
    return round(_LONG_MEMORY_EPOCHS * max(1.0, geometry.least_range_sigma_m / geometry.least_wavelength_m) ** 2)


class RangeMonitor(Stored):
    STORED: ClassVar = {"range_totals": "_totals", "pull_share": "_unabsorbed"}

    def __init__(self, geometry: Geometry) -> None:
        channel_count = len(geometry.channels)
        self._coordinates = coordinate_count = geometry.freedom.size
        # Sums and their variances; by time scale; for each coordinate's pull, then each range's residual.
        self._totals = np.zeros((2, 2, coordinate_count + channel_count))
        self._memory = {  # by whether there are phases: with none, there is no integer to be wrong
            phased: self._totals + (1 - 1 / np.array([[_SHORT_MEMORY_EPOCHS], [epochs]])) ** np.array([[[1]], [[2]]])
            for phased, epochs in ((False, _LONG_MEMORY_EPOCHS), (True, _long_memory_epochs(geometry)))
        }
        self._least_variances = np.repeat([[_LEAST_VARIANCE, np.inf]] * 2, [coordinate_count, channel_count], axis=1)
        self._unabsorbed = np.ones(coordinate_count)  # the share of each pull's variance that the estimate leaves

    def add(self, fit: Fit, as_before: bool) -> None:
        """Take an epoch's fit. If its geometry and weights are `as_before`, so is what the estimate absorbs."""
        solution, ranges, used = fit.solution, fit.rows[RANGE], fit.used[0]
        residual, variance = solution.residual[ranges], solution.variance[ranges]
        sigma_m = fit.sigma_m[0]
        if not every(used):
            residual, variance, sigma_m = residual * used, variance * used, np.where(used, sigma_m, np.inf)
        by_pose = fit.point.paths.partials.T / sigma_m
        whole = np.vecdot(by_pose, by_pose)  # never as before: it grows from nothing as a line of sight leaves an axis
        if not as_before:
            absorbed = by_pose @ solution.influence[ranges]
            self._unabsorbed = 1 - np.vecdot(absorbed, absorbed) / np.maximum(whole, np.finfo(float).tiny)
        latest = np.concatenate((by_pose.dot(residual), residual, whole * self._unabsorbed, variance))
        self._totals = self._totals * self._memory[some(fit.used[1])] + latest.reshape(2, 1, -1)

    def pulled(self) -> int | None:
        """The coordinate that the ranges most clearly disagree with, if any."""
        squared = np.square(self._totals[0]) / np.maximum(self._totals[1], self._least_variances)
        return int(squared.max(axis=0).argmax()) if largest(squared) > _ALARM_SIGMAS**2 else None

    def ranges_are_biased(self) -> bool:
        """Whether the channels' mean residuals exceed what the noise and `range_bias_sigma_m` allow."""
        sums, variances = self._totals[:, 1, self._coordinates :]
        return bool((sums**2 / (variances + _LEAST_VARIANCE)).sum() > chdtri(len(sums), _BIAS_FALSE_ALARM))
