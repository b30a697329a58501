"""When a source's packets are to be expected, learnt from its own tags."""

import math
from collections import deque

_REMEMBERED_STEPS = 4


class Schedule:
    def __init__(self) -> None:
        self._steps_ns: deque[int] = deque(maxlen=_REMEMBERED_STEPS)
        self.interval_ns = math.inf  # the least of its last steps, so that a pause is not taken for a slower rate
        self.used_ns: int | None = None  # the tag of its last packet in an answered epoch

    def note(self, step_ns: int) -> None:
        """A step between consecutive packets. One that does not go forward leaves nothing known."""
        if step_ns > 0:
            self._steps_ns.append(step_ns)
        else:
            self._steps_ns.clear()
        self.interval_ns = min(self._steps_ns, default=math.inf)

    @property
    def confirmed_interval_ns(self) -> float:
        """0 until a second step shows that the first was not a wild tag."""
        return self.interval_ns if len(self._steps_ns) > 1 else 0

    def is_due(self, after_ns: int, until_ns: int, window_ns: float) -> bool:
        """Whether it should send a packet between two epochs, or for the second. If in doubt, it should."""
        if self.used_ns is None or not self._steps_ns:
            return True
        slack_ns = max(window_ns, min(self.interval_ns, until_ns - after_ns) / 4)  # tags may jitter
        before, by = ((time_ns - self.used_ns + slack_ns) // self.interval_ns for time_ns in (after_ns, until_ns))
        return by > before
