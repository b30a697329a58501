"""Rotations and cross products.

The conversions that every epoch makes work on plain floats: for a few craft, SciPy's argument
handling alone would take a fifth of the epoch.
"""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import Floats

_IDENTITY = np.eye(3)
_AXES_SKEW = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1).reshape(3, 9)


def skew(vectors: Floats) -> Floats:
    """For each vector a, the matrix that turns b into a × b."""
    matrices: Floats = vectors.reshape(-1, 3).dot(_AXES_SKEW).reshape(*vectors.shape, 3)
    return matrices


def cross(a: Floats, b: Floats) -> Floats:
    """As NumPy's, in a fifth of its time."""
    product: Floats = np.matvec(skew(a), b)
    return product


def unit(vectors: Floats) -> Floats:
    """A zero vector stays zero."""
    units: Floats = vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + np.finfo(float).tiny)
    return units


def rotation_of(rotation_vector_rad: Floats) -> Floats:
    matrix: Floats = Rotation.from_rotvec(rotation_vector_rad).as_matrix()
    return matrix


def euler_of(array_from_body: Floats) -> Floats:
    """Yaw, pitch and roll of Eq. 10. At a pitch of 90°, roll is 0."""
    angles: Floats = Rotation.from_matrix(array_from_body).as_euler("ZYX", suppress_warnings=True)
    return angles


def euler_axes(yaw_rad: Floats, array_from_body: Floats) -> Floats:
    """For each craft, the array-frame axes (columns) of its yaw, pitch and roll."""
    axes = np.zeros_like(array_from_body)
    axes[:, 2, 0], axes[:, 0, 1], axes[:, 1, 1], axes[..., 2] = (
        1.0,
        -np.sin(yaw_rad),
        np.cos(yaw_rad),
        array_from_body[..., 0],
    )
    return axes


def matrices_of(rotation_vectors_rad: Floats) -> Floats:
    """Rodrigues' formula, for each row."""
    elements: list[float] = []
    for x, y, z in rotation_vectors_rad.tolist():
        half = math.hypot(x, y, z) * 0.5
        scale = math.sin(half) / half if half else 1.0
        a, b = scale * math.cos(half), scale * scale * 0.5
        xx, yy, zz = b * x * x, b * y * y, b * z * z
        xy, xz, yz = b * x * y, b * x * z, b * y * z
        x, y, z = a * x, a * y, a * z
        elements += (1.0 - yy - zz, xy - z, xz + y, xy + z, 1.0 - xx - zz, yz - x, xz - y, yz + x, 1.0 - xx - yy)
    return np.fromiter(elements, float, len(elements)).reshape(-1, 3, 3)


def quaternions_of(matrices: Floats) -> Floats:
    """Scalar last and not negative, from whichever part is largest (Shepperd)."""
    elements: list[float] = []
    for a, b, c, d, e, f, g, h, i in matrices.reshape(-1, 9).tolist():
        if (trace := a + e + i) >= a and trace >= e and trace >= i:
            x, y, z, w = h - f, c - g, d - b, 1.0 + trace
        elif a >= e and a >= i:
            x, y, z, w = 1 + a - e - i, b + d, c + g, h - f
        elif e >= i:
            x, y, z, w = b + d, 1 - a + e - i, f + h, c - g
        else:
            x, y, z, w = c + g, f + h, 1 - a - e + i, d - b
        norm = math.copysign(math.hypot(x, y, z, w), w)
        elements += (x / norm, y / norm, z / norm, w / norm)
    return np.fromiter(elements, float, len(elements)).reshape(-1, 4)


def rotation_vectors_of(matrices: Floats) -> Floats:
    """The inverse of `matrices_of`. NaN stays NaN."""
    elements: list[float] = []
    for x, y, z, w in quaternions_of(matrices).tolist():
        sine = math.hypot(x, y, z)
        scale = 2 * math.atan2(sine, w) / sine if sine else 2.0
        elements += (scale * x, scale * y, scale * z)
    return np.fromiter(elements, float, len(elements)).reshape(-1, 3)


def matrices_of_quaternions(quaternions_xyzw: Floats) -> Floats:
    """Of any length and either sign. NaN stays NaN."""
    vector = skew(quaternions_xyzw[:, :3])
    scale = 2 / np.vecdot(quaternions_xyzw, quaternions_xyzw)[:, None, None]
    return np.asarray(_IDENTITY + scale * (quaternions_xyzw[:, 3, None, None] * vector + vector @ vector))


def turn_jacobian(rotation_vectors_rad: Floats) -> Floats:
    """To first order, what a small change of each rotation vector is, as a further turn in the turned axes:
    I − skew ÷ 2. A missing vector counts as zero.
    """
    elements: list[float] = []
    for x, y, z in rotation_vectors_rad.reshape(-1, 3).tolist():
        x, y, z = (0.0, 0.0, 0.0) if math.isnan(x + y + z) else (x / 2, y / 2, z / 2)
        elements += (1.0, z, -y, -z, 1.0, x, y, -x, 1.0)
    return np.fromiter(elements, float, len(elements)).reshape(-1, 3, 3)
