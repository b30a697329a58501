"""Ephemerides out of the navigation messages that a u-blox receiver passes on, by RTKLIB's decoder."""

import weakref

from aff_ground.gnss.ephemeris import ELEMENTS, Ephemeris
from aff_ground.gnss.extra import rtklib
from aff_ground.gnss.frames import SFRB, framed

# By gnssId: the system, its last satellite, the sigIds that carry LNAV or I/NAV, and the words of a subframe or page.
_MESSAGES = {0: ("G", 32, (0,), (10,)), 2: ("E", 36, (0, 1, 5), (8, 9)), 5: ("J", 10, (0,), (10,))}
_EPHEMERIS_READY = 2


class Subframes:
    def __init__(self) -> None:
        library = rtklib()
        self._state = library.raw_t()
        library.init_raw(self._state, library.STRFMT_UBX)
        weakref.finalize(self, library.free_raw, self._state)
        for place, letter in enumerate("-EPHALL"):  # or it would keep a change of health to itself
            self._state.opt[place] = letter

    def add(self, kind: bytes, payload: bytes) -> Ephemeris | None:
        """The ephemeris that a message completes."""
        if (satellite := _satellite_of(kind, payload)) is None:
            return None
        if satellite[0] == "E":  # newer receivers leave off the ninth word, which is spare; RTKLIB would drop the page
            payload = payload.ljust(8 + 4 * 9, b"\0")
        frame = framed(kind, payload)
        library, state = rtklib(), self._state
        if [library.input_ubx(state, byte) for byte in frame][-1] != _EPHEMERIS_READY:
            return None
        record = state.nav.eph[state.ephsat - 1]
        ephemeris = Ephemeris(
            satellite,
            record.iode,
            record.toe.time,
            record.toc.time,
            record.ttr.time,
            record.svh,
            {key: getattr(record, key) for key in ELEMENTS},
            (record.tgd[0], record.tgd[1] if satellite[0] == "E" else 0.0),
        )
        return ephemeris if ephemeris.is_plausible else None


def _satellite_of(kind: bytes, payload: bytes) -> str | None:
    """None unless the frame is one of those that hold ephemerides, and of just their length."""
    if kind == SFRB:
        return f"G{payload[1]:02d}" if len(payload) == 42 and 0 < payload[1] <= 32 else None
    if len(payload) < 8 or payload[0] not in _MESSAGES:
        return None
    system, last, signals, words = _MESSAGES[payload[0]]
    fits = 0 < payload[1] <= last and payload[2] in signals and payload[4] in words
    return f"{system}{payload[1]:02d}" if fits and len(payload) == 8 + 4 * payload[4] else None
