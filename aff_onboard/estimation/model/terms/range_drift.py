"""A craft whose ranges run on another clock than its phases, so that the two drift apart."""

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.estimation.model.declarations import RANGE, Effect, Point, Term
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import Bias
from aff_onboard.formation import Formation

RANGE_DRIFT, _SINCE = "range_drift_m_s", "range_drift_since_s"


class RangeDrift(Term):
    """A published clock is the phases', from which the ranges have drifted since the first epoch."""

    affects = (RANGE,)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return formation.signal.range_drift_m_s > 0

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        sigma_m_s = np.full(geometry.freedom.craft_count, geometry.formation.signal.range_drift_m_s)
        self.biases = (Bias(RANGE_DRIFT, sigma_m_s, key="signal.range_drift_m_s"),)

    def effect(self, at: Point) -> Effect:
        elapsed_s = at.epoch.time_ns / NS_PER_S - self.carried(at)[_SINCE]
        partials = elapsed_s * self.geometry.channels.incidence
        return Effect(partials @ at.state.biases[RANGE_DRIFT], {RANGE_DRIFT: partials})

    def carried(self, at: Point | None) -> dict[str, Floats]:
        if at is None:
            return {_SINCE: np.full(1, np.nan)}
        return {_SINCE: np.nan_to_num(at.state.carried[_SINCE], nan=at.epoch.time_ns / NS_PER_S)}
