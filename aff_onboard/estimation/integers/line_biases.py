"""Line biases and integers enter a difference between receivers alike, so each can pass for the other."""

import math

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.integers.ambiguities import Ambiguities
from aff_onboard.estimation.model.terms.line_bias import FREE_SIGMA_CYCLES

# Before anything has borne out the file's line biases, a set must be this much likelier with them than with arbitrary
# ones. A bench with unmeasured cables then gets a wrong first fix about once in a hundred.
_LEAST_ODDS = 100.0
_FLOOR_FACTOR, _LEAST_FLOOR_CYCLES = 2.0, 0.02  # within these of the file's own sigma, waiting would add little
_ROUNDING = 1e-9  # of the largest eigenvalue


def bear_out_the_file(by_line: Floats, weight: Floats, miss_cycles: Floats, file_sigma_cycles: float) -> bool:
    """Whether a candidate is near enough to rule out chance. Arbitrary line biases put the floats anywhere along
    `by_line`, and so always somewhere near a wrong candidate. `weight` is the floats' inverse covariance.
    """
    information, ways = np.linalg.eigh(by_line.T @ weight @ by_line)
    if not (seen := information > _ROUNDING * information.max(initial=0.0)).any():
        return True
    pull = (ways.T @ by_line.T @ weight @ miss_cycles)[seen]
    log_sigma = -np.log(information[seen]) / 2
    log_odds = -(log_sigma + math.log(2 * math.pi) / 2 + pull**2 / information[seen] / 2).sum()
    floor_cycles = max(_FLOOR_FACTOR * file_sigma_cycles, _LEAST_FLOOR_CYCLES)
    return bool(log_odds > math.log(_LEAST_ODDS) or log_sigma.mean() < math.log(floor_cycles))


def free_integer(ambiguities: Ambiguities, constant_rows_cycles: Floats, ready: Mask) -> int | None:
    """An open integer that a free line bias can take up, whatever its value; the other transmitters' are then
    double differences. `ready` marks the channels that were just measured, on craft whose attitude is sharp.
    """
    integers, leader = ambiguities.open, ambiguities.leader
    rows = constant_rows_cycles[integers.group] - constant_rows_cycles[integers.reference]
    free = np.vecdot(rows, rows) > (FREE_SIGMA_CYCLES / 10) ** 2
    free &= ready[leader[integers.group]] & ready[leader[integers.reference]]
    return int(free.argmax()) if free.any() else None
