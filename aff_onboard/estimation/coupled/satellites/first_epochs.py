"""A start on a few satellites can blame the wrong one for an outlier, and would then reject the sound ranges for ever.

So a place from one or two epochs cannot outvote the next: if they disagree, the filter starts again from the later.
"""

from typing import ClassVar

import numpy as np

from aff_onboard.arrays import some
from aff_onboard.estimation.coupled.faults.detection import Contradiction
from aff_onboard.estimation.coupled.satellites.diagnosis import Outcome
from aff_onboard.estimation.coupled.satellites.view import View
from aff_onboard.estimation.model.stored import Stored

_OUTVOTING_EPOCHS = 3
_MOST_RESTARTS = 3  # in a row; ranges that go on disagreeing are noisy, which the noise scales will learn
_LEAST_CHECKED = 5  # satellites: with four, any ranges fit


class FirstEpochs(Stored):
    STORED: ClassVar = {f"first{key}": key for key in ("_epochs", "_restarts", "_blamed")}

    def __init__(self) -> None:
        self._epochs, self._restarts = _OUTVOTING_EPOCHS, 0
        self._blamed = np.zeros(0, dtype=np.int64)  # the signals whose ranges the start left out

    def check(self, outcome: Outcome, view: View, is_start: bool) -> None:
        """Take the first fit of an epoch that rests on no integers. Raises Contradiction."""
        blamed = view.signal[outcome.rejected[0]]
        if is_start:
            self._epochs, self._blamed = 0, blamed
            if len(blamed) and outcome.satellites_in(outcome.used[0] & ~np.isin(view.signal, blamed)) < _LEAST_CHECKED:
                raise Contradiction("the satellites' ranges disagree, and are too few to show which is wrong")
        elif self._epochs >= _OUTVOTING_EPOCHS:
            self._restarts = 0
        elif self._restarts < _MOST_RESTARTS and (not outcome.is_sound or some(~np.isin(blamed, self._blamed))):
            self._restarts += 1
            raise Contradiction("the first epochs disagree, and either may be at fault")
        self._epochs += 1
