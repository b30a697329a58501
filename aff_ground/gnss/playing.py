"""When to send a file's next epoch, so that drivers that each play a file keep in step with each other."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from aff_onboard.arrays import NS_PER_S
from aff_onboard.formation import Formation
from aff_onboard.live.process import Stop
from aff_onboard.messages import OBS, BadPacket, unpack
from simulator.live.broadcast import Broadcast
from simulator.live.flow import Throttle

_JOIN_S = 3.0  # for the other drivers, if they were started with this one
_SILENT_S = 5.0
_SLACK_S = 0.05  # a packet's own delay must not slow both ends for ever
_WORTH_TELLING_S = 3.0

log = logging.getLogger(__name__)


class Player:
    """Listens to the other craft's packets, and holds back for whichever is furthest behind."""

    def __init__(self, broadcast: Broadcast, formation: Formation, craft: str, speed: float, stop: Stop) -> None:
        self._broadcast, self._speed, self._stop = broadcast, speed, stop
        self._throttle = Throttle(broadcast, formation, stop) if math.isinf(speed) else None
        self._peers = {
            name: broadcast.subscribe(other.observations, name, [OBS + name], partial(self._hear, name))
            for name, other in formation.craft.items()
            if name != craft and other.observations
        }
        self._heard: dict[str, tuple[float, int]] = {}  # when each last sent, and its tag
        self._origin: tuple[float, int] | None = None  # a wall time, and the data's time then
        self._sent_ns: int | None = None
        give_up_s = time.monotonic() + _JOIN_S
        self._idle_until(lambda: give_up_s * (not all(peer.connected for peer in self._peers.values())))
        if not stop and (absent := [name for name, peer in self._peers.items() if not peer.connected]):
            log.info(
                "no driver for %s within %g s; playing on, and not in step until it comes", ", ".join(absent), _JOIN_S
            )
        self._began_s = time.monotonic()

    def wait(self, time_ns: int) -> None:
        if self._throttle is None:
            self._origin = self._origin or (time.monotonic(), time_ns)
            self._idle_until(partial(self._due_s, time_ns))
        elif self._sent_ns is not None:
            self._throttle.sent(self._sent_ns)
            self._idle_until(partial(self._given_up_s, self._sent_ns))
        self._sent_ns = time_ns

    def _due_s(self, time_ns: int) -> float:
        wall_s, data_ns = self._origin or (0.0, time_ns)
        return wall_s + (time_ns - data_ns) / NS_PER_S / self._speed

    def _given_up_s(self, sent_ns: int) -> float:
        """At full speed: when to stop waiting for those that have not reached the last epoch sent."""
        heard = (self._heard.get(name, (self._began_s, 0)) for name, peer in self._peers.items() if peer.connected)
        return max((heard_s + _SILENT_S for heard_s, tag_ns in heard if tag_ns < sent_ns), default=0.0)

    def _hear(self, name: str, frames: list[bytes]) -> None:
        with suppress(BadPacket):
            if (tag_ns := unpack(frames)["time_ns"]) is None:
                return
            self._heard[name] = (now_s := time.monotonic()), tag_ns
            if self._origin is not None and (behind_s := now_s - self._due_s(tag_ns)) > _SLACK_S:
                self._origin = now_s, tag_ns
                if behind_s > _WORTH_TELLING_S:
                    log.info("waiting for %s, whose data are %.0f s behind", name, behind_s * self._speed)

    def _idle_until(self, due_s: Callable[[], float]) -> None:
        self._broadcast.idle(0.0)
        while not self._stop and (left_s := due_s() - time.monotonic()) > 0:
            self._broadcast.idle(max(left_s, 0.001))
