"""Range biases: a lasting error of each channel's own."""

import numpy as np

from aff_onboard.epoch import Epoch
from aff_onboard.estimation.model.declarations import RANGE, Effect, Point, Term
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import Bias
from aff_onboard.formation import Formation

RANGE_BIAS = "range_bias_m"


class RangeBias(Term):
    affects = (RANGE,)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return formation.signal.range_bias_sigma_m > 0

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        signal, count = geometry.formation.signal, len(geometry.channels)
        sigma_m = np.full(count, signal.range_bias_sigma_m)
        self.biases = (
            Bias(RANGE_BIAS, sigma_m, signal.range_bias_time_s, of_each_range=True, key="signal.range_bias_sigma_m"),
        )
        self._partials = np.eye(count)

    def effect(self, at: Point) -> Effect:
        return Effect(at.state.biases[RANGE_BIAS], {RANGE_BIAS: self._partials})

    def uncorrected_sigma_m(self, epoch: Epoch) -> float:
        return self.geometry.formation.signal.range_bias_sigma_m
