"""Each craft's bearing from the first: the part of its position that a distance leaves open."""

import numpy as np

from aff_ground.tables.poses import Poses
from aff_onboard.arrays import Floats
from aff_onboard.estimate import covariances_of


def bearing_errors_rad(position_m: Floats, true_m: Floats) -> Floats:
    """(epoch, craft, 1): the angle between the estimated and the true line of sight."""
    sight_m, true_sight_m = position_m - position_m[:, :1], true_m - true_m[:, :1]
    across_m2 = np.linalg.norm(np.cross(sight_m, true_sight_m), axis=2)
    return np.asarray(np.arctan2(across_m2, np.vecdot(sight_m, true_sight_m))[..., None])


def bearing_sigmas_rad(estimates: Poses) -> Floats:
    """Likewise, the RMS of that angle. NaN with no correlations, or where the first craft's own place is unsure."""
    position_m, sigma_m = estimates.fields["position_m"], estimates.fields["position_sigma_m"]
    covariance_m2 = covariances_of(sigma_m, estimates.fields["position_correlation"])
    sight_m = position_m - position_m[:, :1]
    squared_m2 = np.vecdot(sight_m, sight_m)
    squared_m2[(squared_m2 == 0) | sigma_m[:, :1].any(axis=2)] = np.nan
    sight = sight_m / np.sqrt(squared_m2)[..., None]
    across_m2 = np.vecdot(sigma_m, sigma_m) - np.vecdot(sight, np.matvec(covariance_m2, sight))
    return np.asarray(np.sqrt(np.maximum(across_m2, 0) / squared_m2)[..., None])


def bearing_bounds_rad(estimates: Poses) -> Floats:
    """The most that this RMS could be, whatever the correlations."""
    position_m, sigma_m = estimates.fields["position_m"], np.linalg.norm(estimates.fields["position_sigma_m"], axis=2)
    apart_m = np.linalg.norm(position_m - position_m[:, :1], axis=2)
    return np.asarray(((sigma_m + sigma_m[:, :1]) / np.where(apart_m > 0, apart_m, np.nan))[..., None])
