"""CCSDS dates and time systems. Inside, a time is TAI, in nanoseconds from 1970-01-01T00:00:00 of that scale."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from datetime import date, timedelta
from functools import cache

import erfa
import numpy as np

from aff_ground.exchange.ccsds.kvn import Segment
from aff_onboard.arrays import NS_PER_S, Floats, Ints

_DAY_NS = 86400 * NS_PER_S
_ORIGIN, _ORIGIN_JD = date(1970, 1, 1), 2440587.5
_YEARS = (1700, 2250)  # what 64 bits of nanoseconds hold
# Until then UTC's second was not SI's. Earlier dates are taken as a plain count, such as a simulation's from 0.
FIRST_UTC_NS = (date(1972, 1, 1) - _ORIGIN).days * _DAY_NS
_TT_NS = 32_184_000_000
_AHEAD_OF_TAI_NS = {"UTC": 0, "TAI": 0, "GPS": -19 * NS_PER_S, "TT": _TT_NS, "TDT": _TT_NS, "TDB": _TT_NS}
_UNDATED = "counts from an event that the file does not date"
_REFUSED = {"MET": _UNDATED, "MRT": _UNDATED, "SCLK": "is a clock whose correlation the file does not give"}
_REFUSED |= dict.fromkeys(("UT1", "GMST"), "follows the Earth's rotation, of which aff has no table")
_DATE = re.compile(r"(\d{4})-(?:(\d\d)-(\d\d)|(\d{3}))[Tt ](\d\d):(\d\d):(\d\d)(?:\.(\d*))?[Zz]?", re.ASCII)


class Dates:
    """Reads the dates of the segments that are imported together."""

    def __init__(self, segments: Sequence[Segment]) -> None:
        for segment in segments:
            if (system := segment.word("TIME_SYSTEM")) not in _AHEAD_OF_TAI_NS:
                cause = _REFUSED.get(system, "is not one that aff converts")
                raise segment.error("TIME_SYSTEM", f"{cause}; write the file in UTC, TAI, GPS, TT or TDB")
        self._mixed = len({segment.word("TIME_SYSTEM") for segment in segments}) > 1
        # Orbits that are all in TDB keep its seconds, since their velocities are in them.
        self._keep_tdb = all(s.word("TIME_SYSTEM") == "TDB" for s in segments if s.kind == "OEM")
        self._anchor_ns: int | None = None

    def of_rows(self, segment: Segment) -> Ints:
        system, time_ns = segment.word("TIME_SYSTEM"), np.empty(len(segment.rows), dtype=np.int64)
        for row, (_, line) in enumerate(segment.rows):
            try:
                time_ns[row] = self._read(word := line.split(maxsplit=1)[0], system)
            except ValueError as error:
                raise segment.row_error(row, f"{word[:40]!r} {error}") from None
        return self._for_tdb(time_ns, system)

    def of_keyword(self, segment: Segment, keyword: str) -> int | None:
        if keyword not in segment.keywords:
            return None
        system = segment.word("TIME_SYSTEM")
        try:
            return int(self._for_tdb(np.array([self._read(segment.text(keyword), system)]), system)[0])
        except ValueError as error:
            raise segment.error(keyword, str(error)) from None

    def _read(self, text: str, system: str) -> int:
        if not (parts := _DATE.fullmatch(text)):
            raise ValueError("is no CCSDS date: write 2030-01-31T12:00:00.5 or 2030-031T12:00:00.5")
        day_ns, (hour, minute, second) = _day_ns(*parts.group(1, 2, 3, 4)), map(int, parts.group(5, 6, 7))
        leap_ns = leap_seconds_ns(day_ns) if system == "UTC" else 0
        leaps = (
            system == "UTC" and (hour, minute, second) == (23, 59, 60) and leap_seconds_ns(day_ns + _DAY_NS) > leap_ns
        )
        if hour > 23 or minute > 59 or (second > 59 and not leaps):
            raise ValueError(f"is no time of that day in {system}")
        fraction_ns = (int((parts[8] or "").ljust(10, "0")[:10]) + 5) // 10
        time_ns = day_ns + (3600 * hour + 60 * minute + second) * NS_PER_S + fraction_ns
        if time_ns >= FIRST_UTC_NS:
            return time_ns + leap_ns - _AHEAD_OF_TAI_NS[system]
        if self._mixed:
            raise ValueError("is before 1972, where aff does not convert time systems; give all the files the same one")
        return time_ns

    def _for_tdb(self, time_ns: Ints, system: str) -> Ints:
        if time_ns[0] < FIRST_UTC_NS or not (system == "TDB" or self._keep_tdb):
            return time_ns
        if not self._keep_tdb:
            return time_ns - _tdb_less_tt_ns(time_ns)
        if self._anchor_ns is None:
            self._anchor_ns = int(_tdb_less_tt_ns(time_ns[:1])[0])
        return time_ns - self._anchor_ns + (0 if system == "TDB" else _tdb_less_tt_ns(time_ns))


def leap_seconds_ns(unix_ns: int) -> int:
    """TAI less UTC."""
    starts_ns, leaps_ns = _leaps()
    return leaps_ns[bisect_right(starts_ns, unix_ns)]


def unix_offset_ns(tai_ns: int) -> int:
    """The same, at a time in TAI."""
    starts_ns, leaps_ns = _leaps()
    index = bisect_right(starts_ns, tai_ns)
    return leaps_ns[index - (index > 0 and tai_ns < starts_ns[index - 1] + leaps_ns[index])]


def julian_tt(tai_ns: Ints) -> tuple[Floats, Floats]:
    days, rest_ns = np.divmod(tai_ns + _TT_NS, _DAY_NS)
    return _ORIGIN_JD + days, rest_ns / _DAY_NS


def written(tai_ns: int) -> str:
    """In UTC, with a leap second as the 60th; or before 1972 as a plain count."""
    unix_ns = tai_ns - (leap_ns := unix_offset_ns(tai_ns))
    leaping = 0 < leap_ns < leap_seconds_ns(unix_ns)
    days, rest_ns = divmod(unix_ns - leaping * NS_PER_S, _DAY_NS)
    seconds, fraction_ns = divmod(rest_ns, NS_PER_S)
    clock = f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60 + leaping:02d}"
    return f"{_ORIGIN + timedelta(days)}T{clock}.{f'{fraction_ns:09d}'.rstrip('0'):0<3}"


@cache
def _leaps() -> tuple[list[int], list[int]]:
    table = [row for row in erfa.leap_seconds.get().tolist() if row[0] >= 1972]
    starts_ns = [(date(year, month, 1) - _ORIGIN).days * _DAY_NS for year, month, _ in table]
    return starts_ns, [0, *(int(seconds) * NS_PER_S for *_, seconds in table)]


@cache
def _day_ns(year: str, month: str | None, day: str | None, of_year: str | None) -> int:
    if not _YEARS[0] <= int(year) <= _YEARS[1]:
        raise ValueError(f"is outside the years {_YEARS[0]} to {_YEARS[1]}")
    try:
        found = date(int(year), int(month or 1), int(day or 1)) + timedelta(int(of_year or 1) - 1)
    except ValueError as error:
        raise ValueError(f"is no date: {error}") from None
    if found.year != int(year):
        raise ValueError(f"is no date: {year} has no day {of_year}")
    return (found - _ORIGIN).days * _DAY_NS


def _tdb_less_tt_ns(tai_ns: Ints) -> Ints:
    return np.asarray(np.rint(erfa.dtdb(*julian_tt(tai_ns), 0.0, 0.0, 0.0, 0.0) * NS_PER_S), dtype=np.int64)
