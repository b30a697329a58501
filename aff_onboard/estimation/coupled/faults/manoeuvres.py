"""The size of a manoeuvre, found by fitting an epoch again with more and more process noise."""

from functools import cache
from typing import Protocol

import numpy as np

from aff_onboard.arrays import largest, some
from aff_onboard.estimation.coupled.faults.detection import blames_only_ranges, is_sound, is_usable
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.declarations import RANGE
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.motion import hides_slips, straying_m_s2, unwatched_m_s2
from aff_onboard.estimation.model.state import POSE

# The manoeuvres to try: how far the antennas may have strayed from their predicted places, in wavelengths, 1 sigma.
# The ladder is fine up to one wavelength, where the level decides whether a slip can be seen, and coarse beyond.
STRAYS = (0.01, 0.03, 0.1, 0.3, 1.0, 10.0, 100.0, 1e4)
ORDINARY_SIGMAS = 3.5  # the largest of a few sound readings is within this 998 times in 1,000
_NEEDED_SIGMAS = 0.1  # a tenth of an ordinary step, since a thrust's own noise may be ten times the level


class Refit(Protocol):
    def __call__(self, manoeuvre_m_s2: float, with_phases: bool = True, with_aids: bool = True) -> Fit: ...


class Ladder:
    """Its levels are accelerations in m/s², above the `present` one that the `misfit` allowed for."""

    def __init__(self, geometry: Geometry, misfit: Fit, refit: Refit, present_m_s2: float) -> None:
        self._geometry, self._misfit, self._dt_s = geometry, misfit, misfit.problem.transition.dt_s
        self.refit, self.present = cache(refit), present_m_s2
        self._wavelength_m = geometry.least_wavelength_m
        self._per_stray = straying_m_s2(self._wavelength_m, self._dt_s)
        self._levels = [stray * self._per_stray for stray in STRAYS if stray * self._per_stray > present_m_s2]

    def gentle(self) -> list[float]:
        """The levels at which a slip still shows."""
        return [level for level in self._levels if not hides_slips(level, self._wavelength_m, self._dt_s)]

    def within_a_wavelength(self) -> list[float]:
        return [level for level in self._levels if level <= self._per_stray]

    def unwatched(self, level: float) -> float:
        """What to allow for instead, once the phases that measured the manoeuvre are gone."""
        return unwatched_m_s2(level, self._wavelength_m, self._dt_s)

    def by_ranges(self) -> float:
        """With faults and a manoeuvre together, only the ranges can be trusted to say how large the manoeuvre was."""
        wide = (level for level in self._levels if level >= self._per_stray)
        return next((level for level in wide if is_sound(self.refit(level, with_phases=False))), self.present)

    def least(self, most_outliers: int) -> float | None:
        """The gentlest that explains the epoch with no slip, and no more range outliers than this."""

        def explains(level: float) -> bool:
            trial = self.refit(level)
            few = trial.rejected[0].sum() <= most_outliers
            return blames_only_ranges(trial) and few and _moves_ordinarily(trial) and self._reconciles_aids(trial)

        # What the widest cannot explain, none can; but between far craft the very widest may not converge.
        widest = next((level for level in reversed(self._levels) if self.refit(level).converged), None)
        level = next(filter(explains, self._levels)) if widest is not None and explains(widest) else None
        return level if level is None or self._is_needed(level) else None

    def _is_needed(self, level: float) -> bool:
        """Whether the craft moved by more than the step below allows.

        If not, a slip was fitted by the widened sigmas; or by a wild velocity, which clocks that are far apart let in.
        """
        if (place := self._levels.index(level)) == 0:
            return True
        trial, below = self.refit(level), self._levels[place - 1]
        strained = largest(np.abs(trial.solution.residual[: trial.rows[RANGE].start]))
        return strained * level / below > _NEEDED_SIGMAS and (below < self._per_stray or self._outruns(trial, below))

    def _outruns(self, trial: Fit, level: float) -> bool:
        """Whether some coordinate is further from its prediction than one sigma of that level's process noise."""
        geometry, transition = self._geometry, self.refit(level).problem.transition
        change = geometry.freedom.difference(trial.point.state.kinematics, trial.problem.start)
        moved_m = np.abs(change + trial.solution.step[trial.columns[POSE]]) * geometry.metres_per_unit
        allowed_m_s2 = np.maximum(level, transition.acceleration * geometry.metres_per_unit)
        return some(moved_m * straying_m_s2(1.0, self._dt_s) > allowed_m_s2)

    def _reconciles_aids(self, trial: Fit) -> bool:
        """Any change to a fit may take a reading that barely failed the gate back under it, which explains nothing."""
        scores = (trial.solution.score[trial.rows[name]][rows] for name, rows in self._misfit.others_rejected.items())
        return not is_usable(self._misfit) or all(np.abs(score).max(initial=0.0) < ORDINARY_SIGMAS for score in scores)


def _moves_ordinarily(fit: Fit) -> bool:
    """A manoeuvre that only just passes the gate is still mostly taken for a turn, wherever a turn is weakly seen."""
    return fit.moves_within(ORDINARY_SIGMAS)
