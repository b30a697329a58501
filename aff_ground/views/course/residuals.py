"""Each channel's residuals as statistics, in bounded memory and from unpooled epochs."""

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimate import Estimate

MAX_LAG_EPOCHS = 40
_BINS = 31
_SAMPLE_CELLS = 200_000
_LEAST_PAIRS = 10  # a correlation of fewer says nothing


def residuals_of(estimates: list[Estimate], wavelength_m: Floats | float) -> tuple[Floats, Mask]:
    """Residuals (epoch, range or phase, channel) in metres, and which of them were used as they stand."""
    residual_m, used = np.array([e.residual_m for e in estimates]), np.array([e.used for e in estimates])
    # A slip that was repaired at once is used, with its whole jump as its residual.
    used[:, 1] &= np.abs(residual_m[:, 1]) < wavelength_m / 4
    return residual_m, used & np.isfinite(residual_m)


class ResidualStatistics:
    """Arrays end in (range or phase, channel). `add` replaces them, so a shallow copy is safe on another thread."""

    def __init__(self, channel_count: int) -> None:
        shape = (2, channel_count)
        self.measured: Floats = np.zeros(shape)
        self._lag_sums: Floats = np.zeros((MAX_LAG_EPOCHS + 1, 4, *shape))  # pairs, Σ earlier, Σ later, Σ product
        self._tail_m: Floats = np.full((MAX_LAG_EPOCHS, *shape), np.nan)
        self._sample_m: Floats = np.zeros((0, *shape))
        self._lots: Floats = np.zeros(0)
        self._most, self._random = max(500, _SAMPLE_CELLS // max(1, 2 * channel_count)), np.random.default_rng(0)

    def add(self, residual_m: Floats, used: Mask) -> None:
        self.measured = self.measured + np.isfinite(residual_m).sum(axis=0)
        new_m = np.where(used, residual_m, np.nan)
        joined_m = np.concatenate([self._tail_m, new_m])
        present, value_m = np.isfinite(joined_m) * 1.0, np.nan_to_num(joined_m)
        pairs = (present, present), (value_m, present), (present, value_m), (value_m, value_m)
        self._lag_sums = self._lag_sums + [
            [np.einsum("ekc,ekc->kc", a[start : start + len(new_m)], b[MAX_LAG_EPOCHS:]) for a, b in pairs]
            for start in range(MAX_LAG_EPOCHS, -1, -1)
        ]
        self._tail_m = joined_m[-MAX_LAG_EPOCHS:]
        # Drawn by lot, since every nth epoch would alias a periodic error.
        lots = np.append(self._lots, self._random.random(len(new_m)))
        kept = np.argsort(lots)[: self._most]
        self._lots, self._sample_m = lots[kept], np.concatenate([self._sample_m, new_m])[kept]

    @property
    def used(self) -> Floats:
        return np.asarray(self._lag_sums[0, 0])

    @property
    def mean_m(self) -> Floats:
        return np.asarray(self._lag_sums[0, 1] / np.where(self.used > 0, self.used, np.nan))

    @property
    def rms_m(self) -> Floats:
        return np.asarray(np.sqrt(self._lag_sums[0, 3] / np.where(self.used > 0, self.used, np.nan)))

    def autocorrelation(self, kind: int, channel: int) -> Floats:
        """About the mean, for lags from 0, over the pairs of epochs at which both were used."""
        count, earlier, later, product = self._lag_sums[:, :, kind, channel].T
        count = np.where(count >= _LEAST_PAIRS, count, np.nan)
        covariance = product / count - earlier * later / count**2
        return np.asarray(covariance / (covariance[0] if covariance[0] > 0 else np.nan))

    def histogram(self, kind: int, channel: int) -> tuple[Floats, Floats]:
        """Shares, and their bins' edges in metres: even about zero, so that a bias shows. End bins hold the tails."""
        sample_m = self._sample_m[:, kind, channel]
        sample_m = sample_m[np.isfinite(sample_m)]
        reach_m = (1.3 * float(np.quantile(np.abs(sample_m), 0.98)) if len(sample_m) else 0) or 1e-6
        counts, edges_m = np.histogram(np.clip(sample_m, -reach_m, reach_m), _BINS, (-reach_m, reach_m))
        return counts / max(1, len(sample_m)), edges_m
