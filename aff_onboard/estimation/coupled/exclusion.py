"""Fault exclusion in one epoch: each step takes a fit, and returns one that is free of a kind of fault.

A phase is excluded by giving it a new constant, an aid by leaving its reading out, and a manoeuvre by process noise.
"""

from dataclasses import dataclass, replace

from aff_onboard.arrays import Mask, some
from aff_onboard.estimate import Event
from aff_onboard.estimation.coupled.account import left_out_events
from aff_onboard.estimation.coupled.arcs import Followed
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.curvature import LINEAR_SIGMA_RAD
from aff_onboard.estimation.coupled.faults.detection import Contradiction, is_routine, is_usable
from aff_onboard.estimation.coupled.faults.diagnosis import FEW_PHASES, diagnose
from aff_onboard.estimation.coupled.faults.hidden_slips import hides_a_craft_slip
from aff_onboard.estimation.coupled.prediction import Prediction
from aff_onboard.estimation.coupled.process_noise import ProcessNoise
from aff_onboard.estimation.coupled.radio import Radio
from aff_onboard.estimation.coupled.update import Fit, Problem, update
from aff_onboard.estimation.coupled.weighting import reweighted


@dataclass(slots=True)
class Exclusion:
    belief: Belief  # from before the epoch; it loses the constants of the phases that slipped
    prediction: Prediction
    noise: ProcessNoise
    radio: Radio
    events: list[Event]  # is added to
    reopened: Mask  # the phases that were given new constants here

    def of_detected_faults(self, fit: Fit) -> Fit:
        """Those that fail the gate."""
        if fit.problem.curved and fit.problem.coasted:
            self._believe_returning_ranges(fit)
        if is_routine(fit):
            return fit

        def refit(manoeuvre_m_s2: float, with_phases: bool = True, with_aids: bool = True) -> Fit:
            return self._fit(fit.problem, manoeuvre_m_s2, with_phases, with_aids)

        model, prediction = self.belief.model, self.prediction
        diagnosis = diagnose(model, fit, refit, self.noise.manoeuvre_m_s2)
        self._allowed(self.noise.allow(diagnosis.manoeuvre_m_s2))
        self._take(self.radio.reopen(self.belief, prediction, diagnosis.slipped, diagnosis.jump_m))
        for aid in model.aids:
            if (rows := diagnosis.faulty_aids.get(aid.name)) is not None and some(rows):
                prediction = replace(prediction, epoch=aid.without(prediction.epoch, rows))
                self.events += left_out_events(aid, rows)
        return _usable(self._fit(self.radio.problem(self.belief, prediction), diagnosis.manoeuvre_m_s2))

    def of_hidden_slips(self, fit: Fit) -> Fit:
        """Those that pass for motion: after a restart, or while a prediction is vague or a fix lacks redundancy."""
        noise, dt_s = self.noise, self.prediction.dt_s
        if not (self.radio.follows_a_restart or noise.is_strained() or self.radio.lacks_redundancy(self.belief, fit)):
            return fit
        suspect, jump_m = self.radio.suspects(self.belief, fit, noise.partly_heard)
        watched = not (noise.hides_slips(dt_s) or self.radio.follows_a_restart)
        if not (some(suspect) or (watched and noise.manoeuvre_m_s2 and self._loses_the_manoeuvre(fit))):
            return fit
        if watched:
            self._allowed(noise.allow_unwatched(dt_s))
        self._take(self.radio.doubt(self.belief, self.prediction, suspect, jump_m))
        return _usable(self._fit(fit.problem, noise.manoeuvre_m_s2))

    def of_a_lag(self, fit: Fit) -> Fit:
        """A manoeuvre that only the sum of several epochs has shown."""
        self._allowed(self.noise.allow_unwatched(self.prediction.dt_s))
        return self._refitted(fit.problem) or fit

    def of_unlikely_ranges(self, fit: Fit) -> Fit:
        """They passed the gate, and are only weighed down."""
        return fit if (problem := reweighted(fit)) is None else self._refitted(problem) or fit

    def _believe_returning_ranges(self, fit: Fit) -> None:
        """While an antenna was unheard, a vague attitude may have wandered along a curve, so it cannot overrule all of
        that antenna's ranges. One of several is likelier to be stale or an outlier.
        """
        model, antennas = self.belief.model, self.belief.model.geometry.rx_antennas
        vague = model.freedom.worst_angle(self.belief.sigma[0]) > LINEAR_SIGMA_RAD
        astray = fit.rejected[0] & self.radio.regained & vague[model.channels.receiver]
        if some(astray) and some(astray := astray & (antennas @ (fit.used[0] @ antennas) == 0)):
            name = model.channels.names[model.channels.receiver[astray.argmax()]]
            raise Contradiction(f"the ranges that {name} hears again disagree with its vague attitude")

    def _loses_the_manoeuvre(self, fit: Fit) -> bool:
        """Whether the phases that followed it have begun new arcs, or may have slipped together."""
        return self.radio.opened.sum() > FEW_PHASES or hides_a_craft_slip(self.belief.model.geometry, fit)

    def _allowed(self, events: list[Event]) -> None:
        self.events += events
        self.belief = self.noise.releasing_unwatched(self.belief, self.prediction.dt_s)

    def _take(self, followed: Followed) -> None:
        self.belief, self.reopened = followed.belief, self.reopened | followed.opened
        self.events += followed.events

    def _refitted(self, problem: Problem) -> Fit | None:
        return fit if is_usable(fit := self._fit(problem, self.noise.manoeuvre_m_s2)) else None

    def _fit(self, problem: Problem, manoeuvre_m_s2: float, with_phases: bool = True, with_aids: bool = True) -> Fit:
        return update(self.belief, self.noise.allowing(self.belief, problem, manoeuvre_m_s2), with_phases, with_aids)


def _usable(fit: Fit) -> Fit:
    if not is_usable(fit):
        raise Contradiction("the measurements fit neither the prediction nor a manoeuvre")
    return fit
