"""Whether a fit is consistent with the model: each test forgives less than the one after it."""

import numpy as np

from aff_onboard.arrays import Mask, some
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS
from aff_onboard.estimation.coupled.update import Fit

# A fit may leave out this many ranges, or this share if that is more; with the paper's 18, fewer than its 4 spare.
_FEW_RANGES, _FEW_RANGES_SHARE = 2, 0.2


class Contradiction(Exception):
    """The data contradict the belief; the message says how."""

    def __init__(
        self, cause: str, disputed: Mask | None = None, keeps_line_biases: bool = True, tracker: int | None = None
    ) -> None:
        super().__init__(cause)
        self.disputed = disputed  # if a cold start is in doubt, the ranges to leave out of the next
        self.tracker = tracker  # likewise, the craft whose reading to leave out
        self.keeps_line_biases = keeps_line_biases


def is_routine(fit: Fit) -> bool:
    """It needs no diagnosis."""
    if fit.solution.worst_score < GATE_SIGMAS and fit.solution.all_used:
        return fit.converged and fit.obeys_motion()
    # An aid is so much sharper than the ranges that, with no phases to check it, they take the blame for its fault.
    outvoted = bool(fit.others_rejected) and np.count_nonzero(fit.rejected[0]) > 1
    return blames_only_ranges(fit) and not outvoted


def blames_only_ranges(fit: Fit) -> bool:
    """Nothing is amiss but a few range outliers."""
    return is_usable(fit) and not doubts_aids(fit)


def is_usable(fit: Fit) -> bool:
    """Nothing is amiss but those, and perhaps some aids."""
    return is_sound(fit) and not some(fit.rejected[1])


def is_sound(fit: Fit) -> bool:
    """Nor that, but perhaps some phases too."""
    outliers = np.count_nonzero(fit.rejected[0])
    few = outliers <= _FEW_RANGES or outliers <= _FEW_RANGES_SHARE * fit.used[0].sum()
    return fit.converged and fit.obeys_motion() and bool(few)


def doubts_aids(fit: Fit) -> bool:
    return any(map(some, fit.others_rejected.values()))
