"""When to send the next epoch: by the wall clock, or in lockstep with the filters."""

import logging
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from aff_onboard.formation import Formation
from aff_onboard.live.inbox import Subscription
from aff_onboard.live.process import Stop
from aff_onboard.messages import EST, STATUS, BadPacket, Message, unpack
from simulator.broadcast import Broadcast

_SLEEP_S = 0.002  # a poll counts in whole milliseconds, so the last stretch is slept

log = logging.getLogger(__name__)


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


class Lockstep:
    """Waits for every filter's answer. One that gives none in time is named, and not waited for until it answers."""

    def __init__(self, broadcast: Broadcast, formation: Formation, stop: Stop, timeout_s: float) -> None:
        self._broadcast, self._stop, self._timeout_s = broadcast, stop, timeout_s
        self._answered_ns: dict[str, int | None] = {}
        self._names = set(formation.names)
        self.dead: set[str] = set()
        for name in formation.names:
            broadcast.inbox.subscribe(formation.endpoint(name, "estimates"), name, EST + name, STATUS + name)
        broadcast.on_message = self._hear

    def wait_until_heard(self) -> None:
        """Before the first epoch, so that no answer is sent before anyone listens."""
        self._wait(lambda name: name in self._answered_ns, "at start-up")

    def wait_for(self, time_ns: int) -> None:
        self._wait(lambda name: self._answered_ns.get(name) == time_ns, f"the epoch at {time_ns / 1e9:g} s")

    def _wait(self, has_answered: Callable[[str], bool], what: str) -> None:
        give_up_s = time.monotonic() + self._timeout_s
        while not self._stop and (silent := [name for name in self._names - self.dead if not has_answered(name)]):
            if time.monotonic() > give_up_s:
                log.error(
                    "filter %s did not answer %s within %g s; carrying on without it",
                    ", ".join(sorted(silent)),
                    what,
                    self._timeout_s,
                )
                self.dead.update(silent)
            self._broadcast.idle(0.1)

    def _hear(self, subscription: Subscription, frames: list[bytes]) -> None:
        name = subscription.owner
        self._answered_ns.setdefault(name, None)
        if frames[0] == (EST + name).encode():
            try:
                self._answered_ns[name] = unpack(frames)["time_ns"]
            except BadPacket:
                return
            if name in self.dead:
                log.warning("filter %s answers again", name)
                self.dead.remove(name)
