"""The formation's satellite antennas."""

import numpy as np

from aff_onboard.arrays import Floats, Ints
from aff_onboard.formation import Formation


class Antennas:
    """In the order of their craft.

    Where a craft's attitude is not known, its antennas are at `foot + axes @ along`, and the axes' directions in the
    frame are unknowns like any others. That is linear, so their integers can be fixed as between craft.
    """

    def __init__(self, formation: Formation) -> None:
        crafts = list(formation.craft.values())
        counts = [len(craft.satellite_antennas) for craft in crafts]
        self.count, self.craft = sum(counts), np.repeat(np.arange(len(crafts)), counts)
        self.first = np.cumsum(counts) - counts  # of each craft
        self.body_m = np.concatenate([craft.satellite_antennas for craft in crafts], dtype=float)
        self.axes: list[Floats] = []  # for each craft, columns in its body that span its antennas
        self.foot_m = np.zeros(len(crafts))  # how far its reference point is from their line or plane
        for index, craft in enumerate(crafts):
            own_m = self.body_m[self.craft == index]
            axes = np.linalg.svd(own_m - own_m.mean(axis=0))[2][: craft.satellite_axes].T
            self.axes.append(axes)
            self.foot_m[index] = np.linalg.norm(own_m.mean(axis=0) @ (np.eye(3) - axes @ axes.T))

    def axes_spanned(self, chosen: Ints) -> int:
        """By these antennas of one craft."""
        return int(np.linalg.matrix_rank(self.body_m[chosen] - self.body_m[chosen[:1]])) if len(chosen) else 0

    def pairs(self, heard: Ints) -> list[tuple[int, int]]:
        """To fix, among these antennas: each with its craft's first; and that, before them, with the first of all."""
        antennas, pairs = sorted(set(heard.tolist())), []
        for antenna in antennas[1:]:
            own_first = next(other for other in antennas if self.craft[other] == self.craft[antenna])
            pairs.append((antennas[0] if own_first == antenna else own_first, antenna))
        return pairs

    def along_m(self, craft: int) -> Floats:
        """(antenna, axis): zero for the other craft's antennas."""
        return np.asarray(self.body_m @ self.axes[craft] * (self.craft == craft)[:, None])
