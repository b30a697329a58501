"""One rigid body's equations of motion. In plain floats, which for one craft are many times quicker than arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simulator.motion.gravity import Gravity

Values = Sequence[float]
# A state: inertial position and velocity, the body-to-inertial quaternion, and the rate in body axes.
POSITION, VELOCITY, QUATERNION, RATE = slice(0, 3), slice(3, 6), slice(6, 10), slice(10, 13)


@dataclass(slots=True)
class Body:
    inertia_kg_m2: Values  # row by row, as is the inverse
    inverse_inertia: Values
    gravity: Gravity | None
    thrust_m_s2: Values = (0.0, 0.0, 0.0)  # in body axes
    drift_m_s2: Values = (0.0, 0.0, 0.0)  # in inertial axes
    torque_n_m: Values = (0.0, 0.0, 0.0)  # in body axes

    def after(self, state: Values, time_s: float, steps: int) -> Values:
        """By Runge-Kutta."""
        step_s = time_s / steps
        half_s, sixth_s = step_s / 2, step_s / 6
        for _ in range(steps):
            a = self._slope(state)
            b = self._slope([s + half_s * d for s, d in zip(state, a, strict=True)])
            c = self._slope([s + half_s * d for s, d in zip(state, b, strict=True)])
            e = self._slope([s + step_s * d for s, d in zip(state, c, strict=True)])
            new = [s + sixth_s * (i + 2 * (j + k) + m) for s, i, j, k, m in zip(state, a, b, c, e, strict=True)]
            length = math.hypot(*new[QUATERNION])
            new[QUATERNION] = [part / length for part in new[QUATERNION]]
            state = new
        return state

    def _slope(self, state: Values) -> Values:
        px, py, pz, vx, vy, vz, x, y, z, s, u, v, w = state
        (fu, fv, fw), (ax, ay, az), (tu, tv, tw) = self.thrust_m_s2, self.drift_m_s2, self.torque_n_m
        i, j, k = 2 * (y * fw - z * fv), 2 * (z * fu - x * fw), 2 * (x * fv - y * fu)
        ax, ay, az = ax + fu + s * i + y * k - z * j, ay + fv + s * j + z * i - x * k, az + fw + s * k + x * j - y * i
        if self.gravity is not None:
            gx, gy, gz = self.gravity.acceleration_m_s2(np.array([px, py, pz])).tolist()
            ax, ay, az = ax + gx, ay + gy, az + gz
        hu, hv, hw = times(self.inertia_kg_m2, u, v, w)
        du, dv, dw = times(self.inverse_inertia, tu - v * hw + w * hv, tv - w * hu + u * hw, tw - u * hv + v * hu)
        dx, dy, dz = (s * u + y * w - z * v) / 2, (s * v + z * u - x * w) / 2, (s * w + x * v - y * u) / 2
        return vx, vy, vz, ax, ay, az, dx, dy, dz, -(x * u + y * v + z * w) / 2, du, dv, dw


def times(matrix: Values, u: float, v: float, w: float) -> Values:
    a, b, c, d, e, f, g, h, i = matrix
    return a * u + b * v + c * w, d * u + e * v + f * w, g * u + h * v + i * w


def matrix_of(quaternion: Values) -> tuple[Values, Values, Values]:
    x, y, z, s = quaternion
    return (
        (1 - 2 * (y * y + z * z), 2 * (x * y - z * s), 2 * (x * z + y * s)),
        (2 * (x * y + z * s), 1 - 2 * (x * x + z * z), 2 * (y * z - x * s)),
        (2 * (x * z - y * s), 2 * (y * z + x * s), 1 - 2 * (x * x + y * y)),
    )


def relative(first: Values, second: Values) -> Values:
    """The inverse of one quaternion times another, with its scalar not negative."""
    (a, b, c, d), (x, y, z, s) = first, second
    scalar = d * s + a * x + b * y + c * z
    parts = d * x - a * s - b * z + c * y, d * y - b * s - c * x + a * z, d * z - c * s - a * y + b * x, scalar
    return parts if scalar >= 0 else [-part for part in parts]


def turn_rad(first: Values, second: Values) -> Values:
    """The rotation vector, in body axes, from one attitude to another."""
    x, y, z, s = relative(first, second)
    sine = math.hypot(x, y, z)
    scale = 2 * math.atan2(sine, s) / sine if sine else 0.0
    return x * scale, y * scale, z * scale
