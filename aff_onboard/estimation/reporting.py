"""Turning a state and its covariance into the published estimate."""

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import ndtri

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimate import Estimate, Event, Mode
from aff_onboard.estimation.geometry import Geometry
from aff_onboard.estimation.kinematics import Kinematics
from aff_onboard.estimation.resolution import resting_on_integers

_MODES = (Mode.COAST, Mode.RANGE, Mode.FLOAT, Mode.FIXED)


class Reporter:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry, freedom = geometry, geometry.freedom
        self._clocks = len(freedom.free_clocks)
        self._touches = geometry.channels.touches
        self._rows = self._clocks + np.stack([freedom.column, freedom.column + freedom.size]).clip(
            0, 2 * freedom.size - 1
        )
        self._free = freedom.free[..., None].astype(float)
        self._protection_sigmas = float(-ndtri(geometry.formation.integrity.wrong_fix_risk / 12))  # six axes, two tails

    def _modes(self, used: Mask, validated: Mask, attitude_variance_rad2: Floats) -> list[Mode]:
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
        rows = spread.take(self._rows, axis=0) * self._free  # (pose or rate, craft, 6, columns)
        rows[:, :, 3:] = body_from_angles @ rows[:, :, 3:]
        variance = np.vecdot(rows, rows)
        variance[0, :, :3] += bend_m**2 * freedom.free[:, :3]
        sigma = np.sqrt(variance)
        clock_sigma_m = np.zeros(freedom.craft_count)
        clock_sigma_m[freedom.free_clocks] = np.sqrt(np.vecdot(spread[: self._clocks], spread[: self._clocks]))
        squares = np.stack([variance[0], freedom.spread(hidden_error**2)]).reshape(2, -1, 2, 3)
        noise, fault = np.sqrt(squares.sum(axis=3))
        protection = self._protection_sigmas * noise + fault
        return Estimate(
            time_ns,
            self._modes(used, validated, noise[:, 1] ** 2),
            position_m=state.position_m.copy(),
            position_sigma_m=sigma[0, :, :3],
            velocity_m_s=state.rates[:, :3].copy(),
            velocity_sigma_m_s=sigma[1, :, :3],
            quaternion_xyzw=Rotation.from_matrix(state.array_from_body, assume_valid=True).as_quat(canonical=True),
            attitude_sigma_rad=sigma[0, :, 3:],
            angular_rate_rad_s=np.matvec(body_from_angles, state.rates[:, 3:]),
            angular_rate_sigma_rad_s=sigma[1, :, 3:],
            clock_m=clock_m.copy(),
            clock_sigma_m=clock_sigma_m,
            position_protection_m=protection[:, 0],
            attitude_protection_rad=protection[:, 1],
            integer_sigma_cycles=np.zeros(freedom.craft_count),
            validated=validated,
            residual_m=residual_m,
            used=used,
            events=events,
        )
