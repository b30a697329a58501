"""A cold start with few ranges to spare can swallow an outlier, and knows no rates to tell a slip from a turn.

So it is on probation: if the next epochs disagree with it, it is as likely to be at fault as they are.
"""

import numpy as np

from aff_onboard.arrays import Mask, every, some
from aff_onboard.estimation.diagnosis import is_routine
from aff_onboard.estimation.prediction import Prediction
from aff_onboard.estimation.update import Fit

_EPOCHS = 2  # the first gives the rates, and the second checks them
_AMPLE_SPARE_RANGES = 12


class Probation:
    def __init__(self, channel_count: int) -> None:
        self.epochs_left = 0
        self.trusted = np.zeros(channel_count, dtype=bool)  # the ranges that the cold start used

    def is_failed_by(self, fit: Fit) -> bool:
        return self.epochs_left > 0 and (some(self.disputed(fit)) or not is_routine(fit))

    def disputed(self, fit: Fit) -> Mask:
        """The ranges that are wrong either now, or were at the cold start."""
        return np.asarray(fit.rejected[0] & self.trusted)

    def note(self, prediction: Prediction, fit: Fit) -> None:
        """Take an epoch's final fit."""
        if prediction.transition.fresh is not None and every(prediction.transition.fresh):
            spare = fit.solution.variance[-fit.used.size :].reshape(2, -1)[0, fit.used[0]].sum()
            self.epochs_left, self.trusted = _EPOCHS if spare < _AMPLE_SPARE_RANGES else 0, fit.used[0].copy()
        elif self.epochs_left:
            self.epochs_left -= 1
