"""A change of velocity that no single epoch can show.

In the inertial frame, a turn of the whole formation changes no distance, and shows only in the bearings. The filter
trusts its motion model far above those, so for minutes it follows a false report of thrust, or misses a true thrust.
The motion model's residuals then keep leaning one way, which their sum shows.
"""

from typing import ClassVar

import numpy as np

from aff_onboard.arrays import some
from aff_onboard.estimation.algebra.information import eigen
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS, LEAST_REDUNDANCY, joint_gate
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.motion import RATE_MOTION
from aff_onboard.estimation.model.stored import Stored

_MEMORY = 1 - 1 / 8  # in epochs; with a longer one, a lasting acceleration well within the model would add up too
_ROUNDING = 1e-12  # in a residual's variance


class MotionMonitor(Stored):
    STORED: ClassVar = {"motion_scores": "_scores"}

    def __init__(self, geometry: Geometry) -> None:
        self._applies = geometry.formation.frame != "array" and some(~geometry.freedom.is_angle)
        self._linear = np.flatnonzero(~geometry.freedom.is_angle)
        self._scores = np.zeros(len(self._linear))  # a fading sum, of at most unit variance along any direction

    def lags(self, fit: Fit) -> bool:
        """Take an epoch's fit; whether the estimate lags behind the craft. If so, the sum starts again."""
        if not self._applies:
            return False
        rows = fit.rows[RATE_MOTION].start + self._linear
        influence, residual = fit.solution.influence[rows], fit.solution.residual.take(rows)
        leverage, directions = eigen(influence.dot(influence.T))
        unchecked = (variance := 1.0 - leverage) < LEAST_REDUNDANCY
        scores = directions.dot(unchecked * residual.dot(directions) / np.sqrt(np.maximum(variance, _ROUNDING)))
        self._scores = _MEMORY * self._scores + (1 - _MEMORY**2) ** 0.5 * scores
        if some(unchecked) and self._scores.dot(self._scores) > joint_gate(np.count_nonzero(unchecked), GATE_SIGMAS):
            self._scores = np.zeros(len(rows))
            return True
        return False
