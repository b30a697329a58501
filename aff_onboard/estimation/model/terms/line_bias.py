"""Line biases: each receiver's phase delay, counted from receiver 1, whichever transmitter it hears.

A prior much under a cycle tells a line bias from an integer. A wider one cannot, and only their sum can be learnt
(the paper's IV.F). Such biases are *free*: they get a prior that says nothing, so that each may take up the whole
cycles of one link.
"""

import numpy as np

from aff_onboard.estimation.model.declarations import PHASE, Effect, Point, Term
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import Bias
from aff_onboard.formation import Formation

LINE_BIAS = "line_bias_m"
FREE_SIGMA_CYCLES = 1e4  # far beyond the 30 cycles that the vaguest attitude puts into a difference
# Beyond this, rounding one difference between receivers goes wrong over 1e-10 of the time however well the attitude is
# known, and little of the risk is left for the attitude's own error.
_MAX_TOLD_CYCLES = 0.075


def are_free(formation: Formation) -> bool:
    return formation.signal.line_bias_sigma_m > _MAX_TOLD_CYCLES * formation.signal.wavelength_m


class LineBias(Term):
    affects = (PHASE,)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return formation.signal.line_bias_sigma_m > 0

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        signal, self._partials = geometry.formation.signal, geometry.line_partials
        sigma_m, time_s = signal.line_bias_sigma_m, signal.line_bias_time_s
        if are_free(geometry.formation):
            wider = max(1.0, FREE_SIGMA_CYCLES * signal.wavelength_m / sigma_m)
            sigma_m, time_s = sigma_m * wider, time_s and time_s * wider**2  # it still wanders at the stated rate
        self.biases = (
            Bias(LINE_BIAS, np.full(self._partials.shape[1], sigma_m), time_s, key="signal.line_bias_sigma_m"),
        )

    def effect(self, at: Point) -> Effect:
        return Effect(self._partials.dot(at.state.biases[LINE_BIAS]), {LINE_BIAS: self._partials})


class KnownLineBias(Term):
    affects = (PHASE,)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return any(craft.line_biases_m for craft in formation.craft.values())

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        crafts = geometry.formation.craft.values()
        known_m = np.concatenate([craft.line_biases_m or np.zeros(len(craft.receivers)) for craft in crafts])
        self._effect = Effect(geometry.rx_antennas @ known_m)

    def effect(self, at: Point) -> Effect:
        return self._effect
