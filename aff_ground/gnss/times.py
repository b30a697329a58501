"""GPS time, counted from 1970 as Unix time is but with no leap seconds, and the way from one to the other."""

import bisect
from datetime import UTC, datetime, timedelta
from functools import cache

import erfa

from aff_onboard.arrays import NS_PER_S

WEEK_S = 604_800
ERA_S = 1024 * WEEK_S  # after which the broadcast week number rolls over
GPS_START_S = 315_964_800  # 1980-01-06
LAST_WEEK = 9999
_TAI_LESS_GPS_S = 19


def calendar_ns(year: int, month: int, day: int, hour: int, minute: int, second: float) -> int:
    """Raises ValueError. A year of two digits is one from 1980 to 2079."""
    year += 0 if year >= 100 else 1900 if year >= 80 else 2000
    if not (1980 <= year < 2170 and 0 <= second < 61):
        raise ValueError("no time of satellite navigation")
    return int(datetime(year, month, day, hour, minute, tzinfo=UTC).timestamp()) * NS_PER_S + round(second * NS_PER_S)


def week_ns(week: int, second: float) -> int:
    return (GPS_START_S + week * WEEK_S) * NS_PER_S + round(second * NS_PER_S)


def wrapped(span: int, period: int) -> int:
    return (span + period // 2) % period - period // 2


@cache
def _leaps() -> tuple[list[int], list[int]]:
    """The Unix times from which each count of leap seconds holds, and those counts."""
    table = [(year, month, round(tai_s) - _TAI_LESS_GPS_S) for year, month, tai_s in erfa.leap_seconds.get().tolist()]
    rows = [(calendar_ns(year, month, 1, 0, 0, 0), count * NS_PER_S) for year, month, count in table if count > 0]
    return [start for start, _ in rows], [0, *(count for _, count in rows)]


def gps_of_unix(unix_ns: int) -> int:
    starts_ns, counts_ns = _leaps()
    return unix_ns + counts_ns[bisect.bisect_right(starts_ns, unix_ns)]


def unix_of_gps(gps_ns: int) -> int:
    """A leap second has the same Unix times as the second after it."""
    guess_ns = 2 * gps_ns - gps_of_unix(gps_ns)
    return gps_ns - (gps_of_unix(guess_ns) - guess_ns)


def shown(gps_ns: int) -> str:
    return f"{datetime(1970, 1, 1) + timedelta(seconds=round(gps_ns / NS_PER_S)):%Y-%m-%d %H:%M:%S}"


def span_shown(first_ns: int, last_ns: int) -> str:
    first, last = shown(first_ns), shown(last_ns)
    return f"{first} to {last.removeprefix(first[:11])}"
