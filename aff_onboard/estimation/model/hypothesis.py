"""What a formation file might have denied. Each measurement, term and force declares its own; `coupled/watch` ranks
them all by one test.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from aff_onboard.arrays import Floats
from aff_onboard.estimate import FileWarning
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import State
from aff_onboard.formation import Formation

Changes = Mapping[str, Any]  # values for the formation's keys, which are dotted
_WIDER = 10.0  # than the file's own prior, or the two could hardly be told apart


@dataclass(frozen=True, slots=True)
class Fitted:
    """The biases and the constants, as the data have them under some hypotheses."""

    geometry: Geometry
    state: State
    rows: Mapping[str, Floats]  # of a root of their covariance, by block


@dataclass(frozen=True, slots=True)
class Hypothesis:
    """That a block of biases, which the file holds at or near zero, is not."""

    key: str  # of the file, to be named
    craft: str
    noun: str  # for a list of rivals; every craft's own has the same
    block: str
    freed_by: Changes  # make it a state, with a prior as wide as such a mistake
    words: Callable[[Floats], str]  # given its estimate: the size, and what to do
    needs_turning: bool = True  # still craft do not show all of it
    keeps_the_fix: bool = False  # it cannot have led to wrong integers, so the filter need not start again
    # For what is out of the ordinary:
    adopted_by: Callable[[Floats], Changes] | None = None  # given its estimate, another model to carry on with
    held: Callable[[State], tuple[Floats, Floats]] | None = None  # its distance from the file, and the file's sigma
    warnings: Callable[[Fitted, Formation], list[FileWarning]] | None = None  # in place of `words`, given the file


def wide(usual: float, declared: float, most: float = float("inf")) -> float:
    """A hypothesis's prior."""
    return max(declared, min(max(usual, _WIDER * declared), most))
