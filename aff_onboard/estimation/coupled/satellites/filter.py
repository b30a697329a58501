"""The coupled filter for a formation with satellite antennas: the same state, update and screening, with their rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats, Mask, some
from aff_onboard.epoch import Epoch
from aff_onboard.estimate import Estimate, Event, Mode
from aff_onboard.estimation.coupled.account import left_out_events, outlier_events
from aff_onboard.estimation.coupled.belief import Belief, motion_sigma
from aff_onboard.estimation.coupled.faults.detection import Contradiction
from aff_onboard.estimation.coupled.faults.monitors import Monitors
from aff_onboard.estimation.coupled.fixing import NO_INTEGERS_FIT
from aff_onboard.estimation.coupled.prediction import Prediction
from aff_onboard.estimation.coupled.process_noise import ProcessNoise
from aff_onboard.estimation.coupled.radio import Radio
from aff_onboard.estimation.coupled.satellites import reporting
from aff_onboard.estimation.coupled.satellites.antennas import Antennas
from aff_onboard.estimation.coupled.satellites.attitude import Snapshot, snapshot
from aff_onboard.estimation.coupled.satellites.diagnosis import Diagnosis, Outcome, diagnose
from aff_onboard.estimation.coupled.satellites.first_epochs import FirstEpochs
from aff_onboard.estimation.coupled.satellites.fixing import TOO_FEW, Fix, IntegerSearch
from aff_onboard.estimation.coupled.satellites.frame import Frame, with_own_fixes
from aff_onboard.estimation.coupled.satellites.noise import NoiseScales
from aff_onboard.estimation.coupled.satellites.placing import Placer
from aff_onboard.estimation.coupled.satellites.tracking import Tracking
from aff_onboard.estimation.coupled.satellites.view import view_of
from aff_onboard.estimation.coupled.update import update
from aff_onboard.estimation.coupled.weighting import problem_of
from aff_onboard.estimation.model import earth
from aff_onboard.estimation.model.declarations import Transition
from aff_onboard.estimation.model.health import Health
from aff_onboard.estimation.model.measurements.satellites import CYCLES
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.reporting import Reporter, Uncertainty, Usage
from aff_onboard.estimation.start.readings import without_reading
from aff_onboard.formation import Formation
from aff_onboard.satellites import Sightings, blank_sightings

_ORIENTING_RAD = 0.05  # a snapshot that is sharper, and whose second-order term is within the noise, becomes a state
_SAMPLING_M = 0.02  # the most that the receivers' different instants may leave unknown, in a position that is `fixed`


class SatelliteFilter:
    name = "coupled"

    def __init__(self, formation: Formation, covariance: bool = False) -> None:
        self.formation = formation
        self.time_ns: int | None = None
        self.model = model = Model(with_own_fixes(formation))
        self._antennas, self._frame, self._belief = Antennas(formation), Frame(formation, model), Belief.prior(model)
        self._health, self._noise, self._scales = Health(model.geometry), ProcessNoise(model), NoiseScales(model)
        self._placer, self._tracking = Placer(model, self._antennas), Tracking(model, self._antennas, self._scales)
        self._radio = Radio(model, self._health) if len(model.channels) else None
        self._monitors, self._first_epochs = Monitors(model.geometry), FirstEpochs()
        self._reporter = Reporter(model.geometry, covariance)
        self._wavelength_m = min([earth.BAND_1_M, *model.channels.wavelength_m.tolist()])
        self._everyone = np.ones(len(formation.craft), dtype=bool)
        self._events: list[Event] = []  # of the epoch in hand

    def step(self, epoch: Epoch) -> Estimate:
        """Take one epoch, later than the last, and return the estimate at its time."""
        epoch.require_after(self.time_ns)
        dt_s = 1.0 if self.time_ns is None else (epoch.time_ns - self.time_ns) / NS_PER_S
        self.time_ns = epoch.time_ns
        epoch, self._events = self._health.without_frozen(epoch)
        sightings = blank_sightings(0) if epoch.satellites is None else epoch.satellites
        located = self._placer.locate(sightings, self._belief, self._frame.turn_to(epoch.time_ns), dt_s)
        if self._radio is not None:
            self._radio.listen(epoch, dt_s)
        self._drift(epoch, dt_s)
        epoch, self._belief, events = self._frame.navigated(epoch, self._belief, self._placer.own if located else None)
        self._events += events
        estimate = self._estimate(epoch, sightings, dt_s)
        if located and estimate.modes[0] is Mode.COAST and len(estimate.modes) == 1:
            estimate.modes[0] = Mode.RANGE
        estimate.orbit = self._frame.orbit(self._belief, self._placer.own) if self._placer.placed[0] else None
        return estimate

    def resume(self) -> None:
        if self._radio is not None:
            self._radio.resume()

    def save(self) -> dict[str, Any]:
        saved = {"time_ns": self.time_ns, "bias_sizes": np.array([len(b) for b in self._belief.state.biases.values()])}
        return saved | {key: value for part in (self._belief, *self._parts()) for key, value in part.save().items()}

    def restore(self, stored: Mapping[str, Any]) -> None:
        state = self._belief.state
        biases = {name: np.zeros(size) for name, size in zip(state.biases, stored["bias_sizes"], strict=True)}
        self.time_ns = stored["time_ns"]
        self._belief = replace(self._belief, state=replace(state, biases=biases)).restored(stored)
        for part in self._parts():
            part.restore(stored)

    def _parts(self) -> list[Any]:
        parts = [self._frame, self._health, self._noise, self._scales, self._placer, self._tracking, self._radio]
        return [part for part in (*parts, self._monitors, self._first_epochs) if part is not None]

    def _drift(self, epoch: Epoch, dt_s: float) -> None:
        """The time update of the biases."""
        model, state = self.model, self._belief.state
        transition = Transition(dt_s, self._noise.acceleration(self._belief, dt_s, self._noise.manoeuvre_m_s2))
        carried = model.carried_on(epoch, state)
        drifts = model.drifts(epoch, state, carried, transition) | self._tracking.errors.drifts(dt_s)
        self._belief = self._belief.after(drifts, carried)

    def _estimate(self, epoch: Epoch, sightings: Sightings, dt_s: float) -> Estimate:
        for _ in range(2):  # from what is known; and if the epoch contradicts that, from nothing
            try:
                return self._advance(epoch, sightings, dt_s)
            except (Contradiction, np.linalg.LinAlgError, ArithmeticError) as error:
                self._start_over(str(error))
                if isinstance(error, Contradiction) and error.tracker is not None:
                    epoch = without_reading(epoch, error.tracker)
        count, cause = len(self._everyone), self._events[-1].cause
        return Estimate.unsolved(epoch.time_ns, count, len(self.model.channels), self._events, cause)

    def _advance(self, epoch: Epoch, sightings: Sightings, dt_s: float) -> Estimate:
        transition = self._noise.begin(self._belief, epoch, self._everyone, dt_s)
        prediction = self._placer.predict(self._belief, epoch, sightings, transition, self._frame.earth_from_frame)
        self._events += prediction.events
        self._look(prediction, sightings)
        if not self.model.freedom.size and self._antennas.count == 1:
            return self._report_alone(epoch)
        self._follow_radio(prediction)
        first = outcome = self._fit(prediction)
        if not some(self._tracking.validated()):
            is_start = any(event.kind == "acquired" for event in prediction.events)
            self._first_epochs.check(first, self._tracking.view, is_start)
        if not outcome.is_routine:
            prediction, outcome = self._explain(prediction, outcome)
        outcome = self._doubt_the_unseen(prediction, outcome)
        self._monitors.check_trackers(first.fit, outcome.fit)
        outcome, reasons = self._fix(prediction, outcome)
        snapshots = self._snapshots(outcome)
        if ready := {c: s.frame_from_body for c, s in snapshots.items() if self._can_orient(c, s)}:
            prediction = self._placer.orient(epoch, prediction, ready)
            outcome = self._usable(self._fit(prediction))
        if len(rows := self._tracking.shared.rows):
            failed = outcome.rejected | [outcome.rejected[0], first.rejected[1] & self._tracking.opened]
            self._scales.learn_signals(outcome.fit, self._tracking.shared.signal, failed[:, rows])
        return self._accept(prediction, outcome, snapshots, reasons)

    def _look(self, prediction: Prediction, sightings: Sightings) -> None:
        placer, mask_rad = self._placer, self.formation.satellites.least_elevation_rad
        heard, turn = sightings[placer.placed[sightings["craft"]]], self._frame.turn
        view = view_of(heard, self._antennas, placer.own, prediction.start, placer.oriented, turn, mask_rad)
        self._belief, events = self._tracking.follow(self._belief, view, sightings, prediction.epoch.time_ns)
        self._events += events

    def _follow_radio(self, prediction: Prediction) -> None:
        if self._radio is not None:
            self._belief, events = self._radio.follow(self._belief, prediction)
            self._belief = self._radio.with_curvature_noise(self._belief, self._radio.problem(self._belief, prediction))
            self._events += events
            self._release_unwatched_distances(prediction.dt_s)

    def _release_unwatched_distances(self, dt_s: float) -> None:
        if self._belief.ambiguities.count:
            self._belief = self._noise.releasing_unwatched(self._belief, dt_s)

    def _fit(self, prediction: Prediction, manoeuvre_m_s2: float | None = None) -> Outcome:
        """The update, allowing for this manoeuvre or else the present one."""
        belief = self._tracking.with_sky(self._belief, self._placer.own, self._placer.oriented)
        level = self._noise.manoeuvre_m_s2 if manoeuvre_m_s2 is None else manoeuvre_m_s2
        problem = problem_of(belief, prediction, self._health.sigmas_m(prediction.epoch))
        problem.least_sigma_m = min(problem.least_sigma_m, self.formation.satellites.phase_sigma_m)
        if level:
            problem = self._noise.allowing(belief, problem, level)
            problem.manoeuvre_curvature_m *= self._radio is not None
        return Outcome(update(belief, problem), self._tracking.view, self._tracking.shared)

    def _explain(self, prediction: Prediction, misfit: Outcome) -> tuple[Prediction, Outcome]:
        """Find why the epoch does not fit, and fit it again without the cause."""
        present_m_s2, tracking = self._noise.manoeuvre_m_s2, self._tracking
        found = diagnose(misfit, lambda level: self._fit(prediction, level), present_m_s2, self._wavelength_m)
        if not isinstance(found, Diagnosis):
            if not self._scales.widen(found):
                raise Contradiction("the satellites' measurements disagree by more than any receiver's noise")
            outcome = self._fit(prediction)
            return (prediction, outcome) if outcome.is_routine else self._explain(prediction, outcome)
        self._events += self._noise.allow(found.manoeuvre_m_s2)
        self._release_unwatched_distances(prediction.dt_s)
        if found.named:
            self._events += tracking.events("slip", found.slipped, "unflagged")
        else:
            self._events.append(Event("slip", "", "several satellites' phases jumped at once, so all begin again"))
        self._belief = tracking.reopen(self._belief, found.slipped)
        if self._radio is not None:
            followed = self._radio.reopen(self._belief, prediction, found.slipped_radio, misfit.fit.residual_m[1])
            self._belief, self._events = followed.belief, self._events + followed.events
        prediction = replace(prediction, epoch=self._without_aids(prediction.epoch, found.faulty_aids))
        return prediction, self._usable(self._fit(prediction))

    def _without_aids(self, epoch: Epoch, faulty: dict[str, Mask]) -> Epoch:
        """A tracker and a gyro that quarrel both go, or a wrong attitude could keep every sound reading out."""
        aids = [aid for aid in self.model.aids if aid.name in faulty]
        owners = {
            craft for aid in aids if aid.rows_of(set()) is not False for craft, _ in aid.sources(faulty[aid.name])
        }
        for aid in aids:
            if some(rows := faulty[aid.name] | aid.rows_of(owners)):
                epoch = aid.without(epoch, rows)
                self._events += left_out_events(aid, faulty[aid.name])
        return epoch

    def _usable(self, outcome: Outcome) -> Outcome:
        if not outcome.is_sound or some(outcome.fit.rejected[1]) or some(outcome.slipped()):
            raise Contradiction("the measurements fit neither the prediction nor a manoeuvre")
        return outcome

    def _doubt_the_unseen(self, prediction: Prediction, outcome: Outcome) -> Outcome:
        """What the gate cannot show: a slip on a phase that nothing checks, a slow drift off the integers, a thrust."""
        tracking, before, count = self._tracking, self._belief, len(self._events)
        if some(unchecked := tracking.on_old_loops(outcome.unchecked(), outcome.used[1])):
            self._belief = tracking.reopen(self._belief, unchecked)
            if some(unchecked & tracking.validated_before):
                self._events.append(
                    Event("slip", "", "nothing could show a slip on some satellites; their arcs restart")
                )
        if self._radio is not None and some(self._belief.ambiguities.validated):
            suspect, jump_m = self._radio.suspects(self._belief, outcome.fit, ~prediction.held)
            followed = self._radio.doubt(self._belief, prediction, suspect, jump_m)
            self._belief, self._events = followed.belief, self._events + followed.events
        if self._monitors.motion.lags(outcome.fit):
            self._events += self._noise.allow_unwatched(prediction.dt_s)
            self._release_unwatched_distances(prediction.dt_s)
        changed = self._belief is not before or len(self._events) > count
        return self._usable(self._fit(prediction)) if changed else outcome

    def _fix(self, prediction: Prediction, outcome: Outcome) -> tuple[Outcome, dict[int, str]]:
        """Integers are held in the belief from before the epoch, which is then fitted again. Also, why craft wait."""
        tracking, reasons = self._tracking, dict[int, str]()
        if not some(tracking.arcs.open) or not self._can_fix():
            return outcome, reasons
        risk = self.formation.integrity.wrong_fix_risk / (self._antennas.count - 1)
        search = None
        for pair in self._antennas.pairs(tracking.view.antenna[outcome.used[1]]):
            craft = int(self._antennas.craft[pair[1]])
            while some(tracking.arcs.open):
                if search is None:
                    posterior = outcome.fit.posterior(self._belief, self._everyone)
                    search = IntegerSearch(tracking.arcs, posterior, tracking.view, outcome.used[1], risk)
                if not isinstance(fix := search.decide(pair), Fix):
                    reasons[craft] = reasons.get(craft) or fix
                    break
                self._belief, search = tracking.hold(self._belief, fix), None
                outcome = self._fit(prediction)
                cause = (
                    f"{len(fix.arcs)} of its satellites' integers validated, at a risk below {max(fix.risk, 1e-15):.1e}"
                )
                self._events.append(Event("fix", self.formation.names[craft], cause))
        return outcome, reasons

    def _can_fix(self) -> bool:
        """Not while the first craft's speed is unknown, as at a first epoch in orbit."""
        late_s = self._tracking.view.late_s
        return bool(len(late_s) and self._placer.own.sigmas[1] * np.ptp(late_s) < 10 * _SAMPLING_M)

    def _snapshots(self, outcome: Outcome) -> dict[int, Snapshot]:
        axes = self._antennas.axes
        crafts = [craft for craft in np.flatnonzero(~self._placer.oriented).tolist() if axes[craft].size]
        found = {craft: snapshot(outcome.fit, craft, axes[craft], self._frame.up(self._placer.own)) for craft in crafts}
        return {craft: each for craft, each in found.items() if each is not None}

    def _can_orient(self, craft: int, found: Snapshot) -> bool:
        straight = self.model.geometry.lever_m * found.sigma_rad**2 < self.formation.satellites.phase_sigma_m
        whole = self._antennas.axes[craft].shape[1] > 1
        return whole and found.fits_the_file and found.sigma_rad < _ORIENTING_RAD and straight

    def _accept(
        self, prediction: Prediction, outcome: Outcome, snapshots: dict[int, Snapshot], reasons: dict[int, str]
    ) -> Estimate:
        fit, tracking, placer = outcome.fit, self._tracking, self._placer
        self._belief, motion_root = fit.posterior(self._belief, self._everyone), fit.motion_root
        self._events += outlier_events(self.model, fit) + tracking.events("outlier", outcome.rejected[0], "its range")
        self._events += tracking.events("outlier", outcome.rejected[1], "its phase")
        self._monitors.hidden.add(fit, self._belief.ambiguities.validated)
        if len(tracking.shared.rows):
            self._scales.learn(fit, self._belief, prediction.dt_s)
        sigma_cycles, usage, hopeless = self._open_sigma_cycles(), Usage(fit.residual_m, fit.used, fit.used[1]), False
        if self._radio is not None:
            resolved = self._radio.resolve(self._belief, fit, ranges_are_biased=False)
            residual_m = np.where(fit.used | fit.rejected, fit.residual_m, np.nan)
            usage = self._radio.usage(resolved.belief, fit, residual_m, self._events)
            motion_root, sigma_cycles = resolved.motion_root, np.maximum(sigma_cycles, resolved.open_sigma_cycles)
            self._belief = replace(resolved.belief, sigma=motion_sigma(self.model, motion_root, self._everyone))
            self._events, hopeless = self._events + resolved.events, resolved.hopeless
        if some(outcome.used) or some(fit.used):  # unwatched, a manoeuvre may go on
            self._noise.end(self._belief, prediction.start, np.ones_like(fit.used), self._everyone, prediction.dt_s)

        belief, validated, usage.events = self._belief, tracking.validated(), self._events
        distances_m = fit.distances_m(self.model.geometry, belief.kinematics) if fit.problem.far else None
        hidden_error, doubt_rad = self._monitors.hidden_error(), self._monitors.trackers.doubt_rad()
        drift = self._monitors.hidden.drift.error
        uncertainty = Uncertainty(motion_root, 0.0, hidden_error, sigma_cycles, doubt_rad, distances_m, drift)
        time_ns = prediction.epoch.time_ns
        estimate = self._reporter.estimate(time_ns, belief.kinematics, belief.state.clock_m, uncertainty, usage)
        tied = reporting.ties(tracking.view, self._antennas, validated & outcome.used[1])
        informative = np.array([outcome.used[0], outcome.used[1] & (validated | ~tracking.opened)])
        aided = self.model.geometry.attitude_is_given & placer.oriented
        reporting.set_modes(estimate, self._antennas, tracking.view, informative, tied, aided)
        estimate.satellites = reporting.residual_rows(tracking.view, outcome, validated)
        self._complete(estimate, snapshots, reasons)
        self._belief, events = tracking.release_strained(self._belief)
        self._events += events
        if hopeless:
            self._start_over(NO_INTEGERS_FIT)
        return estimate

    def _open_sigma_cycles(self) -> Floats:
        """For each craft, of its least known open integer."""
        arcs, sigma_cycles = self._tracking.arcs, np.zeros(len(self._everyone))
        if some(arcs.open):
            rows = self._belief.covariance_rows(CYCLES)
            np.maximum.at(sigma_cycles, arcs.craft[arcs.open], np.sqrt(np.vecdot(rows, rows)))
        return sigma_cycles

    def _report_alone(self, epoch: Epoch) -> Estimate:
        """One antenna has no differences, so all that it gives is its own place."""
        zero = dict.fromkeys(("position_m", "position_sigma_m", "velocity_m_s", "velocity_sigma_m_s"), 0.0)
        estimate = Estimate.of(self.formation, epoch.time_ns, Mode.COAST, position_protection_m=0.0, **zero)  # type: ignore[arg-type]
        estimate.events, estimate.satellites = self._events, reporting.residual_rows(self._tracking.view, None, False)
        estimate.waiting_for[0] = "one antenna has no integers to fix, and gives only its own place"
        if not self._placer.placed[0]:
            estimate.withdraw(0, self._why_unplaced(0))
        return estimate

    def _complete(self, estimate: Estimate, snapshots: dict[int, Snapshot], reasons: dict[int, str]) -> None:
        placer, crafts = self._placer, list(self.formation.craft.values())
        reporting.doubt_positions(estimate, self._antennas.foot_m * ~placer.oriented)
        estimate.warnings = reporting.survey_warnings(self.formation, self._antennas, snapshots)
        for craft, own in enumerate(crafts):
            if not (own.transmitters or own.receivers) or estimate.clock_sigma_m[craft] > 1e5:
                estimate.clock_m[craft] = estimate.clock_sigma_m[craft] = np.nan
            if not placer.oriented[craft]:
                reporting.set_attitude(estimate, craft, snapshots.get(craft), self._reporter.protection_sigmas)
            if estimate.modes[craft] in (Mode.RANGE, Mode.FLOAT):
                estimate.waiting_for[craft] = reasons.get(craft) or next(filter(None, reasons.values()), TOO_FEW)
            if not placer.placed[craft]:
                estimate.withdraw(craft, self._why_unplaced(craft))
            elif own.control is not None and not placer.oriented[craft]:
                estimate.withdraw(craft, "it has no attitude yet, which its controller needs")

    def _why_unplaced(self, craft: int) -> str:
        name = self.formation.names[craft if self._placer.placed[0] else 0]
        return f"no antenna of {name} has ranges that agree from four satellites, and its last place is too old"

    def _start_over(self, cause: str) -> None:
        self._events.append(Event("reset", "", cause))
        self._belief = self._frame.kept(self._belief.forgotten(), self._belief)
        self._tracking = Tracking(self.model, self._antennas, self._scales)
        self._monitors.forget()
        self._placer.start_over()
