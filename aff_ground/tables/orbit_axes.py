"""The first craft's radial, along-track and cross-track axes, and a position's sigmas along them."""

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimate import covariances_of


def orbit_axes(states: Floats) -> Floats:
    """For each row of position and velocity, a matrix with those axes as its rows."""
    radial, cross = states[..., :3], np.cross(states[..., :3], states[..., 3:])
    axes = np.stack([radial, np.cross(cross, radial), cross], axis=-2)
    with np.errstate(invalid="ignore"):  # another implementation may send zeros
        return np.asarray(axes / np.linalg.norm(axes, axis=-1, keepdims=True))


def sigmas_along(axes: Floats, sigma_m: Floats, correlations: Floats) -> Floats:
    """Along each row of `axes`. NaN without the correlations: a turned diagonal can be out a thousandfold."""
    variance_m2 = np.vecdot(axes @ covariances_of(sigma_m, correlations), axes)
    return np.asarray(np.sqrt(np.where(variance_m2 >= 0, variance_m2, np.nan)))
