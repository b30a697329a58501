"""A start over several epochs: ranges averaged along the carrier (Hatch), which follows the craft as they move."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from aff_onboard.arrays import NS_PER_S
from aff_onboard.epoch import Epoch
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.stored import Stored

_LEAST_EPOCHS = 4  # a start that fails for fewer has met an outlier, which an average would only spread
_MOST_EPOCHS = 4096  # the memory fades over this many, so that a slip too small to see does not last for ever


class RangeAverager(Stored):
    STORED: ClassVar = {"averaged": "_sums", "averaged_since_ns": "_since_ns"}

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._signal = geometry, geometry.formation.signal
        self._sums = np.zeros((3, len(geometry.channels)))  # of range − phase: its count, weight and mean
        self._since_ns: int | None = None

    def clear(self) -> None:
        self._sums, self._since_ns = np.zeros_like(self._sums), None

    def averaged(self, epoch: Epoch) -> Epoch:
        """Take an epoch that no estimate has used, and return it with the ranges of all such epochs in a row."""
        sigma_m, phase_m = (
            epoch.sigmas_m(self._geometry.nominal_sigma_m),
            epoch.phase_cycles * self._signal.wavelength_m,
        )
        apart_m, (count, weight, mean_m) = epoch.range_m - phase_m, self._sums
        heard = np.isfinite(apart_m)
        broken = epoch.lock_lost | (np.abs(apart_m - mean_m) > GATE_SIGMAS * np.sqrt(2) * self._scatter_m(sigma_m[0]))
        count, weight = count * ~broken + heard, weight * ~broken * (1 - 1 / _MOST_EPOCHS) + heard / sigma_m[0] ** 2
        gain = heard / np.maximum(weight * sigma_m[0] ** 2, 1.0)
        mean_m = mean_m + gain * np.nan_to_num(apart_m - mean_m)
        self._sums = np.array([count, weight, mean_m])
        self._since_ns = epoch.time_ns if self._since_ns is None else self._since_ns
        if not (ready := heard & (count >= _LEAST_EPOCHS)).any():
            return epoch
        variance_m2 = (
            1 / np.where(ready, weight, 1.0) + sigma_m[1] ** 2 + self._stale_m2(epoch.time_ns - self._since_ns)
        )
        ready &= variance_m2 < sigma_m[0] ** 2
        return replace(
            epoch,
            range_m=np.where(ready, phase_m + mean_m, epoch.range_m),
            range_sigma_m=np.where(ready, np.sqrt(variance_m2), sigma_m[0]),
        )

    def _scatter_m(self, sigma_m: np.ndarray) -> np.ndarray:
        return np.asarray(np.hypot(sigma_m, self._signal.range_correlated_sigma_m))

    def _stale_m2(self, span_ns: int) -> float:
        """How far the lasting errors may have moved from their mean over the span."""
        signal, span_s = self._signal, span_ns / NS_PER_S
        drifting = (
            (signal.range_correlated_sigma_m, signal.range_correlated_time_s),
            (signal.phase_correlated_sigma_m, signal.phase_correlated_time_s),
            (signal.range_bias_sigma_m, signal.range_bias_time_s or np.inf),
        )
        # A random walk's end differs from its mean by a third of its variance.
        moved_m2 = sum(sigma_m**2 * min(1.0, 2 * span_s / time_s / 3) for sigma_m, time_s in drifting)
        return float(moved_m2 + 2 * (signal.range_drift_m_s * span_s / 2) ** 2)
