"""An inquiry into why the data contradict the file: trials that go over the last epochs, and then keep up with them."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, ClassVar

import numpy as np

from aff_onboard.epoch import Epoch
from aff_onboard.estimate import FileWarning
from aff_onboard.estimation.coupled.filter import CoupledFilter
from aff_onboard.estimation.coupled.watch import unexplained
from aff_onboard.estimation.coupled.watch.amendments import Amendment, proposed
from aff_onboard.estimation.coupled.watch.evidence import Evidence, Freed, departure
from aff_onboard.estimation.coupled.watch.findings import Finding, worded
from aff_onboard.estimation.coupled.watch.ranking import AGAINST_A_MISTAKE, TO_STAND_OUT, Ranking, ranked
from aff_onboard.estimation.coupled.watch.trial import Trial
from aff_onboard.estimation.coupled.watch.window import EPOCHS
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.stored import Stored, prefixed, under
from aff_onboard.formation import Formation

# While it catches up, so that no epoch waits long: eight of the paper's epochs at a step, and at least two of any.
_CHANNELS_A_STEP, _EPOCHS_A_STEP = 144, (2, 8)
_SAME_ODDS = 0.5  # as a logarithm
_LEAST_EPOCHS, _MOST_EPOCHS_BETWEEN, _GROWTH = 8, 32, 1 / 8  # between rankings
_HOPELESS = 400.0  # in chi-square: a trial that is this far behind is not ranked, nor an amended one flown on


class Inquiry(Stored):
    STORED: ClassVar = {"ranked_at": "_ranked_at", "doubts_the_sensors": "doubts_the_sensors"}

    def __init__(self, formation: Formation, navigated: bool, amendments: Sequence[Amendment], of_forces: bool) -> None:
        self._navigated, self._ranked_at = navigated, 0
        self.doubts_the_sensors = False  # until the filter shows a symptom of theirs, only a force can be named
        self._trials = [Trial(formation, navigated, amendment) for amendment in (None, *amendments)]
        self._of_forces = [Trial(formation, navigated, of_forces=True)] if of_forces else []

    @classmethod
    def opened(
        cls, formation: Formation, epochs: Sequence[Epoch], troubled: CoupledFilter, of_forces: bool
    ) -> "Inquiry":
        inquiry = cls(formation, troubled.navigated, proposed(Model(formation), epochs), of_forces)
        for trial in inquiry._trials + inquiry._of_forces:
            trial.filter.take_orbit(troubled.belief, troubled.navigated)
        return inquiry

    def save(self) -> dict[str, Any]:
        amendments = json.dumps([asdict(trial.amendment) for trial in self._trials if trial.amendment])
        saved = super().save() | {"amendments": amendments, "navigated": self._navigated, "forces": self.tries_forces}
        for number, trial in enumerate(self._trials + self._of_forces):
            saved |= prefixed(str(number), trial.save())
        return saved

    @classmethod
    def restored(cls, formation: Formation, stored: Mapping[str, Any]) -> "Inquiry":
        amendments = [Amendment(**each) for each in json.loads(stored["amendments"])]
        inquiry = cls(formation, stored["navigated"], amendments, stored["forces"])
        inquiry.restore(stored)
        for number, trial in enumerate(inquiry._trials + inquiry._of_forces):
            trial.restore(under(str(number), stored))
        return inquiry

    @property
    def as_it_is(self) -> Trial:
        """The trial that amends nothing."""
        return self._trials[0]

    @property
    def tries_forces(self) -> bool:
        return bool(self._of_forces)

    @property
    def _flying(self) -> list[Trial]:
        """The sensors' trials cost the most, and wait until the sensors are in doubt."""
        return self._trials * self.doubts_the_sensors + self._of_forces

    @property
    def _epochs(self) -> int:
        return max(trial.epochs for trial in self._flying)

    def follow(self, window: Sequence[Epoch], reweighed: Callable[[Epoch], Epoch]) -> bool:
        """Fly on through the epochs that are new to it. Whether it has caught up, and has enough for a new ranking."""
        at_a_step = int(np.clip(_CHANNELS_A_STEP // len(self.as_it_is.file.channels), *_EPOCHS_A_STEP))
        for trial in self._flying:
            for epoch in trial.unseen(window)[:at_a_step]:
                trial.step(reweighed(epoch))
        between = min(max(_GROWTH * self._epochs, _LEAST_EPOCHS), _MOST_EPOCHS_BETWEEN)
        return not any(trial.unseen(window) for trial in self._flying) and self._epochs >= self._ranked_at + between

    def verdict(self, refused: bool, failing: bool) -> Finding | None:
        """None if the file may be right. The filter may have `refused` all integers, or be `failing` in any way."""
        self._ranked_at, trial = self._epochs, self.as_it_is
        if not self.doubts_the_sensors:
            return next(map(_of_forces, self._of_forces), None)
        evidence = trial.evidence()
        verdict = self._of_sensors(evidence, refused) or next(map(_of_forces, self._of_forces), None)
        if verdict is not None and verdict.warnings[0].key:
            return verdict
        if found := unexplained.mostly_left_out(trial):
            return found
        if verdict is None and refused and (evidence is None or evidence.for_the_integers() < TO_STAND_OUT):
            return (evidence and _of_suspects(trial, evidence)) or unexplained.NO_INTEGERS
        return verdict or (unexplained.STARTING_OVER if failing and trial.epochs >= EPOCHS / 2 else None)

    def _of_sensors(self, as_it_is: Evidence | None, refused: bool) -> Finding | None:
        judged, least = [], min(trial.chi_square for trial in self._trials)
        for trial in self._trials:
            evidence = as_it_is if trial.amendment is None else trial.evidence()
            evidence = evidence if trial.chi_square < least + _HOPELESS else None
            ranking = None if evidence is None else ranked(evidence, trial.hypotheses)
            # The trials have the same states, so their likelihoods differ as their chi-squares do.
            log_odds = -trial.chi_square / 2 + (0.0 if ranking is None else ranking.log_odds)
            log_odds -= 0.0 if trial.amendment is None else AGAINST_A_MISTAKE + trial.amendment.against
            judged.append((log_odds, trial, evidence, ranking))
        most, best, evidence, ranking = max(judged, key=lambda each: each[0])
        self._trials = [each for each in self._trials if each.chi_square < least + _HOPELESS or each.amendment is None]
        if best.amendment is None:
            if evidence is None or ranking is None or (refused and _leaves_the_integers(evidence, ranking)):
                return None
            return _of_hypotheses(best, evidence, ranking)
        close = [trial.amendment for odds, trial, _, _ in judged if odds > most - TO_STAND_OUT and trial.amendment]
        if len(close) > 1:
            return Finding([_undecided([each.noun for each in close])], blocks=True, lapses=True)
        return best.amendment.finding(len(best.file.formation.crafts_with("star_tracker")))


def _of_hypotheses(trial: Trial, evidence: Evidence, ranking: Ranking) -> Finding | None:
    """The named ones' warnings, one more for all the rivals, and a model that allows for every one of them."""
    sets: dict[int, Freed] = dict.fromkeys(sorted(ranking.named), ranking.best) | ranking.rivals
    warnings, changes = [], dict[str, Any]()
    for place, freed in sets.items():
        hypothesis, fitted = trial.hypotheses[place], evidence.fitted(freed)
        estimate = departure(hypothesis, trial.file, fitted.state)[0]
        changes |= hypothesis.freed_by if hypothesis.adopted_by is None else hypothesis.adopted_by(estimate)
        if place in ranking.named:
            warnings += worded(hypothesis, trial.file, fitted)
    if rivals := [trial.hypotheses[place] for place in ranking.rivals]:
        nouns = [f"{each.craft}'s {each.noun}" if each.craft else f"the {each.noun}" for each in rivals]
        warnings.append(_undecided(nouns))
    if sets and not trial.fits:
        return Finding([unexplained.NO_FIT], changes, lapses=True)
    keeps_the_fix = all(trial.hypotheses[place].keeps_the_fix for place in sets)
    return Finding(warnings, changes, keeps_the_fix=keeps_the_fix) if sets else None


def _leaves_the_integers(evidence: Evidence, ranking: Ranking) -> bool:
    """Whether they stay in doubt, much as they were: then what is named cannot be why the filter has refused them."""
    before, after = evidence.for_the_integers(), evidence.for_the_integers(ranking.named)
    return bool(ranking.named) and before < TO_STAND_OUT and abs(after - before) < _SAME_ODDS


def _of_forces(trial: Trial) -> Finding | None:
    """This trial takes the sensors on trust, so it counts only if they give no sign against that."""
    if not trial.fits or (evidence := trial.evidence()) is None:
        return None
    return _of_hypotheses(trial, evidence, ranked(evidence, trial.hypotheses))


def _of_suspects(trial: Trial, evidence: Evidence) -> Finding | None:
    """That no integers fit is proof of some mistake, so the likeliest are allowed for, though none can be named."""
    ranking = ranked(evidence, trial.hypotheses, against=0.0)
    rivals = dict.fromkeys(sorted(ranking.named), ranking.best) | ranking.rivals
    finding = _of_hypotheses(trial, evidence, replace(ranking, named=frozenset(), rivals=rivals))
    return finding and replace(finding, warnings=unexplained.NO_INTEGERS.warnings, lapses=True)


def _undecided(nouns: list[str]) -> FileWarning:
    cause = f"the data contradict the file, but do not yet tell these apart: {'; '.join(nouns)}"
    return FileWarning("", "", cause, needs_turning=True)
