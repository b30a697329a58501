"""How far one fault could move the estimate while passing the gate: a wrong measurement, or a manoeuvre."""

import numpy as np

from aff_onboard.arrays import Floats, smallest
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS, LEAST_REDUNDANCY
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.declarations import RANGE
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.motion import POSE_MOTION, pose_sigma
from aff_onboard.estimation.model.state import CLOCK, POSE


def hidden_error(geometry: Geometry, fit: Fit) -> Floats:
    """For each free coordinate, the most that one fault could add to its error."""
    solution, measured = fit.solution, slice(fit.rows[RANGE].start, None)
    largest_fault = np.zeros(len(solution.used))  # in each row's own sigmas
    largest_fault[measured] = GATE_SIGMAS * solution.used[measured] / np.sqrt(solution.variance[measured])
    largest_fault[fit.rows[POSE_MOTION]] = _largest_manoeuvres(geometry, fit, measured)
    first, poses = fit.columns[CLOCK].start, fit.columns[POSE]
    gain = fit.covariance_root[poses.start - first : poses.stop - first] @ solution.influence[:, first:].T
    error: Floats = (np.abs(gain) * largest_fault).max(axis=1)
    return error


def _largest_manoeuvres(geometry: Geometry, fit: Fit, measured: slice) -> Floats:
    """The step off the motion model, in its sigmas, that neither its own row nor any measurement's would show.

    It is 0 along a coordinate that nothing measures, since no level could allow for that.
    """
    solution, motion, transition = fit.solution, fit.rows[POSE_MOTION], fit.problem.transition
    by_measurement = solution.influence[motion] @ solution.influence[measured].T
    scores = np.abs(by_measurement) * (solution.used[measured] / np.sqrt(solution.variance[measured]))
    score = np.maximum(scores.max(axis=1), np.sqrt(solution.variance[motion] - LEAST_REDUNDANCY))  # of a unit step
    unit_rad = pose_sigma(transition) / np.where(geometry.freedom.is_angle, 1.0, smallest(fit.point.paths.distance_m))
    seen = score * geometry.max_sigma_rad > GATE_SIGMAS * unit_rad
    return np.asarray(np.divide(GATE_SIGMAS, score, out=np.zeros(len(score)), where=seen))
