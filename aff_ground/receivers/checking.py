"""Telling the author of a driver what is wrong with its packets."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from aff_ground.recording.reader import Recorded
from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.channels import Channels
from aff_onboard.formation import Formation
from aff_onboard.messages import OBS, BadPacket, Packet, decode_observations

_KEPT_VALUES = 2_000_000  # for the checks on measurements; the checks on order see every packet
_LAGS = (1, 10, 100)


@dataclass(frozen=True, slots=True)
class Finding:
    craft: str
    check: str
    ok: bool
    text: str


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


def check(messages: Iterable[Recorded], formation: Formation, names: list[str], live: bool) -> list[Finding]:
    channels = Channels(formation)
    streams = {OBS + name: _Stream() for name in names}
    for message in messages:
        if (stream := streams.get(message.topic)) is not None:
            _take(stream, message, channels)
    findings = []
    for name, stream in zip(names, streams.values(), strict=True):
        findings += [Finding(name, *result) for result in _judge(stream, channels, formation.index(name), live)]
    return findings + _shared_epochs(dict(zip(names, streams.values(), strict=True)))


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
            stream.fault("order", f"time_ns {packet.time_ns} follows {last.time_ns}")
    elif last is not None:
        stream.fault("runs", f"run changes at packet {stream.count}")
    if len(stream.kept) * packet.values.size < _KEPT_VALUES / len(channels.names):
        stream.kept.append(packet)
        stream.arrivals_ns.append(message.arrival_ns)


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
    if len(stream.kept) > 2:
        yield _rate(stream, live)
    if stream.kept:
        values = np.array([packet.values for packet in stream.kept])
        yield from _measurements(values, channels, craft)


def _rate(stream: _Stream, live: bool) -> tuple[str, bool, str]:
    steps_s = np.diff([(packet.time_ns - stream.kept[0].time_ns) / NS_PER_S for packet in stream.kept])
    usual_s = float(np.median(steps_s))
    if usual_s < 1e-4:
        return "rate", False, f"time_ns advances by {usual_s * 1e9:.0f} a packet; is it in nanoseconds?"
    text = f"{1 / usual_s:.4g} Hz by the time tags"
    if live and (wall_s := (stream.arrivals_ns[-1] - stream.arrivals_ns[0]) / NS_PER_S) > 0:
        pace = usual_s * len(steps_s) / wall_s
        if pace < 0.002:
            return (
                "rate",
                False,
                f"{text}, but {len(steps_s) / wall_s:.3g} packets a second come; is time_ns in nanoseconds?",
            )
        text += f", at {pace:.3g} times real time"
    if len(holes := np.flatnonzero(steps_s > 1.5 * usual_s)):
        at_s = stream.kept[holes[0]].time_ns / NS_PER_S
        return "rate", False, f"{text}, with {len(holes)} gaps; the first, of {steps_s[holes[0]]:g} s, after {at_s:g} s"
    return "rate", True, text


def _measurements(values: Floats, channels: Channels, craft: int) -> Iterator[tuple[str, bool, str]]:
    """`values` is (packet, row, channel)."""
    own, signal = channels.received_by[craft], channels.formation.signal
    range_m, phase_m = values[:, 0], values[:, 1] * signal.wavelength_m
    silent = [channels.label(own.start + c) for c in np.flatnonzero(np.isnan(values[:, :2]).all(axis=(0, 1)))]
    yield "channels", not silent, f"never measured: {', '.join(silent[:6])}" if silent else "all are measured"

    # Two antennas of a craft cannot differ in range by more than their spacing.
    same_link = np.diff(channels.link[own]) == 0
    spacing_m = np.linalg.norm(np.diff(channels.rx_body_m[own], axis=0), axis=1)[same_link]
    excess = np.abs(np.diff(range_m, axis=1))[:, same_link] / (spacing_m + 6 * signal.range_sigma_m)
    if np.isfinite(excess).any() and np.mean(excess[np.isfinite(excess)] > 1) > 0.3:
        yield "range", False, "antennas differ in range by more than their spacing; is range_m in metres?"
    if np.isfinite(phase_m).any():
        yield _agreement(range_m, phase_m, np.cumsum(values[:, -1], axis=0), signal.range_sigma_m, signal.wavelength_m)


def _agreement(
    range_m: Floats, phase_m: Floats, locks: Floats, sigma_m: float, wavelength_m: float
) -> tuple[str, bool, str]:
    """Over time, a channel's phase must change as its range does. Medians keep slips and outliers out of it."""
    ratios, apart = [], False
    for lag in _LAGS:
        by_range, by_phase = range_m[lag:] - range_m[:-lag], phase_m[lag:] - phase_m[:-lag]
        usable = np.isfinite(by_range + by_phase) & (locks[lag:] == locks[:-lag])
        moved = usable & (np.abs(by_range) > 8 * sigma_m)
        if moved.sum() >= max(6, 0.1 * usable.sum()):
            ratios.append(float(np.median(by_phase[moved] / by_range[moved])))
        elif usable.sum() >= 6:
            apart |= bool(np.median(np.abs(by_phase - by_range)[usable]) > 5 * sigma_m)
    if apart and not ratios:
        return "phase", False, "the phase moves while the range does not; is it in cycles, and is range_m in metres?"
    if not ratios:
        return "phase", True, "not compared with the range: too little moved"
    ratio = next((ratio for ratio in ratios if abs(ratio - 1) > 0.15), None)
    if ratio is None:
        return "phase", True, "changes as the range does"
    units = {
        "cycles": 1.0,
        "metres": wavelength_m,
        "radians": 2 * np.pi,
        "degrees": 360.0,
        "millimetres": 1e3 * wavelength_m,
    }
    unit = next((name for name, scale in units.items() if abs(abs(ratio) / scale - 1) < 0.15), None)
    causes = ["its sign is reversed: it must grow with distance"] if ratio < 0 and unit else []
    if unit != "cycles":
        causes.append(
            f"it seems to be in {unit}, not cycles"
            if unit
            else "check both units and wavelength_m, and that it is unwrapped"
        )
    return "phase", False, f"changes {ratio:.3g} times as much as the range; {'; '.join(causes)}"


def _shared_epochs(streams: dict[str, _Stream]) -> list[Finding]:
    tags = {
        name: {packet.time_ns for packet in stream.kept} for name, stream in streams.items() if len(stream.kept) > 2
    }
    lone = [
        name for name in tags if len(tags) > 1 and not any(tags[name] & tags[other] for other in tags if other != name)
    ]
    return [
        Finding(name, "epochs", False, "shares no time_ns with another craft; all must tag an epoch alike")
        for name in lone
    ]
