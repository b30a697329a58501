"""A u-blox receiver's stream: its raw measurements and navigation messages, among whatever else it sends."""

import math
import struct
from collections.abc import Iterator

from aff_ground.gnss.ephemeris import Ephemeris
from aff_ground.gnss.frames import RAW, RAWX, SFRB, SFRBX, Framer
from aff_ground.gnss.records import MOST_CYCLES, MOST_DB_HZ, MOST_RANGE_M, Measurements, Reading
from aff_ground.gnss.subframes import Subframes
from aff_ground.gnss.times import LAST_WEEK, WEEK_S, week_ns

_SYSTEMS = {0: "G", 1: "S", 2: "E", 3: "C", 5: "J", 6: "R", 7: "I"}  # by gnssId
_CODES = {  # by sigId
    "G": {0: "1C", 3: "2L", 4: "2S", 6: "5I", 7: "5Q"},
    "E": {0: "1C", 1: "1B", 3: "5I", 4: "5Q", 5: "7I", 6: "7Q", 8: "6B", 9: "6C"},
    "J": {0: "1C", 4: "2S", 5: "2L", 8: "5I", 9: "5Q"},
}
_RANGE_VALID, _PHASE_VALID, _HALF_CYCLE_VALID, _HALF_CYCLE_SUBTRACTED = 1, 2, 4, 8  # bits of trkStat
_WORST_PHASE = 5  # cpStdev, in steps of 0.004 cycles. Beyond it, as RTKLIB has it too, slips go unflagged
_LOCK_SLACK_MS = 100  # the lock time is counted more coarsely than the tag


class Decoder:
    def __init__(self, other_systems: set[str]) -> None:
        self.framer, self._subframes, self._other_systems = Framer(), Subframes(), other_systems
        self._locks: dict[tuple[str, str], tuple[int, int, int]] = {}  # the last tag, lock time and half cycle
        self._damaged = -1  # when the last epoch came; the first is after a break too
        self.timeless = 0  # epochs from before the receiver knew the week
        self.subframes = 0

    def interrupt(self) -> None:
        """Bytes were lost, perhaps many."""
        self.framer, self._damaged = Framer(), -1

    def feed(self, data: bytes) -> Iterator[Measurements | Ephemeris]:
        for frame in self.framer.feed(data):
            kind, payload = frame[2:4], frame[6:-2]
            if kind == RAWX and len(payload) >= 16 and len(payload) == 16 + 32 * payload[11]:
                if (tag_ns := self._tag_ns(*struct.unpack_from("<dH", payload))) is not None:
                    yield Measurements(tag_ns, list(self._rawx(tag_ns, payload)))
            elif kind == RAW and len(payload) >= 8 and len(payload) == 8 + 24 * payload[6]:
                of_week_ms, week = struct.unpack_from("<ih", payload)
                if (tag_ns := self._tag_ns(of_week_ms / 1000, week)) is not None:
                    # With no lock time, a slip is told once, perhaps in a frame that was lost.
                    yield Measurements(tag_ns, list(_raw(payload)), self.framer.damaged > self._damaged)
                    self._damaged = self.framer.damaged
            elif kind in (SFRB, SFRBX):
                self.subframes += 1
                if (ephemeris := self._subframes.add(kind, payload)) is not None:
                    yield ephemeris

    def _tag_ns(self, of_week_s: float, week: int) -> int | None:
        if 0 < week <= LAST_WEEK and -1 <= of_week_s <= WEEK_S + 1:
            return week_ns(week, of_week_s)
        self.timeless += 1
        return None

    def _rawx(self, tag_ns: int, payload: bytes) -> Iterator[Reading]:
        for fields in struct.iter_unpack("<dd4xBBBxHBxBxBx", payload[16:]):
            range_m, cycles, gnss, prn, signal, lock_ms, strength, noise, status = fields
            if (system := _SYSTEMS.get(gnss, "")) not in _CODES:
                self._other_systems.update(system)
            elif (code := _CODES[system].get(signal)) and 0 < prn < 100:
                name, half = f"{system}{prn:02d}", status & _HALF_CYCLE_SUBTRACTED
                last_ns, last_ms, last_half = self._locks.get((name, code), (0, 0, half))  # nothing held since 1970
                self._locks[name, code] = tag_ns, lock_ms, half
                held = lock_ms >= max(1, last_ms, (tag_ns - last_ns) // 10**6 - _LOCK_SLACK_MS) and half == last_half
                counted = bool(status & _PHASE_VALID and status & _HALF_CYCLE_VALID and noise & 15 <= _WORST_PHASE)
                range_m = range_m if status & _RANGE_VALID else math.nan
                yield _reading(name, code, range_m, cycles if counted else math.nan, strength, not (held and counted))


def _raw(payload: bytes) -> Iterator[Reading]:
    for cycles, range_m, prn, quality, strength, lli in struct.iter_unpack("<dd4xBbbB", payload[8:]):
        if 0 < prn <= 32 and quality >= 4:  # from 4 the code is locked, and from 5 the carrier
            counted = quality >= 5 and not lli & 2
            lost = lli & 1 or not counted
            yield _reading(f"G{prn:02d}", "1C", range_m, cycles if counted else math.nan, strength, lost)


def _reading(name: str, code: str, range_m: float, cycles: float, strength: int, lost: int) -> Reading:
    return Reading(
        name,
        code,
        range_m if 0 < abs(range_m) < MOST_RANGE_M else math.nan,
        cycles if 0 < abs(cycles) < MOST_CYCLES else math.nan,
        float(strength) if 0 < strength <= MOST_DB_HZ else math.nan,
        bool(lost),
    )
