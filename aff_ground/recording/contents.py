"""What a recording's bytes mean: its epochs, its estimates and its truth."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator

from aff_ground.recording.merging import Merger
from aff_ground.recording.reader import Recording
from aff_onboard.aids import senders
from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError
from aff_onboard.estimate import Estimate
from aff_onboard.live.assembly import MAX_WAITING, Assembler
from aff_onboard.live.notices import UndeclaredAids
from aff_onboard.messages import (
    ACT,
    EST,
    OBS,
    TRUTH,
    Actuation,
    BadPacket,
    Message,
    decode_actuation,
    decode_estimate,
    decode_observations,
    epoch_of,
    unpack,
)
from simulator.truth import Truth

_SKEW_EPOCHS = 2048  # how far apart two filters' answers to one epoch may lie in a recording

log = logging.getLogger(__name__)


class Skips:
    """Counts the messages that cannot be used, to say so once at the end."""

    def __init__(self, recording: Recording) -> None:
        self._source = recording.source
        self._counts: Counter[str] = Counter()
        self._first: dict[str, str] = {}

    def add(self, topic: str, error: BadPacket) -> None:
        self._counts[topic] += 1
        self._first.setdefault(topic, str(error))

    def report(self) -> None:
        for topic, count in self._counts.items():
            log.warning(
                "%s: skipped %d bad messages on %s; the first: %s", self._source, count, topic, self._first[topic]
            )


def recorded_epochs(recording: Recording, channels: Channels) -> Iterator[tuple[Epoch, bool]]:
    """Each epoch with every packet recorded for it, late or not, and whether time starts again there."""
    sources = {OBS + name: i for name, i in senders(channels.formation).items()}
    undeclared = UndeclaredAids(channels.formation)
    assembler, skips, found = Assembler(list(sources.values()), 1.0, patient=True), Skips(recording), False
    # The assembler's clock counts packets here, so that the result does not depend on how fast they came.
    now_s, tick_s = 0.0, 1.2 / (MAX_WAITING * len(sources))

    def due() -> Iterator[tuple[Epoch, bool]]:
        while (assembled := assembler.take(now_s)) is not None:
            yield epoch_of(channels, assembled.time_ns, assembled.packets.values()), assembled.new_timeline

    for message in recording:
        if (source := sources.get(message.topic)) is None:
            continue
        try:
            packet = decode_observations(channels, source, message.frames)
        except BadPacket as error:
            skips.add(message.topic, error)
            continue
        found, now_s = True, now_s + tick_s
        undeclared.note(source, packet.aids)
        assembler.add(packet, now_s)
        yield from due()
        for _ in range(200):
            if not assembler.is_full(source):
                break
            now_s += 0.1
            yield from due()
    for _ in range(20):
        now_s += 1.0
        yield from due()
    skips.report()
    if not found:
        raise InputError(f"{recording.source}: holds no usable observations of {', '.join(channels.names)}")
    for index, state in assembler.sources.items():
        if unused := {
            kind: state.counters[kind] for kind in ("late", "duplicate", "wild", "overflow") if state.counters[kind]
        }:
            counts = ", ".join(f"{count} {kind}" for kind, count in unused.items())
            log.warning("%s: skipped packets of %s: %s", recording.source, channels.names[index], counts)


def recorded_estimates(recording: Recording, channels: Channels) -> Iterator[Estimate]:
    skips, filters = Skips(recording), {EST + name: name for name in channels.names}

    def answers() -> Iterator[tuple[str, Message]]:
        for message in recording:
            if message.topic in filters:
                try:
                    yield filters[message.topic], unpack(message.frames)
                except BadPacket as error:
                    skips.add(message.topic, error)

    yield from merged(answers(), channels, skips)
    skips.report()


def merged(answers: Iterable[tuple[str, Message]], channels: Channels, skips: Skips) -> Iterator[Estimate]:
    """From (filter, message) to one estimate for each epoch."""
    merger = Merger(channels.names, _SKEW_EPOCHS)

    def ready(awaited: set[str] | None) -> Iterator[Estimate]:
        for message in merger.ready(awaited):
            try:
                yield decode_estimate(channels, message)
            except BadPacket as error:
                skips.add(EST, error)

    for name, message in answers:
        if message["time_ns"] is not None:
            merger.add(name, message)
            yield from ready(None)
    yield from ready(set())


def recorded_actuations(recording: Recording, names: tuple[str, ...]) -> Iterator[tuple[str, Actuation]]:
    skips, topics = Skips(recording), {ACT + name: name for name in names}
    for message in recording:
        if (name := topics.get(message.topic)) is not None:
            try:
                yield name, decode_actuation(name, message.frames)
            except BadPacket as error:
                skips.add(message.topic, error)
    skips.report()


def recorded_truth(recording: Recording, names: tuple[str, ...]) -> Iterator[Truth]:
    skips = Skips(recording)
    for message in recording:
        if message.topic == TRUTH:
            try:
                yield Truth.from_message(names, unpack(message.frames))
            except BadPacket as error:
                skips.add(TRUTH, error)
    skips.report()
