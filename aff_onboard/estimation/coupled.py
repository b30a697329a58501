"""The default estimator: the paper's stages on one square-root information state, cross-covariances kept."""

from dataclasses import dataclass, replace

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats, Mask, every, smallest, some
from aff_onboard.epoch import Epoch
from aff_onboard.estimate import Estimate, Event
from aff_onboard.estimation.belief import Belief
from aff_onboard.estimation.biases import Biases
from aff_onboard.estimation.corrections import Corrections, clock_nuisance
from aff_onboard.estimation.curvature import TurnAllowance, blind_turn_allowance, distance_nuisance
from aff_onboard.estimation.diagnosis import diagnose, is_routine
from aff_onboard.estimation.dynamics import Dynamics, Transition
from aff_onboard.estimation.geometry import Geometry
from aff_onboard.estimation.information import invert
from aff_onboard.estimation.integrity import Integrity
from aff_onboard.estimation.observability import require_observable
from aff_onboard.estimation.phase_lock import PhaseLock
from aff_onboard.estimation.prediction import Prediction, Predictor
from aff_onboard.estimation.probation import Probation
from aff_onboard.estimation.reporting import Reporter
from aff_onboard.estimation.screening import suspect_factors, tail_factors
from aff_onboard.estimation.update import Fit, Problem, update
from aff_onboard.formation import Formation


class _StartOver(Exception):
    """The data contradict the belief; the message says how."""


@dataclass(slots=True)
class Trace:
    """How an epoch was used, for a smoother to use it likewise. It holds until the next step."""

    belief: Belief
    transition: Transition
    sigma_m: Floats
    used: Mask
    opened: Mask  # the phases that began a new arc


class CoupledEstimator:
    name = "coupled"

    def __init__(self, formation: Formation) -> None:
        self.formation = formation
        self.geometry = geometry = Geometry(formation)
        require_observable(geometry)
        self._dynamics, self._reporter = Dynamics(geometry), Reporter(geometry)
        self._sigma_m = self.geometry.nominal_sigma_m  # of the epoch in hand
        self._offset_s: Floats | None = None
        self._corrections = Corrections(geometry)
        self.time_ns: int | None = None
        self.trace: Trace | None = None
        self.belief = Belief(geometry, Biases(geometry))
        self.predictor = Predictor(geometry, self._dynamics)
        self.lock = PhaseLock(geometry)
        self.probation = Probation(len(geometry.channels))
        self.turns = TurnAllowance(geometry)
        self.integrity = Integrity(geometry.freedom.size, len(geometry.channels))

    def step(self, epoch: Epoch) -> Estimate:
        """Take one epoch, later than the last, and return the estimate at its time."""
        epoch.require_after(self.time_ns)
        dt_s = 1.0 if self.time_ns is None else (epoch.time_ns - self.time_ns) / NS_PER_S
        self.time_ns, self.trace = epoch.time_ns, None
        events: list[Event] = []
        self._sigma_m, self._offset_s = epoch.sigmas_m(self.geometry.nominal_sigma_m), epoch.offsets_s()
        self.belief.let_biases_drift(dt_s)
        values = self.lock.health.without_frozen(epoch, events)
        for _ in range(2):
            try:
                return self._advance(epoch, values, dt_s, events)
            except (_StartOver, np.linalg.LinAlgError, ArithmeticError) as cause:
                events.append(Event("reset", "", str(cause)))
                self._start_over()
        return self._unsolved(epoch, events)

    def resume(self) -> None:
        self.lock.resuming = True

    def _advance(self, epoch: Epoch, values: Floats, dt_s: float, events: list[Event]) -> Estimate:
        prediction = self.predictor.predict(
            self.belief, values[0], self._corrections.cold_sigma_m(self._sigma_m[0], self._offset_s), dt_s, events
        )
        if not some(prediction.channels):
            self._start_over()
            return self._unsolved(epoch, events)
        offered = np.isfinite(values) if prediction.coasted else np.isfinite(values) & prediction.channels
        if prediction.bad_ranges is not None and (bad := offered[0] & prediction.bad_ranges).any():
            offered[0] &= ~bad
            events += [self.lock.event("outlier", c, "left out of the cold start") for c in np.flatnonzero(bad)]
        self.lock.follow(self.belief, prediction, values[1], offered[1], epoch.lock_lost, events)
        fit, residual_m = self._update(prediction, values, offered, events)
        self._check_against_ranges(fit, prediction, events)
        fit.commit(self.belief)
        self.probation.note(prediction, fit)
        self.trace = Trace(self.belief, fit.transition, fit.sigma_m, fit.used, self.lock.opened)
        inverse = fit.solution.inverse[fit.first_column :, fit.first_column :]
        if self.lock.resolve(self.belief, fit, inverse, residual_m[1], self.integrity, events):
            inverse = invert(self.belief.root)
        if self.lock.is_hopeless():
            self.predictor.start_over()
            events.append(Event("reset", "", "no integers fit the float solution: check line_bias_sigma_m"))
        return self._estimate(epoch, prediction, fit, inverse, residual_m, events)

    def _update(self, prediction: Prediction, values: Floats, offered: Mask, events: list[Event]) -> tuple[Fit, Floats]:
        """Fit the epoch; if it does not fit, find why, and fit it again without the cause."""
        predictor, disturbance, belief = self.predictor, self.predictor.disturbance, self.belief
        problem, wavelength_m = self._problem(prediction, values, offered), self.formation.signal.wavelength_m
        if problem.curved:
            belief.blur(self.turns.ways_m(belief, predictor.sigma, prediction.dt_s))
        if disturbance.hides_slips(prediction.dt_s):
            belief.loosen_distances()

        def attempt(surprise_m_s2: float, with_phases: bool = True) -> Fit:
            transition = predictor.transition(belief, prediction, surprise_m_s2)
            slack_m = problem.start_bend_m + disturbance.bend_by(surprise_m_s2, prediction.dt_s)
            return update(belief, self._dynamics, transition, replace(problem, start_bend_m=slack_m), with_phases)

        first = fit = update(belief, self._dynamics, prediction.transition, problem)
        if self.probation.is_failed_by(first):
            values[0, self.probation.disputed(first)] = np.nan  # for the cold start that follows
            raise _StartOver("the first epochs disagree, and either may be at fault")
        if not is_routine(first):
            diagnosis = diagnose(
                first, attempt, self.geometry.rx_antennas, wavelength_m, prediction.dt_s, disturbance.surprise_m_s2
            )
            disturbance.be_surprised(diagnosis.surprise_m_s2, events)
            if disturbance.hides_slips(prediction.dt_s):
                belief.loosen_distances()
            self.lock.reopen(belief, prediction, values[1], diagnosis.faulty_phases, diagnosis.jump_m, events)
            problem = self._problem(prediction, values, offered)
            fit = attempt(diagnosis.surprise_m_s2)
            if not is_routine(fit):
                raise _StartOver("the measurements fit neither the prediction nor a manoeuvre")
        factors = tail_factors(fit.score[0], fit.used[0])
        if factors is None and not prediction.coasted:
            factors = suspect_factors(fit.score[0], fit.used[0])
        if factors is not None:
            problem = replace(problem, sigma_m=problem.sigma_m * [factors, np.ones_like(factors)])
            fit = robust if is_routine(robust := attempt(disturbance.surprise_m_s2)) else fit
        if fit is first and every(fit.used):
            return fit, fit.residual_m.copy()
        if some(fit.rejected):
            events += [
                self.lock.event("outlier", c, f"{fit.residual_m[0, c]:+.3g} m") for c in np.flatnonzero(fit.rejected[0])
            ]
        return fit, np.where(offered, np.where(first.rejected & fit.used, first.residual_m, fit.residual_m), np.nan)

    def _problem(self, prediction: Prediction, values: Floats, offered: Mask) -> Problem:
        cycles = values[1] - self.belief.ambiguities.whole_cycles
        measured_m, sigma_m = np.array((values[0], cycles * self.formation.signal.wavelength_m)), self._sigma_m
        if self.lock.health.doubts_any:
            sigma_m = np.array((sigma_m[0], sigma_m[1] * self.lock.health.noise_factor))
        if not (complete := every(offered)):
            measured_m[~offered] = 0.0
        nuisances = []
        if not complete:
            ahead = np.hypot(prediction.pose_sigma, self.predictor.sigma[1] * prediction.dt_s * prediction.coasted)
            if blind := blind_turn_allowance(self.belief, ahead, offered[0] | offered[1]):
                sigma_m, nuisances = np.hypot(sigma_m, blind[0]), [blind[1]]
        least_sigma_m = smallest(sigma_m if complete else np.where(offered, sigma_m, np.inf))
        negligible_m = 0.1 * least_sigma_m
        if prediction.bend_m > 0.05 * negligible_m:
            bends = distance_nuisance(self.geometry, prediction.pose_sigma, prediction.distance_m, 5 * negligible_m)
            nuisances += [] if bends is None else [bends]
        if self._offset_s is not None:
            nuisances.append(clock_nuisance(self.geometry, self._offset_s))
        return Problem(
            measured_m,
            sigma_m,
            least_sigma_m,
            offered,
            self.belief.biases.partials_at(self._offset_s),
            prediction.start,
            prediction.clock_m,
            prediction.coasted,
            prediction.start_bend_m,
            curved=prediction.bend_m > negligible_m and self.belief.ambiguities.count > 0,
            correct=lambda state: self._corrections.at(state, self._offset_s, self.belief.wind_up_cycles),
            nuisance=np.hstack(nuisances) if nuisances else None,
        )

    def _check_against_ranges(self, fit: Fit, prediction: Prediction, events: list[Event]) -> None:
        alike = fit.sigma_m is self.geometry.nominal_sigma_m and prediction.coasted and self.lock.regular
        quiet = (
            not (events or self.predictor.disturbance.surprise_m_s2)
            and every(fit.used)
            and every(self.belief.ambiguities.validated)
        )
        self.integrity.add(fit, self.belief.poses, steady=alike and quiet)
        if (coordinate := self.integrity.pulled()) is not None:
            freedom = self.geometry.freedom
            part = "attitude" if freedom.is_angle[coordinate] else "position"
            name = self.formation.names[freedom.craft_of[coordinate]]
            raise _StartOver(f"the ranges have come to disagree with {name}'s {part}")

    def _estimate(
        self,
        epoch: Epoch,
        prediction: Prediction,
        fit: Fit,
        inverse: Floats,
        residual_m: Floats,
        events: list[Event],
    ) -> Estimate:
        belief, spread = self.belief, inverse[: self.belief.rates.stop]
        used = self.lock.informative(belief, fit)
        bend_m = self.predictor.settle(belief, prediction, spread[belief.poses.start :], used)
        estimate = self._reporter.estimate(
            epoch.time_ns,
            belief.kinematics,
            belief.clock_m,
            spread,
            self.integrity.hidden_error,
            bend_m,
            belief.ambiguities.validated,
            residual_m,
            used,
            events,
        )
        if len(belief.ambiguities.open):
            rows_cycles = inverse[belief.constants] / self.formation.signal.wavelength_m
            belief.ambiguities.raise_to_open_sigmas(estimate.integer_sigma_cycles, rows_cycles)
        if not every(self.predictor.acquisition.held):
            for craft in np.flatnonzero(~self.predictor.acquisition.held):
                estimate.withdraw(int(craft))
        if self.predictor.starting_over:
            self._start_over()
        return estimate

    def _start_over(self) -> None:
        """Forget all but the last pose, which may still tell each craft from its mirror image."""
        last, self.belief = self.belief, Belief(self.geometry, self.belief.biases)
        self.belief.kinematics, self.belief.clock_m = last.kinematics, last.clock_m
        self.integrity = Integrity(self.geometry.freedom.size, len(self.geometry.channels))
        self.probation.epochs_left = 0
        self.predictor.start_over()

    def _unsolved(self, epoch: Epoch, events: list[Event]) -> Estimate:
        return Estimate.unsolved(epoch.time_ns, len(self.formation.craft), len(self.geometry.channels), events)
