"""A cold start with few ranges to spare can swallow an outlier, and knows no rates to tell a slip from a turn.

So the next epochs must confirm it: if they disagree with it, it is as likely to be at fault as they are.
"""

from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Mask, every, some
from aff_onboard.estimation.coupled.faults.diagnosis import is_usable
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.declarations import RANGE
from aff_onboard.estimation.model.stored import Stored

_EPOCHS = 2  # the first gives the rates, and the second checks them
_AMPLE_SPARE_RANGES = 12  # three times the paper's four: most of an outlier then stays in its own residual


class Confirmation(Stored):
    STORED: ClassVar = {"probation_epochs": "_epochs_left", "probation_ranges": "_trusted"}

    def __init__(self, channel_count: int) -> None:
        self._epochs_left = 0
        self._trusted = np.zeros(channel_count, dtype=bool)  # the ranges that the cold start used

    def disputed(self, fit: Fit) -> Mask | None:
        """None unless the fit contradicts the cold start; then the ranges that are wrong either now, or were then."""
        if not self._epochs_left:
            return None
        disputed: Mask = fit.rejected[0] & self._trusted
        return disputed if some(disputed) or not is_usable(fit) else None

    def note(self, fit: Fit) -> None:
        """Take an epoch's final fit."""
        fresh = fit.problem.transition.fresh
        if fresh is not None and every(fresh):
            spare = fit.solution.variance[fit.rows[RANGE]][fit.used[0]].sum()
            self._epochs_left, self._trusted = _EPOCHS if spare < _AMPLE_SPARE_RANGES else 0, fit.used[0].copy()
        elif self._epochs_left:
            self._epochs_left -= 1
