"""How far a coasting craft could have drifted, by a manoeuvre that began too late for its last measurements to show."""

from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Floats, every
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.stored import Stored


class Drift(Stored):
    STORED: ClassVar = {"drift_error": "error", "drift_step": "_step", "drift_spans_s": "_spans_s"}

    def __init__(self, geometry: Geometry) -> None:
        self._touches, self._freedom = geometry.channels.touches, geometry.freedom
        self.error = np.zeros((self._freedom.craft_count, 2))  # the length of each craft's, in position and attitude
        self._step = np.zeros(self._freedom.size)  # of each coordinate, when it was last measured
        # The time that this step had to grow in, and the time since.
        self._spans_s = np.array([np.ones(self._freedom.size), np.zeros(self._freedom.size)])

    def add(self, fit: Fit, step: Floats) -> None:
        """Take each coordinate's largest step off the motion model that the fit could hide; 0 if it is not measured."""
        seen, since_s = step > 0, self._spans_s[1] + fit.problem.transition.dt_s
        grew_s = np.where(seen, since_s, self._spans_s[0])
        self._step, self._spans_s = np.where(seen, step, self._step), np.array([grew_s, since_s * ~seen])
        if every(seen):
            self.error = np.zeros(self.error.shape)
            return
        heard = (fit.used[0] | fit.used[1]) @ self._touches
        drift = self._step * (1 + since_s / grew_s) * ~(seen | heard[self._freedom.craft_of])
        self.error = np.sqrt(self._freedom.totals(drift**2))
