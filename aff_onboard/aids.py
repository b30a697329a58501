"""One craft's aids as a row of numbers, which is how packets and tables hold them. NaN is a missing aid."""

import functools
import logging
import math
from collections.abc import Mapping

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats, Mask
from aff_onboard.epoch import AID_SPAN, AID_WIDTHS, DELTA_V, ORBIT_POSITION, ORBIT_VELOCITY, QUATERNION, TURN, Epoch
from aff_onboard.formation import Formation

# Users' controllers index these rows, so a new aid goes at the end.
PLACES = {
    QUATERNION: slice(0, 4),
    TURN: slice(4, 7),
    DELTA_V: slice(7, 10),
    ORBIT_POSITION: slice(11, 14),
    ORBIT_VELOCITY: slice(14, 17),
}
INCREMENTS, SPAN, FIX, ROW_WIDTH = slice(4, 10), 10, slice(11, 17), 17
DECLARED_BY = {  # keys of a craft in the formation file
    QUATERNION: "star_tracker",
    TURN: "gyro",
    DELTA_V: "thrust",
    ORBIT_POSITION: "navigation",
    ORBIT_VELOCITY: "navigation",
}
KEYS_OF = {aid: [key for key in DECLARED_BY if DECLARED_BY[key] == aid] for aid in DECLARED_BY.values()}
# On each component. They catch garbage, and leave room for a turn in degrees, which `aff check` can then name.
LIMITS = {QUATERNION: 2.0, TURN: 1e3, DELTA_V: 1e4, ORBIT_POSITION: 1e13, ORBIT_VELOCITY: 1e7}
SPAN_LIMITS_S = (1e-9, 1e9)
UNIT_TOLERANCE = 1e-5  # of a quaternion's length: single precision passes, and four decimals seldom do
_UNFELT_SIGMAS = 0.3  # a fix that is off by this adds a twentieth to its error

log = logging.getLogger(__name__)


def declared(formation: Formation, name: str) -> list[str]:
    return [key for key, aid in DECLARED_BY.items() if getattr(formation.craft[name], aid) is not None]


def senders(formation: Formation) -> dict[str, int]:
    """The craft that publish observations, and their indices."""
    crafts = enumerate(formation.craft.items())
    return {n: i for i, (n, craft) in crafts if craft.receivers or craft.satellite_antennas or declared(formation, n)}


def is_fix_alone(rows: Floats) -> Mask:
    """For each row. A fix may come on a clock of its own, and then says nothing of the other aids' spans."""
    given = np.isfinite(rows)
    return np.asarray(given[..., FIX].any(axis=-1) & ~given[..., :SPAN].any(axis=-1))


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


def others_of(rows: Mapping[int, tuple[int, Floats]], formation: Formation, time_ns: int) -> dict[str, Floats]:
    """`Epoch.others`, from each craft's tag and row. An increment over an unknown time says nothing, and is dropped."""
    table = np.full((len(formation.craft), ROW_WIDTH), np.nan)
    for craft, (tag_ns, row) in rows.items():
        table[craft, : len(row)] = row
        if np.isnan(row[SPAN]):
            table[craft, INCREMENTS] = np.nan
        if tag_ns != time_ns:
            name, later_s = formation.names[craft], (time_ns - tag_ns) / NS_PER_S
            table[craft, FIX] = carried_fix(table[craft, FIX], later_s, formation, name)
            if np.isfinite(table[craft, : PLACES[TURN].stop]).all():
                turn_rad = _in_tracker_axes(row[PLACES[TURN]] * (later_s / row[SPAN]), formation, name)
                table[craft, PLACES[QUATERNION]] = _turned(row[PLACES[QUATERNION]], turn_rad)
    others = {key: table[:, place] for key, place in PLACES.items() if np.isfinite(table[:, place]).any()}
    if QUATERNION in others:
        # One that is of unit length already keeps its last bit, so that a table and its recording solve alike.
        length = np.linalg.norm(others[QUATERNION], axis=1, keepdims=True)
        others[QUATERNION] /= np.where(np.abs(length - 1) > 1e-15, length, 1.0)
    return others | {AID_SPAN: table[:, SPAN]} if others else {}


def carried_fix(fix: Floats, later_s: float, formation: Formation, name: str) -> Floats:
    """Position and velocity, a few milliseconds later. One that comes alone, and would be too far off, is dropped."""
    orbit, navigation = formation.orbit, formation.craft[name].navigation
    if orbit is None or navigation is None or not later_s or np.isnan(fix).all():
        return fix
    position_m, velocity_m_s, body = fix[:3], fix[3:], orbit.body
    if np.isfinite(fix).all():
        pull_s2 = body.mu_m3_s2 / max(math.hypot(*position_m), body.radius_m) ** 3
        return fix + later_s * np.concatenate([velocity_m_s, -pull_s2 * position_m])
    if np.isfinite(position_m[0]):
        key, sigmas_s = ORBIT_POSITION, math.hypot(*orbit.velocity_m_s) / navigation.position_sigma_m
    else:
        key, sigmas_s = (
            ORBIT_VELOCITY,
            body.mu_m3_s2 / math.hypot(*orbit.position_m) ** 2 / navigation.velocity_sigma_m_s,
        )
    if abs(later_s) * sigmas_s < _UNFELT_SIGMAS:
        return fix
    _warn_of_lone_fix(name, key)
    return np.full_like(fix, np.nan)


@functools.cache  # so that it is said once
def _warn_of_lone_fix(name: str, key: str) -> None:
    log.warning(
        "%s's %s is not used where its tag is not quite its epoch's: it takes position and velocity to carry it there",
        name,
        key,
    )


def _in_tracker_axes(vector: Floats, formation: Formation, name: str) -> Floats:
    if (tracker := formation.craft[name].star_tracker) is None or not any(tracker.mounting_xyzw[:3]):
        return vector
    mounting = np.array(tracker.mounting_xyzw) / math.hypot(*tracker.mounting_xyzw)
    across = 2 * np.cross(vector, mounting[:3])
    return np.asarray(vector + mounting[3] * across + np.cross(across, mounting[:3]))


def _turned(quaternion_xyzw: Floats, turn_rad: Floats) -> Floats:
    """After a small turn about its own axes; not of unit length."""
    vector, scalar, half = quaternion_xyzw[:3], quaternion_xyzw[3], turn_rad / 2
    return np.append(vector + scalar * half + np.cross(vector, half), scalar - vector @ half)
