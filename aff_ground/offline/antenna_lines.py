"""Craft whose satellite antennas lie in a line. The turn about it is not measured, and so is never scored."""

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import Floats
from aff_onboard.formation import Formation


def antenna_lines(formation: Formation | None) -> dict[int, Floats]:
    """By craft: the line's direction in the body's axes."""
    lines = {}
    for index, craft in enumerate(() if formation is None else formation.craft.values()):
        if not craft.has_attitude and craft.satellite_axes == 1:
            lines[index] = np.linalg.svd(np.subtract(craft.satellite_antennas, craft.satellite_antennas[0]))[2][0]
    return lines


def across_lines(formation: Formation | None, error_rad: Floats) -> Floats:
    """Attitude errors, with only the least turn that takes the true line to the estimated one."""
    across_rad = error_rad.copy()
    for craft, line in antenna_lines(formation).items():
        if (known := np.isfinite(error_rad[:, craft]).all(axis=1)).any():
            true_line = Rotation.from_rotvec(error_rad[known, craft]).apply(line, inverse=True)
            axis = np.cross(true_line, line)
            sine = np.linalg.norm(axis, axis=1)
            across_rad[known, craft] = axis * (np.arctan2(sine, true_line @ line) / np.maximum(sine, 1e-300))[:, None]
    return across_rad


def about_measured_axes(formation: Formation | None, angle_rad: Floats) -> Floats:
    """Errors or sigmas, (..., craft, axis), with NaN about the body axis that lies nearest to such a line."""
    angle_rad = angle_rad.copy()
    for craft, line in antenna_lines(formation).items():
        angle_rad[..., craft, np.abs(line).argmax()] = np.nan
    return angle_rad
