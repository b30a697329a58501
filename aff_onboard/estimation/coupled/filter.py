"""The paper's stages on one square-root information state, cross-covariances kept. `_advance` is the method."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats, Mask, every, some
from aff_onboard.epoch import Epoch
from aff_onboard.estimate import Estimate, Event
from aff_onboard.estimation.coupled.account import Trace, outlier_events, shown_residuals_m
from aff_onboard.estimation.coupled.belief import Belief, motion_sigma
from aff_onboard.estimation.coupled.exclusion import Exclusion
from aff_onboard.estimation.coupled.faults.detection import Contradiction
from aff_onboard.estimation.coupled.faults.monitors import Monitors
from aff_onboard.estimation.coupled.fixing import NO_INTEGERS_FIT, Resolved
from aff_onboard.estimation.coupled.orbit import OrbitKeeper
from aff_onboard.estimation.coupled.prediction import Prediction, Predictor
from aff_onboard.estimation.coupled.process_noise import ProcessNoise
from aff_onboard.estimation.coupled.radio import Radio
from aff_onboard.estimation.coupled.starting.start import Start
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.declarations import Transition
from aff_onboard.estimation.model.forces.orbit import orbit_of
from aff_onboard.estimation.model.health import Health
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.observability import require_observable
from aff_onboard.estimation.model.terms.line_bias import LINE_BIAS, are_free
from aff_onboard.estimation.reporting import Reporter, Uncertainty
from aff_onboard.estimation.start.readings import WaitingReadings, without_reading
from aff_onboard.formation import Formation


class CoupledFilter:
    def __init__(self, formation: Formation, covariance: bool = False, fixes: bool = True) -> None:
        """Unless it `fixes`, its integers stay float."""
        self.formation, self._covariance = formation, covariance
        self.model = model = Model(formation)
        self._in_array_frame = formation.uses_array_frame
        require_observable(model.geometry)
        self.time_ns: int | None = None
        self.trace: Trace | None = None
        self._belief, self._reporter = Belief.prior(model), Reporter(model.geometry, covariance)
        # What comes in:
        self._health, self._readings = Health(model.geometry), WaitingReadings(model.geometry)
        self._radio = Radio(model, self._health, fixes)
        # Where the craft should be, and failing that a start:
        self._noise, self._predictor, self._orbit = ProcessNoise(model), Predictor(model), OrbitKeeper(model)
        self._start = Start(model, fixes)
        # Whether the estimate can be believed:
        self._monitors = Monitors(model.geometry)
        self._events: list[Event] = []  # of the epoch in hand
        self._no_channels = np.zeros(len(model.channels), dtype=bool)

    def step(self, epoch: Epoch) -> Estimate:
        dt_s = 1.0 if self.time_ns is None else (epoch.time_ns - self.time_ns) / NS_PER_S
        self.time_ns, self.trace = epoch.time_ns, None
        if self.model.drifting:
            transition = Transition(dt_s, self._noise.acceleration(self._belief, dt_s, self._noise.manoeuvre_m_s2))
            self._belief = self._belief.drifted(epoch, transition)
        epoch = self._admitted(epoch, dt_s)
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
            except Contradiction as error:
                self._start_over(str(error), error.keeps_line_biases, discredited=error.disputed is not None)
                epoch = epoch.without(ranges=False if error.disputed is None else error.disputed)
                epoch = epoch if error.tracker is None else without_reading(epoch, error.tracker)
            except (np.linalg.LinAlgError, ArithmeticError) as error:
                self._start_over(str(error))
        return self._unsolved(epoch, self._events[-1].cause)

    def _advance(self, epoch: Epoch, dt_s: float) -> Estimate:
        prediction = self._predict(epoch, dt_s)
        if not prediction.coasted and every(self.model.channels.touches @ ~prediction.held):
            return self._await_a_start(epoch, prediction)
        first = self._update(prediction)
        fit = self._exclude_faults(prediction, first)
        self._monitor(first, fit)
        resolved = self._resolve_integers(fit)
        self._start.add(self._belief, epoch, fit.problem.transition, fit, self._predictor.held)
        return self._report(epoch, prediction, first, fit, resolved)

    # The stages, in order.

    def _admitted(self, epoch: Epoch, dt_s: float) -> Epoch:
        """Less what is frozen or impossible, and with the trackers' readings that were kept for it."""
        was_frozen = self._health.frozen_trackers
        epoch, self._events = self._health.without_frozen(epoch)
        # A frozen reading shows only when it repeats. The first may have been stale, and have placed its craft.
        if self._events and some(self._health.frozen_trackers & ~was_frozen & self._rests_on_its_tracker()):
            self._start_over("a star tracker froze, perhaps before the reading that the estimate rests on")
        self._radio.listen(epoch, dt_s)
        if self._in_array_frame:  # so it has no tracker and no orbit
            return epoch
        epoch, events = self._orbit.without_impossible_fixes(epoch)
        self._events += events
        return self._readings.passed_on(epoch, dt_s, self._predictor.held)

    def _predict(self, epoch: Epoch, dt_s: float) -> Prediction:
        transition = self._noise.begin(self._belief, epoch, self._predictor.held, dt_s)
        prediction = self._predictor.predict(self._belief, epoch, transition, self._start)
        if prediction.fresh is not None:  # where a later cold start must take each craft's side from
            self._belief = self._belief.at(self._belief.kinematics.replacing(prediction.fresh, prediction.start))
        self._events += prediction.events
        return prediction

    def _await_a_start(self, epoch: Epoch, prediction: Prediction) -> Estimate:
        self._forget()
        self._start.open(self._belief, self._no_channels, prediction.fresh)
        self._start.add(self._belief, epoch, prediction.transition, None, prediction.held)
        return self._unsolved(epoch)

    def _update(self, prediction: Prediction) -> Fit:
        radio = self._radio
        self._belief, events = radio.follow(self._belief, prediction)
        self._events += events
        if some(radio.opened):
            self._tell_the_start(radio.opened if prediction.continued is None else radio.opened & ~prediction.continued)
        problem = radio.problem(self._belief, prediction)
        self._belief = radio.with_curvature_noise(self._belief, problem)
        self._belief = self._noise.releasing_unwatched(self._belief, prediction.dt_s)
        self._start.open(self._belief, radio.opened, prediction.fresh)
        self._tell_the_start(self._no_channels)
        fit = self._start.update(self._belief, problem, prediction.held, prediction.just_placed)
        if (disputed := self._start.disputed(fit)) is not None:
            tracker = self._monitors.trackers.left_out(fit)
            raise Contradiction("the first epochs disagree, and either may be at fault", disputed, tracker=tracker)
        return fit

    def _exclude_faults(self, prediction: Prediction, fit: Fit) -> Fit:
        exclusion = Exclusion(self._belief, prediction, self._noise, self._radio, self._events, self._no_channels)
        fit = exclusion.of_hidden_slips(exclusion.of_detected_faults(fit))
        if self._monitors.motion.lags(fit):
            fit = exclusion.of_a_lag(fit)
        self._belief = exclusion.belief
        self._tell_the_start(exclusion.reopened)
        # A craft that a window has just placed has a past to check its ranges against, and no pose without that past.
        return fit if not fit.problem.coasted and self._start.has_past else exclusion.of_unlikely_ranges(fit)

    def _monitor(self, first: Fit, fit: Fit) -> None:
        self._monitors.check_trackers(first, fit)
        self._events += outlier_events(self.model, fit)
        ambiguities = self._belief.ambiguities
        quiet = not (self._events or self._noise.manoeuvre_m_s2) and ambiguities.all_validated
        self._monitors.check_ranges(fit, ambiguities.validated, steady=quiet and self._radio.is_regular(fit))

    def _resolve_integers(self, fit: Fit) -> Resolved:
        held = self._predictor.held
        self._belief = floating = fit.posterior(self._belief, held)
        biased = len(floating.ambiguities.open) > 0 and self._monitors.ranges.ranges_are_biased()
        resolved = self._radio.resolve(floating, fit, biased)
        self._events += resolved.events
        if resolved.belief is not floating:
            self._belief = replace(resolved.belief, sigma=motion_sigma(self.model, resolved.motion_root, held))
            self._tell_the_start(self._no_channels)
            if (again := self._start.after_a_fix(floating, self._belief, fit.problem, held)) is not None:
                self._belief = again.posterior(self._belief, held)
                resolved = replace(resolved, belief=self._belief, motion_root=again.motion_root)
        self.trace = Trace(self._belief, fit, self._radio.opened)
        return resolved

    def _report(self, epoch: Epoch, prediction: Prediction, first: Fit, fit: Fit, resolved: Resolved) -> Estimate:
        belief = self._belief
        usage = self._radio.usage(belief, fit, shown_residuals_m(first, fit, resolved), self._events)
        heard = usage.used if usage.resting is None else usage.used | usage.resting
        self._noise.end(belief, prediction.start, heard, self._predictor.held, prediction.dt_s)
        doubt_rad = self._monitors.trackers.doubt_rad()
        uncertainty = Uncertainty(
            self._monitors.trackers.widened(resolved.motion_root, fit, doubt_rad),
            self._predictor.release_vague(belief),
            self._monitors.hidden_error(),
            resolved.open_sigma_cycles,
            doubt_rad,
            fit.distances_m(self.model.geometry, belief.kinematics) if fit.problem.far else None,
            self._monitors.hidden.drift.error,
        )
        estimate = self._reporter.estimate(epoch.time_ns, belief.kinematics, belief.state.clock_m, uncertainty, usage)
        if not every(self._predictor.held):
            for craft in np.flatnonzero(~self._predictor.held):
                estimate.withdraw(int(craft), self._predictor.cause(epoch, int(craft)))
        if resolved.hopeless:
            self._start_over(NO_INTEGERS_FIT, keeps_line_biases=False)
        return estimate

    def _rests_on_its_tracker(self) -> Mask:
        """For each craft, whether its tracker's last reading could have misplaced it unseen."""
        return np.asarray(~self._belief.ambiguities.craft_with_integers | self._monitors.trackers.in_doubt)

    def _tell_the_start(self, begun: Mask) -> None:
        self._start.follow(self._belief, begun, self._predictor.held, self._noise.is_strained())

    # Starting over.

    def _start_over(self, cause: str, keeps_line_biases: bool = True, discredited: bool = False) -> None:
        self._events.append(Event("reset", "", cause))
        self._start.close()
        self._forget(keeps_line_biases, discredited, contradicted=True)

    def _forget(self, keeps_line_biases: bool = True, discredited: bool = False, contradicted: bool = False) -> None:
        earlier = self._belief
        self._belief = self._orbit.kept(earlier.forgotten(), earlier, contradicted)
        if keeps_line_biases and are_free(self.formation):  # they took a long turn to learn
            self._belief = self._belief.knowing(earlier, LINE_BIAS)
        self._monitors.forget()
        self._predictor.start_over(discredited)

    def _unsolved(self, epoch: Epoch, cause: str = "") -> Estimate:
        estimate = Estimate.unsolved(epoch.time_ns, len(self.formation.craft), len(self.model.channels), self._events)
        estimate.causes = {craft: cause or self._predictor.cause(epoch, craft) for craft in estimate.causes}
        return estimate

    # For checkpoints, and for the watch on the formation file.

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
        self._radio.resume()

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
        heir._radio.cadence.restore(self._radio.cadence.save())
        heir._health.take_frozen_trackers(self._health)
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
        predicting = self._noise, self._predictor, self._orbit, self._start
        return self._health, self._readings, self._radio, *predicting, self._monitors
