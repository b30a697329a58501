"""The steps off the motion model that an epoch's fit would not show: the start of a manoeuvre that passes the gate.

What nothing measures is left out, since no level could allow for a manoeuvre there.
"""

from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats, smallest
from aff_onboard.estimation.algebra.information import singular
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS, LEAST_REDUNDANCY
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.declarations import RANGE
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.motion import POSE_MOTION, pose_sigma

_WITHOUT_RADIO_M = 100.0  # stands for the distance between craft, in judging whether a step is seen at all


@dataclass(slots=True)
class HiddenSteps:
    sigma: Floats  # of each coordinate's row of the motion model, which is the unit of the other two
    alone: Floats  # the largest along each coordinate; 0 if it is not measured
    # The half axes of the ellipsoid that holds those in any direction, a column each. Every coordinate may be sharply
    # measured while a mixture is not: a step across an oblique line of sight, say, or a turn with a shift.
    axes: Floats

    def error(self, gain: Floats) -> Floats:
        """The most that one of them moves each coordinate, given the gain from the motion model's rows."""
        by_one = (np.abs(gain) * self.alone).max(axis=1, initial=0.0)
        return np.asarray(np.maximum(by_one, _lengths(gain.dot(self.axes))))

    def reach(self) -> Floats:
        """The most that each coordinate could have stepped, in metres or radians; 0 if it is not measured."""
        return np.asarray(np.maximum(self.alone, _lengths(self.axes)) * self.sigma * (self.alone > 0))


def hidden_steps(geometry: Geometry, fit: Fit) -> HiddenSteps:
    solution, motion, measured = fit.solution, fit.rows[POSE_MOTION], slice(fit.rows[RANGE].start, None)
    sigma = pose_sigma(fit.problem.transition)
    apart_m = smallest(fit.point.paths.distance_m) if len(geometry.channels) else _WITHOUT_RADIO_M
    # A step that must be larger than this to show counts as not measured.
    most = geometry.max_sigma_rad * np.where(geometry.freedom.is_angle, 1.0, apart_m) / sigma
    # Each row's residual, for a unit step in each coordinate.
    shown = solution.influence.dot(-solution.influence[motion].T) * solution.used[:, None]
    shown[motion] += np.eye(len(sigma))

    by_measurement = (np.abs(shown[measured]) / np.sqrt(solution.variance[measured, None])).max(axis=0, initial=0.0)
    score = np.maximum(by_measurement, np.sqrt(solution.variance[motion] - LEAST_REDUNDANCY))
    alone = np.divide(GATE_SIGMAS, score, out=np.zeros(len(score)), where=score * most > GATE_SIGMAS)

    scores, directions = singular(shown * most)
    seen = scores > GATE_SIGMAS
    return HiddenSteps(sigma, alone, most[:, None] * directions[:, seen] * (GATE_SIGMAS / scores[seen]))


def _lengths(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.vecdot(rows, rows)))
