"""Step two of the paper's III.A.3: the least-squares pose of one epoch's ranges, from a guess."""

from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats, Mask, every
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS, Solution, solve, solve_screened
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.state import WIDE_CLOCK_M, wide_pose_sigma
from aff_onboard.estimation.start.tracked import Tracked

MAX_DILUTION = 3.0  # attitude sigma × lever ÷ range sigma, beyond which a turn is barely seen; the paper's is 1.3
_MAX_START_DILUTION = 2.3  # for a craft that misses ranges; one at 2.7 was found five of its sigmas off
# Half a turn takes 7 steps; a fit still moving after 10 has an outlier.
_MAX_ITERATIONS, _UNSCREENED_ITERATIONS = 25, 10
_SETTLED_SHARE = 0.01  # of a range's sigma: the second-order term of the last step
# Generous, since real errors have heavy tails: twice the expected chi-square, and 4 of its sigmas.
_CHI_SQUARE_FACTOR, _CHI_SQUARE_SIGMAS = 2.0, 4.0
_SPARE_PER_REJECTED = 4  # rejections must leave enough over to check the rest; the paper's layout has 4 spare in all


@dataclass(frozen=True, slots=True)
class RangeFix:
    """One epoch's least-squares pose. The solution's columns are the free pose errors, then the free clocks."""

    kinematics: Kinematics
    clock_m: Floats
    solution: Solution
    solved: Mask  # for each craft
    folded: Mask  # it misses ranges, and so barely sees some turn
    rejected: int  # how many ranges failed the gate
    cost: float
    fits: bool
    prior_weight: Floats  # of each free coordinate


def refine(
    geometry: Geometry,
    pose: Kinematics,
    clock_m: Floats,
    range_m: Floats,
    sigma_m: Floats,
    tracked: Tracked | None = None,
    screening: bool = False,
) -> RangeFix:
    """Gauss-Newton on one epoch's ranges, `screening` them from the first step or else once it is near."""
    freedom, channels = geometry.freedom, geometry.channels
    heard = np.isfinite(range_m)
    wide = wide_pose_sigma(freedom, pose)
    prior = np.diag(np.concatenate([1 / wide, np.full(len(freedom.free_clocks), 1 / WIDE_CLOCK_M), [0.0]]))
    each = np.arange(freedom.size)
    for iteration in range(_MAX_ITERATIONS):
        paths = geometry.paths(pose)
        if tracked is not None:
            weight, step = tracked.prior(geometry, pose)
            prior[each, each], prior[each, -1] = np.maximum(weight, 1 / wide), weight * step
        misfit_m = np.where(heard, range_m - paths.distance_m - channels.incidence @ clock_m, 0.0)
        rows = np.column_stack([paths.partials, geometry.clock_partials, misfit_m]) / sigma_m[:, None]
        solution = solve_screened(prior, rows, heard) if screening else solve(prior, rows, heard)
        step = solution.step[: freedom.size]
        curvature_m = float((geometry.curvature(paths.distance_m) * step**2).max(initial=0.0))
        step_share = geometry.step_share(curvature_m)
        pose = freedom.moved(pose, step_share * step)
        clock_m = freedom.moved_clocks(clock_m, step_share * solution.step[freedom.size :])
        settled = curvature_m < _SETTLED_SHARE * sigma_m.min()
        if settled and (screening or np.abs(solution.score[heard]).max(initial=0.0) < GATE_SIGMAS):
            break
        screening = screening or settled or iteration >= _UNSCREENED_ITERATIONS

    sigma = np.linalg.norm(solution.covariance_root()[: freedom.size], axis=1)
    solved = (freedom.worst_angle(sigma) < geometry.max_sigma_rad) & channels.touches[solution.used].any(axis=0)
    solved &= freedom.worst_position(sigma) < geometry.max_sigma_rad * paths.distance_m.max()
    folded = _near_a_fold(geometry, freedom.worst_angle(sigma), sigma_m, solution.used)
    rejected = int((heard & ~solution.used).sum())
    spare = float(solution.variance[solution.used].sum())
    plausible = solution.chi_square < _CHI_SQUARE_FACTOR * spare + _CHI_SQUARE_SIGMAS * np.sqrt(2 * spare) + 1
    fits = bool(curvature_m < sigma_m.min() and plausible and round(spare) >= _SPARE_PER_REJECTED * rejected)
    cost = solution.chi_square + GATE_SIGMAS**2 * rejected + (curvature_m / sigma_m.min()) ** 2
    return RangeFix(pose, clock_m, solution, solved & ~folded, folded, rejected, cost, fits, prior[each, each])


def _near_a_fold(geometry: Geometry, sigma_rad: Floats, sigma_m: Floats, used: Mask) -> Mask:
    """A craft that misses ranges may be near a fold of the model: a turn that is barely seen there has a twin."""
    channels = geometry.channels
    if every(heard := channels.on_any_band(used)):
        return np.zeros(len(sigma_rad), dtype=bool)
    if channels.band_count > 1 and used.any():  # the bands between two antennas make one range
        weight = np.bincount(channels.path, used / sigma_m**2)
        sigma_m = np.asarray(weight[weight > 0] ** -0.5)
    elif used.any():
        sigma_m = sigma_m[used]
    noise_rad = float(np.median(sigma_m)) / geometry.lever_m
    barely_seen = sigma_rad > _MAX_START_DILUTION * noise_rad
    return np.asarray(barely_seen & (~heard @ channels.touches))
