"""What a controller is, and what it says."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

from numpy.typing import ArrayLike

from aff_onboard.arrays import Floats, filled
from aff_onboard.estimate import Estimate


class Step(StrEnum):
    DETUMBLE = "detumble"
    SEARCH = "search"
    FACE = "face"
    NOD = "nod"
    MOVE = "move"
    HOLD = "hold"
    SAFE = "safe"


@dataclass(frozen=True, slots=True, init=False)
class Answer:
    force_n: Floats  # in body axes
    torque_n_m: Floats
    step: Step | str  # a user's controller has words of its own
    cause: str  # of the step `safe`, or of a goal that cannot be reached

    def __init__(self, force_n: ArrayLike = 0, torque_n_m: ArrayLike = 0, step: Step | str = "", cause: str = ""):
        vectors = filled("force_n", force_n, (3,)), filled("torque_n_m", torque_n_m, (3,))
        for key, value in zip(self.__dataclass_fields__, (*vectors, step, cause), strict=True):
            object.__setattr__(self, key, value)


class Pilot(Protocol):
    def step(self, estimate: Estimate, own_aids: Floats | None) -> Answer: ...
