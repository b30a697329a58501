"""The belief about another pose than the one that it was built at, so that it still says what was measured.

A covariance is an ellipsoid, but what ranges and phases leave open is a thin, curved shell. If the ellipsoid is slid
along with the estimate, its flat side no longer lies in the shell, and the next epoch seems to measure where the two
cross. So it is turned as well: to keep each distance between the craft, and each antenna's distance plus constant.
"""

import numpy as np

from aff_onboard.arrays import Floats, Mask, some
from aff_onboard.estimation.algebra.information import block_diagonal, eigen, trapezoid, triangularise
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
    if not curved:  # only the rows of the poses and rates have changed
        rows[: 2 * size] = trapezoid(rows[: 2 * size])
        return rows[:, :-1], rows[:, -1]
    factor = triangularise(rows)
    return factor[:-1, :-1], factor[:-1, -1]


def _round_the_spheres(geometry: Geometry, start: Kinematics, end: Kinematics, measured: Mask) -> tuple[Floats, Floats]:
    """A small step from `end`, in poses and rates, gives the distances and their rates that the model linearised at
    `start` gives for that step plus `shift + turn @ step`.
    """
    freedom, pairs = geometry.freedom, geometry.pair_incidence[measured[geometry.pair_channel]]
    # By pose, then by position or velocity, then by pair of craft:
    states = np.array([[start.coordinates, start.rates], [end.coordinates, end.rates]])
    path_m, velocity_m_s = (pairs @ states[..., :3]).swapaxes(0, 1)
    distance_m = np.sqrt(np.vecdot(path_m, path_m))
    direction = path_m / distance_m[..., None]
    rate_m_s = np.vecdot(direction, velocity_m_s)
    sweep_rad_s = (velocity_m_s - rate_m_s[..., None] * direction) / distance_m[..., None]

    signs, axes = pairs[:, freedom.craft_of] * ~freedom.is_angle, freedom.index % 3
    along, across = signs * direction[..., axes], signs * sweep_rad_s[..., axes]
    before, after = map(_by_poses_and_rates, along, across)
    # The least move that changes each distance by one, and no other.
    strength, ways = eigen(along[0] @ along[0].T)
    sound = strength > _FLAT_SHARE**2 * strength[-1]
    outward = along[0].T @ (ways[:, sound] / strength[sound]) @ ways[:, sound].T
    outward = _by_poses_and_rates(outward, -outward @ across[0] @ outward)

    moved = (states[1] - states[0]).reshape(2, -1).take(freedom.index, axis=1).ravel()
    beyond = np.concatenate([distance_m[1] - distance_m[0], rate_m_s[1] - rate_m_s[0]]) - before @ moved
    return outward @ beyond, outward @ (after - before)


def _by_poses_and_rates(own: Floats, across: Floats) -> Floats:
    """A rate follows the rates as its value follows the poses, and the poses as `across` says."""
    matrix = block_diagonal(own, own)
    matrix[len(own) :, : own.shape[1]] = across
    return matrix
