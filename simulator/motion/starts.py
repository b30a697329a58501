"""Where the craft start, from places and velocities in inertial axes or in the orbit's."""

import numpy as np

from aff_onboard.arrays import Floats
from simulator.motion.gravity import Gravity
from simulator.scenario import Scenario


def orbit_axes(orbit: Floats) -> Floats:
    """Rows of radial, along-track and cross-track, from a row of position and a row of velocity."""
    radial, across = orbit[..., 0, :], np.cross(orbit[..., 0, :], orbit[..., 1, :])
    axes = np.stack([radial, np.cross(across, radial), across], axis=-2)
    return np.asarray(axes / np.linalg.norm(axes, axis=-1, keepdims=True))


def starts(scenario: Scenario, orbit: Floats | None) -> Floats:
    """(craft, 6): inertial positions and velocities. `orbit` is the first craft's at the start, if it has one."""
    flights = [scenario.craft[name] for name in scenario.formation.names]
    rows = np.array([(*(flight.position_m or (0, 0, 0)), *flight.velocity_m_s) for flight in flights], dtype=float)
    if orbit is None or scenario.formation.orbit is None:
        return rows
    axes, radius_m = orbit_axes(orbit), float(np.linalg.norm(orbit[0]))
    along_m_s = axes[1] @ orbit[1]
    # The axes turn about the orbit's normal, and a little about the radius where the bulge pulls across the track.
    across_m_s2 = axes[2] @ Gravity(scenario.formation.orbit).acceleration_m_s2(orbit[0])
    spin_rad_s = np.array([across_m_s2 / along_m_s, 0.0, along_m_s / radius_m])
    for row, flight in zip(rows, flights, strict=True):
        if (place_m := flight.position_rtn_m) is not None:
            velocity_m_s = np.array(flight.velocity_rtn_m_s) + np.cross(spin_rad_s, place_m)
            row[:] = rows[0] + np.concatenate([place_m @ axes, velocity_m_s @ axes])
    return rows
