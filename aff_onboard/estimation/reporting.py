"""Turning a state and its covariance into the published estimate."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from aff_onboard.arrays import Floats, Mask, every
from aff_onboard.estimate import Estimate, Event, Mode
from aff_onboard.estimation.algebra.rotations import quaternions_of
from aff_onboard.estimation.integers.resolution import resting_on_integers
from aff_onboard.estimation.model.array_frame import ArrayFrame
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.kinematics import Kinematics

_EACH_AXIS = np.ones(3)
_SENSE_SIGMAS = 5.0  # the third craft's y must be this far from zero, for a risk of 3e-7
_TAILS = 12  # a craft has six axes, each with two
_NEGLIGIBLE_M = 1e-7  # a hundredth of the paper's phase noise
# Errors in two Euler angles turn a craft by half their product about a third axis, even a nearly known one. A product
# of Gaussians has long tails, so its sigma is taken four times over: a variance of (4 ÷ 2)² times the two.
_EULER_PRODUCT = 4.0


@dataclass(slots=True)
class Uncertainty:
    root: Floats  # of the covariance of the free clocks, poses and rates: a row for each, in that order
    curvature_m: float  # the model's second-order term over the errors, which a linear covariance leaves out
    hidden_error: Floats  # for each free pose coordinate, the most that one undetected fault could add
    integer_sigma_cycles: Floats  # for each craft


@dataclass(slots=True)
class Usage:
    """What became of an epoch's measurements, as in an `Estimate`."""

    residual_m: Floats
    used: Mask
    validated: Mask
    events: list[Event] = field(default_factory=list)
    resting: Mask | None = None  # the channels whose receiver is between two of its own epochs


class Reporter:
    def __init__(self, geometry: Geometry, covariance: bool = False) -> None:
        self._covariance = covariance
        self._geometry, self._freedom = geometry, geometry.freedom
        self._frame = ArrayFrame(geometry)
        self._all_receive = bool(geometry.channels.count_at.all())
        self._protection_sigmas = float(-ndtri(geometry.formation.integrity.wrong_fix_risk / _TAILS))

    def estimate(
        self, time_ns: int, state: Kinematics, clock_m: Floats, uncertainty: Uncertainty, usage: Usage
    ) -> Estimate:
        freedom, root, clocks = self._freedom, uncertainty.root, len(self._freedom.free_clocks)
        body_from_angles = freedom.body_from_angles(state)
        variance = self._variances(root[clocks:], body_from_angles)
        if uncertainty.curvature_m > _NEGLIGIBLE_M:
            variance[0, :, :3] += uncertainty.curvature_m**2 * freedom.free[:, :3]
        angular_rate_rad_s = np.matvec(body_from_angles, state.rates[:, 3:])
        covariance = self._pose_covariance(root[clocks:], state, variance[0]) if self._covariance else None
        if self._frame.is_turned_over(state):
            state = self._frame.turned_over(state)
        clock_sigma_m = np.zeros(freedom.craft_count)
        clock_sigma_m[freedom.free_clocks] = np.sqrt(np.vecdot(root[:clocks], root[:clocks]))

        # Each craft's position, then its attitude, summed over their three axes.
        total_variance = variance[0].reshape(-1, 2, 3).dot(_EACH_AXIS)
        hidden = freedom.spread(uncertainty.hidden_error).reshape(-1, 2, 3)
        protection = self._protection_sigmas * np.sqrt(total_variance) + np.sqrt(np.vecdot(hidden, hidden))
        sigma, rate_sigma = np.sqrt(variance[0]), np.sqrt(variance[1])
        estimate = Estimate(
            time_ns,
            self._modes(usage, total_variance[:, 1]),
            position_m=state.position_m.copy(),
            position_sigma_m=sigma[:, :3],
            velocity_m_s=state.rates[:, :3].copy(),
            velocity_sigma_m_s=rate_sigma[:, :3],
            quaternion_xyzw=quaternions_of(state.array_from_body),
            attitude_sigma_rad=sigma[:, 3:],
            angular_rate_rad_s=angular_rate_rad_s,
            angular_rate_sigma_rad_s=rate_sigma[:, 3:],
            clock_m=clock_m.copy(),
            clock_sigma_m=clock_sigma_m,
            position_protection_m=protection[:, 0],
            attitude_protection_rad=protection[:, 1],
            integer_sigma_cycles=uncertainty.integer_sigma_cycles,
            validated=usage.validated.copy(),
            residual_m=usage.residual_m,
            used=usage.used.copy(),
            events=usage.events,
            pose_covariance=covariance,
        )
        if self._frame.applies and state.coordinates.item(2, 1) < _SENSE_SIGMAS * sigma.item(2, 1):
            for craft in range(freedom.craft_count):
                estimate.withdraw(craft, "the first three craft are too near a line to tell which way up the frame is")
        return estimate

    def _variances(self, root: Floats, body_from_angles: Floats) -> Floats:
        """(pose or rate, craft, 6), with the angles about the body axes, and zero for what is known."""
        freedom = self._freedom
        rows = np.zeros((2, freedom.craft_count, 6, root.shape[1]))
        rows[:, freedom.free] = root.reshape(2, freedom.size, -1)
        euler_rad2 = np.vecdot(rows[0, :, 3:], rows[0, :, 3:]) if freedom.any_euler else None
        rows[:, :, 3:] = body_from_angles @ rows[:, :, 3:]
        variance: Floats = np.vecdot(rows, rows)
        if euler_rad2 is not None:
            euler_rad2 *= freedom.uses_euler[:, None]
            variance[0, :, 3:] += _EULER_PRODUCT * np.vecdot(euler_rad2, np.roll(euler_rad2, 1, axis=1))[:, None]
        return variance

    def _pose_covariance(self, root: Floats, state: Kinematics, variance: Floats) -> Floats:
        """The linear covariance, with the published variances on its diagonal."""
        rows = np.zeros((self._freedom.craft_count, 6, root.shape[1]))
        rows[self._freedom.free] = root[: self._freedom.size]
        rows[:, 3:] = self._freedom.body_from_angles(state) @ rows[:, 3:]
        if self._frame.is_turned_over(state):
            rows[:, 1:3] *= -1
        return np.where(np.eye(6, dtype=bool), variance[:, None], rows @ rows.swapaxes(1, 2))

    def _modes(self, usage: Usage, attitude_variance_rad2: Floats) -> list[Mode]:
        if self._all_receive and every(usage.used) and every(usage.validated):
            return [Mode.FIXED] * self._freedom.craft_count
        current = usage.used[1] if usage.resting is None else usage.used[1] | usage.resting
        fixed = resting_on_integers(self._geometry, usage.validated & current, attitude_variance_rad2)
        ranged, phased = usage.used @ self._geometry.channels.touches
        return [
            Mode.FIXED if f else Mode.FLOAT if p else Mode.RANGE if r else Mode.COAST
            for r, p, f in zip(ranged, phased, fixed, strict=True)
        ]
