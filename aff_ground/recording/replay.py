"""Publishing a recording or a table as if its receivers were live."""

import itertools
import logging
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import msgpack

from aff_ground.recording.reader import Recorded, Recording, is_recording
from aff_ground.recording.sources import refuse_aids_beside
from aff_ground.tables.observations import read_observations
from aff_onboard.aids import senders
from aff_onboard.arrays import NS_PER_S
from aff_onboard.channels import Channels
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation
from aff_onboard.live.process import Stop
from aff_onboard.live.transport import Network
from aff_onboard.messages import OBS, TRUTH, BadPacket, Message, new_run, observation_body, pack, unpack
from simulator.live.broadcast import Broadcast
from simulator.live.flow import Throttle
from simulator.live.pacing import Pacer

_LOOKAHEAD = 32  # messages among which a wild time tag is outvoted

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class ReplayOptions:
    speed: float = 1.0
    from_ns: int | None = None
    to_ns: int | None = None
    passes: int | None = 1  # None for ever
    by_arrival: bool = False  # pace by when packets were recorded, not by their time tags
    subscribers: int | None = None
    aids: Path | None = None  # the aids table of an observations table


@dataclass(frozen=True, slots=True)
class _Item:
    recorded: Recorded
    message: Message | None  # None for a bad packet, which goes out as it is


def table_messages(path: Path, formation: Formation, aids: Path | None = None) -> Iterator[Recorded]:
    """A table's epochs as the packets that its receivers would have sent."""
    channels, epochs = Channels(formation), read_observations(path, formation, aids)
    sending = senders(formation)
    return (
        Recorded(
            OBS + name,
            [(OBS + name).encode(), pack(name, 0, seq, epoch.time_ns, observation_body(channels, epoch, i))],
            max(epoch.time_ns, 0),
        )
        for seq, epoch in enumerate(epochs)
        for name, i in sending.items()
    )


def replay(network: Network, source: Path, formation: Formation, options: ReplayOptions, stop: Stop) -> int:
    """Returns the number of messages sent."""
    refuse_aids_beside(source, options.aids)
    recording = Recording(source) if is_recording(source) else None

    def one_pass() -> Iterator[tuple[_Item, int]]:
        messages = table_messages(source, formation, options.aids) if recording is None else iter(recording)
        topics = {TRUTH, *(OBS + name for name in senders(formation))}
        timed = _timed(_decoded(message) for message in messages if message.topic in topics)
        first, last = (
            -math.inf if options.from_ns is None else options.from_ns,
            math.inf if options.to_ns is None else options.to_ns,
        )
        bounded = options.from_ns is not None or options.to_ns is not None
        items = (pair for pair in timed if not bounded or first <= _tag_of(*pair) <= last)
        if (head := next(items, None)) is None:
            raise InputError(f"{source}: holds no observations of {', '.join(formation.names)} in the time asked for")
        return itertools.chain([head], items)

    if (items := stop.unless_stopped(one_pass)) is None:
        return 0
    broadcast = Broadcast(network, formation, stop, lossless=math.isinf(options.speed))
    pacer = Pacer(options.speed, broadcast.idle)
    throttle = Throttle(broadcast, formation, stop) if math.isinf(options.speed) else None
    broadcast.wait_for_subscribers(options.subscribers)
    sent, elapsed_ns, step_ns = 0, 0, 0
    last_ns: int | None = None
    for number in itertools.count() if options.passes is None else range(options.passes):
        if stop:
            return sent
        shift, previous_ns = new_run(), None  # a new run for each pass, so that no filter takes it for stale data
        for item, time_ns in items if number == 0 else stop.unless_stopped(one_pass) or ():
            now_ns = item.recorded.arrival_ns if options.by_arrival else time_ns
            if throttle is not None and last_ns is not None and time_ns != last_ns:
                throttle.sent(last_ns)
            last_ns = time_ns
            if now_ns != previous_ns:
                step_ns = now_ns - previous_ns if previous_ns is not None and now_ns > previous_ns else step_ns
                elapsed_ns += 0 if options.by_arrival and previous_ns is not None and now_ns < previous_ns else step_ns
                previous_ns = now_ns
                if not pacer.wait(elapsed_ns / NS_PER_S, step_ns / NS_PER_S, lambda: bool(stop)):
                    return sent
            topic = item.recorded.topic
            publisher = broadcast.truth if topic == TRUTH else broadcast.receivers.get(topic.removeprefix(OBS))
            if publisher is not None:
                broadcast.deliver(publisher, partial(publisher.send, _rerun(item, shift)))
                sent += 1
    broadcast.finish()
    return sent


def _decoded(recorded: Recorded) -> _Item:
    try:
        return _Item(recorded, unpack(recorded.frames))
    except BadPacket:
        return _Item(recorded, None)


def _tag_of(item: _Item, otherwise_ns: int) -> int:
    time_ns: int | None = None if item.message is None else item.message["time_ns"]
    return otherwise_ns if time_ns is None else time_ns


def _timed(items: Iterator[_Item]) -> Iterator[tuple[_Item, int]]:
    """Each item with the data's time when it is due: the earliest tag still to come, within one run of the sources."""
    window: deque[_Item] = deque()
    now_ns: int | None = None
    latest: dict[str, tuple[int, int]] = {}  # each topic's run and tag

    def drain(keep: int) -> Iterator[tuple[_Item, int]]:
        nonlocal now_ns
        while len(window) > keep:
            tags = [item.message["time_ns"] for item in window if item.message and item.message["time_ns"] is not None]
            ahead = [tag for tag in tags if now_ns is None or tag >= now_ns]
            if now_ns is None and tags:  # nothing yet to tell a wild tag by, but the others
                ahead = [sorted(tags)[min(1, len(tags) - 1)]]
            if len(ahead) > 1 or now_ns is None:
                now_ns = min(ahead, default=now_ns)
            yield window.popleft(), now_ns or 0

    for item in items:
        if item.message is not None and item.message["time_ns"] is not None:
            run, time_ns = item.message["run"], item.message["time_ns"]
            last_run, last_ns = latest.get(item.recorded.topic, (run, time_ns))
            if run != last_run and time_ns <= last_ns:
                yield from drain(0)
                now_ns, latest = None, {}
            latest[item.recorded.topic] = (run, time_ns)
        window.append(item)
        yield from drain(_LOOKAHEAD)
    yield from drain(0)


def _rerun(item: _Item, shift: int) -> list[bytes]:
    if item.message is None:
        return item.recorded.frames
    return [item.recorded.frames[0], msgpack.packb(item.message | {"run": (item.message["run"] + shift) % 2**53})]
