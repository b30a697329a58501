"""Star trackers that read between the radio's epochs. A start needs both at once, so their readings wait for it."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Mask, some
from aff_onboard.epoch import QUATERNION, TRACKER_AGE, Epoch
from aff_onboard.estimation.algebra.robust import or_zero
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.stored import Stored

_OLDEST_S = 10.0  # a brisk slew has by then turned half a radian


def with_readings(epoch: Epoch, earlier: Epoch, dt_s: float) -> Epoch:
    """With the quaternions of an epoch `dt_s` earlier, for the craft that have none of their own."""
    if (old := earlier.others.get(QUATERNION)) is None:
        return epoch
    new, age_s = epoch.others.get(QUATERNION, np.full(old.shape, np.nan)), earlier.others.get(TRACKER_AGE, 0.0) + dt_s
    if not some(taken := np.isnan(new[:, 0]) & np.isfinite(old[:, 0]) & (age_s < _OLDEST_S)):
        return epoch
    ages_s = np.where(taken, age_s, or_zero(epoch.others.get(TRACKER_AGE, np.zeros(len(new)))))
    return replace(epoch, others=epoch.others | {QUATERNION: np.where(taken[:, None], old, new), TRACKER_AGE: ages_s})


def without_reading(epoch: Epoch, craft: int) -> Epoch:
    if (readings := epoch.others.get(QUATERNION)) is None:
        return epoch
    own = np.arange(len(readings))[:, None] == craft
    return replace(epoch, others=epoch.others | {QUATERNION: np.where(own, np.nan, readings)})


class WaitingReadings(Stored):
    STORED: ClassVar = {"waiting_quaternions": "_quaternion_xyzw", "waiting_ages_s": "_age_s"}

    def __init__(self, geometry: Geometry) -> None:
        self._touches, count = geometry.channels.touches, geometry.freedom.craft_count
        self._quaternion_xyzw, self._age_s = np.full((count, 4), np.nan), np.zeros(count)
        self._applies = bool(geometry.formation.crafts_with("star_tracker"))

    def passed_on(self, epoch: Epoch, dt_s: float, held: Mask) -> Epoch:
        """Each craft that has no pose keeps its last reading back, until an epoch has a range of it."""
        if not self._applies or (held.all() and np.isnan(self._quaternion_xyzw[:, 0]).all()):
            return epoch
        waiting = replace(epoch, others={QUATERNION: self._quaternion_xyzw, TRACKER_AGE: self._age_s})
        epoch, waits = with_readings(epoch, waiting, dt_s), ~held & ~(np.isfinite(epoch.range_m) @ self._touches)
        if (readings := epoch.others.get(QUATERNION)) is None:
            self._quaternion_xyzw = np.full(self._quaternion_xyzw.shape, np.nan)
            return epoch
        self._quaternion_xyzw = np.where(waits[:, None], readings, np.nan)
        self._age_s = epoch.others.get(TRACKER_AGE, np.zeros(len(waits)))
        return replace(epoch, others=epoch.others | {QUATERNION: np.where(waits[:, None], np.nan, readings)})
