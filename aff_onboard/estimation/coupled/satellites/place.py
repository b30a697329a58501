"""Where on the Earth, or above it, the formation is, and how fast it goes."""

import math
from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS
from aff_onboard.estimation.coupled.satellites.point_fix import PointFix, travel
from aff_onboard.estimation.model import earth, gravity
from aff_onboard.estimation.model.stored import Stored
from aff_onboard.orbit import EARTH

_GROUND_M_S, _ORBIT_M_S = 100.0, 1e4  # priors on the speed
_UNMODELLED_M_S2 = 0.02  # white, in orbit: thrust, and room for the fixes' errors, which last
_LONGEST_FALL_S, _FALL_STEP_S = 3000.0, 30.0
_LONGEST_TRAVEL_S = 60.0


class OwnPlace(Stored):
    """The first craft's Earth-fixed position and velocity. Receivers sample up to a millisecond apart, in which a craft
    in orbit goes 8 m; so the velocity is needed to 1 m/s. It is a Kalman filter on the fixes, alike on each axis.
    """

    STORED: ClassVar = {"own_motion": "motion"} | {
        f"own{key}": key for key in ("_covariance", "_fix_sigma_m", "_place_m", "_phases", "_since_s")
    }

    def __init__(self, acceleration_m_s2: float) -> None:
        self._ground_m_s2 = max(acceleration_m_s2, _UNMODELLED_M_S2)
        self.motion: Floats | None = None  # a row of position and a row of velocity
        self._covariance, self._fix_sigma_m = np.zeros((2, 2)), 0.0
        self._place_m, self._phases, self._since_s = np.zeros(3), np.zeros((3, 0)), math.inf  # of the last fix

    @property
    def sigmas(self) -> tuple[float, float]:
        """Of the position and of the velocity. The fixes' errors last, so averaging does not sharpen the first."""
        return max(math.sqrt(self._covariance[0, 0]), self._fix_sigma_m), math.sqrt(self._covariance[1, 1])

    @property
    def is_in_space(self) -> bool:
        return self.motion is not None and math.hypot(*self.motion[0].tolist()) > EARTH.radius_m + earth.SPACE_M

    def at(self, late_s: float) -> Floats:
        assert self.motion is not None
        return np.asarray(self.motion[0] + self.motion[1] * late_s)

    def acceleration_m_s2(self) -> Floats:
        return _falling_m_s2(self.motion) if self.motion is not None and self.is_in_space else np.zeros(3)

    def predict(self, dt_s: float) -> None:
        self._since_s += dt_s
        if self.motion is None:
            return
        if dt_s > _LONGEST_FALL_S:
            self.motion = None
            return
        transition, in_space = np.array([[1.0, dt_s], [0.0, 1.0]]), self.is_in_space
        self.motion = _fallen(self.motion, dt_s) if in_space else transition @ self.motion
        white = np.array([[dt_s**3 / 3, dt_s**2 / 2], [dt_s**2 / 2, dt_s]])
        self._covariance = transition @ self._covariance @ transition.T + self._noise_m2_s3(dt_s) * white

    def take(self, fix: PointFix) -> None:
        """A fix that the prediction cannot explain is believed before it."""
        row, self._fix_sigma_m = np.array([1.0, fix.late_s]), fix.sigma_m
        if not self._update(row, fix.place_m, fix.sigma_m**2):
            self.motion = np.array([fix.place_m, np.zeros(3)])
            speed_m_s = _ORBIT_M_S if self.is_in_space else _GROUND_M_S
            back = np.array([[1.0, -fix.late_s], [0.0, 1.0]])
            self._covariance = back @ np.diag([fix.sigma_m**2, speed_m_s**2]) @ back.T
        span_s = self._since_s + fix.late_s
        if 0 < span_s < _LONGEST_TRAVEL_S and (further := travel(self._phases, fix, span_s)) is not None:
            velocity_m_s = (fix.place_m - self._place_m + further[0]) / span_s  # its mean
            if self.is_in_space:  # what it has gained since is best told by the acceleration a third of the way back
                velocity_m_s += (
                    _falling_m_s2(np.array([fix.place_m - velocity_m_s * span_s / 3, velocity_m_s])) * span_s / 2
                )
            variance = (further[1] / span_s) ** 2 + self._noise_m2_s3(span_s) * span_s / 3
            self._update(np.array([0.0, 1.0]), velocity_m_s, variance)
        self._place_m, self._phases, self._since_s = fix.place_m, fix.phases, -fix.late_s

    def _noise_m2_s3(self, dt_s: float) -> float:
        return (_UNMODELLED_M_S2 if self.is_in_space else self._ground_m_s2) ** 2 * max(dt_s, 1.0)

    def _update(self, row: Floats, measured: Floats, variance: float) -> bool:
        """False, and nothing changes, if the measurement fails the gate."""
        total = row @ self._covariance @ row + variance
        if self.motion is None or np.abs(miss := measured - row @ self.motion).max() > GATE_SIGMAS * total**0.5:
            return False
        gain = self._covariance @ row / total
        kept = np.eye(2) - np.outer(gain, row)
        self.motion = self.motion + np.outer(gain, miss)
        self._covariance = kept @ self._covariance @ kept.T + np.outer(gain, gain) * variance
        return True


def _falling_m_s2(motion: Floats) -> Floats:
    """Gravity, with the Coriolis and centrifugal terms of the Earth's axes."""
    pull_m_s2: Floats = gravity.acceleration_m_s2(EARTH, motion[:1])[0]
    return np.asarray(pull_m_s2 - earth.SPIN @ (2 * motion[1] + earth.SPIN @ motion[0]))


def _fallen(motion: Floats, span_s: float) -> Floats:
    """By Runge-Kutta."""

    def rate(at: Floats) -> Floats:
        return np.array([at[1], _falling_m_s2(at)])

    count = math.ceil(span_s / _FALL_STEP_S)
    for step_s in [span_s / count] * count:
        first = rate(motion)
        second = rate(motion + first * (step_s / 2))
        third = rate(motion + second * (step_s / 2))
        motion = motion + (first + 2 * (second + third) + rate(motion + third * step_s)) * (step_s / 6)
    return motion
