"""When a source's packets are to be expected, learnt from its own tags."""

import math
from collections import deque

from aff_onboard.messages import Packet

_REMEMBERED_STEPS = 4
_LAPSED_INTERVALS = 2.5  # aids that came alone in an outage need not come so again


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

    def is_due(self, after_ns: int, until_ns: int, window_ns: float, loosely: bool) -> bool:
        """Whether it should send a packet between two epochs, or for the second. If in doubt, it should."""
        if self.used_ns is None or not self._steps_ns:
            return True
        slack_ns = max(window_ns, loosely * min(self.interval_ns, until_ns - after_ns) / 4)  # tags may jitter
        before, by = ((time_ns - self.used_ns + slack_ns) // self.interval_ns for time_ns in (after_ns, until_ns))
        return by > before

    def holds_at(self, time_ns: int) -> bool:
        """Whether it is known, and has been kept of late."""
        return self.used_ns is not None and time_ns - self.used_ns <= _LAPSED_INTERVALS * self.interval_ns < math.inf


class Timetable:
    """A source's own schedule, and one for the packets of aids that it sends aside from it, on another clock."""

    def __init__(self) -> None:
        self.own, self._aside = Schedule(), Schedule()
        self._own_ns: int | None = None  # the tag of the last packet of each
        self._aside_ns: int | None = None
        self._sent = 0  # since its last own packet, with those that were lost
        self._has_measured = False

    @property
    def interval_ns(self) -> float:
        return min(self.own.interval_ns, self._aside.interval_ns)

    def is_aside(self, packet: Packet) -> bool:
        return not packet.measures if self._has_measured else packet.is_fix_alone

    def note(self, packet: Packet, seq_step: int, continues: bool) -> None:
        """Its newest packet. Unless that `continues` from the one before, nothing is known of its steps."""
        if not self._has_measured and packet.measures:
            self._has_measured, continues = True, False  # what came before may have been aside
        if not continues:
            self._own_ns = self._aside_ns = None
        self._sent += seq_step
        if self.is_aside(packet):
            self._aside.note(0 if self._aside_ns is None else packet.time_ns - self._aside_ns)
            self._aside_ns, self._sent = packet.time_ns, self._sent - 1
        else:
            self.own.note(0 if self._own_ns is None else (packet.time_ns - self._own_ns) // self._sent)
            self._own_ns, self._sent = packet.time_ns, 0

    def use(self, packet: Packet) -> None:
        (self._aside if self.is_aside(packet) else self.own).used_ns = packet.time_ns

    def is_due(self, after_ns: int, until_ns: int, window_ns: float, loosely: bool) -> bool:
        sends_own = self._own_ns is not None or self._aside_ns is None  # else it has nothing but fixes
        if sends_own and self.own.is_due(after_ns, until_ns, window_ns, loosely):
            return True
        return self._aside.holds_at(until_ns) and self._aside.is_due(after_ns, until_ns, window_ns, loosely=False)
