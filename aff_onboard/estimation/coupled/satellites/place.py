"""Where on the Earth, or above it, the formation is: from one antenna's ranges alone, to a few metres.

That is enough. An error of 20 m tilts the lines of sight by 1e-6 rad, which is 1 mm in each kilometre of baseline.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.information import first_of_inverse
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS, solve_screened
from aff_onboard.estimation.model import earth, gravity
from aff_onboard.estimation.model.stored import Stored
from aff_onboard.orbit import EARTH
from aff_onboard.satellites import BANDS, LIGHT_M_S, PER_SYSTEM, Sightings, wavelengths_m

_RANGE_M, _EPHEMERIS_M = 0.6, 1.5  # sigmas: of a range from overhead, and of a broadcast orbit and clock
_IONOSPHERE_M, _PATCH_M = 5.0, 3.0  # of its delay from overhead: what all satellites share, and each one's own
_WIDE_M = 1e8
_NEAR_M, _STRAIGHT_M, _MOST_STEPS = 1e5, 500.0, 10  # within the first, "up" is known; the second bends a range by 6 mm
_MOST_SIGMA_M = 300.0
_GROUND_M_S, _ORBIT_M_S = 100.0, 1e4  # priors on the speed
_UNMODELLED_M_S2 = 0.02  # white, in orbit: thrust, and room for the fixes' errors, which last
_LONGEST_FALL_S, _FALL_STEP_S = 3000.0, 10.0


@dataclass(frozen=True, slots=True)
class PointFix:
    place_m: Floats  # Earth-fixed
    late_s: float  # when it was there, after the epoch
    sigma_m: float  # of its worst axis


def point_fix(sightings: Sightings, guess_m: Floats | None) -> PointFix | None:
    """From one antenna's channels. None if its ranges do not settle a place."""
    sightings = sightings[np.isfinite(sightings["range_m"])]
    satellites, satellite = np.unique(sightings["satellite"], return_inverse=True)
    if len(satellites) < 4:
        return None
    signals, signal = np.unique(sightings["satellite"] // PER_SYSTEM * BANDS + sightings["band"], return_inverse=True)
    by_clock, by_satellite = np.eye(len(signals))[signal], np.eye(len(satellites))[satellite]
    dispersion, size = (wavelengths_m(sightings) / earth.BAND_1_M) ** 2, 3 + len(signals) + 2 * len(satellites) + 1
    # The place and a clock for each signal; then, in their own sigmas, each satellite's error and the ionosphere.
    prior = np.diag(np.repeat([1 / _WIDE_M, 1.0, 0.0], [3 + len(signals), size - 3 - len(signals), 1]))
    place_m, moved_m = (np.zeros(3), math.inf) if guess_m is None else (guess_m, 0.0)
    for _ in range(_MOST_STEPS):
        path_m = place_m - earth.at_reception(sightings["satellite_m"], place_m)
        distance_m = np.sqrt(np.vecdot(path_m, path_m))
        direction, sine, delay_m = path_m / distance_m[:, None], np.ones(len(path_m)), np.zeros(len(path_m))
        if moved_m < _NEAR_M:
            up, height_m = earth.verticals(place_m)
            sine = np.maximum(-direction.dot(up), 0.0)
            delay_m = earth.zenith_delay_m(height_m)[0] * earth.troposphere_mapping(sine)
        slant = (dispersion * earth.ionosphere_mapping(sine))[:, None]
        errors = _EPHEMERIS_M * by_satellite, _PATCH_M * slant * by_satellite, _IONOSPHERE_M * slant
        miss_m = sightings["range_m"] - distance_m - delay_m
        rows = np.concatenate([direction, by_clock, *errors, miss_m[:, None]], axis=1)
        rows /= (_RANGE_M * earth.elevation_factor(sine))[:, None]
        # Far from the answer nothing is screened, since the model's own error would pass for faults.
        solution = solve_screened(prior, rows, np.ones(len(rows), dtype=bool), len(rows) * (moved_m >= _NEAR_M))
        settled = moved_m < _NEAR_M and math.hypot(*solution.step[:3]) < _STRAIGHT_M
        place_m, moved_m = place_m + solution.step[:3], math.hypot(*solution.step[:3])
        if settled:
            axes = first_of_inverse(solution.root, 3)
            if (sigma_m := math.sqrt(np.vecdot(axes, axes).max())) > _MOST_SIGMA_M:
                return None
            offset_s = float(np.nan_to_num(sightings["time_offset_s"][0]))
            return PointFix(place_m, offset_s - solution.step[3 + signal[solution.used.argmax()]] / LIGHT_M_S, sigma_m)
    return None if guess_m is None else point_fix(sightings, None)


class OwnPlace(Stored):
    """The first craft's Earth-fixed position and velocity. Receivers sample up to a millisecond apart, in which a craft
    in orbit goes 8 m; so the velocity is needed to 1 m/s. It is a Kalman filter on the fixes, alike on each axis.
    """

    STORED: ClassVar = {"own_motion": "motion", "own_covariance": "_covariance", "own_sigma_m": "_fix_sigma_m"}

    def __init__(self, acceleration_m_s2: float) -> None:
        self._ground_m_s2 = max(acceleration_m_s2, _UNMODELLED_M_S2)
        self.motion: Floats | None = None  # a row of position and a row of velocity
        self._covariance, self._fix_sigma_m = np.zeros((2, 2)), 0.0

    @property
    def sigmas(self) -> tuple[float, float]:
        """Of the position and of the velocity. The fixes' errors last, so averaging does not sharpen the first."""
        return max(math.sqrt(self._covariance[0, 0]), self._fix_sigma_m), math.sqrt(self._covariance[1, 1])

    @property
    def is_in_space(self) -> bool:
        return self.motion is not None and bool(earth.verticals(self.motion[0])[1] > earth.SPACE_M)

    def at(self, late_s: float) -> Floats:
        assert self.motion is not None
        return np.asarray(self.motion[0] + self.motion[1] * late_s)

    def acceleration_m_s2(self) -> Floats:
        return _falling_m_s2(self.motion) if self.motion is not None and self.is_in_space else np.zeros(3)

    def predict(self, dt_s: float) -> None:
        if self.motion is None:
            return
        if dt_s > _LONGEST_FALL_S:
            self.motion = None
            return
        transition, in_space = np.array([[1.0, dt_s], [0.0, 1.0]]), self.is_in_space
        self.motion = _fallen(self.motion, dt_s) if in_space else transition @ self.motion
        noise_m2_s4 = (_UNMODELLED_M_S2 if in_space else self._ground_m_s2) ** 2 * max(dt_s, 1.0)
        white = np.array([[dt_s**3 / 3, dt_s**2 / 2], [dt_s**2 / 2, dt_s]])
        self._covariance = transition @ self._covariance @ transition.T + noise_m2_s4 * white

    def take(self, fix: PointFix) -> None:
        """A fix that the prediction cannot explain is believed before it."""
        row, self._fix_sigma_m = np.array([1.0, fix.late_s]), fix.sigma_m
        variance_m2 = row @ self._covariance @ row + fix.sigma_m**2
        if self.motion is None or np.abs(fix.place_m - row @ self.motion).max() > GATE_SIGMAS * variance_m2**0.5:
            self.motion = np.array([fix.place_m, np.zeros(3)])
            speed_m_s = _ORBIT_M_S if self.is_in_space else _GROUND_M_S
            back = np.array([[1.0, -fix.late_s], [0.0, 1.0]])
            self._covariance = back @ np.diag([fix.sigma_m**2, speed_m_s**2]) @ back.T
            return
        gain = self._covariance @ row / variance_m2
        self.motion = self.motion + np.outer(gain, fix.place_m - row @ self.motion)
        kept = np.eye(2) - np.outer(gain, row)
        self._covariance = kept @ self._covariance @ kept.T + np.outer(gain, gain) * fix.sigma_m**2


def _falling_m_s2(motion: Floats) -> Floats:
    """Gravity, with the Coriolis and centrifugal terms of the Earth's axes."""
    pull_m_s2: Floats = gravity.acceleration_m_s2(EARTH, motion[:1])[0]
    return np.asarray(pull_m_s2 - earth.SPIN @ (2 * motion[1] + earth.SPIN @ motion[0]))


def _fallen(motion: Floats, span_s: float) -> Floats:
    count = math.ceil(span_s / _FALL_STEP_S)
    for step_s in [span_s / count] * count:
        middle = motion + np.array([motion[1], _falling_m_s2(motion)]) * (step_s / 2)
        gain_m_s = _falling_m_s2(middle) * step_s
        motion = motion + np.array([(motion[1] + gain_m_s / 2) * step_s, gain_m_s])
    return motion
