"""How fast each craft can be moving, by how its distance from the first has changed over a window.

In straight flight the squared distance is a parabola in time, whose leading coefficient is the squared speed. The
sideways allowance hides that from the batch solution while a bearing is vague. A near craft's wrong bearing could then
fit its turning as well as the right one, by flying sideways faster than its distances allow.
"""

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats, some
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.start.window import Node

_TERMS, _SIGMAS = 3, 2.0  # of the parabola; and of its leading coefficient, that are added to it


def greatest_speeds_m_s(geometry: Geometry, nodes: list[Node]) -> Floats | None:
    """Infinite for a craft whose phases do not show it both ways. The array frame has no sideways to bound."""
    formation, channels, freedom = geometry.formation, geometry.channels, geometry.freedom
    if len(nodes) < _TERMS or formation.uses_array_frame or some(freedom.free[0, :3]):
        return None
    centre_m = geometry.centre_paths(nodes[-1].kinematics).distance_m
    phase_m = np.array([node.epoch.phase_cycles * channels.wavelength_m - _arms_m(geometry, node) for node in nodes])
    change_m, sigma_m = phase_m - phase_m[-1], np.max([node.white_m[1] for node in nodes], axis=0)
    time_s = np.array([node.epoch.time_ns - nodes[-1].epoch.time_ns for node in nodes]) / NS_PER_S
    leading = np.linalg.pinv(np.vander(time_s, _TERMS))[0]
    # What else bends a distance: a force, or the antennas' turning, as seen along a bearing that is a little wrong.
    turning_m_s2 = geometry.max_sigma_rad * geometry.lever_m * formation.motion.angular_acceleration_rad_s2
    bending_m_s2 = formation.motion.acceleration_m_s2 + turning_m_s2

    speed_m_s, unbroken = np.full(freedom.craft_count, np.inf), np.isfinite(change_m).all(axis=0)
    for craft in range(1, freedom.craft_count):
        between = unbroken & channels.touches[:, 0] & channels.touches[:, craft]
        out, back = between & (channels.receiver == craft), between & (channels.receiver == 0)
        if some(out) and some(back):  # their mean is free of the clocks
            now_m = centre_m[out][0]
            distance_m = now_m + (change_m[:, out].mean(axis=1) + change_m[:, back].mean(axis=1)) / 2
            noise_m2_s2 = 2 * now_m * sigma_m[between].mean() * np.linalg.norm(leading)
            squared = abs(leading @ (distance_m**2 - now_m**2)) + _SIGMAS * noise_m2_s2 + now_m * bending_m_s2
            speed_m_s[craft] = squared**0.5
    return speed_m_s


def _arms_m(geometry: Geometry, node: Node) -> Floats:
    return geometry.paths(node.kinematics).distance_m - geometry.centre_paths(node.kinematics).distance_m
