"""Child processes that cannot outlive their launcher, and free ports for them."""

import os
import random
import socket
import subprocess
import sys
import time
from collections.abc import Sequence

from aff_ground.bench.scheduling import take_long_turns
from aff_onboard.errors import RunError
from aff_onboard.live.process import LIFELINE

_PORTS = range(15_000, 32_000)  # below the ports that the system hands to outgoing connections
_GRACE_S = 3.0
_MAX_RESERVATIONS = 128

_reservations: list[socket.socket] = []


def free_endpoints(count: int) -> list[str]:
    """The ports stay reserved, so that another bench cannot pick one before it is bound, or during a restart."""
    endpoints = []
    for port in random.SystemRandom().sample(_PORTS, 2000):
        try:
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
            _reserve(port)
        except OSError:
            continue
        endpoints.append(f"tcp://127.0.0.1:{port}")
        if len(endpoints) == count:
            return endpoints
    raise RunError("no free port on loopback")


def _reserve(port: int) -> None:
    """Linux lets libzmq bind beside a reusable socket that does not listen, but refuses a plain probe."""
    if sys.platform == "linux":
        if len(_reservations) == _MAX_RESERVATIONS:
            _reservations.pop(0).close()
        _reservations.append(reservation := socket.socket())
        reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reservation.bind(("127.0.0.1", port))


class Child:
    """One `aff` command. It ends by itself if this process dies, since its standard input then closes."""

    def __init__(self, label: str, arguments: Sequence[object], is_users: bool = False) -> None:
        """`is_users` says that it runs a user's code, whose printing is logged too."""
        self.is_users = is_users
        self.label, self._arguments = label, [str(argument) for argument in arguments]
        self.last_line = ""
        self.start()

    def start(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "aff_ground", "--quiet", *self._arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE if self.is_users else subprocess.DEVNULL,
            stderr=subprocess.STDOUT if self.is_users else subprocess.PIPE,
            env=os.environ | {LIFELINE: "1", "PYTHONUNBUFFERED": "1"},
            start_new_session=True,  # Ctrl-C goes to the launcher alone, which stops its children in order
        )
        take_long_turns(self._process.pid)
        log = self._process.stderr or self._process.stdout
        assert log is not None
        self._log = log
        os.set_blocking(self._log.fileno(), False)
        self.started_s, self._unread = time.monotonic(), b""

    @property
    def status(self) -> int | None:
        return self._process.poll()

    def new_lines(self) -> list[str]:
        """What it has logged since the last call."""
        *lines, self._unread = (self._unread + (self._log.read() or b"")).split(b"\n")
        text = [line.decode(errors="replace") for line in lines]
        self.last_line = text[-1] if text else self.last_line
        return text

    def terminate(self) -> None:
        self._process.terminate()

    def reap(self) -> None:
        try:
            self._process.wait(_GRACE_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self.new_lines()
        for pipe in (self._process.stdin, self._log):
            if pipe is not None:
                pipe.close()
