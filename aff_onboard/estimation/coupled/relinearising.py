"""The belief about another pose than the one that it was built at, so that it still says what was measured.

A covariance is an ellipsoid, but what ranges and phases leave open is a thin, curved shell. If the ellipsoid is slid
along with the estimate, its flat side no longer lies in the shell, and the next epoch seems to measure where the two
cross. So it is turned as well: to keep each distance between the craft, and each antenna's distance plus constant.
"""

import numpy as np

from aff_onboard.arrays import Floats, Ints, Mask, some
from aff_onboard.estimation.algebra.information import triangularise
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.state import CLOCK

_FLAT_SHARE = 0.1  # a way to move that changes the distances by less than this share of it is left straight


def relinearised(
    belief: Belief, about: Kinematics | None, fresh: Mask | None, curved: bool, far: bool
) -> tuple[Floats, Floats | None]:
    """The root of all but the old clocks, and its right-hand side, about a pose or else the belief's own mean.

    `curved` and `far` are a `Problem`'s. The `fresh` coordinates were not measured at the mean.
    """
    geometry, freedom, clocks = belief.model.geometry, belief.model.freedom, belief.columns[CLOCK].stop
    root, size = belief.root[clocks:, clocks:], freedom.size
    if about is None:
        return root, None
    by_motion, offset = root[:, : 2 * size], freedom.difference(about, belief.kinematics)
    misfit = -by_motion @ np.concatenate([offset, (about.rates - belief.kinematics.rates).take(freedom.index)])
    if not (curved or far):
        return root, misfit
    rows, measured = np.column_stack([root, misfit]), np.ones(len(geometry.channels), dtype=bool)
    if fresh is not None:
        measured = ~geometry.channels.touches[:, freedom.craft_of[fresh]].any(axis=1)
    if far := far and some(measured):
        shift, turn = _round_the_spheres(geometry, belief.partials_at, about, measured)
        rows[:, -1] -= by_motion @ shift
        rows[:, : 2 * size] += by_motion @ turn
    if curved:  # the constants take up the antennas' departure from a straight line
        beyond_m, tilt = belief.curvature(about, offset)
        if far:  # less what the way round the spheres has done for them
            by_antennas = belief.partials - geometry.centre_paths(belief.partials_at).partials
            beyond_m, tilt = beyond_m - by_antennas @ shift[:size], tilt - by_antennas @ turn[:size, :size]
        by_distance = belief.by_distance(measured)[clocks:]
        rows[:, -1] -= by_distance @ beyond_m
        rows[:, :size] += by_distance @ tilt
        for term in belief.model.terms:
            for name, own_tilt in term.tilt(belief.partials_at, about).items():
                own = belief.columns[name]
                rows[:, own.start - clocks : own.stop - clocks] += by_distance @ own_tilt
    factor = triangularise(rows)
    return factor[:-1, :-1], factor[:-1, -1]


def _round_the_spheres(geometry: Geometry, start: Kinematics, end: Kinematics, measured: Mask) -> tuple[Floats, Floats]:
    """A small step from `end`, in poses and rates, gives the distances and their rates that the model linearised at
    `start` gives for that step plus `shift + turn @ step`.
    """
    channels = geometry.pairs.argmax(axis=0)  # one for each pair of craft
    channels = channels[measured[channels]]
    (before, by_start), (after, by_end) = _distances(geometry, start, channels), _distances(geometry, end, channels)
    moved = np.array([end.coordinates - start.coordinates, end.rates - start.rates]).reshape(2, -1)
    outward = np.linalg.pinv(by_start, rcond=_FLAT_SHARE)
    beyond = after - before - by_start @ moved[:, geometry.freedom.index].ravel()
    return outward @ beyond, outward @ (by_end - by_start)


def _distances(geometry: Geometry, pose: Kinematics, channels: Ints) -> tuple[Floats, Floats]:
    """Between these channels' craft, and then their rates; and the partials of both by the poses and rates."""
    paths, velocity_m_s = geometry.centre_paths(pose), np.subtract(*pose.rates[geometry.ends, :3])
    rate_m_s = np.vecdot(paths.direction, velocity_m_s)
    sweep_rad_s = (velocity_m_s - rate_m_s[:, None] * paths.direction) / paths.distance_m[:, None]
    count, size = len(channels), geometry.freedom.size
    partials = np.zeros((2 * count, 2 * size))
    partials[:count, :size] = partials[count:, size:] = paths.partials[channels]
    partials[count:, :size] = geometry.partials(pose, sweep_rad_s, paths.arm_m)[channels]
    return np.concatenate([paths.distance_m[channels], rate_m_s[channels]]), partials
