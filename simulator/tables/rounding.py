"""The step to which a table's numbers were rounded, as their own digits show it."""

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats, Ints

_DIGITS = 15  # that a double always keeps
_SLACK_SHARE, _SLACK_ULPS = 1e-6, 2  # a change of unit after the rounding leaves a number this far off its step


def steps_of(values: Floats) -> Floats:
    """For each value, the coarsest step that all agree on: of decimals, of significant digits, or of binary floats.

    Round numbers that are exact have a step too. Whether a step was a loss is for the caller to judge.
    """
    size = np.abs(values)
    decade = 10.0 ** np.floor(np.log10(np.where(size > 1e-200, size, 1e-200)))
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    decimals = next((10.0**-n for n in range(_DIGITS + 1) if _on_steps(values, 10.0**-n)), 0.0)
    digits = next((decade / 10.0**n for n in range(_DIGITS) if _on_steps(values, decade / 10.0**n)), 0.0)
    binary = np.spacing(np.abs(single) if (single == values).all() else size)
    steps: Floats = np.maximum(np.maximum(decimals, np.minimum(digits, max(decimals, 1.0))), binary)
    return steps


def time_step_s(time_ns: Ints) -> float:
    """Likewise of times; 0 for even gaps, which rounding can only have shifted all alike."""
    if not np.ptp(np.diff(time_ns)):
        return 0.0
    step_ns = next(10**n for n in range(9, -1, -1) if not ((time_ns - time_ns[0]) % 10**n).any())
    return max(step_ns / NS_PER_S, 2 * float(np.spacing(np.abs(time_ns).max() / NS_PER_S)))


def _on_steps(values: Floats, step: Floats | float) -> bool:
    miss = np.abs(values - np.rint(values / step) * step)
    return bool((miss <= _SLACK_SHARE * step + _SLACK_ULPS * np.spacing(np.abs(values))).all())
