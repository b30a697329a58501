"""Turning endpoints into what libzmq may safely be given.

It must never see a host's name: it would resolve it, blocking, on its one I/O thread at each retry, and so stall every
socket. Nor may it bind a path that is taken: it deletes whatever is there.
"""

import errno
import fcntl
import ipaddress
import logging
import os
import socket
import stat
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import zmq

from aff_onboard.errors import InputError, RunError

_LOCK_PATIENCE_S = 1.0  # a bind takes microseconds: a longer lock on the folder is some other program's
_UNITS_HINT = "under the systemd units, use ipc:///run/aff/NAME"

log = logging.getLogger(__name__)


def _host(endpoint: str) -> str:
    return endpoint.removeprefix("tcp://").rpartition(":")[0].strip("[]")


def is_ipv6(endpoint: str) -> bool:
    return endpoint.startswith("tcp://") and ":" in _host(endpoint)


def require_usable(endpoint: str, to_bind: bool) -> None:
    """Refuse what libzmq would, or would take for something else. A formation file may hold it, and still opens."""
    path, cause = endpoint.removeprefix("ipc://"), ""
    if path == endpoint:
        if not _host(endpoint) or (_host(endpoint) == "*" and not to_bind):
            cause = "the formation file must name the host"
    elif (size := len(os.fsencode(path))) > zmq.IPC_PATH_MAX_LEN:
        cause = f"the path has {size} bytes, and a socket's may have {zmq.IPC_PATH_MAX_LEN}; choose a shorter one"
    elif "\0" in path:
        cause = "the path holds a NUL character; remove it"
    elif path == "@":
        cause = "an abstract socket needs a name after the @"
    elif path.startswith("*"):
        cause = "for * ZeroMQ makes up a path, which no peer could find; name one"
    if cause:
        raise InputError(f"cannot {'bind' if to_bind else 'connect to'} {endpoint}: {cause}")


def connect(client: zmq.Socket[bytes], address: str) -> None:
    try:
        client.connect(address)
    except zmq.ZMQError as error:
        cause = zmq.strerror(error.errno or 0)
        raise InputError(f"cannot connect to {address}: ZeroMQ refuses it ({cause}); correct the endpoint") from None


def has_name(endpoint: str) -> bool:
    if endpoint.startswith("ipc://") or _host(endpoint) == "*":
        return False
    try:
        ipaddress.ip_address(_host(endpoint))
    except ValueError:
        return True
    return False


def resolved(endpoint: str) -> str:
    """The endpoint with an address for its host. Blocks for as long as the name server likes."""
    if endpoint.startswith("ipc://"):
        return endpoint
    host, port = _host(endpoint), int(endpoint.rpartition(":")[2])
    if not has_name(endpoint):
        return f"tcp://[{host}]:{port}" if is_ipv6(endpoint) else f"tcp://{host}:{port}"
    try:
        return f"tcp://{socket.gethostbyname(host)}:{port}"
    except ValueError:
        raise InputError(f"{endpoint}: cannot resolve the host {host!r}: it is no host name") from None
    except OSError as error:  # ordinary while a network comes up, so not bad input
        raise RunError(
            f"{endpoint}: cannot resolve the host {host!r} ({error.strerror or error}): check the name and the network"
        ) from None


def look_up(endpoint: str) -> Future[str]:
    """`resolved`, on a thread that holds up neither the caller nor the process's exit."""
    answer: Future[str] = Future()

    def work() -> None:
        try:
            answer.set_result(resolved(endpoint))
        except (InputError, RunError) as error:
            answer.set_exception(error)

    if has_name(endpoint):
        threading.Thread(target=work, daemon=True).start()
    else:
        work()
    return answer


def bind_address(endpoint: str) -> tuple[str, bool]:
    """The endpoint with its host as an address, as `bind` needs it, and whether only this machine can reach it."""
    if endpoint.startswith("ipc://"):
        return endpoint, True
    if _host(endpoint) == "*":
        return resolved(endpoint), False
    numeric = resolved(endpoint)
    address = ipaddress.ip_address(_host(numeric))
    if address.is_loopback and has_name(endpoint) and "localhost" not in _host(endpoint).lower().split("."):
        log.warning(
            "warning: %s is bound to loopback, where no other host can reach it, because that name is %s here: "
            "give the host's network address in the formation file, or correct /etc/hosts",
            endpoint,
            address,
        )
    return numeric, address.is_loopback


def warn_if_private(endpoint: str) -> None:
    if os.environ.get("NOTIFY_SOCKET") and endpoint.startswith(("ipc:///tmp/", "ipc:///var/tmp/")):
        log.warning("warning: a unit with PrivateTmp shares %s with no other process: %s", endpoint, _UNITS_HINT)


def bind_failure(endpoint: str, number: int) -> InputError | RunError:
    if number == errno.EADDRINUSE:
        return InputError(f"{endpoint} is already in use: is another receiver, simulator or filter running?")
    if number in (errno.EADDRNOTAVAIL, errno.ENODEV, errno.ENETDOWN):  # ordinary while a network comes up
        return RunError(f"cannot bind {endpoint}: this host does not have that address, or not yet")
    hint = f"; {_UNITS_HINT}" if number == errno.EROFS else ""
    return InputError(f"cannot bind {endpoint}: {zmq.strerror(number)}{hint}")


@contextmanager
def vacant(endpoint: str) -> Iterator[None]:
    """Around a bind. An ipc path may hold nothing, or a socket that a dead process left."""
    with ExitStack() as stack:
        if endpoint.startswith("ipc://"):
            path = Path(endpoint.removeprefix("ipc://"))
            with suppress(OSError):  # the bind will say what is wrong with the folder
                folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
                stack.callback(os.close, folder)
                _lock(folder)
            _require_vacant(endpoint, path)
        yield


def _lock(folder: int) -> None:
    """So that two processes started together do not both find the path free."""
    give_up_s = time.monotonic() + _LOCK_PATIENCE_S
    while time.monotonic() < give_up_s:
        with suppress(BlockingIOError):
            return fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.005)


def _require_vacant(endpoint: str, path: Path) -> None:
    try:
        mode = path.lstat().st_mode
    except OSError:
        return
    if not stat.S_ISSOCK(mode):
        raise InputError(f"cannot bind {endpoint}: {path} exists and is not a socket; move it, or choose another path")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(str(path))
        except (ConnectionRefusedError, FileNotFoundError):
            return
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EPROTOTYPE):  # a busy listener, or one of another type
                raise bind_failure(endpoint, error.errno or errno.ENAMETOOLONG) from None
    raise bind_failure(endpoint, errno.EADDRINUSE)
