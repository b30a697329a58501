"""Every rotation R that fits measurements of the form aᵀ R b, mirror solutions included."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.rotations import rotation_of, skew

_SAME_RAD = 0.1  # the accuracy that the paper reports of its crude solution
_SETTLED_RAD = 0.1 * _SAME_RAD
# Levenberg-Marquardt. The damping starts at 1% of the information's trace and may fall to 0.01%; it falls slower
# than it rises. These change the count of iterations, not the minima.
_LEAST_DAMPING, _FIRST_BOLDNESS, _BOLDER, _WARIER, _MAX_ITERATIONS = 1e-4, 1e-2, 3.0, 8.0, 20
_NO_INFORMATION = 1e-12  # keeps the step defined for a craft with no rows


@cache
def _starts() -> Floats:
    """24 evenly spread rotations, tilted so that none sits on a saddle of a symmetric layout."""
    starts: Floats = (Rotation.create_group("O") * Rotation.from_rotvec([0.21, 0.13, 0.17])).as_matrix()
    return starts


def bilinear_rows(a: Floats, b: Floats, measured: Floats | float, sigma: float) -> Floats:
    """Rows of unit variance on the nine elements of R, ending in the right-hand side."""
    design = (np.atleast_2d(a)[:, :, None] * np.atleast_2d(b)[:, None, :]).reshape(-1, 9)
    rows: Floats = np.column_stack([design, np.broadcast_to(measured, len(design))]) / sigma
    return rows


def fit_rotations(problems: list[Floats]) -> list[list[tuple[float, Floats]]]:
    """For each set of `bilinear_rows`, the distinct local minima as (chi-square, R), best first."""
    normal = np.stack([rows.T @ rows for rows in problems])[:, None]
    damping = (_LEAST_DAMPING * np.trace(normal[..., :9, :9], axis1=2, axis2=3) + _NO_INFORMATION)[
        ..., None, None
    ] * np.eye(3)
    rotations = np.tile(_starts(), (len(problems), 1, 1, 1))
    shape = rotations.shape[:2]

    def cost(candidates: Floats) -> tuple[Floats, Floats]:
        elements = np.concatenate([candidates.reshape(*shape, 9), np.full((*shape, 1), -1.0)], axis=2)
        gradient = np.matvec(normal, elements)
        return np.vecdot(elements, gradient), gradient[..., :9]

    chi_square, gradient = cost(rotations)
    boldness = np.full(shape, _FIRST_BOLDNESS)
    for _ in range(_MAX_ITERATIONS):  # from all starts at once
        partials = (skew(np.eye(3)) @ rotations[:, :, None]).reshape(*shape, 3, 9)
        information = partials @ normal[..., :9, :9] @ partials.swapaxes(2, 3) + damping / boldness[..., None, None]
        step_rad = -np.linalg.solve(information, partials @ gradient[..., None])[..., 0]
        trial = rotation_of(step_rad.reshape(-1, 3)).reshape(rotations.shape) @ rotations
        trial_chi_square, trial_gradient = cost(trial)
        better = trial_chi_square <= chi_square
        rotations[better], gradient[better] = trial[better], trial_gradient[better]
        chi_square[better] = trial_chi_square[better]
        boldness = np.where(better, np.minimum(_BOLDER * boldness, 1.0), boldness / _WARIER)
        if np.abs(step_rad).max() < _SETTLED_RAD:
            break
    return [_distinct(costs, fits) for costs, fits in zip(chi_square, rotations, strict=True)]


def _distinct(chi_square: Floats, rotations: Floats) -> list[tuple[float, Floats]]:
    order = chi_square.argsort()
    elements = rotations[order].reshape(-1, 9)
    same = elements @ elements.T > 1 + 2 * np.cos(_SAME_RAD)  # the trace of the rotation between two
    return [(float(chi_square[i]), rotations[i]) for i in order[~np.tril(same, -1).any(axis=1)]]
