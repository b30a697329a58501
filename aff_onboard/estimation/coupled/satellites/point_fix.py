"""One antenna by itself: its place from its ranges, to a few metres; and its travel from its phases, to centimetres.

That is enough. An error of 20 m tilts the lines of sight by 1e-6 rad, which is 1 mm in each kilometre of baseline.
"""

import math
from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.information import first_of_inverse
from aff_onboard.estimation.algebra.robust import or_zero
from aff_onboard.estimation.algebra.screening import solve_screened
from aff_onboard.estimation.model import earth
from aff_onboard.satellites import BANDS, LIGHT_M_S, PER_SYSTEM, Sightings, channel_numbers, wavelengths_m

_RANGE_M, _EPHEMERIS_M = 0.6, 1.5  # sigmas: of a range from overhead, and of a broadcast orbit and clock
_PATCH_M = 3.0  # of the ionosphere's delay from overhead, beside what all satellites share
_DRIFT_M_S = 0.02  # of a phase, by the ionosphere and the satellite's clock
_WIDE_M = 1e8
_NEAR_M, _STRAIGHT_M, _MOST_STEPS = 1e5, 500.0, 10  # within the first, "up" is known; the second bends a range by 6 mm
_MOST_SIGMA_M = 300.0
_LEAST_PHASES = 6


@dataclass(frozen=True, slots=True)
class PointFix:
    place_m: Floats  # Earth-fixed
    late_s: float  # when it was there, after the epoch
    sigma_m: float  # of its worst axis
    direction: Floats  # from each channel's satellite
    phases: Floats  # rows of their channels' numbers, their ephemerides, and their phases less the model in metres


def point_fix(sightings: Sightings, guess_m: Floats | None) -> PointFix | None:
    """From one antenna's channels. None if its ranges do not settle a place."""
    sightings = sightings[np.isfinite(sightings["range_m"])]
    satellites, satellite = np.unique(sightings["satellite"], return_inverse=True)
    if len(satellites) < 4:
        return None
    signals, signal = np.unique(sightings["satellite"] // PER_SYSTEM * BANDS + sightings["band"], return_inverse=True)
    by_clock, by_satellite = np.eye(len(signals))[signal], np.eye(len(satellites))[satellite]
    wavelength_m = wavelengths_m(sightings)
    dispersion, size = (wavelength_m / earth.BAND_1_M) ** 2, 3 + len(signals) + 2 * len(satellites) + 1
    # The place and a clock for each signal; then, in their own sigmas, each satellite's error and the ionosphere.
    prior = np.diag(np.repeat([1 / _WIDE_M, 1.0, 0.0], [3 + len(signals), size - 3 - len(signals), 1]))
    place_m, moved_m = (np.zeros(3), math.inf) if guess_m is None else (guess_m, 0.0)
    for _ in range(_MOST_STEPS):
        path_m = place_m - earth.at_reception(sightings["satellite_m"], place_m)
        distance_m = np.sqrt(np.vecdot(path_m, path_m))
        direction, sine, delay_m = path_m / distance_m[:, None], np.ones(len(path_m)), np.zeros(len(path_m))
        in_space = False
        if moved_m < _NEAR_M:
            up, height_m = earth.verticals(place_m)
            sine, in_space = np.maximum(-direction.dot(up), 0.0), bool(height_m > earth.SPACE_M)
            delay_m = earth.zenith_delay_m(height_m)[0] * earth.troposphere_mapping(sine)
        slant = (dispersion * earth.ionosphere_mapping(sine, in_space))[:, None]
        errors = _EPHEMERIS_M * by_satellite, _PATCH_M * slant * by_satellite, earth.VERTICAL_DELAY_M * slant
        miss_m = sightings["range_m"] - distance_m - delay_m
        rows = np.concatenate([direction, by_clock, *errors, miss_m[:, None]], axis=1)
        rows /= (_RANGE_M * earth.elevation_factor(sine))[:, None]
        # Far from the answer nothing is screened, since the model's own error would pass for faults.
        solution = solve_screened(prior, rows, np.ones(len(rows), dtype=bool), len(rows) * (moved_m >= _NEAR_M))
        settled = moved_m < _NEAR_M and math.hypot(*solution.step[:3]) < _STRAIGHT_M
        place_m, moved_m = place_m + solution.step[:3], math.hypot(*solution.step[:3])
        if settled:
            if (sigma_m := _worst_sigma_m(solution.root)) > _MOST_SIGMA_M:
                return None
            clock_s = solution.step[3 + signal[solution.used.argmax()]] / LIGHT_M_S
            rest_m = sightings["phase_cycles"] * wavelength_m - distance_m - delay_m - direction.dot(solution.step[:3])
            phases = np.array([channel_numbers(sightings), or_zero(sightings["ephemeris"]), rest_m])
            return PointFix(place_m, or_zero(sightings["time_offset_s"]).item(0) - clock_s, sigma_m, direction, phases)
    return None if guess_m is None else point_fix(sightings, None)


def travel(earlier: Floats, fix: PointFix, span_s: float) -> tuple[Floats, float] | None:
    """How much further the antenna has gone than two fixes say, and the sigma; from the `phases` of each."""
    now, before = np.nonzero((fix.phases[0, :, None] == earlier[0]) & (fix.phases[1, :, None] == earlier[1]))
    change_m = fix.phases[2, now] - earlier[2, before]
    if np.count_nonzero(offered := np.isfinite(change_m)) < _LEAST_PHASES:
        return None
    rows = np.column_stack([fix.direction[now], np.ones(len(now)), or_zero(change_m)]) / (_DRIFT_M_S * max(span_s, 1))
    solution = solve_screened(np.diag([1 / _WIDE_M] * 4 + [0.0]), rows, offered)
    if np.count_nonzero(solution.used) < _LEAST_PHASES:
        return None
    return solution.step[:3], _worst_sigma_m(solution.root)


def _worst_sigma_m(root: Floats) -> float:
    axes = first_of_inverse(root, 3)
    return math.sqrt(np.vecdot(axes, axes).max())
