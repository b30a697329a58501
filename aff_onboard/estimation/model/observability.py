"""Whether a formation's antennas and known values can settle its pose at all."""

import numpy as np
from scipy.linalg import null_space, qr

from aff_onboard.errors import InputError
from aff_onboard.estimation.algebra.rotations import rotation_of
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.formation import POSE_KEYS

_ROUNDING = 1e-11  # a singular value below this share of the largest is zero but for rounding
_ARRAY_AXIS_KEYS = (*POSE_KEYS[:3], *POSE_KEYS[:2:-1])  # small turns about x, y, z are roll, pitch, yaw


def require_observable(geometry: Geometry) -> None:
    """Raise InputError, saying what is missing, if ranges and trackers leave something open at a general pose."""
    freedom, names = geometry.freedom, geometry.channels.names
    if freedom.size == 0:
        raise InputError("the formation has every position and attitude known, so there is nothing to estimate")
    random = np.random.default_rng(0)  # any pose in general position will do: a few levers apart, a little turned
    position_m = random.normal(size=(len(names), 3)) + np.outer(np.arange(len(names)), (4.0, 0, 0))
    surveyed_m = np.nan_to_num(freedom.known[:, :3])
    position_m = surveyed_m[0] + position_m * (3 * geometry.lever_m + np.ptp(surveyed_m, axis=0).max())
    pose = freedom.at_rest(position_m, rotation_of(random.normal(0, 0.2, (len(names), 3))))
    partials = geometry.paths(pose).partials / geometry.metres_per_unit
    design, formation = np.hstack([partials, geometry.clock_partials]), geometry.formation
    tracked = np.flatnonzero(freedom.is_angle & np.isin(freedom.craft_of, formation.crafts_with("star_tracker")))
    open_ways = null_space(np.vstack([design, np.eye(design.shape[1])[tracked]]), rcond=_ROUNDING)
    if not (count := open_ways.shape[1]):
        return

    labels = [
        f"{names[craft]}.{(POSE_KEYS if freedom.uses_euler[craft] else _ARRAY_AXIS_KEYS)[axis]}"
        for craft, axis in np.argwhere(freedom.free)
    ] + [f"{names[craft]}.clock_m" for craft in freedom.free_clocks]
    wanted = ", ".join(labels[i] for i in sorted(qr(open_ways.T, pivoting=True)[2][:count]))
    advice = "add antennas (three receivers, not in a line, on each craft), or give `known` values for them"
    if formation.frame == "inertial":
        advice = (
            "add a star_tracker to those craft, or antennas"
            if len(tracked)
            else "the inertial frame needs a star_tracker"
        )
        advice += "; gyros cannot give a starting attitude"
    elif formation.uses_array_frame:
        advice += " and for the frame, which `known` values then define"
        if len(names) == 2:
            advice = f'the array frame needs three craft, so {advice}; or use star trackers, with frame = "inertial"'
    raise InputError(f"the formation cannot be observed: nothing settles {wanted}; {advice}")
