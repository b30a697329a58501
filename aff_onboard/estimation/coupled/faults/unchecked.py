"""A star tracker's reading that nothing could check, as the first is after a start, a gap or an outlier.

It places its craft, which until the next reading is published as no surer than without it.
If the next reading then disagrees, either may be the outlier, and keeping the first would leave every sound one out.
The same holds of an attitude that a gyro carried through the gap, if the first two readings after it disagree with it.

With no gyro, only the motion model checks a turn that the radio cannot see, such as a pair's roll about their line. A
reading that shows a sudden one may be an outlier, so that turn is added to the sigma which is published.
"""

from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, some
from aff_onboard.estimation.algebra.screening import LEAST_REDUNDANCY
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.measurements.gyro import Gyro
from aff_onboard.estimation.model.measurements.star_tracker import StarTracker
from aff_onboard.estimation.model.motion import Motion, stray_s2
from aff_onboard.estimation.model.state import CLOCK
from aff_onboard.estimation.model.stored import Stored

_LEAST_REDUNDANCY = 0.01  # with less, a reading could be 50 sigma off and pass the gate
_GAP_INTERVALS = 2.5  # of the tracker's own
# A sudden turn: in sigmas of one step's process noise, which is about three of the prediction's; and of the reading.
_SUDDEN_STRAYS, _SUDDEN_SIGMAS = 4.0, _LEAST_REDUNDANCY**-0.5


class UncheckedReadings(Stored):
    STORED: ClassVar = {
        f"tracker{key}": key for key in ("_doubt_rad", "_disputed", "_silent_s", "_unheard_s", "_interval_s")
    }

    def __init__(self, geometry: Geometry) -> None:
        self._crafts, self._craft_count = geometry.formation.crafts_with(StarTracker.name), geometry.freedom.craft_count
        self._freedom, self._motion = geometry.freedom, Motion(geometry)
        self._all_have_gyros = self._crafts == geometry.formation.crafts_with(Gyro.name)
        self._sudden_rad: Floats | float = 0.0  # the turn that each tracker alone has shown, in the epoch in hand
        trackers = [craft.star_tracker for craft in geometry.formation.craft.values() if craft.star_tracker]
        self._noise_rad = np.array([max(tracker.sigma_rad) for tracker in trackers])
        # For each tracker whose last reading was unchecked, the sigma of the attitude without it, which is infinite at
        # a start; or how far off that reading was, if it was left out. It is 0 for the others.
        self._doubt_rad = np.zeros(len(trackers))
        self._disputed = self._doubt_rad > 0  # since one was last borne out: a tracker that is always wrong counts once
        # Since a reading was last used, and since one last came; and the time between the last two that were used.
        self._silent_s, self._unheard_s, self._interval_s = np.zeros((3, len(trackers)))

    def doubt_rad(self) -> Floats | None:
        """For each craft, the sigma to publish beside its own. A start has no attitude but the tracker's to offer."""
        if not self._crafts:
            return None
        doubt_rad = np.where(self._doubt_rad < np.inf, np.maximum(self._doubt_rad, self._sudden_rad), 0.0)
        return np.bincount(self._crafts, doubt_rad, self._craft_count).astype(float) if some(doubt_rad > 0) else None

    def widened(self, motion_root: Floats, fit: Fit, doubt_rad: Floats | None) -> Floats:
        """With a column for how far this epoch's doubted readings moved the craft, by turning the lines of sight."""
        if doubt_rad is None:
            return motion_root
        solution, rows = fit.solution, np.arange(len(fit.solution.used))[fit.rows[StarTracker.name]]
        rows = rows[np.repeat(doubt_rad.take(self._crafts) > 0, 3) & solution.used[rows]]
        influence = solution.influence[rows]
        redundancy = (1 + LEAST_REDUNDANCY) * np.eye(len(rows)) - influence @ influence.T
        pull = np.linalg.solve(redundancy, solution.residual[rows]) @ influence[:, fit.columns[CLOCK].start :]
        is_position = np.concatenate([0 * self._freedom.free_clocks, np.tile(~self._freedom.is_angle, 2)])
        return np.column_stack([motion_root, fit.motion_root @ pull * is_position])

    @property
    def in_doubt(self) -> Mask:
        """For each craft, whether nothing bore out its tracker's last reading."""
        return np.bincount(self._crafts, self._doubt_rad > 0, self._craft_count) > 0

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
        felt = self._all_have_gyros and Gyro.name in fit.rows and every(fit.solution.used[fit.rows[Gyro.name]])
        self._sudden_rad = 0.0 if felt or not coasted else self._sudden_turns_rad(fit, since_s)
        after_an_outlier = self._silent_s > self._unheard_s
        after_a_gap = after_an_outlier | (since_s > _GAP_INTERVALS * self._interval_s)
        if coasted and every(used) and not some(after_a_gap) and not some(self._doubt_rad > 0):
            self._silent_s, self._unheard_s, self._interval_s = 0 * since_s, 0 * since_s, since_s
            return None
        whole, redundancy = used.reshape(-1, 3).sum(axis=1) == 3, fit.solution.variance[rows].reshape(-1, 3)
        left_out = (first.others_rejected[StarTracker.name].reshape(-1, 3).sum(axis=1) > 0) & ~whole
        newly = left_out & (self._doubt_rad > 0) & ~self._disputed
        unchecked = (redundancy.min(axis=1) < _LEAST_REDUNDANCY) & (after_a_gap | (not coasted))
        doubt_rad = (_sigma_rad(fit) / np.sqrt(redundancy)).max(axis=1) if coasted else np.inf
        returning = (self._interval_s > 0) & (self._unheard_s + dt_s > _GAP_INTERVALS * self._interval_s)
        residual_rad = first.solution.residual[first.rows[StarTracker.name]].reshape(-1, 3) * _sigma_rad(first)
        cases = [whole & unchecked, left_out & returning, whole | left_out]
        self._doubt_rad = np.select(cases, [doubt_rad, np.linalg.norm(residual_rad, axis=1), 0.0], self._doubt_rad)
        self._unheard_s = (self._unheard_s + dt_s) * ~(whole | left_out)
        self._disputed = (self._disputed | newly) & ~(whole & ~unchecked)
        # A start's second reading counts as after a gap too: with no gyro, it only gives the rate.
        self._silent_s, self._interval_s = since_s * ~whole, np.where(whole, since_s * coasted, self._interval_s)
        return self._crafts[int(newly.argmax())] if some(newly) else None

    def _sudden_turns_rad(self, fit: Fit, since_s: Floats) -> Floats:
        """How far each reading that was used is from the attitude without it, where that is more than ordinary."""
        solution, rows = fit.solution, np.arange(len(fit.solution.used))[fit.rows[StarTracker.name]].reshape(-1, 3)
        influence, used = solution.influence[rows] * solution.used[rows, None], solution.used[rows]
        redundancy = (1 + LEAST_REDUNDANCY) * np.eye(3) - influence @ influence.swapaxes(1, 2)
        apart = np.linalg.solve(redundancy, (solution.residual[rows] * used)[..., None])[..., 0]
        apart_rad = np.linalg.norm(apart * _sigma_rad(fit), axis=1)
        usual_rad_s2 = self._freedom.worst_angle(self._motion.acceleration(fit.problem.start, 1.0))[self._crafts]
        ordinary_rad = np.maximum(_SUDDEN_STRAYS * usual_rad_s2 * stray_s2(since_s), _SUDDEN_SIGMAS * self._noise_rad)
        return np.where(apart_rad > ordinary_rad, apart_rad, 0.0)


def _sigma_rad(fit: Fit) -> Floats:
    """Of each reading as it was weighed: a late one's allows for the turn since."""
    return fit.row_sigma[fit.rows[StarTracker.name]].reshape(-1, 3)
