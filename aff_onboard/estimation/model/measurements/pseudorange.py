"""Pseudorange: the distance between two antennas, plus the receiver's clock less the transmitter's (Eq. 14)."""

from aff_onboard.estimation.model.declarations import RANGE, Measurement, Point, Rows
from aff_onboard.estimation.model.state import CLOCK, POSE


class Pseudorange(Measurement):
    name = RANGE

    def linearise(self, at: Point) -> Rows:
        geometry = self.geometry
        modelled_m = at.paths.distance_m + geometry.channels.incidence.dot(at.state.clock_m)
        return Rows(
            at.epoch.range_m - modelled_m,
            {POSE: at.paths.partials, CLOCK: geometry.clock_partials},
            at.sigma_m[0],
        )
