"""The satellites' lasting errors: which have states, and how those wander."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import helmert

from aff_onboard.arrays import NS_PER_S, Floats, Ints, Mask, every, some
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.satellites import blocks
from aff_onboard.estimation.model.measurements.satellites import IONOSPHERE, PHASE_MULTIPATH, RANGE_MULTIPATH
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.state import Drift


class Owners:
    """Of one block: the satellites, or their signals, that have states in it. Each has a few side by side."""

    def __init__(self, name: str, width: int, time_s: float) -> None:
        self.name, self.width, self.time_s = name, width, time_s
        self.keys, self.seen_ns = np.zeros((2, 0), dtype=np.int64)

    def follow(self, belief: Belief, keys: Ints, time_ns: int) -> Belief:
        """With states for these; and without those that have gone unseen until their errors are new ones."""
        seen = self.keys[:, None] == keys
        self.seen_ns = np.where(seen.any(axis=1), time_ns, self.seen_ns)
        if not every(kept := time_ns - self.seen_ns <= self.time_s * NS_PER_S):
            belief = self.keeping(belief, kept)
        if self.width and some(is_new := ~seen.any(axis=0)):
            new = np.unique(keys[is_new])
            belief = blocks.extended(belief, self.name, len(new) * self.width, 1.0)
            self.keys, self.seen_ns = np.append(self.keys, new), np.append(self.seen_ns, [time_ns] * len(new))
        return belief

    def keeping(self, belief: Belief, kept: Mask) -> Belief:
        self.keys, self.seen_ns = self.keys[kept], self.seen_ns[kept]
        return blocks.keeping(belief, self.name, np.repeat(kept, self.width))

    def partials(self, keys: Ints, by_own: Floats) -> Floats:
        """Of rows with these keys, given each one's by its own states."""
        spread = (keys[:, None] == self.keys)[:, :, None] * by_own[:, None]
        return np.asarray(spread.reshape(len(keys), len(self.keys) * self.width))


class LastingErrors:
    def __init__(self, model: Model, antenna_count: int) -> None:
        signals = model.formation.satellites
        # What all antennas share is the satellite's own error. These are the independent differences between them.
        self.contrasts = helmert(antenna_count).T if antenna_count > 1 else np.zeros((1, 0))
        self.ranges = Owners(RANGE_MULTIPATH, antenna_count - 1, signals.range_correlated_time_s)
        self.phases = Owners(PHASE_MULTIPATH, antenna_count - 1, signals.phase_correlated_time_s)
        self.ionosphere = Owners(IONOSPHERE, len(model.formation.craft) - 1, signals.ionosphere_time_s)
        self._all = self.ranges, self.phases, self.ionosphere

    def save(self) -> dict[str, Any]:
        return {f"{own.name}/owners": np.array([own.keys, own.seen_ns]) for own in self._all}

    def restore(self, stored: Mapping[str, Any]) -> None:
        for own in self._all:
            own.keys, own.seen_ns = stored[f"{own.name}/owners"]

    def follow(self, belief: Belief, satellite: Ints, signal: Ints, time_ns: int) -> Belief:
        for own, keys in zip(self._all, (signal, signal, satellite), strict=True):
            belief = own.follow(belief, keys, time_ns)
        return belief

    def drifts(self, dt_s: float) -> dict[str, Drift]:
        """First-order Gauss-Markov, of unit variance."""
        decays = ((own, dt_s / own.time_s) for own in self._all)
        return {
            own.name: Drift(float(np.exp(-decay)), np.full(len(own.keys) * own.width, np.sqrt(-np.expm1(-2 * decay))))
            for own, decay in decays
        }
