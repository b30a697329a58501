"""What a long-lived process owes its supervisor: a clean stop, signs of life, and a log that does not flood."""

import logging
import os
import signal
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

LIFELINE = "AFF_LIFELINE"  # set by a launcher that holds this process's standard input open for as long as it lives
_LOG_EVERY_S = 5.0

Result = TypeVar("Result")


class _Stopped(BaseException):
    """Breaks off work that cannot look at the flag."""


class Stop:
    """True once asked to stop. A plain flag, since a signal handler must not take a lock."""

    def __init__(self) -> None:
        self.signal_number = 0
        self._breaks_off = False

    def __bool__(self) -> bool:
        return self.signal_number != 0

    def request(self, signal_number: int = signal.SIGTERM, frame: object = None) -> None:
        self.signal_number = signal_number
        if self._breaks_off:
            self._breaks_off = False
            raise _Stopped

    def unless_stopped(self, work: Callable[[], Result]) -> Result | None:
        """Do long work that changes nothing, such as reading a file; None as soon as a signal asks to stop."""
        try:
            try:
                self._breaks_off = True
                return None if self else work()
            finally:
                self._breaks_off = False
        except _Stopped:
            return None

    @classmethod
    def on_signals(cls) -> "Stop":
        stop = cls()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # respect nohup
                signal.signal(number, stop.request)
        if os.environ.pop(LIFELINE, None):
            threading.Thread(target=_follow_launcher, daemon=True).start()
        return stop


def _follow_launcher() -> None:
    os.read(0, 1)
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def notify_supervisor(state: str) -> None:
    """systemd's sd_notify: READY=1, WATCHDOG=1 or STOPPING=1. Does nothing outside systemd."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(state.encode(), socket.MSG_DONTWAIT, "\0" + address[1:] if address[0] == "@" else address)


class QuietLog:
    """At most one line for each key every few seconds, saying how many were left out."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger = logger
        self._last: dict[object, tuple[float, int]] = {}

    def log(self, key: object, now_s: float, line: str, level: int = logging.WARNING) -> None:
        logged_s, skipped = self._last.get(key, (-_LOG_EVERY_S, 0))
        if now_s - logged_s < _LOG_EVERY_S:
            self._last[key] = logged_s, skipped + 1
        else:
            self._last[key] = now_s, 0
            self._logger.log(level, "%s", line + (f" (and {skipped} more like it)" if skipped else ""))
