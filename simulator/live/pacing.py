"""When to send the next epoch, by the wall clock."""

import time
from collections import deque
from collections.abc import Callable

import numpy as np

from aff_onboard.messages import Message

_SLEEP_S = 0.002  # a poll counts in whole milliseconds, so the last stretch is slept


class Pacer:
    """Every epoch is due at a fixed offset from one start, so lateness never accumulates."""

    def __init__(
        self, speed: float, idle: Callable[[float], None], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._speed, self._idle, self._clock = speed, idle, clock
        self._origin: tuple[float, float] | None = None  # a wall time, and the data's time then
        self._lateness_s: deque[float] = deque(maxlen=10_000)
        self.overruns = 0  # epochs sent after the next was due

    def restart(self) -> None:
        self._origin = None

    def wait(self, time_s: float, interval_s: float, interrupted: Callable[[], bool]) -> bool:
        """Wait until the data's `time_s` is due. False if interrupted first."""
        self._idle(0.0)
        if self._speed == float("inf"):
            return not interrupted()
        self._origin = self._origin or (self._clock(), time_s)
        due_s = self._origin[0] + (time_s - self._origin[1]) / self._speed
        while not interrupted():
            remaining_s = due_s - self._clock()
            if remaining_s <= 0:
                self._lateness_s.append(-remaining_s)
                self.overruns += -remaining_s > interval_s / self._speed
                return True
            if remaining_s > _SLEEP_S:
                self._idle(remaining_s - _SLEEP_S + 1e-6)
            else:
                time.sleep(remaining_s)
        return False

    def statistics(self) -> Message:
        p50, p99, worst = np.percentile(self._lateness_s or [0.0], (50, 99, 100)).tolist()
        return {"overruns": self.overruns, "jitter_s": {"p50": p50, "p99": p99, "max": worst}}
