"""The satellites' arcs of unbroken lock, and the integers that they hold.

An arc is an edge of a graph, from an antenna's signal to a satellite's. Each node has an unknown phase at every epoch,
which takes up the constants of a spanning tree. Every other arc closes a loop, whose constants sum to a whole number of
cycles: a double difference. So only those arcs have a state, and lose it when it is fixed. When an arc of the tree
ends, another tree is grown, and no integer is lost.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from aff_onboard.arrays import Floats, Ints, Mask, some
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.satellites import blocks
from aff_onboard.estimation.model.measurements.satellites import CYCLES
from aff_onboard.formation import MAX_SATELLITE_ANTENNAS
from aff_onboard.satellites import BANDS, PER_SYSTEM, SYSTEMS, antenna_numbers

_WIDE_CYCLES = 1e5
_SIGNALS = len(SYSTEMS) * PER_SYSTEM * BANDS  # of all the satellites


def nodes_of(channel: Ints) -> tuple[Ints, Ints]:
    """From channels' numbers: each one's antenna, system and band; and its satellite and band. No two are alike."""
    return -1 - (channel - channel % (PER_SYSTEM * BANDS) + channel % BANDS), channel % _SIGNALS


@dataclass(frozen=True)
class SatelliteArcs:
    """Never changed in place. The arcs that are `open` have the states of the block `CYCLES`, in this order."""

    channel: Ints
    whole_cycles: Floats  # known, and taken out of the phase
    open: Mask
    heard_ns: Ints

    @classmethod
    def none(cls) -> "SatelliteArcs":
        return cls(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, bool), np.zeros(0, np.int64))

    def save(self) -> dict[str, Any]:
        return {f"arcs/{key}": getattr(self, key) for key in self.__dataclass_fields__}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "SatelliteArcs":
        return cls(*(stored[f"arcs/{key}"] for key in cls.__dataclass_fields__))

    def find(self, channel: Ints) -> Ints:
        """Each channel's arc; −1 if it has none."""
        return np.array([self._index_of.get(number, -1) for number in channel.tolist()], dtype=np.int64)

    def heard(self, chosen: Mask, time_ns: int) -> "SatelliteArcs":
        later = replace(self, heard_ns=np.where(chosen, time_ns, self.heard_ns))
        later.__dict__.update({key: value for key, value in self.__dict__.items() if key not in later.__dict__})
        return later

    @property
    def craft(self) -> Ints:
        return antenna_numbers(self.channel) // MAX_SATELLITE_ANTENNAS

    @cached_property
    def _index_of(self) -> dict[int, int]:
        return {number: index for index, number in enumerate(self.channel.tolist())}

    @cached_property
    def validated(self) -> Mask:
        """The arcs that lie on a loop whose integer is fixed."""
        return self.on_loops(~self.open)

    def on_loops(self, chosen: Mask) -> Mask:
        """What is left of these arcs when loose ends are pruned."""
        ends = np.unique(nodes_of(self.channel), return_inverse=True)[1].reshape(2, -1)
        while some(loose := chosen & (np.bincount(ends[:, chosen].ravel(), minlength=ends.size)[ends] < 2).any(axis=0)):
            chosen = chosen & ~loose
        return chosen

    def loops(self, order: Iterable[int]) -> tuple[Ints, Floats]:
        """Grow a tree from the arcs in this order. Returns those that close a loop; and for each, a row of ±1 over the
        arcs, which sums that loop's constants.
        """
        ends, closing, rows = np.transpose(nodes_of(self.channel)).tolist(), [], []
        # Each node's phase, as a sum of constants that makes those of the tree zero; and the nodes joined to it.
        phase: dict[int, Floats] = {}
        joined: dict[int, list[int]] = {}
        for arc in order:
            antenna, satellite = ends[arc]
            for node in (antenna, satellite):
                if node not in phase:
                    phase[node], joined[node] = np.zeros(len(ends)), [node]
            rest = phase[satellite] - phase[antenna]
            rest[arc] += 1
            if joined[antenna] is joined[satellite]:
                closing.append(arc)
                rows.append(rest)
                continue
            small, large = sorted((antenna, satellite), key=lambda node: len(joined[node]))
            for node in joined[small]:
                phase[node] = phase[node] + (rest if small == antenna else -rest)
                joined[large].append(node)
                joined[node] = joined[large]
        return np.array(closing, dtype=np.int64), np.reshape(rows, (len(rows), len(ends)))

    def regrown(self, belief: Belief, order: Ints) -> tuple["SatelliteArcs", Belief]:
        """With only these arcs, and a tree that takes them in this order, after the validated ones."""
        order = order[np.argsort(~self.validated[order], kind="stable")]
        closing, rows = self.loops(order.tolist())
        matrix = rows[:, self.open]
        is_open, kept = matrix.any(axis=1), np.sort(order)
        closing, matrix = closing[is_open], matrix[is_open][np.argsort(closing[is_open])]
        if not np.array_equal(matrix, np.eye(matrix.shape[1])):
            belief = blocks.recombined(belief, CYCLES, matrix)
        arcs = SatelliteArcs(self.channel[kept], self.whole_cycles[kept], np.isin(kept, closing), self.heard_ns[kept])
        return arcs, belief

    def without(self, belief: Belief, ended: Mask) -> tuple["SatelliteArcs", Belief]:
        kept = np.flatnonzero(~ended)
        return self.regrown(belief, kept[np.argsort(self.open[kept], kind="stable")]) if some(ended) else (self, belief)

    def adding(self, belief: Belief, channel: Ints, cycles: Floats, time_ns: int) -> tuple["SatelliteArcs", Belief]:
        """With an arc for each of these channels that has none. `cycles` are their phases less the model."""
        index = self.find(channel)
        if not some(new := index < 0):
            return self, belief
        # A new arc starts level with the others of its antenna and signal, so that its integer is small.
        signal, rest = nodes_of(channel)[0].tolist(), cycles - np.append(self.whole_cycles, 0.0)[index]
        level = {node: value for node, value, is_new in zip(signal, rest.tolist(), new, strict=True) if not is_new}
        whole_cycles = np.rint(cycles - [level.get(node, 0.0) for node in signal])[new]
        grown = SatelliteArcs(
            np.append(self.channel, channel[new]),
            np.append(self.whole_cycles, whole_cycles),
            np.append(self.open, np.zeros(len(whole_cycles), dtype=bool)),
            np.append(self.heard_ns, np.full(len(whole_cycles), time_ns)),
        )
        closing, count = grown.loops(range(len(grown.channel)))[0], len(self.channel)
        opened = np.isin(np.arange(len(grown.channel)), closing[closing >= count])
        if some(opened):
            belief = blocks.extended(belief, CYCLES, int(opened.sum()), _WIDE_CYCLES)
        return replace(grown, open=grown.open | opened), belief

    def holding(self, belief: Belief, fixed: Ints, integers: Floats) -> tuple["SatelliteArcs", Belief]:
        """With these open arcs' integers taken as exact."""
        chosen, whole_cycles = np.isin(np.arange(len(self.channel)), fixed), self.whole_cycles.copy()
        whole_cycles[fixed] += integers
        belief = blocks.given(belief, CYCLES, chosen[self.open], integers[np.argsort(fixed)])
        return replace(self, whole_cycles=whole_cycles, open=self.open & ~chosen), belief
