"""Which craft an estimator has hold of, and finding the others again without falling for a mirror image."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, TypeVar

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimate import Event
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.stored import Stored
from aff_onboard.estimation.start.obstacles import NoSolution
from aff_onboard.estimation.start.sides import Sides, mean_bearings

# The cone about a predicted bearing: 4 of its sigmas, and for the bearing that the ranges give, 13 times their sigma ÷
# the lever. With that it may be as wide as a boresight's.
_CONE_SIGMAS, _CONE_RANGE_SIGMAS, _LEAST_CONE_RAD = 4.0, 13.0, 0.15
_Found = TypeVar("_Found")


class Acquisition(Stored):
    STORED: ClassVar = {"held": "held", "turned_away": "_turned_away", "obstacle": "_obstacle"}

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        by_ranges_rad = _CONE_RANGE_SIGMAS * geometry.least_range_sigma_m / geometry.lever_m
        self._cone_margin_rad = max(by_ranges_rad, _LEAST_CONE_RAD)
        self._boresights = Sides.from_boresights(geometry)
        self.held = np.zeros(geometry.freedom.craft_count, dtype=bool)
        self._turned_away = np.zeros_like(self.held)  # last seen with the others behind its boresight
        self._obstacle = ""

    @property
    def obstacle(self) -> str:
        """Why the last search failed; empty if it did not."""
        return self._obstacle

    def bearings(self, range_m: Floats) -> Floats | None:
        return self._boresights.beams.bearings(range_m) if self._boresights.beams.any else None

    def discredit(self) -> None:
        """The craft were placed wrongly, so where they seemed to be says nothing of their sides."""
        self.held = np.zeros_like(self.held)

    def hold(self, crafts: Mask) -> None:
        self.held = self.held | crafts

    def release(self, crafts: Mask, last_seen: Kinematics) -> None:
        """Let go of craft. A boresight speaks of start-up, so it is void for one that has since turned away."""
        self._note_sides(last_seen)
        self.held = self.held & ~crafts

    def _note_sides(self, last_seen: Kinematics) -> None:
        if self.held.sum() > 1:
            bearing = mean_bearings(last_seen.position_m, last_seen.array_from_body, self.held)
            self._turned_away = np.where(self.held, self._boresights.contradicted(bearing), self._turned_away)

    def sides(self, range_m: Floats, predicted: Kinematics, sigma_rad: Floats) -> Sides:
        """For a cold start. The prediction picks each craft's side while it is good for that."""
        if (sigma_rad < self._geometry.max_sigma_rad).all():
            self._note_sides(predicted)
        axis = np.where(self._turned_away[:, None], 0.0, self._boresights.axis)
        least_cosine = np.zeros(len(axis))
        heard = self._geometry.channels.touches[np.isfinite(range_m)].any(axis=0)
        if (guided := self.held & (sigma_rad < self._geometry.max_sigma_rad)).any() and (self.held == heard).all():
            axis[guided] = mean_bearings(predicted.position_m, predicted.array_from_body, heard)[guided]
            least_cosine[guided] = np.cos(
                np.minimum(self._cone_margin_rad + _CONE_SIGMAS * sigma_rad[guided], np.pi / 2)
            )
        return replace(self._boresights, axis=axis, least_cosine=least_cosine)

    def attempt(self, search: Callable[[], _Found]) -> tuple[_Found | None, list[Event]]:
        """What a search finds; or else an event, if its obstacle is a new one."""
        try:
            found = search()
        except NoSolution as obstacle:
            is_new, self._obstacle = str(obstacle) != self._obstacle, str(obstacle)
            return None, [Event("unsolved", "", self._obstacle)] * is_new
        self._obstacle = ""
        return found, []
