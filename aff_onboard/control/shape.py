"""The formation as one rigid shape: how it lies, how it spins, and what is left over."""

import math

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.rotations import cross, skew, unit

_THINNEST = 1e-2  # of its length: a thinner shape is a line, which has no normal, and no spin about itself
_TIE_BREAK = 1e-12


def fitted(position_m: Floats, stations_m: Floats) -> Floats:
    """The rotation that best lays the stations on the craft, both about their centres (Kabsch); for a line, the least.

    Every craft makes the same fit, so none has to lead.
    """
    left, _, right = np.linalg.svd((product := position_m.T @ stations_m) + _TIE_BREAK * abs(product).max() * np.eye(3))
    left[:, 2] *= np.sign(np.linalg.det(left @ right))  # a rotation, never a mirror
    return np.asarray(left @ right)


def spin_of(position_m: Floats, rates: Floats) -> Floats:
    """The spin about the centre that explains most of these velocities; or of these accelerations, its rate."""
    return np.asarray(np.linalg.lstsq(-skew(position_m).reshape(-1, 3), rates.ravel(), rcond=_THINNEST)[0])


def deforming(position_m: Floats, rates: Floats) -> Floats:
    """What no spin explains."""
    return rates - cross(spin_of(position_m, rates), position_m)


def normal_of(position_m: Floats) -> Floats | None:
    """Along (B − A) × (C − A); None for a pair, or if the first three are in a line."""
    if len(position_m) < 3:
        return None
    sides_m = position_m[1:3] - position_m[0]
    area_m2 = cross(*sides_m)
    return unit(area_m2) if math.hypot(*area_m2) > 2 * _THINNEST * np.vecdot(sides_m, sides_m).max() else None


def shortest_turn_rad(way: Floats, onto: Floats, aside: Floats) -> Floats:
    """From one unit vector to another. Half a turn is made about `aside`, which is across them."""
    axis = cross(way, onto)
    angle_rad = math.atan2(sine := math.hypot(*axis), way @ onto)
    return angle_rad * (axis / sine if sine > 1e-9 else unit(aside))
