import os
import platform
import re
import subprocess
from pathlib import Path

import pytest

from aff_ground.bench.scheduling import take_long_turns

pytestmark = pytest.mark.skipif(os.sched_getscheduler(0) != os.SCHED_OTHER, reason="the tests run under a policy")


@pytest.fixture
def pid():
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        yield process.pid


def test_a_child_keeps_its_niceness(pid):
    os.setpriority(os.PRIO_PROCESS, pid, 19)
    take_long_turns(pid)
    assert (os.sched_getscheduler(pid), os.getpriority(os.PRIO_PROCESS, pid)) == (os.SCHED_BATCH, 19)


def test_the_kernel_shows_the_longer_turn(pid):
    account = Path(f"/proc/{pid}/sched")
    if tuple(map(int, re.findall(r"\d+", platform.release())[:2])) < (6, 12) or not account.exists():
        pytest.skip("this kernel has no turns of a process's own length, or does not show them")
    take_long_turns(pid)
    assert re.search(r"se\.slice\s+:\s+30000000\n", account.read_text())


def test_a_policy_that_the_user_chose_is_kept(pid):
    os.sched_setscheduler(pid, os.SCHED_IDLE, os.sched_param(0))
    take_long_turns(pid)
    assert os.sched_getscheduler(pid) == os.SCHED_IDLE
