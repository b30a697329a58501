"""What is estimated, in named blocks.

| block      | holds                                    | from one epoch to the next                    |
| ---------- | ---------------------------------------- | --------------------------------------------- |
| `clock`    | each free clock, in metres               | estimated afresh, so that it may jump         |
| `pose`     | each free coordinate and angle           | by the motion model                           |
| `rate`     | their rates                              | by the motion model                           |
| any `Bias` | what a measurement or a term declares    | constant, Gauss-Markov or a random walk       |
| `constant` | the carrier's ambiguities, in metres     | constant for as long as the phase keeps lock  |
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.rotations import matrices_of, rotation_vectors_of
from aff_onboard.estimation.model.kinematics import Freedom, Kinematics
from aff_onboard.estimation.model.sky import Sky

CLOCK, POSE, RATE, CONSTANT = "clock", "pose", "rate", "constant"
PREVIOUS_POSE, PREVIOUS_RATE = "previous pose", "previous rate"  # for rows that tie an epoch to the one before

# Priors that say nothing, being far beyond any formation, turn or clock offset, yet keep a square root regular.
WIDE_POSITION_M, WIDE_ANGLE_RAD, WIDE_CLOCK_M = 1e5, 10.0, 1e6

Columns = Mapping[str, slice]


@dataclass(frozen=True, slots=True)
class Bias:
    """A block of errors of zero mean that last from one epoch to the next."""

    name: str
    sigma: Floats  # the prior, which also gives the block's size
    time_s: Floats | float | None = None  # the correlation time, of all or of each; None for a constant
    of_each_range: bool = False  # it has a value for each channel, which adds to its range
    key: str = ""  # of the formation file, which sets the prior
    walks: bool = False  # it changes as its declaration's `random_walk` or `propagation` says
    # A rotation vector, whose steps are further turns. Then its partials do not move with its estimate, and a turn of
    # the whole formation, which it can hide, does not seem to be measured.
    is_turn: bool = False
    varies: bool = False  # in size, as satellites rise and set

    @property
    def is_constant(self) -> bool:
        return self.time_s is None and not self.walks

    def moved(self, value: Floats, step: Floats) -> Floats:
        if not self.is_turn:
            return value + step
        return rotation_vectors_of(np.matmul(*matrices_of(np.array([value, step])))).ravel()

    def step_between(self, start: Floats, end: Floats) -> Floats:
        return self.moved(-start, end)

    def drift(self, dt_s: float) -> tuple[Floats | float, Floats]:
        """First-order Gauss-Markov: the share of each error that lasts, and the sigma of what is new."""
        if isinstance(self.time_s, np.ndarray):
            return np.diag(np.exp(-dt_s / self.time_s)), self.sigma * np.sqrt(-np.expm1(-2 * dt_s / self.time_s))
        decay = dt_s / (self.time_s or math.inf)
        return math.exp(-decay), self.sigma * math.sqrt(-math.expm1(-2 * decay))


@dataclass(slots=True)
class Drift:
    """A block's time update: it becomes `lasting` times itself, plus `offset`, plus noise."""

    lasting: Floats | float  # a matrix, or a share; 0 where the block begins anew
    noise: Floats  # a root of its covariance, or each element's sigma
    offset: Floats | float = 0.0

    def of(self, value: Floats) -> Floats:
        moved: Floats = np.dot(self.lasting, value) + self.offset
        return moved


@dataclass(frozen=True, slots=True)
class Arcs:
    """Which unknown constant each phase holds. An arc is a stretch of unbroken lock."""

    partials: Floats  # (channel, constant): 1 where the channel holds that constant
    whole_cycles: Floats  # known, and taken out of each phase before it enters the arithmetic

    @classmethod
    def none(cls, channel_count: int) -> "Arcs":
        return cls(np.zeros((channel_count, 0)), np.zeros(channel_count))


@dataclass(slots=True)
class State:
    """A value for every block. Never changed in place."""

    kinematics: Kinematics
    clock_m: Floats  # of every craft, known or not
    biases: dict[str, Floats]
    arcs: Arcs
    constant_m: Floats
    carried: dict[str, Floats]  # what terms remember without estimating it, such as whole turns of wind-up
    sky: Sky | None = None  # the satellites' channels of the epoch in hand


def wide_pose_sigma(freedom: Freedom, pose: Kinematics) -> Floats:
    """For each free coordinate. Between far craft, a position's must be as wide as an angle's."""
    size_m = float(np.ptp(pose.position_m, axis=0).max())
    return np.where(freedom.is_angle, WIDE_ANGLE_RAD, max(WIDE_POSITION_M, WIDE_ANGLE_RAD * size_m))


def columns_of(sizes: Mapping[str, int]) -> Columns:
    """Where each block stands when they are laid side by side."""
    return _columns_of(tuple(sizes.items()))


@lru_cache(maxsize=64)
def _columns_of(sizes: tuple[tuple[str, int], ...]) -> Columns:
    columns, start = {}, 0
    for name, size in sizes:
        columns[name] = slice(start, start + size)
        start += size
    return columns
