"""How far a float pose could be off, where it rests on phases that only the ranges check (solution separation).

Turning sharpens a float attitude or bearing far beyond what the ranges give. The same leverage multiplies a slip or a
manoeuvre that passed the gate, so the error can grow while the sigma shrinks, until the ranges' pull shows it.
"""

from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Mask, every, smallest, some
from aff_onboard.estimation.coupled.curvature import variance_by_ranges
from aff_onboard.estimation.coupled.faults.range_monitor import SHOWN_SIGMAS
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.integers.resolution import resting_on_integers, sighting_variance_rad2
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.stored import Stored


class Separation(Stored):
    STORED: ClassVar = {"separation_error": "error", "unsharpened_variance": "_unsharpened"}

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._freedom = geometry, geometry.freedom
        self.error = np.zeros((self._freedom.craft_count, 2))  # the length of each craft's, in position and attitude
        # For each float coordinate, the variance that it would have if only ranges ever narrowed it; else 0.
        self._unsharpened = np.zeros(self._freedom.size)

    def add(self, fit: Fit, validated: Mask) -> None:
        """Take an epoch's fit. A craft with no phases keeps what it had, as it keeps its error."""
        if not some(heard := fit.used[1] @ self._geometry.channels.touches):
            return
        if every(validated) or not some(afloat := self._afloat(fit, validated)):
            self.error, self._unsharpened = 0 * self.error, 0 * self._unsharpened
            return
        variance, fresh = np.vecdot(fit.pose_root, fit.pose_root), fit.problem.transition.fresh
        range_sigma_m = np.where(fit.used[0], fit.sigma_m[0], np.inf)
        epoch_variance = variance_by_ranges(self._geometry, fit.point.paths, range_sigma_m)
        gain = self._unsharpened / (self._unsharpened + epoch_variance)
        unsharpened = np.maximum(variance, epoch_variance * (gain if fresh is None else np.where(fresh, 1.0, gain)))
        from_phases = (1 - variance / unsharpened) * afloat  # their share of the information
        separation = self._freedom.totals(from_phases * epoch_variance)
        self.error = np.where(heard[:, None], SHOWN_SIGMAS * np.sqrt(separation), self.error)
        self._unsharpened = np.where(heard[self._freedom.craft_of], unsharpened * afloat, self._unsharpened)

    def _afloat(self, fit: Fit, validated: Mask) -> Mask:
        """The attitudes that rest neither on integers nor on a tracker; and the positions, until any craft is fixed."""
        geometry, freedom = self._geometry, self._freedom
        position_m2, attitude_rad2 = freedom.total_variances(fit.pose_root)
        bearing_rad2 = float(position_m2.max()) / smallest(fit.point.paths.distance_m) ** 2
        fixed = resting_on_integers(geometry, validated, sighting_variance_rad2(geometry, attitude_rad2, bearing_rad2))
        held = np.where(freedom.is_angle, (fixed | geometry.attitude_is_given)[freedom.craft_of], some(fixed))
        return ~held
