"""Carrier phase, in metres: the distance and clocks of Eq. 14, plus a constant for each arc of unbroken lock."""

from aff_onboard.estimation.model.declarations import PHASE, Measurement, Point, Rows
from aff_onboard.estimation.model.state import CLOCK, CONSTANT, POSE


class CarrierPhase(Measurement):
    name = PHASE

    def linearise(self, at: Point) -> Rows:
        geometry, arcs = self.geometry, at.state.arcs
        measured_m = (at.epoch.phase_cycles - arcs.whole_cycles) * geometry.channels.wavelength_m
        return Rows(
            measured_m - at.apparent_m - arcs.partials.dot(at.state.constant_m),
            {POSE: at.paths.partials, CLOCK: geometry.clock_partials, CONSTANT: arcs.partials},
            at.sigma_m[1],
        )
