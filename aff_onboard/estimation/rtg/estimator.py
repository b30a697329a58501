"""The paper's sequential scheme (III.B, Fig. 3): a range filter, then one phase filter for each craft.

The filters are independent. The range filter starts afresh each epoch, as in the paper; that makes its attitudes
independent measurements for the phase filters. Until a craft is fixed, its phase sigma is raised by the model's
curvature, or the moving linearisation point would pass for rotation and lead to wrong integers.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats, Ints, Mask, every
from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError
from aff_onboard.estimate import Estimate, Event
from aff_onboard.estimation.algebra.information import block_diagonal, side_by_side
from aff_onboard.estimation.model.declarations import PHASE, RANGE, Rows
from aff_onboard.estimation.model.geometry import Paths
from aff_onboard.estimation.model.health import Health
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.observability import require_observable
from aff_onboard.estimation.model.stored import Stored
from aff_onboard.estimation.reporting import Reporter, Uncertainty, Usage
from aff_onboard.estimation.rtg import square_root
from aff_onboard.estimation.rtg.attitude import AttitudeFilter, Contradicted, PhaseOutcome
from aff_onboard.estimation.start.acquisition import Acquisition
from aff_onboard.estimation.start.cold_start import cold_start
from aff_onboard.estimation.start.refining import RangeFix, refine
from aff_onboard.estimation.waiting.wait import Wait
from aff_onboard.formation import AIDS, Formation

_AFRESH = 1e3  # the range filter's prior sigma, in metres and radians, about its linearisation point
_GAP_INTERVALS = 1.5  # between one epoch interval and two


@dataclass(frozen=True, slots=True)
class _RangeSolution:
    """Rows are the free pose coordinates, then the free clocks."""

    kinematics: Kinematics
    clock_m: Floats
    root: Floats  # of the covariance, range biases included
    gain: Floats
    used: Mask
    residual_m: Floats
    _given: dict[bytes, tuple[Floats, Floats]] = field(default_factory=dict)

    def given(self, angles: Ints) -> tuple[Floats, Floats]:
        """How each state moves with these angles, and the root of what is left once they are known."""
        if (key := angles.tobytes()) not in self._given:  # each phase filter asks, mostly of the same ones
            slope = square_root.regression(self.root, angles)
            self._given[key] = slope, self.root - slope @ self.root[angles]
        return self._given[key]


class RtgEstimator(Stored):
    name = "rtg"
    STORED: ClassVar = {k: k for k in ("time_ns", "solved_ns", "interval_s", "kinematics", "clock_m", "pose_sigma")}

    def __init__(self, formation: Formation, covariance: bool = False) -> None:
        aided = [f"craft.{formation.names[craft]}.{aid}" for aid in AIDS for craft in formation.crafts_with(aid)]
        if unknown := aided + ['frame = "inertial"'] * (formation.frame == "inertial"):
            raise InputError(
                f"rtg is the paper's radio-only scheme, and cannot use {unknown[0]}; use the estimator coupled"
            )
        if formation.signal.more_bands:
            raise InputError(
                "rtg is the paper's scheme for one carrier, and cannot use signal.more_bands; use the estimator coupled"
            )
        self.formation = formation
        self.model = model = Model(formation)
        self.geometry, self._freedom = model.geometry, model.freedom
        require_observable(model.geometry)
        self._health, self._acquisition = Health(model.geometry), Acquisition(model.geometry)
        self._reporter, self._kalman = Reporter(model.geometry, covariance), square_root.Kalman()
        self.filters = [AttitudeFilter(model, craft) for craft in range(self._freedom.craft_count)]
        self.kinematics = self._freedom.placeholder(model.geometry.lever_m)
        self.clock_m = self._freedom.known_clock_m
        self._unbiased = model.state(self.kinematics, self.clock_m)
        self.pose_sigma = np.zeros(self._freedom.size)
        self.time_ns: int | None = None
        self.solved_ns: int | None = None
        self.interval_s = 0.0
        self._events: list[Event] = []  # of the epoch in hand
        self._wait = Wait(model.geometry, floors=["range_bias_sigma_m"], learns_line_biases=False)

    def step(self, epoch: Epoch) -> Estimate:
        """Take one epoch, later than the last, and return the estimate at its time."""
        epoch.require_after(self.time_ns)
        self.time_ns = epoch.time_ns
        estimate = self._advance(epoch)
        estimate.waiting_for = self._wait.explain(epoch, estimate, self._shortfalls)
        return estimate

    def _shortfalls(self) -> Floats:
        return np.array([attitude_filter.shortfall() for attitude_filter in self.filters])

    def _advance(self, epoch: Epoch) -> Estimate:
        epoch, self._events = self._health.without_frozen(epoch)
        self._health.note_flags(epoch)
        sigma_m = self._health.sigmas_m(epoch)
        dt_s = 1.0 if self.solved_ns is None else (epoch.time_ns - self.solved_ns) / NS_PER_S
        # With phases weighed down, the motion model counts for more, so a steady turn's acceleration needs more room.
        turning_m_s2 = self.geometry.lever_m * (self.kinematics.rates[:, 3:] ** 2).sum(axis=1).max()
        acceleration = self.model.motion.acceleration(
            self.kinematics, dt_s, turning_m_s2 * (not all(f.is_fixed for f in self.filters))
        )
        ranges = self._update_ranges(epoch, sigma_m[0], dt_s, acceleration)
        if ranges is None:
            for attitude_filter in self.filters:
                attitude_filter.drop(epoch.lock_lost)
            cause = self._acquisition.obstacle or "rtg needs each epoch's ranges to place every craft"
            return Estimate.unsolved(epoch.time_ns, self._freedom.craft_count, len(epoch.range_m), self._events, cause)

        last = self.kinematics if every(self._acquisition.held) else None
        self._predict_attitudes(ranges, sigma_m[0], dt_s, acceleration, epoch.lock_lost)
        residual_m, used = np.array([ranges.residual_m, np.full_like(sigma_m[1], np.nan)]), np.array([ranges.used] * 2)
        score = np.zeros(len(epoch.range_m))
        for craft in range(self._freedom.craft_count):
            outcome, own = self._update_phases(craft, ranges, epoch, sigma_m), self.filters[craft].own
            residual_m[1, own], used[1, own], score[own] = (
                outcome.residual_m[own],
                outcome.told[own],
                outcome.score[own],
            )
            self._events += outcome.events
        self._health.learn_noise(score)
        self._acquisition.hold(np.ones(self._freedom.craft_count, dtype=bool))
        self.solved_ns, self.interval_s = epoch.time_ns, dt_s
        return self._estimate(epoch.time_ns, ranges, last, acceleration, residual_m, used)

    def resume(self) -> None:
        self.interval_s = float("inf")

    def save(self) -> dict[str, Any]:
        filters = [part.save() for part in self.filters]
        return (
            super().save() | self._health.save() | self._acquisition.save() | self._wait.save() | {"filters": filters}
        )

    def restore(self, stored: Mapping[str, Any]) -> None:
        super().restore(stored)
        self._health.restore(stored)
        self._acquisition.restore(stored)
        self._wait.restore(stored)
        for part, own in zip(self.filters, stored["filters"], strict=True):
            part.restore(own)

    def _update_ranges(self, epoch: Epoch, sigma_m: Floats, dt_s: float, acceleration: Floats) -> _RangeSolution | None:
        cold_sigma_m = self.model.uncorrected_range_sigma_m(epoch)
        fix = self._linearisation_point(epoch.range_m, cold_sigma_m, dt_s, acceleration)
        if fix is None:
            return None
        geometry, freedom, used = self.geometry, self._freedom, fix.solution.used
        rows, paths = self._linearised(epoch, fix.kinematics, fix.clock_m)
        misfit_m = rows[RANGE].residual
        design = side_by_side(paths.partials, geometry.clock_partials)
        prior = _AFRESH * np.eye(design.shape[1])
        step, root = self._kalman.updated(prior, design[used], misfit_m[used], np.diag(sigma_m[used]))
        gain = root @ (design @ root).T * (used / sigma_m**2)
        root = square_root.squared_up(root, gain * self.formation.signal.range_bias_sigma_m)
        clock_m = freedom.moved_clocks(fix.clock_m, step[freedom.size :])
        pose = freedom.moved(fix.kinematics, step[: freedom.size])
        return _RangeSolution(pose, clock_m, root, gain, used, misfit_m - design @ step)

    def _linearisation_point(
        self, range_m: Floats, sigma_m: Floats, dt_s: float, acceleration: Floats
    ) -> RangeFix | None:
        freedom, acquisition = self._freedom, self._acquisition
        coasted = freedom.coasted(self.kinematics, dt_s)
        doubt = self.pose_sigma + acceleration * dt_s**1.5
        doubt_rad = freedom.worst_angle(doubt)
        if every(acquisition.held) and doubt_rad.max() < self.geometry.max_sigma_rad:
            fix = refine(self.geometry, coasted, self.clock_m, range_m, sigma_m)
            if fix.fits and fix.solved.all():
                return fix
        else:
            acquisition.release(acquisition.held, self.kinematics)
        sides, frame = acquisition.sides(range_m, coasted, doubt_rad), self.model.motion.frame
        found, events = acquisition.attempt(lambda: cold_start(self.geometry, range_m, sigma_m, sides))
        self._events += events
        if found is None or not found.solved.all():
            return None
        turned_over = acquisition.held.any() and frame.is_turned_over(coasted)  # as the phase filters have it
        return replace(found, kinematics=frame.turned_over(found.kinematics)) if turned_over else found

    def _predict_attitudes(
        self,
        ranges: _RangeSolution,
        sigma_m: Floats,
        dt_s: float,
        acceleration: Floats,
        lock_lost: Mask,
    ) -> None:
        """Carry each phase filter forward, and give it the range filter's attitude."""
        stray_m = float((acceleration * self._freedom.is_angle).max()) * dt_s**1.5 * self.geometry.lever_m
        interrupted = dt_s > _GAP_INTERVALS * self.interval_s and stray_m > self.formation.signal.wavelength_m / 2
        self.kinematics = self._freedom.coasted(self.kinematics, dt_s)
        offset = self._freedom.difference(ranges.kinematics, self.kinematics)
        for craft, attitude_filter in enumerate(self.filters):
            try:
                if not every(self._acquisition.held):
                    raise Contradicted("")
                attitude_filter.predict(dt_s, self.kinematics.rates[craft, 3:], acceleration)
                attitude_filter.drop(lock_lost | interrupted)
                attitude_filter.update_from_ranges(offset, ranges.gain, sigma_m)
            except Contradicted as cause:
                self._restart(craft, ranges, sigma_m, str(cause))
        self._fold(self.filters)

    def _update_phases(self, craft: int, ranges: _RangeSolution, epoch: Epoch, sigma_m: Floats) -> PhaseOutcome:
        attitude_filter = self.filters[craft]
        root = self._place(ranges)[: self._freedom.size]
        root[attitude_filter.angles] = 0
        variance_rad2 = 0.0 if attitude_filter.is_fixed else (ranges.root[attitude_filter.angles] ** 2).sum() / 3
        phase_sigma_m = np.hypot(sigma_m[1], self.geometry.lever_m * variance_rad2)
        rows, paths = self._linearised(epoch, self.kinematics, np.zeros_like(self.clock_m))
        try:
            outcome = attitude_filter.update_from_phases(rows[PHASE].residual, paths.partials, root, phase_sigma_m)
        except Contradicted as cause:
            self._restart(craft, ranges, sigma_m[0], str(cause))
            return self._update_phases(craft, ranges, epoch, sigma_m)  # a new filter has nothing to contradict
        self._fold([attitude_filter])
        return outcome

    def _linearised(self, epoch: Epoch, kinematics: Kinematics, clock_m: Floats) -> tuple[dict[str, Rows], Paths]:
        """With no bias taken out. Whole turns of wind-up need no counting: they go into each link's common phase."""
        point = self.model.point(epoch, replace(self._unbiased, kinematics=kinematics, clock_m=clock_m))
        return self.model.linearise(point), point.paths

    def _place(self, ranges: _RangeSolution) -> Floats:
        """Take positions and clocks from the ranges, given the fixed attitudes. Returns their covariance's root."""
        freedom = self._freedom
        fixed = [f for f in self.filters if f.is_fixed and len(f.angles)]
        step, root = np.zeros(len(ranges.root)), ranges.root.copy()
        if fixed:
            angles = np.concatenate([f.angles for f in fixed])
            slope, rest = ranges.given(angles)
            step = slope @ freedom.difference(self.kinematics, ranges.kinematics)[angles]
            root = side_by_side(rest, slope @ block_diagonal(*(f.root[: len(f.angles)] for f in fixed)))
        coordinates = self.kinematics.coordinates.copy()
        coordinates[:, :3] = ranges.kinematics.position_m + freedom.spread(step[: freedom.size])[:, :3]
        self.kinematics = Kinematics(coordinates, self.kinematics.rates, self.kinematics.array_from_body)
        self.clock_m = freedom.moved_clocks(ranges.clock_m, step[freedom.size :])
        return root

    def _estimate(
        self,
        time_ns: int,
        ranges: _RangeSolution,
        last: Kinematics | None,
        acceleration: Floats,
        residual_m: Floats,
        used: Mask,
    ) -> Estimate:
        size, dt_s = self._freedom.size, self.interval_s
        root = self._place(ranges)
        sigma = np.linalg.norm(root[:size], axis=1)
        rates, rate_sigma = self.kinematics.rates.copy(), self.model.motion.start_rate_sigma(self.kinematics)
        rates[:, :3] = 0
        if last is not None:  # the paper's filters have no velocity: it is the difference of two positions
            rates[:, :3] = (self.kinematics.position_m - last.position_m) / dt_s
            rate_sigma = np.sqrt((sigma**2 + self.pose_sigma**2) / dt_s**2 + acceleration**2 * dt_s / 3)
        self.kinematics, self.pose_sigma = replace(self.kinematics, rates=rates), sigma

        motion = np.diag(np.concatenate([sigma, rate_sigma]))
        for attitude_filter in self.filters:
            own = np.concatenate([attitude_filter.angles, size + attitude_filter.angles])
            motion[own[:, None], own] = attitude_filter.root[: len(own), : len(own)]
        # The positions keep their correlations, on which a distance's sigma rests.
        placed, positions = np.zeros((2 * size, root.shape[1])), np.flatnonzero(~self._freedom.is_angle)
        placed[positions], motion[positions] = root[positions], 0.0
        spread = block_diagonal(np.diag(np.linalg.norm(root[size:], axis=1)), side_by_side(motion, placed))
        curvature = self.geometry.curvature(self.geometry.paths(self.kinematics).distance_m)
        open_sigma_cycles = np.max([f.open_sigma_cycles for f in self.filters], axis=0)
        uncertainty = Uncertainty(spread, float((curvature * sigma**2).max()), 0.0, open_sigma_cycles)
        validated = np.any([f.ambiguities.validated for f in self.filters], axis=0)
        usage = Usage(residual_m, used, validated, self._events)
        return self._reporter.estimate(time_ns, self.kinematics, self.clock_m, uncertainty, usage)

    def _fold(self, filters: list[AttitudeFilter]) -> None:
        step = np.zeros((2, self._freedom.size))
        for attitude_filter in filters:
            step[:, attitude_filter.angles] = attitude_filter.take_step()
        self.kinematics = self._freedom.moved(self.kinematics, step[0], step[1])

    def _restart(self, craft: int, ranges: _RangeSolution, sigma_m: Floats, cause: str) -> None:
        name = self.formation.names[craft]
        self._events.append(Event("reset", name, cause) if cause else Event("acquired", name, "cold start from ranges"))
        at_rest = replace(ranges.kinematics, rates=np.zeros_like(ranges.kinematics.rates))
        self.kinematics = self.kinematics.replacing(np.arange(self._freedom.craft_count) == craft, at_rest)
        self.filters[craft] = AttitudeFilter(self.model, craft)
        self.filters[craft].update_from_ranges(np.zeros(self._freedom.size), ranges.gain, sigma_m)
