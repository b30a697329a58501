"""Where each craft should be at the next epoch: by the motion model, or failing that by a cold start."""

import math
from dataclasses import dataclass, replace

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, largest
from aff_onboard.estimate import Event
from aff_onboard.estimation.acquisition import Acquisition
from aff_onboard.estimation.belief import Belief
from aff_onboard.estimation.cold_start import MAX_ATTITUDE_SIGMA_RAD
from aff_onboard.estimation.curvature import sigma_with_bend
from aff_onboard.estimation.disturbance import Disturbance
from aff_onboard.estimation.dynamics import Dynamics, Transition
from aff_onboard.estimation.geometry import Geometry
from aff_onboard.estimation.kinematics import Kinematics

_USELESS_SIGMA_RAD = np.pi
_RESTART_SIGMA_RAD = 0.05  # the least that a pose which has just been contradicted is doubted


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
        self.disturbance = Disturbance(geometry, dynamics)
        self.starting_over = False

    def predict(self, belief: Belief, range_m: Floats, sigma_m: Floats, dt_s: float, events: list[Event]) -> Prediction:
        self.disturbance.note_returns(belief, self.sigma, range_m, self.acquisition.held)
        acceleration = self.disturbance.acceleration(
            belief.kinematics, self.sigma, dt_s, self.disturbance.surprise_m_s2
        )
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
        acceleration = self.disturbance.acceleration(belief.kinematics, self.sigma, prediction.dt_s, surprise_m_s2)
        return replace(prediction.transition, acceleration=acceleration)

    def start_over(self) -> None:
        self.starting_over = True

    def settle(self, belief: Belief, prediction: Prediction, spread: Floats, used: Mask) -> float:
        """Take note of an update, given a root of its poses' and rates' covariance. Returns the model's bend."""
        freedom, held = self._freedom, self.acquisition.held
        variance = np.vecdot(spread, spread).reshape(2, -1)
        if not every(held):
            variance *= held.take(freedom.craft_of)
        self.sigma = np.sqrt(variance)
        self.disturbance.note_heard(used, held, prediction.dt_s)
        self.disturbance.fade(prediction.start, belief.kinematics, self.sigma, prediction.dt_s)
        bend_m = largest(self._geometry.bend_per_step(belief.distance_m) * variance[0])
        if bend_m >= self._sharp_m:
            blurred = self.sigma[0] > MAX_ATTITUDE_SIGMA_RAD * np.where(freedom.is_angle, 1.0, belief.distance_m.max())
            self.acquisition.release(freedom.spread(blurred * 1.0).max(axis=1) > 0, belief.kinematics)
        return bend_m
