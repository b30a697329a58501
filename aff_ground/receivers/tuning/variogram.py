"""How an error changes with the time between two samples, and the white and Gauss-Markov parts that explain it.

Differences need no mean, so they work on phases, whose constants are unknown.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from aff_onboard.arrays import Floats, Ints
from aff_onboard.estimation.algebra.robust import robust_sigma

_LONGEST_SHARE = 3  # of the run: a longer lag has too few separate samples
_MOST_PAIRS = 400  # of epochs, for each lag
_WILD_SIGMAS = 8.0  # a larger difference is a fault. Real errors have tails up to here, which the model must cover
_TIMES = 48  # correlation times tried, from one interval to the whole run
_BELOW_WEIGHT, _REWEIGHTINGS = 3.0, 4  # a model under the data is overconfident; one over them only slow
_LEAST_GROWTH = 1.7  # in variance, from the shortest lag to the longest: less is within a short run's chance
_RANK_SHARE = 1e-9


@dataclass(frozen=True, slots=True)
class Variogram:
    lag_s: Floats
    change_m: Floats  # RMS of one channel's change over each lag


@dataclass(frozen=True, slots=True)
class ErrorFit:
    white_m: float
    correlated_m: float
    time_s: float
    measured: Variogram

    @property
    def modelled_m(self) -> Floats:
        growth = -np.expm1(-self.measured.lag_s / self.time_s)
        return np.asarray(np.sqrt(2 * self.white_m**2 + 2 * self.correlated_m**2 * growth))


def measure(time_s: Floats, error_m: Floats, arc: Ints, *unknowns: Floats) -> Variogram | None:
    """`error_m` and `arc` are (epoch, channel). The `unknowns` have each epoch's partials by what the errors cannot be
    told from, such as the pose; only what is left over counts. None if nothing is.
    """
    lags_s, changes_m = [], []
    for lag in np.unique(np.geomspace(1, max(1, len(time_s) // _LONGEST_SHARE), 10).round().astype(int)):
        later = np.unique(np.linspace(lag, len(time_s) - 1, _MOST_PAIRS).astype(int))
        change_m = np.where(arc[later] == arc[later - lag], error_m[later] - error_m[later - lag], np.nan)
        if unknowns:
            change_m = _left_over(change_m, np.concatenate([each[later] for each in unknowns], axis=2))
        if (sound := np.abs(change_m) <= _WILD_SIGMAS * robust_sigma(change_m)).any() and change_m[sound].any():
            lags_s.append(np.median(time_s[later] - time_s[later - lag]))
            changes_m.append(np.sqrt(np.mean(change_m[sound] ** 2)))
    return Variogram(np.array(lags_s), np.array(changes_m)) if lags_s else None


def _left_over(change_m: Floats, unknown: Floats) -> Floats:
    """Least-squares residuals, scaled back to the size of the errors themselves."""
    heard = np.isfinite(change_m)
    ways, sizes, _ = np.linalg.svd(unknown * heard[..., None], full_matrices=False)
    ways = ways * (sizes > _RANK_SHARE * sizes[:, :1])[:, None]
    known_m = np.nan_to_num(change_m)
    redundancy = 1 - np.vecdot(ways, ways)
    residual_m = known_m - np.matvec(ways, np.vecmat(known_m, ways))
    return np.where(heard & (redundancy > 0.01), residual_m / np.sqrt(np.maximum(redundancy, 0.01)), np.nan)


def fit(measured: Variogram, given_time_s: float | None = None) -> ErrorFit:
    lag_s, variance_m2 = measured.lag_s, measured.change_m**2 / 2
    if variance_m2[len(lag_s) // 2 :].mean() < _LEAST_GROWTH * variance_m2[0]:
        return ErrorFit(float(np.sqrt(variance_m2.mean())), 0.0, float(lag_s[-1]), measured)
    trials = []
    for time_s in (
        np.geomspace(lag_s[0], _LONGEST_SHARE * lag_s[-1], _TIMES) if given_time_s is None else [given_time_s]
    ):
        design = np.column_stack([np.ones(len(lag_s)), -np.expm1(-lag_s / time_s)]) / variance_m2[:, None]
        weight = np.ones(len(lag_s))
        for _ in range(_REWEIGHTINGS):
            parts_m2 = nnls(design * weight[:, None], weight)[0]
            weight = np.where(design @ parts_m2 < 1, _BELOW_WEIGHT, 1.0)
        trials.append((np.linalg.norm(weight * (design @ parts_m2 - 1)), time_s, *np.sqrt(parts_m2)))
    _, time_s, white_m, correlated_m = min(trials)
    # Some white noise is needed, or the filter would take a channel's every wobble as exact.
    return ErrorFit(float(max(white_m, measured.change_m[0] / 2)), float(correlated_m), float(time_s), measured)
