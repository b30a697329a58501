"""Where each craft should be at the next epoch: by the motion model, or failing that by a cold start."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, largest
from aff_onboard.epoch import Epoch
from aff_onboard.estimate import Event
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.starting.batch import only_of
from aff_onboard.estimation.coupled.starting.search import Placing
from aff_onboard.estimation.coupled.starting.start import Start
from aff_onboard.estimation.model.declarations import Transition
from aff_onboard.estimation.model.health import channel_event
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.motion import MAX_TURN_RAD
from aff_onboard.estimation.start.acquisition import Acquisition
from aff_onboard.estimation.start.readings import without_reading
from aff_onboard.estimation.start.tracked import Tracked

_USELESS_SIGMA_RAD = np.pi  # any attitude is within this
_RESTART_CYCLES = 4.0  # at an antenna: the least that a contradicted pose is doubted, for a few wrong integers


@dataclass(slots=True)
class Prediction:
    epoch: Epoch  # less the measurements of craft that are not held, and the ranges that a cold start left out
    transition: Transition
    start: Kinematics
    clock_m: Floats
    pose_sigma: Floats  # before this epoch's motion
    distance_m: Floats
    curvature_m: float  # the model's second-order term over `pose_sigma`
    start_curvature_m: float  # and over this epoch's unpredictable motion
    held: Mask  # for each craft
    just_placed: bool = False  # a start has found some craft at this epoch
    fresh: Mask | None = None  # the craft that have no tie to the past; None if all have simply coasted
    events: list[Event] = field(default_factory=list)
    continued: Mask | None = None  # the arcs that are new to the filter, but began in the start's window

    @property
    def dt_s(self) -> float:
        return self.transition.dt_s

    @property
    def coasted(self) -> bool:
        return self.fresh is None


class Predictor:
    def __init__(self, model: Model) -> None:
        self._model, self._geometry, self._freedom = model, model.geometry, model.freedom
        self._sharp_m = model.geometry.lever_m * model.geometry.max_sigma_rad**2  # with less curvature, none is vague
        self._acquisition, self._starting_over = Acquisition(model.geometry), False

    @property
    def held(self) -> Mask:
        """The craft whose pose is known."""
        return self._acquisition.held

    def save(self) -> dict[str, Any]:
        return self._acquisition.save() | {"starting_over": self._starting_over}

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._acquisition.restore(stored)
        self._starting_over = stored["starting_over"]

    def successor(self, model: Model) -> "Predictor":
        """One that starts over with another error model, and knows which side of each craft the others are on."""
        heir = Predictor(model)
        heir._acquisition.restore(self._acquisition.save())
        heir.start_over()
        return heir

    def start_over(self, discredited: bool = False) -> None:
        self._starting_over = True
        if discredited:
            self._acquisition.discredit()

    def bearings(self, epoch: Epoch) -> Floats | None:
        """What a craft that is not held can still say of where the others are."""
        return self._acquisition.bearings(epoch.range_m)

    def cause(self, epoch: Epoch, craft: int) -> str:
        """Why a craft is not held."""
        channels = self._model.channels
        if np.isnan(epoch.range_m[channels.touches[:, craft]]).all():
            return f"no range to or from {channels.names[craft]} was measured, and its last pose is too old"
        return self._acquisition.obstacle or (
            f"the channels that are heard leave the pose of {channels.names[craft]} unsure by over "
            f"{self._geometry.max_sigma_rad:.2g} rad"
        )

    def predict(self, belief: Belief, epoch: Epoch, transition: Transition, start: Start) -> Prediction:
        dt_s, variance = transition.dt_s, np.square(belief.sigma)
        curvature = self._geometry.curvature(belief.distance_m)
        stray_variance = variance[1] * dt_s**2 + np.square(transition.acceleration) * (dt_s**3 / 3)
        if transition.frame_rad_s2:
            stray_variance += self._freedom.is_angle * transition.frame_rad_s2**2 * (dt_s**3 / 3)
        coasted = Prediction(
            epoch,
            transition,
            self._model.predicted(epoch, belief.state, transition),
            belief.state.clock_m,
            belief.sigma[0],
            belief.distance_m,
            curvature_m=largest(curvature * variance[0]),
            start_curvature_m=2 * largest(curvature * stray_variance),  # at both ends of a channel
            held=self.held,
        )
        sharp = coasted.curvature_m + coasted.start_curvature_m < self._sharp_m
        slow = math.hypot(*belief.kinematics.rates[:, 3:].ravel().tolist()) * dt_s <= MAX_TURN_RAD
        if sharp and slow and every(self.held) and not self._starting_over:
            return coasted
        sigma_rad = self._geometry.as_angles(np.sqrt(variance[0] + stray_variance), belief.distance_m)
        return self._acquire(belief, coasted, sigma_rad, start)

    def release_vague(self, belief: Belief) -> Floats | float:
        """Let go of the craft that an update has left too uncertain. Returns the model's curvature over the errors."""
        curvature_m = self._geometry.curvature(belief.distance_m) * np.square(belief.sigma[0])
        if (most_m := largest(curvature_m)) < self._sharp_m:
            return most_m
        sigma_rad = self._geometry.as_angles(belief.sigma[0], belief.distance_m.max(keepdims=True))
        vague = self._freedom.spread(sigma_rad).max(axis=1) > self._geometry.max_sigma_rad
        self._acquisition.release(vague, belief.kinematics)
        # Only in the inertial frame does no craft's place rest on a vaguer one's.
        own_m: Floats = self._freedom.spread(curvature_m).max(axis=1, keepdims=True)
        return own_m if self._model.formation.frame == "inertial" else most_m

    def _acquire(self, belief: Belief, coasted: Prediction, sigma_rad: Floats, starting: Start) -> Prediction:
        """Place the craft that the prediction is too vague about."""
        freedom, channels, epoch, was_held = self._freedom, self._model.channels, coasted.epoch, self.held
        spun = (np.abs(belief.kinematics.rates[:, 3:]).max(axis=1) * coasted.dt_s > MAX_TURN_RAD) & ~freedom.uses_euler
        fresh = ~was_held | (freedom.worst_angle(sigma_rad) > _USELESS_SIGMA_RAD) | spun | self._starting_over
        worst_rad = freedom.spread(sigma_rad).max(axis=1)
        vague = fresh | (worst_rad > self._geometry.max_sigma_rad)
        if not vague.any():
            return coasted
        if (fresh & was_held).any():
            starting.close()
        placing, events = None, list[Event]()
        if (vague & channels.touches[np.isfinite(epoch.range_m)].any(axis=0)).any():
            doubt_rad = _RESTART_CYCLES * belief.wavelength_m / self._geometry.lever_m
            worst_rad = np.maximum(worst_rad, doubt_rad * self._starting_over)
            sides = self._acquisition.sides(epoch.range_m, coasted.start, worst_rad)
            tracked = self._tracked(coasted, sigma_rad, vague)
            placing, events = self._acquisition.attempt(
                lambda: starting.place(belief, epoch, coasted.transition, coasted.start, vague, sides, tracked)
            )
        found = vague & (False if placing is None else placing.solved)
        self._acquisition.release(vague & ~found, belief.kinematics)
        self._acquisition.hold(found)
        self._starting_over, held, names = False, self.held, channels.names
        events += [Event("lost", names[i], "its pose is no longer known") for i in np.flatnonzero(was_held & ~held)]
        source = "ranges and phases" if placing is not None and placing.nodes else "ranges"
        events += [Event("acquired", names[i], f"cold start from {source}") for i in np.flatnonzero(found & fresh)]
        epoch, outliers = self._usable(epoch, placing)
        fresh |= ~held

        start, clock_m, pose_sigma = coasted.start, coasted.clock_m, coasted.pose_sigma * held[freedom.craft_of]
        rates = start.rates * ~fresh[:, None]
        if placing is not None:
            start, clock_m = start.replacing(vague, placing.kinematics), np.where(found, placing.clock_m, clock_m)
            pose_sigma = np.where(found[freedom.craft_of], placing.pose_sigma, pose_sigma)
            rates = np.where((found & fresh)[:, None], placing.kinematics.rates, rates)
        start = replace(start, rates=rates)
        distance_m = self._geometry.paths(start).distance_m
        curvature, stray = self._geometry.curvature(distance_m), belief.sigma[1] * coasted.dt_s
        stray_variance = stray**2 * ~vague[freedom.craft_of] + pose_sigma**2 * found[freedom.craft_of]
        return Prediction(
            epoch,
            replace(coasted.transition, fresh=fresh[freedom.craft_of]),
            start,
            clock_m,
            pose_sigma,
            distance_m,
            curvature_m=largest(curvature * pose_sigma**2),
            start_curvature_m=2 * largest(curvature * stray_variance),
            held=held,
            fresh=fresh,
            events=events + outliers,
            just_placed=bool(found.any()),
            continued=channels.touches @ (found & fresh),
        )

    def _tracked(self, coasted: Prediction, sigma_rad: Floats, vague: Mask) -> Tracked | None:
        """The attitudes that settle an inertial frame: the trackers', and those of the craft that are kept."""
        if not self._model.formation.crafts_with("star_tracker"):
            return None
        kept_rad = np.where(vague | self._freedom.uses_euler, np.inf, self._freedom.worst_angle(sigma_rad))
        return Tracked.of(self._geometry, coasted.epoch).or_predicted(coasted.start, kept_rad)

    def _usable(self, epoch: Epoch, placing: Placing | None) -> tuple[Epoch, list[Event]]:
        channels, epoch = self._model.channels, only_of(self._model, self.held, epoch)
        if placing is None:
            return epoch, []
        bad = ~placing.used & ~(channels.touches @ ~placing.solved) & np.isfinite(epoch.range_m)
        events = [channel_event(channels, "outlier", c, "left out of the cold start") for c in np.flatnonzero(bad)]
        if (craft := placing.outvoted) is not None:
            epoch = without_reading(epoch, craft)
            events.append(Event("outlier", channels.names[craft], "star tracker: left out of the cold start"))
        return epoch.without(ranges=bad), events
