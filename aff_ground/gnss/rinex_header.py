"""What the header of a RINEX observation file says of the records after it."""

import re
from pathlib import Path
from typing import NamedTuple

from aff_ground.gnss.rinex import label_of, version_of
from aff_ground.gnss.times import gps_of_unix
from aff_onboard.arrays import NS_PER_S
from aff_onboard.errors import InputError
from aff_onboard.satellites import CARRIERS_HZ

_BEHIND_GPS_S = {"GPS": 0, "GAL": 0, "QZS": 0, "IRN": 0, "BDT": 14, "BDS": 14}
_UTC = ("GLO", "UTC")
# Version 2 names no tracking code, so each kind of range stands for its usual one.
_OLD_CODES = {"C1": "1C", "P1": "1W", "P2": "2W"}


class Columns(NamedTuple):
    """Of one code: the places of its fields in a satellite's record, or None; and what each was multiplied by."""

    code: str
    places: tuple[int | None, int | None, int | None]  # range, phase and strength
    scales: tuple[int, ...]
    is_squared: bool  # its ambiguity is a whole number of half cycles


class Header:
    def __init__(self, path: Path, lines: list[str]) -> None:
        self._path, self.version = path, version_of(path, lines[0])
        self._types: dict[str, list[str]] = {}  # by system; in version 2, under "" for all
        self._counts: dict[str, str] = {}
        self._scales: dict[tuple[str, str], int] = {}
        self._squared: set[str] = set()
        self._time_system = "GPS"
        self.columns: dict[str, list[Columns]] = {}
        self.amend(lines)

    @property
    def lines_per_satellite(self) -> int:
        return 1 if self.version >= 3 else -(-len(self._types[""]) // 5)

    def gps_ns(self, tag_ns: int) -> int:
        if self._time_system in _UTC:
            return gps_of_unix(tag_ns)
        return tag_ns + _BEHIND_GPS_S[self._time_system] * NS_PER_S

    def amend(self, lines: list[str]) -> None:
        """An event among the epochs may hold header lines too."""
        system, scale = "", 1
        for line in lines:
            label = label_of(line)
            if label == ("# / TYPES OF OBSERV" if self.version < 3 else "SYS / # / OBS TYPES"):
                if line[:6].strip():
                    system = "" if self.version < 3 else line[0]
                    self._types[system], self._counts[system] = [], line[1:6].strip().lstrip("0")
                self._types.setdefault(system, []).extend(line[6:60].split())
            elif label == "SYS / SCALE FACTOR":
                if re.match(r"\w +0*10{0,3}\b", line):
                    system, scale = line[0], int(line[1:].split()[0])
                self._scales |= {(system, kind): scale for kind in line[10:60].split() or [""]}
            elif label == "WAVELENGTH FACT L1/2":
                self._squared |= {band for band, factor in (("1", line[5]), ("2", line[11])) if factor == "2"}
            elif label == "TIME OF FIRST OBS":
                self._time_system = line[48:51].strip() or "GPS"
        if self._time_system not in (*_BEHIND_GPS_S, *_UTC):
            raise InputError(f"{self._path}: TIME OF FIRST OBS names the time system {self._time_system!r}, not GPS")
        if not any(self._types.values()) or any(self._counts.get(s) != str(len(t)) for s, t in self._types.items()):
            raise InputError(f"{self._path}: the header's list of observation types is missing or damaged")
        self.columns = {system: self._columns_of(system) for system in CARRIERS_HZ}

    def _columns_of(self, system: str) -> list[Columns]:
        types, found = self._types.get("" if self.version < 3 else system, []), {}
        for kind in types:
            if kind[0] in "CP" and kind[1:2] in map(str, CARRIERS_HZ[system]):
                code = kind[1:] if self.version >= 3 else _OLD_CODES.get(kind, kind[1] + "X")
                kinds = kind, "L" + kind[1:], "S" + kind[1:]
                first, second, third = (types.index(each) if each in types else None for each in kinds)
                scales = tuple(self._scales.get((system, each), self._scales.get((system, ""), 1)) for each in kinds)
                found[code] = Columns(code, (first, second, third), scales, system == "G" and code[0] in self._squared)
        return list(found.values())
