"""The instrument's own errors as states: line biases, then range biases. One with a prior of zero has no state."""

import numpy as np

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
