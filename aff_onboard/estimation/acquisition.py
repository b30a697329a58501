"""Which craft an estimator has hold of, and finding the others again without falling for a mirror image."""

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimate import Event
from aff_onboard.estimation.cold_start import NoSolution, RangeFix, Sides, cold_start, mean_bearings
from aff_onboard.estimation.geometry import Geometry
from aff_onboard.estimation.kinematics import Kinematics

_USEFUL_SIGMA_RAD = 0.3


class Acquisition:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._boresights = Sides.from_boresights(geometry)
        self.held = np.zeros(geometry.freedom.craft_count, dtype=bool)
        self.turned_away = np.zeros_like(self.held)  # last seen with the others behind its boresight
        self.obstacle = ""

    def release(self, crafts: Mask, last_seen: Kinematics) -> None:
        """Let go of craft. A boresight speaks of start-up, so it is void for one that has since turned away."""
        if self.held.sum() > 1:
            bearing = mean_bearings(last_seen.position_m, last_seen.array_from_body, self.held)
            self.turned_away = np.where(self.held, self._boresights.contradicted(bearing), self.turned_away)
        self.held = self.held & ~crafts

    def search(
        self, range_m: Floats, sigma_m: Floats, predicted: Kinematics, sigma_rad: Floats, events: list[Event]
    ) -> RangeFix | None:
        """A cold start, in which the prediction picks each craft's side while it is good for that."""
        axis = np.where(self.turned_away[:, None], 0.0, self._boresights.axis)
        least_cosine = np.zeros(len(axis))
        heard = self._geometry.channels.touches[np.isfinite(range_m)].any(axis=0)
        if (guided := self.held & (sigma_rad < _USEFUL_SIGMA_RAD)).any() and (self.held == heard).all():
            axis[guided] = mean_bearings(predicted.position_m, predicted.array_from_body, heard)[guided]
            least_cosine[guided] = np.cos(0.15 + 4 * sigma_rad[guided])
        try:
            fix = cold_start(self._geometry, range_m, sigma_m, Sides(axis, least_cosine))
        except NoSolution as obstacle:
            if str(obstacle) != self.obstacle:
                events.append(Event("unsolved", "", str(obstacle)))
            self.obstacle = str(obstacle)
            return None
        self.obstacle = ""
        return fix
