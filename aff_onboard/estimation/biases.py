"""The instrument's own errors as states: line biases, then range biases. One with a prior of zero has no state."""

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.geometry import Geometry


class Biases:
    def __init__(self, geometry: Geometry) -> None:
        signal, count = geometry.formation.signal, len(geometry.channels)
        lines = geometry.line_bias_partials.shape[1] if signal.line_bias_sigma_m else 0
        ranges = count if signal.range_bias_sigma_m else 0
        self.size = lines + ranges
        self.sigma_m = np.repeat([signal.line_bias_sigma_m, signal.range_bias_sigma_m], [lines, ranges])
        self.partials = np.zeros((2, count, self.size))  # of the ranges, and of the phases
        self.partials[0, :, lines:] = np.eye(count, ranges)
        self.partials[1, :, :lines] = geometry.line_bias_partials[:, :lines]
        times_s = [signal.line_bias_time_s or np.inf, signal.range_bias_time_s or np.inf]
        self._time_s = np.repeat(times_s, [lines, ranges])
        self.drifting = np.flatnonzero(np.isfinite(self._time_s))

    def drift(self, dt_s: float) -> tuple[Floats, Floats]:
        """First-order Gauss-Markov: the share of each bias that lasts, and the sigma of what is new."""
        return np.exp(-dt_s / self._time_s), self.sigma_m * np.sqrt(-np.expm1(-2 * dt_s / self._time_s))
