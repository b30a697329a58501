"""The messages of docs/interface.md: their topics, and what they hold."""

import itertools
import math
import secrets
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import msgpack
import numpy as np

from aff_onboard import aids
from aff_onboard.arrays import NS_PER_S, Floats, some
from aff_onboard.channels import ChannelKey, Channels
from aff_onboard.epoch import AID_SPAN, AID_WIDTHS, MAX_PHASE_CYCLES, MAX_RANGE_M, MAX_TIME_NS, QUATERNION, Epoch
from aff_onboard.errors import InputError, printable
from aff_onboard.estimate import (
    STATE_WIDTHS,
    Estimate,
    Event,
    FileWarning,
    Mode,
    correlations_of,
    covariances_of,
    joint_covariance,
)
from aff_onboard.satellites import (
    MAX_SIGHTINGS,
    SATELLITE_NUMBERS,
    SIGHTING,
    SIGHTING_RESIDUAL,
    Sightings,
    channel_numbers,
    find_sighting,
    label,
    require_in_orbit,
    retagged_sightings,
    satellite_name,
    satellite_number,
    together,
)
from aff_onboard.tags import retagged

VERSION = 1
MAX_PACKET_BYTES = 256 * 1024  # of observations
OBS, EST, STATUS, STATE, TRUTH, SIM = "obs/", "est/", "status/", "state/", "truth", "sim"
ACT, CONTROL = "act/", "control/"
MAX_ACTUATION_BYTES = 4096
ACTUATION_KEYS = ("force_n", "torque_n_m")
ORBIT_KEYS = ("position_m", "velocity_m_s")
SATELLITE_PLACE = "satellite_m"  # a channel that has it is a satellite's
CORRELATION = "position_correlation"
_TURNING_WORDS = "needs the craft to turn"  # all that a filter without the `needs_turning` key says of it
_RESIDUAL_KEYS = (SIGHTING_RESIDUAL.names or ())[3:]  # from the band on
_KEPT_FIXES = 1024  # more than a source can be ahead of its filter

Message = dict[str, Any]

# The numbers that a channel may carry, and the range of each.
CHANNEL_NUMBERS = {
    "range_m": (-MAX_RANGE_M, MAX_RANGE_M),
    "phase_cycles": (-MAX_PHASE_CYCLES, MAX_PHASE_CYCLES),
    "range_sigma_m": (1e-7, 1e6),
    "phase_sigma_m": (1e-9, 1e3),
    "time_offset_s": (-1.0, 1.0),
}


class BadPacket(ValueError):
    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(printable(detail, 200))
        self.kind = kind  # malformed, oversized, version or not_finite


@dataclass(frozen=True, slots=True)
class Packet:
    """One craft's observations of one epoch."""

    source: int
    run: int
    seq: int
    time_ns: int
    values: Floats  # a column for each of the craft's channels; a row for each of CHANNEL_NUMBERS, then lock_lost
    aids: Floats | None = None  # a row of `aff_onboard.aids`
    satellites: Sightings | None = None
    measures: bool = field(init=False)  # it holds a range or a phase

    def __post_init__(self) -> None:
        object.__setattr__(self, "measures", some(np.isfinite(self.values[:2])) or self.satellites is not None)
        if self.aids is not None and (lacking := aids.ROW_WIDTH - len(self.aids)):  # a row may end before its fix
            object.__setattr__(self, "aids", np.append(self.aids, [np.nan] * lacking))

    @property
    def is_fix_alone(self) -> bool:
        return self.aids is not None and not self.measures and bool(aids.is_fix_alone(self.aids))

    def over(self, span_s: float) -> "Packet":
        """With this as the time that its increments cover, unless it says so itself."""
        if self.aids is None or self.aids[aids.SPAN] > 0:
            return self
        row = self.aids.copy()
        row[aids.SPAN] = span_s
        return replace(self, aids=row)


class Spans:
    """One source's increments cover the time since the last packet that it sent, even if that was lost.

    A packet with a navigation fix alone does not count.
    """

    def __init__(self) -> None:
        self._earlier: Packet | None = None
        self._fixes: deque[tuple[int, int]] = deque(maxlen=_KEPT_FIXES)  # their runs and seqs

    def hear(self, packet: Packet) -> None:
        """Every packet, even one that is too late to be used."""
        if packet.is_fix_alone:
            self._fixes.append((packet.run, packet.seq))

    def spanned(self, packet: Packet) -> Packet:
        """Those that are used, in order."""
        if packet.is_fix_alone:
            return packet
        earlier, self._earlier, fixes = self._earlier, packet, set()
        while self._fixes and (self._fixes[0][0] != packet.run or self._fixes[0][1] < packet.seq):
            fixes.add(self._fixes.popleft())
        if packet.aids is None or earlier is None or earlier.run != packet.run:
            return packet
        steps = packet.seq - earlier.seq - sum(run == packet.run and seq > earlier.seq for run, seq in fixes)
        elapsed_ns = packet.time_ns - earlier.time_ns
        return packet.over(elapsed_ns / steps / NS_PER_S) if elapsed_ns > 0 and steps > 0 else packet

    def add(self, packet: Packet) -> Packet:
        """Both, where every packet is used as it comes."""
        self.hear(packet)
        return self.spanned(packet)


def aid_spans_s(names: Sequence[str], packets: Iterable[Packet]) -> dict[str, float]:
    return {names[p.source]: float(p.aids[aids.SPAN]) for p in packets if p.aids is not None and p.aids[aids.SPAN] > 0}


def new_run() -> int:
    return secrets.randbits(53)  # exact as a double too, for readers that have no 64-bit integers


def pack(craft: str, run: int, seq: int, time_ns: int | None, body: Message) -> bytes:
    return msgpack.packb({"v": VERSION, "craft": craft, "run": run, "seq": seq, "time_ns": time_ns, **body})


def unpack(frames: Sequence[bytes], max_bytes: int | None = None) -> Message:
    """The map of a two-frame message, with its common keys checked. Raises BadPacket."""
    if len(frames) != 2:
        raise BadPacket("malformed", f"{len(frames)} frames; a message has a topic and one map")
    if max_bytes is not None and len(frames[1]) > max_bytes:
        raise BadPacket("oversized", f"{len(frames[1])} bytes; the limit is {max_bytes}")
    try:
        message = msgpack.unpackb(frames[1], strict_map_key=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise BadPacket("malformed", f"not MessagePack: {error or type(error).__name__}") from None
    if not isinstance(message, dict):
        raise BadPacket("malformed", f"a {type(message).__name__}, not a map")
    if type(message.get("v")) is not int or message["v"] != VERSION:
        raise BadPacket("version", f"v is {_shown(message.get('v'))}; this release reads version {VERSION}")
    for key in ("run", "seq", "time_ns"):
        if type(message.get(key)) is not int and not (key == "time_ns" and message.get(key) is None):
            raise BadPacket("malformed", f"{key} is {_shown(message.get(key))}, not an integer")
    if abs(message.setdefault("time_ns", None) or 0) > MAX_TIME_NS:
        raise BadPacket("malformed", "time_ns does not fit in a signed 64-bit integer")
    return message


def observation_body(channels: Channels, epoch: Epoch, craft: int) -> Message:
    """A craft's share of an epoch. A channel with nothing to say is left out."""
    own = channels.received_by[craft]
    entries = [
        {"transmitter": t, "tx_antenna": i, "rx_antenna": j, "range_m": r, "phase_cycles": p, "lock_lost": lost}
        for (_, j, t, i), r, p, lost in zip(
            channels.keys[own],
            _nil(epoch.range_m[own]),
            _nil(epoch.phase_cycles[own]),
            epoch.lock_lost[own].tolist(),
            strict=True,
        )
    ]
    for key in ("range_sigma_m", "phase_sigma_m", "time_offset_s"):
        if (values := getattr(epoch, key)) is not None:
            for entry, value in zip(entries, _nil(values[own]), strict=True):
                entry[key] = value
    if channels.band_count > 1:
        for entry, band in zip(entries, channels.band[own].tolist(), strict=True):
            entry["band"] = band + 1
    body: Message = {
        "channels": [e for e in entries if e["range_m"] is not None or e["phase_cycles"] is not None or e["lock_lost"]]
    }
    if epoch.satellites is not None:
        body["channels"] += satellite_entries(epoch.satellites[epoch.satellites["craft"] == craft])
    if (row := aids.row_of(epoch, craft)) is not None:
        body |= {key: row[place].tolist() for key, place in aids.PLACES.items() if not np.isnan(row[place]).all()}
        if row[aids.SPAN] > 0:
            body[AID_SPAN] = float(row[aids.SPAN])
    return body


def satellite_entries(sightings: Sightings) -> list[Message]:
    """One craft's, as a packet's `channels`."""
    columns = {
        "transmitter": [satellite_name(number) for number in sightings["satellite"].tolist()],
        "rx_antenna": (sightings["antenna"] + 1).tolist(),
        **{key: sightings[key].tolist() for key in ("band", "lock_lost", SATELLITE_PLACE)},
        **{key: _nil(sightings[key]) for key in CHANNEL_NUMBERS | SATELLITE_NUMBERS},
    }
    rows = (zip(columns, row, strict=True) for row in zip(*columns.values(), strict=True))
    return [{key: value for key, value in row if value is not None} for row in rows]


def decode_observations(channels: Channels, source: int, frames: Sequence[bytes]) -> Packet:
    """Raises BadPacket, naming the first thing that is wrong."""
    message, name, own = unpack(frames, MAX_PACKET_BYTES), channels.names[source], channels.received_by[source]
    if message.get("craft") != name:
        raise BadPacket("malformed", f"craft is {_shown(message.get('craft'))} on the topic of {name}")
    if message["time_ns"] is None:
        raise BadPacket("malformed", "time_ns is missing")
    has_aids = not AID_WIDTHS.keys().isdisjoint(message)
    if has_aids and message.get("channels") is None:
        message["channels"] = []
    if type(message.get("channels")) is not list:
        raise BadPacket("malformed", f"channels is {_shown(message.get('channels'))}, not a list")
    absent = [math.nan] * len(CHANNEL_NUMBERS) + [0.0]
    columns, sighted = [absent] * (own.stop - own.start), []
    for number, entry in enumerate(message["channels"], 1):
        try:
            key, band = _key_of(name, entry)
            if entry.get(SATELLITE_PLACE) is not None:
                sighted.append(_sighting_of(channels, key, band, entry))
                continue
            index = channels.find(key, band) - own.start
            if columns[index] is not absent:
                raise BadPacket("malformed", f"{channels.label(index + own.start)} is given twice")
            columns[index] = _values_of(entry)
        except (BadPacket, InputError) as error:
            raise BadPacket(getattr(error, "kind", "malformed"), f"channel {number}: {error}") from None
    values = np.array(columns).reshape(-1, len(absent)).T
    aid_row, sightings = _aids_of(message) if has_aids else None, _checked(channels, sighted) if sighted else None
    return Packet(source, message["run"], message["seq"], message["time_ns"], values, aid_row, sightings)


def _sighting_of(channels: Channels, key: ChannelKey, band: int, entry: Message) -> tuple[Any, ...]:
    channel, place_m = find_sighting(channels.formation, *key[:3], band), entry[SATELLITE_PLACE]
    if type(place_m) is not list or len(place_m) != 3 or any(type(v) not in (float, int) for v in place_m):
        raise BadPacket("malformed", f"{SATELLITE_PLACE} must be a list of 3 numbers")
    require_in_orbit(key[2], math.hypot(*place_m))
    return *channel, *_values_of(entry), place_m, *_numbers_of(entry, SATELLITE_NUMBERS)


def _checked(channels: Channels, rows: list[tuple[Any, ...]]) -> Sightings:
    sightings = np.array(rows, SIGHTING)
    if (most := np.bincount(sightings["antenna"]).max()) > MAX_SIGHTINGS:
        raise BadPacket("oversized", f"{most} satellite channels of one antenna; the limit is {MAX_SIGHTINGS}")
    _, first, counts = np.unique(channel_numbers(sightings), return_index=True, return_counts=True)
    if counts.max() > 1:
        raise BadPacket("malformed", f"{label(channels.names, sightings[first[counts.argmax()]])} is given twice")
    return sightings


def _aids_of(message: Message) -> Floats | None:
    row = np.full(aids.ROW_WIDTH, np.nan)
    for key, width in AID_WIDTHS.items():
        if (vector := message.get(key)) is None:
            continue
        if type(vector) is not list or len(vector) != width or any(type(v) not in (float, int) for v in vector):
            raise BadPacket("malformed", f"{key} must be a list of {width} numbers, or nil")
        if not all(map(math.isfinite, vector)):
            raise BadPacket("not_finite", f"{key} is {vector}; send nil for a missing aid")
        if key == QUATERNION and abs((length := math.hypot(*vector)) - 1) > aids.UNIT_TOLERANCE:
            raise BadPacket("malformed", f"{key} has length {length:.6g}, not 1; send nil while the tracker is blind")
        if max(map(abs, vector)) > aids.LIMITS[key]:
            raise BadPacket("malformed", f"{key} is {vector}, beyond ±{aids.LIMITS[key]:g}")
        row[aids.PLACES[key]] = vector
    if np.isnan(row).all():
        return None
    if (span_s := message.get(AID_SPAN)) is not None:
        least, most = aids.SPAN_LIMITS_S
        if type(span_s) not in (float, int) or not least <= span_s <= most:
            raise BadPacket("malformed", f"{AID_SPAN} is {_shown(span_s)}, not a number from {least:g} to {most:g}")
        row[aids.SPAN] = span_s
    return row


def _key_of(name: str, entry: Any) -> tuple[ChannelKey, int]:
    if type(entry) is not dict:
        raise BadPacket("malformed", "not a map")
    transmitter, rx_antenna, tx_antenna = entry.get("transmitter"), entry.get("rx_antenna"), entry.get("tx_antenna")
    tx_antenna = 1 if tx_antenna is None else tx_antenna
    if type(transmitter) is not str or type(rx_antenna) is not int or type(tx_antenna) is not int:
        raise BadPacket("malformed", "transmitter must be text, and rx_antenna and tx_antenna integers")
    if (band := entry.get("band")) is not None and type(band) is not int:
        raise BadPacket("malformed", f"band is {_shown(band)}, not an integer")
    return (name, rx_antenna, transmitter, tx_antenna), 1 if band is None else band


def _values_of(entry: Message) -> list[float]:
    values = _numbers_of(entry, CHANNEL_NUMBERS)
    if (lock_lost := entry.get("lock_lost")) not in (False, True, None):
        raise BadPacket("malformed", f"lock_lost is {_shown(lock_lost)}, not true or false")
    values.append(1.0 if lock_lost else 0.0)
    return values


def _numbers_of(entry: Message, limits: dict[str, tuple[float, float]]) -> list[float]:
    values = []
    for key, (least, most) in limits.items():
        value = entry.get(key)
        if value is None:
            value = math.nan
        elif type(value) is not float and type(value) is not int:
            raise BadPacket("malformed", f"{key} is {_shown(value)}, not a number or nil")
        elif not least <= value <= most:
            if not math.isfinite(value):
                raise BadPacket("not_finite", f"{key} is {value}; send nil for a missing measurement")
            raise BadPacket("malformed", f"{key} is {value:g}, outside {least:g} to {most:g}")
        values.append(value)
    return values


def epoch_of(channels: Channels, time_ns: int, packets: Iterable[Packet]) -> Epoch:
    values = np.full((len(CHANNEL_NUMBERS) + 1, len(channels)), np.nan)
    rows, sighted = {}, []
    for packet in packets:
        values[:, channels.received_by[packet.source]] = retagged(packet.values, packet.time_ns, time_ns)
        if packet.aids is not None:
            rows[packet.source] = packet.time_ns, packet.aids
        if packet.satellites is not None:
            sighted.append(retagged_sightings(packet.satellites, (packet.time_ns - time_ns) / NS_PER_S))
    epoch = Epoch.from_rows(time_ns, values)
    epoch.satellites = together(sighted)
    if rows:
        epoch.others = aids.others_of(rows, channels.formation, time_ns)
    return epoch


def estimate_body(names: Sequence[str], estimate: Estimate) -> Message:
    columns = [getattr(estimate, key).tolist() for key in STATE_WIDTHS]
    states: dict[str, Message] = {}
    covariance_m2 = estimate.position_covariance_m2
    correlations = None if covariance_m2 is None else correlations_of(estimate.position_sigma_m, covariance_m2).tolist()
    for craft, (name, mode, *row) in enumerate(zip(names, estimate.modes, *columns, strict=True)):
        states[name] = {"mode": mode.value}
        if mode is not Mode.NONE:
            states[name].update(zip(STATE_WIDTHS, row, strict=True))
            if correlations is not None:
                states[name][CORRELATION] = correlations[craft]
            if estimate.pose_covariance is not None:
                states[name]["pose_covariance"] = estimate.pose_covariance[craft].ravel().tolist()
            if craft in estimate.waiting_for:
                states[name]["waiting_for"] = estimate.waiting_for[craft]
        else:
            states[name]["cause"] = estimate.causes.get(craft, "")
            if estimate.bearings is not None:
                heard = zip(names, estimate.bearings[craft].tolist(), strict=True)
                states[name]["bearings"] = {other: way for other, way in heard if math.isfinite(way[0])}
    used = estimate.used.tolist()
    return {
        "states": states,
        "distances": distance_entries(names, estimate),
        "residuals": {
            "range_m": _nil(estimate.residual_m[0]),
            "phase_m": _nil(estimate.residual_m[1]),
            "range_used": used[0],
            "phase_used": used[1],
            "phase_fixed": estimate.validated.tolist(),
        },
        "events": [{"kind": event.kind, "craft": event.craft, "cause": event.cause} for event in estimate.events],
        **orbit_body(estimate.orbit),
        **warnings_body(estimate.warnings),
        **({} if estimate.satellites is None else {"satellites": _satellite_columns(names, estimate.satellites)}),
    }


def _satellite_columns(names: Sequence[str], residuals: Sightings) -> Message:
    return {
        "receiver": [names[craft] for craft in residuals["craft"].tolist()],
        "rx_antenna": (residuals["antenna"] + 1).tolist(),
        "transmitter": [satellite_name(number) for number in residuals["satellite"].tolist()],
        **{key: _nil(residuals[key]) for key in _RESIDUAL_KEYS},
    }


def _satellite_residuals(names: Sequence[str], columns: Message | None) -> Sightings | None:
    if columns is None:
        return None
    residuals = np.zeros(len(columns["receiver"]), SIGHTING_RESIDUAL)
    residuals["craft"] = [names.index(name) for name in columns["receiver"]]
    residuals["antenna"] = np.array(columns["rx_antenna"], dtype=np.int64) - 1
    residuals["satellite"] = [satellite_number(name) for name in columns["transmitter"]]
    for key in _RESIDUAL_KEYS:
        residuals[key] = np.array(columns[key], dtype=float)
    return residuals


def distance_entries(names: Sequence[str], estimate: Estimate) -> list[Message]:
    """One for each pair, with None for what is not known."""
    distance_m, sigma_m = (_nil(values.ravel()) for values in estimate.distances_m())
    return [
        {"craft": craft, "other": other, "distance_m": distance_m[cell], "sigma_m": sigma_m[cell]}
        for (i, craft), (j, other) in itertools.combinations(enumerate(names), 2)
        for cell in [i * len(names) + j]
    ]


def orbit_body(orbit: Floats | None) -> Message:
    return {} if orbit is None else {"orbit": dict(zip(ORBIT_KEYS, orbit.tolist(), strict=True))}


def orbit_of(message: Message) -> Floats | None:
    """Raises KeyError, TypeError or ValueError if it has another shape."""
    if (orbit := message.get("orbit")) is None:
        return None
    return np.array([orbit[key] for key in ORBIT_KEYS], dtype=float).reshape(2, 3)


def warnings_body(warnings: Sequence[FileWarning]) -> Message:
    """The key is there only while there is a warning."""
    entries = [
        {"craft": w.craft, "key": w.key, "cause": w.cause} | ({"needs_turning": True} if w.needs_turning else {})
        for w in warnings
    ]
    return {"warnings": entries} if entries else {}


def _warning_of(entry: Message) -> FileWarning:
    cause, needs_turning = str(entry["cause"]), entry.get("needs_turning")
    needs_turning = _TURNING_WORDS in cause if needs_turning is None else bool(needs_turning)
    return FileWarning(str(entry.get("craft") or ""), str(entry.get("key") or ""), cause, needs_turning)


def decode_estimate(channels: Channels, message: Message) -> Estimate:
    """What a filter leaves out, if it is another implementation, is NaN. Raises BadPacket."""
    try:
        states = [message["states"][name] for name in channels.names]
        numbers = state_arrays(states, STATE_WIDTHS)
        residuals, shape = message.get("residuals"), (2, len(channels))
        residual_m, used = np.full(shape, np.nan), np.zeros((3, len(channels)), dtype=bool)
        if residuals is not None:
            residual_m[:] = np.array([residuals["range_m"], residuals["phase_m"]], dtype=float)
            used[:] = residuals["range_used"], residuals["phase_used"], residuals.get("phase_fixed", used[2])
        events = [Event(str(e["kind"]), str(e["craft"]), str(e["cause"])) for e in message.get("events", ())]
        modes = [Mode(state["mode"]) for state in states]
        return Estimate(
            int(message["time_ns"]),
            modes,
            residual_m=residual_m,
            used=used[:2],
            validated=used[2],
            events=events,
            bearings=_bearings_of(states, channels.names),
            pose_covariance=None,
            position_covariance_m2=_covariance_of(states, numbers["position_sigma_m"]),
            stated_distances_m=_distances_of(message.get("distances"), channels.names),
            warnings=[_warning_of(entry) for entry in message.get("warnings") or ()],
            orbit=orbit_of(message),
            satellites=_satellite_residuals(channels.names, message.get("satellites")),
            causes={c: str(state.get("cause") or "") for c, state in enumerate(states) if modes[c] is Mode.NONE},
            waiting_for={
                c: str(state["waiting_for"])
                for c, state in enumerate(states)
                if state.get("waiting_for") and modes[c] in (Mode.RANGE, Mode.FLOAT)
            },
            **numbers,
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise BadPacket("malformed", f"not an estimate of this formation: {error!r}") from None


def _covariance_of(states: Sequence[Message], sigma_m: Floats) -> Floats | None:
    """Before there were correlations, only `--covariance` gave it."""
    if any(state.get(CORRELATION) for state in states):
        correlations = np.array([state.get(CORRELATION) or [math.nan] * 3 for state in states], dtype=float)
        return joint_covariance(covariances_of(sigma_m, correlations.reshape(sigma_m.shape)))
    if any(state.get("pose_covariance") for state in states):
        poses = np.array([state.get("pose_covariance") or [math.nan] * 36 for state in states], dtype=float)
        return joint_covariance(poses.reshape(len(states), 6, 6)[:, :3, :3])
    return None


def _distances_of(entries: list[Message] | None, names: Sequence[str]) -> Floats | None:
    if not entries:
        return None
    stated_m = np.full((2, len(names), len(names)), np.nan)
    for entry in entries:
        craft, other = names.index(entry["craft"]), names.index(entry["other"])
        for values_m, key in zip(stated_m, ("distance_m", "sigma_m"), strict=True):
            if entry.get(key) is not None:
                values_m[craft, other] = values_m[other, craft] = entry[key]
    return stated_m


def _bearings_of(states: Sequence[Message], names: Sequence[str]) -> Floats | None:
    if not any("bearings" in state for state in states):
        return None
    ways = [[state.get("bearings", {}).get(name, [math.nan] * 3) for name in names] for state in states]
    return np.array(ways, dtype=float).reshape(len(names), len(names), 3)


@dataclass(frozen=True, slots=True)
class Actuation:
    """What a controller asks of its craft, in body axes."""

    time_ns: int  # of the estimate that it answers
    force_n: Floats
    torque_n_m: Floats


def actuation_body(force_n: Iterable[float], torque_n_m: Iterable[float]) -> Message:
    return {"force_n": [float(value) for value in force_n], "torque_n_m": [float(value) for value in torque_n_m]}


def decode_actuation(name: str, frames: Sequence[bytes]) -> Actuation:
    """A message on this craft's topic. A vector that is left out is zero. Raises BadPacket."""
    message = unpack(frames, MAX_ACTUATION_BYTES)
    if message.get("craft") != name:
        raise BadPacket("malformed", f"craft is {_shown(message.get('craft'))} on the topic of {name}")
    return actuation_of(message)


def actuation_of(message: Message) -> Actuation:
    """Raises BadPacket."""
    if message["time_ns"] is None:
        raise BadPacket("malformed", "time_ns is missing: give that of the estimate that this answers")
    if all(message.get(key) is None for key in ACTUATION_KEYS):
        raise BadPacket("malformed", "force_n and torque_n_m are both missing; send zeros for no thrust")
    vectors = []
    for key in ACTUATION_KEYS:
        vector = [0.0] * 3 if message.get(key) is None else message[key]
        if type(vector) is not list or len(vector) != 3 or any(type(v) not in (float, int) for v in vector):
            raise BadPacket("malformed", f"{key} must be a list of 3 numbers")
        if not all(map(math.isfinite, vector)):
            raise BadPacket("not_finite", f"{key} is {vector}; send zeros for no thrust")
        vectors.append(np.array(vector, dtype=float))
    return Actuation(message["time_ns"], *vectors)


def state_arrays(states: Sequence[Message], widths: dict[str, int]) -> dict[str, Floats]:
    """For each key, a row for each craft. Raises ValueError or TypeError if a value has another shape."""
    arrays = {}
    for key, width in widths.items():
        missing = [math.nan] * width if width else math.nan
        values = np.array([missing if (value := state.get(key)) is None else value for state in states], dtype=float)
        arrays[key] = values.reshape((len(states), width) if width else len(states))
    quaternions = arrays["quaternion_xyzw"]
    if (np.abs(np.abs(quaternions).sum(axis=1) - 1.5) > 0.6).any():
        raise ValueError("quaternion_xyzw is not of unit length")
    return arrays


def _nil(values: Floats) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]


def _shown(value: object) -> str:
    if value is None:
        return "missing"
    return repr(value)[:40] if isinstance(value, str | int | float) else f"a {type(value).__name__}"
