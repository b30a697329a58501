"""One craft's share of bringing the formation to its goal, and of keeping it there.

The formation is taken as a rigid shape, and each craft's acceleration is the sum of four parts:

1. what cancels its coasting, from gravity and from the turning of the shape and the axes;
2. its share of turning the whole shape, if the goal says how that is to lie;
3. what closes its own offset from the shape;
4. what cancels a steady force that nothing models, such as drag.
"""

import math
from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.control import laws, shape
from aff_onboard.control.axes import Motion
from aff_onboard.control.goal import Goal
from aff_onboard.estimation.algebra.rotations import cross, rotation_vectors_of, unit
from aff_onboard.formation import Formation

# Shares of the thrust that gravity leaves. Each pair acts at right angles, so that together they stay within it.
_SPINNING_UP_SHARE, _CENTRIPETAL_SHARE, _CORIOLIS_SHARE = 0.9, 0.4, 0.5
_LEAST_SPARE_SHARE = 0.2
_LEARNING_LAGS = 12.0  # over which a steady force is learnt
_FORGETTING = 0.1  # of that rate: two craft whose estimates differ would otherwise push on each other ever harder


@dataclass(frozen=True, slots=True)
class Push:
    """Vectors are in the craft's body axes."""

    acceleration_m_s2: Floats
    drift_m_s: Floats  # the part of this craft's velocity that is steered
    coasting_m_s2: Floats  # and the part of its coasting that is cancelled
    spin_rad_s: Floats  # of the shape and the axes together
    up: Floats  # the stations' +z, where the goal says how they lie
    turn_rad: float  # of the formation, from how the goal would have it lie; 0 if the goal does not say


class Keeper:
    def __init__(self, formation: Formation, craft: int) -> None:
        self._formation, self._craft = formation, craft
        bodies = [each.control for each in formation.craft.values() if each.control is not None]
        self._most_m_s2 = np.array([body.thrust_n / body.mass_kg for body in bodies])
        self._unmodelled_m_s2 = np.zeros(3)  # in axes that turn with the shape, as are the next
        self._expected: tuple[float, Floats, Floats] | None = None  # a time, the drift then, and its modelled rate

    def push(self, time_s: float, motion: Motion, attitude: Floats, goal: Goal, lag_s: float) -> Push:
        own, position_m, stations_m = self._craft, motion.position_m, goal.centred_m
        lying = shape.fitted(position_m, stations_m)
        off_m, turn_rad = stations_m @ lying.T - position_m, self._turn_rad(goal, lying)
        spin_rad_s = shape.spin_of(position_m, motion.velocity_m_s)
        deforming_m_s = motion.velocity_m_s - cross(spin_rad_s, position_m)
        coasting_m_s2 = motion.coasting_m_s2 - cross(spin_rad_s, motion.velocity_m_s + deforming_m_s)
        if turn_rad is None:  # the shape may spin as it likes, which costs no fuel
            coasting_m_s2 = shape.deforming(position_m, coasting_m_s2)
        at_rest_m_s2 = motion.coasting_m_s2 + 2 * cross(motion.spin_rad_s, motion.velocity_m_s)
        spare_m_s2 = self._most_m_s2 - np.linalg.norm(coasting_m_s2 if turn_rad is None else at_rest_m_s2, axis=1)
        spare_m_s2 = np.maximum(spare_m_s2, _LEAST_SPARE_SHARE * self._most_m_s2)
        fastest_m_s = _CORIOLIS_SHARE * spare_m_s2.min() / (2 * math.hypot(*motion.spin_rad_s) or 1e-30)

        wanted_m_s = laws.limited(laws.closing_rate(off_m[own], spare_m_s2[own], lag_s), fastest_m_s)
        others, least_m = np.arange(len(position_m)) != own, self._formation.control.least_distance_m
        wanted_m_s = laws.kept_apart_m_s(
            wanted_m_s, position_m[others] - position_m[own], deforming_m_s[others], least_m, spare_m_s2[own], lag_s
        )
        steering_m_s2 = laws.limited((wanted_m_s - deforming_m_s[own]) / lag_s, spare_m_s2[own])
        drift_m_s, up = deforming_m_s[own], np.array([0.0, 0.0, 1.0])
        if turn_rad is not None:
            turning_m_s2 = _turning_m_s2(position_m, turn_rad, spin_rad_s, spare_m_s2.min(), fastest_m_s, lag_s)
            steering_m_s2, off_m = steering_m_s2 + turning_m_s2[own], off_m + cross(turn_rad, position_m)
            drift_m_s, up = motion.velocity_m_s[own], lying[:, 2]

        # Only near the goal are the craft's pushes in proportion to their offsets, and so leave the centre alone.
        is_near = np.linalg.norm(off_m, axis=1).max() < laws.linear_within(spare_m_s2.min(), lag_s)
        self._learn(time_s, drift_m_s @ lying, lag_s)
        self._expected = (time_s, drift_m_s @ lying, steering_m_s2 @ lying) if is_near else None
        acceleration_m_s2 = steering_m_s2 - coasting_m_s2[own] - lying @ self._unmodelled_m_s2
        vectors = np.array([acceleration_m_s2, drift_m_s, coasting_m_s2[own], spin_rad_s + motion.spin_rad_s, up])
        turned_rad = 0.0 if turn_rad is None else math.hypot(*turn_rad)
        acceleration, drift, coasting, spin, up = vectors @ (motion.frame_from_axes.T @ attitude)
        return Push(acceleration, drift, coasting, spin, up, turned_rad)

    def let_go(self) -> None:
        """The last push was not followed by one that can be compared with it."""
        self._expected = None

    def _turn_rad(self, goal: Goal, lying: Floats) -> Floats | None:
        if self._formation.control.axes != "free":
            return np.asarray(rotation_vectors_of(lying.T)[0])
        if goal.target is None or (normal := shape.normal_of(stations_m := goal.centred_m)) is None:
            return None
        return shape.shortest_turn_rad(lying @ normal, np.array(goal.target), lying @ (stations_m[1] - stations_m[0]))

    def _learn(self, time_s: float, drift_m_s: Floats, lag_s: float) -> None:
        """A disturbance observer: what the drift gained beyond the steering is what is still not cancelled."""
        if self._expected is not None:
            then_s, before_m_s, steering_m_s2 = self._expected
            surplus_m_s = (
                drift_m_s - before_m_s - (steering_m_s2 + _FORGETTING * self._unmodelled_m_s2) * (time_s - then_s)
            )
            learnt_m_s2 = self._unmodelled_m_s2 + surplus_m_s / (_LEARNING_LAGS * lag_s)
            self._unmodelled_m_s2 = laws.limited(learnt_m_s2, self._most_m_s2[self._craft])


def _turning_m_s2(
    position_m: Floats, turn_rad: Floats, spin_rad_s: Floats, spare_m_s2: float, fastest_m_s: float, lag_s: float
) -> Floats:
    """Each craft's share of one angular acceleration, no larger than the farthest from the axis can give."""
    arm_m = np.linalg.norm(cross(unit(turn_rad), position_m) if turn_rad.any() else position_m, axis=1).max()
    fastest_rad_s = min(math.sqrt(_CENTRIPETAL_SHARE * spare_m_s2 / arm_m), fastest_m_s / arm_m)
    wanted_rad_s = laws.limited(laws.closing_rate(turn_rad, spare_m_s2 / arm_m, lag_s), fastest_rad_s)
    shares_m_s2 = cross((wanted_rad_s - spin_rad_s) / lag_s, position_m)
    most_m_s2 = _SPINNING_UP_SHARE * spare_m_s2
    return shares_m_s2 * (most_m_s2 / max(float(np.linalg.norm(shares_m_s2, axis=1).max()), most_m_s2))
