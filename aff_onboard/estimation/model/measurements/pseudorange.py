"""Pseudorange: the distance between two antennas, plus the receiver's clock less the transmitter's (Eq. 14)."""

from aff_onboard.estimation.model.declarations import RANGE, Measurement, Point, Rows
from aff_onboard.estimation.model.state import CLOCK, POSE


class Pseudorange(Measurement):
    name = RANGE

    def linearise(self, at: Point) -> Rows:
        partials = {POSE: at.paths.partials, CLOCK: self.geometry.clock_partials}
        return Rows(at.epoch.range_m - at.apparent_m, partials, at.sigma_m[0])
