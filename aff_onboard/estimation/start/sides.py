"""Which side of each craft the others are on, which tells its pose from a mirror image."""

from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.algebra.rotations import unit
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.start.beams import Beams


@dataclass(frozen=True, slots=True)
class Sides:
    """For each craft, a cone in its body frame within which it expects the others, on average."""

    axis: Floats  # a zero axis expects nothing
    least_cosine: Floats
    beams: Beams

    @classmethod
    def from_boresights(cls, geometry: Geometry) -> "Sides":
        axes = np.array([craft.boresight or (0.0, 0.0, 0.0) for craft in geometry.formation.craft.values()])
        return cls(unit(axes), np.zeros(len(axes)), Beams(geometry))

    def contradicted(self, bearing: Floats) -> Mask:
        return np.asarray(np.vecdot(bearing, self.axis) < self.least_cosine)

    def wrong(self, position_m: Floats, array_from_body: Floats, heard: Mask, present: Mask) -> Mask:
        """The craft that a pose puts on the wrong side of their cone, or of a beam that is `heard`."""
        wrong = self.contradicted(mean_bearings(position_m, array_from_body, present))
        return present & (
            wrong | self.beams.contradicted(position_m, array_from_body, heard) if self.beams.any else wrong
        )


def mean_bearings(position_m: Floats, array_from_body: Floats, present: Mask) -> Floats:
    """For each craft, the mean direction to the others in its body frame."""
    return unit(np.vecmat(unit(position_m[present] - position_m[:, None]).sum(axis=1), array_from_body))
