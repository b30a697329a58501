"""Each receiver's own pace, so that one which reports seldom is not taken to have dropped out."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, largest
from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from aff_onboard.estimation.model.stored import Stored

_FIRST_INTERVAL_S = 1.0  # assumed until a receiver has reported twice: the paper's
_DUE_SHARE = 0.95  # of its interval, which leaves room for jitter in the tags


class Cadence(Stored):
    STORED: ClassVar = {"receiver_silent_s": "_silent_s", "receiver_gaps_s": "_gaps_s"}

    def __init__(self, channels: Channels) -> None:
        self._channels = channels
        self._silent_s = np.full(len(channels.names), np.inf)
        self._gaps_s = np.full((2, len(channels.names)), np.inf)  # the last two, since one may have been an outage

    def restore(self, stored: Mapping[str, Any]) -> None:
        super().restore(stored)
        self._gaps_s = self._gaps_s.copy()  # it is changed in place

    def rest_s(self, epoch: Epoch, dt_s: float) -> Floats | None:
        """Take an epoch. For each channel, how long its receiver usually says nothing; None if all keep up."""
        if every(np.isfinite(epoch.range_m)) and not largest(self._silent_s):
            self._gaps_s[0] = self._gaps_s[1]
            self._gaps_s[1] = dt_s
            return None
        measured = np.isfinite(epoch.range_m) | np.isfinite(epoch.phase_cycles)
        heard: Mask = np.bincount(self._channels.receiver, measured, len(self._silent_s)) > 0
        usual_s, silent_s = self._gaps_s.min(axis=0), self._silent_s + dt_s
        self._gaps_s = np.where(heard, (self._gaps_s[1], silent_s), self._gaps_s)
        self._silent_s = np.where(heard | (self._channels.count_at == 0), 0.0, silent_s)
        return np.asarray(np.where(np.isfinite(usual_s), usual_s, _FIRST_INTERVAL_S)[self._channels.receiver])

    def resting(self, rest_s: Floats) -> Mask:
        """The channels whose receiver said nothing at this epoch, and was not yet due to."""
        silent_s = self._silent_s[self._channels.receiver]
        return np.asarray((silent_s > 0) & (silent_s < _DUE_SHARE * rest_s))
