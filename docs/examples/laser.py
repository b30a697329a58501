"""A laser range finder between the first two craft's reference points, with an unknown offset."""

import numpy as np

from aff_onboard.estimation.model.declarations import Measurement, Point, Rows
from aff_onboard.estimation.model.state import POSE, Bias

OFFSET = "laser_offset_m"


class LaserRange(Measurement):
    name = "laser"
    biases = (Bias(OFFSET, sigma=np.array([2e-4])),)  # with time_s, it would drift

    def linearise(self, at: Point) -> Rows:
        position_m, free = at.state.kinematics.position_m, self.geometry.freedom.free
        distance_m = np.linalg.norm(position_m[1] - position_m[0])
        by_pose = np.zeros(free.shape)  # for each craft: x, y, z, then its three angles
        by_pose[1, :3] = (position_m[1] - position_m[0]) / distance_m
        by_pose[0, :3] = -by_pose[1, :3]
        return Rows(
            residual=at.epoch.others.get(self.name, np.nan) - distance_m - at.state.biases[OFFSET],
            partials={POSE: by_pose[free][None], OFFSET: np.ones((1, 1))},
            sigma=np.array([1e-4]),
        )
