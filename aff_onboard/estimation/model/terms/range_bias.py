"""Range biases: a lasting error of each channel's own."""

from collections.abc import Iterator

import numpy as np

from aff_onboard.arrays import Floats, rms
from aff_onboard.epoch import Epoch
from aff_onboard.estimation.model.declarations import RANGE, Effect, Point, Term
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.hypothesis import Hypothesis, wide
from aff_onboard.estimation.model.state import Bias
from aff_onboard.formation import Formation

RANGE_BIAS = "range_bias_m"
_DENIED_SIGMAS = 3.0  # of the ranges' noise
# In levers: what a filter starts on at once; and beyond the second, the ranges give no attitude.
_USUAL_LEVERS, MOST_BIAS_LEVERS = 0.05, 0.25


def denied_bias_m(geometry: Geometry) -> float:
    """The prior of the hypothesis that the ranges are more biased than the file says."""
    signal, lever_m = geometry.formation.signal, geometry.lever_m
    usual_m = min(_DENIED_SIGMAS * max(signal.of_each_band("range_sigma_m")), _USUAL_LEVERS * lever_m)
    return wide(usual_m, max(signal.of_each_band("range_bias_sigma_m")), MOST_BIAS_LEVERS * lever_m)


class RangeBias(Term):
    affects = (RANGE,)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return any(formation.signal.of_each_band("range_bias_sigma_m"))

    @classmethod
    def hypotheses(cls, formation: Formation) -> Iterator[Hypothesis]:
        geometry, key = Geometry(formation), "signal.range_bias_sigma_m"
        wide_m, most_m = denied_bias_m(geometry), MOST_BIAS_LEVERS * geometry.lever_m
        yield Hypothesis(
            key,
            "",
            "range biases",
            RANGE_BIAS,
            {key: wide_m},
            lambda bias_m: f"the ranges have biases of {rms(bias_m):.2g} m RMS; declare them",
            adopted_by=lambda bias_m: {key: max(wide_m, min(2 * rms(bias_m), most_m))},
        )

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        signal, count = geometry.formation.signal, len(geometry.channels)
        sigma_m = geometry.priors_m("range_bias_sigma_m")[geometry.channels.band]
        self.biases = (
            Bias(RANGE_BIAS, sigma_m, signal.range_bias_time_s, of_each_range=True, key="signal.range_bias_sigma_m"),
        )
        self._partials = np.eye(count)

    def effect(self, at: Point) -> Effect:
        return Effect(at.state.biases[RANGE_BIAS], {RANGE_BIAS: self._partials})

    def uncorrected_sigma_m(self, epoch: Epoch) -> Floats:
        return self.biases[0].sigma
