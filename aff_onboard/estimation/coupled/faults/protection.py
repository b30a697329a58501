"""How far one fault could move the estimate while passing the gate: a wrong measurement, or a manoeuvre."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, smallest
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS, LEAST_REDUNDANCY
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.integers.resolution import resting_on_integers
from aff_onboard.estimation.model.declarations import RANGE
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.motion import POSE_MOTION, pose_sigma
from aff_onboard.estimation.model.state import CLOCK
from aff_onboard.estimation.model.stored import Stored

_TURNING_AIDS = "star_tracker", "gyro"
_WITHOUT_RADIO_M = 100.0  # stands for the distance between craft, in judging whether a step is seen at all


class HiddenErrors(Stored):
    STORED: ClassVar = {
        "hidden_pose_error": "error",
        "hidden_attitude_variance": "_variance_rad2",
    }

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._freedom = geometry, geometry.freedom
        self.error = np.zeros((self._freedom.craft_count, 2))  # the length of each craft's, in position and attitude
        self._variance_rad2 = np.zeros(self._freedom.craft_count)

    def add(self, fit: Fit, validated: Mask) -> None:
        """Take an epoch's fit. A fault hidden earlier stays in a float attitude, until later ranges outweigh it."""
        gain = fit.pose_root.dot(fit.solution.influence[:, fit.columns[CLOCK].start :].T)
        by_a_row = (np.abs(gain) * _largest_faults(self._geometry, fit)).max(axis=1)
        error = self._by_craft(np.maximum(by_a_row, _by_a_reading(fit, gain)))
        variance_rad2 = self._freedom.total_variances(fit.pose_root)[1]
        if not every(validated):
            afloat = ~resting_on_integers(self._geometry, validated, variance_rad2) & (self._variance_rad2 > 0)
            lasting = np.divide(variance_rad2, self._variance_rad2, out=np.zeros(len(afloat)), where=afloat)
            error[:, 1] = np.maximum(error[:, 1], self.error[:, 1] * np.minimum(lasting, 1.0))
        self.error, self._variance_rad2 = error, variance_rad2

    def restore(self, stored: Mapping[str, Any]) -> None:
        super().restore(stored)
        if "hidden_error" in stored:  # by coordinate
            self.error = self._by_craft(stored["hidden_error"])

    def _by_craft(self, error: Floats) -> Floats:
        vectors = self._freedom.spread(error).reshape(-1, 2, 3)
        return np.asarray(np.sqrt(np.vecdot(vectors, vectors)))


def _largest_faults(geometry: Geometry, fit: Fit) -> Floats:
    """That each row could hide, in its own sigmas."""
    solution, measured = fit.solution, slice(fit.rows[RANGE].start, None)
    per_residual = solution.used[measured] / np.sqrt(solution.variance[measured])  # each measurement's score
    largest_fault = np.zeros(len(solution.used))
    largest_fault[measured] = GATE_SIGMAS * per_residual
    largest_fault[fit.rows[POSE_MOTION]] = _largest_manoeuvres(geometry, fit, measured, per_residual)
    return largest_fault


def _by_a_reading(fit: Fit, gain: Floats) -> Floats | float:
    """Each coordinate's error from a tracker's or a gyro's reading that is turned about the worst axis. On a pair that
    is the line of sight, which the phases cannot check though they check each of the reading's rows.
    """
    solution, each = fit.solution, np.arange(len(fit.solution.used))
    rows = np.concatenate([each[:0], *(each[fit.rows[aid]] for aid in _TURNING_AIDS if aid in fit.rows)]).reshape(-1, 3)
    if not len(rows := rows[solution.used[rows].all(axis=1)]):
        return 0.0
    influence, by_reading = solution.influence[rows], gain.T[rows]
    redundancy = (1 + LEAST_REDUNDANCY) * np.eye(3) - influence @ influence.swapaxes(1, 2)
    variance = (by_reading * np.linalg.solve(redundancy, by_reading)).sum(axis=1)
    return np.asarray(GATE_SIGMAS * np.sqrt(np.abs(variance).max(axis=0)))


def _largest_manoeuvres(geometry: Geometry, fit: Fit, measured: slice, per_residual: Floats) -> Floats:
    """The step off the motion model, in its sigmas, that neither its own row nor any measurement's would show.

    It is 0 along a coordinate that nothing measures, since no level could allow for that.
    """
    solution, motion, transition = fit.solution, fit.rows[POSE_MOTION], fit.problem.transition
    by_measurement = solution.influence[motion].dot(solution.influence[measured].T)
    scores = np.abs(by_measurement) * per_residual
    # Of a unit step:
    score = np.maximum(scores.max(axis=1, initial=0.0), np.sqrt(solution.variance[motion] - LEAST_REDUNDANCY))
    apart_m = smallest(fit.point.paths.distance_m) if len(geometry.channels) else _WITHOUT_RADIO_M
    unit_rad = pose_sigma(transition) / np.where(geometry.freedom.is_angle, 1.0, apart_m)
    seen = score * geometry.max_sigma_rad > GATE_SIGMAS * unit_rad
    return np.asarray(np.divide(GATE_SIGMAS, score, out=np.zeros(len(score)), where=seen))
