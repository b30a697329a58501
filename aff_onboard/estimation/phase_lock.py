"""The life of each channel's phase: tracked, slipped, left out, and at last tied to its link by an integer."""

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, largest, some
from aff_onboard.estimate import Event
from aff_onboard.estimation.belief import Belief
from aff_onboard.estimation.geometry import Geometry
from aff_onboard.estimation.health import NOISY_SIGMAS, Health, channel_event
from aff_onboard.estimation.information import invert
from aff_onboard.estimation.integrity import Integrity
from aff_onboard.estimation.prediction import Prediction
from aff_onboard.estimation.resolution import Fix, Resolver, resting_on_integers
from aff_onboard.estimation.update import Fit

_GAP_INTERVALS = 1.5  # a phase not heard for this many epoch intervals was interrupted
_MAX_GAP_STRAY = 0.25  # in wavelengths: an interrupted phase is kept if its antennas are predicted to within this
_FIRST_PATIENCE = 10  # epochs that a float solution may refute every integer, before starting over


class PhaseLock:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._channels = geometry, geometry.channels
        self._wavelength_m = geometry.formation.signal.wavelength_m
        self._resolver = Resolver(geometry)
        self.health = Health(geometry)
        self.left_out = np.zeros(len(self._channels), dtype=bool)
        self.interval_s = 0.0
        self.refusals, self.patience = 0, _FIRST_PATIENCE
        self.resuming = False  # the next gap is the filter's own: the receivers kept lock through it
        self.held_back = False
        self.regular = False  # this epoch came after about the usual interval
        self.opened = self._none = np.zeros(len(self._channels), dtype=bool)
        self._on_trial = False

    def event(self, kind: str, channel: int | np.integer, cause: str) -> Event:
        return channel_event(self._channels, kind, channel, cause)

    def follow(
        self,
        belief: Belief,
        prediction: Prediction,
        cycles: Floats,
        offered: Mask,
        lock_lost: Mask,
        events: list[Event],
    ) -> None:
        """Drop the constants that cannot have survived since the last epoch, and add those of new channels."""
        tracked, silent_s = belief.ambiguities.tracked, self.health.silent_s + prediction.dt_s
        self.health.silent_s = np.zeros(len(offered)) if every(offered) else silent_s * ~offered
        usual_s, self.interval_s = self.interval_s, prediction.dt_s if some(tracked) else 0.0
        self._on_trial, self.resuming, self.opened = False, self.resuming and some(tracked), self._none
        broken, self.regular = lock_lost, 0.9 * usual_s < prediction.dt_s < 1.1 * usual_s
        if prediction.fresh_channels is not None or largest(silent_s) > _GAP_INTERVALS * usual_s or self.resuming:
            stray_m = prediction.acceleration_m_s2 * np.maximum(silent_s, silent_s**0.75) ** 2 / np.sqrt(3)
            interrupted = silent_s > _GAP_INTERVALS * (usual_s or prediction.dt_s)
            unsure = interrupted & (stray_m > _MAX_GAP_STRAY * self._wavelength_m)
            if prediction.fresh_channels is not None:
                unsure |= prediction.fresh_channels
            if self.resuming and unsure.any():
                belief.loosen(unsure)
                unsure, self._on_trial = ~prediction.channels, True
            broken, self.resuming = lock_lost | unsure, False
        if some(broken) and some(ending := tracked & broken):
            events += [self.event("slip", c, "lock lost") for c in np.flatnonzero(ending & lock_lost)]
            if (gone := ending & ~lock_lost).any():
                events.append(Event("slip", "", f"{gone.sum()} phases were not heard for too long to keep count"))
            belief.drop(ending)
        if not every(belief.ambiguities.tracked) and some(new := offered & ~belief.ambiguities.tracked):
            self._open(belief, prediction, cycles, new)

    def reopen(
        self, belief: Belief, prediction: Prediction, cycles: Floats, faulty: Mask, jump_m: Floats, events: list[Event]
    ) -> None:
        """Give the faulty channels new constants."""
        if not faulty.any():
            return
        if self._on_trial:
            events.append(Event("reset", "", "the stored integers do not fit the new data"))
            faulty = np.isfinite(cycles) & belief.ambiguities.tracked
        else:
            jump_cycles = jump_m / self._wavelength_m
            events += [
                self.event("slip", c, f"{jump_cycles[c]:+.2f} cycles, unflagged") for c in np.flatnonzero(faulty)
            ]
        stray_m = np.sqrt(prediction.start_bend_m * self._geometry.lever_m / 2)
        if stray_m > self._wavelength_m / 2 and not some(belief.ambiguities.validated):
            faulty = np.isfinite(cycles) & belief.ambiguities.tracked  # with no rates yet, any could be the culprits
        # If most of what a craft hears or sends has slipped, the rest may have too, passing for a step of its clock.
        for end in self._geometry.ends:
            slipped, tracked = (np.bincount(end, mask * 1.0) for mask in (faulty, belief.ambiguities.tracked))
            for craft in np.flatnonzero((slipped > 0) & (2 * slipped >= tracked)):
                belief.loosen(self._channels.touches[:, craft])
        belief.drop(faulty)
        self._open(belief, prediction, cycles, faulty)

    def _open(self, belief: Belief, prediction: Prediction, cycles: Floats, new: Mask) -> None:
        expected_m = prediction.distance_m + self._channels.incidence @ prediction.clock_m
        self.health.locked(new)
        belief.track(new, cycles - expected_m / self._wavelength_m)
        self.opened = self.opened | new

    def resolve(
        self, belief: Belief, fit: Fit, inverse: Floats, residual_m: Floats, integrity: Integrity, events: list[Event]
    ) -> bool:
        """Fix what can be fixed, and leave out a phase that is off the integers. Returns whether anything changed."""
        ambiguities, changed = belief.ambiguities, False
        if self.health.doubts_any or fit.solution.worst_score > NOISY_SIGMAS:
            self.health.learn_noise(fit.score[1] * fit.used[1])
        self._resolver.refuted = False
        while len(ambiguities.open):
            solution = belief.float_solution(inverse)
            fixed = resting_on_integers(
                self._geometry, ambiguities.validated & fit.used[1], solution.attitude_variance_rad2
            )
            decision = self._resolver.decide(ambiguities, solution, fixed)
            if decision is None:
                break
            if isinstance(decision, Fix):
                if not fixed[decision.differences.craft].all() and self._holds_back(integrity, events):
                    break
                events += decision.events(self._channels.names)
                belief.hold(decision)
                self.left_out &= ~ambiguities.validated
            else:
                channel = int(ambiguities.leader[decision.group])
                if not self.left_out[channel]:
                    events.append(self.event("left_out", channel, f"{decision.cycles:+.2f} cycles off the integers"))
                self.left_out[channel], residual_m[channel] = True, decision.cycles * self._wavelength_m
                belief.drop(ambiguities.group == decision.group)
            inverse, changed = invert(belief.root), True
        self.refusals = self.refusals + 1 if self._resolver.refuted else 0
        return changed

    def _holds_back(self, integrity: Integrity, events: list[Event]) -> bool:
        """Averaged ranges lead to wrong integers if they are biased."""
        was_held_back, self.held_back = self.held_back, integrity.ranges_are_biased()
        if self.held_back and not was_held_back:
            events.append(Event("unfixed", "", "the ranges are more biased than range_bias_sigma_m allows"))
        return self.held_back

    def is_hopeless(self) -> bool:
        """Whether the float solution has refuted every integer for so long that it must be wrong itself."""
        hopeless = self.refusals >= self.patience
        if hopeless:
            self.refusals, self.patience = 0, min(2 * self.patience, 10_000)
        return hopeless

    def informative(self, belief: Belief, fit: Fit) -> Mask:
        """The measurements that told something. A phase's first does not, unless its integer is fixed at once."""
        ambiguities = belief.ambiguities
        if every(ambiguities.validated):
            return fit.used
        return np.array([fit.used[0], fit.used[1] & ambiguities.tracked & (ambiguities.validated | ~self.opened)])
