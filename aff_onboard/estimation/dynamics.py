"""The motion model: constant rates, disturbed by white acceleration."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.cold_start import WIDE_ANGLE_RAD, WIDE_POSITION_M
from aff_onboard.estimation.geometry import Geometry
from aff_onboard.estimation.kinematics import SKEW, Kinematics

# What a craft is taken to be capable of at a cold start, 1 sigma, beyond a few seconds of its own acceleration.
_START_SPEED_M_S, _START_RATE_RAD_S = 1.0, 0.05
_LEAST_SIGMA = 1e-9  # keeps a row's weight within what double precision resolves at a kilometre
_MAX_SURPRISE_RAD_S2 = 0.2
_SLIP_SAFE_STRAY = 0.1  # in wavelengths: up to here a half cycle still stands out
_UNWATCHED_GROWTH = 10.0


def hides_slips(surprise_m_s2: float, wavelength_m: float, dt_s: float) -> bool:
    """Whether a craft this unpredictable could seem to have moved when a whole link has slipped."""
    return bool(surprise_m_s2 * np.sqrt(dt_s**3 / 3) > 1.01 * _SLIP_SAFE_STRAY * wavelength_m)


@dataclass(slots=True)
class Transition:
    """How one epoch leads to the next."""

    dt_s: float
    acceleration: Floats  # for each free coordinate: the sigma of its rate's change over one second
    fresh: Mask | None  # the free coordinates that start anew, with no tie to the past


class Dynamics:
    def __init__(self, geometry: Geometry) -> None:
        self._freedom = freedom = geometry.freedom
        motion, size = geometry.formation.motion, freedom.size
        self._wavelength_m = geometry.formation.signal.wavelength_m
        self._nominal = np.where(freedom.is_angle, motion.angular_acceleration_rad_s2, motion.acceleration_m_s2)
        # Each free angle's share of its craft's squared angular rates.
        tumbles = freedom.is_angle & ~freedom.uses_euler[freedom.craft_of]
        own_rates = (freedom.craft_of[:, None] == np.arange(freedom.free.size) // 6) & (
            np.arange(freedom.free.size) % 6 >= 3
        )
        self._gyroscopic = tumbles[:, None] * own_rates * 2 / 3
        self.metres_per_unit = np.where(freedom.is_angle, geometry.lever_m, 1.0)
        self._max_surprise = np.where(freedom.is_angle, _MAX_SURPRISE_RAD_S2, np.inf)
        self.start_rate_sigma = np.where(freedom.is_angle, _START_RATE_RAD_S, _START_SPEED_M_S) + 2 * self._nominal
        self._wide = np.concatenate(
            [np.where(freedom.is_angle, WIDE_ANGLE_RAD, WIDE_POSITION_M), self.start_rate_sigma]
        )
        self._change = np.hstack([-np.eye(2 * size), np.eye(2 * size)])
        self._mean_rate = np.kron([[0, -0.5, 0, -0.5], [0, 0, 0, 0]], np.eye(size))
        # A turn during the step also turns the attitude errors at its two ends: these cells, by this map of the rates.
        tumbling = np.flatnonzero(~freedom.uses_euler)
        columns = freedom.column[tumbling, 3:]
        cells = (columns[:, :, None] * 4 * size + columns[:, None, :]).ravel()
        self._skew_cells = np.concatenate([cells, cells + 2 * size])
        self._skew_of_rates = np.tile(np.kron(np.eye(freedom.craft_count)[:, tumbling], np.vstack([0 * SKEW, SKEW])), 2)
        self._for_interval = lru_cache(maxsize=4)(self._constants)

    def acceleration(self, state: Kinematics, dt_s: float, surprise_m_s2: float = 0.0) -> Floats:
        """Each free coordinate's acceleration sigma.

        A turning body of unknown inertia accelerates by up to the product of two of its rates (Euler's equations).
        That lasts, unlike noise, so twice its typical size is allowed, or a weakly seen axis would lag its sigma.
        For the same reason the variance is widened for a step of over a second.
        """
        sigma: Floats = np.hypot(self._nominal, self._gyroscopic.dot((state.rates * state.rates).ravel()))
        if surprise_m_s2:
            surprise = np.minimum(surprise_m_s2 / self.metres_per_unit, self._max_surprise)
            if hides_slips(surprise_m_s2, self._wavelength_m, dt_s):
                # The phases no longer watch the distances, so a thrust could grow a long way before the ranges object.
                surprise = np.where(self._freedom.is_angle, surprise, _UNWATCHED_GROWTH * surprise)
            sigma = np.hypot(sigma, surprise)
        return sigma if dt_s <= 1 else sigma * dt_s**0.5

    def rows(self, transition: Transition, old: Kinematics, new: Kinematics, coasted: bool) -> tuple[Floats, Floats]:
        """Rows of unit variance on the steps of (old pose, old rate, new pose, new rate), and their right-hand side.

        White acceleration leaves two independent errors: the change of pose less the mean rate's share of it, and
        the change of rate. `coasted` says that `new` is the prediction itself, so that both are zero.
        """
        freedom, dt_s = self._freedom, transition.dt_s
        steady_rows, steady_cells, half_turn_of_rates, per_root_s = self._for_interval(dt_s)
        rows = steady_rows.copy()
        rows.put(self._skew_cells, steady_cells + new.rates.ravel().dot(half_turn_of_rates))
        sigma = np.maximum(
            per_root_s * np.concatenate((transition.acceleration, transition.acceleration)), _LEAST_SIGMA
        )
        misfit = np.zeros(2 * freedom.size)
        if not coasted:
            old_rate, new_rate = old.rates.take(freedom.index), new.rates.take(freedom.index)
            misfit[: freedom.size] = dt_s * (old_rate + new_rate) / 2 - freedom.difference(new, old)
            misfit[freedom.size :] = old_rate - new_rate
        if transition.fresh is not None:
            fresh = np.tile(transition.fresh, 2)
            rows[fresh] = np.maximum(self._change[fresh], 0)
            sigma[fresh], misfit[fresh] = self._wide[fresh], 0.0
        rows /= sigma[:, None]
        return rows, misfit if coasted else misfit / sigma

    def _constants(self, dt_s: float) -> tuple[Floats, Floats, Floats, Floats]:
        rows = self._change + dt_s * self._mean_rate
        per_root_s = np.repeat([dt_s**1.5 / 12**0.5, dt_s**0.5], self._freedom.size)
        return rows, rows.take(self._skew_cells), -dt_s / 2 * self._skew_of_rates, per_root_s
