"""What goes into an estimator: one instant's measurements."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.errors import InputError
from aff_onboard.formation import Signal

MAX_RANGE_M = 1e12
MAX_PHASE_CYCLES = 1e14
MAX_TIME_NS = 2**63 - 1


@dataclass(slots=True)
class Epoch:
    """One value for each channel, in the order of `Channels`. NaN is a missing measurement."""

    time_ns: int
    range_m: Floats
    phase_cycles: Floats
    lock_lost: Mask

    @classmethod
    def empty(cls, time_ns: int, channel_count: int) -> Self:
        missing = np.full((2, channel_count), np.nan)
        return cls(time_ns, missing[0], missing[1], np.zeros(channel_count, dtype=bool))

    @classmethod
    def from_rows(cls, time_ns: int, values: Floats) -> Self:
        """From a row for each of the fields, in order, but with lock_lost (as 1) last."""
        return cls(time_ns, values[0], values[1], values[-1] == 1)

    def rows(self) -> Floats:
        return np.array([self.range_m, self.phase_cycles, self.lock_lost])

    def sigmas_m(self, signal: Signal) -> Floats:
        """A row of range sigmas and a row of phase sigmas."""
        sigma_m = np.empty((2, len(self.range_m)))
        sigma_m[0], sigma_m[1] = signal.range_sigma_m, signal.phase_sigma_m
        return sigma_m

    def require_after(self, time_ns: int | None) -> None:
        if time_ns is not None and self.time_ns <= time_ns:
            raise InputError(f"epochs must advance in time, but {self.time_ns} ns follows {time_ns} ns")
