"""One broadcast ephemeris: where its satellite is, and what its clock reads."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from aff_ground.gnss.extra import rtklib
from aff_ground.gnss.times import ERA_S, GPS_START_S, WEEK_S, wrapped
from aff_onboard.arrays import NS_PER_S
from aff_onboard.satellites import CARRIERS_HZ, LIGHT_M_S

_ANGLE = (-7.0, 7.0)
# By RTKLIB's names, each with a range somewhat wider than any satellite broadcasts.
ELEMENTS = {
    "A": (2.2e7, 4.4e7),
    "e": (0.0, 0.2),
    **dict.fromkeys(("i0", "OMG0", "omg", "M0"), _ANGLE),
    **dict.fromkeys(("deln", "OMGd", "idot"), (-1e-5, 1e-5)),
    **dict.fromkeys(("crc", "crs"), (-1100.0, 1100.0)),
    **dict.fromkeys(("cuc", "cus", "cic", "cis"), (-1e-4, 1e-4)),
    "f0": (-0.07, 0.07),
    "f1": (-2e-8, 2e-8),
    "f2": (-1e-14, 1e-14),
}
_MOST_GROUP_DELAY_S = 2e-7
_QZSS_FIRST_PRN = 193


@dataclass(frozen=True)
class Ephemeris:
    """Times are whole seconds of GPS time, and may be out by whole eras of the week number."""

    satellite: str
    issue: int  # IODE, or Galileo's IODnav
    toe_s: int
    toc_s: int
    sent_s: int  # when it was first heard
    health: int
    elements: Mapping[str, float]
    group_delays_s: tuple[float, float]  # TGD and nothing; or Galileo's BGD for E5a and for E5b
    is_fnav: bool = False  # Galileo's F/NAV has the clock of E1 with E5a; I/NAV, that of E1 with E5b

    @property
    def is_plausible(self) -> bool:
        return (
            all(least <= self.elements[key] <= most for key, (least, most) in ELEMENTS.items())
            and all(abs(delay_s) < _MOST_GROUP_DELAY_S for delay_s in self.group_delays_s)
            and 0 <= self.issue < 1024
            and abs(self.toe_s - self.toc_s) < WEEK_S / 7
            and self._rtklib_number > 0
        )

    @property
    def is_healthy(self) -> bool:
        return not (self.health & ~1 if self.satellite[0] == "J" else self.health)  # that bit is of a signal not used

    @cached_property
    def number(self) -> int:
        """The same whichever receiver or file it came from."""
        return (self.toe_s - GPS_START_S) % ERA_S * 10_000 + 2000 * self.is_fnav + self.issue

    def at_transmission(self, tag_ns: int, range_m: float) -> tuple[tuple[float, float, float], float]:
        """The Earth-fixed place, and the clock's offset in seconds with its relativistic term.

        The tag less the pseudorange is what the satellite's clock read, whatever the receiver's error.
        """
        library, (record, place, clock, variance) = rtklib(), self._for_rtklib
        since_toe_s = wrapped(tag_ns - self.toe_s * NS_PER_S, ERA_S * NS_PER_S) / NS_PER_S
        time = library.timeadd(record.toe, since_toe_s - range_m / LIGHT_M_S)
        library.eph2pos(library.timeadd(time, -library.eph2clk(time, record)), record, place, clock, variance)
        return (place[0], place[1], place[2]), clock[0]

    def group_delay_s(self, band: int) -> float:
        """How much later than the broadcast clock a band's code leaves: IS-GPS-200 20.3.3.3.3.2, Galileo ICD 5.1.5."""
        carriers_hz, (first_s, second_s) = CARRIERS_HZ[self.satellite[0]], self.group_delays_s
        ratio = (carriers_hz[1] / carriers_hz[band]) ** 2
        if self.satellite[0] != "E":
            return first_s * (ratio if band == 2 else 1)  # L5's own correction is not in the legacy message
        on_e1_s = first_s if self.is_fnav else second_s
        return on_e1_s + (ratio - 1) * (second_s if band == 7 and not self.is_fnav else first_s)

    @property
    def _rtklib_number(self) -> int:
        library, system, prn = rtklib(), self.satellite[0], int(self.satellite[1:])
        systems = {"G": library.SYS_GPS, "E": library.SYS_GAL, "J": library.SYS_QZS}
        return int(library.satno(systems[system], prn + (_QZSS_FIRST_PRN - 1) * (system == "J")))

    @cached_property
    def _for_rtklib(self) -> tuple[Any, ...]:
        library = rtklib()
        record = library.eph_t()
        for key, value in self.elements.items():
            setattr(record, key, value)
        record.sat, record.sva, record.toes = self._rtklib_number, 0, math.fmod(self.toe_s - GPS_START_S, WEEK_S)
        record.toe = library.gpst2time(*divmod(self.toe_s - GPS_START_S, WEEK_S))
        record.toc = library.timeadd(record.toe, self.toc_s - self.toe_s)
        return record, library.Arr1Ddouble(3), library.Arr1Ddouble(2), library.Arr1Ddouble(1)
