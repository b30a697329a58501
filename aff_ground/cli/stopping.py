"""Catching signals before the slow imports, so that a process stopped while it starts still ends cleanly."""

import signal
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from aff_onboard.live.process import Stop


def stop_on_signals() -> "Stop":
    held = {signal.SIGINT, signal.SIGTERM}
    signal.pthread_sigmask(signal.SIG_BLOCK, held)
    from aff_onboard.live.process import Stop

    stop = Stop.on_signals()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, held)
    return stop
