"""Bookkeeping of the phase constants.

Each tracked channel belongs to a group that shares one real-valued constant. A new channel starts alone; fixing an
integer merges two groups of a link. No antenna is a reference, so any of them may leave.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aff_onboard.arrays import Floats, Ints, Mask, every
from aff_onboard.channels import Channels
from aff_onboard.estimation.model.state import Arcs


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
    """Never changed in place."""

    def __init__(self, channels: Channels, group: Ints, whole_cycles: Floats) -> None:
        """Groups are numbered from 0 with no gaps, and `group` is -1 where a channel is not tracked."""
        self._channels, self.group, self.whole_cycles = channels, group, whole_cycles
        self.tracked = group >= 0
        self.count = int(group.max(initial=-1)) + 1
        self.arcs = Arcs((group[:, None] == np.arange(self.count)).astype(float), whole_cycles)
        self.leader = self.arcs.partials.argmax(axis=0) if self.count else group[:0]  # each group's first channel
        self.size = np.bincount(group[self.tracked], minlength=self.count)
        self.validated = self.arcs.partials @ self.size > 1  # for each channel: tied to another by a fixed integer
        self.all_validated = every(self.validated)
        link = channels.link[self.leader]
        order = np.lexsort((-self.size, link))  # each link's largest group first
        reference = order[np.searchsorted(link[order], link)]
        others = np.flatnonzero(reference != np.arange(self.count))
        self.open = Differences(others, reference[others], channels.receiver[self.leader[others]])

    @classmethod
    def none(cls, channels: Channels) -> "Ambiguities":
        return cls(channels, np.full(len(channels), -1), np.zeros(len(channels)))

    @property
    def craft_with_integers(self) -> Mask:
        """The craft that receive a validated phase."""
        return np.asarray(np.bincount(self._channels.receiver, self.validated, len(self._channels.names)) > 0)

    def save(self) -> dict[str, Any]:
        return {"group": self.group, "whole_cycles": self.whole_cycles}

    def restored(self, stored: Mapping[str, Any]) -> "Ambiguities":
        return Ambiguities(self._channels, stored["group"], stored["whole_cycles"])

    def adding(self, chosen: Mask, constant_cycles: Floats) -> tuple["Ambiguities", Floats]:
        """With a new, last group for each chosen channel; and what is left of their constants, in cycles."""
        group = np.where(chosen, self.count + np.cumsum(chosen) - 1, self.group)
        whole_cycles = np.where(chosen, np.rint(constant_cycles), self.whole_cycles)
        return Ambiguities(self._channels, group, whole_cycles), (constant_cycles - whole_cycles)[chosen]

    def dropping(self, chosen: Mask) -> tuple["Ambiguities", Ints]:
        """Without these channels; and the groups that this ends, by their former numbers."""
        return self._renumbered(np.where(chosen, -1, self.group), self.whole_cycles)

    def merging(self, fixed: Differences, integers: Ints) -> "Ambiguities":
        target, cycles = np.append(np.arange(self.count), -1), np.zeros(self.count + 1)
        target[fixed.group], cycles[fixed.group] = fixed.reference, integers
        return self._renumbered(target[self.group], self.whole_cycles + cycles[self.group])[0]

    def open_sigma_cycles(self, constant_rows_cycles: Floats) -> Floats:
        """For each craft, the sigma of its least known open integer, given the constants' rows of a covariance root."""
        sigma_cycles = np.zeros(len(self._channels.names))
        if len(self.open):
            rows = constant_rows_cycles[self.open.group] - constant_rows_cycles[self.open.reference]
            np.maximum.at(sigma_cycles, self.open.craft, np.sqrt(np.vecdot(rows, rows)))
        return sigma_cycles

    def _renumbered(self, group: Ints, whole_cycles: Floats) -> tuple["Ambiguities", Ints]:
        remains = np.isin(np.arange(self.count), group)
        renumbered = np.append(np.cumsum(remains) - 1, -1)[group]
        return Ambiguities(self._channels, renumbered, whole_cycles), np.flatnonzero(~remains)
