"""The GPS, Galileo and QZSS ephemerides of a RINEX navigation file."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

from aff_ground.gnss.ephemeris import ELEMENTS, Ephemeris
from aff_ground.gnss.rinex import FIRST_LABEL, Damage, blocks_of, version_of
from aff_ground.gnss.times import GPS_START_S, WEEK_S, calendar_ns, wrapped
from aff_onboard.arrays import NS_PER_S
from aff_onboard.satellites import SYSTEMS

_FIELDS = (
    ("toc", "f0", "f1", "f2"),
    ("issue", "crs", "deln", "M0"),
    ("cuc", "e", "cus", "root_a"),
    ("toe", "cic", "OMG0", "cis"),
    ("i0", "crc", "omg", "OMGd"),
    ("idot", "sources"),
    ("accuracy", "health", "delay", "second_delay"),
    ("sent",),
)
_OPTIONAL = ("sources", "accuracy", "second_delay", "sent", "delay")
_WIDTH = 19
_SYSTEM_OF_TYPE = {"N": "G", "L": "E", "E": "E", "J": "J"}  # version 2 has a file for each
_MESSAGES = ("LNAV", "INAV", "FNAV")  # of version 4, which names each record's
_USUALLY_SENT_S = {"G": -7200, "J": -3600, "E": 660}  # after its toe
_FNAV_BITS = 0b1_0000_0010


def read_ephemerides(path: Path, lines: Iterable[str]) -> Iterator[Ephemeris]:
    version, system, damage = 0.0, "", Damage(path, "ephemeris")

    def starts(line: str) -> bool:
        return line.startswith(">") if version >= 4 else bool(line[:2].strip())

    for block in blocks_of(path, lines, starts):
        record = [line for line in block.lines if line.strip()]
        if record and FIRST_LABEL in record[0]:
            version, system = version_of(path, record[0]), _SYSTEM_OF_TYPE.get(record[0][20], "?")
            continue
        if version >= 4:
            record = record[1:] if record and record[0][2:5] == "EPH" and record[0][10:14] in _MESSAGES else []
        if version < 3 and record and not record[0][0].isalpha():
            record = [system + record[0], *(" " + line for line in record[1:])]  # now in the columns of version 3
        if record and (record[0][0] in SYSTEMS or not (record[0][0].isupper() or system == "?")):
            try:
                yield _ephemeris(record)
            except (ValueError, OverflowError) as error:
                damage.note(block, error)
    damage.tell()


def _ephemeris(record: list[str]) -> Ephemeris:
    if len(record) != len(_FIELDS) or record[0][0] not in SYSTEMS:
        raise ValueError(f"it is not a satellite's name and {len(_FIELDS)} lines")
    system, date = record[0][0], record[0][3:23].split()
    year, month, day, hour, minute = map(int, date[:-1])
    toc_s = calendar_ns(year, month, day, hour, minute, float(date[-1])) // NS_PER_S
    values = {
        key: _number(key, line[4 + _WIDTH * place : 4 + _WIDTH * (place + 1)])
        for line, keys in zip(record, _FIELDS, strict=True)
        for place, key in enumerate(keys)
        if key != "toc"
    }
    values["A"] = values["root_a"] ** 2
    # The week's own field is not used: some writers let it roll over, or give that of the transmission.
    toe_s, sent_s = (toc_s + wrapped(round(values[key]) + GPS_START_S - toc_s, WEEK_S) for key in ("toe", "sent"))
    if abs(values["sent"]) > 2 * WEEK_S or abs(sent_s - toe_s) > 4 * 3600:
        sent_s = toe_s + _USUALLY_SENT_S[system]
    ephemeris = Ephemeris(
        f"{system}{abs(int(record[0][1:3])):02d}",
        round(values["issue"]),
        toe_s,
        toc_s,
        sent_s,
        round(values["health"]),
        {key: values[key] for key in ELEMENTS},
        (values["delay"], values["second_delay"] if system == "E" else 0.0),
        system == "E" and bool(round(values["sources"]) & _FNAV_BITS),
    )
    if not ephemeris.is_plausible:
        raise ValueError(f"its numbers are not those of a navigation satellite, as {ephemeris.satellite}")
    return ephemeris


def _number(key: str, field: str) -> float:
    if not field.strip() and key in _OPTIONAL:
        return 0.0
    try:
        value = float(field.upper().replace("D", "E")) if len(field.rstrip()) == _WIDTH else math.nan
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{field.strip()!r} is not a number in its {_WIDTH} columns")
    return value
