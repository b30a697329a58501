"""Putting each craft's packets together into epochs, whatever order they come in. It has no clock of its own.

docs/operations.md states the behaviour case by case.
"""

import heapq
import math
import statistics
from collections import Counter, deque
from dataclasses import dataclass, field

from aff_onboard.arrays import NS_PER_S
from aff_onboard.live.counters import PACKET_FATES
from aff_onboard.messages import Packet

DEFAULT_DEADLINE_S = 0.5
MAX_WAITING = 512  # packets of one source
_JUMP_INTERVALS = 2.5
_FAR_BEHIND_INTERVALS = 16
_REMEMBERED_EPOCHS = 256
_LIVE_S = 10.0


@dataclass(slots=True)
class Assembled:
    time_ns: int
    packets: dict[int, Packet]  # by source
    first_arrival_s: float
    last_arrival_s: float
    new_timeline: bool = False  # time has started again, so the estimator must too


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
    # Packets from before the present. They begin a new timeline if most sources agree, and are late otherwise.
    behind: list[tuple[Packet, float]] = field(default_factory=list)


class Assembler:
    def __init__(self, expected: list[int], deadline_s: float = DEFAULT_DEADLINE_S) -> None:
        """`expected` lists the craft that have receivers."""
        self.deadline_s = deadline_s
        self.sources = {index: _Source() for index in expected}
        self.deadline_misses = 0
        self._pending: dict[int, Assembled] = {}
        self._times: list[int] = []  # its keys, as a heap
        self._answered: dict[int, tuple[int, ...]] = {}
        self._floor_ns: int | None = None
        self._intervals_ns: deque[int] = deque(maxlen=5)
        self._new_timeline = False

    def is_full(self, index: int) -> bool:
        return self.sources[index].waiting + len(self.sources[index].behind) >= MAX_WAITING

    def add(self, packet: Packet, now_s: float) -> None:
        source = self.sources[packet.source]
        source.counters["received"] += 1
        source.heard_s = now_s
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
            complete = len(epoch.packets) == len(self.sources)
            if not complete and now_s < self._overdue_at_s():
                return None
            if not complete and self._drop_wild(now_s):
                continue
            del self._pending[heapq.heappop(self._times)]
            self._close(epoch, complete)
            return epoch
        return None

    def wait_s(self, now_s: float) -> float:
        """How long `take` will have nothing, if no packet comes."""
        if self._times and len(self._pending[self._times[0]].packets) == len(self.sources):
            return 0.0
        behind_s = [source.behind[0][1] + self.deadline_s for source in self.sources.values() if source.behind]
        settle_s = max(min(behind_s, default=math.inf) - now_s, 0.01)
        return min(self._overdue_at_s() - now_s if self._pending else math.inf, settle_s)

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
        epoch = self._pending.get(packet.time_ns)
        if epoch is not None and packet.source in epoch.packets:
            source.counters["duplicate"] += 1
            source.highest_seq = max(source.highest_seq, packet.seq)
            if is_newest:
                epoch.packets[packet.source] = packet
            return
        if packet.source in self._answered.get(packet.time_ns, ()):
            source.counters["duplicate"] += 1
            source.highest_seq = max(source.highest_seq, packet.seq)
            return
        self._count_sequence(source, packet, is_newest)
        if self._floor_ns is not None and packet.time_ns <= self._floor_ns:
            source.counters["late"] += 1
            return
        source.counters["reordered"] += not is_newest
        if epoch is None:
            epoch = self._pending[packet.time_ns] = Assembled(packet.time_ns, {}, now_s, now_s)
            heapq.heappush(self._times, packet.time_ns)
        epoch.packets[packet.source], epoch.last_arrival_s = packet, now_s
        source.waiting += 1

    def _count_sequence(self, source: _Source, packet: Packet, is_newest: bool) -> None:
        if not is_newest:
            source.counters["lost"] = max(0, source.counters["lost"] - 1)
            return
        source.counters["lost"] = min(source.counters["lost"] + packet.seq - source.highest_seq - 1, 2**53)
        step_ns = 0 if source.time_ns is None else packet.time_ns - source.time_ns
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
        leaps = epoch.time_ns - self._floor_ns > _JUMP_INTERVALS * self._interval_ns()
        if not leaps or (self.sources[index].steady and not others_live):
            return False
        del self._pending[heapq.heappop(self._times)]
        self.sources[index].waiting -= 1
        self.sources[index].counters["wild"] += 1
        return True

    def _close(self, epoch: Assembled, complete: bool) -> None:
        for index, source in self.sources.items():
            source.counters["used" if index in epoch.packets else "missing"] += 1
            source.waiting -= index in epoch.packets
        self.deadline_misses += not complete
        if self._floor_ns is not None:
            self._intervals_ns.append(epoch.time_ns - self._floor_ns)
        self._floor_ns, epoch.new_timeline, self._new_timeline = epoch.time_ns, self._new_timeline, False
        self._answered[epoch.time_ns] = tuple(epoch.packets)
        if len(self._answered) > _REMEMBERED_EPOCHS:
            del self._answered[next(iter(self._answered))]

    def _interval_ns(self) -> int:
        return statistics.median_low(self._intervals_ns) if self._intervals_ns else NS_PER_S
