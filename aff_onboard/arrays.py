"""Array types and units shared by every package."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aff_onboard.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

NS_PER_S = 1_000_000_000


def rms(values: Any) -> float:
    """Root mean square of the finite values; NaN where there are none."""
    finite = np.asarray(values, dtype=float)
    finite = finite[np.isfinite(finite)]
    return float(np.sqrt(np.mean(finite**2))) if finite.size else float("nan")


# On a few dozen values, NumPy's own max, min, any and all spend four times as long as these in their wrappers.
# An epoch makes about forty such calls.


def largest(values: Floats) -> float:
    """Of sizes, so 0 if there are none."""
    return values.item(values.argmax()) if values.size else 0.0


def smallest(values: Floats) -> float:
    return values.item(values.argmin()) if values.size else math.inf


def some(mask: Mask) -> bool:
    return 1 in mask.tobytes()


def every(mask: Mask) -> bool:
    return 0 not in mask.tobytes()


def filled(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """A new array of a user's numbers, repeated to this shape. Raises InputError."""
    try:
        given = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, in the shape {shape}") from None
    if given.shape != shape[len(shape) - given.ndim :]:
        raise InputError(f"{name} has the shape {given.shape}, not {shape}")
    return np.broadcast_to(given, shape).copy()
