"""Whether the thrusters can hold a goal against gravity, all the way round the orbit."""

import math

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.control.axes import motion_of
from aff_onboard.errors import InputError
from aff_onboard.estimation.algebra.rotations import cross
from aff_onboard.estimation.model import gravity
from aff_onboard.formation import Formation

_HOLDING_SHARE = 0.7  # of the thrust; the rest is for steering
_STEP_RAD, _STEPS = 0.1, 64  # a revolution, in steps of the true anomaly


def require_thrust(formation: Formation, stations_m: Floats) -> None:
    """For stations that are fixed in `control.axes`, or else in inertial axes. Raises InputError."""
    if formation.orbit is None:
        return
    body, orbit = formation.orbit.body, np.array([formation.orbit.position_m, formation.orbit.velocity_m_s])
    position_m, worst_m_s2 = stations_m - stations_m[0], np.zeros(len(stations_m))
    for _ in range(_STEPS):
        axes = motion_of(formation, position_m, np.zeros_like(position_m), orbit)
        held = (rows @ axes.frame_from_axes.T for rows in (position_m, cross(axes.spin_rad_s, position_m)))
        coasting_m_s2 = motion_of(formation, next(held), next(held), orbit).coasting_m_s2
        worst_m_s2 = np.maximum(worst_m_s2, np.linalg.norm(coasting_m_s2, axis=1))
        orbit = gravity.Fall(body, orbit).after(_STEP_RAD * math.hypot(*orbit[0]) / math.hypot(*orbit[1]))
    bodies = {name: craft.control for name, craft in formation.craft.items() if craft.control is not None}
    shares = worst_m_s2 * [each.mass_kg / each.thrust_n for each in bodies.values()]
    if shares.max() > _HOLDING_SHARE:
        name, weakest = list(bodies.items())[shares.argmax()]
        needed_n = shares.max() * weakest.thrust_n
        raise InputError(
            f"goal: holding {name}'s station against gravity takes {needed_n:.3g} N, and so a thrust_n of "
            f"{needed_n / _HOLDING_SHARE:.3g} N to steer with too; it has {weakest.thrust_n:g} N. Bring the stations "
            'closer, or put them along the track with control.axes = "orbit"'
        )
