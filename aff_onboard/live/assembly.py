"""Putting each craft's packets together into epochs, whatever order they come in. It has no clock of its own.

docs/operations.md states the behaviour case by case.
"""

import bisect
import math
import statistics
from collections import Counter, deque
from dataclasses import dataclass, field

from aff_onboard.arrays import NS_PER_S
from aff_onboard.live.counters import PACKET_FATES
from aff_onboard.live.schedule import Timetable
from aff_onboard.messages import Packet, Spans
from aff_onboard.tags import window_ns

DEFAULT_DEADLINE_S = 0.5
MAX_WAITING = 512  # packets of one source
_JUMP_INTERVALS = 2.5
_FAR_BEHIND_INTERVALS = 16
_REMEMBERED_EPOCHS = 256
_LIVE_S = 10.0
_LONGEST_INTERVAL_NS = 3600 * NS_PER_S


@dataclass(slots=True)
class Assembled:
    time_ns: int  # once taken, the tag of the first craft that has one
    packets: dict[int, Packet]  # by source
    first_arrival_s: float
    last_arrival_s: float
    new_timeline: bool = False  # time has started again, so the estimator must too
    absent: list[int] = field(default_factory=list)  # the sources that were due, and did not come


@dataclass(slots=True)
class _Source:
    counters: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(PACKET_FATES, 0)))
    run: int | None = None
    highest_seq: int = -1
    time_ns: int | None = None  # of its last packet
    step_ns: int = 0  # from the packet before
    steady: bool = False
    heard_s: float = -math.inf
    waiting: int = 0
    spans: Spans = field(default_factory=Spans)
    timetable: Timetable = field(default_factory=Timetable)
    # The sources in the epoch of its last packet of aids alone, and whether theirs were such packets too.
    company: dict[int, bool] = field(default_factory=dict)
    # Packets from before the present. They begin a new timeline if most sources agree, and are late otherwise.
    behind: list[tuple[Packet, float]] = field(default_factory=list)


class Assembler:
    def __init__(self, expected: list[int], deadline_s: float = DEFAULT_DEADLINE_S, patient: bool = False) -> None:
        """`expected` lists the craft that send packets. If `patient`, it waits even for those that are not due."""
        self.deadline_s, self._patient = deadline_s, patient
        self.sources = {index: _Source() for index in expected}
        self.deadline_misses = 0
        self._pending: dict[int, Assembled] = {}  # by the tag of the packet that came first, as the next three are
        self._times: list[int] = []  # its keys, in order
        self._answered: dict[int, dict[int, int]] = {}  # each source's tag
        self._floor_ns: int | None = None
        self._given_ns = 0  # the time of the last epoch taken
        self._intervals_ns: deque[int] = deque(maxlen=5)
        self._new_timeline = False

    def is_full(self, index: int) -> bool:
        return self.sources[index].waiting + len(self.sources[index].behind) >= MAX_WAITING

    def add(self, packet: Packet, now_s: float) -> None:
        source = self.sources[packet.source]
        source.counters["received"] += 1
        source.heard_s = now_s
        source.spans.hear(packet)
        if self.is_full(packet.source):
            source.counters["overflow"] += 1
        elif self._is_behind(source, packet):
            source.behind.append((packet, now_s))
        else:
            if source.behind and (self._floor_ns is None or packet.time_ns > self._floor_ns):
                source.counters["late"] += len(source.behind)  # the present goes on, so those were strays
                source.behind = []
            self._file(source, packet, now_s)

    def take(self, now_s: float) -> Assembled | None:
        """The next epoch, if it is complete or overdue."""
        self._settle_behind(now_s)
        while self._times:
            epoch = self._pending[self._times[0]]
            epoch.absent = self._awaited(epoch)
            if epoch.absent and now_s < self._overdue_at_s():
                return None
            if epoch.absent and self._is_aside(epoch):  # others might have had aids too, but owed none
                epoch.absent = [index for index in self._due(epoch, loosely=False) if index in epoch.absent]
            if epoch.absent and self._drop_wild(now_s):
                continue
            del self._pending[self._times.pop(0)]
            self._close(epoch)
            return epoch
        return None

    def wait_s(self, now_s: float) -> float:
        """How long `take` will have nothing, if no packet comes."""
        if self._times and not self._awaited(self._pending[self._times[0]]):
            return 0.0
        behind_s = [source.behind[0][1] + self.deadline_s for source in self.sources.values() if source.behind]
        settle_s = max(min(behind_s, default=math.inf) - now_s, 0.01)
        return min(self._overdue_at_s() - now_s if self._pending else math.inf, settle_s)

    def _awaited(self, epoch: Assembled) -> list[int]:
        absent = [index for index in self.sources if index not in epoch.packets]
        if not absent or self._patient or self._floor_ns is None:
            return absent
        if self._is_aside(epoch):
            return self._awaited_aside(epoch, absent)
        due = self._due(epoch, loosely=True)
        # A source that is ahead of its own schedule says that the rates have changed, and perhaps for all.
        return [index for index in absent if index in due] if epoch.packets.keys() <= set(due) else absent

    def _awaited_aside(self, epoch: Assembled, absent: list[int]) -> list[int]:
        """An epoch of aids alone may lie just before the radio's, so it waits for less."""
        due, nearly_due = self._due(epoch, loosely=False), self._due(epoch, loosely=True)
        likely = set(absent)
        if epoch.packets.keys() <= set(due):
            company = (each for index in epoch.packets for each in self.sources[index].company.items())
            likely = {index for index, was_aside in company if was_aside or index in nearly_due}
        latest_ns = epoch.time_ns + self._window_ns()
        return [i for i in absent if i in due or (i in likely and (self.sources[i].time_ns or 0) <= latest_ns)]

    def _due(self, epoch: Assembled, loosely: bool) -> list[int]:
        if self._floor_ns is None:
            return list(self.sources)
        span = self._floor_ns, epoch.time_ns, self._window_ns()
        return [index for index, source in self.sources.items() if source.timetable.is_due(*span, loosely)]

    def _is_aside(self, epoch: Assembled) -> bool:
        return all(self.sources[index].timetable.is_aside(packet) for index, packet in epoch.packets.items())

    def _window_ns(self) -> float:
        return window_ns(source.timetable.interval_ns for source in self.sources.values())

    def _key_of(self, packet: Packet) -> int:
        """That of the nearest epoch that could take the packet, or else its own tag."""
        tag_ns, limit_ns = packet.time_ns, self._window_ns()
        if tag_ns in self._pending or tag_ns in self._answered:
            return tag_ns
        at = bisect.bisect(self._times, tag_ns)
        keys = self._times[max(at - 1, 0) : at + 1]
        if self._floor_ns is not None and tag_ns <= self._floor_ns + limit_ns:
            keys += self._answered
        for key in sorted((key for key in keys if abs(key - tag_ns) <= limit_ns), key=lambda key: abs(key - tag_ns)):
            tags = _tags_of(self._pending[key]) if key in self._pending else self._answered[key]
            if tags.get(packet.source, tag_ns) == tag_ns:
                return key
        return tag_ns

    def _is_behind(self, source: _Source, packet: Packet) -> bool:
        if source.run is not None and packet.run != source.run:
            return bool(source.behind) or (source.time_ns is not None and packet.time_ns <= source.time_ns)
        if self._floor_ns is None or packet.time_ns > self._floor_ns or packet.seq <= source.highest_seq:
            return False
        return bool(source.behind) or self._floor_ns - packet.time_ns > _FAR_BEHIND_INTERVALS * self._interval_ns()

    def _settle_behind(self, now_s: float) -> None:
        behind = [source for source in self.sources.values() if source.behind]
        if not behind:
            return
        since_s = min(source.behind[0][1] for source in behind)
        if len(behind) < len(self.sources) and now_s < since_s + self.deadline_s:
            return
        live = sum(now_s - source.heard_s < _LIVE_S or bool(source.behind) for source in self.sources.values())
        # With no change of run, one packet from the past could be a wild tag: it takes two.
        agreed = sum(len(source.behind) > 1 or source.behind[0][0].run != source.run for source in behind)
        if 2 * len(behind) > live:
            if 2 * agreed <= live or self._pending:
                return
            self._floor_ns, self._new_timeline = None, True
            self._answered.clear()
            self._intervals_ns.clear()
            for source in self.sources.values():
                source.timetable = Timetable()
        for source in behind:
            packets, source.behind, source.time_ns = source.behind, [], None
            self._file(source, packets[0][0], now_s)
            for packet, _ in packets[1:]:
                source.counters["received"] -= 1
                self.add(packet, now_s)

    def _file(self, source: _Source, packet: Packet, now_s: float) -> None:
        if packet.run != source.run:
            source.counters["restarts"] += source.run is not None
            source.run, source.highest_seq = packet.run, packet.seq - 1
        is_newest = packet.seq > source.highest_seq
        key = self._key_of(packet)
        epoch = self._pending.get(key)
        if epoch is not None and packet.source in epoch.packets:
            source.counters["duplicate"] += 1
            source.highest_seq = max(source.highest_seq, packet.seq)
            if is_newest:
                epoch.packets[packet.source] = packet
            return
        if packet.source in self._answered.get(key, ()):
            source.counters["duplicate"] += 1
            source.highest_seq = max(source.highest_seq, packet.seq)
            return
        self._count_sequence(source, packet, is_newest)
        if self._floor_ns is not None and key <= self._floor_ns:
            source.counters["late"] += 1
            return
        source.counters["reordered"] += not is_newest
        if epoch is None:
            epoch = self._pending[key] = Assembled(key, {}, now_s, now_s)
            bisect.insort(self._times, key)
        epoch.packets[packet.source], epoch.last_arrival_s = packet, now_s
        source.waiting += 1

    def _count_sequence(self, source: _Source, packet: Packet, is_newest: bool) -> None:
        if not is_newest:
            source.counters["lost"] = max(0, source.counters["lost"] - 1)
            return
        source.counters["lost"] = min(source.counters["lost"] + packet.seq - source.highest_seq - 1, 2**53)
        step_ns = 0 if source.time_ns is None else packet.time_ns - source.time_ns
        source.timetable.note(packet, packet.seq - source.highest_seq, source.time_ns is not None)
        source.steady = 0 < step_ns <= _JUMP_INTERVALS * max(source.step_ns, self._interval_ns())
        source.highest_seq, source.time_ns, source.step_ns = packet.seq, packet.time_ns, step_ns

    def _overdue_at_s(self) -> float:
        return self._pending[self._times[0]].first_arrival_s + self.deadline_s if self._times else math.inf

    def _drop_wild(self, now_s: float) -> bool:
        """Drop the next epoch if it is one source's leap into the future, which would make all that follow late."""
        epoch = self._pending[self._times[0]]
        if len(epoch.packets) > 1 or len(self.sources) == 1 or self._floor_ns is None:
            return False
        (index,) = epoch.packets
        others_live = any(now_s - source.heard_s < _LIVE_S for i, source in self.sources.items() if i != index)
        interval_ns = max(self._interval_ns(), self.sources[index].timetable.own.confirmed_interval_ns)
        if not self._intervals_ns and self._is_aside(epoch):  # it may be anywhere in a first, long interval
            interval_ns = _LONGEST_INTERVAL_NS / _JUMP_INTERVALS
        leaps = epoch.time_ns - self._floor_ns > _JUMP_INTERVALS * interval_ns
        if not leaps or (self.sources[index].steady and not others_live):
            return False
        del self._pending[self._times.pop(0)]
        self.sources[index].waiting -= 1
        self.sources[index].counters["wild"] += 1
        return True

    def _close(self, epoch: Assembled) -> None:
        tags = _tags_of(epoch)
        aside = {index: self.sources[index].timetable.is_aside(packet) for index, packet in epoch.packets.items()}
        for index in tags:
            source = self.sources[index]
            source.company = aside if aside[index] else source.company
            source.counters["used"] += 1
            source.waiting -= 1
            source.timetable.use(epoch.packets[index])
            epoch.packets[index] = source.spans.spanned(epoch.packets[index])
        for index in epoch.absent:
            self.sources[index].counters["missing"] += 1
        self.deadline_misses += bool(epoch.absent)
        time_ns = tags[min(tags)]
        if self._floor_ns is not None:
            time_ns = max(time_ns, self._given_ns + 1)  # tags that cross within the window must not turn time back
            self._intervals_ns.append(epoch.time_ns - self._floor_ns)
        self._floor_ns, epoch.new_timeline, self._new_timeline = epoch.time_ns, self._new_timeline, False
        self._answered[epoch.time_ns] = tags
        epoch.time_ns = self._given_ns = time_ns
        if len(self._answered) > _REMEMBERED_EPOCHS:
            del self._answered[next(iter(self._answered))]

    def _interval_ns(self) -> int:
        return statistics.median_low(self._intervals_ns) if self._intervals_ns else NS_PER_S


def _tags_of(epoch: Assembled) -> dict[int, int]:
    return {index: packet.time_ns for index, packet in epoch.packets.items()}
