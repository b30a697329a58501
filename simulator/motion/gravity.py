"""The central body's point mass and J2, and a point that coasts through them."""

import math

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.errors import InputError
from aff_onboard.formation import Orbit

_EARTH_J2 = 1.082627e-3  # to the digits that every seed has been flown with
_STEP_S, _STEP_RAD = 4.0, 0.005  # with which Runge-Kutta is good to a millimetre in a low orbit
_FACTORS = np.array([1.0, 1.0, 3.0])


class Gravity:
    def __init__(self, orbit: Orbit) -> None:
        self.body = body = orbit.body
        self._bulge_m2 = 1.5 * (_EARTH_J2 if orbit.central_body == "earth" else body.j2) * body.radius_m**2
        self._equatorial_from_inertial: Floats | None = None
        if body.pole != (0, 0, 1):
            east = np.cross(body.pole, np.eye(3)[np.abs(body.pole).argmin()])
            east /= np.linalg.norm(east)
            self._equatorial_from_inertial = np.array([east, np.cross(body.pole, east), body.pole])
        momentum_m2_s = np.cross(orbit.position_m, orbit.velocity_m_s)
        outward = np.array(orbit.position_m) / math.hypot(*orbit.position_m)
        eccentricity = math.hypot(*(np.cross(orbit.velocity_m_s, momentum_m2_s) / body.mu_m3_s2 - outward))
        lowest_m = max(float(momentum_m2_s @ momentum_m2_s) / body.mu_m3_s2 / (1 + eccentricity), body.radius_m)
        self.step_s = min(_STEP_S, _STEP_RAD * math.sqrt(lowest_m**3 / body.mu_m3_s2))

    def acceleration_m_s2(self, position_m: Floats) -> Floats:
        if (axes := self._equatorial_from_inertial) is not None:
            position_m = position_m @ axes.T
        square_m2 = np.vecdot(position_m, position_m)[..., None]
        bulge = self._bulge_m2 / square_m2 * (_FACTORS - 5 * position_m[..., 2:] ** 2 / square_m2)
        acceleration: Floats = -self.body.mu_m3_s2 * position_m / square_m2**1.5 * (1 + bulge)
        return acceleration if axes is None else acceleration @ axes

    def coast(self, state: Floats, time_s: Floats) -> Floats:
        """From a row of position and a row of velocity at 0 s, the same at each time. The times lead away from 0."""
        if not time_s[-1]:
            return np.tile(state, (len(time_s), 1, 1))

        from scipy.integrate import solve_ivp  # slow to import, and only an orbit needs it

        def slope(_: float, flat: Floats) -> Floats:
            return np.concatenate([flat[3:], self.acceleration_m_s2(flat[:3])])

        flown = solve_ivp(slope, (0, time_s[-1]), state.ravel(), "DOP853", time_s, rtol=1e-12, atol=1e-9)
        if not flown.success:
            raise InputError(f"scenario: formation.orbit: it falls into {self.body.name}; check velocity_m_s")
        return np.array(flown.y.T).reshape(-1, 2, 3)
