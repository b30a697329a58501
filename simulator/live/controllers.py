"""The controllers, as the simulator hears them: their commands go to the world, and one that falls silent is named."""

import logging
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

from aff_onboard.arrays import NS_PER_S
from aff_onboard.live.inbox import Subscription
from aff_onboard.live.process import QuietLog, Stop
from aff_onboard.messages import ACT, BadPacket, decode_actuation
from simulator.live.broadcast import Broadcast
from simulator.world import World

_SETTLE_S = 0.3  # for a controller's own subscriptions: by default ZeroMQ retries within 0.2 s

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Controller:
    subscription: Subscription
    answered_ns: int | None = None
    heard_ns: int | None = None  # the flight's time when its last command came
    timed_out: bool = False


class Controllers:
    """With a `timeout_s` of the wall clock, each is waited for. One that does not answer is not, until it does."""

    def __init__(self, broadcast: Broadcast, world: World, stop: Stop, timeout_s: float | None) -> None:
        self._broadcast, self._world, self._stop, self._timeout_s = broadcast, world, stop, timeout_s
        scenario = world.scenario
        endpoints = {name: craft.actuators for name, craft in scenario.formation.craft.items() if craft.actuators}
        if endpoints and not scenario.takes_commands:
            log.warning('nothing can push a scripted craft, so no controller is heard: that needs dynamics = "rigid"')
            endpoints = {}
        self._all = {
            name: _Controller(broadcast.subscribe(endpoint, name, [ACT + name], partial(self._hear, name)))
            for name, endpoint in endpoints.items()
        }
        self._now_ns, self._log = scenario.start_time_ns, QuietLog(log)
        self.dead: set[str] = set()
        self.bad_messages = dict.fromkeys(self._all, 0)
        for name, each in self._all.items():
            each.subscription.on_bad = partial(self._count_bad, name)

    def __len__(self) -> int:
        return len(self._all)

    def wait_until_connected(self) -> None:
        """Before the first epoch, so that no command is sent before the simulator listens."""
        if self._all and self._timeout_s is not None:
            self._wait(lambda each: each.subscription.connected, "could not be reached at start-up")
            until_s = time.monotonic() + _SETTLE_S
            while not self._stop and (left_s := until_s - time.monotonic()) > 0:
                self._broadcast.idle(left_s)

    def flown_to(self, time_ns: int) -> None:
        self._now_ns, scenario = time_ns, self._world.scenario
        for name, each in self._all.items():
            since_ns = scenario.start_time_ns if each.heard_ns is None else each.heard_ns
            silent_s = (time_ns - since_ns) / NS_PER_S
            if not each.timed_out and silent_s > scenario.actuator_timeout_s + scenario.interval_s:
                each.timed_out = True
                self.dead.add(name)
                line = f"controller {name} has sent no command for {silent_s:g} s of the flight; its thrust is off"
                self._log.log((name, "off"), time.monotonic(), line)

    def wait_for_answers(self, time_ns: int, dead_filters: Collection[str]) -> None:
        """A controller whose filter is dead has nothing to answer."""
        failure = f"did not answer the epoch at {time_ns / NS_PER_S:g} s"
        self._wait(lambda each: each.answered_ns == time_ns or each.subscription.owner in dead_filters, failure)

    def _wait(self, is_ready: Callable[[_Controller], bool], failure: str) -> None:
        if self._timeout_s is None:
            return
        give_up_s, silent = time.monotonic() + self._timeout_s, [name for name in self._all if name not in self.dead]
        while not self._stop and (silent := [name for name in silent if not is_ready(self._all[name])]):
            if time.monotonic() > give_up_s:
                log.error("controller %s %s within %g s; going on without", ", ".join(silent), failure, self._timeout_s)
                self.dead.update(silent)
                return
            self._broadcast.idle(0.1)

    def _count_bad(self, name: str, error: BadPacket) -> None:
        self.bad_messages[name] += 1

    def _hear(self, name: str, frames: list[bytes]) -> None:
        try:
            actuation = decode_actuation(name, frames)
        except BadPacket as error:
            self._count_bad(name, error)
            self._log.log((name, "bad"), time.monotonic(), f"ignored a bad message on {ACT}{name}: {error}")
            return
        self._world.actuate(self._world.channels.names.index(name), actuation.force_n, actuation.torque_n_m)
        each = self._all[name]
        each.answered_ns, each.heard_ns, each.timed_out = actuation.time_ns, self._now_ns, False
        if name in self.dead:
            self.dead.remove(name)
            self._log.log((name, "back"), time.monotonic(), f"controller {name} answers again")
