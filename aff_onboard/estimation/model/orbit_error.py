"""The error of an orbit: its coordinates, and how it grows.

An orbit is a row of position and a row of velocity. Its error is six numbers in its own radial, along-track and
cross-track axes. The position's last two turn the whole orbit about the body's centre, so that an error of a thousand
kilometres still follows the track; the velocity's three are what is left after that turn.
"""

import math

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.information import triangularise
from aff_onboard.estimation.algebra.rotations import matrices_of, skew, unit
from aff_onboard.estimation.model import gravity
from aff_onboard.orbit import Body

_TIDES_M_S2, _MOST_TIDE_SHARE = 1e-5, 1e-3  # the Sun's and the Moon's pull, or drag; less round a small body
_LASTING_RAD = 0.5  # of an orbit: how long what the field's model leaves out keeps its sign
# What an orbit's age costs along the track, in low orbit. An element set's semi-major axis is 200 m off, which is 28 km
# a day; and drag at 500 km adds 6 km times the days squared.
_AXIS_SHARE, _DRAG_SHARE = 3e-5, 6e-8  # of the radius, and of gravity
_LARGEST_SHARE = 0.1  # of the radius, that an error off the track grows to
VAGUEST_RAD = 0.5  # with more, a linear error says nothing


def axes_of(orbit: Floats) -> Floats:
    """Radial, along-track and cross-track, as columns."""
    (x, y, z), (u, v, w) = orbit.tolist()
    radius_m, normal = math.hypot(x, y, z), (y * w - z * v, z * u - x * w, x * v - y * u)
    x, y, z = x / radius_m, y / radius_m, z / radius_m
    a, b, c = (part / (math.hypot(*normal) or 1.0) for part in normal)
    return np.array([[x, b * z - c * y, a], [y, c * x - a * z, b], [z, a * y - b * x, c]])


def inertial_from_error(orbit: Floats) -> Floats:
    """The 6 × 6 matrix that turns a small error into one of position and velocity."""
    matrix, axes = np.zeros((6, 6)), axes_of(orbit)
    matrix[:3, :3] = matrix[3:, 3:] = axes
    by_position, by_velocity = skew(orbit)
    matrix[3:, :3] = by_velocity @ by_position @ axes / -orbit[0].dot(orbit[0])
    return matrix


def corrected(orbit: Floats, error: Floats) -> Floats:
    (radial_m, along_m, cross_m), axes, radius_m = error[:3].tolist(), axes_of(orbit), math.hypot(*orbit[0].tolist())
    turn = matrices_of(axes.dot([0.0, -cross_m / radius_m, along_m / radius_m])[None])[0]
    return np.asarray([orbit[0] * math.exp(radial_m / radius_m), orbit[1] + axes.dot(error[3:])] @ turn.T)


def error_between(orbit: Floats, other: Floats) -> Floats:
    """That by which the first must be `corrected` to give the other."""
    axes, radius_m = axes_of(orbit), math.hypot(*orbit[0].tolist())
    up_m, *aside_m = other[0].dot(axes).tolist()
    along_m, cross_m = unit(np.array(aside_m)) * math.atan2(math.hypot(*aside_m), up_m) * radius_m
    turn = matrices_of(axes.dot([0.0, -cross_m / radius_m, along_m / radius_m])[None])[0]
    radial_m = radius_m * math.log(math.hypot(up_m, *aside_m) / radius_m)
    return np.array([radial_m, along_m, cross_m, *(other[1] @ turn - orbit[1]) @ axes])


def roughness(body: Body, orbit: Floats) -> float:
    """What the field's model leaves out at this height, as a share of gravity."""
    return body.roughness * min(body.radius_m / math.hypot(*orbit[0].tolist()), 1.0) ** 3


def noise_m_s2(body: Body, orbit: Floats) -> float:
    """The white acceleration, over one second, that stands for the rest of the field, the tides and the drag."""
    radius_m, rate_rad_s = math.hypot(*orbit[0].tolist()), gravity.rate_rad_s(body, orbit[0])
    gravity_m_s2 = rate_rad_s**2 * radius_m
    rough_m_s2 = roughness(body, orbit) * gravity_m_s2
    return math.hypot(rough_m_s2, min(_TIDES_M_S2, _MOST_TIDE_SHARE * gravity_m_s2)) * math.sqrt(
        _LASTING_RAD / rate_rad_s
    )


def flown(body: Body, orbit: Floats, span_s: float) -> tuple[Floats, Floats, Floats]:
    """The orbit after a span; and in position and velocity, its error's transition, and a root of what is added."""
    transition, noise = np.eye(6), np.zeros((6, 0))
    while span_s:
        longest_s = gravity.COARSE_STEP_RAD / gravity.rate_rad_s(body, orbit[0])
        step_s = min(max(span_s, -longest_s), longest_s)
        bend_m, gain_m_s = gravity.changes(body, orbit[:1], orbit[1:], step_s)
        step = gravity.step_transitions(body, orbit[:1] + orbit[1:] * (step_s / 2) + bend_m / 4, step_s)[0]
        white = noise_m_s2(body, orbit) * abs(step_s) ** 0.5
        kick = white * (np.eye(6) * step_s / 12**0.5 + np.eye(6, k=3) * step_s / 2)
        kick[3:, 3:] = white * np.eye(3)
        orbit = np.vstack([orbit[0] + orbit[1] * step_s + bend_m, orbit[1] + gain_m_s])
        noise = triangularise(np.vstack([noise.T @ step.T, kick.T])).T if noise.size else kick
        transition, span_s = step @ transition, span_s - step_s
    return orbit, transition, noise


def aged(body: Body, orbit: Floats, age_s: float, sigmas: tuple[float, float], stated: bool = False) -> Floats:
    """A root of the error's covariance, for an orbit that has been flown so long from a state with these sigmas.

    Unless they are `stated`, they stand for a wrong time or wrong axes, which do not grow. The energy is then taken to
    be no worse than an element set's.
    """
    radius_m, rate_rad_s = math.hypot(*orbit[0].tolist()), gravity.rate_rad_s(body, orbit[0])
    (position_m, velocity_m_s), turn_rad = sigmas, abs(age_s) * rate_rad_s
    # The field's roughness moves a craft to and fro, and J2 by more if whole revolutions are leapt.
    swing_m = noise_m_s2(body, orbit) * (min(turn_rad, math.tau) / rate_rad_s) ** 1.5
    swing_m += abs(body.j2) * body.radius_m**2 / radius_m * gravity.Fall(body, orbit).leaps(age_s)
    position_m = math.hypot(position_m, swing_m, velocity_m_s * min(turn_rad, 1.0) / rate_rad_s)
    velocity_m_s = math.hypot(velocity_m_s, swing_m * rate_rad_s / min(max(turn_rad, 1e-9), 1.0))
    axis_share = min(3 * position_m / radius_m, math.inf if stated else _AXIS_SHARE)
    swelling = 1 + 2 * min(turn_rad, math.pi) * stated  # half an orbit makes a radial error 7 times as large
    swelling = min(swelling, max(1.0, _LARGEST_SHARE * radius_m / position_m))
    along_rad = min(math.hypot(1.5 * axis_share * turn_rad, 1.5 * _DRAG_SHARE * turn_rad**2), VAGUEST_RAD)
    each = np.linalg.solve(inertial_from_error(orbit), np.diag(np.repeat([position_m, velocity_m_s], 3) * swelling))
    return np.column_stack([each, np.eye(6)[1] * along_rad * radius_m])
