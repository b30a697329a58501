"""Star tracker: the craft's inertial attitude a moment before the epoch, turned by the tracker's mounting."""

import math
from collections.abc import Iterator

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.epoch import QUATERNION, TRACKER_AGE
from aff_onboard.estimation.algebra.robust import or_zero
from aff_onboard.estimation.algebra.rotations import (
    matrices_of,
    matrices_of_quaternions,
    rotation_vectors_of,
    turn_jacobian,
)
from aff_onboard.estimation.model.declarations import Point, Rows
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.hypothesis import Hypothesis, wide
from aff_onboard.estimation.model.measurements.aid import Aid
from aff_onboard.estimation.model.measurements.lateness import Lateness, Turn
from aff_onboard.estimation.model.state import POSE
from aff_onboard.formation import Formation

ASKEW_RAD, _MOST_ASKEW_RAD = 0.02, 0.05  # a degree; a larger turn is an `Amendment`
_LATE_S, _MOST_LATE_S = 0.5, 2.0


def mounting_words(turn_rad: Floats) -> str:
    angle_rad = float(np.linalg.norm(turn_rad))
    axis = ", ".join(f"{round(part, 2) + 0:.2g}" for part in turn_rad / angle_rad)
    return f"it is mounted {math.degrees(angle_rad):.2g}° off, about the body's [{axis}]"


class StarTracker(Aid):
    name, reading = "star_tracker", QUATERNION

    @classmethod
    def hypotheses(cls, formation: Formation) -> Iterator[Hypothesis]:
        for name, key, own in cls.each(formation):
            yield Hypothesis(
                f"{key}.mounting_xyzw",
                name,
                "star tracker's mounting",
                f"{cls.name} {name}",
                {f"{key}.alignment_sigma_rad": wide(ASKEW_RAD, own.alignment_sigma_rad, _MOST_ASKEW_RAD)},
                lambda turn_rad: f"{mounting_words(turn_rad)}; give its mounting_xyzw, or run `aff tune`",
                needs_turning=False,
            )
            yield Hypothesis(
                f"{key}.latency_s",
                name,
                "star tracker's latency",
                f"{cls.name} latency {name}",
                {f"{key}.latency_sigma_s": wide(_LATE_S, own.latency_sigma_s, _MOST_LATE_S)},
                lambda late_s, own=own: (  # type: ignore[misc]
                    f"its readings are {own.latency_s + late_s[0]:.2g} s older than their tags; give that latency"
                ),
            )

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self._alignments = self.declare("", "alignment_sigma_rad", is_turn=True)
        self._latencies = self.declare("latency", "latency_sigma_s", size=1)
        self._sigma_rad = np.ravel([sensor.sigma_rad for sensor in self.sensors])
        self._latency_s, unsure_s = np.array([(s.latency_s, s.latency_sigma_s) for s in self.sensors]).T
        self._is_late = bool(self._latency_s.any() or unsure_s.any())
        self._lateness = Lateness(geometry, self.crafts, unsure_s)
        mountings = np.array([sensor.mounting_xyzw for sensor in self.sensors])
        self._tracker_from_body = matrices_of_quaternions(mountings).swapaxes(1, 2) if mountings[:, :3].any() else None

    def linearise(self, at: Point) -> Rows:
        pose, alignment_rad, by_turns = at.state.kinematics, self._alignments.values(at), self.geometry.by_turns
        read = matrices_of_quaternions(self.readings(at.epoch))
        if self._tracker_from_body is not None:
            read = read @ self._tracker_from_body
        body_from_frame = (pose.array_from_body.take(self.crafts, axis=0) @ matrices_of(alignment_rad)).swapaxes(1, 2)
        if is_late := self._is_late or TRACKER_AGE in at.epoch.others:
            since = self._since(at)
            read = matrices_of(since.turn_rad) @ read
        residual_rad = rotation_vectors_of(body_from_frame @ read)
        slope = turn_jacobian(residual_rad)
        by_turn = slope @ body_from_frame
        by_pose = by_turn @ matrices_of(since.turn_rad * since.felt[:, None]) if is_late else by_turn
        partials = {POSE: by_turns(pose, self.crafts, by_pose)}
        partials |= self._alignments.partials(slope)
        if not is_late:
            return Rows(residual_rad.ravel(), partials, self._sigma_rad)
        by_since = -by_turn @ turn_jacobian(-since.turn_rad)
        partials |= {
            key: by_turns(pose, self.crafts, by_since * by[:, None, None]) for key, by in since.by_rates.items()
        }
        partials |= self._latencies.partials(by_since @ since.by_age[..., None])
        return Rows(residual_rad.ravel(), partials, np.hypot(self._sigma_rad, since.sigma_rad.repeat(3)))

    def carried(self, at: Point | None) -> dict[str, Floats]:
        return self._lateness.carried(at) if self._is_late else {}

    def _since(self, at: Point) -> Turn:
        age_s = self._latency_s + self._latencies.values(at)[:, 0]
        if TRACKER_AGE in at.epoch.others:
            age_s = age_s + or_zero(at.epoch.others[TRACKER_AGE].take(self.crafts))
        return self._lateness.since(at, age_s) if self._is_late else self._lateness.by_rates(at, age_s)
