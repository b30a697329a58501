"""Subscribing to several endpoints, and getting back a connection that has gone dead without closing."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future

import zmq

from aff_onboard.live.addresses import connect, has_name, look_up, resolved
from aff_onboard.live.handshake import FAILURES, NO_PUBLISHER, failure_cause, read_event
from aff_onboard.live.process import QuietLog
from aff_onboard.live.security import who
from aff_onboard.live.topics import HELLO, is_foreign, shown, topics_of
from aff_onboard.live.transport import Network, Socket
from aff_onboard.messages import BadPacket

MAX_FRAME_BYTES = 16 << 20  # libzmq closes the connection on a larger one, and never reopens it
SILENCE_S = 3.0
_IDLE_SILENCE_S = 15.0  # for a connection that has carried nothing yet
_RETRY_GRACE_S = 0.05
_TEND_EVERY_S = 0.05
_LOOK_UP_EVERY_S = 1.0  # while a named peer is not connected, since it may come back at another address
_SLOW_LOOK_UP_S = 3.0
_VAGUE_S = 1.0  # of failures with no cause, to be worth a line: a peer that starts or stops may cut one handshake short
_OUTDATED_S = 30.0  # of them, to replace a known cause: a peer often hangs up before libzmq has seen that cause again
_TOO_LARGE = (
    f"ZeroMQ cut the connection for a frame over {MAX_FRAME_BYTES >> 20} MiB, or for a garbled one: "
    "it does not say which"
)
_NOW = int(zmq.DONTWAIT)

log = logging.getLogger(__name__)


class Subscription:
    """Logs what goes wrong below the messages, and tells `on_bad` of each message that is not passed on."""

    def __init__(self, network: Network, endpoint: str, owner: str, topics: Sequence[str], queue: int) -> None:
        options: dict[int, int] = {zmq.MAXMSGSIZE: MAX_FRAME_BYTES, zmq.RCVHWM: queue, zmq.RCVBUF: 128 * 1024}
        self.socket = network.client(zmq.SUB, endpoint, owner, options | {zmq.RECONNECT_IVL: 50})
        events = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_HANDSHAKE_SUCCEEDED
        self.monitor, self.connected = self.socket.get_monitor_socket(events | FAILURES), False
        for topic in topics:
            self.socket.subscribe(topic)
        self.endpoint, self.owner = endpoint, owner
        self.cause = network.revocation(owner)  # why nothing can come, where that is known
        self._is_named = has_name(endpoint) and not self.cause
        self._address = None if self._is_named or self.cause else resolved(endpoint)
        if self._address is not None:
            connect(self.socket, self._address)
        self._lookup: Future[str] | None = look_up(endpoint) if self._is_named else None
        self._asked_s, self._doubts_address, self._complaint = time.monotonic(), False, ""
        self.reconnects = self.handshake_failures = 0
        self.on_bad: Callable[[BadPacket], object] = lambda error: None
        self.own_topics, self.keeps_foreign = topics_of(owner), False
        self._has_keys, self._log, self._vague_since_s = network.has_keys, QuietLog(log), math.inf
        self._failed = False  # a failure was reported for the present connection
        self._unexplained = self._was_connected = False  # of the last one that was dropped
        self._quiet_since_s, self._patience_s = time.monotonic(), _IDLE_SILENCE_S
        self._dropped_at_s = math.inf

    def receive(self, now_s: float) -> list[bytes] | None:
        try:
            frame = self.socket.recv(_NOW, copy=False)
        except zmq.Again:
            return None
        frames = [frame.bytes]
        while frame.more:
            frame = self.socket.recv(copy=False)
            frames.append(frame.bytes)
        # A slow source gets longer, so that no reconnection falls on its next packet.
        self._patience_s = max(SILENCE_S, 2.5 * min(now_s - self._quiet_since_s, _IDLE_SILENCE_S))
        self._quiet_since_s, self._doubts_address = now_s, False
        return frames

    def admits(self, frames: list[bytes]) -> bool:
        """False, with a report, for a message under a topic that is not this endpoint's to send."""
        if foreign := is_foreign(frames[0], self.own_topics):
            self._report(BadPacket("malformed", f"the topic {shown(frames[0])} does not belong on {self.endpoint}"))
        return not foreign

    def _report(self, error: BadPacket) -> None:
        self._log.log(error.kind, time.monotonic(), f"bad packet from {who(self.owner)} ({error.kind}): {error}")
        self.on_bad(error)

    def _fail(self, cause: str, vague: bool = False) -> None:
        self.handshake_failures += 1
        now_s = time.monotonic()
        self._vague_since_s = min(self._vague_since_s, now_s) if vague else math.inf
        lasts = now_s - self._vague_since_s >= (_OUTDATED_S if self.cause else _VAGUE_S)
        if cause != self.cause and (lasts or not vague):
            self.cause = cause
            self._log.log(cause, now_s, f"cannot hear {who(self.owner)} at {self.endpoint}: {cause}")

    def read_monitor(self) -> None:
        """libzmq retries by itself after an ordinary close, but not after an oversized frame or a refusal."""
        event, value = read_event(self.monitor)
        if event & FAILURES:
            self._failed = True
            self._fail(failure_cause(event, value, self._has_keys), event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL)
            return
        if dropped := event == zmq.EVENT_DISCONNECTED:
            self._unexplained, self._was_connected = not self._failed, self.connected
        self.connected, self._failed = event == zmq.EVENT_HANDSHAKE_SUCCEEDED, False
        if self.connected:
            if self.cause:
                self._log.log("back", time.monotonic(), f"connected to {who(self.owner)} at {self.endpoint}")
            self.cause, self._vague_since_s = "", math.inf
            return
        if not dropped and self._dropped_at_s == math.inf:  # nothing listens there now, so the cause is past
            self.cause, self._vague_since_s = "", math.inf
        self._dropped_at_s = time.monotonic() if dropped else math.inf
        self._doubts_address = True
        if not dropped:  # the next connection is new, and must not be cut for the silence of the last
            self._quiet_since_s, self._patience_s = time.monotonic(), _IDLE_SILENCE_S

    def tend(self, now_s: float) -> None:
        if self._is_named:
            self._follow_name(now_s)
        if self._address is None:
            return
        broken = now_s - self._dropped_at_s > _RETRY_GRACE_S
        if (broken or now_s - self._quiet_since_s > self._patience_s) and not (
            self.socket.poll(0) or self.monitor.poll(0)
        ):
            self.socket.disconnect(self._address)
            self.socket.connect(self._address)
            self._doubts_address, self.connected = True, False
            self.reconnects += 1
            if broken and self._unexplained:
                if self._was_connected:
                    self._report(BadPacket("oversized", _TOO_LARGE))
                else:
                    self._fail(NO_PUBLISHER)
            self._quiet_since_s, self._patience_s, self._dropped_at_s = now_s, _IDLE_SILENCE_S, math.inf

    def _follow_name(self, now_s: float) -> None:
        """Never waits. The last address stays in use for as long as the name server gives no other."""
        if self._lookup is None:
            if (self._address is None or self._doubts_address) and now_s - self._asked_s > _LOOK_UP_EVERY_S:
                self._lookup, self._asked_s, self._doubts_address = look_up(self.endpoint), now_s, False
        elif self._lookup.done():
            lookup, self._lookup = self._lookup, None
            if (error := lookup.exception()) is not None:
                self._complain(str(error))
            else:
                self._move_to(lookup.result(), now_s)
        elif now_s - self._asked_s > _SLOW_LOOK_UP_S and not self._complaint:
            self._complain(f"{self.endpoint}: the name server does not answer")

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint:
            log.warning("%s; still trying", complaint)
        self._complaint = complaint

    def _move_to(self, address: str, now_s: float) -> None:
        if self._complaint or self._address not in (None, address):
            log.info("%s is at %s", self.endpoint, address)
        self._complaint = ""
        if address != self._address:
            if self._address is not None:
                self.socket.disconnect(self._address)
            self.socket.connect(address)
            self._address, self.connected = address, False
            self._quiet_since_s, self._patience_s, self._dropped_at_s = now_s, _IDLE_SILENCE_S, math.inf


class Inbox:
    """One poll loop: subscriptions that yield messages, and other sockets that have a callback."""

    def __init__(self, network: Network, name: str) -> None:
        self._network, self._name = network, name
        self._poller = zmq.Poller()
        self._subscriptions: dict[Socket, Subscription] = {}
        self._callbacks: dict[Socket, Callable[[], object]] = {}
        self._paused: set[Subscription] = set()
        self._tend_at_s = 0.0

    def subscribe(self, endpoint: str, owner: str, *topics: str, queue: int = 4096) -> Subscription:
        subscription = Subscription(self._network, endpoint, owner, [*topics, HELLO + self._name], queue)
        self._subscriptions[subscription.socket] = subscription
        self._poller.register(subscription.socket, zmq.POLLIN)
        self.watch(subscription.monitor, subscription.read_monitor)
        return subscription

    def watch(self, socket: Socket, on_readable: Callable[[], object]) -> None:
        self._callbacks[socket] = on_readable
        self._poller.register(socket, zmq.POLLIN)

    def pause(self, subscription: Subscription, paused: bool) -> None:
        """Leave a subscription's messages in its socket, which holds back a sender that drops nothing."""
        if paused != (subscription in self._paused):
            self._paused ^= {subscription}
            self._poller.register(subscription.socket, 0 if paused else zmq.POLLIN)

    def receive(self, timeout_s: float, most: int = 64) -> Iterator[tuple[Subscription, list[bytes]]]:
        """Wait for anything to happen, then yield up to `most` messages of each subscription, taking turns.

        One under another's topic is reported instead, unless the subscription `keeps_foreign` ones.
        """
        readable = [socket for socket, _ in self._poller.poll(math.ceil(1000 * max(timeout_s, 0.0)))]
        now_s = time.monotonic()
        ready = []
        for socket in readable:
            if socket in self._callbacks:
                self._callbacks[socket]()
            else:
                ready.append(self._subscriptions[socket])
        for _ in range(most):
            for subscription in tuple(ready):
                if subscription not in self._paused and (frames := subscription.receive(now_s)) is not None:
                    if subscription.keeps_foreign or subscription.admits(frames):
                        yield subscription, frames
                else:
                    ready.remove(subscription)
            if not ready:
                break
        if now_s > self._tend_at_s:
            self._tend_at_s = now_s + _TEND_EVERY_S
            for subscription in self._subscriptions.values():
                subscription.tend(now_s)
