"""A serial port or a TCP server, read in a thread of its own and opened again whenever it goes."""

import errno
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path
from queue import Full, Queue
from typing import NamedTuple
from urllib.parse import urlsplit

from aff_ground.gnss.extra import pyserial
from aff_onboard.errors import InputError

Read = Callable[[], bytes]  # gives nothing after a short wait; raises OSError once the port has gone
Opener = Callable[[], AbstractContextManager[Read]]

_WAIT_S, _RETRY_S, _CONNECT_S = 0.2, 0.25, 5.0
_SILENT_S = 90.0  # a server that loses power never closes its socket
_CHUNK = 4096
_REMEDIES = {
    errno.ENOENT: "there is no such port; is the receiver plugged in?",
    errno.EACCES: "permission denied; join the port's group, usually dialout",
    errno.EAGAIN: "another program is reading it",
    errno.EBUSY: "another program is reading it, perhaps gpsd or ModemManager",
    errno.ECONNREFUSED: "nothing listens there",
}


class News(NamedTuple):
    """Bytes; or why there can be none; or, with neither, that the port has just opened."""

    antenna: int
    data: bytes = b""
    trouble: str = ""


def opener_of(source: str, baud: int) -> Opener | None:
    """None for a file. A device that is not there yet may still be plugged in."""
    if "://" in source:
        return partial(_tcp, _address_of(source))
    path = Path(source)
    if path.is_char_device() or (not path.exists() and (path.is_symlink() or source.startswith("/dev/"))):
        pyserial()
        return partial(_serial, source, baud)
    if path.exists() and not path.is_file():
        raise InputError(f"{source}: is neither a serial port nor a file; a stream can come from tcp://HOST:PORT")
    return None


@contextmanager
def reading(openers: list[Opener]) -> Iterator[Queue[News]]:
    news: Queue[News] = Queue(maxsize=256)
    done = threading.Event()
    threads = [threading.Thread(target=_follow, args=(*each, news, done), daemon=True) for each in enumerate(openers)]
    for thread in threads:
        thread.start()
    try:
        yield news
    finally:
        done.set()
        for thread in threads:
            thread.join(2 * _WAIT_S)  # no longer, since one may be waiting for a name server


def _follow(antenna: int, opener: Opener, news: Queue[News], done: threading.Event) -> None:
    def tell(data: bytes = b"", trouble: str = "") -> None:
        while not done.is_set():
            with suppress(Full):
                return news.put(News(antenna, data, trouble), timeout=_WAIT_S)

    while not done.is_set():
        stage = "cannot open it"
        try:
            with opener() as read:
                tell()
                stage, heard_s = "it has gone", time.monotonic()
                while not done.is_set() and time.monotonic() - heard_s < _SILENT_S:
                    if data := read():
                        tell(data)
                        heard_s = time.monotonic()
        except (OSError, ValueError) as error:
            tell(trouble=f"{stage}: {_cause_of(error)}")
            done.wait(_RETRY_S)


def _cause_of(error: Exception) -> str:
    number = getattr(error, "errno", None) or 0
    return _REMEDIES.get(number) or (os.strerror(number) if number > 0 else str(error))


def _address_of(source: str) -> tuple[str, int]:
    with suppress(ValueError):
        parts = urlsplit(source)
        if parts.scheme == "tcp" and parts.hostname and parts.port and not parts.path.strip("/"):
            return parts.hostname, parts.port
    raise InputError(f"{source!r} is no source: write a serial port's path, tcp://HOST:PORT or a file's path")


@contextmanager
def _tcp(address: tuple[str, int]) -> Iterator[Read]:
    def read() -> bytes:
        try:
            if data := connection.recv(_CHUNK):
                return data
        except TimeoutError:
            return b""
        raise OSError("the server closed the connection")

    with socket.create_connection(address, _CONNECT_S) as connection:
        connection.settimeout(_WAIT_S)
        yield read


@contextmanager
def _serial(path: str, baud: int) -> Iterator[Read]:
    def read() -> bytes:
        try:
            return bytes(port.read(min(port.in_waiting, _CHUNK) or 1))
        except OSError:
            raise OSError("the receiver was unplugged, or another program is reading it") from None

    with pyserial().Serial(path, baud, timeout=_WAIT_S, exclusive=True) as port:
        yield read
