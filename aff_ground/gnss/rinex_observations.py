"""The epochs of a RINEX observation file, one at a time and with every tracking code."""

import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from aff_ground.gnss.records import OTHER_SYSTEMS, Measurements, Reading
from aff_ground.gnss.rinex import FIRST_LABEL, Damage, blocks_of
from aff_ground.gnss.rinex_header import Columns, Header
from aff_ground.gnss.times import calendar_ns

_OLD_EPOCH = re.compile(r"((?: [ \d]\d){5}[ \d]{3}\.[\d ]{7}| {26})  ([0-6])([ \d]{2}\d)", re.ASCII)
_NEW_EPOCH = re.compile(r">(.{28})  ([0-6])([ \d]{2}\d)", re.ASCII)
_FIELD = re.compile(r" *-?\d*\.\d{3}", re.ASCII)
_POWER_FAILED, _SLIPS = 1, 6  # epoch flags; those between are events
_LOST, _HALF_CYCLE = 1, 2  # bits of the loss-of-lock indicator
_WIDTH = 16
_LEAST_DB_HZ, _MOST_DB_HZ = 10, 70  # beyond these, a strength is on some receiver's own scale


def read_epochs(path: Path, lines: Iterable[str], other_systems: set[str]) -> Iterator[Measurements]:
    header: Header | None = None
    damage, after_break, is_own_scale = Damage(path, "epoch"), False, False

    def epoch_in(line: str) -> re.Match[str] | None:
        return (_OLD_EPOCH if header is None or header.version < 3 else _NEW_EPOCH).match(line)

    for block in blocks_of(path, lines, epoch_in):
        if header is None or FIRST_LABEL in block.lines[0]:
            header = Header(path, block.lines)
            continue
        if (epoch := epoch_in(block.lines[0])) and _POWER_FAILED < int(epoch[2]) < _SLIPS:
            header.amend(block.lines[1:])
            continue
        try:
            if epoch is None:
                raise ValueError("it has no time")
            tag_ns, readings = header.gps_ns(_tag_ns(epoch[1])), list[Reading]()
            for satellite, record in _records(header, block.lines, int(epoch[3].replace(" ", ""))):
                if satellite[0] in OTHER_SYSTEMS:
                    other_systems.add(satellite[0])
                else:
                    readings += filter(None, (_reading(satellite, record, c) for c in header.columns[satellite[0]]))
        except ValueError as error:
            damage.note(block, error)
            after_break = True  # it may have told of a slip
            continue
        # Receivers in orbit give a ratio of voltages, whose low values would pass for decibels.
        is_own_scale = is_own_scale or sum(reading.strength_db_hz > _MOST_DB_HZ for reading in readings) > 1
        readings = [
            r._replace(strength_db_hz=math.nan) if is_own_scale or r.strength_db_hz > _MOST_DB_HZ else r
            for r in readings
        ]
        if int(epoch[2]) == _SLIPS:
            after_break = True
        else:
            yield Measurements(tag_ns, readings, after_break or int(epoch[2]) == _POWER_FAILED)
            after_break = False
    damage.tell()


def _tag_ns(text: str) -> int:
    try:
        *date, second = text.split()
        year, month, day, hour, minute = map(int, date)
        return calendar_ns(year, month, day, hour, minute, float(second))
    except ValueError:
        raise ValueError(f"{text.strip()!r} is no time") from None


def _records(header: Header, lines: list[str], count: int) -> Iterator[tuple[str, str]]:
    """Each satellite's name, and its fields on one line."""
    start, each = 1 if header.version >= 3 else max(-(-count // 12), 1), header.lines_per_satellite
    if header.version >= 3:
        lines = [line for line in lines if line.strip() and line[60:].strip() != "COMMENT"]
    end = start + count * each
    if len(lines) < end or any(line.strip() for line in lines[end:]):
        raise ValueError(f"it has {len(lines)} lines, where its {count} satellites need {end}")
    listed = "".join(line[32:68].ljust(36) for line in lines[:start])
    for index in range(count):
        own = lines[start + index * each : start + (index + 1) * each]
        if header.version >= 3:
            name, record = own[0][:3], own[0][3:]
        else:
            name, record = listed[3 * index : 3 * index + 3], "".join(line[:80].ljust(80) for line in own)
        if not re.fullmatch(r"[ GEJRCSI][ 0-9][0-9]", name):
            raise ValueError(f"{name!r} is no satellite")
        yield (name[0].strip() or "G") + name[1:].replace(" ", "0"), record


def _reading(satellite: str, record: str, columns: Columns) -> Reading | None:
    (of_range, of_phase, of_strength), scales = columns.places, columns.scales
    range_m, cycles = _number(record, of_range) / scales[0], _number(record, of_phase) / scales[1]
    flag = "" if of_phase is None else record[of_phase * _WIDTH + 14 : of_phase * _WIDTH + 15].strip()
    if flag not in "01234567":
        raise ValueError(f"{flag!r} is no loss-of-lock indicator")
    bits = int(flag or 0)
    if math.isnan(range_m) and math.isnan(cycles) and not bits & _LOST:
        return None
    strength = _number(record, of_strength) / scales[2]
    return Reading(
        satellite,
        columns.code,
        range_m,
        math.nan if bits & _HALF_CYCLE or columns.is_squared else cycles,
        strength if strength >= _LEAST_DB_HZ else math.nan,
        bool(bits & (_LOST | _HALF_CYCLE)),
    )


def _number(record: str, place: int | None) -> float:
    """Blank and zero both mean that it is missing."""
    if place is None or not (field := record[place * _WIDTH : place * _WIDTH + 14]).strip():
        return math.nan
    if len(field) < 14 or not _FIELD.fullmatch(field):
        if not field.strip(" 0."):
            return math.nan
        raise ValueError(f"{field.strip()!r} is not a number with three decimals in its 14 columns")
    return float(field) or math.nan
