"""Subscribing to several endpoints, and getting back a connection that has gone dead without closing."""

import math
import time
from collections.abc import Callable, Iterator, Sequence

import zmq
from zmq.utils.monitor import recv_monitor_message

from aff_onboard.live.transport import HELLO, Network, Socket

MAX_FRAME_BYTES = 16 << 20  # libzmq closes the connection on a larger one, and never reopens it
SILENCE_S = 3.0
_IDLE_SILENCE_S = 15.0  # for a connection that has carried nothing yet
_RETRY_GRACE_S = 0.05
_TEND_EVERY_S = 0.05
_NOW = int(zmq.DONTWAIT)


class Subscription:
    def __init__(self, network: Network, endpoint: str, owner: str, topics: Sequence[str], queue: int) -> None:
        options: dict[int, int] = {zmq.MAXMSGSIZE: MAX_FRAME_BYTES, zmq.RCVHWM: queue, zmq.RCVBUF: 128 * 1024}
        self.socket = network.client(zmq.SUB, endpoint, owner, options | {zmq.RECONNECT_IVL: 50})
        self.monitor = self.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED)
        for topic in topics:
            self.socket.subscribe(topic)
        self.socket.connect(endpoint)
        self.endpoint, self.owner = endpoint, owner
        self.reconnects = self.broken_connections = 0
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
        self._quiet_since_s = now_s
        return frames

    def read_monitor(self) -> None:
        """libzmq retries by itself after an ordinary close, but not after an oversized frame."""
        dropped = recv_monitor_message(self.monitor)["event"] == zmq.EVENT_DISCONNECTED
        self._dropped_at_s = time.monotonic() if dropped else math.inf
        if not dropped:  # the next connection is new, and must not be cut for the silence of the last
            self._quiet_since_s, self._patience_s = time.monotonic(), _IDLE_SILENCE_S

    def tend(self, now_s: float) -> None:
        broken = now_s - self._dropped_at_s > _RETRY_GRACE_S
        if (broken or now_s - self._quiet_since_s > self._patience_s) and not (
            self.socket.poll(0) or self.monitor.poll(0)
        ):
            self.socket.disconnect(self.endpoint)
            self.socket.connect(self.endpoint)
            self.reconnects += 1
            self.broken_connections += broken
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
        """Wait for anything to happen, then yield up to `most` messages of each subscription, taking turns."""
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
                    yield subscription, frames
                else:
                    ready.remove(subscription)
            if not ready:
                break
        if now_s > self._tend_at_s:
            self._tend_at_s = now_s + _TEND_EVERY_S
            for subscription in self._subscriptions.values():
                subscription.tend(now_s)
