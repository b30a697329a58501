"""How a bench's processes share the cores. It has more of them than cores, and each change of turn empties a cache."""

import ctypes
import os
import platform
import struct
import sys
from contextlib import suppress

TURN_S = 0.03  # at most: one that has caught up sleeps. Linux's own is about one epoch's work.
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}  # the system call's number: Python has no function for it
_SCHED_ATTR = struct.Struct("IIQiIQQQ")  # size, policy, flags, nice, priority, runtime, deadline, period


def take_long_turns(pid: int) -> None:
    """Let it work off its queue in one turn, and throw no other off as it wakes. A policy that the user chose is kept.

    Linux before 6.12 ignores the turn's length; that, or a refusal, costs only speed.
    """
    if sys.platform != "linux":
        return
    with suppress(OSError):
        if os.sched_getscheduler(pid) != os.SCHED_OTHER:
            return
        os.sched_setscheduler(pid, os.SCHED_BATCH, os.sched_param(0))
        if sys.maxsize > 2**32 and (number := _SCHED_SETATTR.get(platform.machine())):
            nice = os.getpriority(os.PRIO_PROCESS, pid)
            attributes = _SCHED_ATTR.pack(_SCHED_ATTR.size, os.SCHED_BATCH, 0, nice, 0, round(1e9 * TURN_S), 0, 0)
            ctypes.CDLL(None).syscall(ctypes.c_long(number), ctypes.c_long(pid), attributes, ctypes.c_long(0))
