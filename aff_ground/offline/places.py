"""Where the craft are on the Earth, in words and rows of plain text."""

import math

import numpy as np

from aff_ground.tables.local_axes import local_fields, origin_of
from aff_ground.tables.poses import Poses


def origin_in_words(poses: Poses) -> str:
    """At the last epoch; empty if it is not known. Six decimals are 0.1 m, finer than a receiver's own place."""
    latitude_rad, longitude_rad, height_m = origin_of(poses.last().fields)[0]
    if math.isnan(height_m):
        return ""
    latitude, longitude = (
        f"{abs(math.degrees(angle_rad)):.6f}°{sides[bool(angle_rad < 0)]}"
        for angle_rad, sides in ((latitude_rad, "NS"), (longitude_rad, "EW"))
    )
    return f"{poses.names[0]} at {latitude} {longitude}, height {height_m:.1f} m"


def places_in_words(poses: Poses) -> list[str]:
    """A line for each craft that has a place at the last epoch."""
    if not (origin := origin_in_words(poses)):
        return []
    local, lines = {key: values[0] for key, values in local_fields(poses.last().fields).items()}, []
    for craft, name in enumerate(poses.names):
        parts = [] if craft else [f"{origin} (WGS 84)"]
        if craft and np.isfinite(place_m := local["position_m"][craft]).all():
            each = zip(("east", "north", "up"), place_m, local["position_sigma_m"][craft], strict=True)
            offsets = ", ".join(f"{axis} {_within(value, sigma, 4)}" for axis, value, sigma in each)
            parts.append(f"{name} from {poses.names[0]}: {offsets} m")
        if parts and np.isfinite(angles := np.degrees(local["pointing_rad"][craft])).all():
            each = zip(("heading", "pitch"), angles, np.degrees(local["pointing_sigma_rad"][craft]), strict=True)
            parts.append(", ".join(f"{axis} {_within(value, sigma, 2)}°" for axis, value, sigma in each))
        lines += ["; ".join(parts)] * bool(parts)
    return lines


def _within(value: float, sigma: float, decimals: int) -> str:
    return f"{value:z.{decimals}f}" + f" ± {sigma:.{decimals}f}" * math.isfinite(sigma)
