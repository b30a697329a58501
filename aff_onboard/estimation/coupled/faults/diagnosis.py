"""Identifying why an epoch does not fit. `HYPOTHESES` are tried in order, and the first that explains it is taken.

Where slips and a manoeuvre would each explain it, both are assumed. That can cost a fix, but a guess could keep a
wrong one.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, some
from aff_onboard.estimation.coupled.faults.detection import blames_only_ranges, doubts_aids, is_sound, is_usable
from aff_onboard.estimation.coupled.faults.manoeuvres import Ladder, Refit
from aff_onboard.estimation.coupled.faults.slips import find_slips
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.model import Model

FEW_PHASES = 3  # one of the paper's links
_HALF_WITHIN_CYCLES = 0.05  # a fifth of odd jumps pass for a slip


@dataclass(frozen=True, slots=True)
class Diagnosis:
    slipped: Mask
    jump_m: Floats  # of each phase
    manoeuvre_m_s2: float  # the acceleration to add to the motion model's
    faulty_aids: dict[str, Mask] = field(default_factory=dict)  # the rows of each


@dataclass(frozen=True, slots=True)
class _Slips:
    suspect: Mask
    jump_m: Floats
    suffice: bool  # they explain the epoch with no manoeuvre
    outliers: int  # the ranges that are off whatever the phases say; no manoeuvre may blame more


@dataclass
class _Case:
    """An epoch that does not fit, and what the hypotheses share."""

    model: Model
    fit: Fit
    ladder: Ladder

    @property
    def heard(self) -> Mask:
        return np.asarray(self.fit.used[1] | self.fit.rejected[1])

    @cached_property
    def slips(self) -> _Slips:
        """The one phase that failed the gate; or else the half cycles that agree with a fit made without phases."""
        fit, rejected = self.fit, self.fit.rejected[1]
        if is_sound(fit) and rejected.sum() == 1 and not doubts_aids(fit):
            return _Slips(rejected, fit.residual_m[1], True, fit.rejected[0].sum())
        heard, predicted = self.heard, self.without_phases()
        jump_m = find_slips(self.model.geometry, predicted, heard) if some(heard) and is_sound(predicted) else None
        if jump_m is None:
            return _Slips(rejected, fit.residual_m[1], False, predicted.rejected[0].sum())
        return _Slips(jump_m != 0, jump_m, True, predicted.rejected[0].sum())

    def without_phases(self) -> Fit:
        return self.ladder.refit(self.ladder.present, with_phases=False)

    def no_slips(self, level: float) -> Diagnosis:
        return Diagnosis(np.zeros_like(self.fit.used[1]), self.fit.residual_m[1], level)


def diagnose(model: Model, fit: Fit, refit: Refit, present_m_s2: float) -> Diagnosis:
    """`fit` allowed for the `present` manoeuvre; `refit` makes it again with another."""
    case = _Case(model, fit, Ladder(model.geometry, fit, refit, present_m_s2))
    return next(filter(None, (hypothesis(case) for hypothesis in HYPOTHESES)), None) or _unknown(case)


def _an_aid_that_outvotes_the_ranges(case: _Case) -> Diagnosis | None:
    return _with_faulty_aids(case, case.no_slips(case.ladder.present)) if blames_only_ranges(case.fit) else None


def _a_manoeuvre(case: _Case) -> Diagnosis | None:
    slips = case.slips
    if (level := case.ladder.least(slips.outliers)) is None:
        return None
    faulty = case.fit.others_rejected  # if only an aid shows the manoeuvre, that aid may as well be wrong
    if not is_usable(case.fit):
        faulty = rival.faulty_aids if (rival := _a_faulty_aid(case)) else {}
    if slips.suffice:
        return Diagnosis(slips.suspect, slips.jump_m, case.ladder.unwatched(level), faulty)
    return replace(case.no_slips(level), faulty_aids=faulty)


def _slips(case: _Case) -> Diagnosis | None:
    if not case.slips.suffice:
        return None
    found = _of_slips(case, case.slips.suspect, case.slips.jump_m, case.ladder.present)
    # Slips cannot explain aids that disagree among themselves.
    return _with_faulty_aids(case, found) if doubts_aids(case.fit) and doubts_aids(case.without_phases()) else found


def _a_faulty_aid(case: _Case) -> Diagnosis | None:
    if not case.model.aids or not is_usable(unaided := case.ladder.refit(case.ladder.present, with_aids=False)):
        return None
    if not (doubts_aids(unaided) or is_usable(case.fit)):
        return None
    return _with_faulty_aids(case, case.no_slips(case.ladder.present))


def _a_few_phases_off_by_any_amount(case: _Case) -> Diagnosis | None:
    """Being off by no half cycles, they may have been blamed for a manoeuvre and another phase's slip."""
    blamed, jump_m, refit = case.slips.suspect, case.slips.jump_m, case.ladder.refit
    if not (is_sound(case.fit) and 0 < blamed.sum() <= FEW_PHASES):
        return None
    if (level := _rival_manoeuvre(case, blamed)) is None:
        return _with_faulty_aids(case, _of_slips(case, blamed, jump_m, case.ladder.present))
    rival, rival_m = refit(level).rejected[1], refit(level).residual_m[1]
    return _with_faulty_aids(case, _of_slips(case, blamed | rival, np.where(rival, rival_m, jump_m), level))


def _a_gentle_manoeuvre_and_a_few_slips(case: _Case) -> Diagnosis | None:
    if (level := _gentle_manoeuvre(case)) is None:
        return None
    trial = case.ladder.refit(level)
    return _with_faulty_aids(case, _of_slips(case, trial.rejected[1], trial.residual_m[1], level))


def _unknown(case: _Case) -> Diagnosis:
    """The phases that failed the gate begin again; or all do, if that is not enough."""
    suspect = case.slips.suspect
    slipped = suspect if is_sound(case.fit) and some(suspect) else suspect | case.fit.used[1]
    return _with_faulty_aids(case, Diagnosis(slipped, case.slips.jump_m, case.ladder.by_ranges()))


HYPOTHESES = (
    _an_aid_that_outvotes_the_ranges,
    _a_manoeuvre,
    _slips,
    _a_faulty_aid,
    _a_few_phases_off_by_any_amount,
    _a_gentle_manoeuvre_and_a_few_slips,
)


def _rival_manoeuvre(case: _Case, blamed: Mask) -> float | None:
    """One that blames other phases, and no more of them."""
    refit = case.ladder.refit
    rivals = [
        level
        for level in case.ladder.within_a_wavelength()
        if _faults(refit(level)) <= blamed.sum() and some(refit(level).rejected[1] != blamed)
    ]
    return min(rivals, key=lambda level: _faults(refit(level)), default=None)


def _gentle_manoeuvre(case: _Case) -> float | None:
    return next((level for level in case.ladder.gentle() if 0 < _faults(case.ladder.refit(level)) <= FEW_PHASES), None)


def _faults(fit: Fit) -> float:
    """How many phases a fit must leave out; infinite if that is not enough."""
    return float(fit.rejected[1].sum()) if is_sound(fit) else np.inf


def _of_slips(case: _Case, slipped: Mask, jump_m: Floats, level: float) -> Diagnosis:
    """A manoeuvre must be widened if it loses more than a few of the phases that measure it."""
    if level and not _are_half_cycles(case, slipped, jump_m):
        receiver = case.model.channels.receiver
        slipped = case.heard & np.isin(receiver, receiver[slipped])
    return Diagnosis(slipped, jump_m, case.ladder.unwatched(level) if level and slipped.sum() > FEW_PHASES else level)


def _are_half_cycles(case: _Case, slipped: Mask, jump_m: Floats) -> bool:
    """Only that vouches for the blame in a manoeuvre. With the turn left free, a craft has about one phase to spare, so
    two slips fit as well as odd jumps on other phases of the same craft.
    """
    cycles = (jump_m / case.model.channels.wavelength_m)[slipped]
    return every(np.abs(cycles - np.rint(2 * cycles) / 2) < _HALF_WITHIN_CYCLES)


def _with_faulty_aids(case: _Case, found: Diagnosis) -> Diagnosis:
    """With the aids that the radio contradicts; and all of a craft's, if they quarrel and it cannot take sides."""
    if not (aids := case.model.aids):
        return found

    def owners(rows: dict[str, Mask]) -> set[str]:
        return {craft for aid in aids if some(rows[aid.name]) for craft, _ in aid.sources(rows[aid.name])}

    contradicted = case.ladder.refit(found.manoeuvre_m_s2, with_aids=False).others_rejected
    undecided = owners(case.fit.others_rejected) - owners(contradicted)
    return replace(found, faulty_aids={aid.name: contradicted[aid.name] | aid.rows_of(undecided) for aid in aids})
