"""What a set of estimates does not give, as another estimator's or an older release's may not."""

import numpy as np

from aff_ground.offline.radio_alone import has_radio
from aff_ground.tables.poses import Poses
from aff_onboard.formation import Formation

_PARTS = {
    "attitude": "quaternion_xyzw",
    "clocks": "clock_m",
    "position sigmas": "position_sigma_m",
    "attitude sigmas": "attitude_sigma_rad",
    "distance sigmas": "distance_sigma_m",
    "position correlations": "position_correlation",
    "protection levels": "position_protection_m",
}


def beyond_reach(formation: Formation | None) -> set[str]:
    """The parts that no estimator could give for this formation."""
    if formation is None:
        return set()
    turns = any(craft.has_attitude or craft.satellite_axes for craft in formation.craft.values())
    parts = ["attitude", "attitude sigmas"] * (not turns) + ["clocks"] * (not has_radio(formation))
    return {*parts, *["distance sigmas", "position correlations", "protection levels"] * (len(formation.craft) == 1)}


def lacking(estimates: Poses, formation: Formation | None = None) -> list[str]:
    parts = [part for part, key in _PARTS.items() if not np.isfinite(estimates.fields[key]).any()]
    parts = [part for part in parts if part not in beyond_reach(formation)]
    if "attitude" in parts and "attitude sigmas" in parts:
        parts.remove("attitude sigmas")
    return ["modes"] * bool((estimates.modes == "").any()) + parts


def in_words(parts: list[str]) -> str:
    return " or ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))


def with_unsolved_marked(estimates: Poses) -> Poses:
    """In place. A table may lack a craft's row at an epoch, or have no modes; and mode `none` stands by no numbers."""
    blank = np.isnan(estimates.fields["position_m"]).all(axis=2) & np.isnan(estimates.fields["quaternion_xyzw"][..., 0])
    estimates.modes[blank] = "none"
    for values in estimates.fields.values():
        values[estimates.modes == "none"] = np.nan
    return estimates
