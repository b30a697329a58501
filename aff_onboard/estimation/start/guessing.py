"""The crude poses that are worth refining, likeliest first."""

from collections.abc import Iterator

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.start.crude import CrudeSolver, Placement
from aff_onboard.estimation.start.sides import Sides
from aff_onboard.estimation.start.tracked import Tracked

MARGIN = 28.0  # in chi-square, for odds of a million to one
WRONG_SIDE = 3 * MARGIN  # so that a side decides unless the ranges clearly contradict it
# These bound the work; antennas in a plane have one other attitude, in a line more.
_MAX_GUESSES, _OTHER_ATTITUDES = 24, 3


def guesses(
    geometry: Geometry, range_m: Floats, sigma_m: Floats, sides: Sides, tracked: Tracked | None, facing: bool = False
) -> tuple[list[Kinematics], Floats]:
    """Poses of the craft that are heard, and the clocks. With `facing`, where the ranges say little, the craft face the
    way that they are expected to.
    """
    heard = np.isfinite(range_m)
    present = heard @ geometry.channels.touches
    crude = CrudeSolver(geometry, range_m, sigma_m, present, tracked, sides.axis if facing else None)
    ranked = sorted(_starts(geometry, crude, sides, heard, present), key=lambda start: start[0])
    return [pose for _, pose in ranked[:_MAX_GUESSES]], crude.clock_m


def _starts(
    geometry: Geometry, crude: CrudeSolver, sides: Sides, heard: Mask, present: Mask
) -> Iterator[tuple[float, Kinematics]]:
    """For each placement: every craft at its best attitude, then each craft in turn at any other that comes close."""
    for placement in crude.placements():
        ranked = [_ranked_attitudes(placement, craft, sides, heard, present) for craft in range(len(present))]
        best = np.array([options[0][1] for options in ranked])
        yield 0.0, geometry.freedom.at_rest(placement.position_m, best)
        for craft in np.flatnonzero(present & geometry.freedom.free[:, 3:].any(axis=1)):
            for cost, rotation in ranked[craft][1 : 1 + _OTHER_ATTITUDES]:
                if (extra := cost - ranked[craft][0][0]) < 2 * MARGIN:
                    varied = best.copy()
                    varied[craft] = rotation
                    yield 1 + extra, geometry.freedom.at_rest(placement.position_m, varied)


def _ranked_attitudes(
    placement: Placement, craft: int, sides: Sides, heard: Mask, present: Mask
) -> list[tuple[float, Floats]]:
    ranked = []
    for chi_square, rotation in placement.attitudes[craft]:
        wrong_side = sides.wrong(placement.position_m, rotation, heard, present)[craft]
        ranked.append((chi_square + WRONG_SIDE * wrong_side, rotation))
    return sorted(ranked, key=lambda option: option[0])
