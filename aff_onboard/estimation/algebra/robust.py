"""Statistics that a few wild values do not move. NaN is a missing value."""

import numpy as np

from aff_onboard.arrays import Floats, Ints

SIGMAS_PER_MEDIAN = 1.4826  # of a Gaussian's absolute values


def or_zero(values: Floats) -> Floats:
    """With zero for each missing value. NumPy's `nan_to_num` takes five times as long."""
    return np.where(np.isnan(values), 0.0, values)


def robust_sigma(values: Floats) -> float:
    """About zero; 0 if there are none."""
    size = np.abs(values[np.isfinite(values)])
    return SIGMAS_PER_MEDIAN * float(np.partition(size, len(size) // 2)[len(size) // 2]) if len(size) else 0.0


def column_medians(values: Floats) -> tuple[Floats, Ints]:
    """Each column's median, NaN if it is empty; and how many values it has."""
    count = np.isfinite(values).sum(axis=0)
    if not len(values):
        return np.full(count.shape, np.nan), count
    middle = np.take_along_axis(np.sort(values, axis=0), np.array([(count - 1) // 2, count // 2]), axis=0)
    return middle.mean(axis=0), count
