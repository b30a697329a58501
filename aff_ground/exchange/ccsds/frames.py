"""The axes that a segment names, and the turn from them to the trajectory's."""

from collections.abc import Sequence
from dataclasses import dataclass

import erfa
import numpy as np

from aff_ground.exchange.ccsds.dates import Dates, julian_tt
from aff_ground.exchange.ccsds.kvn import Segment
from aff_onboard.arrays import NS_PER_S, Floats, Ints

# What aff calls axes that it cannot tie to the stars. Other tools do not know the names, and so do not misread them.
FORMATION_AXES, BODY_EQUATOR_AXES = "AFF_FORMATION", "AFF_BODY_EQUATOR"
_SAME = {"GCRF": "ICRF", "ICRF1": "ICRF", "ICRF2": "ICRF", "ICRF3": "ICRF", "J2000": "EME2000"}
_OF_DATE = ("MOD", "TOD", "TEME")
_CONVERTED = ("ICRF", "EME2000", *_OF_DATE)
# Flown as they are, if every file has the same.
_KEPT = ("MCI", "B1950", "EME1950", "ECLIPJ2000", "ECLIPB1950", FORMATION_AXES, BODY_EQUATOR_AXES)
_BODY_FIXED = ("ITRF", "GTOD", "TDR", "GRC", "EFG", "ECEF", "PEF", "WGS", "IAU_", "MOON_", "FIXED")
_ORBITAL = ("LVLH", "VVLH", "RTN", "RSW", "RIC", "QSW", "TNW", "NTW", "VNC", "NSW")
_RATE_STEP_S = 600


@dataclass(frozen=True, slots=True)
class Axes:
    name: str
    frozen_ns: int | None = None  # axes of date may be those of one date

    def to(self, target: "Axes", time_ns: Ints) -> tuple[Floats, Floats]:
        """The matrices that turn vectors into the target's axes, and their rates."""
        before, now, after = (
            target._from_icrf(time_ns) @ self._from_icrf(time_ns + step * _RATE_STEP_S * NS_PER_S).mT
            for step in (-1, 0, 1)
        )
        return now, (after - before) / (2 * _RATE_STEP_S)

    def _from_icrf(self, time_ns: Ints) -> Floats:
        """Axes of date follow the IAU's precession of 1976 and nutation of 1980, as element sets do."""
        matrix = np.broadcast_to(np.eye(3), (len(time_ns), 3, 3))
        if self.name != "ICRF":
            matrix = matrix @ erfa.bp00(erfa.DJ00, 0.0)[0]
        if self.name in _OF_DATE:
            date = julian_tt(time_ns if self.frozen_ns is None else np.array([self.frozen_ns]))
            matrix = (erfa.pmat76 if self.name == "MOD" else erfa.pnm80)(*date) @ matrix
            if self.name == "TEME":
                matrix = erfa.rz(erfa.eqeq94(*date), matrix)
        return np.asarray(matrix)


def axes_of(segment: Segment, keyword: str, dates: Dates) -> Axes:
    name = _SAME.get(word := segment.word(keyword), word)
    if name in _CONVERTED or name in _KEPT:
        return Axes(name, dates.of_keyword(segment, "REF_FRAME_EPOCH") if name in _OF_DATE else None)
    if name.startswith(_BODY_FIXED):
        cause = "turns with the body, whose measured orientation aff does not have"
    elif name.startswith(_ORBITAL):
        cause = "follows the orbit, and is not inertial"
    else:
        cause = "is not a frame that aff knows"
    raise segment.error(keyword, f"{cause}; write the file in ICRF, GCRF, EME2000, MOD, TOD or TEME")


def common_axes(named: Sequence[tuple[Segment, str, Axes]]) -> Axes:
    """The orbits' own if they share inertial ones, so that their numbers stay as written; or else ICRF."""
    for segment, keyword, axes in named:
        if axes.name in _KEPT and (other := next((a for *_, a in named if a != axes), None)):
            raise segment.error(keyword, f"aff cannot turn these axes to {other.name}; give all the files one frame")
    orbital = {axes for segment, _, axes in named if segment.kind == "OEM"}
    return orbital.pop() if len(orbital) == 1 and next(iter(orbital)).name not in _OF_DATE else Axes("ICRF")
