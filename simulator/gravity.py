"""Earth's point mass and J2, and craft falling through them."""

import math
from collections.abc import Callable

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.errors import InputError
from aff_onboard.formation import Orbit

MU_M3_S2, RADIUS_M, J2 = 3.986004415e14, 6378136.3, 1.082627e-3
_STEP_S = 4.0  # with which Runge-Kutta is good to a millimetre in a low orbit
_LONGEST_COAST_S = 30 * 86400  # from the orbit's time; further is most likely another time scale


def gravity_m_s2(position_m: Floats) -> Floats:
    square_m2 = np.vecdot(position_m, position_m)[..., None]
    bulge = 1.5 * J2 * RADIUS_M**2 / square_m2 * (np.array([1.0, 1.0, 3.0]) - 5 * position_m[..., 2:] ** 2 / square_m2)
    acceleration: Floats = -MU_M3_S2 * position_m / square_m2**1.5 * (1 + bulge)
    return acceleration


def coast(state: Floats, time_s: Floats) -> Floats:
    """From a row of position and a row of velocity at 0 s, the same at each of the times, which lead away from 0."""
    if not time_s[-1]:
        return np.tile(state, (len(time_s), 1, 1))

    from scipy.integrate import solve_ivp  # slow to import, and only an orbit needs it

    def slope(_: float, flat: Floats) -> Floats:
        return np.concatenate([flat[3:], gravity_m_s2(flat[:3])])

    flown = solve_ivp(slope, (0, time_s[-1]), state.ravel(), "DOP853", time_s, rtol=1e-12, atol=1e-9)
    if not flown.success:
        raise InputError("scenario: formation.orbit: it falls into the Earth; check velocity_m_s")
    return np.array(flown.y.T).reshape(-1, 2, 3)


def state_at(orbit: Orbit, time_ns: int) -> Floats:
    if abs(wait_s := (time_ns - orbit.time_ns) / NS_PER_S) > _LONGEST_COAST_S:
        raise InputError(
            f"scenario: formation.orbit.time_ns is {abs(wait_s) / 86400:.0f} days from the flight's start; "
            "give the orbit at start_time_ns"
        )
    state: Floats = coast(np.array([orbit.position_m, orbit.velocity_m_s]), np.array([wait_s]))[0]
    return state


class Fall:
    """What gravity adds to the craft's own motion, as seen from a point that falls freely. One stretch at a time."""

    def __init__(self, origin: Floats, craft_count: int) -> None:
        self._start = np.zeros((2, 1 + craft_count, 3))  # positions and velocities: the origin's, then what is added
        self._start[:, 0] = origin
        self._end, self._from_s = self._start, 0.0

    def over(self, from_s: float, until_s: float, own_m: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        """The last stretch again, or the next. `own_m` gives the places that the craft would have with no gravity."""
        if from_s != self._from_s:
            self._start, self._from_s = self._end, from_s
        time_s = np.linspace(from_s, until_s, 2 * math.ceil((until_s - from_s) / _STEP_S) + 1)
        places_m, step_s, states = own_m(time_s), time_s[2] - time_s[0], [self._start]

        def slope(state: Floats, node: int) -> Floats:
            pull = gravity_m_s2(np.vstack([state[0, 0], state[0, 0] + (state[0, 1:] + places_m[node])]))
            pull[1:] -= pull[0]
            return np.array([state[1], pull])

        for node in range(0, len(time_s) - 1, 2):
            a = slope(states[-1], node)
            b = slope(states[-1] + a * step_s / 2, node + 1)
            c = slope(states[-1] + b * step_s / 2, node + 1)
            states.append(states[-1] + (a + 2 * b + 2 * c + slope(states[-1] + c * step_s, node + 2)) * step_s / 6)
        self._end, added = states[-1], np.array(states)[:, :, 1:]
        from scipy.interpolate import CubicHermiteSpline  # likewise

        spline: Callable[[Floats], Floats] = CubicHermiteSpline(time_s[::2], added[:, 0], added[:, 1])
        return spline
