"""From an error to the rate that closes it, and from that rate to a force or a torque within the craft's limits."""

import math

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.rotations import cross

_BRAKING_SHARE = 0.7  # of the actuators; the rest is for scale errors, lag and disturbances
_SETTLING_LAGS = 4.0  # an error closes in this many of the rate's time constants, which damps it critically


def braking_speed(distance: float, acceleration: float, lag_s: float) -> float:
    """Far off, the speed from which a craft can just stop; close in, one proportional to the distance."""
    braking = _BRAKING_SHARE * acceleration
    knee = braking * _SETTLING_LAGS * lag_s
    return math.copysign(math.sqrt(2 * braking * abs(distance) + knee**2) - knee, distance)


def linear_within(acceleration: float, lag_s: float) -> float:
    """The error beyond which a speed in proportion to it would ask for more than this acceleration."""
    return acceleration * _SETTLING_LAGS * lag_s**2


def closing_rate(error: Floats, acceleration: float, lag_s: float) -> Floats:
    """For metres and radians alike."""
    size = math.hypot(*error)
    return error * (braking_speed(size, acceleration, lag_s) / size) if size else error


def kept_apart_m_s(
    wanted_m_s: Floats, to_others_m: Floats, others_m_s: Floats, least_m: float, acceleration_m_s2: float, lag_s: float
) -> Floats:
    """Never close on another craft faster than this one alone could stop short of the least distance."""
    for to_other_m, other_m_s in zip(to_others_m, others_m_s, strict=True):
        way = to_other_m / (distance_m := math.hypot(*to_other_m))
        excess_m_s = (wanted_m_s - other_m_s) @ way - braking_speed(distance_m - least_m, acceleration_m_s2, lag_s)
        wanted_m_s = wanted_m_s - max(excess_m_s, 0.0) * way
    return wanted_m_s


def torque_n_m(inertia_kg_m2: Floats, rate_rad_s: Floats, wanted_rad_s: Floats, lag_s: float) -> Floats:
    """Euler's equations, solved for the torque."""
    return inertia_kg_m2 @ (wanted_rad_s - rate_rad_s) / lag_s + cross(rate_rad_s, inertia_kg_m2 @ rate_rad_s)


def limited(vector: Floats, most: float) -> Floats:
    """Scaled down whole, so that it keeps its direction. What is not known is not commanded."""
    size = math.hypot(*vector)
    return vector * (most / max(size, most)) if math.isfinite(size) else np.zeros(3)


def within_each_axis(vector: Floats, most: float) -> Floats:
    """Likewise, for thrusters that each have this limit."""
    size = float(np.abs(vector).max())
    return vector * (most / max(size, most)) if math.isfinite(size) else np.zeros(3)
