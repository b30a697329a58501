"""One antenna's measurements, as the channels that a filter takes."""

import math
from collections import defaultdict

import numpy as np

from aff_ground.gnss.ephemerides import Ephemerides
from aff_ground.gnss.records import MOST_RANGE_M, Measurements, Reading
from aff_onboard.arrays import NS_PER_S
from aff_onboard.satellites import (
    CARRIERS_HZ,
    LIGHT_M_S,
    MAX_SIGHTINGS,
    SIGHTING,
    Sightings,
    satellite_number,
)


class Antenna:
    def __init__(self, craft: int, antenna: int, ephemerides: Ephemerides) -> None:
        self._place, self._ephemerides = (craft, antenna), ephemerides
        self.signals: set[str] = set()  # those to send
        self.without_ephemeris: set[str] = set()
        self.unhealthy: set[str] = set()
        self._counting: set[tuple[str, str]] = set()  # the satellites and codes whose lock has held since last sent

    def pass_over(self, measurements: Measurements) -> None:
        """Remember the slips of an epoch that is not sent."""
        # Not every receiver flags a phase that comes back, so one that is missing from an epoch counts as lost.
        held = {r[:2] for r in measurements.readings if not (r.lock_lost or math.isnan(r.phase_cycles))}
        self._counting = set() if measurements.after_break else self._counting & held

    def sightings(self, measurements: Measurements, time_ns: int) -> Sightings:
        """For the epoch at this GPS time, which is near their tag."""
        self.pass_over(measurements)
        self._counting = {(name, code) for name, code in self._counting if name[0] + code in self.signals}
        heard: defaultdict[str, dict[str, Reading]] = defaultdict(dict)
        for reading in measurements.readings:
            if reading.satellite[0] + reading.code in self.signals:
                heard[reading.satellite][reading.code] = reading
        rows: list[tuple[object, ...]] = []
        for satellite, readings in sorted(heard.items()):
            if len(rows) + len(readings) <= MAX_SIGHTINGS:
                rows += self._rows(satellite, sorted(readings.values()), measurements.tag_ns, time_ns)
        return np.array(rows, SIGHTING)

    def _rows(self, satellite: str, readings: list[Reading], tag_ns: int, time_ns: int) -> list[tuple[object, ...]]:
        if (range_m := next((r.range_m for r in readings if abs(r.range_m) < MOST_RANGE_M), None)) is None:
            return []  # nothing says when it sent
        ephemeris = self._ephemerides.at(satellite, time_ns)
        if ephemeris is None or not ephemeris.is_healthy:
            (self.without_ephemeris if ephemeris is None else self.unhealthy).add(satellite)
            return []
        place_m, clock_s = ephemeris.at_transmission(tag_ns, range_m)
        rows: list[tuple[object, ...]] = []
        for _, code, range_m, cycles, strength_db_hz, _ in readings:
            band, has_phase = int(code[0]), not math.isnan(cycles)
            lock_lost = has_phase and (satellite, code) not in self._counting
            if has_phase:
                self._counting.add((satellite, code))
            if has_phase or not math.isnan(range_m):
                channel = *self._place, satellite_number(satellite), band
                range_m += LIGHT_M_S * (clock_s - ephemeris.group_delay_s(band))
                cycles += CARRIERS_HZ[satellite[0]][band] * clock_s
                numbers = range_m, cycles, math.nan, math.nan, (tag_ns - time_ns) / NS_PER_S or math.nan
                rows.append((*channel, *numbers, lock_lost, place_m, strength_db_hz, ephemeris.number))
        return rows
