"""One craft's aids as a row of numbers, which is how packets and tables hold them. NaN is a missing aid."""

from collections.abc import Mapping

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.epoch import AID_SPAN, AID_WIDTHS, DELTA_V, QUATERNION, TURN, Epoch
from aff_onboard.formation import Formation

PLACES = {QUATERNION: slice(0, 4), TURN: slice(4, 7), DELTA_V: slice(7, 10)}
INCREMENTS, SPAN, ROW_WIDTH = slice(4, 10), 10, 11
DECLARED_BY = {QUATERNION: "star_tracker", TURN: "gyro", DELTA_V: "thrust"}  # keys of a craft in the formation file
# On each component. They catch garbage, and leave room for a turn in degrees, which `aff check` can then name.
LIMITS = {QUATERNION: 2.0, TURN: 1e3, DELTA_V: 1e4}
SPAN_LIMITS_S = (1e-9, 1e9)
UNIT_TOLERANCE = 1e-5  # of a quaternion's length: single precision passes, and four decimals seldom do


def declared(formation: Formation, name: str) -> list[str]:
    return [key for key, aid in DECLARED_BY.items() if getattr(formation.craft[name], aid) is not None]


def senders(formation: Formation) -> dict[str, int]:
    """The craft that publish observations, and their indices."""
    return {n: i for i, n in enumerate(formation.names) if formation.craft[n].receivers or declared(formation, n)}


def row_of(epoch: Epoch, craft: int) -> Floats | None:
    """None if the craft has no aid at this epoch."""
    if not epoch.others:
        return None
    row = np.full(ROW_WIDTH, np.nan)
    for key in AID_WIDTHS.keys() & epoch.others.keys():
        row[PLACES[key]] = epoch.others[key][craft]
    if AID_SPAN in epoch.others and np.isfinite(row[INCREMENTS]).any():
        row[SPAN] = epoch.others[AID_SPAN][craft]
    return row if np.isfinite(row).any() else None


def others_of(rows: Mapping[int, tuple[int, Floats]], craft_count: int, time_ns: int) -> dict[str, Floats]:
    """`Epoch.others`, from each craft's tag and row. An increment over an unknown time says nothing, and is dropped."""
    table = np.full((craft_count, ROW_WIDTH), np.nan)
    for craft, (tag_ns, row) in rows.items():
        table[craft] = row
        if np.isnan(row[SPAN]):
            table[craft, INCREMENTS] = np.nan
        elif tag_ns != time_ns and np.isfinite(row[: PLACES[TURN].stop]).all():
            turn_rad = row[PLACES[TURN]] * ((time_ns - tag_ns) / NS_PER_S / row[SPAN])
            table[craft, PLACES[QUATERNION]] = _turned(row[PLACES[QUATERNION]], turn_rad)
    others = {key: table[:, place] for key, place in PLACES.items() if np.isfinite(table[:, place]).any()}
    if QUATERNION in others:
        # One that is of unit length already keeps its last bit, so that a table and its recording solve alike.
        length = np.linalg.norm(others[QUATERNION], axis=1, keepdims=True)
        others[QUATERNION] /= np.where(np.abs(length - 1) > 1e-15, length, 1.0)
    return others | {AID_SPAN: table[:, SPAN]} if others else {}


def _turned(quaternion_xyzw: Floats, turn_rad: Floats) -> Floats:
    """After a small turn about the body axes; not of unit length."""
    vector, scalar, half = quaternion_xyzw[:3], quaternion_xyzw[3], turn_rad / 2
    return np.append(vector + scalar * half + np.cross(vector, half), scalar - vector @ half)
