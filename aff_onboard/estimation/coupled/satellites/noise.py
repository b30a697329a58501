"""How large these receivers' errors really are, as factors on the file's sigmas: variance component estimation.

For white noise, the squared residuals are set against their redundancy (Förstner). For errors that last, the squared
estimates are set against how much of their unit variance the data have removed.
"""

from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.information import invert
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.measurements.satellites import (
    IONOSPHERE,
    PHASE_MULTIPATH,
    RANGE_MULTIPATH,
    Satellites,
)
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.stored import Stored

RANGES, PHASES = 0, 1  # places among the factors, for white noise; then come these blocks'
_LASTING = RANGE_MULTIPATH, PHASE_MULTIPATH, IONOSPHERE
_LEAST = np.array([0.2, 0.2, 0.5, 0.3, 0.5])
_MOST = np.array([100.0, 8.0, 50.0, 4.0, 10.0])  # with more on the phases, wrong integers would pass for noise
_FILE_WORTH = 10.0  # degrees of freedom
_WHITE_EPOCHS, _LASTING_TIMES = 30, 5  # the memories


class NoiseScales(Stored):
    STORED: ClassVar = {"noise_scales": "factors", "noise_sums": "_sums"}

    def __init__(self, model: Model) -> None:
        self._times_s = np.array([model.biases[name].time_s for name in _LASTING])
        self.factors = np.ones(len(_LEAST))
        self._sums = np.zeros((2, len(_LEAST)))  # of squares, in the file's variances; and of degrees of freedom

    def learn(self, fit: Fit, posterior: Belief, dt_s: float) -> None:
        solution, rows = fit.solution, fit.rows[Satellites.name]
        now = np.zeros(self._sums.shape)
        white = np.array([np.square(solution.residual[rows]), solution.variance[rows]]) * solution.used[rows]
        now[:, :2] = white.reshape(2, 2, -1).sum(axis=2)
        root = invert(posterior.root)
        removed = 1 - np.vecdot(root, root)
        for kind, name in enumerate(_LASTING, 2):
            estimate = posterior.state.biases[name]
            now[:, kind] = estimate.dot(estimate), removed[posterior.columns[name]].sum()
        now[0] *= self.factors**2

        squares, freedom = self._sums + now + _FILE_WORTH
        # A lasting error's states are in its own sigmas, so its factor must move less than they do by themselves.
        renewed = -np.expm1(-dt_s / self._times_s)
        pace = np.append([2.0, 2.0], 1 + np.sqrt(renewed / 2))
        wanted = np.clip(np.sqrt(squares / freedom), _LEAST, _MOST)
        self.factors = np.clip(wanted, self.factors / pace, self.factors * pace)
        weight = np.append([1.0, 1.0], renewed)
        self._sums = self._sums * (1 - np.append([1 / _WHITE_EPOCHS] * 2, renewed / _LASTING_TIMES)) + now * weight

    def widen(self, kind: int) -> bool:
        """Double a white noise that the gate shows to be too small; False if it is at its limit."""
        if self.factors[kind] >= _MOST[kind]:
            return False
        chosen: Floats = np.eye(len(_MOST))[kind]
        self.factors = np.minimum(self.factors * (1 + chosen), _MOST)
        self._sums = np.where(chosen, [_FILE_WORTH * self.factors**2, _FILE_WORTH * chosen], self._sums)
        return True
