"""Whether the whole goal is met, by the estimate: the distances, how the formation lies, and each craft's pointing."""

import math

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.control.goal import Goal
from aff_onboard.estimation.algebra.rotations import unit

_ON_STATION_M, _ON_TARGET_RAD = 0.01, math.radians(1 / 60)  # the mission's limits
_ARRIVING_SHARES = 0.5, 0.25  # of those, for the distances and the formation's turn: the estimate has errors of its own
_CENTRAL_SHARE = 0.01  # of the farthest craft's arm: one that is nearer the centre has no inward to face


def meets(goal: Goal, position_m: Floats, turn_rad: float, attitudes: Floats, had_arrived: bool) -> bool:
    """`turn_rad` is the formation's from how the goal would have it lie."""
    distance_share, turn_share = (1.0, 1.0) if had_arrived else _ARRIVING_SHARES
    inward_m = position_m.mean(axis=0) - position_m
    arms_m = np.linalg.norm(inward_m, axis=1)
    pointing_rad = np.linalg.norm(attitudes[:, :, 0] - unit(inward_m), axis=1)[arms_m > _CENTRAL_SHARE * arms_m.max()]
    # Stations in fixed axes need be no nearer than 1 cm, even where that is more than 1 arcmin.
    lying_rad = _ON_TARGET_RAD if goal.target else max(_ON_TARGET_RAD, _ON_STATION_M / arms_m.max())
    distance_m = np.abs(_distances_m(position_m) - _distances_m(goal.centred_m)).max()
    is_placed = distance_m < distance_share * _ON_STATION_M and turn_rad < turn_share * lying_rad
    return bool(is_placed and pointing_rad.max() < _ON_TARGET_RAD)


def _distances_m(position_m: Floats) -> Floats:
    return np.asarray(np.linalg.norm(position_m[:, None] - position_m, axis=2))
