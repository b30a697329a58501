"""Putting a driver's packets through the checks, live or from a file."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

from aff_ground.receivers.checking import check
from aff_ground.receivers.finding import Finding
from aff_ground.receivers.timing import steps_back_in_table
from aff_ground.recording.reader import Recorded, Recording, is_recording
from aff_ground.recording.replay import table_messages
from aff_onboard.aids import senders
from aff_onboard.channels import Channels
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation
from aff_onboard.live.assembly import DEFAULT_DEADLINE_S
from aff_onboard.live.inbox import Inbox
from aff_onboard.live.process import Stop
from aff_onboard.live.transport import Network
from aff_onboard.messages import OBS


def check_stream(
    source: Path | None,
    formation: Formation,
    craft: list[str] | None,
    seconds: float,
    keys: Path | None,
    new_stop: Callable[[], Stop],
    deadline_s: float = DEFAULT_DEADLINE_S,
    aids: Path | None = None,
) -> list[Finding]:
    """Live if there is no source. Only then are signals caught, since a stream cut short is still worth judging."""
    names = list(dict.fromkeys(craft or senders(formation)))
    for name in names:
        formation.index(name)  # refuses an unknown craft before any waiting
    if aids is not None and (source is None or is_recording(source)):
        raise InputError("--aids goes with an observations table; packets, live or recorded, hold their own")
    if source is None:
        with Network(keys=keys) as network:
            messages = _listen(network, formation, names, seconds, new_stop())
            return check(messages, formation, names, live=True, deadline_s=deadline_s)
    if is_recording(source):
        return check(Recording(source), formation, names, live=False, deadline_s=deadline_s)
    # Sorted by time, such a table would be two flights shuffled together, and nothing else said of it would be true.
    steps_back = steps_back_in_table(source, Channels(formation))
    return steps_back or check(table_messages(source, formation, aids), formation, names, live=False)


def _listen(network: Network, formation: Formation, names: list[str], seconds: float, stop: Stop) -> Iterator[Recorded]:
    """Whatever these craft's receivers send, under the topic that it should have."""
    inbox = Inbox(network, "check")
    for name in names:
        inbox.subscribe(formation.endpoint(name, "observations"), name, "")
    until_s = time.monotonic() + seconds
    while not stop and time.monotonic() < until_s:
        for subscription, frames in inbox.receive(0.1):
            yield Recorded(OBS + subscription.owner, frames, time.time_ns())
