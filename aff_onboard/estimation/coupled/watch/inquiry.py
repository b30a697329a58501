"""An inquiry into why the data contradict the file: trials that go over the last epochs, and then keep up with them."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, ClassVar

import numpy as np

from aff_onboard.epoch import Epoch
from aff_onboard.estimate import FileWarning
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.watch.amendments import Amendment, proposed
from aff_onboard.estimation.coupled.watch.evidence import Evidence, Freed, departure
from aff_onboard.estimation.coupled.watch.findings import Finding
from aff_onboard.estimation.coupled.watch.ranking import AGAINST_A_MISTAKE, TO_STAND_OUT, Ranking, ranked
from aff_onboard.estimation.coupled.watch.trial import Trial
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.stored import Stored, prefixed, under
from aff_onboard.formation import Formation

_EPOCHS_A_STEP = 8  # while it catches up, so that no epoch waits long
_LEAST_EPOCHS, _MOST_EPOCHS_BETWEEN, _GROWTH = 8, 32, 1 / 8  # between rankings
_MEASURED_SHARE = 0.25  # of an estimate's size: with a larger sigma, turning would still tell much
_HOPELESS = 1000.0  # a trial whose odds are this far behind is not flown on


class Inquiry(Stored):
    STORED: ClassVar = {key: f"_{key}" for key in ("time_ns", "ranked_at")}

    def __init__(self, formation: Formation, amendments: Sequence[Amendment], navigated: bool) -> None:
        self._navigated, self._time_ns, self._ranked_at = navigated, -(2**63), 0
        self._trials = [Trial(formation, amendment, navigated) for amendment in (None, *amendments)]

    @classmethod
    def opened(cls, formation: Formation, epochs: Sequence[Epoch], belief: Belief, navigated: bool) -> "Inquiry":
        """`belief` is that of the filter in trouble."""
        inquiry = cls(formation, proposed(Model(formation), epochs), navigated)
        for trial in inquiry._trials:
            trial.filter.take_orbit(belief, navigated)
        return inquiry

    def save(self) -> dict[str, Any]:
        amendments = [asdict(trial.amendment) for trial in self._trials if trial.amendment]
        saved = super().save() | {"amendments": json.dumps(amendments), "navigated": self._navigated}
        return saved | {k: v for n, trial in enumerate(self._trials) for k, v in prefixed(str(n), trial.save()).items()}

    @classmethod
    def restored(cls, formation: Formation, stored: Mapping[str, Any]) -> "Inquiry":
        inquiry = cls(formation, [Amendment(**each) for each in json.loads(stored["amendments"])], stored["navigated"])
        inquiry.restore(stored)
        for number, trial in enumerate(inquiry._trials):
            trial.restore(under(str(number), stored))
        return inquiry

    @property
    def as_it_is(self) -> Trial:
        """The trial that amends nothing."""
        return self._trials[0]

    def follow(self, epochs: Iterable[Epoch]) -> bool:
        """Fly on through the epochs that are new to it. Whether it has caught up, and has enough for a new ranking."""
        waiting = [epoch for epoch in epochs if epoch.time_ns > self._time_ns]
        for epoch in waiting[:_EPOCHS_A_STEP]:
            self._time_ns = epoch.time_ns
            for trial in self._trials:
                trial.step(epoch)
        count = self.as_it_is.epochs
        between = min(max(_GROWTH * count, _LEAST_EPOCHS), _MOST_EPOCHS_BETWEEN)
        return len(waiting) <= _EPOCHS_A_STEP and count >= self._ranked_at + between

    def verdict(self) -> Finding | None:
        """None if nothing beats the file."""
        self._ranked_at, judged = self.as_it_is.epochs, []
        for trial in self._trials:
            evidence = trial.evidence()
            ranking = None if evidence is None else ranked(evidence, trial.hypotheses)
            # The trials have the same states, so their likelihoods differ as their chi-squares do.
            log_odds = -trial.chi_square / 2 + (0.0 if ranking is None else ranking.log_odds)
            log_odds -= 0.0 if trial.amendment is None else AGAINST_A_MISTAKE + trial.amendment.against
            judged.append((log_odds, trial, evidence, ranking))
        most, best, evidence, ranking = max(judged, key=lambda each: each[0])
        self._trials = [trial for odds, trial, _, _ in judged if odds > most - _HOPELESS or trial.amendment is None]
        if best.amendment is None:
            return None if evidence is None or ranking is None else _of_hypotheses(best, evidence, ranking)
        close = [trial.amendment for odds, trial, _, _ in judged if odds > most - TO_STAND_OUT and trial.amendment]
        if len(close) > 1:
            return Finding([_undecided([each.noun for each in close])], blocks=True)
        return best.amendment.finding(len(best.file.formation.crafts_with("star_tracker")))


def _of_hypotheses(trial: Trial, evidence: Evidence, ranking: Ranking) -> Finding | None:
    """The named ones' warnings, one more for all the rivals, and a model that allows for every one of them."""
    sets: dict[int, Freed] = dict.fromkeys(sorted(ranking.named), ranking.best) | ranking.rivals
    warnings, changes = [], {}
    for place, freed in sets.items():
        hypothesis, fitted = trial.hypotheses[place], evidence.fitted(freed)
        estimate = departure(hypothesis, trial.file, fitted.state)[0]
        changes |= hypothesis.freed_by if hypothesis.adopted_by is None else hypothesis.adopted_by(estimate)
        if place not in ranking.named:
            continue
        if hypothesis.warnings is not None:
            warnings += hypothesis.warnings(fitted, trial.file.formation)
            continue
        is_vague = np.linalg.norm(fitted.rows[hypothesis.block]) > _MEASURED_SHARE * np.linalg.norm(estimate)
        warning = FileWarning(hypothesis.craft, hypothesis.key, hypothesis.words(estimate))
        warnings.append(replace(warning, needs_turning=bool(hypothesis.needs_turning and is_vague)))
    if rivals := [trial.hypotheses[place] for place in ranking.rivals]:
        nouns = [f"{each.craft}'s {each.noun}" if each.craft else f"the {each.noun}" for each in rivals]
        warnings.append(_undecided(nouns))
    keeps_the_fix = all(trial.hypotheses[place].keeps_the_fix for place in sets)
    return Finding(warnings, changes, keeps_the_fix=keeps_the_fix) if sets else None


def _undecided(nouns: list[str]) -> FileWarning:
    cause = f"the data contradict the file, but do not yet tell these apart: {'; '.join(nouns)}"
    return FileWarning("", "", cause, needs_turning=True)
