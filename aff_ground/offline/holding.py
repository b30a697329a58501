"""How well a formation holds its goal, judged by the truth."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from aff_ground.offline.scoring import ARCSEC_PER_RAD, MISSION_ATTITUDE_RAD, MISSION_POSITION_M
from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.control.goal import Goal
from simulator.motion.starts import orbit_axes
from simulator.scenario import Scenario
from simulator.truth import Truth

HOLDING_S = 600


@dataclass(frozen=True, slots=True)
class Misses:
    """A row for each epoch."""

    distance_m: Floats  # of each pair
    pointing_rad: Floats  # of each craft's +u from the centre
    lying_rad: (
        Floats | None
    )  # of the normal from a target; or of the worst craft from its station, seen from the centre
    path_m: Floats | None  # with a target: from the star to the first craft by way of the second, less by the third


def misses_of(truths: Iterable[Truth], goal: Goal, axes: str) -> Misses:
    rows = list(truths)
    position_m, quaternions = np.array([t.position_m for t in rows]), np.array([t.quaternion_xyzw for t in rows])
    outward_m = position_m - position_m.mean(axis=1, keepdims=True)
    u = Rotation.from_quat(quaternions.reshape(-1, 4)).apply([1, 0, 0]).reshape(position_m.shape)
    lying_rad = path_m = None
    if goal.target is not None:
        sides_m, star = position_m[:, 1:3] - position_m[:, :1], np.array(goal.target)
        lying_rad = _angle_rad(np.cross(sides_m[:, 0], sides_m[:, 1]), star)
        path_m = np.subtract(*(np.linalg.norm(sides_m, axis=2) - sides_m @ star).T)
    elif axes != "free":
        stations_m = goal.centred_m @ (orbit_axes(np.array([t.orbit for t in rows])) if axes == "orbit" else np.eye(3))
        lying_rad = (
            np.linalg.norm(outward_m - stations_m, axis=2).max(axis=1) / np.linalg.norm(goal.centred_m, axis=1).max()
        )
    distance_m = np.array([pdist(row) for row in position_m]) - pdist(goal.centred_m)
    return Misses(distance_m, _angle_rad(u, -outward_m), lying_rad, path_m)


def _angle_rad(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.arctan2(np.linalg.norm(np.cross(first, second), axis=-1), np.vecdot(first, second)))


@dataclass(frozen=True, slots=True)
class Holding:
    """RMS, of the worst pair and the worst craft."""

    distance_m: float
    pointing_rad: float
    normal_rad: float | None = None  # from the goal's target
    station_m: float | None = (
        None  # in fixed axes. It is not judged, since it holds the errors of the orbit and trackers
    )

    @property
    def met(self) -> bool:
        angles_rad = self.pointing_rad, self.normal_rad or 0.0
        return self.distance_m <= MISSION_POSITION_M and all(each <= MISSION_ATTITUDE_RAD for each in angles_rad)

    def verdict(self) -> str:
        errors = f"distances {1e3 * self.distance_m:.1f} mm, pointing {ARCSEC_PER_RAD * self.pointing_rad:.0f}″"
        errors += "" if self.normal_rad is None else f", normal {ARCSEC_PER_RAD * self.normal_rad:.0f}″"
        errors += "" if self.station_m is None else f", stations {1e3 * self.station_m:.1f} mm"
        return f"Holding, over the last {HOLDING_S} s: {'met' if self.met else 'MISSED'}; {errors} RMS"


class Hold:
    """The last stretch of the truth, in constant memory."""

    def __init__(self, span_s: float = HOLDING_S) -> None:
        self.truths: deque[Truth] = deque()
        self._span_ns = round(span_s * NS_PER_S)

    def add(self, truth: Truth) -> None:
        self.truths.append(truth)
        while self.truths[0].time_ns < truth.time_ns - self._span_ns:
            self.truths.popleft()

    def against(self, goal: Goal, axes: str = "free") -> Holding:
        if not self.truths:
            return Holding(np.nan, np.nan)
        misses = misses_of(self.truths, goal, axes)
        lying_rad = None if misses.lying_rad is None else _worst_rms(misses.lying_rad)
        arm_m = float(np.linalg.norm(goal.centred_m, axis=1).max())
        lying = (lying_rad, None) if goal.target or lying_rad is None else (None, lying_rad * arm_m)
        return Holding(_worst_rms(misses.distance_m), _worst_rms(misses.pointing_rad), *lying)


def ends_holding(scenario: Scenario) -> bool:
    """Not if its programme holds the last goal so briefly that the last stretch would take in the move to it."""
    return not scenario.programme or scenario.programme[-1].hold_s >= HOLDING_S


def _worst_rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2, axis=0)).max())
