"""Feeding systemd's watchdog only while the process can do its work."""

import logging
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import zmq

from aff_onboard.live.process import notify_supervisor

_FEED_EVERY_S = 0.4
_MISSES_TO_TELL = 5  # about two seconds: a busy machine may cost one or two

log = logging.getLogger(__name__)


class Watchdog:
    """A working loop can spin while libzmq's I/O thread is stuck, so each feed needs a byte to pass through that."""

    def __init__(self, new_socket: Callable[[int], zmq.Socket[bytes]]) -> None:
        endpoint = f"ipc://@aff-watchdog-{uuid.uuid4().hex}"  # inproc would not use that thread
        self._receiver, self._sender = new_socket(zmq.PULL), new_socket(zmq.PUSH)
        self._receiver.bind(endpoint)
        self._sender.connect(endpoint)
        self._misses = 0

    def feed(self) -> None:
        passed = False
        while self._receiver.poll(0):
            self._receiver.recv()
            passed = True
        self._misses = 0 if passed else self._misses + 1
        if passed:
            notify_supervisor("WATCHDOG=1")
        elif self._misses == _MISSES_TO_TELL:
            log.error("no message gets through ZeroMQ's I/O thread: leaving the watchdog unfed")
        with suppress(zmq.Again):
            self._sender.send(b".", zmq.DONTWAIT)


@contextmanager
def fed_for(most_s: float) -> Iterator[None]:
    """Feed the watchdog through a wait that is meant to block, but for no longer than it is meant to."""
    over, give_up_s = threading.Event(), time.monotonic() + most_s

    def feed() -> None:
        while not over.wait(_FEED_EVERY_S) and time.monotonic() < give_up_s:
            notify_supervisor("WATCHDOG=1")

    feeder = threading.Thread(target=feed, daemon=True)
    feeder.start()
    try:
        yield
    finally:
        over.set()
        feeder.join()
