"""Outside dynamics in a process of its own, asked over a REQ socket."""

import logging
import sys
import time
import weakref
from collections.abc import Callable

import msgpack
import zmq

from aff_onboard.live.addresses import resolved
from aff_onboard.live.inbox import MAX_FRAME_BYTES
from aff_onboard.live.security import GROUND
from aff_onboard.live.transport import Network
from aff_onboard.messages import Message
from simulator.outside.protocol import BadReply

_POLL_MS = 50
_FIRST_NOTICE_S, _NOTICE_EVERY_S = 2.0, 10.0
_ABSENT = "nothing listens there; start the program, which binds a REP socket"
_REFUSED = (
    "what listens there broke off the handshake; it must be a REP socket, with the ground's key just if there are keys"
)

log = logging.getLogger(__name__)


class Link:
    """`attend` is called throughout a wait, and may raise to end it."""

    def __init__(
        self,
        endpoint: str,
        timeout_s: float,
        network: Network | None = None,
        attend: Callable[[], None] = lambda: None,
    ) -> None:
        if network is None:
            weakref.finalize(self, (network := Network()).__exit__)
        self._endpoint, self._timeout_s, self._attend = endpoint, timeout_s, attend
        self._socket = network.client(zmq.REQ, endpoint, GROUND, {zmq.MAXMSGSIZE: MAX_FRAME_BYTES})
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED)
        self._socket.connect(resolved(endpoint))
        self._connected, self._obstacle = False, _ABSENT

    def step(self, request: Message) -> Message:
        if not self._connected:
            self._wait(self._has_connected)
            self._connected, self._obstacle = True, "it is connected, but gives no reply"
        self._require_connection()
        self._socket.send(msgpack.packb(request))
        self._wait(self._has_replied)
        try:
            reply: Message = msgpack.unpackb(self._socket.recv_multipart()[0])
        except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
            raise BadReply("replied with something that is not one MessagePack map") from None
        return reply

    def _has_connected(self) -> bool:
        if not self._monitor.poll(_POLL_MS):
            return False
        self._obstacle = _REFUSED  # unless this is the handshake
        event = int.from_bytes(self._monitor.recv_multipart()[0][:2], sys.byteorder)
        return event == zmq.EVENT_HANDSHAKE_SUCCEEDED

    def _has_replied(self) -> bool:
        if self._socket.poll(_POLL_MS):
            return True
        if self._monitor.poll(0) and self._socket.poll(_POLL_MS):  # its last words, as it went
            return True
        self._require_connection()
        return False

    def _require_connection(self) -> None:
        """A program that came back would have lost its states, so none is waited for."""
        if self._monitor.poll(0):
            raise BadReply("closed its connection, for a cause that only its own output can tell")

    def _wait(self, is_ready: Callable[[], bool]) -> None:
        since_s, notice_s = time.monotonic(), _FIRST_NOTICE_S
        while not is_ready():
            self._attend()
            if (waited_s := time.monotonic() - since_s) > self._timeout_s:
                raise BadReply(f"was given dynamics_timeout_s, {self._timeout_s:g} s: {self._obstacle}")
            if waited_s > notice_s:
                notice_s += _NOTICE_EVERY_S
                log.warning("waiting %.0f s for the dynamics at %s: %s", waited_s, self._endpoint, self._obstacle)
