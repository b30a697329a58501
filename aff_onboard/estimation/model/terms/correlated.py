"""Errors that are correlated in time on each channel, such as multipath and a tracking loop's own smoothing."""

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.epoch import Epoch
from aff_onboard.estimation.model.declarations import PHASE, RANGE, Effect, Point, Term
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import Bias
from aff_onboard.formation import Formation

CORRELATED_RANGE, CORRELATED_PHASE = "range_correlated_m", "phase_correlated_m"


class _Correlated(Term):
    def __init__(self, geometry: Geometry, bias: Bias) -> None:
        super().__init__(geometry)
        self.biases, self._name, self._partials = (bias,), bias.name, np.eye(len(bias.sigma))

    def effect(self, at: Point) -> Effect:
        return Effect(at.state.biases[self._name], {self._name: self._partials})


class CorrelatedRange(_Correlated):
    affects = (RANGE,)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return any(formation.signal.of_each_band("range_correlated_sigma_m"))

    def __init__(self, geometry: Geometry) -> None:
        signal = geometry.formation.signal
        sigma_m = geometry.priors_m("range_correlated_sigma_m")[geometry.channels.band]
        super().__init__(
            geometry,
            Bias(
                CORRELATED_RANGE,
                sigma_m,
                signal.range_correlated_time_s,
                of_each_range=True,
                key="signal.range_correlated_sigma_m",
            ),
        )

    def uncorrected_sigma_m(self, epoch: Epoch) -> Floats:
        return self.biases[0].sigma


class CorrelatedPhase(_Correlated):
    affects = (PHASE,)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return any(formation.signal.of_each_band("phase_correlated_sigma_m"))

    def __init__(self, geometry: Geometry) -> None:
        signal = geometry.formation.signal
        sigma_m = geometry.priors_m("phase_correlated_sigma_m")[geometry.channels.band]
        super().__init__(
            geometry,
            Bias(CORRELATED_PHASE, sigma_m, signal.phase_correlated_time_s, key="signal.phase_correlated_sigma_m"),
        )
