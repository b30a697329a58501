"""The paper's stages on one square-root information state, cross-covariances kept."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats, Mask, every, some
from aff_onboard.epoch import Epoch
from aff_onboard.estimate import Estimate, Event
from aff_onboard.estimation.coupled.account import Trace, left_out_events, outlier_events, shown_residuals_m
from aff_onboard.estimation.coupled.arcs import ArcFollower, Followed, informative
from aff_onboard.estimation.coupled.belief import Belief, motion_sigma
from aff_onboard.estimation.coupled.cadence import Cadence
from aff_onboard.estimation.coupled.curvature import TurnAllowance
from aff_onboard.estimation.coupled.faults.diagnosis import FEW_PHASES, diagnose, is_routine, is_usable
from aff_onboard.estimation.coupled.faults.hidden_slips import hidden_slips, hides_a_craft_slip
from aff_onboard.estimation.coupled.faults.motion_monitor import MotionMonitor
from aff_onboard.estimation.coupled.faults.protection import HiddenErrors
from aff_onboard.estimation.coupled.faults.range_monitor import RangeMonitor
from aff_onboard.estimation.coupled.faults.unchecked import UncheckedReadings
from aff_onboard.estimation.coupled.fixing import NO_INTEGERS_FIT, Fixer, Resolved
from aff_onboard.estimation.coupled.orbit import OrbitKeeper
from aff_onboard.estimation.coupled.prediction import Prediction, Predictor
from aff_onboard.estimation.coupled.process_noise import ProcessNoise
from aff_onboard.estimation.coupled.starting.start import Start
from aff_onboard.estimation.coupled.steadiness import Steadiness
from aff_onboard.estimation.coupled.update import Fit, Problem, update
from aff_onboard.estimation.coupled.weighting import problem_of, reweighted
from aff_onboard.estimation.model.declarations import Transition
from aff_onboard.estimation.model.forces.orbit import orbit_of
from aff_onboard.estimation.model.health import Health
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.observability import require_observable
from aff_onboard.estimation.model.terms.line_bias import LINE_BIAS, are_free
from aff_onboard.estimation.reporting import Reporter, Uncertainty, Usage
from aff_onboard.estimation.start.readings import WaitingReadings, without_reading
from aff_onboard.formation import Formation


class CoupledFilter:
    def __init__(self, formation: Formation, covariance: bool = False, fixes: bool = True) -> None:
        """Unless it `fixes`, its integers stay float."""
        self.formation, self._covariance = formation, covariance
        self.model = model = Model(formation)
        require_observable(model.geometry)
        self.time_ns: int | None = None
        self.trace: Trace | None = None
        self._belief = Belief.prior(model)
        self._health, self._noise, self._predictor = Health(model.geometry), ProcessNoise(model), Predictor(model)
        self._arcs, self._turns = ArcFollower(model.geometry), TurnAllowance(model.geometry)
        self._fixer, self._reporter = Fixer(model.geometry, fixes), Reporter(model.geometry, covariance)
        self._cadence, self._start = Cadence(model.channels), Start(model, fixes)
        self._range_monitor, self._hidden = RangeMonitor(model.geometry), HiddenErrors(model.geometry)
        self._motion_monitor, self._steadiness = MotionMonitor(model.geometry), Steadiness()
        self._orbit, self._readings = OrbitKeeper(model), WaitingReadings(model.geometry)
        self._unchecked = UncheckedReadings(model.geometry)
        # Of the epoch in hand:
        self._events: list[Event] = []
        self._rest_s: Floats | None = None
        self._opened = self._no_channels = np.zeros(len(model.channels), dtype=bool)

    def step(self, epoch: Epoch) -> Estimate:
        dt_s = 1.0 if self.time_ns is None else (epoch.time_ns - self.time_ns) / NS_PER_S
        self.time_ns, self.trace = epoch.time_ns, None
        if self.model.drifting:
            transition = Transition(dt_s, self._noise.acceleration(self._belief, dt_s, self._noise.manoeuvre_m_s2))
            self._belief = self._belief.drifted(epoch, transition)
        was_frozen = self._health.frozen_trackers
        epoch, self._events = self._health.without_frozen(epoch)
        if self._events:
            self._doubt_stale_trackers(self._health.frozen_trackers & ~was_frozen)
        self._rest_s = self._cadence.rest_s(epoch, dt_s)
        if not self.formation.uses_array_frame:
            epoch, events = self._orbit.without_impossible_fixes(epoch)
            epoch, self._events = self._readings.passed_on(epoch, dt_s, self._predictor.held), self._events + events
        estimate = self._estimate(epoch, dt_s)
        if self.formation.orbit is not None:
            self._belief, events = self._orbit.checked(self._belief, epoch, self._predictor.held)
            if events:  # a window would bring the old orbit back
                self._start.close()
            estimate.orbit, estimate.events = orbit_of(self._belief.state), estimate.events + events
        return estimate

    def _estimate(self, epoch: Epoch, dt_s: float) -> Estimate:
        for _ in range(2):  # from what is known; and if the epoch contradicts that, from nothing
            try:
                return self._advance(epoch, dt_s)
            except _Contradicted as error:
                self._start_over(str(error), error.keeps_line_biases, discredited=error.disputed is not None)
                epoch = epoch.without(ranges=False if error.disputed is None else error.disputed)
                epoch = epoch if error.tracker is None else without_reading(epoch, error.tracker)
            except (np.linalg.LinAlgError, ArithmeticError) as error:
                self._start_over(str(error))
        return self._unsolved(epoch, self._events[-1].cause)

    def _advance(self, epoch: Epoch, dt_s: float) -> Estimate:
        prediction = self._predict(epoch, dt_s)
        if not prediction.coasted and every(self.model.channels.touches @ ~prediction.held):
            self._forget()
            self._start.open(self._belief, self._no_channels, prediction.fresh)
            self._start.add(self._belief, epoch, prediction.transition, None, prediction.held)
            return self._unsolved(epoch)
        self._take(self._arcs.follow(self._belief, prediction, self._rest_s), continued=prediction.continued)
        first = fit = self._update(prediction)
        if not is_routine(fit):
            fit = self._explain(prediction, fit)
        if self._could_hide_slips(fit):
            fit = self._doubt_hidden_slips(prediction, fit)
        if self._motion_monitor.lags(fit):
            fit = self._catch_up(fit)
        fit = self._weigh_down_unlikely_ranges(fit)
        if (craft := self._unchecked.disputed(first, fit)) is not None:
            name = self.formation.names[craft]
            raise _Contradicted(f"{name}'s star tracker disagrees with the reading that placed it", tracker=craft)
        self._check_against_ranges(fit)
        self._accept(fit)
        resolved = self._resolve_integers(fit)
        self._start.add(self._belief, epoch, fit.problem.transition, fit, self._predictor.held)
        return self._report(epoch, prediction, first, fit, resolved)

    @property
    def belief(self) -> Belief:
        return self._belief

    @property
    def navigated(self) -> bool:
        return self._orbit.navigated

    def take_orbit(self, other: Belief, navigated: bool) -> None:
        """Before its first epoch, from a filter that has been contradicted."""
        self._orbit.navigated = navigated
        self._belief = self._orbit.kept(self._belief, other, contradicted=True)

    def bearings(self, epoch: Epoch) -> Floats | None:
        return self._predictor.bearings(epoch)

    def resume(self) -> None:
        self._arcs.resume()

    def save(self) -> dict[str, Any]:
        parts = (self._belief, *self._parts())
        return {"time_ns": self.time_ns} | {key: value for part in parts for key, value in part.save().items()}

    def restore(self, stored: Mapping[str, Any]) -> None:
        self.time_ns, self._belief = stored["time_ns"], self._belief.restored(stored)
        for part in self._parts():
            part.restore(stored)

    def successor(self, formation: Formation, time_ns: int | None) -> "CoupledFilter":
        """A filter with another error model, which knows only what tells each craft from its mirror image."""
        heir = CoupledFilter(formation, self._covariance)
        heir.time_ns, heir._belief = (
            time_ns,
            replace(heir._belief.at(self._belief.kinematics), sigma=self._belief.sigma),
        )
        heir._predictor = self._predictor.successor(heir.model)
        heir._cadence.restore(self._cadence.save())
        heir.take_orbit(self._belief, self.navigated)
        return heir

    def with_wider_priors(self, formation: Formation) -> "CoupledFilter":
        """The same filter, fix and all, for a formation that differs only in its aids' priors."""
        heir = CoupledFilter(formation, self._covariance)
        heir.restore(self.save())
        for name, bias in heir.model.biases.items():
            if name in self.model.biases and (bias.sigma > self.model.biases[name].sigma).any():
                heir._belief = heir._belief.doubting(name)
                heir._start.doubt(name)
        heir.trace = self.trace
        return heir

    def _parts(self) -> tuple[Any, ...]:
        filtering = self._health, self._noise, self._predictor, self._arcs, self._turns, self._fixer, self._start
        checking = self._range_monitor, self._motion_monitor, self._hidden, self._steadiness, self._unchecked
        return *filtering, self._cadence, self._orbit, self._readings, *checking

    def _doubt_stale_trackers(self, newly_frozen: Mask) -> None:
        """A frozen reading shows only when it repeats. The first may have been stale, and have placed its craft."""
        if some(newly_frozen & ~self._belief.ambiguities.craft_with_integers):
            self._start_over("a star tracker froze, perhaps before the reading that the estimate rests on")

    def _predict(self, epoch: Epoch, dt_s: float) -> Prediction:
        transition = self._noise.begin(self._belief, epoch, self._predictor.held, dt_s)
        prediction = self._predictor.predict(self._belief, epoch, transition, self._start)
        if prediction.fresh is not None:  # where a later cold start must take each craft's side from
            self._belief = self._belief.at(self._belief.kinematics.replacing(prediction.fresh, prediction.start))
        self._events += prediction.events
        self._opened = self._no_channels
        return prediction

    def _take(self, followed: Followed, relocked: bool = True, continued: Mask | None = None) -> None:
        self._belief, self._opened = followed.belief, self._opened | followed.opened
        if some(followed.opened):
            self._tell_the_start(followed.opened if continued is None else followed.opened & ~continued)
        if relocked:
            self._health.note_locks(followed.opened)
        self._events += followed.events

    def _update(self, prediction: Prediction) -> Fit:
        problem = problem_of(self._belief, prediction, self._health.sigmas_m(prediction.epoch))
        if problem.curved:
            self._belief = self._turns.added_to(self._belief, prediction.dt_s, self._arcs.returning)
        self._release_unwatched_distances(prediction.dt_s)
        self._start.open(self._belief, self._opened, prediction.fresh)
        self._tell_the_start(self._no_channels)
        fit = self._start.update(self._belief, problem, prediction.held, prediction.just_placed)
        if (disputed := self._start.disputed(fit)) is not None:
            raise _Contradicted("the first epochs disagree, and either may be at fault", disputed)
        return fit

    def _tell_the_start(self, begun: Mask) -> None:
        self._start.follow(self._belief, begun, self._predictor.held, self._noise.is_strained())

    def _explain(self, prediction: Prediction, misfit: Fit) -> Fit:
        """Find why the epoch does not fit, and fit it again without the cause."""

        def refit(manoeuvre_m_s2: float, with_phases: bool = True, with_aids: bool = True) -> Fit:
            return self._fit(misfit.problem, manoeuvre_m_s2, with_phases, with_aids)

        diagnosis = diagnose(self.model, misfit, refit, self._noise.manoeuvre_m_s2)
        self._events += self._noise.allow(diagnosis.manoeuvre_m_s2)
        self._release_unwatched_distances(prediction.dt_s)
        self._take(self._arcs.reopen(self._belief, prediction, diagnosis.slipped, diagnosis.jump_m))
        self._fixer.note_slips(diagnosis.slipped, diagnosis.jump_m)
        for aid in self.model.aids:
            if some(rows := diagnosis.faulty_aids.get(aid.name, np.zeros(0, dtype=bool))):
                prediction = replace(prediction, epoch=aid.without(prediction.epoch, rows))
                self._events += left_out_events(aid, rows)
        problem = problem_of(self._belief, prediction, self._health.sigmas_m(prediction.epoch))
        return _usable(self._fit(problem, diagnosis.manoeuvre_m_s2))

    def _could_hide_slips(self, fit: Fit) -> bool:
        """Whether the prediction is vague, or a fix lacks some of the redundancy that the formation was built with."""
        ambiguities = self._belief.ambiguities
        whole = ambiguities.all_validated and every(fit.used) and not self._health.doubts_any()
        return self._noise.is_strained() or (not whole and some(ambiguities.validated))

    def _doubt_hidden_slips(self, prediction: Prediction, fit: Fit) -> Fit:
        geometry, noise, dt_s = self.model.geometry, self._noise, prediction.dt_s
        suspect, jump_m = hidden_slips(geometry, fit, self._belief.ambiguities.validated, noise.partly_heard)
        suspect &= ~self._opened
        watched = not noise.hides_slips(dt_s)
        if not (some(suspect) or (watched and noise.manoeuvre_m_s2 and self._loses_the_manoeuvre(fit))):
            return fit
        if watched:
            self._allow_unwatched(dt_s)
        self._take(self._arcs.reopen(self._belief, prediction, suspect, jump_m, certain=False), relocked=False)
        return _usable(self._fit(fit.problem, noise.manoeuvre_m_s2))

    def _loses_the_manoeuvre(self, fit: Fit) -> bool:
        """Whether the phases that followed it have begun new arcs, or may have slipped together."""
        return self._opened.sum() > FEW_PHASES or hides_a_craft_slip(self.model.geometry, fit)

    def _catch_up(self, fit: Fit) -> Fit:
        self._allow_unwatched(fit.problem.transition.dt_s)
        wider = self._fit(fit.problem, self._noise.manoeuvre_m_s2)
        return wider if is_usable(wider) else fit

    def _fit(self, problem: Problem, manoeuvre_m_s2: float, with_phases: bool = True, with_aids: bool = True) -> Fit:
        """The update, allowing for a manoeuvre."""
        dt_s = problem.transition.dt_s
        acceleration = self._noise.acceleration(self._belief, dt_s, manoeuvre_m_s2)
        transition = replace(problem.transition, acceleration=acceleration, manoeuvring=manoeuvre_m_s2 > 0)
        curvature_m = self._noise.curvature_m(manoeuvre_m_s2, dt_s)
        return update(
            self._belief,
            replace(problem, transition=transition, manoeuvre_curvature_m=curvature_m),
            with_phases,
            with_aids,
        )

    def _allow_unwatched(self, dt_s: float) -> None:
        self._events += self._noise.allow_unwatched(dt_s)
        self._release_unwatched_distances(dt_s)

    def _release_unwatched_distances(self, dt_s: float) -> None:
        if self._noise.hides_slips(dt_s):
            self._belief = self._belief.releasing_distances()

    def _weigh_down_unlikely_ranges(self, fit: Fit) -> Fit:
        # A craft that a window has just placed has a past to check its ranges against, and no pose without that past.
        if (not fit.problem.coasted and self._start.has_past) or (problem := reweighted(fit)) is None:
            return fit
        robust = self._fit(problem, self._noise.manoeuvre_m_s2)
        return robust if is_usable(robust) else fit

    def _check_against_ranges(self, fit: Fit) -> None:
        self._events += outlier_events(self.model, fit)
        alike = fit.problem.coasted and self._arcs.regular and every(fit.sigma_m == self.model.geometry.nominal_sigma_m)
        quiet = not (self._events or self._noise.manoeuvre_m_s2) and self._belief.ambiguities.all_validated
        as_before = self._steadiness.repeats(alike and quiet and every(fit.used))
        if not as_before:
            self._hidden.add(fit, self._belief.ambiguities.validated)
        self._hidden.count_epoch(self._arcs.on_trial and some(self._belief.ambiguities.validated))
        self._range_monitor.add(fit, as_before)
        if (coordinate := self._range_monitor.pulled()) is not None:
            part = "attitude" if self.model.freedom.is_angle[coordinate] else "position"
            name = self.formation.names[self.model.freedom.craft_of[coordinate]]
            raise _Contradicted(f"the ranges have come to disagree with {name}'s {part}", keeps_line_biases=False)

    def _accept(self, fit: Fit) -> None:
        self._tell_the_start(self._no_channels)
        self._belief = fit.posterior(self._belief, self._predictor.held)
        self._health.learn_noise(fit.score[1], fit.used[1])

    def _resolve_integers(self, fit: Fit) -> Resolved:
        biased = len(self._belief.ambiguities.open) > 0 and self._range_monitor.ranges_are_biased()
        resolved = self._fixer.resolve(self._belief, fit.motion_root, fit.used[1], biased)
        self._events += resolved.events
        if resolved.belief is not self._belief:
            sigma = motion_sigma(self.model, resolved.motion_root, self._predictor.held)
            floating, self._belief = self._belief, replace(resolved.belief, sigma=sigma)
            self._tell_the_start(self._no_channels)
            if (
                again := self._start.after_a_fix(floating, self._belief, fit.problem, self._predictor.held)
            ) is not None:
                self._belief = again.posterior(self._belief, self._predictor.held)
                resolved = replace(resolved, belief=self._belief, motion_root=again.motion_root)
        self.trace = Trace(self._belief, fit, self._opened)
        return resolved

    def _report(self, epoch: Epoch, prediction: Prediction, first: Fit, fit: Fit, resolved: Resolved) -> Estimate:
        belief, validated = self._belief, self._belief.ambiguities.validated
        used = informative(belief, fit.used, self._opened)
        resting = None if self._rest_s is None else self._cadence.resting(self._rest_s)
        self._noise.end(
            belief, prediction.start, used if resting is None else used | resting, self._predictor.held, prediction.dt_s
        )
        uncertainty = Uncertainty(
            resolved.motion_root,
            self._predictor.release_vague(belief),
            self._hidden.error,
            resolved.open_sigma_cycles,
            self._unchecked.doubt_rad(),
            fit.distances_m(self.model.geometry, belief.kinematics) if fit.problem.far else None,
        )
        usage = Usage(
            shown_residuals_m(first, fit, resolved), used, validated, self._events, resting, belief.ambiguities.tracked
        )
        estimate = self._reporter.estimate(epoch.time_ns, belief.kinematics, belief.state.clock_m, uncertainty, usage)
        if not every(self._predictor.held):
            for craft in np.flatnonzero(~self._predictor.held):
                estimate.withdraw(int(craft), self._predictor.cause(epoch, int(craft)))
        if resolved.hopeless:
            self._start_over(NO_INTEGERS_FIT, keeps_line_biases=False)
        return estimate

    def _start_over(self, cause: str, keeps_line_biases: bool = True, discredited: bool = False) -> None:
        self._events.append(Event("reset", "", cause))
        self._start.close()
        self._forget(keeps_line_biases, discredited, contradicted=True)

    def _forget(self, keeps_line_biases: bool = True, discredited: bool = False, contradicted: bool = False) -> None:
        earlier = self._belief
        self._belief = self._orbit.kept(earlier.forgotten(), earlier, contradicted)
        if keeps_line_biases and are_free(self.formation):  # they took a long turn to learn
            self._belief = self._belief.knowing(earlier, LINE_BIAS)
        self._range_monitor, self._hidden = RangeMonitor(self.model.geometry), HiddenErrors(self.model.geometry)
        self._motion_monitor = MotionMonitor(self.model.geometry)
        self._predictor.start_over(discredited)

    def _unsolved(self, epoch: Epoch, cause: str = "") -> Estimate:
        estimate = Estimate.unsolved(epoch.time_ns, len(self.formation.craft), len(self.model.channels), self._events)
        estimate.causes = {craft: cause or self._predictor.cause(epoch, craft) for craft in estimate.causes}
        return estimate


class _Contradicted(Exception):
    """The data contradict the belief; the message says how."""

    def __init__(
        self, cause: str, disputed: Mask | None = None, keeps_line_biases: bool = True, tracker: int | None = None
    ) -> None:
        super().__init__(cause)
        self.disputed = disputed  # if a cold start is in doubt, the ranges to leave out of the next
        self.tracker = tracker  # likewise, the craft whose reading to leave out
        self.keeps_line_biases = keeps_line_biases


def _usable(fit: Fit) -> Fit:
    if not is_usable(fit):
        raise _Contradicted("the measurements fit neither the prediction nor a manoeuvre")
    return fit
