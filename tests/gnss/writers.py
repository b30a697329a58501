"""RINEX 2.11 and 3.04, and u-blox messages, written from their specifications."""

import struct
from datetime import datetime, timedelta

from tests.gnss.sky import START_S, STEPS, WEEK

_OLD_TYPES = {"C1": "1C", "L1": "1C", "S1": "1C", "P2": "2", "L2": "2", "S2": "2"}
_GNSS = {"G": 0, "E": 2, "J": 5, "R": 6}
_SIGNALS = {"G1C": 0, "G2L": 3, "G5Q": 7, "E1C": 0, "E5Q": 4, "E7Q": 6, "J1C": 0, "J2L": 5, "R1C": 0}


def _header(*lines):
    return "".join(f"{text:60}{label}\n" for text, label in (*lines, ("", "END OF HEADER")))


def _date(second):
    return datetime(1980, 1, 6) + timedelta(weeks=WEEK, seconds=second // 60 * 60), second % 60


def _field(heard, kind):
    value = heard and {"C": heard.range_m, "P": heard.range_m, "L": heard.cycles, "S": heard.strength}[kind[0]]
    return " " * 16 if value is None else f"{value:14.3f}{heard.lli if kind[0] == 'L' and heard.lli else ' '} "


def rinex_3(epochs):
    types = {}
    for name, codes in (item for epoch in epochs for item in epoch.heard.items()):
        types.setdefault(name[0], {}).update(dict.fromkeys(kind + code for code in codes for kind in "CLS"))
    text = _header(
        ("     3.04           OBSERVATION DATA    M", "RINEX VERSION / TYPE"),
        *((f"{system}  {len(own):3d} {' '.join(own)}", "SYS / # / OBS TYPES") for system, own in types.items()),
    )
    for epoch in epochs:
        minute, second = _date(epoch.tag_s)
        text += f"> {minute:%Y %m %d %H %M}{second:11.7f}  {epoch.flag}{len(epoch.heard):3d}\n"
        for name, codes in epoch.heard.items():
            text += (name + "".join(_field(codes.get(kind[1:]), kind) for kind in types[name[0]])).rstrip() + "\n"
    return text


def rinex_2(epochs):
    text = _header(
        ("     2.11           OBSERVATION DATA    G (GPS)", "RINEX VERSION / TYPE"),
        (f"{len(_OLD_TYPES):6d}" + "".join(f"{kind:>6}" for kind in _OLD_TYPES), "# / TYPES OF OBSERV"),
    )
    for epoch in epochs:
        minute, second = _date(epoch.tag_s)
        date = "".join(f"{part:3d}" for part in (minute.year % 100, *minute.timetuple()[1:5]))
        names = ["".join(list(epoch.heard)[first : first + 12]) for first in range(0, len(epoch.heard), 12)]
        text += f"{date}{second:11.7f}  {epoch.flag}{len(epoch.heard):3d}" + f"\n{'':32}".join(names) + "\n"
        for codes in epoch.heard.values():
            heard = {code[0]: each for code, each in codes.items()}
            record = "".join(_field(heard.get(kind[1]), kind) for kind in _OLD_TYPES)
            text += f"{record[:80].rstrip()}\n{record[80:].rstrip()}\n"
    return text


def navigation(satellites, version=3):
    kind = "     3.04           N: GNSS NAV DATA    M" if version == 3 else "     2.11           N: GPS NAV DATA"
    text = _header((kind, "RINEX VERSION / TYPE"))
    for each in satellites:
        n, (minute, second), is_galileo = each.n, _date(each.toe_s), each.name[0] == "E"
        lines = (
            (n["f0"], n["f1"], 0),
            (each.issue, n["crs"], n["dn"], n["m0"]),
            (n["cuc"], n["e"], n["cus"], n["root_a"]),
            (each.toe_s, n["cic"], n["node"], n["cis"]),
            (n["i0"], n["crc"], n["perigee"], n["node_rate"]),
            (n["i_rate"], 517 if is_galileo else 1, WEEK, 0),
            (2, each.health, n["tgd"], n["bgd_b"] if is_galileo else each.issue),
            (each.sent_s, 4),
        )
        numbers = ["".join(f"{value:19.12E}" for value in line) for line in lines]
        if version == 3:
            text += f"{each.name} {minute:%Y %m %d %H %M} {second:02d}" + "\n    ".join(numbers) + "\n"
        else:
            date = f"{int(each.name[1:]):2d} {minute:%y %m %d %H %M}{second:5.1f}"
            text += date + "\n   ".join(numbers).replace("E", "D") + "\n"
    return text


def frame(kind, payload):
    body, a, b = kind + struct.pack("<H", len(payload)) + payload, 0, 0
    for byte in body:
        a = (a + byte) % 256
        b = (b + a) % 256
    return b"\xb5\x62" + body + bytes((a, b))


def rawx(epoch, week=WEEK):
    """A lock has held for a minute, unless it is flagged."""
    blocks = [
        struct.pack(
            "<ddfBBBBHBBBBBx",
            *(heard.range_m, heard.cycles or 0, 0, _GNSS[name[0]], int(name[1:]), _SIGNALS[name[0] + code], 0),
            *(0 if heard.lli & 1 else 64_500, round(heard.strength), 3, 1, 5),
            1 | 2 * (heard.cycles is not None) | 4 * (not heard.lli & 2),
        )
        for name, codes in epoch.heard.items()
        for code, heard in codes.items()
    ]
    return frame(b"\x02\x15", struct.pack("<dHbBBB2x", epoch.tag_s, week, 18, len(blocks), 1, 1) + b"".join(blocks))


def raw(epoch):
    """As the LEA-6T sends it."""
    blocks = [
        struct.pack("<ddfBbbB", heard.cycles, heard.range_m, 0, int(name[1:]), 7, round(heard.strength), heard.lli)
        for name, codes in epoch.heard.items()
        for heard in [codes["1C"]]
    ]
    return frame(b"\x02\x10", struct.pack("<ihBx", round(1000 * epoch.tag_s), WEEK, len(blocks)) + b"".join(blocks))


def _bits(satellite, *fields):
    """Each field is a width and a value, or the name of a broadcast number."""
    values = (round(satellite.n[v] / STEPS[v]) if isinstance(v, str) else v for v in fields[1::2])
    return "".join(f"{value % (1 << width):0{width}b}" for width, value in zip(fields[::2], values, strict=True))


def _sfrbx(satellite, words):
    head = bytes((_GNSS[satellite.name[0]], int(satellite.name[1:]), satellite.name[0] == "E", 0, len(words), 0, 2, 0))
    return frame(b"\x02\x13", head + struct.pack(f"<{len(words)}I", *words))


def _lnav(s, old):
    toe = s.toe_s // 16
    bodies = (
        (10, WEEK, 6, 16, 6, s.health, 2, 0, 88, 0, 8, "tgd", 8, s.issue, 16, toe, 8, 0, 16, "f1", 22, "f0", 2, 0),
        (8, s.issue, 16, "crs", 16, "dn", 32, "m0", 16, "cuc", 32, "e", 16, "cus", 32, "root_a", 16, toe, 8, 0),
        (16, "cic", 32, "node", 16, "cis", 32, "i0", 16, "crc", 32, "perigee", 24, "node_rate", 8, s.issue),
    )
    for number, body in enumerate(bodies, 1):
        bits = _bits(s, 8, 0x8B, 16, 0, 17, s.sent_s // 6 + number, 2, 0, 3, number, 2, 0, *body)
        bits += _bits(s, 14, "i_rate", 2, 0) * (number == 3)
        words = [int(bits[at : at + 24], 2) for at in range(0, 240, 24)]
        if old:
            yield frame(b"\x02\x11", struct.pack("<BB10I", 0, int(s.name[1:]), *words))
        else:
            yield _sfrbx(s, [word << 6 for word in words])


def _inav(s, words):
    toe, clock = s.toe_s // 60, (31, round(s.n["f0"] * 2**34), 21, round(s.n["f1"] * 2**46))
    delays = (10, round(s.n["tgd"] * 2**32), 10, round(s.n["bgd_b"] * 2**32))
    bodies = {
        2: (10, s.issue, 32, "node", 32, "i0", 32, "perigee", 14, "i_rate"),
        4: (10, s.issue, 6, int(s.name[1:]), 16, "cic", 16, "cis", 14, toe, *clock),
        6: (),
        1: (10, s.issue, 14, toe, 32, "m0", 32, "e", 32, "root_a"),
        3: (10, s.issue, 24, "node_rate", 16, "dn", 16, "cuc", 16, "cus", 16, "crc", 16, "crs", 8, 107),
        5: (41, 0, *delays, 6, s.health, 12, WEEK - 1024, 20, s.sent_s),
    }
    for kind, body in bodies.items():
        data = _bits(s, 6, kind, *body).ljust(128, "0")
        even, odd, check = "00" + data[:112], ("10" + data[112:]).ljust(82, "0"), 0
        for bit in even + odd + "0" * 24:
            check = check << 1 | int(bit)
            check ^= 0x1864CFB * (check >> 24)
        bits = even.ljust(128, "0") + f"{odd}{check:024b}".ljust(160, "0")
        yield _sfrbx(s, [int(bits[32 * at : 32 * at + 32], 2) for at in range(words)])


def subframes(satellites, galileo_words=8, old=False):
    each = (_inav(s, galileo_words) if s.name[0] == "E" else _lnav(s, old) for s in satellites)
    return b"".join(message for messages in each for message in messages)


NMEA = b"$GNGGA,083000.00,5047.88,N,00421.55,E,1,09,0.9,110.0,M,47.0,M,,*7B\r\n"
OTHER_MESSAGE = frame(b"\x01\x07", struct.pack("<I88x", 1000 * START_S))


def ubx_log(epochs, satellites, **options):
    return NMEA + subframes(satellites, **options) + b"".join(rawx(each) + NMEA + OTHER_MESSAGE for each in epochs)
