"""Keeping a sender in step with the filters, by listening to their answers."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from aff_onboard.formation import Formation
from aff_onboard.live.inbox import Subscription
from aff_onboard.live.process import Stop
from aff_onboard.messages import EST, STATUS, BadPacket, unpack
from aff_onboard.tags import TAG_WINDOW_NS
from simulator.live.broadcast import Broadcast

_WINDOW_EPOCHS = 128
_SILENT_S = 3.0
_SETTLE_S = 0.5

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Filter:
    subscription: Subscription
    heard_s: float = -math.inf
    answers: int = 0
    latest: list[bytes] | None = None  # decoded only when asked, since most are never looked at

    @property
    def answered_ns(self) -> int | None:
        try:
            return None if self.latest is None else unpack(self.latest)["time_ns"]
        except BadPacket:
            return None


def _listen(broadcast: Broadcast, formation: Formation, names: list[str]) -> dict[str, _Filter]:
    filters: dict[str, _Filter] = {}

    def hear(name: str, frames: list[bytes]) -> None:
        heard = filters[name]
        heard.heard_s = time.monotonic()
        if frames[0] == (EST + name).encode():
            heard.answers, heard.latest = heard.answers + 1, frames

    for name in names:
        endpoint, topics = formation.endpoint(name, "estimates"), [EST + name, STATUS + name]
        filters[name] = _Filter(broadcast.subscribe(endpoint, name, topics, partial(hear, name)))
    return filters


class Throttle:
    """At full speed, stays a little ahead of the slowest filter that is there.

    Full queues alone would hold the sender back too, but in the middle of an epoch, and for longer than the other
    filters' deadline.
    """

    def __init__(self, broadcast: Broadcast, formation: Formation, stop: Stop) -> None:
        self._broadcast, self._stop = broadcast, stop
        self._filters = _listen(
            broadcast, formation, [name for name, craft in formation.craft.items() if craft.estimates]
        )
        self._recent_ns: deque[int] = deque(maxlen=_WINDOW_EPOCHS)
        self._allowance = dict.fromkeys(self._filters, _WINDOW_EPOCHS)
        self._named: set[str] = set()

    def sent(self, time_ns: int) -> None:
        self._recent_ns.append(time_ns)
        for name in self._filters:
            self._allowance[name] -= 1
            if self._allowance[name] <= 0:
                self._allowance[name] = self._wait_for(name)

    def _wait_for(self, name: str) -> int:
        """How many more epochs may go before this filter is looked at again."""
        heard, answers, progress_s = self._filters[name], -1, 0.0
        while not self._stop and not self._has_gone(name):
            if heard.answers != answers:
                answers, progress_s = heard.answers, time.monotonic()
                if (answered_ns := heard.answered_ns) is not None:
                    apart_ns = [abs(answered_ns - time_ns) for time_ns in self._recent_ns]
                    if min(apart_ns) <= TAG_WINDOW_NS:  # a filter answers with the first craft's tag
                        return apart_ns.index(min(apart_ns)) + 1
            if time.monotonic() - min(progress_s, heard.heard_s) > _SILENT_S:
                break
            self._broadcast.idle(0.05)
        return _WINDOW_EPOCHS

    def _has_gone(self, name: str) -> bool:
        if any(f"filter/{name}" in publisher.listeners for publisher in self._broadcast.receivers.values()):
            self._named.add(name)
            return False
        return name in self._named


class Lockstep:
    """Waits for every filter's answer. One that gives none in time is named, and not waited for until it answers."""

    def __init__(self, broadcast: Broadcast, formation: Formation, stop: Stop, timeout_s: float) -> None:
        self._broadcast, self._stop, self._timeout_s = broadcast, stop, timeout_s
        self._filters = _listen(broadcast, formation, list(formation.names))
        self.dead: dict[str, int] = {}  # and how many answers each had given

    def wait_until_heard(self) -> None:
        """Before the first epoch, so that no answer is sent before anyone listens."""
        self._wait(lambda heard: heard.subscription.connected, "at start-up")
        # A status shows that our subscription has arrived. An outside filter need send none.
        until_s, alive = time.monotonic() + _SETTLE_S, [f for name, f in self._filters.items() if name not in self.dead]
        while not self._stop and time.monotonic() < until_s and any(math.isinf(heard.heard_s) for heard in alive):
            self._broadcast.idle(0.02)

    def sent(self, time_ns: int) -> None:
        for name in [name for name, answers in self.dead.items() if self._filters[name].answers > answers]:
            log.warning("filter %s answers again", name)
            del self.dead[name]
        self._wait(lambda heard: heard.answered_ns == time_ns, f"the epoch at {time_ns / 1e9:g} s")

    def _wait(self, has_answered: Callable[[_Filter], bool], what: str) -> None:
        give_up_s, silent = (
            time.monotonic() + self._timeout_s,
            [name for name in self._filters if name not in self.dead],
        )
        while not self._stop and (silent := [name for name in silent if not has_answered(self._filters[name])]):
            if time.monotonic() > give_up_s:
                log.error(
                    "filter %s did not answer %s within %g s; going on without",
                    ", ".join(silent),
                    what,
                    self._timeout_s,
                )
                self.dead |= {name: self._filters[name].answers for name in silent}
                return
            self._broadcast.idle(0.1)
