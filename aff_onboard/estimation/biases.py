"""The instrument's errors as states: line biases, range biases, clock drifts. A prior of zero means no state."""

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.geometry import Geometry


class Biases:
    def __init__(self, geometry: Geometry) -> None:
        signal, count = geometry.formation.signal, len(geometry.channels)
        lines = geometry.line_bias_partials.shape[1] if signal.line_bias_sigma_m else 0
        ranges = count if signal.range_bias_sigma_m else 0
        clocks = geometry.freedom.craft_count if signal.clock_drift_m_s else 0
        self.size, counts = lines + ranges + clocks, [lines, ranges, clocks]
        self.sigma_m = np.repeat([signal.line_bias_sigma_m, signal.range_bias_sigma_m, signal.clock_drift_m_s], counts)
        self.partials = np.zeros((2, count, self.size))  # of the ranges, and of the phases
        self.partials[0, :, lines : lines + ranges] = np.eye(count, ranges)
        self.partials[1, :, :lines] = geometry.line_bias_partials[:, :lines]
        self._by_drift = np.pad(geometry.channels.incidence[:, :clocks], ((0, 0), (lines + ranges, 0)))
        self._time_s = np.repeat(
            [signal.line_bias_time_s or np.inf, signal.range_bias_time_s or np.inf, np.inf], counts
        )
        self.drifting = np.flatnonzero(np.isfinite(self._time_s))

    def partials_at(self, offset_s: Floats | None) -> Floats:
        """A clock's drift shows only in what is sampled away from the epoch's time."""
        return self.partials if offset_s is None else self.partials + offset_s[:, None] * self._by_drift

    def drift(self, dt_s: float) -> tuple[Floats, Floats]:
        """First-order Gauss-Markov: the share of each bias that lasts, and the sigma of what is new."""
        return np.exp(-dt_s / self._time_s), self.sigma_m * np.sqrt(-np.expm1(-2 * dt_s / self._time_s))
