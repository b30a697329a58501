"""Star tracker: the craft's inertial attitude, turned by a constant mounting error."""

import numpy as np

from aff_onboard.epoch import QUATERNION
from aff_onboard.estimation.algebra.rotations import (
    matrices_of,
    matrices_of_quaternions,
    rotation_vectors_of,
    turn_jacobian,
)
from aff_onboard.estimation.model.declarations import Point, Rows
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.measurements.aid import Aid
from aff_onboard.estimation.model.state import POSE


class StarTracker(Aid):
    name, reading = "star_tracker", QUATERNION

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry, "alignment_sigma_rad")
        self._sigma_rad = np.ravel([sensor.sigma_rad for sensor in self.sensors])

    def linearise(self, at: Point) -> Rows:
        pose, mounting_rad = at.state.kinematics, self.bias_values(at)
        tracker_from_frame = (pose.array_from_body.take(self.crafts, axis=0) @ matrices_of(mounting_rad)).swapaxes(1, 2)
        residual_rad = rotation_vectors_of(tracker_from_frame @ matrices_of_quaternions(self.readings(at.epoch)))
        slope = turn_jacobian(residual_rad)
        by_pose = self.geometry.by_turns(pose, self.crafts, slope @ tracker_from_frame)
        by_mounting = self.by_biases(slope @ turn_jacobian(mounting_rad))
        return Rows(residual_rad.ravel(), {POSE: by_pose} | by_mounting, self._sigma_rad)
