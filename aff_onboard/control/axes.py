"""The craft's motion about their centre, as seen in the axes that the stations are held in."""

import math
from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.rotations import cross
from aff_onboard.estimation.model import gravity
from aff_onboard.estimation.model.orbit_error import axes_of
from aff_onboard.formation import Formation
from aff_onboard.orbit import Body

_STEP_S = 1.0  # over which the change in the axes' spin is taken
_FIXED_AXES, _STILL = np.eye(3), np.zeros(3)


@dataclass(frozen=True, slots=True)
class Motion:
    """A row for each craft. Every vector is in the stations' axes."""

    position_m: Floats
    velocity_m_s: Floats
    coasting_m_s2: Floats  # with no thrust: from the gravity gradient, and the turning of the axes
    frame_from_axes: Floats
    spin_rad_s: Floats  # of the axes


def motion_of(formation: Formation, position_m: Floats, velocity_m_s: Floats, orbit: Floats | None) -> Motion:
    """From the positions and velocities of an estimate, and the first craft's orbit."""
    axes, spin_rad_s, coasting_m_s2 = _FIXED_AXES, _STILL, np.zeros_like(position_m)
    if orbit is not None and formation.orbit is not None:
        body = formation.orbit.body
        coasting_m_s2 = gravity.acceleration_m_s2(body, orbit[0] + position_m)
        if formation.control.axes == "orbit":
            axes, spin_rad_s = axes_of(orbit), _spin_rad_s(body, orbit)
            spinning_up_rad_s2 = (_spin_rad_s(body, gravity.Fall(body, orbit).after(_STEP_S)) - spin_rad_s) / _STEP_S
            position_m = position_m @ axes
            carried_m_s = cross(spin_rad_s, position_m)
            velocity_m_s = velocity_m_s @ axes - carried_m_s
            # Less the Coriolis, centripetal and Euler accelerations.
            coasting_m_s2 = coasting_m_s2 @ axes - cross(spin_rad_s, 2 * velocity_m_s + carried_m_s)
            coasting_m_s2 -= cross(spinning_up_rad_s2, position_m)
    position_m, velocity_m_s, coasting_m_s2 = (
        rows - rows.mean(axis=0) for rows in (position_m, velocity_m_s, coasting_m_s2)
    )
    return Motion(position_m, velocity_m_s, coasting_m_s2, axes, spin_rad_s)


def _spin_rad_s(body: Body, orbit: Floats) -> Floats:
    """Of the orbit's axes: about its normal, and a little about the radius where the bulge pulls across the track."""
    axes = axes_of(orbit)
    along_m_s, across_m_s2 = orbit[1] @ axes[:, 1], gravity.acceleration_m_s2(body, orbit[:1])[0] @ axes[:, 2]
    return np.array([across_m_s2 / along_m_s, 0.0, along_m_s / math.hypot(*orbit[0])])
