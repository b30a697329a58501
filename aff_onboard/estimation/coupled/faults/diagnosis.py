"""When an epoch does not fit: was it the channels, an aid, or a manoeuvre beyond the motion model?

Where both would explain it, both are assumed. That can cost a fix; guessing could keep a wrong one.
"""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Protocol

import numpy as np

from aff_onboard.arrays import Floats, Mask, largest, some
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS
from aff_onboard.estimation.coupled.faults.slips import find_slips
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.declarations import RANGE
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.motion import hides_slips, straying_m_s2, unwatched_m_s2
from aff_onboard.estimation.model.state import POSE

# The manoeuvres to try: how far the antennas may have strayed from their predicted places, in wavelengths, 1 sigma.
# The ladder is fine up to one wavelength, where the level decides whether a slip can be seen, and coarse beyond.
STRAYS = (0.01, 0.03, 0.1, 0.3, 1.0, 10.0, 100.0, 1e4)
ORDINARY_SIGMAS = 3.5  # the largest of a few sound readings is within this 998 times in 1,000
_NEEDED_SIGMAS = 0.1  # a tenth of an ordinary step, since a thrust's own noise may be ten times the level
FEW_PHASES = 3  # one of the paper's links
# A fit may leave out this many ranges, or this share if that is more; with the paper's 18, fewer than its 4 spare.
_FEW_RANGES, _FEW_RANGES_SHARE = 2, 0.2


class Refit(Protocol):
    def __call__(self, manoeuvre_m_s2: float, with_phases: bool = True, with_aids: bool = True) -> Fit: ...


@dataclass(frozen=True, slots=True)
class Diagnosis:
    slipped: Mask
    jump_m: Floats  # of each phase
    manoeuvre_m_s2: float  # the acceleration to add to the motion model's
    faulty_aids: dict[str, Mask] = field(default_factory=dict)  # the rows of each


def is_routine(fit: Fit) -> bool:
    """Nothing is amiss but a few range outliers."""
    if fit.solution.worst_score < GATE_SIGMAS and fit.solution.all_used:
        return fit.converged and fit.obeys_motion()
    # An aid is so much sharper than the ranges that, with no phases to check it, they take the blame for its fault.
    outvoted = bool(fit.others_rejected) and np.count_nonzero(fit.rejected[0]) > 1
    return _blames_only_ranges(fit) and not outvoted


def _blames_only_ranges(fit: Fit) -> bool:
    return is_usable(fit) and not _doubts_aids(fit)


def is_usable(fit: Fit) -> bool:
    """Nothing is amiss but those, and perhaps some aids."""
    return _is_sound(fit) and not some(fit.rejected[1])


def _doubts_aids(fit: Fit) -> bool:
    return any(map(some, fit.others_rejected.values()))


def _is_sound(fit: Fit) -> bool:
    """Nor that, but perhaps some phases too."""
    outliers = np.count_nonzero(fit.rejected[0])
    few = outliers <= _FEW_RANGES or outliers <= _FEW_RANGES_SHARE * fit.used[0].sum()
    return fit.converged and fit.obeys_motion() and bool(few)


def diagnose(model: Model, fit: Fit, refit: Refit, present_m_s2: float) -> Diagnosis:
    """`fit` allowed for the `present` manoeuvre; `refit` makes it again with another."""
    return _Inquiry(model, fit, refit, present_m_s2).diagnosis()


class _Inquiry:
    def __init__(self, model: Model, fit: Fit, refit: Refit, present_m_s2: float) -> None:
        self._geometry, self._aids, self._wavelength_m = model.geometry, model.aids, model.geometry.least_wavelength_m
        self._fit, self._refit, self._present, self._dt_s = fit, cache(refit), present_m_s2, fit.problem.transition.dt_s
        self._per_stray = straying_m_s2(self._wavelength_m, self._dt_s)
        self._levels = [stray * self._per_stray for stray in STRAYS if stray * self._per_stray > present_m_s2]

    def diagnosis(self) -> Diagnosis:
        if _blames_only_ranges(fit := self._fit):
            return self._doubting_aids(Diagnosis(fit.rejected[1], fit.residual_m[1], self._present))
        slipped, jump_m, outliers = self._slips()
        if (level := self._least_manoeuvre(outliers)) is not None:
            # If only an aid shows it, the aid may as well be wrong.
            faulty = fit.others_rejected if is_usable(fit) else {}
            if outliers is None:
                return Diagnosis(slipped & False, jump_m, level, faulty)
            return Diagnosis(slipped, jump_m, self._unwatched(level), faulty)
        if outliers is not None:
            # Slips cannot explain aids that disagree among themselves.
            quarrel = _doubts_aids(fit) and _doubts_aids(self._refit(self._present, with_phases=False))
            found = self._slips_or_a_manoeuvre(slipped, jump_m, self._present)
            return self._doubting_aids(found) if quarrel else found
        if self._radio_fits_alone():
            return self._doubting_aids(Diagnosis(slipped & False, jump_m, self._present))
        return self._doubting_aids(self._several_faults(slipped, jump_m))

    def _several_faults(self, slipped: Mask, jump_m: Floats) -> Diagnosis:
        sound = _is_sound(self._fit)
        if sound and 0 < slipped.sum() <= FEW_PHASES:
            return self._with_their_rival(slipped, jump_m)
        if (level := self._gentle_manoeuvre()) is not None:
            return self._slips_or_a_manoeuvre(self._refit(level).rejected[1], self._refit(level).residual_m[1], level)
        return Diagnosis(slipped if sound and some(slipped) else slipped | self._fit.used[1], jump_m, self._by_ranges())

    def _slips(self) -> tuple[Mask, Floats, int | None]:
        """The suspect phases and their jumps; and, if slips alone explain the epoch, the range outliers beside them."""
        fit, sound = self._fit, _is_sound(self._fit)
        rejected, heard = fit.rejected[1], fit.used[1] | fit.rejected[1]
        explained = sound and rejected.sum() == 1 and not _doubts_aids(fit)
        if not explained and heard.any():
            predicted = self._refit(self._present, with_phases=False)
            if _is_sound(predicted) and (jump_m := find_slips(self._geometry, predicted, heard)) is not None:
                return jump_m != 0, jump_m, int(predicted.rejected[0].sum())
        return rejected, fit.residual_m[1], int(fit.rejected[0].sum()) if explained else None

    def _least_manoeuvre(self, outliers_with_slips: int | None) -> float | None:
        """The gentlest that explains the epoch with no slip, and with no more range outliers than slips would."""

        def explains(level: float) -> bool:
            trial = self._refit(level)
            return (
                _blames_only_ranges(trial)
                and _moves_ordinarily(trial)
                and self._reconciles_aids(trial)
                and (outliers_with_slips is None or trial.rejected[0].sum() <= outliers_with_slips)
            )

        level = next(filter(explains, self._levels)) if self._levels and explains(self._levels[-1]) else None
        return level if level is None or self._is_needed(level) else None

    def _is_needed(self, level: float) -> bool:
        """Whether the craft moved by more than the step below allows.

        If not, a slip was fitted by the widened sigmas; or by a wild velocity, which clocks that are far apart let in.
        """
        if (place := self._levels.index(level)) == 0:
            return True
        trial, below = self._refit(level), self._levels[place - 1]
        strained = largest(np.abs(trial.solution.residual[: trial.rows[RANGE].start]))
        stray = below / self._per_stray
        return strained * level / below > _NEEDED_SIGMAS and (
            stray < 1 or self._moved_m(trial) > stray * self._wavelength_m
        )

    def _moved_m(self, trial: Fit) -> float:
        """The furthest that any antenna is from its predicted place, along one coordinate."""
        change = self._geometry.freedom.difference(trial.point.state.kinematics, trial.problem.start)
        return largest(np.abs(change + trial.solution.step[trial.columns[POSE]]) * self._geometry.metres_per_unit)

    def _reconciles_aids(self, trial: Fit) -> bool:
        """Any change to a fit may take a reading that barely failed the gate back under it, which explains nothing."""
        scores = (trial.solution.score[trial.rows[name]][rows] for name, rows in self._fit.others_rejected.items())
        return not is_usable(self._fit) or all(np.abs(score).max(initial=0.0) < ORDINARY_SIGMAS for score in scores)

    def _radio_fits_alone(self) -> bool:
        if not self._aids or not is_usable(unaided := self._refit(self._present, with_aids=False)):
            return False
        return _doubts_aids(unaided) or is_usable(self._fit)

    def _doubting_aids(self, found: Diagnosis) -> Diagnosis:
        """With the aids that the radio contradicts; and all of a craft's, if they quarrel and it cannot take sides."""
        if not self._aids:
            return found
        contradicted = self._refit(found.manoeuvre_m_s2, with_aids=False).others_rejected
        undecided = self._owners(self._fit.others_rejected) - self._owners(contradicted)
        faulty = {aid.name: contradicted[aid.name] | aid.rows_of(undecided) for aid in self._aids}
        return replace(found, faulty_aids=faulty)

    def _owners(self, rows: dict[str, Mask]) -> set[str]:
        return {craft for aid in self._aids if some(rows[aid.name]) for craft, _ in aid.sources(rows[aid.name])}

    def _gentle_manoeuvre(self) -> float | None:
        """One that cannot hide a slip, and leaves only a few phases to explain."""
        gentle = (level for level in self._levels if not hides_slips(level, self._wavelength_m, self._dt_s))
        return next((level for level in gentle if 0 < _faults(self._refit(level)) <= FEW_PHASES), None)

    def _with_their_rival(self, blamed: Mask, jump_m: Floats) -> Diagnosis:
        """These phases are off by no half cycles, so they may have been blamed for a manoeuvre and another's slip."""
        rivals = [
            level
            for level in self._levels
            if level <= self._per_stray
            and _faults(self._refit(level)) <= blamed.sum()
            and some(self._refit(level).rejected[1] != blamed)
        ]
        if not rivals:
            return self._slips_or_a_manoeuvre(blamed, jump_m, self._present)
        level = min(rivals, key=lambda level: _faults(self._refit(level)))
        rival = self._refit(level)
        jump_m = np.where(rival.rejected[1], rival.residual_m[1], jump_m)
        return self._slips_or_a_manoeuvre(blamed | rival.rejected[1], jump_m, level)

    def _slips_or_a_manoeuvre(self, slipped: Mask, jump_m: Floats, level: float) -> Diagnosis:
        if self._too_many_halves(slipped, jump_m):
            return Diagnosis(slipped | self._fit.used[1], jump_m, self._by_ranges())
        return Diagnosis(slipped, jump_m, self._unwatched(level) if level and slipped.sum() > FEW_PHASES else level)

    def _unwatched(self, level: float) -> float:
        return unwatched_m_s2(level, self._wavelength_m, self._dt_s)

    def _too_many_halves(self, slipped: Mask, jump_m: Floats) -> bool:
        """Half cycles are rare, yet any motion is near some set of them."""
        halves = 2 * jump_m[slipped] / self._geometry.channels.wavelength_m[slipped]
        return bool((np.rint(halves) % 2).sum() > FEW_PHASES)

    def _by_ranges(self) -> float:
        """With faults and a manoeuvre together, only the ranges can be trusted to say how large the manoeuvre was."""
        wide = (level for level in self._levels if level >= self._per_stray)
        return next((level for level in wide if _is_sound(self._refit(level, with_phases=False))), self._present)


def _moves_ordinarily(fit: Fit) -> bool:
    """A manoeuvre that only just passes the gate is still mostly taken for a turn, wherever a turn is weakly seen."""
    return fit.moves_within(ORDINARY_SIGMAS)


def _faults(fit: Fit) -> float:
    """How many phases a fit must leave out; infinite if that is not enough."""
    return float(fit.rejected[1].sum()) if _is_sound(fit) else np.inf
