"""Why there is no pose yet, in words that say what to do."""

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.model.array_frame import ArrayFrame
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.start.refining import RangeFix

NO_FIT = "no pose fits the ranges: check the antenna positions, range_sigma_m and any star trackers"


class NoSolution(Exception):
    """The ranges do not settle the pose; the message says why."""


class Unsure(NoSolution):
    """Nothing is wrong with the ranges, and more epochs may settle it."""


def named(geometry: Geometry, crafts: Mask) -> str:
    return ", ".join(np.array(geometry.channels.names)[crafts])


def too_few(geometry: Geometry, range_m: Floats, crafts: Mask) -> NoSolution:
    """Of these craft, it names the ones that miss a range."""
    return NoSolution(
        f"too few ranges to place {named(geometry, crafts & (np.isnan(range_m) @ geometry.channels.touches))}"
    )


def too_coarse(geometry: Geometry, crafts: Mask) -> Unsure:
    return Unsure(
        f"the ranges' noise and biases leave the bearing or attitude of {named(geometry, crafts)} too unsure to start "
        "from; more epochs reduce the noise, and turning helps with both"
    )


def measures_distances(geometry: Geometry, heard: Mask) -> bool:
    """Whether these ranges tell the distances from the clocks, as a link that is heard only one way does not."""
    rank, pairs, clocks = np.linalg.matrix_rank, geometry.pairs[heard], geometry.clock_partials[heard]
    return not (pairs.size and clocks.size) or bool(rank(np.hstack([pairs, clocks])) == rank(pairs) + rank(clocks))


def why_unsolved(geometry: Geometry, range_m: Floats, fix: RangeFix, crafts: Mask) -> NoSolution:
    """The craft are those that the best fix leaves too vague."""
    if not fix.fits and (np.isfinite(range_m) & ~fix.solution.used).any():
        return NoSolution(NO_FIT)
    if ArrayFrame(geometry).is_near_a_line(fix.kinematics):
        return Unsure("the first three craft are too near a line for the ranges to settle the array frame")
    has_tracker = np.isin(np.arange(len(crafts)), geometry.formation.crafts_with("star_tracker"))
    if (blind := crafts & has_tracker & (geometry.freedom.worst_angle(fix.prior_weight) < 1)).any():
        return NoSolution(f"no reading from the star tracker of {named(geometry, blind)}")
    starved = fix.folded | (not measures_distances(geometry, np.isfinite(range_m)))
    if (short := crafts & starved & (np.isnan(range_m) @ geometry.channels.touches)).any():
        return too_few(geometry, range_m, short)
    return too_coarse(geometry, crafts)
