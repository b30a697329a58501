"""Putting a driver's packets through the checks, live or from a file."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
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
from aff_onboard.messages import OBS, BadPacket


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
            return _check_live(network, formation, names, seconds, new_stop(), deadline_s)
    if is_recording(source):
        # As when live, a message under another's topic is held against the driver that sent it.
        messages = (replace(each, topic=each.intruder) if each.intruder else each for each in Recording(source))
        return check(messages, formation, names, live=False, deadline_s=deadline_s)
    # Sorted by time, such a table would be two flights shuffled together, and nothing else said of it would be true.
    steps_back = steps_back_in_table(source, Channels(formation))
    return steps_back or check(table_messages(source, formation, aids), formation, names, live=False)


def _check_live(
    network: Network, formation: Formation, names: list[str], seconds: float, stop: Stop, deadline_s: float
) -> list[Finding]:
    inbox = Inbox(network, "check")
    subscriptions = {name: inbox.subscribe(formation.endpoint(name, "observations"), name, "") for name in names}
    unread: dict[str, list[BadPacket]] = {name: [] for name in names}
    for name, subscription in subscriptions.items():
        subscription.keeps_foreign, subscription.on_bad = True, unread[name].append
    findings = check(_listen(inbox, seconds, stop), formation, names, live=True, deadline_s=deadline_s)
    for name, subscription in subscriptions.items():
        causes = [f"{len(unread[name])} packets could not be read; {unread[name][0]}"] if unread[name] else []
        if cause := "; ".join(filter(None, [*causes, subscription.cause])):
            # The checks know only the packets, and would ask whether a silent driver is bound.
            findings = [
                replace(each, text="none came") if (each.craft, each.check) == (name, "packets") else each
                for each in findings
            ]
            first = next(index for index, each in enumerate(findings) if each.craft == name)
            findings.insert(first, Finding(name, "connection", False, cause))
    return findings


def _listen(inbox: Inbox, seconds: float, stop: Stop) -> Iterator[Recorded]:
    """Whatever the receivers send, under the topic that it should have."""
    until_s = time.monotonic() + seconds
    while not stop and time.monotonic() < until_s:
        for subscription, frames in inbox.receive(0.1):
            yield Recorded(OBS + subscription.owner, frames, time.time_ns())
