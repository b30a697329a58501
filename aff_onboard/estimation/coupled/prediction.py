"""Where each craft should be at the next epoch: by the motion model, or failing that by a cold start."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, largest, smallest
from aff_onboard.epoch import AID_WIDTHS, QUATERNION, Epoch
from aff_onboard.estimate import Event
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.curvature import cold_start_sigma
from aff_onboard.estimation.model.declarations import Transition
from aff_onboard.estimation.model.health import channel_event
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.start.acquisition import Acquisition
from aff_onboard.estimation.start.averaging import RangeAverager
from aff_onboard.estimation.start.cold_start import RangeFix
from aff_onboard.estimation.start.tracked import Tracked

_USELESS_SIGMA_RAD = np.pi  # any attitude is within this
_MAX_TURN_RAD = 1.0  # in one step: the motion rows are first order in it
_MOSTLY_NOISE = 0.7  # of a range's sigma: half its variance
_PATIENT_SHARE = 0.5  # of the largest sigma: an average is too costly to lose by starting at the very limit
# With a vaguer bearing, the tilting line of sight passes for information: at 0.15 rad, errors reached 8 sigma.
_MAX_BEARING_RAD = 0.02
_RESTART_SIGMA_RAD = 0.05  # the least that a contradicted pose is doubted: a few wrong integers' worth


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
    fresh: Mask | None = None  # the craft that have no tie to the past; None if all have simply coasted
    events: list[Event] = field(default_factory=list)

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
        self._acquisition, self._averager = Acquisition(model.geometry), RangeAverager(model.geometry)
        self._starting_over = self._provisional = False

    @property
    def provisional(self) -> bool:
        """The last start is good for its own epoch only: the next starts again, from a longer average."""
        return self._provisional

    @property
    def held(self) -> Mask:
        """The craft whose pose is known."""
        return self._acquisition.held

    def save(self) -> dict[str, Any]:
        return (
            self._acquisition.save()
            | self._averager.save()
            | {"starting_over": self._starting_over, "provisional": self._provisional}
        )

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._acquisition.restore(stored)
        self._averager.restore(stored)
        self._starting_over, self._provisional = stored["starting_over"], stored.get("provisional", False)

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

    def predict(self, belief: Belief, epoch: Epoch, transition: Transition) -> Prediction:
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
        slow = math.hypot(*belief.kinematics.rates[:, 3:].ravel().tolist()) * dt_s <= _MAX_TURN_RAD
        if sharp and slow and every(self.held) and not self._starting_over:
            return coasted
        # A position's sigma counts by the angle that it subtends from the nearest craft.
        nearest_m = max(smallest(belief.distance_m), self._geometry.lever_m)
        sigma_rad = np.sqrt(variance[0] + stray_variance) / np.where(self._freedom.is_angle, 1.0, nearest_m)
        return self._acquire(belief, coasted, sigma_rad)

    def release_vague(self, belief: Belief) -> float:
        """Let go of the craft that an update has left too uncertain. Returns the model's curvature over the errors."""
        curvature_m = largest(self._geometry.curvature(belief.distance_m) * np.square(belief.sigma[0]))
        if curvature_m >= self._sharp_m:
            sigma_rad = belief.sigma[0] / np.where(self._freedom.is_angle, 1.0, belief.distance_m.max())
            vague = self._freedom.spread(sigma_rad).max(axis=1) > self._geometry.max_sigma_rad
            self._acquisition.release(vague, belief.kinematics)
        return curvature_m

    def _acquire(self, belief: Belief, coasted: Prediction, sigma_rad: Floats) -> Prediction:
        """Place, from this epoch's ranges, the craft that the prediction is too vague about."""
        freedom, channels, epoch, was_held = self._freedom, self._model.channels, coasted.epoch, self.held
        spun = (np.abs(belief.kinematics.rates[:, 3:]).max(axis=1) * coasted.dt_s > _MAX_TURN_RAD) & ~freedom.uses_euler
        fresh = ~was_held | (freedom.worst_angle(sigma_rad) > _USELESS_SIGMA_RAD) | spun | self._starting_over
        worst_rad = freedom.spread(sigma_rad).max(axis=1)
        vague = fresh | (worst_rad > self._geometry.max_sigma_rad)
        if not vague.any():
            return coasted
        if not was_held.any() or self._provisional:
            epoch = self._averager.averaged(epoch)
        fix, events, sigma_m = None, list[Event](), self._model.uncorrected_range_sigma_m(epoch)
        # While white noise is most of a range's error, a longer average gives a better start.
        white_share = (epoch.sigmas_m(self._geometry.nominal_sigma_m)[0] / sigma_m)[np.isfinite(epoch.range_m)]
        averaging = epoch is not coasted.epoch and np.median(white_share) > _MOSTLY_NOISE
        if (vague & channels.touches[np.isfinite(epoch.range_m)].any(axis=0)).any():
            worst_rad = np.maximum(worst_rad, _RESTART_SIGMA_RAD * self._starting_over)
            share = _PATIENT_SHARE if averaging else 1.0
            fix, events = self._acquisition.search(
                epoch.range_m, sigma_m, coasted.start, worst_rad, share, self._tracked(coasted, sigma_rad, vague)
            )
        found = vague & (False if fix is None else fix.solved)
        self._acquisition.release(vague & ~found, belief.kinematics)
        self._acquisition.hold(found)
        self._starting_over, held, names = False, self.held, channels.names
        events += [Event("lost", names[i], "its pose is no longer known") for i in np.flatnonzero(was_held & ~held)]
        events += [
            Event("acquired", names[i], "cold start from ranges")
            for i in np.flatnonzero(found & fresh & ~(was_held & self._provisional))
        ]
        epoch, outliers = self._usable(epoch, fix)
        fresh |= ~held

        start, clock_m, pose_sigma = coasted.start, coasted.clock_m, coasted.pose_sigma * held[freedom.craft_of]
        if fix is not None:
            start, clock_m = start.replacing(found, fix.kinematics), np.where(found, fix.clock_m, clock_m)
            pose_sigma = np.where(found[freedom.craft_of], cold_start_sigma(self._geometry, fix, sigma_m), pose_sigma)
        start = replace(start, rates=coasted.start.rates * ~fresh[:, None])
        distance_m = self._geometry.paths(start).distance_m
        self._provisional = bool(
            averaging and freedom.worst_position(pose_sigma).max() > _MAX_BEARING_RAD * distance_m.max()
        )
        if held.any() and not self._provisional:
            self._averager.clear()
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
        )

    def _tracked(self, coasted: Prediction, sigma_rad: Floats, vague: Mask) -> Tracked | None:
        """The attitudes that settle an inertial frame: the trackers', and those of the craft that are kept."""
        if not self._model.formation.crafts_with("star_tracker"):
            return None
        kept_rad = np.where(vague | self._freedom.uses_euler, np.inf, self._freedom.worst_angle(sigma_rad))
        return Tracked.of(self._geometry, coasted.epoch.others.get(QUATERNION)).or_predicted(coasted.start, kept_rad)

    def _usable(self, epoch: Epoch, fix: RangeFix | None) -> tuple[Epoch, list[Event]]:
        channels = self._model.channels
        lost = channels.touches @ ~self.held
        bad = np.zeros_like(lost) if fix is None else ~fix.solution.used & ~(channels.touches @ ~fix.solved)
        bad &= np.isfinite(epoch.range_m) & ~lost
        events = [channel_event(channels, "outlier", c, "left out of the cold start") for c in np.flatnonzero(bad)]
        aids = {
            key: np.where(self.held[:, None], epoch.others[key], np.nan)
            for key in AID_WIDTHS.keys() & epoch.others.keys()
        }
        return replace(epoch.without(ranges=lost | bad, phases=lost), others=epoch.others | aids), events
