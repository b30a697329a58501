"""A scenario flown: each epoch's truth, and the measurements made of it (the paper's III.B.1)."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from simulator.motion import Trajectory
from simulator.scenario import Scenario
from simulator.signals import Signals
from simulator.truth import Truth

_BLOCK_EPOCHS = 32  # worked out at once, for speed
_RATE_STEP_S = 1e-3


class World:
    """Iterating yields `(truth, epoch)`. A seed gives the same flight, however many epochs are taken."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.channels = Channels(scenario.formation)
        self.trajectory = Trajectory(scenario)
        self._motion_random, signal_random = np.random.default_rng(scenario.seed).spawn(2)
        self._signals = Signals(scenario, self.channels, signal_random)
        errors = scenario.errors
        acceleration = np.repeat([errors.acceleration_m_s2, errors.angular_acceleration_rad_s2], 3)
        self._acceleration = acceleration * np.isnan(self.trajectory.known)
        self._wander = np.zeros((2, *self._acceleration.shape))  # of each coordinate, and of its rate

    def __iter__(self) -> Iterator[tuple[Truth, Epoch]]:
        scenario = self.scenario
        interval_ns = round(scenario.interval_s * NS_PER_S)
        for first in range(0, scenario.epochs, _BLOCK_EPOCHS):
            elapsed_ns = (first + np.arange(_BLOCK_EPOCHS)) * interval_ns
            time_s, (wander, wander_rate) = elapsed_ns / NS_PER_S, self._wander_on()

            def poses(
                offset_s: float, t: Floats = time_s, w: Floats = wander, r: Floats = wander_rate
            ) -> tuple[Floats, Floats]:
                return self.trajectory.poses(t + offset_s, w + r * offset_s)

            position_m, attitude = poses(0.0)
            before, after = poses(-_RATE_STEP_S), poses(_RATE_STEP_S)
            velocity_m_s = (after[0] - before[0]) / (2 * _RATE_STEP_S)
            turn = Rotation.from_matrix((before[1].swapaxes(2, 3) @ after[1]).reshape(-1, 3, 3), assume_valid=True)
            rate_rad_s = turn.as_rotvec().reshape(position_m.shape) / (2 * _RATE_STEP_S)
            quaternion = Rotation.from_matrix(attitude.reshape(-1, 3, 3), assume_valid=True).as_quat(canonical=True)
            quaternion = quaternion.reshape(_BLOCK_EPOCHS, -1, 4)
            paths = self._signals.paths(position_m, attitude, poses)
            for k in range(min(_BLOCK_EPOCHS, scenario.epochs - first)):
                time_ns = scenario.start_time_ns + int(elapsed_ns[k])
                epoch, clock_m = self._signals.measure(time_ns, paths, k)
                yield Truth(time_ns, position_m[k], velocity_m_s[k], quaternion[k], rate_rad_s[k], clock_m), epoch

    def _wander_on(self) -> Floats:
        """The next block of motion under white acceleration, integrated exactly."""
        dt_s = self.scenario.interval_s
        kick, rest = self._acceleration * self._motion_random.normal(size=(2, _BLOCK_EPOCHS, *self._acceleration.shape))
        rate = self._wander[1] + np.cumsum(kick * dt_s**0.5, axis=0)
        steps = (rate - kick * dt_s**0.5 / 2) * dt_s + rest * dt_s**1.5 / 12**0.5
        block = np.stack([self._wander[0] + np.cumsum(steps, axis=0), rate])
        self._wander = block[:, -1]
        return block
