"""Telling the author of a driver what is wrong with its packets."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from aff_ground.receivers.aids import judge_aids
from aff_ground.receivers.diagnosis import diagnose, unseen_swaps
from aff_ground.receivers.finding import Finding
from aff_ground.receivers.satellites import judge_satellites
from aff_ground.receivers.timing import judge_epochs
from aff_ground.receivers.units import judge_units
from aff_ground.recording.reader import Recorded
from aff_onboard.aids import senders
from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.channels import Channels
from aff_onboard.formation import Formation
from aff_onboard.live.notices import UntestedDesign
from aff_onboard.messages import OBS, BadPacket, Packet, decode_observations

_KEPT_VALUES = 2_000_000  # for the checks on measurements; the checks on order see every packet
_BEFORE_ESTIMATING = ("range", "phase", "epochs", "navigation")  # of a fault in these, it would name only symptoms
_PATTERN_SHARE = 0.2  # long steps in more of the epochs than this are the rhythm of two clocks, and not gaps


@dataclass(slots=True)
class _Stream:
    count: int = 0
    last: Packet | None = None
    faults: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)
    kept: list[Packet] = field(default_factory=list)
    arrivals_ns: list[int] = field(default_factory=list)

    def fault(self, check: str, example: str, count: int = 1) -> None:
        self.faults[check] += count
        self.examples.setdefault(check, example)

    def arrival_of_tag(self) -> dict[int, int]:
        """A tag that comes again, as in a repeated run, counts the first time."""
        return dict(zip((packet.time_ns for packet in reversed(self.kept)), reversed(self.arrivals_ns), strict=True))


def check(
    messages: Iterable[Recorded], formation: Formation, names: list[str], live: bool, deadline_s: float | None = None
) -> list[Finding]:
    """`deadline_s` is the filters', and None where the messages have no true arrival times."""
    channels, untested = Channels(formation), UntestedDesign(formation)
    streams = {OBS + name: _Stream() for name in names}
    for message in messages:
        if (stream := streams.get(message.topic)) is not None:
            _take(stream, message, channels)
    findings = []
    for name, stream in zip(names, streams.values(), strict=True):
        findings += [Finding(name, *result) for result in _judge(stream, channels, formation.index(name), live)]
        findings += unseen_swaps(formation, name)
    by_name = dict(zip(names, streams.values(), strict=True))
    arrivals = {name: stream.arrival_of_tag() for name, stream in by_name.items()}
    # A satellite receiver tags by its own clock, and may log only now and then; but it must meet the others.
    unbound = [name for name in names if not formation.craft[name].receivers and not formation.has_satellites]
    findings += judge_epochs(arrivals, deadline_s, unbound)
    receiving = [by_name.get(name, _Stream()).kept for name in senders(formation)]
    if not all(receiving):
        return [*findings, Finding("", "formation", True, "not compared with the data: it takes every craft's packets")]
    if any(not finding.ok and finding.check in _BEFORE_ESTIMATING for finding in findings):
        return [*findings, Finding("", "formation", True, "not compared with the data: mend the faults above first")]
    return findings + diagnose(channels, receiving, untested)


def _take(stream: _Stream, message: Recorded, channels: Channels) -> None:
    stream.count += 1
    try:
        if message.frames[0] != message.topic.encode():
            raise BadPacket("malformed", f"the topic is {message.frames[0][:40]!r}, not {message.topic}")
        packet = decode_observations(channels, channels.names.index(message.topic.removeprefix(OBS)), message.frames)
    except BadPacket as error:
        stream.fault("schema", f"packet {stream.count}: {error}")
        return
    last, stream.last = stream.last, packet
    if last is not None and last.run == packet.run:
        if packet.seq > last.seq + 1:
            stream.fault("gaps", f"seq goes from {last.seq} to {packet.seq}", packet.seq - last.seq - 1)
        if packet.seq <= last.seq:
            stream.fault("order", f"seq {packet.seq} follows {last.seq}; it must count up")
        elif packet.time_ns <= last.time_ns:
            stream.fault("order", _step_back(last, packet))
    elif last is not None:
        stream.fault("runs", f"run changes at packet {stream.count}")
        if packet.time_ns <= last.time_ns:
            stream.fault("restarts", _step_back(last, packet))
    size = max(packet.values.size, len(packet.values)) + (
        0 if packet.satellites is None else 6 * len(packet.satellites)
    )
    if len(stream.kept) * size < _KEPT_VALUES / len(channels.names):
        stream.kept.append(packet)
        stream.arrivals_ns.append(message.arrival_ns)


def _step_back(last: Packet, packet: Packet) -> str:
    back_s = (last.time_ns - packet.time_ns) / NS_PER_S
    step = f"time steps back by {back_s:g} s" if back_s else "time stands still"
    return f"{step}: time_ns {packet.time_ns} follows {last.time_ns}"


def _judge(stream: _Stream, channels: Channels, craft: int, live: bool) -> Iterator[tuple[str, bool, str]]:
    if not stream.count:
        yield (
            "packets",
            False,
            "none came" + ("; is the driver bound to the craft's observations endpoint?" if live else ""),
        )
        return
    for name, noun in (("schema", "bad packets"), ("order", "packets out of order"), ("gaps", "packets lost")):
        count = stream.faults[name]
        yield name, not count, f"{count} {noun}; {stream.examples[name]}" if count else f"no {noun} in {stream.count}"
    if stream.faults["runs"] > max(2, stream.count // 4):
        yield "runs", False, f"run changes {stream.faults['runs']} times; it must change only when the driver restarts"
    if stream.faults["restarts"]:
        yield "restarts", True, f"with a new run, {stream.examples['restarts']}; filters start cold if most craft do so"
    if len(stream.kept) > 2:
        yield _rate(stream, live)
    yield from judge_aids(stream.kept, channels.formation, channels.names[craft])
    if stream.kept and channels.formation.has_satellites:
        yield from judge_satellites(stream.kept, channels.formation, craft)
    if stream.kept and channels.count_at[craft]:
        values = np.array([packet.values for packet in stream.kept])
        yield from _measurements(values, channels, craft)


def _rate(stream: _Stream, live: bool) -> tuple[str, bool, str]:
    steady = [packet for packet in stream.kept if not packet.is_fix_alone]
    if len(steady) < 3:
        return "rate", True, "navigation fixes may come at any rate"
    steps_s = np.diff([(packet.time_ns - steady[0].time_ns) / NS_PER_S for packet in steady])
    usual_s = float(np.median(steps_s))
    if usual_s < 1e-4:
        return "rate", False, f"time_ns advances by {usual_s * 1e9:.0f} a packet; is it in nanoseconds?"
    text = f"{1 / usual_s:.4g} Hz by the time tags"
    marked = [p for p in steady if p.measures] or [p for p in steady if p.aids is not None and np.isfinite(p.aids[0])]
    between_s = [(after.time_ns - before.time_ns) / NS_PER_S for before, after in itertools.pairwise(marked)]
    measuring_s, longest_s = float(np.median(between_s or [usual_s])), 1.5 * usual_s
    long_steps = np.count_nonzero((steps_s > longest_s) & (steps_s < 1.01 * measuring_s))
    if len(marked) < len(steady) and long_steps > _PATTERN_SHARE * len(marked):
        text, longest_s = f"{1 / measuring_s:.4g} Hz by the time tags, with aids between", 1.5 * measuring_s
    elif measuring_s > longest_s and marked[0].measures:
        text = f"{1 / measuring_s:.4g} Hz by the time tags, among epochs at {1 / usual_s:.4g} Hz"
    if live and (wall_s := (stream.arrivals_ns[-1] - stream.arrivals_ns[0]) / NS_PER_S) > 0:
        pace = float(steps_s[(steps_s > 0) & (steps_s <= longest_s)].mean()) * len(steps_s) / wall_s
        if pace < 0.002:
            return (
                "rate",
                False,
                f"{text}, but {len(steps_s) / wall_s:.3g} packets a second come; is time_ns in nanoseconds?",
            )
        text += f", at {pace:.3g} times real time"
    if len(holes := np.flatnonzero(steps_s > longest_s)):
        at_s = steady[holes[0]].time_ns / NS_PER_S
        return "rate", False, f"{text}, with {len(holes)} gaps; the first, of {steps_s[holes[0]]:g} s, after {at_s:g} s"
    return "rate", True, text


def _measurements(values: Floats, channels: Channels, craft: int) -> Iterator[tuple[str, bool, str]]:
    """`values` is (packet, row, channel)."""
    own = channels.received_by[craft]
    silent = [channels.label(own.start + c) for c in np.flatnonzero(np.isnan(values[:, :2]).all(axis=(0, 1)))]
    yield "channels", not silent, f"never measured: {', '.join(silent[:6])}" if silent else "all are measured"
    measured = np.isfinite(values[:, :2]).any(axis=(1, 2))  # a table gives a slower craft empty packets
    yield from judge_units(values[measured], channels, craft)
