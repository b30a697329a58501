"""The counts of a Stanford diagram: how often each error came with each protection level."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aff_ground.offline.scoring import PROTECTIONS, Errors, is_beyond
from aff_onboard.arrays import Floats

# In metres or radians, for both axes. The end bins take whatever lies outside. Journals hold cells by these numbers.
_LEAST_DECADE, _BINS_A_DECADE, _BINS = -7, 8, 96
EDGES = 10.0 ** (_LEAST_DECADE + np.arange(_BINS + 1) / _BINS_A_DECADE)


@dataclass(slots=True)
class Stanford:
    """Counts of craft-epochs by quantity, on a grid of fixed size. Only the cells that were hit are kept."""

    runs: int = 0
    cells: dict[str, Counter[int]] = field(default_factory=lambda: {key: Counter() for key in PROTECTIONS})
    beyond: Counter[str] = field(default_factory=Counter)  # exact, though the diagonal cuts through cells

    def add(self, errors: Errors) -> None:
        for quantity, (size, level) in errors.against_protection.items():
            beyond = is_beyond(size, level)
            rows = beyond | (np.isfinite(size) & (level > 0))  # what is known has neither error nor level
            self.cells[quantity].update((_BINS * _bin(level[rows]) + _bin(size[rows])).tolist())
            self.beyond[quantity] += int(beyond.sum())

    def as_json(self) -> dict[str, Any]:
        return {
            quantity: {"cells": list(cells), "counts": list(cells.values()), "beyond": self.beyond[quantity]}
            for quantity, cells in self.cells.items()
        }

    def add_run(self, stored: dict[str, Any]) -> None:
        """From that run's `as_json`."""
        self.runs += 1
        for quantity, part in stored.items():
            self.cells[quantity].update(dict(zip(part["cells"], part["counts"], strict=True)))
            self.beyond[quantity] += part["beyond"]

    def grid(self, quantity: str) -> Floats:
        """(protection level, error), between `EDGES`."""
        counts, cells = np.zeros(_BINS * _BINS), self.cells[quantity]
        counts[list(cells)] = list(cells.values())
        return counts.reshape(_BINS, _BINS)


def _bin(values: Floats) -> np.ndarray:
    return np.searchsorted(EDGES[1:-1], values, side="right")
