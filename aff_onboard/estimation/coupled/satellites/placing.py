"""Which craft have a position and an attitude to predict from, and where the others' start."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, largest, some
from aff_onboard.epoch import DELTA_V, QUATERNION, TURN, Epoch
from aff_onboard.estimate import Event
from aff_onboard.estimation.algebra.rotations import matrices_of_quaternions
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.prediction import Prediction
from aff_onboard.estimation.coupled.satellites.antennas import Antennas
from aff_onboard.estimation.coupled.satellites.place import OwnPlace
from aff_onboard.estimation.coupled.satellites.point_fix import PointFix, point_fix
from aff_onboard.estimation.model.declarations import Transition
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.motion import MAX_TURN_RAD
from aff_onboard.estimation.model.stored import Stored
from aff_onboard.satellites import Sightings

_ANEW_M, _LOST_M = 30.0, 1000.0  # a prediction's sigma beyond which the ranges alone are better; and it is no use
_STRAIGHT_RAD = 0.1  # likewise, beyond which a tracker's reading or the antennas' axes are a better start
_RADIO_RAD = 0.02  # a bearing or an attitude that is vaguer would need the radio's own start


class Placer(Stored):
    STORED: ClassVar = {"placed": "placed", "oriented": "oriented"}

    def __init__(self, model: Model, antennas: Antennas) -> None:
        self._model, self._antennas, self._freedom = model, antennas, model.freedom
        crafts = model.formation.craft.values()
        self.own = OwnPlace(model.formation.motion.acceleration_m_s2)
        self._turns = model.freedom.free[:, 3:].any(axis=1)
        self._given = np.array([craft.has_attitude for craft in crafts]) & ~self._turns
        mountings = [craft.star_tracker.mounting_xyzw if craft.star_tracker else [np.nan] * 4 for craft in crafts]
        self._tracker_from_body = matrices_of_quaternions(np.array(mountings)).swapaxes(1, 2)
        self.start_over()

    def save(self) -> dict[str, Any]:
        return super().save() | self.own.save()

    def restore(self, stored: Mapping[str, Any]) -> None:
        super().restore(stored)
        self.own.restore(stored)

    def start_over(self) -> None:
        self.placed, self.oriented = np.zeros(len(self._turns), dtype=bool), self._given

    def locate(self, sightings: Sightings, belief: Belief, earth_from_frame: Floats, dt_s: float) -> bool:
        """Bring the first craft's own place up to the epoch, by the first craft that has ranges for it, if any has."""
        self.own.predict(dt_s)
        pose = belief.kinematics
        for craft in range(len(self.placed)):
            if craft and not (self.placed[craft] and self._freedom.worst_position(belief.sigma[0])[craft] < _ANEW_M):
                continue
            offset_m = earth_from_frame @ (pose.position_m[craft] + pose.rates[craft, :3] * dt_s)
            if (fix := self._fix_of(craft, sightings, offset_m)) is not None:
                self.own.take(replace(fix, place_m=fix.place_m - offset_m))
                return True
        return False

    def predict(
        self, belief: Belief, epoch: Epoch, sightings: Sightings, transition: Transition, earth_from_frame: Floats
    ) -> Prediction:
        freedom, dt_s, was_placed, was_oriented = self._freedom, transition.dt_s, self.placed, self.oriented
        sigma = np.sqrt(
            belief.sigma[0] ** 2 + (belief.sigma[1] * dt_s) ** 2 + transition.acceleration**2 * (dt_s**3 / 3)
        )
        start = self._model.predicted(self._usable(epoch), belief.state, transition)
        spun = np.abs(start.rates[:, 3:]).max(axis=1) * dt_s > MAX_TURN_RAD
        self.oriented = self._given | (was_oriented & (freedom.worst_angle(sigma) < _STRAIGHT_RAD) & ~spun)
        turned_anew = self._turns & ~self.oriented
        if QUATERNION in epoch.others and some(turned_anew):
            read = matrices_of_quaternions(epoch.others[QUATERNION]) @ self._tracker_from_body
            found = turned_anew & np.isfinite(read[:, 0, 0])
            start, self.oriented = _turned(start, found, read), self.oriented | found

        sigma_m = np.where(was_placed, freedom.worst_position(sigma), np.inf)
        self.placed, moved_anew = sigma_m < _LOST_M, sigma_m >= _LOST_M
        ranged = np.zeros(len(sigma_m), dtype=bool)
        self.placed[0] = self.own.motion is not None and self.own.sigmas[0] < _LOST_M
        for craft in 1 + np.flatnonzero(sigma_m[1:] > _ANEW_M) if self.own.motion is not None else ():
            if (fix := self._fix_of(int(craft), sightings, earth_from_frame @ start.position_m[craft])) is not None:
                position_m = (fix.place_m - self.own.at(fix.late_s)) @ earth_from_frame
                coordinates = start.coordinates.copy()
                coordinates[craft, :3] = np.where(freedom.free[craft, :3], position_m, freedom.known[craft, :3])
                start = replace(start, coordinates=coordinates)
                self.placed[craft] = ranged[craft] = True
        self.placed &= self.placed[0]

        names = self._model.formation.names
        events = [
            Event("lost", names[i], "its place is no longer known") for i in np.flatnonzero(was_placed > self.placed)
        ]
        events += [Event("acquired", names[i], "from satellites") for i in np.flatnonzero(self.placed > was_placed)]
        return self._prediction(epoch, transition, belief, start, sigma, moved_anew, turned_anew, ranged, events)

    def orient(self, epoch: Epoch, before: Prediction, attitudes: dict[int, Floats]) -> Prediction:
        """The same prediction, with these attitudes to start from."""
        found = np.isin(np.arange(len(self._turns)), list(attitudes))
        matrices = np.array([attitudes.get(craft, np.eye(3)) for craft in range(len(found))])
        self.oriented = self.oriented | found
        return replace(before, epoch=self._usable(epoch, before.held), start=_turned(before.start, found, matrices))

    def _prediction(
        self,
        epoch: Epoch,
        transition: Transition,
        belief: Belief,
        start: Kinematics,
        sigma: Floats,
        moved_anew: Mask,
        turned_anew: Mask,
        ranged: Mask,
        events: list[Event],
    ) -> Prediction:
        freedom, geometry = self._freedom, self._model.geometry
        # With no attitude, a position is that of the antennas; so it jumps when one is found, and swings until then.
        swings = turned_anew & (self._antennas.foot_m > 0)
        fresh = np.where(
            freedom.is_angle, turned_anew[freedom.craft_of], (moved_anew | swings | swings[0])[freedom.craft_of]
        )
        if some(fresh):
            transition = replace(transition, fresh=fresh)
            start = replace(start, rates=start.rates * (1 - freedom.spread(fresh * freedom.is_angle)))
        steady = (np.bincount(freedom.craft_of, fresh, freedom.craft_count) == 0) & ~ranged
        distance_m = belief.distance_m
        if len(distance_m):
            distance_m = geometry.paths(start).distance_m
            steady &= self.placed & (freedom.spread(geometry.as_angles(sigma, distance_m)).max(axis=1) < _RADIO_RAD)
        curvature, known = geometry.curvature(distance_m), steady[freedom.craft_of]
        return Prediction(
            self._usable(epoch, steady),
            transition,
            start,
            belief.state.clock_m,
            belief.sigma[0] * known,
            distance_m,
            curvature_m=largest(curvature * known * belief.sigma[0] ** 2),
            start_curvature_m=2
            * largest(curvature * known * (sigma**2 - belief.sigma[0] ** 2))
            * (len(distance_m) > 0),
            held=steady,
            fresh=None if every(steady) else ~steady,
            events=events,
        )

    def _usable(self, epoch: Epoch, steady: Mask | None = None) -> Epoch:
        """Without the body-axis readings of craft with no attitude; and the radio of those that are not `steady`."""
        if steady is not None and not every(steady):
            others = self._model.channels.touches @ ~steady
            epoch = epoch.without(others, others)
        if every(self.oriented) or not epoch.others:
            return epoch
        keys = {QUATERNION, TURN, DELTA_V} & epoch.others.keys()
        blanked = {key: np.where(self.oriented[:, None], epoch.others[key], np.nan) for key in keys}
        return replace(epoch, others=epoch.others | blanked)

    def _fix_of(self, craft: int, sightings: Sightings, offset_m: Floats) -> PointFix | None:
        """From its antenna with the most channels."""
        if not len(own := sightings[sightings["craft"] == craft]):
            return None
        guess_m = None if self.own.motion is None or not self.placed[craft] else self.own.motion[0] + offset_m
        return point_fix(own[own["antenna"] == np.bincount(own["antenna"]).argmax()], guess_m)


def _turned(pose: Kinematics, crafts: Mask, frame_from_body: Floats) -> Kinematics:
    return replace(pose, array_from_body=np.where(crafts[:, None, None], frame_from_body, pose.array_from_body))
