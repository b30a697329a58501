"""What an export may truly claim of its origin and its axes."""

import logging
import re
from dataclasses import dataclass

import numpy as np

from aff_ground.exchange.ccsds.frames import BODY_EQUATOR_AXES, FORMATION_AXES
from aff_ground.exchange.ccsds.kvn import normalised
from aff_ground.exchange.flights import LABELS, Source
from aff_ground.tables.poses import Poses
from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.errors import InputError
from simulator.motion.attraction import attraction_of

_OTHER_ORIGIN, _OTHER_BODY = "FORMATION ORIGIN", "CENTRAL BODY"
_EARTH_AXES = "ITRF2020"  # broadcast orbits keep to it within centimetres
_NATURAL = re.compile(r"SUN|MERCURY|VENUS|EARTH|MOON|MARS|JUPITER|SATURN|URANUS|NEPTUNE|PLUTO|.*BARYCENTER|EARTH_MOON")

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Placing:
    center: str
    frame: str
    notes: list[str]  # for whoever opens the files


def placing(
    source: Source, poses: Poses, states: Floats, in_orbit: bool, center: str | None, frame: str | None
) -> Placing:
    """`states` is (epoch, craft, 6), from the central body if `in_orbit`. The last two are the user's word."""
    labels = {f"{source.path}: {column}": label or None for column, label in zip(LABELS, source.labels, strict=True)}
    for option, value in ({"--center": center, "--frame": frame} | labels).items():
        if value is not None and not re.fullmatch(r"\w[\w .-]{0,63}", value):
            raise InputError(f"{option}: {value!r} is no CCSDS name; use up to 64 letters, digits, spaces, _ . or -")
    orbit, notes = source.formation.orbit if source.formation else None, []
    on_first = not in_orbit and not np.nan_to_num(states[:, 0]).any()
    if center is not None:
        if on_first and not source.is_trajectory and _NATURAL.fullmatch(normalised(center)):
            raise InputError(f"--center {center}: these positions are from {poses.names[0]}, not from that body")
    elif source.labels[0] and not on_first:
        center = source.labels[0]
    elif in_orbit and source.on_earth:
        center = "EARTH"
    elif in_orbit and orbit is not None:
        center = orbit.central_body.upper() if isinstance(orbit.central_body, str) else _OTHER_BODY
    elif on_first:
        center = _OTHER_ORIGIN if _NATURAL.fullmatch(normalised(poses.names[0])) else poses.names[0]
        notes.append(f"Positions and velocities are relative to the craft {poses.names[0]}; they are not an orbit.")
    else:
        center = _body_of(poses, states) or _OTHER_ORIGIN
        if center == _OTHER_ORIGIN:
            notes.append("The origin is the source's own, and is not a body that its motion shows; --center names it.")
    frame = _frame(source, poses, center, frame, notes)
    for note in notes:
        log.warning("%s", note)
    return Placing(center, frame, notes)


def _body_of(poses: Poses, states: Floats) -> str | None:
    known = np.isfinite(states.sum(axis=2)).T
    times_s = [(poses.time_ns[rows] - poses.time_ns[0]) / NS_PER_S for rows in known if rows.any()]
    found = attraction_of(times_s, [states[rows, c].reshape(-1, 2, 3) for c, rows in enumerate(known) if rows.any()])
    return found.body.upper() if found and found.body else None


def _frame(source: Source, poses: Poses, center: str, given: str | None, notes: list[str]) -> str:
    if source.on_earth and not source.is_trajectory:
        if given is not None and not normalised(given).startswith(("ITRF", "WGS")):
            raise InputError(
                f"--frame {given}: this flight's axes are Earth-fixed, and nothing is turned; name an ITRF"
            )
        return given or _EARTH_AXES
    formation = source.formation
    orbit = formation.orbit if formation else None
    if formation is not None:
        inertial, turning = formation.frame == "inertial", formation.frame != "inertial" and formation.uses_array_frame
    else:  # the array frame has its second craft on x
        across_m = poses.fields["position_m"][:, :2].reshape(len(poses), -1)[:, [0, 1, 2, -2, -1]]
        inertial, turning = False, len(poses.names) > 1 and not np.nan_to_num(across_m).any()
    if source.is_trajectory:
        inertial, turning = True, False
    if given is not None:
        if turning and formation is not None:
            raise InputError(
                f"--frame {given}: this flight is in the array frame, which turns with the formation; only star "
                'trackers and frame = "inertial" tie it to the stars'
            )
        return given
    if not inertial:
        if formation is None and not turning:
            cause = "A table does not say whether its axes are inertial; --formation or --frame does."
        else:
            cause = "The axes are the formation's own: they are not tied to the stars, and may turn."
        notes.append(f"{cause} They are named {FORMATION_AXES}, which other tools cannot convert.")
        return FORMATION_AXES
    name = source.labels[1] or (orbit.axes if orbit else None)
    if name is not None:
        return "GCRF" if (name, normalised(center)) == ("ICRF", "EARTH") else name
    if orbit is not None and orbit.central_body != "earth" and orbit.body.pole == (0, 0, 1):
        notes.append(f"The axes have z along the central body's pole, and are named {BODY_EQUATOR_AXES}; see --frame.")
        return BODY_EQUATOR_AXES
    notes.append(
        "The source does not name its inertial axes; they are taken to be EME2000, unless --frame names others."
    )
    return "EME2000"
