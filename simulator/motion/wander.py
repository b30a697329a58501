"""The random jostling of scripted craft: white acceleration of x, y, z, yaw, pitch and roll, integrated exactly."""

import numpy as np

from aff_onboard.arrays import Floats, Mask
from simulator.scenario import Scenario

BLOCK_EPOCHS = 32  # worked out at once, for speed
_KEPT_S = 100.0  # before the block in use: more than any tracker's latency


class Wander:
    """Its arrays are (coordinate or rate, time, craft, 6)."""

    def __init__(self, scenario: Scenario, free: Mask, random: np.random.Generator) -> None:
        self._random, self._interval_s, errors = random, scenario.interval_s, scenario.errors
        self._acceleration = np.repeat([errors.acceleration_m_s2, errors.angular_acceleration_rad_s2], 3) * free
        self._still = not self._acceleration.any()
        self._blocks = {-1: np.zeros((2, BLOCK_EPOCHS, *free.shape))}
        self._oldest = self._newest = -1

    def block(self, number: int) -> Floats:
        """At each epoch of a block. Blocks are used in order."""
        wanted = self._drawn(number)
        while (number - self._oldest - 2) * BLOCK_EPOCHS * self._interval_s > _KEPT_S:
            self._blocks.pop(self._oldest, None)
            self._oldest += 1
        return wanted

    def at(self, time_s: Floats) -> Floats:
        """At any times near the block in use: cubic between epochs."""
        if self._still:
            return np.zeros((2, len(time_s), *self._acceleration.shape))
        epochs = np.maximum(time_s / self._interval_s, self._oldest * BLOCK_EPOCHS)
        before = np.floor(epochs).astype(int)
        numbers = range(before.min() // BLOCK_EPOCHS, (before.max() + 1) // BLOCK_EPOCHS + 1)
        drawn, row = np.concatenate([self._drawn(n) for n in numbers], axis=1), before - numbers[0] * BLOCK_EPOCHS
        (value, rate), (next_value, next_rate) = drawn[:, row], drawn[:, row + 1]
        s, mean_rate = (epochs - before)[:, None, None], (next_value - value) / self._interval_s
        square, cube = 3 * mean_rate - 2 * rate - next_rate, rate + next_rate - 2 * mean_rate
        moved = s * self._interval_s * (rate + s * (square + s * cube))
        return np.array([value + moved, rate + s * (2 * square + 3 * s * cube)])

    def _drawn(self, number: int) -> Floats:
        while self._newest < number:
            last, dt_s = self._blocks[self._newest], self._interval_s
            kick, rest = self._acceleration * self._random.normal(size=last.shape)
            rate = last[1, -1] + np.cumsum(kick * dt_s**0.5, axis=0)
            steps = (rate - kick * dt_s**0.5 / 2) * dt_s + rest * dt_s**1.5 / 12**0.5
            self._newest += 1
            self._blocks[self._newest] = np.stack([last[0, -1] + np.cumsum(steps, axis=0), rate])
        return self._blocks[number]
