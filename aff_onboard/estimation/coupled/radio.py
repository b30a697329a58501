"""What is kept of each channel between the craft: its pace, its noise, its arc of lock and its integer."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, some
from aff_onboard.epoch import Epoch
from aff_onboard.estimate import Event
from aff_onboard.estimation.coupled.arcs import ArcFollower, Followed, informative
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.cadence import Cadence
from aff_onboard.estimation.coupled.curvature import TurnAllowance
from aff_onboard.estimation.coupled.faults.hidden_slips import hidden_slips, slips_in_a_gap
from aff_onboard.estimation.coupled.fixing import Fixer, Resolved
from aff_onboard.estimation.coupled.prediction import Prediction
from aff_onboard.estimation.coupled.update import Fit, Problem
from aff_onboard.estimation.coupled.weighting import problem_of
from aff_onboard.estimation.model.health import Health
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.reporting import Usage


class Radio:
    def __init__(self, model: Model, health: Health, fixes: bool = True) -> None:
        self._geometry, self._health = model.geometry, health
        self._arcs, self._turns = ArcFollower(model.geometry), TurnAllowance(model.geometry)
        self._fixer, self.cadence = Fixer(model.geometry, fixes), Cadence(model.channels)
        # Of the epoch in hand:
        self._rest_s: Floats | None = None
        self.opened = np.zeros(len(model.channels), dtype=bool)  # the phases that begin a new arc

    def save(self) -> dict[str, Any]:
        return self._arcs.save() | self._turns.save() | self._fixer.save() | self.cadence.save()

    def restore(self, stored: Mapping[str, Any]) -> None:
        for part in (self._arcs, self._turns, self._fixer, self.cadence):
            part.restore(stored)

    def resume(self) -> None:
        self._arcs.resume()

    @property
    def follows_a_restart(self) -> bool:
        """With stored integers, after a gap that the motion model cannot bridge."""
        return self._arcs.on_trial

    @property
    def regained(self) -> Mask:
        """The channels that begin a new arc after a silence."""
        return self.opened & self._arcs.were_silent

    # Before the update.

    def listen(self, epoch: Epoch, dt_s: float) -> None:
        self._rest_s = self.cadence.rest_s(epoch, dt_s)

    def follow(self, belief: Belief, prediction: Prediction) -> tuple[Belief, list[Event]]:
        """With a constant for each arc that goes on or begins."""
        followed = self._arcs.follow(belief, prediction, self._rest_s)
        self.opened = followed.opened
        self._health.note_locks(followed.opened)
        return followed.belief, followed.events

    def problem(self, belief: Belief, prediction: Prediction) -> Problem:
        return problem_of(belief, prediction, self._health.sigmas_m(prediction.epoch))

    def with_curvature_noise(self, belief: Belief, problem: Problem) -> Belief:
        return self._turns.added_to(belief, problem.transition.dt_s, self._arcs.returning) if problem.curved else belief

    # Cycle slips.

    def reopen(self, belief: Belief, prediction: Prediction, slipped: Mask, jump_m: Floats) -> Followed:
        """New arcs for phases that have slipped."""
        self._fixer.note_slips(slipped, jump_m)
        followed = self._arcs.reopen(belief, prediction, slipped, jump_m)
        self.opened = self.opened | followed.opened
        self._health.note_locks(followed.opened)
        return followed

    def doubt(self, belief: Belief, prediction: Prediction, suspect: Mask, jump_m: Floats) -> Followed:
        """New arcs for phases that may have."""
        followed = self._arcs.reopen(belief, prediction, suspect, jump_m, certain=False)
        self.opened = self.opened | followed.opened
        return followed

    def lacks_redundancy(self, belief: Belief, fit: Fit) -> bool:
        """Whether a fix is checked by less than the formation was built with."""
        ambiguities = belief.ambiguities
        whole = ambiguities.all_validated and every(fit.used) and not self._health.doubts_any()
        return not whole and some(ambiguities.validated)

    def suspects(self, belief: Belief, fit: Fit, partly_heard: Mask) -> tuple[Mask, Floats]:
        """The phases that may have slipped unseen, and their apparent jumps."""
        validated = belief.ambiguities.validated
        if self.follows_a_restart:
            suspect, jump_m = slips_in_a_gap(self._geometry, fit, validated, belief.partials_at), fit.residual_m[1]
        else:
            suspect, jump_m = hidden_slips(self._geometry, fit, validated, partly_heard)
        return suspect & ~self.opened, jump_m

    # After the update.

    def is_regular(self, fit: Fit) -> bool:
        """Whether the epoch came at the usual interval, with every measurement at its nominal weight."""
        nominal = every(fit.sigma_m == self._geometry.nominal_sigma_m)
        return fit.problem.coasted and self._arcs.regular and nominal and every(fit.used)

    def resolve(self, posterior: Belief, fit: Fit, ranges_are_biased: bool) -> Resolved:
        self._health.learn_noise(fit.score[1], fit.used[1])
        return self._fixer.resolve(posterior, fit.motion_root, fit.used[1], ranges_are_biased)

    def usage(self, belief: Belief, fit: Fit, residual_m: Floats, events: list[Event]) -> Usage:
        resting = None if self._rest_s is None else self.cadence.resting(self._rest_s)
        used, ambiguities = informative(belief, fit.used, self.opened), belief.ambiguities
        return Usage(residual_m, used, ambiguities.validated, events, resting, ambiguities.tracked)
