"""An error in the wavelength, which scales every phase."""

from collections.abc import Iterator

import numpy as np

from aff_onboard.estimation.model.declarations import PHASE, Effect, Point, Term
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.hypothesis import Hypothesis, wide
from aff_onboard.estimation.model.state import Bias
from aff_onboard.formation import Formation

WAVELENGTH_ERROR = "wavelength_error_m"
_ROUNDED_SHARE, _MOST_SHARE = 3e-3, 0.03  # to two or three figures


class WavelengthError(Term):
    """The state is the real wavelength less the file's, to first order, on band 1. One oscillator drives all the
    bands, so the others are off by the same share.
    """

    affects = (PHASE,)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return formation.signal.wavelength_sigma_m > 0

    @classmethod
    def hypotheses(cls, formation: Formation) -> Iterator[Hypothesis]:
        wavelength_m, declared_m = formation.signal.wavelength_m, formation.signal.wavelength_sigma_m
        others = ", and the further bands' in proportion" if formation.signal.more_bands else ""
        yield Hypothesis(
            "signal.wavelength_m",
            "",
            "wavelength",
            WAVELENGTH_ERROR,
            {"signal.wavelength_sigma_m": wide(_ROUNDED_SHARE * wavelength_m, declared_m, _MOST_SHARE * wavelength_m)},
            lambda error_m: (
                f"the phases fit a wavelength of {wavelength_m + error_m[0]:.6g} m{others}; give it in full"
            ),
        )

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self.biases = (
            Bias(WAVELENGTH_ERROR, np.array([geometry.formation.signal.wavelength_sigma_m]), key="signal.wavelength_m"),
        )

    def effect(self, at: Point) -> Effect:
        geometry, wavelength_m = self.geometry, self.geometry.formation.signal.wavelength_m
        path_m = at.paths.distance_m + geometry.channels.incidence.dot(at.state.clock_m)
        share = -at.state.biases[WAVELENGTH_ERROR][0] / wavelength_m
        # Its partials by the pose and clocks are left at the first estimate, zero. Otherwise, on still craft, the two
        # would wander together, and that would seem to measure them.
        return Effect(share * path_m, {WAVELENGTH_ERROR: -path_m[:, None] / wavelength_m})
