"""The plane in which to draw a formation, so that it is never seen edge-on."""

from typing import NamedTuple

import numpy as np

from aff_onboard.arrays import Floats

_IN_PLANE = 0.1  # a plane that foreshortens the formation by less than this share will do
_LINE = 0.02  # of its length: a formation that is thinner has no plane of its own


class Plane(NamedTuple):
    name: str
    labels: tuple[str, str]
    axes: Floats  # (2, 3): to the right, and up


def plane_of(names: list[str], position_m: Floats, orbit_axes: Floats | None = None, on_earth: bool = False) -> Plane:
    """The orbit's plane or the frame's if the craft lie near it, since those axes mean more; or else their own.

    `on_earth` says that the axes are east, north and up, and the horizon stands for the orbit's plane.
    """
    frames = Plane("from +z", ("x", "y"), np.eye(3)[:2])
    orbits = None
    if orbit_axes is not None and np.isfinite(orbit_axes).all():
        orbits = Plane("in the orbit's plane", ("along-track", "radial"), orbit_axes[[1, 0]])
        if on_earth:
            orbits = Plane("from above", ("east", "north"), orbit_axes[:2])
    if len(position_m) < 2 or not np.ptp(position_m, axis=0).any():
        return orbits or frames
    _, extents_m, own = np.linalg.svd(position_m - position_m.mean(axis=0))
    is_line = extents_m[1] < _LINE * extents_m[0]
    usual = orbits or frames
    spans = own[:1] if is_line else own[:2]
    if np.linalg.svdvals(usual.axes @ spans.T).min() > 1 - _IN_PLANE:
        return usual

    # The craft set the axes and their signs, so that the picture does not flip from one epoch to the next.
    from_first_m = position_m - position_m[0]
    flat_m = from_first_m @ spans.T @ spans
    lengths_m = np.linalg.norm(flat_m, axis=1)
    toward = int(np.argmax(lengths_m > _IN_PLANE * lengths_m.max()))
    right = flat_m[toward] / lengths_m[toward]
    ups = usual.axes[::-1] if is_line else flat_m
    ups = ups - np.outer(ups @ right, right)
    heights = np.linalg.norm(ups, axis=1)
    chosen = int(np.argmax(heights > 0.5 * heights.max()))
    labels = f"from {names[0]} towards {names[toward]}", "across"
    return Plane(
        "along its line" if is_line else "in its own plane", labels, np.array([right, ups[chosen] / heights[chosen]])
    )
