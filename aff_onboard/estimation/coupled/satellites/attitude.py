"""A craft's attitude from one epoch's estimate of its antennas' axes (Wahba's problem)."""

import math
from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.information import first_of_inverse
from aff_onboard.estimation.algebra.rotations import skew
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS, joint_gate
from aff_onboard.estimation.coupled.satellites.view import ARMS, WIDE_AXIS
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.declarations import RANGE

UNSEEN_RAD = math.pi / math.sqrt(3)  # the sigma of an angle that may be anything
_VAGUEST_AXIS = 0.2  # sigma of a unit vector, beyond which its direction's error is far from Gaussian
_LEVELLING = 1e-6  # the weight of "up" beside that of an axis


@dataclass(frozen=True, slots=True)
class Snapshot:
    frame_from_body: Floats
    covariance_rad2: Floats  # about the body axes; zero about the line of antennas that are in one
    unseen_rad2: Floats  # and what that leaves out
    hidden_rad: float  # the most that one fault could add, and pass the gate
    fits_the_file: bool  # the axes have the lengths and the angles that they should
    stretch: float  # by how much of its length the worst of them is off

    @property
    def sigma_rad(self) -> float:
        return math.sqrt(np.trace(self.covariance_rad2))


def snapshot(fit: Fit, craft: int, body_axes: Floats, up: Floats) -> Snapshot | None:
    """None while the axes are too vague. Antennas in a line leave the roll about it unseen, which is taken as level."""
    if (own := fit.columns.get(f"{ARMS} {craft}")) is None:
        return None
    solution, count = fit.solution, body_axes.shape[1]
    axes = WIDE_AXIS * solution.step[own].reshape(count, 3)
    rows = WIDE_AXIS * first_of_inverse(solution.root[own.start :, own.start :], 3 * count)
    variance = np.vecdot(rows, rows).reshape(count, 3).sum(axis=1)
    if variance[:2].max() > _VAGUEST_AXIS**2:
        return None
    weight = variance.min() / variance
    profile = (axes.T * weight) @ body_axes.T + _LEVELLING * np.outer(up, [0.0, 0.0, 1.0])
    left, _, right = np.linalg.svd(profile)
    turn = left * [1.0, 1.0, np.linalg.det(left @ right)] @ right

    expected = (turn @ body_axes).T
    by_turn = (-skew(expected) @ turn).reshape(-1, 3)
    weighted = by_turn.T * weight.repeat(3)
    turn_rows = np.linalg.pinv(weighted @ by_turn, rcond=1e-10) @ weighted @ rows
    miss = np.linalg.solve(np.linalg.cholesky(rows @ rows.T), np.column_stack([by_turn, (axes - expected).ravel()]))
    left_over = miss[:, 3] - miss[:, :3] @ np.linalg.lstsq(miss[:, :3], miss[:, 3], rcond=1e-8)[0]

    measured = slice(fit.rows[RANGE].start, None)
    largest_fault = GATE_SIGMAS * solution.used[measured] / np.sqrt(solution.variance[measured])
    gain = turn_rows @ solution.influence[measured, own.start :].T
    return Snapshot(
        turn,
        turn_rows @ turn_rows.T,
        UNSEEN_RAD**2 * (body_axes @ body_axes.T) * (count == 1),
        float((np.linalg.norm(gain, axis=0) * largest_fault).max()),
        bool(left_over @ left_over < joint_gate(count * (count + 1) // 2, GATE_SIGMAS)),
        float(np.linalg.norm(axes - expected, axis=1).max()),
    )
