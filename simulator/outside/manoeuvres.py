"""Manoeuvre faults, laid over states that an outside program flies and knows nothing of."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import Floats
from simulator.motion.gravity import Gravity
from simulator.motion.rigid import POSITION, QUATERNION, RATE, VELOCITY

_STEP_S = 1.0


class Manoeuvres:
    """Each craft's departure from the program's: a place in inertial axes, and a turn from the program's body axes."""

    def __init__(self, count: int, gravity: Gravity | None) -> None:
        self._gravity, self._turn = gravity, Rotation.identity(count)
        self._position_m, self._velocity_m_s, self._rate_rad_s = np.zeros((3, count, 3))

    def run_on(self, dt_s: float, pushed: Floats, orbit: Floats | None) -> None:
        """By leapfrog. In orbit, the gravity gradient pulls on the departure too."""
        self._turn = self._turn * Rotation.from_rotvec((self._rate_rad_s + pushed[:, 3:] / 2) * dt_s)
        self._rate_rad_s += pushed[:, 3:]
        steps = 1 if self._gravity is None else math.ceil(dt_s / _STEP_S)
        for _ in range(steps):
            self._position_m += self._velocity_m_s * dt_s / steps / 2
            self._velocity_m_s += pushed[:, :3] / steps
            if self._gravity is not None and orbit is not None:
                pull = self._gravity.acceleration_m_s2
                self._velocity_m_s += (pull(orbit[0] + self._position_m) - pull(orbit[0])) * dt_s / steps
            self._position_m += self._velocity_m_s * dt_s / steps / 2

    def in_programs_axes(self, vectors: Floats) -> Floats:
        return np.asarray(self._turn.apply(vectors))

    def in_body_axes(self, vectors: Floats) -> Floats:
        return np.asarray(self._turn.apply(vectors, inverse=True))

    def laid_over(self, states: Floats) -> Floats:
        moved = states[:, POSITION] + self._position_m, states[:, VELOCITY] + self._velocity_m_s
        quaternions = (Rotation.from_quat(states[:, QUATERNION]) * self._turn).as_quat()
        return np.hstack([*moved, quaternions, self.in_body_axes(states[:, RATE]) + self._rate_rad_s])
