"""filterpy's square-root Kalman filter, for error states whose size changes."""

import numpy as np
from filterpy.kalman import SquareRootKalmanFilter

from aff_onboard.arrays import Floats, Ints
from aff_onboard.estimation.algebra.information import invert, side_by_side, triangularise

_KEPT_SIZES = 8  # a steady filter uses three


class Kalman:
    """Holds no state from one call to the next. Roots are lower triangular: the covariance is root @ rootᵀ."""

    def __init__(self) -> None:
        self._by_size: dict[tuple[int, int], SquareRootKalmanFilter] = {}  # making one takes as long as a prediction

    def predicted(self, root: Floats, transition: Floats, noise_root: Floats) -> Floats:
        kalman = self._filter(root, 1)
        kalman.F, kalman.Q1_2[:] = transition, noise_root  # the Q setter refuses a singular matrix
        kalman.predict()
        return np.array(kalman.P1_2)

    def updated(self, root: Floats, partials: Floats, residual: Floats, noise_root: Floats) -> tuple[Floats, Floats]:
        """The step that the measurements call for, and the new root."""
        kalman = self._filter(root, len(residual))
        kalman.H = partials
        kalman.update(residual[:, None], noise_root)
        return np.array(kalman.x[:, 0]), np.array(kalman.P1_2)

    def _filter(self, root: Floats, measurement_count: int) -> SquareRootKalmanFilter:
        if (size := (len(root), measurement_count)) not in self._by_size:
            if len(self._by_size) == _KEPT_SIZES:
                self._by_size.clear()
            self._by_size[size] = SquareRootKalmanFilter(*size)
        kalman = self._by_size[size]
        kalman.x[:], kalman.P1_2[:] = 0.0, root  # the P setter would square the condition number
        return kalman


def squared_up(*roots: Floats) -> Floats:
    """One square root for the sum of these roots' covariances, which may be wide."""
    return triangularise(side_by_side(*roots).T).T if len(roots[0]) else np.zeros((0, 0))


def regression(root: Floats, given: Ints) -> Floats:
    """How each state's mean moves with the values of the `given` ones."""
    factor = triangularise(np.concatenate([root[given], root]).T)[: len(given)]
    return (invert(factor[:, : len(given)]) @ factor[:, len(given) :]).T
