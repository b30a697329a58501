"""How a craft should be turned, from the estimate alone."""

import math

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.rotations import cross

_NOD_RAD = 0.3  # wide enough to tell a range bias from an angle, and well inside a hemispherical beam
_NOD_SHARE = 0.5  # of the torque
_SWEEP_YAW, _SWEEP_ROLL = 6.5, 1.2  # times, in units in which a craft turns about a radian


def turn_toward_rad(way: Floats) -> Floats:
    """The shortest turn that puts +u on a direction in body axes."""
    aside = math.hypot(way[1], way[2])
    if aside < 1e-9:
        return np.array([0.0, 0.0, math.pi if way[0] < 0 else 0.0])
    scale = math.atan2(aside, way[0]) / aside
    return np.array([0.0, -scale * way[2], scale * way[1]])


def facing_rad(centre_m: Floats, up: Floats) -> Floats:
    """The turn that puts +u on the centre and rolls +w toward `up`. Both are in body axes."""
    turn_rad = turn_toward_rad(centre_m)
    turn_rad[0] = math.atan2(-up[1], up[2]) * math.hypot(up[1], up[2])
    return turn_rad


def search_rad(bearings: Floats) -> Floats | None:
    """The turn toward the craft that are heard; None if none is."""
    heard = bearings[np.isfinite(bearings[:, 0])]
    return turn_toward_rad(heard.mean(axis=0)) if len(heard) else None


def sweep_rad(time_s: float, acceleration_rad_s2: float) -> Floats:
    """Yaw without end, with a roll after each circle, so that +u comes within 60° of every direction."""
    rolling = time_s * math.sqrt(acceleration_rad_s2) % (_SWEEP_YAW + _SWEEP_ROLL) > _SWEEP_YAW
    return np.array([math.pi, 0.0, 0.0] if rolling else [0.0, 0.0, math.pi])


def nod_rad(time_s: float, acceleration_rad_s2: float) -> Floats:
    """An offset that takes +u round a cone: a turn about two axes, which is what the integers need."""
    angle = time_s * math.sqrt(_NOD_SHARE * acceleration_rad_s2 / _NOD_RAD)
    return np.array([0.0, _NOD_RAD * math.sin(angle), _NOD_RAD * math.cos(angle)])


def turned_on_rad(rotation_rad: Floats, turn_rad: Floats) -> Floats:
    """A rotation vector of under a radian, one small turn about the body axes later (Bortz's equation)."""
    coning_rad = cross(rotation_rad, turn_rad)
    return rotation_rad + turn_rad + coning_rad / 2 + cross(rotation_rad, coning_rad) / 12


def carried_m_s(velocity_m_s: Floats, turn_rad: Floats, delta_v_m_s: Floats) -> Floats:
    """A velocity in body axes, one small turn and one push later."""
    return velocity_m_s - cross(turn_rad, velocity_m_s) + delta_v_m_s
