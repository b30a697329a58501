"""Turning a state and its covariance into the published estimate."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from aff_onboard.arrays import Floats, Mask, every, largest
from aff_onboard.estimate import Estimate, Event, Mode
from aff_onboard.estimation.algebra.rotations import quaternions_of
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS
from aff_onboard.estimation.integers.resolution import resting_on_integers, sighting_variance_rad2
from aff_onboard.estimation.model.array_frame import ArrayFrame
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.kinematics import Kinematics

# Each craft's rows in a report: six coordinates, their rates, and its clock.
_POSITION, _ATTITUDE, _VELOCITY, _SPIN = (slice(first, first + 3) for first in range(0, 12, 3))
_POSE, _CLOCK = slice(0, 6), 12
_POSITION_AND_ATTITUDE = np.repeat(np.eye(2), 3, axis=0)  # sums the three axes of each
_TURNED_OVER = np.array([1.0, -1, -1, 1, 1, 1])[:, None]  # the signs of a pose's rows, in a frame that has turned over
_SENSE_SIGMAS = 5.0  # the third craft's y must be this far from zero, for a risk of 3e-7
_WRONG_CYCLES = 0.5  # at an antenna: the least slip
# A test's own noise can work against a fault, and so hide one beyond the gate: by 3 of its sigmas, once in 700 times.
_MASKED_SHARE = 3.0 / GATE_SIGMAS
_REVERSED = np.array([2.0, np.pi])  # the error of a reversed bearing, in distances; and of a reversed attitude
_TAILS = 12  # a craft has six axes, each with two
_NEGLIGIBLE_SHARE = 0.01  # of a phase's noise
# Errors in two Euler angles turn a craft by half their product about a third axis, even a nearly known one. A product
# of Gaussians has long tails, so its sigma is taken four times over: a variance of (4 ÷ 2)² times the two.
_EULER_PRODUCT = 4.0


@dataclass(slots=True)
class Uncertainty:
    root: Floats  # of the covariance of the free clocks, poses and rates: a row for each, in that order
    # The model's second-order term over the errors, which a linear covariance leaves out; perhaps a row for each craft.
    curvature_m: Floats | float
    hidden_error: Floats | float  # for each craft's position and attitude, what a fault just at the gate would add
    integer_sigma_cycles: Floats  # for each craft
    attitude_doubt_rad: Floats | None = None  # a further sigma of each craft's, about every axis
    distances_m: Floats | None = None  # with their sigmas, where they are sharper than the positions can show
    drift: Floats | float = 0.0  # like `hidden_error`, for craft that have coasted since such a fault


@dataclass(slots=True)
class Usage:
    """What became of an epoch's measurements, as in an `Estimate`."""

    residual_m: Floats
    used: Mask
    validated: Mask
    events: list[Event] = field(default_factory=list)
    resting: Mask | None = None  # the channels whose receiver is between two of its own epochs
    tracked: Mask | bool = False  # the phases that have a constant


def _beyond_linear(protection: Floats, position_m: Floats) -> Floats:
    """Antennas measure the sine of an angle. So a linear level of over a radian allows any bearing, or any attitude."""
    apart_m = position_m - position_m[0]
    radian = np.column_stack([np.sqrt(np.vecdot(apart_m, apart_m)), np.ones(len(apart_m))])
    return np.where(protection > radian, np.maximum(protection, radian * _REVERSED), protection)


class Reporter:
    def __init__(self, geometry: Geometry, covariance: bool = False) -> None:
        self._covariance = covariance
        self._geometry, self._freedom = geometry, geometry.freedom
        self._frame, freedom = ArrayFrame(geometry), geometry.freedom
        coordinates = 13 * freedom.craft_of + freedom.index % 6
        self._row_of_state = np.concatenate([13 * freedom.free_clocks + _CLOCK, coordinates, coordinates + 6])
        self._all_receive = bool(geometry.channels.count_at.all())
        self._wrong_rad = _WRONG_CYCLES * geometry.least_wavelength_m / geometry.lever_m
        # No two craft are nearer than their antennas' arms, and with no radio no bearing is measured.
        self._always_linear = min(1.0, geometry.lever_m) if len(geometry.channels) else np.inf
        self.protection_sigmas = float(-ndtri(geometry.formation.integrity.wrong_fix_risk / _TAILS))

    def estimate(
        self, time_ns: int, state: Kinematics, clock_m: Floats, uncertainty: Uncertainty, usage: Usage
    ) -> Estimate:
        body_from_angles = self._freedom.body_from_angles(state)
        rows, variance = self._in_body_axes(uncertainty, body_from_angles)
        covariance = self._pose_covariance(rows[:, _POSE], variance[:, _POSE], state) if self._covariance else None
        angular_rate_rad_s = np.matvec(body_from_angles, state.rates[:, 3:])
        placed = rows[:, _POSITION]
        if self._frame.is_turned_over(state):
            state, placed = self._frame.turned_over(state), placed * _TURNED_OVER[_POSITION]
        placed = placed.reshape(3 * len(rows), -1)
        sigma, total_variance = np.sqrt(variance), variance[:, _POSE].dot(_POSITION_AND_ATTITUDE)
        by_noise = self.protection_sigmas * np.sqrt(total_variance)
        at_the_gate = by_noise + uncertainty.hidden_error
        protection = by_noise + (1 + _MASKED_SHARE) * np.maximum(uncertainty.hidden_error, uncertainty.drift)
        if largest(protection) > self._always_linear:
            protection = _beyond_linear(protection, state.position_m)
        estimate = Estimate(
            time_ns,
            self._modes(usage, state, total_variance, at_the_gate[:, 1]),
            position_m=state.position_m.copy(),
            position_sigma_m=sigma[:, _POSITION],
            velocity_m_s=state.rates[:, :3].copy(),
            velocity_sigma_m_s=sigma[:, _VELOCITY],
            quaternion_xyzw=quaternions_of(state.array_from_body),
            attitude_sigma_rad=sigma[:, _ATTITUDE],
            angular_rate_rad_s=angular_rate_rad_s,
            angular_rate_sigma_rad_s=sigma[:, _SPIN],
            clock_m=clock_m.copy(),
            clock_sigma_m=sigma[:, _CLOCK],
            position_protection_m=protection[:, 0],
            attitude_protection_rad=protection[:, 1],
            integer_sigma_cycles=uncertainty.integer_sigma_cycles,
            validated=usage.validated.copy(),
            residual_m=usage.residual_m,
            used=usage.used.copy(),
            events=usage.events,
            pose_covariance=covariance,
            position_covariance_m2=placed.dot(placed.T),
            stated_distances_m=uncertainty.distances_m,
        )
        if self._frame.applies and state.coordinates.item(2, 1) < _SENSE_SIGMAS * sigma.item(2, 1):
            for craft in range(self._freedom.craft_count):
                estimate.withdraw(craft, "the first three craft are too near a line to tell which way up the frame is")
        return estimate

    def _in_body_axes(self, uncertainty: Uncertainty, body_from_angles: Floats) -> tuple[Floats, Floats]:
        """Each craft's 13 rows of the covariance root, with its angles about its body axes; and their variances."""
        freedom, root = self._freedom, uncertainty.root
        rows = np.zeros((freedom.craft_count, 13, root.shape[1]))
        rows.reshape(13 * freedom.craft_count, -1)[self._row_of_state] = root
        euler_rad2 = np.vecdot(rows[:, _ATTITUDE], rows[:, _ATTITUDE]) if freedom.any_euler else None
        angular = rows[:, :_CLOCK].reshape(freedom.craft_count, 4, 3, -1)[:, 1::2]  # a view of attitude and spin
        angular[:] = body_from_angles[:, None] @ angular
        variance: Floats = np.vecdot(rows, rows)
        if euler_rad2 is not None:
            euler_rad2 *= freedom.uses_euler[:, None]
            variance[:, _ATTITUDE] += _EULER_PRODUCT * np.vecdot(euler_rad2, np.roll(euler_rad2, 1, axis=1))[:, None]
        if uncertainty.attitude_doubt_rad is not None:
            variance[:, _ATTITUDE] += uncertainty.attitude_doubt_rad[:, None] ** 2
        negligible_m = _NEGLIGIBLE_SHARE * self._geometry.least_phase_sigma_m
        if not isinstance(curvature_m := uncertainty.curvature_m, float) or curvature_m > negligible_m:
            variance[:, _POSITION] += curvature_m**2 * freedom.free[:, _POSITION]
        return rows, variance

    def _pose_covariance(self, rows: Floats, variance: Floats, state: Kinematics) -> Floats:
        """The linear covariance, with the published variances on its diagonal."""
        if self._frame.is_turned_over(state):
            rows = rows * _TURNED_OVER
        return np.where(np.eye(6, dtype=bool), variance[:, None], rows @ rows.swapaxes(1, 2))

    def _modes(self, usage: Usage, state: Kinematics, total_variance: Floats, protection_rad: Floats) -> list[Mode]:
        if not len(usage.validated):
            return [Mode.COAST] * self._freedom.craft_count
        if self._all_receive and every(usage.used) and every(usage.validated):
            return [Mode.FIXED] * self._freedom.craft_count
        current = usage.used[1] if usage.resting is None else usage.used[1] | usage.resting
        ends = self._geometry.ends[:, usage.validated & current]
        path_m = np.subtract(*state.position_m[ends])
        bearing_rad2 = float((total_variance[ends, 0] / np.vecdot(path_m, path_m)).max(initial=0.0))
        attitude_variance_rad2 = sighting_variance_rad2(self._geometry, total_variance[:, 1], bearing_rad2)
        # A sharp attitude stands in for missing integers only if no hidden fault could be as bad as a wrong one.
        attitude_variance_rad2 = np.where(protection_rad < self._wrong_rad, attitude_variance_rad2, np.inf)
        fixed = resting_on_integers(self._geometry, usage.validated & current, attitude_variance_rad2)
        lately = usage.used if usage.resting is None else usage.used | [usage.resting, usage.resting & usage.tracked]
        ranged, phased = lately @ self._geometry.channels.touches
        return [
            Mode.FIXED if f else Mode.FLOAT if p else Mode.RANGE if r else Mode.COAST
            for r, p, f in zip(ranged, phased, fixed, strict=True)
        ]
