"""Bookkeeping of the phase constants.

Each tracked channel belongs to a group that shares one real-valued constant. A new channel starts alone; fixing an
integer merges two groups of a link. No antenna is a reference, so any of them may leave.
"""

from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats, Ints, Mask
from aff_onboard.channels import Channels


@dataclass(frozen=True, slots=True)
class Differences:
    """Open integers: each is (constant of `group` − constant of `reference`) ÷ wavelength."""

    group: Ints
    reference: Ints
    craft: Ints

    def __len__(self) -> int:
        return len(self.group)

    def take(self, chosen: Mask | Ints) -> "Differences":
        return Differences(self.group[chosen], self.reference[chosen], self.craft[chosen])


class Ambiguities:
    def __init__(self, channels: Channels) -> None:
        self._channels = channels
        self.whole_cycles = np.zeros(len(channels))  # taken out of each phase before it enters the arithmetic
        self.regroup(np.full(len(channels), -1))

    def regroup(self, group: Ints) -> None:
        """Set each channel's group: numbered from 0 with no gaps, and -1 where it is not tracked."""
        self.group = group
        self.tracked = group >= 0
        self.count = int(group.max()) + 1
        self.partials = (group[:, None] == np.arange(self.count)).astype(float)
        self.leader = self.partials.argmax(axis=0)
        self.size = np.bincount(group[self.tracked], minlength=self.count)
        self.validated = self.partials @ self.size > 1  # for each channel: tied to another by a fixed integer
        link = self._channels.link[self.leader]
        order = np.lexsort((-self.size, link))  # each link's largest group first
        reference = order[np.searchsorted(link[order], link)]
        others = np.flatnonzero(reference != np.arange(self.count))
        self.open = Differences(others, reference[others], self._channels.receiver[self.leader[others]])

    def add(self, chosen: Mask, constant_cycles: Floats) -> Floats:
        """Give each chosen channel a new, last group. Returns what is left of their constants, in cycles."""
        group = self.group.copy()
        group[chosen] = self.count + np.arange(chosen.sum())
        self.whole_cycles[chosen] = np.rint(constant_cycles[chosen])
        self.regroup(group)
        return (constant_cycles - self.whole_cycles)[chosen]

    def drop(self, chosen: Mask) -> Ints:
        """Stop tracking these channels. Returns the groups that this ends, by their former numbers."""
        return self._close_gaps(np.where(chosen, -1, self.group))

    def merge(self, fixed: Differences, integers: Ints) -> None:
        target, cycles = np.append(np.arange(self.count), -1), np.zeros(self.count + 1)
        target[fixed.group], cycles[fixed.group] = fixed.reference, integers
        self.whole_cycles += cycles[self.group]
        self._close_gaps(target[self.group])

    def raise_to_open_sigmas(self, sigma_cycles: Floats, constant_rows_cycles: Floats) -> None:
        """Raise each craft's entry to the sigma of its least known open integer, given a covariance root's rows."""
        rows = constant_rows_cycles[self.open.group] - constant_rows_cycles[self.open.reference]
        np.maximum.at(sigma_cycles, self.open.craft, np.sqrt(np.vecdot(rows, rows)))

    def _close_gaps(self, group: Ints) -> Ints:
        remains = np.isin(np.arange(self.count), group)
        self.regroup(np.append(np.cumsum(remains) - 1, -1)[group])
        return np.flatnonzero(~remains)
