"""Line biases: each receiver's phase delay, counted from receiver 1, whichever transmitter it hears."""

import numpy as np

from aff_onboard.estimation.model.declarations import PHASE, Effect, Point, Term
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import Bias
from aff_onboard.formation import Formation

LINE_BIAS = "line_bias_m"


class LineBias(Term):
    affects = (PHASE,)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return formation.signal.line_bias_sigma_m > 0

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        signal, self._partials = geometry.formation.signal, geometry.line_partials
        sigma_m = np.full(self._partials.shape[1], signal.line_bias_sigma_m)
        self.biases = (Bias(LINE_BIAS, sigma_m, signal.line_bias_time_s),)

    def effect(self, at: Point) -> Effect:
        return Effect(self._partials.dot(at.state.biases[LINE_BIAS]), {LINE_BIAS: self._partials})
