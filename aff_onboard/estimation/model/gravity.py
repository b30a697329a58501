"""The Earth's gravity, as a point mass and J2 with the pole along +z; and the first craft's orbit under it."""

import math

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.errors import InputError
from aff_onboard.formation import Orbit

MU_M3_S2, RADIUS_M, J2 = 3.986004415e14, 6378136.3, 1.0826267e-3
MAX_STEP_S = 10.0  # of Runge-Kutta: in low orbit, a centimetre an orbit, and a part in 1e9 of a relative position
MAX_AGE_DAYS = 30  # by then drag has moved a low orbit too far for its gravity gradient to be of use


def acceleration_m_s2(position_m: Floats) -> Floats:
    """For each row."""
    squared_m2 = np.vecdot(position_m, position_m)[:, None]
    oblate = 1.5 * J2 * RADIUS_M**2 / squared_m2
    factor = 1 + oblate * (np.array([1.0, 1.0, 3.0]) - 5 * position_m[:, 2:] ** 2 / squared_m2)
    return np.asarray(-MU_M3_S2 * position_m * factor / squared_m2**1.5)


def gradient_s2(position_m: Floats) -> Floats:
    """Of the point mass; J2 adds a part in a thousand, which a partial derivative can do without."""
    squared_m2 = float(position_m @ position_m)
    return np.asarray(MU_M3_S2 / squared_m2**1.5 * (3 * np.outer(position_m, position_m) / squared_m2 - np.eye(3)))


def changes(position_m: Floats, velocity_m_s: Floats, step_s: float) -> tuple[Floats, Floats]:
    """What gravity adds over a step to each position, beyond its straight line, and velocity (Runge-Kutta-Nyström)."""
    first = acceleration_m_s2(position_m)
    middle = acceleration_m_s2(position_m + step_s / 2 * velocity_m_s + step_s**2 / 8 * first)
    last = acceleration_m_s2(position_m + step_s * velocity_m_s + step_s**2 / 2 * middle)
    return step_s**2 / 6 * (first + 2 * middle), step_s / 6 * (first + 4 * middle + last)


def fastest_turn_rad_s(orbit: Orbit) -> float:
    """Of the line from the Earth's centre: at the perigee."""
    position_m, velocity_m_s = np.array(orbit.position_m), np.array(orbit.velocity_m_s)
    momentum_m2_s = np.cross(position_m, velocity_m_s)
    eccentricity = np.cross(velocity_m_s, momentum_m2_s) / MU_M3_S2 - position_m / np.linalg.norm(position_m)
    perigee_m = momentum_m2_s @ momentum_m2_s / MU_M3_S2 / (1 + np.linalg.norm(eccentricity))
    return float(np.linalg.norm(momentum_m2_s) / max(perigee_m, RADIUS_M) ** 2)


class ReferenceOrbit:
    """It goes on from the last time asked for, so a run costs one step an epoch."""

    def __init__(self, orbit: Orbit) -> None:
        self._first_ns = self._time_ns = orbit.time_ns
        self._position_m, self._velocity_m_s = np.array([orbit.position_m]), np.array([orbit.velocity_m_s])

    def at(self, time_ns: int) -> Floats:
        """Position, then velocity."""
        if (age_days := abs(time_ns - self._first_ns) / NS_PER_S / 86400) > MAX_AGE_DAYS:
            raise InputError(
                f"orbit.time_ns: {age_days:.3g} days from the data's time tags, and the limit is {MAX_AGE_DAYS}; "
                "give a recent state, on the same time scale"
            )
        span_s = (time_ns - self._time_ns) / NS_PER_S
        for _ in range(count := math.ceil(abs(span_s) / MAX_STEP_S)):
            bend_m, gain_m_s = changes(self._position_m, self._velocity_m_s, span_s / count)
            self._position_m = self._position_m + self._velocity_m_s * (span_s / count) + bend_m
            self._velocity_m_s = self._velocity_m_s + gain_m_s
        self._time_ns = time_ns
        return np.concatenate([self._position_m[0], self._velocity_m_s[0]])
