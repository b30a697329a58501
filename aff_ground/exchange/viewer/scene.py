"""What a viewer draws of each craft, in its own body axes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from foxglove import messages as fox

from aff_onboard.formation import Craft

_COLOURS = {
    "truth": (0.6, 0.6, 0.6, 0.35),
    "fixed": (0.1, 0.7, 0.3, 0.9),
    "float": (0.2, 0.5, 0.9, 0.9),
    "range": (0.95, 0.6, 0.1, 0.9),
    "coast": (0.85, 0.2, 0.2, 0.9),
    "transmitter": (0.9, 0.2, 0.8, 1.0),
    "receiver": (0.95, 0.9, 0.2, 1.0),
    "satellite": (0.2, 0.9, 0.9, 1.0),
}
_HALF = 0.5**0.5
_ALONG_AXES = ((0.0, 0.0, 0.0, 1.0), (0.0, 0.0, _HALF, _HALF), (0.0, -_HALF, 0.0, _HALF))  # an arrow points along x
_LABEL_PIXELS = 14.0


def vector(values: Iterable[float]) -> fox.Vector3:
    x, y, z = values
    return fox.Vector3(x=x, y=y, z=z)


def quaternion(xyzw: Iterable[float]) -> fox.Quaternion:
    x, y, z, w = xyzw
    return fox.Quaternion(x=x, y=y, z=z, w=w)


def pose(position_m: Iterable[float], quaternion_xyzw: Iterable[float] = _ALONG_AXES[0]) -> fox.Pose:
    return fox.Pose(position=vector(position_m), orientation=quaternion(quaternion_xyzw))


def shapes(name: str, craft: Craft | None, mode: str, has_attitude: bool = True) -> dict[str, Any]:
    """A scene entity's primitives: a box that the antennas span, the body axes, the antennas, and a label."""
    antennas = [] if craft is None else [("transmitter", at) for at in craft.transmitters]
    antennas += [] if craft is None else [("receiver", at) for at in craft.receivers]
    antennas += [] if craft is None else [("satellite", at) for at in craft.satellite_antennas]
    reach_m = np.abs([at for _, at in antennas] or [(0.5, 0.5, 0.5)]).max(axis=0)
    size_m = float(reach_m.max()) or 0.5
    alpha = _COLOURS[mode][3]
    arrows = [
        fox.ArrowPrimitive(
            pose=pose((0, 0, 0), along),
            shaft_length=2 * size_m,
            shaft_diameter=size_m / 15,
            head_length=size_m / 3,
            head_diameter=size_m / 6,
            color=_colour(axis == 0, axis == 1, axis == 2, alpha),
        )
        for axis, along in enumerate(_ALONG_AXES)
    ]
    spheres = [
        fox.SpherePrimitive(pose=pose(at), size=vector([size_m / 5] * 3), color=_colour(*_COLOURS[role][:3], alpha))
        for role, at in antennas
    ]
    # The truth's box is the larger, so that the two can be told apart where they coincide.
    box_m = np.maximum(reach_m, size_m / 5) * (2.0 if mode == "truth" else 1.8)
    label = fox.TextPrimitive(
        pose=pose((0, 0, size_m * (-2 if mode == "truth" else 3))),
        billboard=True,
        font_size=_LABEL_PIXELS,
        scale_invariant=True,  # so a craft a kilometre off can still be found
        color=_colour(*_COLOURS[mode][:3], 1.0),
        text=f"{name}: {mode}",
    )
    if not has_attitude:  # a ball claims none
        ball = fox.SpherePrimitive(pose=pose((0, 0, 0)), size=vector([size_m] * 3), color=_colour(*_COLOURS[mode]))
        return {"spheres": [ball], "texts": [label]}
    box = fox.CubePrimitive(pose=pose((0, 0, 0)), size=vector(box_m), color=_colour(*_COLOURS[mode]))
    return {"cubes": [box], "arrows": arrows, "spheres": spheres, "texts": [label]}


def _colour(red: float, green: float, blue: float, alpha: float) -> fox.Color:
    return fox.Color(r=red, g=green, b=blue, a=alpha)
