"""What a receiver measured, whatever its format."""

from typing import NamedTuple

OTHER_SYSTEMS = {"R": "GLONASS", "C": "BeiDou", "S": "SBAS", "I": "NavIC"}
SYSTEM_NAMES = {"G": "GPS", "E": "Galileo", "J": "QZSS"}
MOST_RANGE_M, MOST_CYCLES, MOST_DB_HZ = 1e9, 1e10, 99.0


class Reading(NamedTuple):
    """A number that is missing is NaN. So is a phase whose half cycle is unresolved, and its lock counts as lost."""

    satellite: str  # G05
    code: str  # the band and the tracking code, as in RINEX 3: 2W
    range_m: float
    phase_cycles: float
    strength_db_hz: float
    lock_lost: bool


class Measurements(NamedTuple):
    tag_ns: int  # GPS time, by the receiver's clock
    readings: list[Reading]
    after_break: bool = False  # any phase may have slipped: the power failed, or a damaged epoch was passed over
