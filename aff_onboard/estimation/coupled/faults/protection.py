"""How far one fault could move the estimate while passing the gate: a wrong measurement, a slip or a manoeuvre."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Mask, every
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS, LEAST_REDUNDANCY
from aff_onboard.estimation.coupled.faults.drift import Drift
from aff_onboard.estimation.coupled.faults.hidden_steps import hidden_steps
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.integers.resolution import resting_on_integers
from aff_onboard.estimation.model.declarations import PHASE, RANGE
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.motion import POSE_MOTION
from aff_onboard.estimation.model.state import CLOCK
from aff_onboard.estimation.model.stored import Stored

_TURNING_AIDS = "star_tracker", "gyro"
_ROUNDING = 1e-12  # in a residual's variance


class HiddenErrors(Stored):
    STORED: ClassVar = {
        "hidden_pose_error": "error",
        "hidden_attitude_variance": "_variance_rad2",
    }

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._freedom = geometry, geometry.freedom
        self.error = np.zeros((self._freedom.craft_count, 2))  # the length of each craft's, in position and attitude
        self._variance_rad2, self.drift = np.zeros(self._freedom.craft_count), Drift(geometry)

    def add(self, fit: Fit, validated: Mask) -> None:
        """Take an epoch's fit. A fault hidden earlier stays in a float attitude, until later ranges outweigh it."""
        gain = fit.pose_root.dot(fit.solution.influence[:, fit.columns[CLOCK].start :].T)
        steps = hidden_steps(self._geometry, fit)
        self.drift.add(fit, steps.reach())
        by_each_fault = (
            steps.error(gain[:, fit.rows[POSE_MOTION]]),
            _by_a_measurement(fit, gain),
            _by_a_common_slip(self._geometry, fit, gain),
            _by_a_reading(fit, gain),
        )
        error = self._by_craft(np.max(by_each_fault, axis=0))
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


def _by_a_measurement(fit: Fit, gain: Floats) -> Floats:
    """Each coordinate's error from the worst single row."""
    solution, measured = fit.solution, slice(fit.rows[RANGE].start, None)
    largest_fault = GATE_SIGMAS * solution.used[measured] / np.sqrt(solution.variance[measured])
    return np.asarray((np.abs(gain[:, measured]) * largest_fault).max(axis=1, initial=0.0))


def _by_a_common_slip(geometry: Geometry, fit: Fit, gain: Floats) -> Floats:
    """The same from a slip of all a receiver's or a link's phases, where one of half a cycle or more could pass."""
    rows = fit.rows[PHASE]
    half_cycle = geometry.common_slips.T * (fit.used[1] * geometry.channels.wavelength_m / 2 / fit.sigma_m[1])
    absorbed = half_cycle.dot(fit.solution.influence[rows])
    shown = (1 + _ROUNDING) * np.vecdot(half_cycle, half_cycle) - np.vecdot(absorbed, absorbed)  # in chi-square
    halves = GATE_SIGMAS / np.sqrt(np.where(shown > 0, shown, np.inf))
    return np.asarray((np.abs(gain[:, rows].dot(half_cycle.T)) * halves * (halves >= 1)).max(axis=1, initial=0.0))


def _by_a_reading(fit: Fit, gain: Floats) -> Floats:
    """Each coordinate's error from a tracker's or a gyro's reading that is turned about the worst axis. On a pair that
    is the line of sight, which the phases cannot check though they check each of the reading's rows.
    """
    solution, each = fit.solution, np.arange(len(fit.solution.used))
    rows = np.concatenate([each[:0], *(each[fit.rows[aid]] for aid in _TURNING_AIDS if aid in fit.rows)]).reshape(-1, 3)
    if not len(rows := rows[solution.used[rows].all(axis=1)]):
        return np.zeros(len(gain))
    influence, by_reading = solution.influence[rows], gain.T[rows]
    redundancy = (1 + LEAST_REDUNDANCY) * np.eye(3) - influence @ influence.swapaxes(1, 2)
    variance = (by_reading * np.linalg.solve(redundancy, by_reading)).sum(axis=1)
    return np.asarray(GATE_SIGMAS * np.sqrt(np.abs(variance).max(axis=0)))
