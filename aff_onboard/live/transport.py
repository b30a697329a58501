"""Sockets that bind: publishers and command servers. `Network` makes every socket, so that all are secured alike."""

import logging
import os
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import msgpack
import zmq

from aff_onboard.errors import InputError, RunError, printable
from aff_onboard.live.addresses import (
    bind_address,
    bind_failure,
    connect,
    is_ipv6,
    look_up,
    require_usable,
    vacant,
    warn_if_private,
)
from aff_onboard.live.handshake import FAILURES, failure_cause, read_event
from aff_onboard.live.security import GROUND, Keys, who
from aff_onboard.live.topics import HELLO
from aff_onboard.live.watchdog import Watchdog, fed_for
from aff_onboard.messages import VERSION, Message, new_run, pack

Socket = zmq.Socket[bytes]

_QUEUE_MESSAGES = 10_000
_MAX_COMMAND_BYTES = 64 * 1024
_MAX_TOPICS = 256
_NOW, _MORE_NOW = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)

log = logging.getLogger(__name__)


class Network:
    """One process's ZeroMQ context. It connects as `identity`, and binds as whichever name owns the endpoint."""

    def __init__(self, identity: str = GROUND, keys: Path | None = None, insecure: bool = False) -> None:
        self._identity, self._insecure = identity, insecure
        self._keys = None if keys is None else Keys(keys)
        self._context: zmq.Context[Socket] = zmq.Context()
        self._sockets: list[Socket] = []
        self._authenticator: Any = None
        self._watchdog: Watchdog | None = None
        self._told: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._authenticator is not None:
            self._authenticator.stop()
        linger_ms = 0
        for socket in self._sockets:
            if not socket.closed:
                socket.disable_monitor()  # an event for a closed monitor would block libzmq's one I/O thread
                linger_ms = max(linger_ms, int(socket.linger))
        with fed_for(linger_ms / 1000):
            self._context.destroy()

    def feed_watchdog(self) -> None:
        """For the working loop to call a few times a second. Does nothing outside systemd."""
        if self._watchdog is None and os.environ.get("NOTIFY_SOCKET"):
            self._watchdog = Watchdog(lambda kind: self._socket(kind, "", {zmq.MAXMSGSIZE: _MAX_COMMAND_BYTES}))
        if self._watchdog is not None:
            self._watchdog.feed()

    @property
    def has_keys(self) -> bool:
        return self._keys is not None

    def revocation(self, name: str) -> str:
        """Why this name is not to be heard or spoken for, as is logged once; empty if it is an allowed peer."""
        lack = "" if self._keys is None else self._keys.lack(name)
        if lack and name not in self._told:
            self._told.add(name)
            effect = "peers that lack it too will refuse this process" if name == self._identity else ""
            log.warning("warning: %s; %s", lack, effect or f"taking {who(name)} as silent")
        return lack

    def bound(self, kind: int, endpoint: str, owner: str, options: dict[int, int]) -> Socket:
        require_usable(endpoint, to_bind=True)
        address, is_local = bind_address(endpoint)
        if not is_local and self._keys is None and not self._insecure:
            raise InputError(f"{endpoint} reaches beyond loopback: give --keys (see `aff keygen`), or --insecure")
        if self._keys is not None and owner != GROUND and (lack := self._keys.lack(owner)):
            raise InputError(f"{lack}; nothing runs as {owner} until that file is back, or `aff keygen` makes another")
        socket = self._socket(kind, endpoint, {zmq.MAXMSGSIZE: _MAX_COMMAND_BYTES, **options})
        if self._keys is not None:
            self._authenticate(self._keys)
            socket.curve_publickey, socket.curve_secretkey = self._keys.pair(owner)
            socket.curve_server = True
        try:
            with vacant(address):
                socket.bind(address)
        except zmq.ZMQError as error:
            raise bind_failure(endpoint, error.errno or 0) from None
        return socket

    def client(self, kind: int, endpoint: str, owner: str, options: dict[int, int]) -> Socket:
        """A socket ready to connect to an endpoint that `owner` binds, once `look_up` has given its address.

        That of a revoked owner has no key to expect, and must never be connected.
        """
        require_usable(endpoint, to_bind=False)
        socket = self._socket(kind, endpoint, options)
        if self._keys is not None:
            socket.curve_publickey, socket.curve_secretkey = self._keys.pair(self._identity)
            self.revocation(self._identity)
            if not self.revocation(owner):
                socket.curve_serverkey = self._keys.public(owner)
        return socket

    def _socket(self, kind: int, endpoint: str, options: dict[int, int]) -> Socket:
        warn_if_private(endpoint)
        socket = self._context.socket(kind)
        self._sockets = [*(other for other in self._sockets if not other.closed), socket]
        # Keepalive frees the connection of a peer that lost power; the default linger would hang shutdown.
        common: dict[int, int] = {
            zmq.LINGER: 0,
            zmq.IPV6: int("[" in endpoint or is_ipv6(endpoint)),
            zmq.TCP_KEEPALIVE: 1,
            zmq.TCP_KEEPALIVE_IDLE: 10,
        }
        for option, value in {**common, zmq.TCP_KEEPALIVE_INTVL: 2, zmq.HANDSHAKE_IVL: 2000, **options}.items():
            socket.setsockopt(option, value)
        return socket

    def _authenticate(self, keys: Keys) -> None:
        if self._authenticator is None:
            from zmq.auth.thread import ThreadAuthenticator  # brings asyncio, so only with keys

            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback("*", keys)


class Publisher:
    """Drops what a slow subscriber has no room for; or, if `lossless`, refuses to send until there is room."""

    def __init__(
        self, network: Network, endpoint: str, owner: str, lossless: bool = False, is_craft: bool = True
    ) -> None:
        options: dict[int, int] = {zmq.XPUB_VERBOSER: 1, zmq.SNDHWM: _QUEUE_MESSAGES, zmq.LINGER: 500}
        if lossless:  # short queues, so that the sender is never far ahead
            options |= {zmq.XPUB_NODROP: 1, zmq.SNDHWM: 128, zmq.SNDBUF: 64 * 1024}
        self.socket = network.bound(zmq.XPUB, endpoint, owner, options)
        self.craft, self.run = owner if is_craft else "", new_run()
        self.seq: Counter[str] = Counter()  # the next on each topic
        self._subscriptions: Counter[str] = Counter()

    def publish(self, topic: str, time_ns: int | None, body: Message) -> bool:
        sent = self.send([topic.encode(), pack(self.craft, self.run, self.seq[topic], time_ns, body)])
        self.seq[topic] += sent
        return sent

    def send(self, frames: Sequence[bytes]) -> bool:
        try:
            for frame in frames[:-1]:
                self.socket.send(frame, _MORE_NOW)
            self.socket.send(frames[-1], _NOW)
        except zmq.Again:
            return False
        return True

    @contextmanager
    def dropping(self) -> Iterator[None]:
        """Let a lossless publisher pass over a full subscriber. libzmq then skips that one until it has room."""
        self.socket.setsockopt(zmq.XPUB_NODROP, 0)
        yield
        self.socket.setsockopt(zmq.XPUB_NODROP, 1)

    def read_subscriptions(self) -> list[str]:
        """Take note of who came and went. Returns the prefixes just subscribed to."""
        arrived: list[str] = []
        while len(arrived) < _MAX_TOPICS and self.socket.poll(0):
            notice = self.socket.recv()
            prefix = notice[1:].decode(errors="replace")
            if notice[:1] == b"\x01" and (prefix in self._subscriptions or len(self._subscriptions) < _MAX_TOPICS):
                self._subscriptions[prefix] += 1
                arrived.append(prefix)
            elif notice[:1] == b"\x00":
                self._subscriptions -= Counter([prefix])
        return arrived

    def asked_for(self, prefix: str) -> bool:
        return prefix in self._subscriptions

    def audience(self, topic: str) -> int:
        return sum(count for prefix, count in self._subscriptions.items() if topic.startswith(prefix))

    @property
    def listeners(self) -> set[str]:
        """The subscribers that gave a name."""
        return {prefix.removeprefix(HELLO) for prefix in self._subscriptions if prefix.startswith(HELLO)}


class CommandServer:
    """Answers each request, one map, with one map. A handler refuses by raising InputError."""

    def __init__(
        self, network: Network, endpoint: str, owner: str, handlers: Mapping[str, Callable[[Message], Message]]
    ) -> None:
        self.socket = network.bound(zmq.REP, endpoint, owner, {zmq.LINGER: 200, zmq.RCVHWM: 16, zmq.SNDHWM: 16})
        self._handlers = handlers

    def serve(self) -> None:
        try:
            frames = self.socket.recv_multipart(zmq.DONTWAIT)
        except zmq.Again:
            return
        try:
            reply = {"ok": True, **self._carry_out(frames[0])}
        except InputError as error:
            reply = {"ok": False, "error": str(error)}
        self.socket.send(msgpack.packb({"v": VERSION, **reply}))

    def _carry_out(self, payload: bytes) -> Message:
        try:
            request = msgpack.unpackb(payload)
        except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
            raise InputError("the request is not MessagePack") from None
        if not isinstance(request, dict) or request.get("v") != VERSION:
            raise InputError(f"a request is a map with v = {VERSION} and a command")
        if not isinstance(command := request.get("command"), str) or command not in self._handlers:
            raise InputError(f"command must be one of {', '.join(self._handlers)}")
        return self._handlers[command](request)


@contextmanager
def _failures_of(socket: Socket) -> Iterator[Socket]:
    with socket.get_monitor_socket(FAILURES, f"inproc://failures-{uuid.uuid4().hex}") as monitor:
        try:
            yield monitor
        finally:
            socket.disable_monitor()


def send_command(network: Network, endpoint: str, owner: str, request: Message, timeout_s: float = 3.0) -> Message:
    if revocation := network.revocation(owner):
        raise RunError(f"sent nothing to {endpoint}: {revocation}")
    if len(payload := msgpack.packb({"v": VERSION, **request})) > _MAX_COMMAND_BYTES:
        raise InputError(f"the command has {len(payload)} bytes; the limit is {_MAX_COMMAND_BYTES}")
    # Sending can block too: libzmq drops its queue to a peer that refuses the handshake.
    timeouts: dict[int, int] = dict.fromkeys((zmq.SNDTIMEO, zmq.RCVTIMEO), round(1000 * timeout_s))
    options = timeouts | {zmq.MAXMSGSIZE: _MAX_COMMAND_BYTES}
    with network.client(zmq.REQ, endpoint, owner, options) as socket, _failures_of(socket) as failures:
        try:
            connect(socket, look_up(endpoint).result(timeout_s))
        except TimeoutError:
            raise RunError(f"{endpoint}: the name server gave no answer in {timeout_s:g} s") from None
        try:
            socket.send(payload)
            reply: Message = msgpack.unpackb(socket.recv())
        except zmq.Again:
            cause = "is it running, and with the same keys?"
            while failures.poll(0):
                cause = failure_cause(*read_event(failures), network.has_keys)
            raise RunError(f"no answer from {endpoint} in {timeout_s:g} s: {cause}") from None
    if not reply.get("ok"):
        raise InputError(printable(str(reply.get("error"))))
    return reply
