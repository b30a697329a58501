"""A star tracker's reading that nothing could check, as the first is after a start or a gap.

It places its craft, which until the next reading is published as no surer than without it.
If the next reading then disagrees, either may be the outlier, and keeping the first would leave every sound one out.
The same holds of an attitude that a gyro carried through the gap, if the first two readings after it disagree with it.
"""

from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Floats, every, some
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.measurements.star_tracker import StarTracker
from aff_onboard.estimation.model.stored import Stored

_LEAST_REDUNDANCY = 0.01  # with less, a reading could be 50 sigma off and pass the gate
_GAP_INTERVALS = 2.5  # of the tracker's own


class UncheckedReadings(Stored):
    STORED: ClassVar = {
        f"tracker{key}": key for key in ("_doubt_rad", "_disputed", "_silent_s", "_unheard_s", "_interval_s")
    }

    def __init__(self, geometry: Geometry) -> None:
        self._crafts, self._craft_count = geometry.formation.crafts_with(StarTracker.name), geometry.freedom.craft_count
        trackers = [craft.star_tracker for craft in geometry.formation.craft.values() if craft.star_tracker]
        self._sigma_rad = np.array([tracker.sigma_rad for tracker in trackers])
        # For each tracker whose last reading was unchecked, the sigma of the attitude without it, which is infinite at
        # a start; or how far off that reading was, if it was left out. It is 0 for the others.
        self._doubt_rad = np.zeros(len(trackers))
        self._disputed = self._doubt_rad > 0  # since one was last borne out: a tracker that is always wrong counts once
        # Since a reading was last used, and since one last came; and the time between the last two that were used.
        self._silent_s, self._unheard_s, self._interval_s = np.zeros((3, len(trackers)))

    def doubt_rad(self) -> Floats | None:
        """For each craft, the sigma to publish beside its own. A start has no attitude but the tracker's to offer."""
        if not self._crafts or not some(doubted := (self._doubt_rad > 0) & (self._doubt_rad < np.inf)):
            return None
        return np.bincount(self._crafts, np.where(doubted, self._doubt_rad, 0.0), self._craft_count).astype(float)

    def left_out(self, fit: Fit) -> int | None:
        """A craft whose reading failed the gate, and so must not place it."""
        rejected = fit.others_rejected.get(StarTracker.name)
        return self._crafts[int(rejected.argmax()) // 3] if rejected is not None and some(rejected) else None

    def disputed(self, first: Fit, fit: Fit) -> int | None:
        """Take an epoch's first fit and its last. The craft, if any, that must be placed again."""
        if not self._crafts:
            return None
        rows, dt_s, coasted = fit.rows[StarTracker.name], fit.problem.transition.dt_s, fit.problem.coasted
        used, since_s = fit.solution.used[rows], self._silent_s + dt_s
        after_a_gap = since_s > _GAP_INTERVALS * self._interval_s
        if coasted and every(used) and not some(after_a_gap) and not some(self._doubt_rad > 0):
            self._silent_s, self._unheard_s, self._interval_s = 0 * since_s, 0 * since_s, since_s
            return None
        whole, redundancy = used.reshape(-1, 3).sum(axis=1) == 3, fit.solution.variance[rows].reshape(-1, 3)
        left_out = (first.others_rejected[StarTracker.name].reshape(-1, 3).sum(axis=1) > 0) & ~whole
        newly = left_out & (self._doubt_rad > 0) & ~self._disputed
        unchecked = (redundancy.min(axis=1) < _LEAST_REDUNDANCY) & (after_a_gap | (not coasted))
        doubt_rad = (self._sigma_rad / np.sqrt(redundancy)).max(axis=1) if coasted else np.inf
        returning = (self._interval_s > 0) & (self._unheard_s + dt_s > _GAP_INTERVALS * self._interval_s)
        residual_rad = first.solution.residual[first.rows[StarTracker.name]].reshape(-1, 3) * self._sigma_rad
        cases = [whole & unchecked, left_out & returning, whole | left_out]
        self._doubt_rad = np.select(cases, [doubt_rad, np.linalg.norm(residual_rad, axis=1), 0.0], self._doubt_rad)
        self._unheard_s = (self._unheard_s + dt_s) * ~(whole | left_out)
        self._disputed = (self._disputed | newly) & ~(whole & ~unchecked)
        # A start's second reading counts as after a gap too: with no gyro, it only gives the rate.
        self._silent_s, self._interval_s = since_s * ~whole, np.where(whole, since_s * coasted, self._interval_s)
        return self._crafts[int(newly.argmax())] if some(newly) else None
