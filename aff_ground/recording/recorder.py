"""The recorder process: every topic's bytes go to disk before anyone decodes them."""

import time
from pathlib import Path

from aff_ground.recording.listening import subscribe_to_formation
from aff_ground.recording.reader import Recording
from aff_ground.recording.writer import RecordingWriter
from aff_onboard.channels import Channels
from aff_onboard.config import to_toml
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation
from aff_onboard.live.inbox import Inbox
from aff_onboard.live.process import Stop, notify_supervisor
from aff_onboard.live.transport import Network
from aff_onboard.messages import STATE

_FLUSH_S = 0.5
_LAST_DRAIN_S = 1.0


def record(formation: Formation, out: Path, rotate_bytes: int, rotate_s: float, keys: Path | None, stop: Stop) -> None:
    _require_same_channels(out, formation)
    with Network(keys=keys) as network, RecordingWriter(out, to_toml(formation), rotate_bytes, rotate_s) as writer:
        _write_until_stopped(network, formation, writer, stop)


def _require_same_channels(folder: Path, formation: Formation) -> None:
    """A folder is read with its first file's formation, to which another's packets would all be bad."""
    try:
        earlier = Recording(folder).formation()
    except InputError:
        return  # nothing readable is there yet
    if list(Channels(earlier).keys) != list(Channels(formation).keys):
        raise InputError(f"{folder}: holds a recording of other craft, antennas or bands; choose another folder")


def _write_until_stopped(network: Network, formation: Formation, writer: RecordingWriter, stop: Stop) -> None:
    inbox = Inbox(network, "recorder")
    for subscription in subscribe_to_formation(
        inbox, formation, observations=[""], estimates=["", STATE], truth=[""], actuators=[""]
    ):
        subscription.keeps_foreign = True
    notify_supervisor("READY=1")
    flush_s = 0.0

    def take(timeout_s: float) -> int:
        count = 0
        for subscription, frames in inbox.receive(timeout_s):
            intruder = "" if subscription.admits(frames) else subscription.own_topics[0].decode()
            writer.add(frames, time.time_ns(), intruder)
            count += 1
        return count

    while not stop:
        take(0.1)
        if time.monotonic() >= flush_s:
            flush_s = time.monotonic() + _FLUSH_S
            writer.flush()
            network.feed_watchdog()
    until_s = time.monotonic() + _LAST_DRAIN_S
    while take(0.05) and time.monotonic() < until_s:
        pass
