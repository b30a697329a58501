"""Where each craft should be at the next epoch: by the motion model, or failing that by a cold start."""

import math
from dataclasses import dataclass, replace

import numpy as np

from aff_onboard.arrays import Floats, Ints, Mask, every, largest
from aff_onboard.estimate import Event
from aff_onboard.estimation.acquisition import Acquisition
from aff_onboard.estimation.belief import Belief
from aff_onboard.estimation.cold_start import MAX_ATTITUDE_SIGMA_RAD
from aff_onboard.estimation.curvature import sigma_with_bend
from aff_onboard.estimation.dynamics import Dynamics, Transition, hides_slips
from aff_onboard.estimation.geometry import Geometry
from aff_onboard.estimation.kinematics import Kinematics

_USELESS_SIGMA_RAD = np.pi
_CURVED_SIGMA_RAD = 0.02
_RESTART_SIGMA_RAD = 0.05  # the least that a pose which has just been contradicted is doubted
# Of a surprise, for each epoch: fast while it could hide a slip; then slow, since a thrust is followed by its reverse.
_FAST_DECAY, _SLOW_DECAY = 0.5, 0.9
_NOISE_SIGMAS = 5.0  # of a pose: the most that its noise changes a rate, over one epoch


@dataclass(slots=True)
class Prediction:
    dt_s: float
    transition: Transition
    start: Kinematics
    clock_m: Floats
    coasted: bool  # `start` is the motion model's prediction for every craft
    channels: Mask  # those with both ends held
    bad_ranges: Mask | None  # those that a cold start has left out already
    fresh_channels: Mask | None  # those with an end that has no tie to the past
    pose_sigma: Floats  # before this epoch's motion
    distance_m: Floats
    bend_m: float  # the model's curvature over `pose_sigma`
    start_bend_m: float  # and over this epoch's unpredictable motion
    metres_per_unit: Floats

    @property
    def acceleration_m_s2(self) -> float:
        """Of an antenna, 1 sigma."""
        return largest(self.transition.acceleration * self.metres_per_unit)


class Predictor:
    def __init__(self, geometry: Geometry, dynamics: Dynamics) -> None:
        self._geometry, self._freedom, self._dynamics = geometry, geometry.freedom, dynamics
        self._all_channels = np.ones(len(geometry.channels), dtype=bool)
        self._sharp_m = geometry.lever_m * MAX_ATTITUDE_SIGMA_RAD**2  # with less bend than this, no craft is vague
        self.acquisition = Acquisition(geometry)
        self.sigma = np.zeros((2, geometry.freedom.size))  # of each free coordinate, and of its rate
        self.unheard_s = np.zeros(geometry.freedom.craft_count)
        self.surprise_m_s2 = 0.0  # acceleration beyond the model, while a manoeuvre lasts
        self.starting_over = False
        self._regained_rad: Floats | float = 0.0
        self._sources_needed = np.minimum(2, self._sources(self._all_channels))  # one leaves the roll about it unseen

    def predict(self, belief: Belief, range_m: Floats, sigma_m: Floats, dt_s: float, events: list[Event]) -> Prediction:
        self._regained_rad = self._regained_turns_rad(belief, range_m) if largest(self.unheard_s) else 0.0
        acceleration = self._acceleration(belief, dt_s, self.surprise_m_s2)
        variance, bend = self.sigma * self.sigma, self._geometry.bend_per_step(belief.distance_m)
        stray_variance = variance[1] * dt_s**2 + acceleration * acceleration * (dt_s**3 / 3)
        prediction = Prediction(
            dt_s,
            Transition(dt_s, acceleration, None),
            self._freedom.coasted(belief.kinematics, dt_s),
            belief.clock_m,
            True,
            self._all_channels,
            None,
            None,
            self.sigma[0],
            belief.distance_m,
            bend_m=largest(bend * variance[0]),
            start_bend_m=2 * largest(bend * stray_variance),
            metres_per_unit=self._dynamics.metres_per_unit,
        )
        sharp = prediction.bend_m + prediction.start_bend_m < self._sharp_m
        slow = math.hypot(*belief.kinematics.rates[:, 3:].flat) * dt_s <= 1
        if slow and not self.starting_over and every(self.acquisition.held) and sharp:
            return prediction
        # A position's doubt counts by the angle that it subtends from the nearest craft.
        doubt_rad = np.sqrt(variance[0] + stray_variance) * np.where(self._freedom.is_angle, 1.0, bend)
        return self._acquire(belief, prediction, self._freedom.spread(doubt_rad), range_m, sigma_m, events)

    def _acquire(
        self,
        belief: Belief,
        coasted: Prediction,
        doubt_rad: Floats,
        range_m: Floats,
        sigma_m: Floats,
        events: list[Event],
    ) -> Prediction:
        """Place, from this epoch's ranges, the craft that the prediction is too vague about."""
        geometry, freedom, acquisition = self._geometry, self._freedom, self.acquisition
        touches, names, was_held = geometry.channels.touches, geometry.channels.names, acquisition.held
        spun = (np.abs(belief.kinematics.rates[:, 3:]).max(axis=1) * coasted.dt_s > 1) & ~freedom.uses_euler
        fresh = ~was_held | (doubt_rad[:, 3:].max(axis=1) > _USELESS_SIGMA_RAD) | spun | self.starting_over
        doubt_rad = doubt_rad.max(axis=1)
        vague = fresh | (doubt_rad > MAX_ATTITUDE_SIGMA_RAD)
        if not vague.any():
            return coasted
        fix = None
        if (vague & touches[np.isfinite(range_m)].any(axis=0)).any():
            doubt_rad = np.maximum(doubt_rad, _RESTART_SIGMA_RAD * self.starting_over)
            fix = acquisition.search(range_m, sigma_m, coasted.start, doubt_rad, events)
        found = vague & (False if fix is None else fix.solved)
        acquisition.release(vague & ~found, belief.kinematics)
        acquisition.held = held = acquisition.held | found
        events += [Event("lost", names[i], "its pose is no longer known") for i in np.flatnonzero(was_held & ~held)]
        events += [Event("acquired", names[i], "cold start from ranges") for i in np.flatnonzero(found & fresh)]
        fresh |= ~held
        self.starting_over = False

        start, clock_m = coasted.start, coasted.clock_m
        pose_sigma = coasted.pose_sigma * held[freedom.craft_of]
        if fix is not None:
            start, clock_m = start.replacing(found, fix.kinematics), np.where(found, fix.clock_m, clock_m)
            pose_sigma = np.where(found[freedom.craft_of], sigma_with_bend(geometry, fix, sigma_m), pose_sigma)
        start = replace(start, rates=coasted.start.rates * ~fresh[:, None])
        belief.kinematics = belief.kinematics.replacing(fresh, start)  # what a later cold start must take its side from
        distance_m = geometry.distances(start)[0]
        bend = geometry.bend_per_step(distance_m)
        stray = self.sigma[1] * coasted.dt_s * ~vague[freedom.craft_of]
        return replace(
            coasted,
            transition=replace(coasted.transition, fresh=fresh[freedom.craft_of]),
            start=start,
            clock_m=clock_m,
            coasted=False,
            channels=~touches[:, ~held].any(axis=1),
            bad_ranges=None if fix is None else ~fix.solution.used & ~touches[:, ~fix.solved].any(axis=1),
            fresh_channels=np.asarray(touches[:, fresh].any(axis=1)),
            pose_sigma=pose_sigma,
            distance_m=distance_m,
            bend_m=float((bend * pose_sigma**2).max()),
            start_bend_m=2 * float((bend * (stray**2 + pose_sigma**2 * found[freedom.craft_of])).max()),
        )

    def transition(self, belief: Belief, prediction: Prediction, surprise_m_s2: float) -> Transition:
        return replace(prediction.transition, acceleration=self._acceleration(belief, prediction.dt_s, surprise_m_s2))

    def bend_by(self, surprise_m_s2: float, dt_s: float) -> float:
        """The model's curvature over the turn that this much acceleration could cause."""
        lever_m = self._geometry.lever_m
        return min(surprise_m_s2**2 * dt_s**3 / lever_m, 0.03 * lever_m)

    def be_surprised(self, surprise_m_s2: float, events: list[Event]) -> None:
        if surprise_m_s2 > self.surprise_m_s2:
            events.append(Event("manoeuvre", "", f"beyond the motion model: allowing {surprise_m_s2:.1e} m/s²"))
        self.surprise_m_s2 = surprise_m_s2

    def start_over(self) -> None:
        self.starting_over = True

    def settle(self, belief: Belief, prediction: Prediction, spread: Floats, used: Mask) -> float:
        """Take note of an update, given a root of its poses' and rates' covariance. Returns the model's bend."""
        freedom, held = self._freedom, self.acquisition.held
        variance = np.vecdot(spread, spread).reshape(2, -1)
        if every(used) and every(held):
            self.unheard_s = np.zeros(len(held))
        else:
            variance *= held.take(freedom.craft_of)
            measured = used[0] | used[1]
            heard = (measured @ self._geometry.channels.touches) & (self._sources(measured) >= self._sources_needed)
            self.unheard_s = (self.unheard_s + prediction.dt_s) * (held & ~heard)
        self.sigma = np.sqrt(variance)
        if self.surprise_m_s2:
            self.surprise_m_s2 = self._lasting_surprise_m_s2(belief, prediction)
        bend_m = largest(self._geometry.bend_per_step(belief.distance_m) * variance[0])
        if bend_m >= self._sharp_m:
            blurred = self.sigma[0] > MAX_ATTITUDE_SIGMA_RAD * np.where(freedom.is_angle, 1.0, belief.distance_m.max())
            self.acquisition.release(freedom.spread(blurred * 1.0).max(axis=1) > 0, belief.kinematics)
        return bend_m

    def _regained_turns_rad(self, belief: Belief, range_m: Floats) -> Floats:
        """For the angles of a craft that was partly seen and now is wholly: its worst sigma, if that has grown large.

        What was learnt of it meanwhile lies along a curve, and holds no longer once the estimate moves far.
        """
        freedom, touches = self._freedom, self._geometry.channels.touches
        missing = ~np.isfinite(range_m) & ~(touches @ ~self.acquisition.held)
        regained = (self.unheard_s > 0) & (belief.ambiguities.tracked @ touches) & ~(missing @ touches)
        sigma_rad = freedom.spread(self.sigma[0])[:, 3:].max(axis=1)
        return np.asarray(
            (sigma_rad * (regained & (sigma_rad > _CURVED_SIGMA_RAD))).take(freedom.craft_of) * freedom.is_angle
        )

    def _sources(self, channels: Mask) -> Ints:
        """How many other craft each one hears on these channels."""
        hears = np.zeros((self._freedom.craft_count,) * 2, dtype=np.int64)
        hears[*self._geometry.ends[:, channels]] = 1
        return np.asarray(hears.sum(axis=1))

    def _lasting_surprise_m_s2(self, belief: Belief, prediction: Prediction) -> float:
        """A surprise fades unless the rates go on changing by more than the measurements' noise explains.

        Noise must not count, or a widened model would follow it, and so keep itself wide for ever.
        """
        dt_s, metres_per_unit, present_m_s2 = prediction.dt_s, self._dynamics.metres_per_unit, self.surprise_m_s2
        change = np.abs(belief.kinematics.rates - prediction.start.rates).take(self._freedom.index)
        seen_m_s2 = largest((change - _NOISE_SIGMAS * self.sigma[0] / dt_s) * metres_per_unit) / dt_s**0.5
        risky = hides_slips(present_m_s2, self._geometry.formation.signal.wavelength_m, dt_s)
        lasting_m_s2 = max((_FAST_DECAY if risky else _SLOW_DECAY) * present_m_s2, min(present_m_s2, seen_m_s2 / 2))
        usual_m_s2 = largest(self._acceleration(belief, dt_s, 0.0) * metres_per_unit)
        return lasting_m_s2 if lasting_m_s2 > 0.1 * usual_m_s2 else 0.0

    def _acceleration(self, belief: Belief, dt_s: float, surprise_m_s2: float) -> Floats:
        acceleration = self._dynamics.acceleration(belief.kinematics, dt_s, surprise_m_s2)
        if largest(self.unheard_s):
            # A real acceleration lasts, so a rate that is not measured must blur as time, not as its root.
            unseen_s = np.minimum(self.unheard_s.take(self._freedom.craft_of), self.sigma[1] / (acceleration + 1e-30))
            acceleration = acceleration * np.sqrt(np.maximum(1.0, (2 * unseen_s + dt_s) / max(1.0, dt_s)))
            acceleration = np.hypot(acceleration, self._regained_rad * (3 / dt_s**3) ** 0.5)
        return acceleration
