"""Distances bend too: a craft whose place is unsure sideways is unsure in distance by sigma² ÷ distance.

This matters for a pair, or a flat formation of four or more, whose sideways position rests on bearings alone. It is
allowed for as an error of each epoch, common to all the channels between two craft.
"""

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.cold_start import RangeFix
from aff_onboard.estimation.geometry import Geometry

_SAFETY = 3.0  # the error repeats from epoch to epoch, so it averages down more slowly than noise


def distance_nuisance(geometry: Geometry, sigma: Floats, distance_m: Floats, negligible_m: float) -> Floats | None:
    """Each channel's partials by one unit-variance error for each pair of craft, given the free coordinates' sigmas."""
    freedom = geometry.freedom
    variance_m2 = freedom.spread(sigma**2)[:, :3].sum(axis=1)
    bend_m = _SAFETY * variance_m2.take(geometry.ends).sum(axis=0) / distance_m
    if bend_m.max() < negligible_m:
        return None
    _, first, index = np.unique(geometry.pair, return_index=True, return_inverse=True)
    nuisance: Floats = np.diag(np.minimum(bend_m, 0.05 * distance_m)[first])[index]
    return nuisance


def sigma_with_bend(geometry: Geometry, fix: RangeFix, sigma_m: Floats) -> Floats:
    """A cold start's sigmas, approached from above, so that the bend cannot vouch for its own smallness."""
    freedom = geometry.freedom
    distance_m, partials = geometry.distances(fix.kinematics)
    weight = (fix.solution.used / sigma_m)[:, None]
    sigma = np.full(freedom.size, 0.02 * float(distance_m[fix.solution.used].min()))
    for _ in range(6):
        nuisance = distance_nuisance(geometry, sigma, distance_m, 0.0)
        assert nuisance is not None
        design = np.hstack([partials, geometry.clock_partials, nuisance]) * weight
        prior = np.where(np.arange(design.shape[1]) < design.shape[1] - nuisance.shape[1], 1e-6, 1.0)
        sigma = np.sqrt(np.abs(np.linalg.inv(design.T @ design + np.diag(prior)).diagonal()[: freedom.size]))
        sigma *= fix.solved[freedom.craft_of]
    return sigma
