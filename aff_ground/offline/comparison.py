"""Comparing two runs' estimates, for regression benches."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from aff_ground.tables.poses import COLUMNS, Poses
from aff_onboard.errors import InputError
from simulator.tables.cells import format_time


@dataclass(frozen=True, slots=True)
class Difference:
    what: str
    size: float  # the largest, in SI units; or a count of rows
    where: str
    within: bool


def compare(first: Poses, second: Poses, tolerance: float) -> list[Difference]:
    """Epochs and modes must be the same, and each number that both runs give within the tolerance."""
    if set(first.names) != set(second.names):
        raise InputError(f"the runs are of different craft: {', '.join(first.names)}, and {', '.join(second.names)}")
    unshared = np.setxor1d(first.time_ns, second.time_ns)
    lone = max(len(unshared), abs(len(first) - len(second)))
    differences = [
        Difference(
            "epochs in one run only", lone, f"{format_time(int(unshared[0]))} s" if len(unshared) else "", not lone
        )
    ]
    if not np.array_equal(first.time_ns, second.time_ns):
        shared_ns = np.intersect1d(first.time_ns, second.time_ns)
        first, second = first.at(shared_ns), second.at(shared_ns)
    if not len(first):
        return differences
    order = [second.names.index(name) for name in first.names]

    def place(sizes: np.ndarray) -> str:
        epoch, craft = np.unravel_index(sizes.argmax(), sizes.shape)
        return f"{first.names[craft]} at {format_time(int(first.time_ns[epoch]))} s" if sizes.any() else ""

    unlike = first.modes != second.modes[:, order]
    differences.append(Difference("rows in another mode", int(unlike.sum()), place(unlike), not unlike.any()))
    for key in COLUMNS:
        ours, theirs = first.fields[key], second.fields[key][:, order]
        if np.isnan(ours).all() or np.isnan(theirs).all():
            continue
        both = np.isfinite(ours + theirs).all(axis=2)
        sizes = np.where(np.isnan(ours).any(axis=2) == np.isnan(theirs).any(axis=2), 0.0, np.inf)
        if key != "quaternion_xyzw":
            sizes[both] = np.abs(ours - theirs)[both].max(axis=1)
        elif both.any():
            sizes[both] = (Rotation.from_quat(ours[both]).inv() * Rotation.from_quat(theirs[both])).magnitude()
        what = "attitude_rad" if key == "quaternion_xyzw" else key
        differences.append(Difference(what, float(sizes.max()), place(sizes), bool(sizes.max() <= tolerance)))
    return differences
