"""Least squares over a chain of epochs, in time and memory that grow only with its length.

Unknowns come in named blocks. A block is eliminated as soon as no later row will mention it, and recovered by
back-substitution.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.information import invert, triangularise

Weighted = tuple[Mapping[Hashable, Floats], Floats | float]  # rows of unit variance: by block, and the right side


@dataclass(frozen=True, slots=True)
class Estimated:
    """A mean and a root of its covariance, with each block's place in them."""

    places: dict[Hashable, np.ndarray]
    mean: Floats
    root: Floats

    def of(self, keys: Sequence[Hashable]) -> tuple[Floats, Floats]:
        rows = np.concatenate([np.zeros(0, dtype=int), *(self.places[key] for key in keys)])
        return self.mean[rows], self.root[rows]


class Chain:
    def __init__(self, smoothing: bool) -> None:
        self._sizes: dict[Hashable, int] = {}  # of the blocks still open, in the order of the factor's columns
        self._factor = np.zeros((0, 1))
        self._eliminated: list[tuple[dict[Hashable, int], Floats]] | None = [] if smoothing else None
        self.chi_square = 0.0

    def __contains__(self, key: Hashable) -> bool:
        return key in self._sizes

    def add(self, groups: Sequence[Weighted], needed: Collection[Hashable]) -> None:
        """Take rows, then eliminate every block that is not `needed`."""
        sizes = self._sizes | {key: block.shape[1] for blocks, _ in groups for key, block in blocks.items()}
        kept = {key: size for key, size in sizes.items() if key in needed}
        ordered = {key: size for key, size in sizes.items() if key not in kept} | kept
        places, width = _places(ordered), sum(ordered.values())
        heights = [len(next(iter(blocks.values()))) for blocks, _ in groups]
        matrix, top = np.zeros((len(self._factor) + sum(heights), width + 1)), len(self._factor)
        matrix[:top, np.concatenate([*(places[key] for key in self._sizes), [width]])] = self._factor
        for (blocks, right), height in zip(groups, heights, strict=True):
            columns = np.concatenate([places[key] for key in blocks])
            matrix[top : top + height, columns], matrix[top : top + height, -1] = (
                np.hstack(list(blocks.values())),
                right,
            )
            top += height
        factor, gone = triangularise(matrix), width - sum(kept.values())
        self.chi_square += float(factor[-1, -1] ** 2)
        self._sizes, self._factor = kept, factor[gone:-1, gone:]
        if self._eliminated is not None:
            self._eliminated.append((ordered, factor[:gone].copy()))

    def current(self) -> Estimated:
        """The open blocks, given all rows so far."""
        root = invert(self._factor[:, :-1])
        return Estimated(_places(self._sizes), root @ self._factor[:, -1], root)

    def backward(self) -> Iterator[Estimated]:
        """For each call of `add`, last first: the blocks that it had in hand, given all the rows."""
        assert self._eliminated is not None
        later = self.current()
        while self._eliminated:
            sizes, rows = self._eliminated.pop()
            places, gone = _places(sizes), len(rows)
            mean, root = later.of([key for key, place in places.items() if len(place) and place[0] >= gone])
            if root.shape[1] > len(root):
                root = triangularise(root.T).T
            if gone:
                inverse = invert(rows[:, :gone])
                slope = -inverse @ rows[:, gone:-1]
                mean = np.concatenate([inverse @ rows[:, -1] + slope @ mean, mean])
                root = np.block([[inverse, slope @ root], [np.zeros((len(root), gone)), root]])
            yield (later := Estimated(places, mean, root))


def _places(sizes: dict[Hashable, int]) -> dict[Hashable, np.ndarray]:
    places, start, columns = {}, 0, np.arange(sum(sizes.values()))
    for key, size in sizes.items():
        places[key], start = columns[start : start + size], start + size
    return places
