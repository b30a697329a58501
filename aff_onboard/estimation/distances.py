"""The distances between craft whose bearings are loose.

Such a craft lies on a sphere about the other: thin, but curved within its sideways error. A filter that holds x, y
and z makes room for that with a further error in each pair's distance. The radio measures the linearised distance plus
that error, so their sum is sharp, though the distance between the estimated positions may be out by metres.
"""

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.information import divided
from aff_onboard.estimation.model.geometry import Geometry

_SAME_SIGMAS = 0.3  # an offset of this much adds 4% to a sigma


def measured_distances_m(
    geometry: Geometry,
    about_m: Floats,
    position_m: Floats,
    root: Floats,
    step: Floats,
    poses: slice,
    sideways: slice,
    allowance_m: Floats,
) -> Floats:
    """An Estimate's `stated_distances_m`, for the pairs that share a channel.

    `root` and `step` are an epoch's solution, linearised at the positions `about_m`, which led to `position_m`.
    `poses` and `sideways` are its columns, and `allowance_m` is each channel's partials by the latter.
    """
    count, (one, other) = len(about_m), geometry.ends[:, geometry.pair_channel]
    pairs, baseline_m = np.arange(len(one)), about_m[other] - about_m[one]
    length_m = np.sqrt(np.vecdot(baseline_m, baseline_m))
    sight, by_pose = baseline_m / length_m[:, None], np.zeros((len(pairs), count, 6))
    by_pose[pairs, other, :3], by_pose[pairs, one, :3] = sight, -sight
    partials = np.zeros((len(pairs), len(step)))
    partials[:, poses] = by_pose.reshape(len(pairs), -1)[:, geometry.freedom.index]
    partials[:, sideways] = allowance_m[geometry.pair_channel]
    rows = divided(partials, root)
    distance_m, sigma_m = length_m + partials.dot(step), np.sqrt(np.vecdot(rows, rows))

    # Where the positions' own distance is as good, a user should not have to wonder at two.
    apart_m = np.linalg.norm(position_m[other] - position_m[one], axis=1)
    distance_m = np.where(np.abs(apart_m - distance_m) < _SAME_SIGMAS * sigma_m, apart_m, distance_m)
    stated_m = np.full((2, count, count), np.nan)
    stated_m[:, one, other] = stated_m[:, other, one] = distance_m, sigma_m
    return stated_m
