"""Attitudes that are known before a cold start, and so settle the inertial frame."""

from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.epoch import AID_SPAN, QUATERNION, TRACKER_AGE, TURN, Epoch
from aff_onboard.estimation.algebra.robust import or_zero
from aff_onboard.estimation.algebra.rotations import matrices_of, matrices_of_quaternions, rotation_vectors_of
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.motion import START_RATE_RAD_S, stray_s2


@dataclass(frozen=True, slots=True)
class Tracked:
    frame_from_body: Floats  # for each craft
    sigma_rad: Floats  # infinite where it is not known

    @classmethod
    def of(cls, geometry: Geometry, epoch: Epoch) -> "Tracked":
        """From the star trackers. A late reading is brought up to the epoch by the gyro, or else doubted."""
        count, crafts = geometry.freedom.craft_count, geometry.formation.craft.values()
        mountings = [craft.star_tracker.mounting_xyzw if craft.star_tracker else (0, 0, 0, 1) for craft in crafts]
        read = matrices_of_quaternions(epoch.others.get(QUATERNION, np.full((count, 4), np.nan)))
        age_s, unsure_s = np.array(
            [(t.latency_s, t.latency_sigma_s) if (t := craft.star_tracker) else (0.0, 0.0) for craft in crafts]
        ).T
        age_s = age_s + epoch.others.get(TRACKER_AGE, 0.0)
        rate_rad_s = np.full((count, 3), np.nan)
        if TURN in epoch.others and AID_SPAN in epoch.others:
            rate_rad_s = epoch.others[TURN] / epoch.others[AID_SPAN][:, None]
        since = matrices_of(or_zero(rate_rad_s) * age_s[:, None])
        tracked = cls.exactly(geometry, read @ matrices_of_quaternions(np.array(mountings)).swapaxes(1, 2) @ since)
        stray_rad = np.hypot(
            START_RATE_RAD_S * np.hypot(unsure_s, age_s * np.isnan(rate_rad_s[:, 0])),
            geometry.formation.motion.angular_acceleration_rad_s2 * stray_s2(np.abs(age_s)),
        )
        return cls(tracked.frame_from_body, np.hypot(tracked.sigma_rad, stray_rad))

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

    def without(self, craft: int) -> "Tracked":
        return Tracked(self.frame_from_body, np.where(np.arange(len(self.sigma_rad)) == craft, np.inf, self.sigma_rad))

    def or_predicted(self, predicted: Kinematics, sigma_rad: Floats) -> "Tracked":
        """With the prediction where there is no reading; its sigma is infinite where it must not be used."""
        matrices = np.where(self.known[:, None, None], self.frame_from_body, predicted.array_from_body)
        return Tracked(matrices, np.where(self.known, self.sigma_rad, sigma_rad))

    def prior(self, geometry: Geometry, pose: Kinematics) -> tuple[Floats, Floats]:
        """For each free coordinate, the weight of what is known of it, and the step that leads there."""
        freedom, step = geometry.freedom, np.zeros_like(pose.coordinates)
        step[:, 3:] = rotation_vectors_of(self.frame_from_body @ pose.array_from_body.swapaxes(1, 2))
        return freedom.is_angle / self.sigma_rad[freedom.craft_of], step.take(freedom.index)
