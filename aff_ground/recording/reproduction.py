"""Running each recorded filter again on exactly the packets that it used, from the state that it began with."""

import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from aff_ground.recording.contents import Skips, merged
from aff_ground.recording.reader import Recording
from aff_onboard.channels import Channels
from aff_onboard.estimate import Estimate
from aff_onboard.estimation import Estimator
from aff_onboard.estimation.snapshot import restore_snapshot
from aff_onboard.live.checkpoint import identity
from aff_onboard.messages import (
    EST,
    OBS,
    STATE,
    BadPacket,
    Message,
    Packet,
    decode_observations,
    epoch_of,
    estimate_body,
    unpack,
)

_KEPT_PACKETS = 8192  # of each source: more than its queues can put it ahead of a filter
_SPARE_PACKETS = 512
_LOOKAHEAD = 1024  # answers that may be recorded before their packets
_PREFACE_MESSAGES = 20_000

log = logging.getLogger(__name__)


def recorded_identity(recording: Recording) -> Message | None:
    """The estimator and formation that the recorded filters ran, if they said."""
    for message in itertools.islice(recording, _PREFACE_MESSAGES):
        if message.topic.startswith(STATE):
            try:
                return unpack(message.frames)
            except BadPacket:
                continue
    return None


@dataclass(slots=True)
class _Filter:
    estimator: Estimator | None = None
    position: tuple[object, object, object] | None = None  # the run, start and seq of the answer that comes next
    used: dict[str, tuple[int, int, int]] = field(default_factory=dict)  # the key of each source's last packet
    queue: deque[Message] = field(default_factory=deque)


class Reproduction:
    def __init__(self, recording: Recording, new_estimator: Callable[[], Estimator]) -> None:
        self._recording, self._new_estimator = recording, new_estimator
        model = new_estimator()
        self._channels, self._identity = Channels(model.formation), identity(model)
        self._filters = {name: _Filter() for name in self._channels.names}
        self._packets: dict[str, dict[tuple[int, int, int], Packet]] = {name: {} for name in self._channels.names}
        self._skips = Skips(recording)
        self._inexact = 0

    def matches(self, state: Message) -> bool:
        return all(state.get(key) == value for key, value in self._identity.items())

    def __iter__(self) -> Iterator[Estimate]:
        yield from merged(self._answers(), self._channels, self._skips)
        self._skips.report()
        if self._inexact:
            log.warning(
                "%s: at %d epochs the recording lacks something that a filter used, so later results may differ",
                self._recording.source,
                self._inexact,
            )

    def _answers(self) -> Iterator[tuple[str, Message]]:
        for message in self._recording:
            kind, _, name = message.topic.partition("/")
            if name not in self._filters:
                continue
            try:
                if kind + "/" == OBS:
                    self._keep(
                        name, decode_observations(self._channels, self._channels.names.index(name), message.frames)
                    )
                elif kind + "/" in (EST, STATE):
                    self._filters[name].queue.append(unpack(message.frames))
                    yield from self._advance(name, _LOOKAHEAD)
            except BadPacket as error:
                self._skips.add(message.topic, error)
        while any(recorded.queue for recorded in self._filters.values()):
            for name in self._filters:
                yield from self._advance(name, 0)

    def _keep(self, name: str, packet: Packet) -> None:
        packets = self._packets[name]
        packets.setdefault((packet.run, packet.seq, packet.time_ns), packet)
        if len(packets) % _SPARE_PACKETS == 0:
            # Forget the oldest, once every filter has gone past them or there are too many.
            keys = list(packets)
            marks = [recorded.used.get(name) for recorded in self._filters.values() if recorded.used]
            passed = min((keys.index(mark) if mark and mark in packets else 0 for mark in marks), default=0)
            for key in keys[: max(0, passed - _SPARE_PACKETS, len(keys) - _KEPT_PACKETS)]:
                del packets[key]

    def _advance(self, name: str, lookahead: int) -> Iterator[tuple[str, Message]]:
        recorded = self._filters[name]
        while recorded.queue:
            message = recorded.queue[0]
            if "next_seq" in message:
                self._adopt(recorded, recorded.queue.popleft())
                continue
            packets = self._used_by(message)
            if any(packet is None for packet in packets) and len(recorded.queue) <= lookahead:
                return
            recorded.queue.popleft()
            if recorded.estimator is not None and packets:
                yield name, self._answer(recorded, recorded.estimator, message, packets)

    def _used_by(self, answer: Message) -> list[Packet | None]:
        try:
            tags_ns = dict.fromkeys(answer["used"], answer["time_ns"]) | answer.get("tags_ns", {})
            used = {n: self._packets[n].get((run, seq, tags_ns[n])) for n, (run, seq) in answer["used"].items()}
            # The spans rest on packets that may have come before the recording began, so the filter states them.
            for name, span_s in answer.get("aid_spans_s", {}).items():
                used[name] = packet.over(float(span_s)) if (packet := used[name]) is not None else None
            return list(used.values())
        except (KeyError, TypeError, ValueError, AttributeError):
            return []  # another implementation's answer, which does not say

    def _adopt(self, recorded: _Filter, state: Message) -> None:
        """A state is taken only where the filter began or was lost sight of, so that it cannot hide a difference."""
        position = (state["run"], state.get("start"), state["next_seq"])
        if position != recorded.position:
            recorded.estimator, recorded.position = self._new_estimator(), position
            if state.get("state") is not None and self.matches(state):
                try:
                    restore_snapshot(recorded.estimator, state["state"])
                except ValueError as error:
                    recorded.estimator = self._new_estimator()
                    self._skips.add(STATE, BadPacket("malformed", str(error)))

    def _answer(
        self, recorded: _Filter, estimator: Estimator, answer: Message, packets: list[Packet | None]
    ) -> Message:
        time_ns, position = answer["time_ns"], (answer["run"], answer.get("start"), answer["seq"])
        present = [packet for packet in packets if packet is not None]
        self._inexact += position != recorded.position or len(present) < len(packets)
        recorded.used |= {self._channels.names[p.source]: (p.run, p.seq, p.time_ns) for p in present}
        if estimator.time_ns is not None and time_ns <= estimator.time_ns:
            estimator = recorded.estimator = self._new_estimator()
        recorded.position = (*position[:2], answer["seq"] + 1)
        return {
            "time_ns": time_ns,
            **estimate_body(self._channels.names, estimator.step(epoch_of(self._channels, time_ns, present))),
        }
