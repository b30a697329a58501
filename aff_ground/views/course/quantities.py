"""What the pages can plot against time, axis by axis. A row added to QUANTITIES appears on both pages."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aff_ground.offline.lacking import beyond_reach
from aff_ground.offline.scoring import ARCSEC_PER_RAD, SIGMAS, Errors
from aff_ground.tables.local_axes import local_fields, origin_of
from aff_ground.tables.poses import Poses, euler_rad
from aff_onboard.arrays import Floats
from aff_onboard.formation import Formation

Reader = Callable[[Poses, Errors], Floats]  # gives (epoch, craft, axis), NaN where unknown

# What a summary shows of a score: a label with its unit, and the scale to that.
SHOWN = {
    "distance_m": ("distance mm", 1e3),
    "bearing_rad": ("bearing ″", ARCSEC_PER_RAD),
    "position_m": ("position mm", 1e3),
    "attitude_rad": ("attitude ″", ARCSEC_PER_RAD),
    "clock_m": ("clock mm", 1e3),
}


@dataclass(frozen=True, slots=True)
class Quantity:
    """One that never has a value or a sigma is left out of a report."""

    name: str
    axes: tuple[str, ...]  # at most three
    unit: str
    values: Reader
    sigmas: Reader | None = None
    in_orbit_axes: bool = False  # the readers give vectors in the frame's axes, which the history turns


def _state(name: str, axes: tuple[str, ...], unit: str, key: str, scale: float = 1.0) -> Quantity:
    return Quantity(name, axes, unit, lambda poses, _: scale * poses.fields[key])


def _error(name: str, axes: tuple[str, ...], unit: str, key: str, scale: float) -> Quantity:
    return Quantity(
        name,
        axes,
        unit,
        lambda _, errors: scale * errors.error[key],
        lambda poses, _: scale * poses.fields[SIGMAS[key]],
    )


def _distance_error_mm(_: Poses, errors: Errors) -> Floats:
    """From the first craft. A pair's error is under one of its two craft, and NaN under the other."""
    error_m = errors.error["distance_m"]
    return np.asarray(1e3 * np.fmax(error_m[:, 0], error_m[:, :, 0])[..., None])


def _own_place(poses: Poses, _: Errors) -> Floats:
    place = np.full_like(poses.fields["position_m"], np.nan)
    place[:, 0] = origin_of(poses.fields) * (np.degrees(1), np.degrees(1), 1)
    return place


def quantities_of(formation: Formation | None, in_orbit: bool, on_earth: bool) -> tuple[Quantity, ...]:
    """Without those that the formation cannot have. A craft that is alone has no position but its own place."""
    first = (*LOCAL_QUANTITIES, *EARTH_QUANTITIES) if on_earth else ORBIT_QUANTITIES if in_orbit else ()
    beyond, is_alone = beyond_reach(formation), formation is not None and len(formation.craft) == 1
    absent = ("Attitude", "Angular", "Heading") * ("attitude" in beyond) + ("Clock",) * ("clocks" in beyond)
    absent += ("Position", "Distance", "Velocity") * is_alone
    return tuple(each for each in (*first, *QUANTITIES) if not each.name.startswith(absent)) or QUANTITIES[:1]


_FRAME, _BODY, _CLOCK = ("x", "y", "z"), ("about u", "about v", "about w"), ("offset",)
QUANTITIES = (
    _error("Position error", _FRAME, "mm", "position_m", 1e3),
    Quantity(
        "Distance error",
        ("from the first craft",),
        "mm",
        _distance_error_mm,
        lambda poses, _: 1e3 * poses.fields["distance_sigma_m"][..., :1],
    ),
    _error("Attitude error", _BODY, "″", "attitude_rad", ARCSEC_PER_RAD),
    _error("Velocity error", _FRAME, "mm/s", "velocity_m_s", 1e3),
    _error("Angular rate error", _BODY, "″/s", "angular_rate_rad_s", ARCSEC_PER_RAD),
    _error("Clock error", _CLOCK, "mm", "clock_m", 1e3),
    _state("Position", _FRAME, "m", "position_m"),
    Quantity(
        "Attitude",
        ("yaw", "pitch", "roll"),
        "°",
        lambda poses, _: np.degrees(euler_rad(poses.fields["quaternion_xyzw"])),
    ),
    _state("Velocity", _FRAME, "m/s", "velocity_m_s"),
    _state("Angular rate", _BODY, "°/s", "angular_rate_rad_s", float(np.degrees(1))),
    _state("Clock", _CLOCK, "m", "clock_m"),
)
_ORBIT = ("radial", "along-track", "cross-track")
ORBIT_QUANTITIES = (
    replace(_error("Position error in orbit axes", _ORBIT, "mm", "position_m", 1e3), in_orbit_axes=True),
    replace(_state("Position in orbit axes", _ORBIT, "m", "position_m"), in_orbit_axes=True),
)
_LOCAL = ("east", "north", "up")
LOCAL_QUANTITIES = (
    replace(_state("Position in local axes", _LOCAL, "m", "position_m"), in_orbit_axes=True),
    replace(_error("Position error in local axes", _LOCAL, "mm", "position_m", 1e3), in_orbit_axes=True),
)
EARTH_QUANTITIES = (
    Quantity(
        "Heading and pitch",
        ("heading", "pitch"),
        "°",
        lambda poses, _: np.degrees(local_fields(poses.fields)["pointing_rad"]),
    ),
    Quantity("The first craft's place", ("latitude, °", "longitude, °", "height, m"), "WGS 84", _own_place),
)
ACTUATOR_QUANTITIES = (  # the history puts these fields beside the poses' own
    _state("Commanded force", ("along u", "along v", "along w"), "mN", "force_n", 1e3),
    _state("Commanded torque", _BODY, "mN·m", "torque_n_m", 1e3),
)
