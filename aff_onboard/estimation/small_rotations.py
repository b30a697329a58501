"""The two conversions that every epoch makes, on plain floats. For a few craft, SciPy's argument handling alone
would take a fifth of the epoch; everywhere else, and in the tests of these, SciPy's are used.
"""

import math

import numpy as np

from aff_onboard.arrays import Floats


def matrices_of(rotation_vectors_rad: Floats) -> Floats:
    """Rodrigues' formula, for each row."""
    elements: list[float] = []
    for x, y, z in rotation_vectors_rad.tolist():
        half = math.hypot(x, y, z) / 2
        scale = math.sin(half) / half if half else 1.0
        a, b = scale * math.cos(half), scale * scale / 2
        xy, xz, yz, xx, yy, zz = b * x * y, b * x * z, b * y * z, b * x * x, b * y * y, b * z * z
        x, y, z = a * x, a * y, a * z
        elements += (1 - yy - zz, xy - z, xz + y, xy + z, 1 - xx - zz, yz - x, xz - y, yz + x, 1 - xx - yy)
    return np.fromiter(elements, float, len(elements)).reshape(-1, 3, 3)


def quaternions_of(matrices: Floats) -> Floats:
    """Scalar last and not negative, from whichever part is largest (Shepperd)."""
    elements: list[float] = []
    for a, b, c, d, e, f, g, h, i in matrices.reshape(-1, 9).tolist():
        if a + e + i >= max(a, e, i):
            x, y, z, w = h - f, c - g, d - b, 1 + a + e + i
        elif a >= e and a >= i:
            x, y, z, w = 1 + a - e - i, b + d, c + g, h - f
        elif e >= i:
            x, y, z, w = b + d, 1 - a + e - i, f + h, c - g
        else:
            x, y, z, w = c + g, f + h, 1 - a - e + i, d - b
        norm = math.copysign(math.hypot(x, y, z, w), w)
        elements += (x / norm, y / norm, z / norm, w / norm)
    return np.fromiter(elements, float, len(elements)).reshape(-1, 4)
