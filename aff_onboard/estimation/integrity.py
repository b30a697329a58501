"""What screening one epoch at a time cannot see: errors too small for the gate.

A wrong fix, or a motion that the filter lags behind, moves each range by less than its noise. Summed over epochs,
the range residuals still show it, as a steady pull on one coordinate. And one measurement that is wrong by just less
than the gate moves the estimate by a bounded amount, which goes into the protection levels.
"""

import numpy as np
from scipy.special import chdtri

from aff_onboard.arrays import Floats, every, largest
from aff_onboard.estimation.screening import GATE_SIGMAS
from aff_onboard.estimation.update import Fit

_MEMORY = 1 - 1 / np.array([[8.0], [128.0]])  # two time scales, in epochs
_ALARM_SIGMAS = 5.7
_BIAS_FALSE_ALARM = 1e-5
_REUSE_EPOCHS = 7


class Integrity:
    def __init__(self, coordinate_count: int, channel_count: int) -> None:
        self._coordinates, self._ranges = coordinate_count, slice(-2 * channel_count, -channel_count)
        # Sums and their variances; by time scale; for each coordinate's pull, then each range's residual.
        self.totals = np.zeros((2, 2, coordinate_count + channel_count))
        self._memory = self.totals + np.array([_MEMORY, _MEMORY**2])
        self._least_variances = np.repeat([[1e-3, np.inf]] * 2, [coordinate_count, channel_count], axis=1)
        self.pull_variance = np.zeros(coordinate_count)
        self.hidden_error = np.zeros(coordinate_count)  # the most that one fault within the gate could add
        self.reuses_left = 0

    def add(self, fit: Fit, poses: slice, steady: bool) -> None:
        """Take an epoch's fit. `poses` are their columns in the belief.

        The pulls' variances and the hidden errors depend only on geometry and weights, so a few `steady` epochs in a
        row, alike in all but their noise, share them.
        """
        solution, used, sigma_m = fit.solution, fit.used[0], fit.sigma_m[0]
        residual, variance = solution.residual[self._ranges], solution.variance[self._ranges]
        if not steady and not every(used):
            sigma_m, residual, variance = np.where(used, sigma_m, np.inf), residual * used, variance * used
        if steady and self.reuses_left:
            self.reuses_left -= 1
        else:
            self._weigh(fit, poses, fit.partials.T / sigma_m)
            self.reuses_left = _REUSE_EPOCHS * steady
        latest = np.concatenate(((residual / sigma_m).dot(fit.partials), residual, self.pull_variance, variance))
        self.totals = self.totals * self._memory + latest.reshape(2, 1, -1)

    def _weigh(self, fit: Fit, poses: slice, ways: Floats) -> None:
        solution, rows, own = fit.solution, slice(-fit.used.size, None), slice(fit.first_column, None)
        absorbed = ways @ solution.influence[self._ranges]
        self.pull_variance = np.vecdot(ways, ways) - np.vecdot(absorbed, absorbed)
        gain = solution.inverse[own, own][poses] @ solution.influence[rows, own].T
        self.hidden_error = (np.abs(gain) * (GATE_SIGMAS * fit.used.ravel() / np.sqrt(solution.variance[rows]))).max(
            axis=1
        )

    def pulled(self) -> int | None:
        """The coordinate that the ranges most clearly disagree with, if any."""
        squared = self.totals[0] ** 2 / np.maximum(self.totals[1], self._least_variances)
        return int(squared.max(axis=0).argmax()) if largest(squared) > _ALARM_SIGMAS**2 else None

    def ranges_are_biased(self) -> bool:
        """Whether the channels' mean residuals exceed what the noise and `range_bias_sigma_m` allow."""
        sums, variances = self.totals[:, 1, self._coordinates :]
        return bool((sums**2 / (variances + 1e-3)).sum() > chdtri(len(sums), _BIAS_FALSE_ALARM))
