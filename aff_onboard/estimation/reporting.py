"""Turning a state and its covariance into the published estimate."""

import numpy as np
from scipy.special import ndtri

from aff_onboard.arrays import Floats, Mask, every
from aff_onboard.estimate import Estimate, Event, Mode
from aff_onboard.estimation.geometry import Geometry
from aff_onboard.estimation.kinematics import Kinematics
from aff_onboard.estimation.resolution import resting_on_integers
from aff_onboard.estimation.small_rotations import quaternions_of

_MODES = (Mode.COAST, Mode.RANGE, Mode.FLOAT, Mode.FIXED)


class Reporter:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry, freedom = geometry, geometry.freedom
        self._touches = geometry.channels.touches
        self._all_fixed = [Mode.FIXED] * freedom.craft_count if geometry.channels.count_at.all() else None
        # Picks from a covariance root the rows of each craft's six coordinates, six rates and clock; zero if known.
        clocks, spare = len(freedom.free_clocks), len(freedom.free_clocks) + 2 * freedom.size
        clock_rows = np.full((freedom.craft_count, 1), spare)
        clock_rows[freedom.free_clocks, 0] = np.arange(clocks)
        motion_rows = (np.where(freedom.free, clocks + freedom.column + n, spare) for n in (0, freedom.size))
        self._picker = np.eye(spare + 1, spare)[np.hstack([*motion_rows, clock_rows]).ravel()]
        self._free_position = np.pad(freedom.free[:, :3], ((0, 0), (0, 10))) * 1.0
        self._position_and_attitude = np.pad(np.kron(np.eye(2), np.ones((3, 1))), ((0, 7), (0, 0)))  # sums their axes
        self._fault_sums = (
            np.stack([freedom.spread(row) for row in np.eye(freedom.size)])
            .dot(self._position_and_attitude[:6])
            .reshape(freedom.size, -1)
        )
        self._protection_sigmas = float(-ndtri(geometry.formation.integrity.wrong_fix_risk / 12))  # six axes, two tails

    def _modes(self, used: Mask, validated: Mask, attitude_variance_rad2: Floats) -> list[Mode]:
        if self._all_fixed is not None and every(used) and every(validated):
            return self._all_fixed.copy()
        fixed = resting_on_integers(self._geometry, validated & used[1], attitude_variance_rad2)
        ranged, phased = (used @ self._touches).tolist()
        return [_MODES[3 if f else 2 if p else int(r)] for r, p, f in zip(ranged, phased, fixed.tolist(), strict=True)]

    def estimate(
        self,
        time_ns: int,
        state: Kinematics,
        clock_m: Floats,
        spread: Floats,
        hidden_error: Floats,
        bend_m: float,
        validated: Mask,
        residual_m: Floats,
        used: Mask,
        events: list[Event],
    ) -> Estimate:
        """`spread` is a square root of the covariance of the free clocks, poses and rates, in that order.

        `hidden_error` is, for each free pose coordinate, the most that one undetected fault could add to its error.
        `bend_m` is the model's curvature over the errors, which a linear covariance leaves out.
        """
        freedom = self._geometry.freedom
        body_from_angles = freedom.body_from_angles(state)
        rows = self._picker.dot(spread).reshape(freedom.craft_count, 13, -1)
        turn_bend_rad2 = _euler_bend_rad2(rows[:, 3:6]) * freedom.uses_euler if freedom.any_euler else None
        rows[:, 3:6], rows[:, 9:12] = body_from_angles @ rows[:, 3:6], body_from_angles @ rows[:, 9:12]
        variance = np.vecdot(rows, rows)
        if turn_bend_rad2 is not None:
            variance[:, 3:6] += turn_bend_rad2[:, None]
        if bend_m > 1e-7:
            variance += bend_m**2 * self._free_position
        sigma, total_variance = np.sqrt(variance), variance.dot(self._position_and_attitude)
        fault = np.sqrt((hidden_error * hidden_error).dot(self._fault_sums)).reshape(-1, 2)
        protection = self._protection_sigmas * np.sqrt(total_variance) + fault
        return Estimate(
            time_ns,
            self._modes(used, validated, total_variance[:, 1]),
            position_m=state.position_m.copy(),
            position_sigma_m=sigma[:, :3],
            velocity_m_s=state.rates[:, :3].copy(),
            velocity_sigma_m_s=sigma[:, 6:9],
            quaternion_xyzw=quaternions_of(state.array_from_body),
            attitude_sigma_rad=sigma[:, 3:6],
            angular_rate_rad_s=np.matvec(body_from_angles, state.rates[:, 3:]),
            angular_rate_sigma_rad_s=sigma[:, 9:12],
            clock_m=clock_m.copy(),
            clock_sigma_m=sigma[:, 12],
            position_protection_m=protection[:, 0],
            attitude_protection_rad=protection[:, 1],
            integer_sigma_cycles=np.zeros(freedom.craft_count),
            validated=validated.copy(),
            residual_m=residual_m,
            used=used.copy(),
            events=events,
        )


def _euler_bend_rad2(angle_rows: Floats) -> Floats:
    """Errors in two Euler angles turn a craft by half their product about a third axis, even a nearly known one.

    A product of Gaussians has long tails, so its sigma is taken four times over.
    """
    variance_rad2 = np.vecdot(angle_rows, angle_rows)
    bend_rad2: Floats = 4 * np.vecdot(variance_rad2, np.roll(variance_rad2, 1, axis=1))
    return bend_rad2
