"""A central body's gravity, as a point mass and J2; and craft falling through it."""

import math

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.estimation.algebra.rotations import cross, matrices_of, unit
from aff_onboard.orbit import Body, Orbit

# Runge-Kutta's steps, as shares of a radian of orbit. In low orbit they are 10 s, which leaves a part in 1e9 of a
# relative position; and 30 s, which leaves a metre an orbit.
FINE_STEP_RAD, COARSE_STEP_RAD = 0.0107, 0.032
_MOST_RAD = 60.0  # flown step by step: 16 hours of low orbit, in 20 ms
_MOST_STEPS = 20_000  # ends the flight of an orbit that no step suits, such as one through the body's centre
_IDENTITY = np.eye(3)


def acceleration_m_s2(body: Body, position_m: Floats) -> Floats:
    """For each row, in plain floats: a formation has too few for NumPy to pay."""
    return np.array([_pull(body, *row) for row in position_m.tolist()])


def _pull(body: Body, x: float, y: float, z: float) -> tuple[float, float, float]:
    squared_m2, (px, py, pz) = x * x + y * y + z * z, body.pole
    north_m, oblate = x * px + y * py + z * pz, 1.5 * body.j2 * body.radius_m**2 / squared_m2
    central = -body.mu_m3_s2 / squared_m2**1.5
    radial, polar = central * (1 + oblate * (1 - 5 * north_m**2 / squared_m2)), central * 2 * oblate * north_m
    return radial * x + polar * px, radial * y + polar * py, radial * z + polar * pz


def changes(body: Body, position_m: Floats, velocity_m_s: Floats, step_s: float) -> tuple[Floats, Floats]:
    """What gravity adds over a step to each position, beyond its straight line, and velocity (Runge-Kutta-Nyström)."""
    rows = [_changes(body, *row, step_s) for row in zip(position_m.tolist(), velocity_m_s.tolist(), strict=True)]
    both = np.array(rows)
    return both[:, 0], both[:, 1]


def _changes(body: Body, position: list[float], velocity: list[float], h: float) -> tuple[list[float], list[float]]:
    first = _pull(body, *position)
    middle = _pull(body, *[r + h / 2 * v + h * h / 8 * a for r, v, a in zip(position, velocity, first, strict=True)])
    last = _pull(body, *[r + h * v + h * h / 2 * a for r, v, a in zip(position, velocity, middle, strict=True)])
    return (
        [h * h / 6 * (a + 2 * b) for a, b in zip(first, middle, strict=True)],
        [h / 6 * (a + 4 * b + c) for a, b, c in zip(first, middle, last, strict=True)],
    )


def step_transitions(body: Body, middle_m: Floats, step_s: float) -> Floats:
    """For each row, how errors of position and velocity cross a step about it. J2 would add a part in a thousand."""
    squared_m2 = np.vecdot(middle_m, middle_m)[:, None, None]
    tidal = (3 * middle_m[:, :, None] * middle_m[:, None] / squared_m2 - _IDENTITY) * (
        body.mu_m3_s2 * step_s**2 / squared_m2**1.5
    )
    transitions = np.empty((len(middle_m), 6, 6))
    transitions[:, :3, :3] = transitions[:, 3:, 3:] = _IDENTITY + tidal / 2
    transitions[:, :3, 3:], transitions[:, 3:, :3] = (_IDENTITY + tidal / 6) * step_s, tidal / step_s
    return transitions


def rate_rad_s(body: Body, position_m: Floats) -> float:
    """Of a circular orbit through this place."""
    return math.sqrt(body.mu_m3_s2 / max(math.hypot(*position_m), body.radius_m) ** 3)


def fastest_turn_rad_s(orbit: Orbit) -> float:
    """Of the line from the body's centre: at the periapsis."""
    body, position_m, velocity_m_s = orbit.body, np.array(orbit.position_m), np.array(orbit.velocity_m_s)
    momentum_m2_s = np.cross(position_m, velocity_m_s)
    eccentricity = np.cross(velocity_m_s, momentum_m2_s) / body.mu_m3_s2 - unit(position_m)
    periapsis_m = momentum_m2_s @ momentum_m2_s / body.mu_m3_s2 / (1 + np.linalg.norm(eccentricity))
    return float(np.linalg.norm(momentum_m2_s) / max(periapsis_m, body.radius_m) ** 2)


class Fall:
    """One craft's flight from a state, a row of position and a row of velocity, in a time that no span can lengthen.

    The steps lie on one grid whatever is asked, and go on from the last that was reached.
    """

    def __init__(self, body: Body, state: Floats) -> None:
        self._body, self._start = body, state
        self._reached = 0, 0.0, state.tolist()  # the revolutions leapt, the time, and the state then

    def leaps(self, span_s: float) -> bool:
        return self._revolutions(span_s) != 0

    def after(self, span_s: float) -> Floats:
        revolutions, time_s, (position, velocity) = self._reached
        wanted = self._revolutions(span_s)
        if wanted != revolutions or abs(span_s) < abs(time_s) or span_s * time_s < 0:
            time_s, state = self._leapt(wanted) if wanted else (0.0, self._start)
            position, velocity = state.tolist()
        for _ in range(_MOST_STEPS):
            self._reached = wanted, time_s, [position, velocity]
            # Timed by the speed where that is above a circular orbit's, so that an escape takes ever longer steps.
            rate = max(rate_rad_s(self._body, position), math.hypot(*velocity) / math.hypot(*position))
            is_last = abs(span_s - time_s) <= COARSE_STEP_RAD / rate
            step_s = span_s - time_s if is_last else math.copysign(COARSE_STEP_RAD / rate, span_s)
            bend_m, gain_m_s = _changes(self._body, position, velocity, step_s)
            position = [r + v * step_s + more for r, v, more in zip(position, velocity, bend_m, strict=True)]
            velocity, time_s = [v + more for v, more in zip(velocity, gain_m_s, strict=True)], time_s + step_s
            if is_last:
                break
        return np.array([position, velocity])

    def _revolutions(self, span_s: float) -> int:
        """The whole ones to leap: none, unless there are too many to fly."""
        if abs(span_s) * rate_rad_s(self._body, self._start[0]) < _MOST_RAD:
            return 0
        turn_rad = span_s * self._mean_rates_rad_s()[0]
        return math.trunc(turn_rad / math.tau) if abs(turn_rad) > _MOST_RAD else 0

    def _mean_rates_rad_s(self) -> tuple[float, float, float]:
        """Of the mean anomaly, the periapsis and the node, to first order in J2 (Brouwer); none for an escape.

        The mean semi-major axis comes from the energy. The osculating one is kilometres off, and that would be
        a thousand kilometres a day along the track.
        """
        body, momentum_m2_s = self._body, cross(*self._start)
        if (energy := _energy_m2_s2(body, self._start)) >= 0:
            return 0.0, 0.0, 0.0
        axis_m, cosine = -body.mu_m3_s2 / energy / 2, float(unit(momentum_m2_s) @ body.pole)
        latus_m = min(max(float(momentum_m2_s @ momentum_m2_s) / body.mu_m3_s2, body.radius_m), axis_m)
        oblate, minor_share = 0.75 * body.j2 * (body.radius_m / latus_m) ** 2, math.sqrt(latus_m / axis_m)
        bulge = oblate * minor_share * (3 * cosine**2 - 1)
        rate = math.sqrt(body.mu_m3_s2 / (axis_m * (1 + bulge * 2 / 3)) ** 3)
        return rate * (1 + bulge), rate * oblate * (5 * cosine**2 - 1), -2 * rate * oblate * cosine

    def _leapt(self, revolutions: int) -> tuple[float, Floats]:
        """After whole revolutions a craft is where it was on its ellipse, and only the ellipse has turned."""
        anomaly_rad_s, periapsis_rad_s, node_rad_s = self._mean_rates_rad_s()
        time_s, axes = revolutions * math.tau / anomaly_rad_s, np.array([self._body.pole, unit(cross(*self._start))])
        about_pole, in_plane = matrices_of(axes * [[node_rad_s * time_s], [periapsis_rad_s * time_s]])
        state = self._start @ (about_pole @ in_plane).T
        gained_m2_s2 = _energy_m2_s2(self._body, state) - _energy_m2_s2(self._body, self._start)  # by the new latitude
        return time_s, state * [[1.0], [math.sqrt(abs(1 - 2 * gained_m2_s2 / (state[1] @ state[1])))]]


def _energy_m2_s2(body: Body, state: Floats) -> float:
    radius_m = float(np.linalg.norm(state[0]))
    bulge = body.j2 * (body.radius_m / radius_m) ** 2 * (1.5 * (state[0] @ body.pole / radius_m) ** 2 - 0.5)
    return float(state[1] @ state[1] / 2 - body.mu_m3_s2 / radius_m * (1 - bulge))


class ReferenceOrbit:
    """The formation file's orbit, flown to any time."""

    def __init__(self, orbit: Orbit) -> None:
        self._time_ns, self.fall = orbit.time_ns, Fall(orbit.body, np.array([orbit.position_m, orbit.velocity_m_s]))

    def age_s(self, time_ns: int) -> float:
        return (time_ns - self._time_ns) / NS_PER_S

    def at(self, time_ns: int) -> Floats:
        """Position, then velocity."""
        return self.fall.after(self.age_s(time_ns)).ravel()
