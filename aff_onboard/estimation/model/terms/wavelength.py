"""An error in the wavelength, which scales every phase."""

import numpy as np

from aff_onboard.estimation.model.declarations import PHASE, Effect, Point, Term
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import CLOCK, POSE, Bias
from aff_onboard.formation import Formation

WAVELENGTH_ERROR = "wavelength_error_m"


class WavelengthError(Term):
    """The state is the real wavelength less the file's, to first order."""

    affects = (PHASE,)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return formation.signal.wavelength_sigma_m > 0

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self.biases = (
            Bias(WAVELENGTH_ERROR, np.array([geometry.formation.signal.wavelength_sigma_m]), key="signal.wavelength_m"),
        )

    def effect(self, at: Point) -> Effect:
        geometry, wavelength_m = self.geometry, self.geometry.formation.signal.wavelength_m
        path_m = at.paths.distance_m + geometry.channels.incidence.dot(at.state.clock_m)
        share = -at.state.biases[WAVELENGTH_ERROR][0] / wavelength_m
        partials = {POSE: share * at.paths.partials, CLOCK: share * geometry.clock_partials}
        return Effect(share * path_m, partials | {WAVELENGTH_ERROR: -path_m[:, None] / wavelength_m})
