"""The radio between the craft, beside satellites. They place the craft, so it needs no start of its own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aff_onboard.arrays import Mask, some
from aff_onboard.epoch import Epoch
from aff_onboard.estimate import Event
from aff_onboard.estimation.coupled.arcs import ArcFollower, Followed, informative
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.cadence import Cadence
from aff_onboard.estimation.coupled.curvature import TurnAllowance
from aff_onboard.estimation.coupled.faults.hidden_slips import hidden_slips
from aff_onboard.estimation.coupled.fixing import Fixer, Resolved
from aff_onboard.estimation.coupled.prediction import Prediction
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.coupled.weighting import problem_of
from aff_onboard.estimation.model.health import Health
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.reporting import Usage


class Radio:
    def __init__(self, model: Model, health: Health) -> None:
        self._geometry, self._health = model.geometry, health
        self._arcs, self._turns = ArcFollower(model.geometry), TurnAllowance(model.geometry)
        self._fixer, self._cadence = Fixer(model.geometry), Cadence(model.channels)

    def save(self) -> dict[str, Any]:
        return self._arcs.save() | self._turns.save() | self._fixer.save() | self._cadence.save()

    def restore(self, stored: Mapping[str, Any]) -> None:
        for part in (self._arcs, self._turns, self._fixer, self._cadence):
            part.restore(stored)

    def resume(self) -> None:
        self._arcs.resume()

    def listen(self, epoch: Epoch, dt_s: float) -> None:
        self._rest_s = self._cadence.rest_s(epoch, dt_s)

    def follow(self, belief: Belief, prediction: Prediction) -> tuple[Belief, list[Event]]:
        self._opened = np.zeros(len(self._geometry.channels), dtype=bool)
        belief, events = self._taken(self._arcs.follow(belief, prediction, self._rest_s))
        if problem_of(belief, prediction, self._health.sigmas_m(prediction.epoch)).curved:
            belief = self._turns.added_to(belief, prediction.dt_s, self._arcs.returning)
        return belief, events

    def reopen(self, belief: Belief, prediction: Prediction, fit: Fit, slipped: Mask) -> tuple[Belief, list[Event]]:
        self._fixer.note_slips(slipped, fit.residual_m[1])
        return self._taken(self._arcs.reopen(belief, prediction, slipped, fit.residual_m[1]))

    def doubt_hidden_slips(self, belief: Belief, prediction: Prediction, fit: Fit) -> tuple[Belief, list[Event]]:
        suspect, jump_m = hidden_slips(self._geometry, fit, belief.ambiguities.validated, ~prediction.held)
        if not some(suspect := suspect & ~self._opened):
            return belief, []
        return self._taken(self._arcs.reopen(belief, prediction, suspect, jump_m, certain=False), relocked=False)

    def resolve(self, posterior: Belief, fit: Fit) -> tuple[Resolved, Usage]:
        self._health.learn_noise(fit.score[1], fit.used[1])
        resolved = self._fixer.resolve(posterior, fit.motion_root, fit.used[1], ranges_are_biased=False)
        ambiguities, resting = resolved.belief.ambiguities, None
        if self._rest_s is not None:
            resting = self._cadence.resting(self._rest_s)
        residual_m = np.where(fit.used | fit.rejected, fit.residual_m, np.nan)
        used = informative(resolved.belief, fit.used, self._opened)
        return resolved, Usage(residual_m, used, ambiguities.validated, [], resting, ambiguities.tracked)

    def _taken(self, followed: Followed, relocked: bool = True) -> tuple[Belief, list[Event]]:
        self._opened = self._opened | followed.opened
        if relocked:
            self._health.note_locks(followed.opened)
        return followed.belief, followed.events
