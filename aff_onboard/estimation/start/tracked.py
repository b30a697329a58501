"""Attitudes that are known before a cold start, and so settle the inertial frame."""

from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.algebra.rotations import matrices_of_quaternions, rotation_vectors_of
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.kinematics import Kinematics


@dataclass(frozen=True, slots=True)
class Tracked:
    frame_from_body: Floats  # for each craft
    sigma_rad: Floats  # infinite where it is not known

    @classmethod
    def of(cls, geometry: Geometry, quaternion_xyzw: Floats | None) -> "Tracked":
        """From the star trackers."""
        count = geometry.freedom.craft_count
        matrices = matrices_of_quaternions(np.full((count, 4), np.nan) if quaternion_xyzw is None else quaternion_xyzw)
        return cls.exactly(geometry, matrices)

    @classmethod
    def exactly(cls, geometry: Geometry, matrices: Floats) -> "Tracked":
        """As if the trackers had read these attitudes; NaN for no reading."""
        trackers = [craft.star_tracker for craft in geometry.formation.craft.values()]
        sigma_rad = np.array([np.hypot(max(t.sigma_rad), t.alignment_sigma_rad) if t else np.inf for t in trackers])
        read = np.isfinite(matrices[:, 0, 0])
        return cls(np.where(read[:, None, None], matrices, np.eye(3)), np.where(read, sigma_rad, np.inf))

    @property
    def known(self) -> Mask:
        return np.isfinite(self.sigma_rad)

    def or_predicted(self, predicted: Kinematics, sigma_rad: Floats) -> "Tracked":
        """With the prediction where there is no reading; its sigma is infinite where it must not be used."""
        matrices = np.where(self.known[:, None, None], self.frame_from_body, predicted.array_from_body)
        return Tracked(matrices, np.where(self.known, self.sigma_rad, sigma_rad))

    def prior(self, geometry: Geometry, pose: Kinematics) -> tuple[Floats, Floats]:
        """For each free coordinate, the weight of what is known of it, and the step that leads there."""
        freedom, step = geometry.freedom, np.zeros_like(pose.coordinates)
        step[:, 3:] = rotation_vectors_of(self.frame_from_body @ pose.array_from_body.swapaxes(1, 2))
        return freedom.is_angle / self.sigma_rad[freedom.craft_of], step.take(freedom.index)
