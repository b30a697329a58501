"""Finding several slips at once, which can mimic a turn or a move so well that no single residual points at them."""

import numpy as np
from scipy.special import chdtri

from aff_onboard.arrays import Floats, Ints, Mask
from aff_onboard.estimation.algebra.lattice import Lattice, SearchTooLong
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.declarations import PHASE
from aff_onboard.estimation.model.geometry import Geometry

_MISS_RATE = 1e-4  # of the true set of jumps, by the chi-square test
_TOO_MANY_JUMPS = 64  # sets that fit: so many mean that the prediction is too vague to tell
_MAX_PHASES = 48  # with more, there are enough to check each by the others
_MAX_SIGMA_HALVES = 10.0  # a phase predicted worse than this has a new constant, which takes up any jump


def find_slips(geometry: Geometry, predicted: Fit, heard: Mask) -> Floats | None:
    """The fewest half-cycle jumps, in metres, that bring the phases into line with a fit made without them."""
    half_m = geometry.channels.wavelength_m / 2
    sigma = predicted.sigma_m[1] / half_m
    influence = predicted.solution.influence[predicted.rows[PHASE]] * sigma[:, None]
    chosen = heard & (np.vecdot(influence, influence) < _MAX_SIGMA_HALVES**2)
    if not 0 < chosen.sum() <= _MAX_PHASES:
        return None
    covariance = influence[chosen] @ influence[chosen].T + np.diag(sigma[chosen] ** 2)
    halves = predicted.residual_m[1, chosen] / half_m[chosen]
    gate = float(chdtri(len(halves), _MISS_RATE))
    try:
        jumps = [candidate.integers for candidate in Lattice(covariance).nearest(halves, _TOO_MANY_JUMPS, gate)]
        if len(jumps) == _TOO_MANY_JUMPS:
            raise SearchTooLong
    except SearchTooLong:
        jumps = _jumps_of_one_cause(halves, covariance, geometry.common_slips[chosen], gate)
    except np.linalg.LinAlgError:
        return None
    jump_m = np.zeros(len(heard))
    jump_m[chosen] = min(jumps, key=lambda jump: int(np.count_nonzero(jump)), default=0) * half_m[chosen]
    return jump_m if jump_m.any() else None


def _jumps_of_one_cause(halves: Floats, covariance: Floats, causes: Floats, gate: float) -> list[Ints]:
    """Where the prediction is too vague for a search, each cause's best jump, if that fits."""
    weight, causes = np.linalg.inv(covariance), causes[:, causes.any(axis=0)].T
    sizes = np.rint(causes @ weight @ halves / np.vecdot(causes @ weight, causes))
    jumps = (causes * sizes[:, None]).astype(np.int64)
    return list(jumps[np.vecdot((halves - jumps) @ weight, halves - jumps) < gate])
