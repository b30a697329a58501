"""A star tracker's reading that nothing could check, as the first is after a start or a gap.

It places its craft. If the next reading then disagrees, either may be the outlier, and keeping the first would leave
every sound one out.
"""

from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Mask, some
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.measurements.star_tracker import StarTracker
from aff_onboard.estimation.model.stored import Stored

_LEAST_REDUNDANCY = 0.01  # with less, a reading could be 50 sigma off and pass the gate


class UncheckedReadings(Stored):
    STORED: ClassVar = {"unchecked_trackers": "_unchecked", "disputed_trackers": "_disputed"}

    def __init__(self, geometry: Geometry) -> None:
        self._crafts = geometry.formation.crafts_with(StarTracker.name)
        self._unchecked = np.zeros(len(self._crafts), dtype=bool)  # its last reading that was used
        self._disputed = self._unchecked  # since one was last borne out: a tracker that is always wrong counts once

    def disputed(self, first: Fit, fit: Fit) -> int | None:
        """Take an epoch's first fit and its last. The craft, if any, that must be placed again."""
        if not self._crafts:
            return None
        solution, rows = fit.solution, fit.rows[StarTracker.name]
        used = solution.used[rows]
        if not some(self._unchecked) and solution.variance[rows].min() > _LEAST_REDUNDANCY:
            return None
        whole: Mask = np.asarray(used.reshape(-1, 3).all(axis=1))
        left_out = first.others_rejected[StarTracker.name].reshape(-1, 3).any(axis=1) & ~whole
        newly = left_out & self._unchecked & ~self._disputed
        unchecked = solution.variance[rows].reshape(-1, 3).min(axis=1) < _LEAST_REDUNDANCY
        self._unchecked = np.where(whole, unchecked, self._unchecked & ~left_out)
        self._disputed = (self._disputed | newly) & ~(whole & ~unchecked)
        return self._crafts[int(newly.argmax())] if some(newly) else None
