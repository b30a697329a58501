"""The aids table: star trackers, gyros, thrust and fixes, and how its rows join an observations table's epochs."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aff_ground.tables.writer import TableWriter, cells_of
from aff_onboard import aids
from aff_onboard.arrays import NS_PER_S, Floats, Ints
from aff_onboard.channels import Channels
from aff_onboard.epoch import AID_SPAN, DELTA_V, ORBIT_POSITION, ORBIT_VELOCITY, QUATERNION, TURN, Epoch
from aff_onboard.errors import InputError, suggestion
from aff_onboard.formation import Formation, Orbit
from aff_onboard.tags import window_ns
from simulator.tables.cells import Cells, convert, format_time
from simulator.tables.reader import Block, read_blocks

COLUMNS = {
    QUATERNION: ("qx", "qy", "qz", "qw"),
    TURN: ("turn_u_rad", "turn_v_rad", "turn_w_rad"),
    DELTA_V: ("delta_v_u_m_s", "delta_v_v_m_s", "delta_v_w_m_s"),
    ORBIT_POSITION: ("orbit_x_m", "orbit_y_m", "orbit_z_m"),
    ORBIT_VELOCITY: ("orbit_vx_m_s", "orbit_vy_m_s", "orbit_vz_m_s"),
}
_READINGS = tuple(column for columns in COLUMNS.values() for column in columns)
_NUMERIC = (*_READINGS[: aids.SPAN], AID_SPAN, *_READINGS[aids.SPAN :])  # in the order of a row
_GAP_INTERVALS = 1.5  # a longer step between a gyro's rows means that one is missing
_SLOWEST_SHARE = 0.005  # of the file's speed: less than the Moon's distance takes off a low orbit's

_Tagged = tuple[int, Floats]  # a row and its time tag

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class AidRows:
    """In time order. `values` has the rows of `aff_onboard.aids`."""

    path: Path
    time_ns: Ints
    craft: Ints
    values: Floats


def read_aids(path: Path, formation: Formation) -> AidRows:
    """Raises InputError for a bad table, and warns where it and the formation file disagree on who has what."""
    cells, names = Cells(("time_s", *_NUMERIC)), formation.names

    def craft_index(name: str) -> int:
        if name not in names:
            raise ValueError(f"is not one of the craft; {suggestion(name, names)}")
        return names.index(name)

    parts = [
        (cells.times_ns(block), convert(block, "craft", craft_index), block.lines, _values(block, cells))
        for block in read_blocks(path, ("time_s", "craft"), _NUMERIC)
    ]
    time_ns, craft, line, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.lexsort((craft, time_ns))
    twice = np.flatnonzero((np.diff(time_ns[order]) == 0) & (np.diff(craft[order]) == 0))
    for first, second in zip(order[twice], order[twice + 1], strict=True):
        # Each sensor's logger may write rows of its own.
        if (np.abs(values[first] - values[second]) > 0).any():
            raise InputError(
                f"{path}: line {line[second]}: {names[craft[first]]} at {format_time(int(time_ns[first]))} s "
                f"has other values on line {line[first]}; were the times rounded?"
            )
        values[second] = np.fmax(values[first], values[second])
    order = np.delete(order, twice)
    rows = AidRows(path, time_ns[order], craft[order], values[order])
    _warn_of_mismatch(rows, formation)
    if formation.orbit is not None and (fault := impossible_fixes(rows.values, formation.orbit)):
        log.warning("%s: %s", path, fault)
    return rows


def _values(block: Block, cells: Cells) -> Floats:
    if not any(column in block.columns for column in _READINGS):
        raise InputError(f"{block.path}: the header has no aid's columns; they are {', '.join(_READINGS)}")
    values = np.empty((len(block.lines), aids.ROW_WIDTH))
    for key, columns in COLUMNS.items():
        if 0 < len(absent := [column for column in columns if column not in block.columns]) < len(columns):
            raise InputError(f"{block.path}: no column {absent[0]}; {', '.join(columns)} go together")
        part = np.column_stack([cells.numbers(block, column, aids.LIMITS[key]) for column in columns])
        for row in np.flatnonzero(np.isnan(part).any(axis=1) & ~np.isnan(part).all(axis=1))[:1]:
            raise block.error(row, f"{', '.join(columns)}: some are missing; give all of them or none")
        values[:, aids.PLACES[key]] = part
    length = np.linalg.norm(values[:, aids.PLACES[QUATERNION]], axis=1)
    for row in np.flatnonzero(np.abs(length - 1) > aids.UNIT_TOLERANCE)[:1]:
        advice = "was the quaternion rounded?" if length[row] else "leave the cells empty while the tracker is blind"
        raise block.error(row, f"qx, qy, qz, qw: of length {length[row]:.6g}, not 1; {advice}")
    values[:, aids.SPAN] = cells.numbers(block, AID_SPAN, aids.SPAN_LIMITS_S[1])
    for row in np.flatnonzero(values[:, aids.SPAN] < aids.SPAN_LIMITS_S[0])[:1]:
        raise block.error(row, f"{AID_SPAN}: must be above 0, or empty")
    return values


def impossible_fixes(rows: Floats, orbit: Orbit) -> str:
    """What is wrong with the fixes among these rows that no craft in orbit could have; empty if there are none."""
    body = orbit.body
    radii_m, speeds_m_s = (np.linalg.norm(rows[:, aids.PLACES[key]], axis=1) for key in aids.KEYS_OF["navigation"])
    radii_m, speeds_m_s = radii_m[np.isfinite(radii_m)], speeds_m_s[np.isfinite(speeds_m_s)]
    if inside_m := [radius_m for radius_m in radii_m.tolist() if body.holds([radius_m])]:
        fault = f"{ORBIT_POSITION} is {inside_m[0]:.4g} m from {body.name}'s centre, and so inside it"
        count, total, cause = len(inside_m), len(radii_m), "is it in km, or from the first craft?" * bool(inside_m[0])
    elif len(slow_m_s := speeds_m_s[speeds_m_s < _SLOWEST_SHARE * math.hypot(*orbit.velocity_m_s)]):
        fault = f"{ORBIT_VELOCITY} is {slow_m_s[0]:.4g} m/s, too slow for this orbit"
        count, total, cause = (
            len(slow_m_s),
            len(speeds_m_s),
            "is it in km/s, or from the first craft?" * bool(slow_m_s[0]),
        )
    else:
        return ""
    return f"{fault}, in {count} of {total} fixes; {cause or 'leave it out while there is no fix'}"


def _warn_of_mismatch(rows: AidRows, formation: Formation) -> None:
    undeclared, absent = [], []
    for index, name in enumerate(formation.names):
        given = np.isfinite(rows.values[rows.craft == index]).any(axis=0)
        for aid, keys in aids.KEYS_OF.items():
            is_given = any(given[aids.PLACES[key].start] for key in keys)
            is_declared = getattr(formation.craft[name], aid) is not None
            undeclared += [f"craft.{name}.{aid}"] * bool(is_given and not is_declared)
            absent += [f"craft.{name}.{aid}"] * bool(is_declared and not is_given)
    if undeclared:
        log.warning(
            "%s: these aids are not used until the formation declares them: %s", rows.path, ", ".join(undeclared)
        )
    if absent:
        log.warning("%s: has no values for %s, which the formation declares", rows.path, ", ".join(absent))


class _Spans:
    """The time that each row's increments cover: since the craft's last row or radio packet."""

    def __init__(self, rows: AidRows, craft_count: int) -> None:
        self._row_ns: dict[int, int] = {}
        self._packet_ns: dict[int, int] = {}
        self.usual_ns: dict[int, float] = {}  # between a craft's rows
        self.fix_alone = aids.is_fix_alone(rows.values)  # such a row does not count
        for craft in range(craft_count):
            if len(steps_ns := np.diff(rows.time_ns[(rows.craft == craft) & ~self.fix_alone])):
                self.usual_ns[craft] = float(np.median(steps_ns))

    def note_packets(self, crafts: list[int], time_ns: int) -> None:
        self._packet_ns |= dict.fromkeys(crafts, time_ns)

    def spanned(self, craft: int, tag_ns: int, row: Floats) -> Floats:
        since_row_ns, since_packet_ns = (
            tag_ns - last[craft] if craft in last else np.nan for last in (self._row_ns, self._packet_ns)
        )
        self._row_ns[craft] = tag_ns
        span_ns = since_row_ns
        if np.isnan(row[aids.PLACES[TURN].start]):  # thrust may be listed only when it fires
            span_ns = np.fmin(since_row_ns, since_packet_ns)
        elif since_row_ns > _GAP_INTERVALS * self.usual_ns.get(craft, np.inf) and since_packet_ns < since_row_ns:
            span_ns = max(since_packet_ns, self.usual_ns[craft])  # a gyro may be logged more slowly than the radio
        if not row[aids.SPAN] > 0:
            row = row.copy()
            row[aids.SPAN] = span_ns / NS_PER_S
        return row


def with_aids(epochs: Iterable[Epoch], rows: AidRows, channels: Channels) -> Iterator[Epoch]:
    """A row joins the epoch whose tag is near its own. Other rows make epochs of aids alone."""
    count, tags_ns, crafts = len(channels.names), rows.time_ns.tolist(), rows.craft.tolist()
    spans, at, formation = _Spans(rows, count), 0, channels.formation
    limit_ns = int(window_ns(spans.usual_ns.values()))

    def take(before_ns: float, time_ns: int) -> dict[str, Floats]:
        nonlocal at
        group: dict[int, _Tagged] = {}
        fixes: dict[int, _Tagged] = {}  # they may have rows of their own, a moment from the others'
        while at < len(tags_ns) and tags_ns[at] < before_ns:
            craft, tag_ns, row = crafts[at], tags_ns[at], rows.values[at]
            if spans.fix_alone[at]:
                fixes[craft] = _with_fix(fixes.get(craft, (tag_ns, row)), (tag_ns, row), formation, craft)
            elif craft in group:
                break
            else:
                group[craft] = tag_ns, spans.spanned(craft, tag_ns, row)
            at += 1
        for craft, fix in fixes.items():
            group[craft] = _with_fix(group.get(craft, fix), fix, formation, craft)
        return aids.others_of(group, formation, time_ns)

    def alone(before_ns: float) -> Iterator[Epoch]:
        while at < len(tags_ns) and tags_ns[at] < before_ns:
            epoch = Epoch.empty(tags_ns[at], len(channels))
            epoch.others = take(min(before_ns, epoch.time_ns + limit_ns + 1), epoch.time_ns)
            if epoch.others:
                yield epoch

    first_ns, last_ns = np.inf, -np.inf
    for epoch in epochs:
        first_ns, last_ns = min(first_ns, epoch.time_ns), epoch.time_ns
        yield from alone(epoch.time_ns - limit_ns)
        epoch.others |= take(epoch.time_ns + limit_ns + 1, epoch.time_ns)
        heard = np.isfinite(epoch.range_m) | np.isfinite(epoch.phase_cycles) | epoch.lock_lost
        spans.note_packets(channels.receiver[heard].tolist(), epoch.time_ns)
        if epoch.satellites is not None:
            spans.note_packets(epoch.satellites["craft"].tolist(), epoch.time_ns)
        yield epoch
    if tags_ns[-1] < first_ns - limit_ns or tags_ns[0] > last_ns + limit_ns:
        log.warning("%s: its times do not overlap the observations'; are both on one time scale?", rows.path)
    yield from alone(np.inf)


def _with_fix(own: _Tagged, other: _Tagged, formation: Formation, craft: int) -> _Tagged:
    """A row, with whatever it lacks of another row's fix."""
    (tag_ns, row), (fix_ns, fix) = own, other
    carried = aids.carried_fix(fix[aids.FIX], (tag_ns - fix_ns) / NS_PER_S, formation, formation.names[craft])
    row = row.copy()
    row[aids.FIX] = np.where(np.isnan(row[aids.FIX]), carried, row[aids.FIX])
    return tag_ns, row


class AidWriter(TableWriter):
    def __init__(self, path: Path, formation: Formation) -> None:
        self._width = aids.ROW_WIDTH if formation.crafts_with("navigation") else aids.FIX.start
        super().__init__(path, ("time_s", "craft", *_NUMERIC[: self._width]))
        self._names = formation.names
        self._last_ns: int | None = None

    def write(self, epoch: Epoch) -> None:
        """Give it every epoch, with aids or not. Each span is written, so that a lost packet cannot stretch it."""
        for craft, name in enumerate(self._names):
            if (row := aids.row_of(epoch, craft)) is not None and np.isfinite(row[: self._width]).any():
                if np.isnan(row[aids.SPAN]) and self._last_ns is not None and not aids.is_fix_alone(row):
                    row[aids.SPAN] = (epoch.time_ns - self._last_ns) / NS_PER_S
                self.write_lines([f"{format_time(epoch.time_ns)},{name},{cells_of(row[None, : self._width])[0]}"])
        self._last_ns = epoch.time_ns
