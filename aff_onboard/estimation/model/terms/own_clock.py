"""A receiver samples when its own clock reads the tag: one that is ahead of the first craft's samples early."""

import numpy as np

from aff_onboard.arrays import largest
from aff_onboard.estimation.model.declarations import PHASE, RANGE, Effect, Point, Term
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import RATE
from aff_onboard.formation import Formation

LIGHT_M_S = 299_792_458.0
# An offset is negligible if an antenna moves a tenth of a phase's sigma in it, as its craft moves and turns briskly.
_BRISK_RAD_S, _NEGLIGIBLE_SHARE = 0.1, 0.1


class OwnClockSampling(Term):
    """To first order in the offset."""

    affects = (RANGE, PHASE)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return formation.signal.own_clock_sampling

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self._negligible_m2_s = LIGHT_M_S * _NEGLIGIBLE_SHARE * geometry.least_phase_sigma_m

    def effect(self, at: Point) -> Effect | None:
        clock_m = at.state.clock_m
        speed_m_s = largest(np.abs(at.state.kinematics.rates[:, :3])) + _BRISK_RAD_S * self.geometry.lever_m
        if (max(clocks := clock_m.tolist()) - min(clocks)) * speed_m_s < self._negligible_m2_s:
            return None
        offset_s = (clock_m[0] - clock_m[self.geometry.channels.receiver]) / LIGHT_M_S
        by_rate = offset_s[:, None] * at.paths.partials
        value_m = by_rate @ at.state.kinematics.rates.take(self.geometry.freedom.index)
        return Effect(value_m, {RATE: by_rate}, self.geometry.acceleration_m_s2 * np.abs(offset_s) ** 1.5)
