"""Tests of the error model. Range less phase shows a range's errors with no pose and no clock, so those tests work even
where nothing is solved. They all use medians, since faults must not pass for a wrong file.
"""

import math

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.channels import key_on, signal_on
from aff_onboard.estimate import FileWarning
from aff_onboard.estimation.algebra.robust import robust_sigma
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS
from aff_onboard.estimation.coupled.watch.findings import Finding
from aff_onboard.estimation.coupled.watch.window import Series
from aff_onboard.estimation.model.geometry import Geometry

# A size must exceed the file's by this factor, and then by 5 of its own sigmas. That of a median of n differences is
# 1.4 ÷ √n. The factor keeps a file that is nearly right from a warning, and costs at most a third in sigma.
_TOLERATED, _CHANCE = 1.3, 5 * 1.4
_MARGIN_SIGMAS = 2 * 1.4  # a measured sigma is used with two of its own sigmas added
_LEAST_SAMPLES = 24
_LAG_SHARE = 4  # the longest lag is this share of the window, so that each channel gives three separate differences
_IRRELEVANT_SHARE = 0.1  # of the declared sigma
_DRIFT_SIGMAS = 9.0  # Student's t with the paper's 16 spare channels: 1e-7
_LEAST_RESIDUAL_EPOCHS = 48  # over twice the longest that a receiver stays noisy after a relock
# Two residuals in a row share a sign half the time if they are white; the paper's 4 spare phases over 48 epochs put a
# sigma of 0.036 on that.
_SAME_SIGN_SHARE, _TRIAL_SHARE, _PLAIN_SHARE = 0.75, 0.62, 0.7


class RangeErrors:
    """Range less phase on each channel of a band, with its slips and outliers taken out."""

    def __init__(self, geometry: Geometry, series: Series, band: int = 0) -> None:
        series, self._band = series.only(geometry.channels.band == band), band
        self._geometry, self._signal, self._series = geometry, signal_on(geometry.formation.signal, band), series
        apart_m, rows = series.range_m - series.phase_m, np.arange(len(series.time_s))[:, None]
        before = np.maximum.accumulate(np.where(np.isfinite(apart_m), rows, 0), axis=0)[:-1]  # each channel's last
        steps_m = np.where(series.broken[1:], np.nan, apart_m[1:] - np.take_along_axis(apart_m, before, axis=0))
        self._steps_m = np.where(steps_m == 0, np.nan, steps_m)  # a frozen channel says nothing
        self._spans_s = series.time_s[1:, None] - series.time_s[before]
        self.count = int(np.isfinite(self._steps_m).sum())
        self._step_m = robust_sigma(self._steps_m)
        self._sound = np.abs(self._steps_m) < GATE_SIGMAS * self._step_m

    def _declared_m2(self, lag_s: Floats | float) -> Floats:
        """What the file's drifting errors add to the variance of a difference over this lag."""
        signal = self._signal
        drifting = (
            (signal.range_correlated_sigma_m, signal.range_correlated_time_s),
            (signal.phase_correlated_sigma_m, signal.phase_correlated_time_s),
            (signal.range_bias_sigma_m, signal.range_bias_time_s or np.inf),
        )
        drift_m2 = 2 * (signal.range_drift_m_s * np.asarray(lag_s)) ** 2
        return np.asarray(drift_m2 + sum(-2 * sigma_m**2 * np.expm1(-lag_s / time_s) for sigma_m, time_s in drifting))

    def noise(self) -> Finding | None:
        """Of all the ranges, or of one craft's receiver."""
        channels, sigma_m = self._geometry.channels, self._series.sigma_m[:, 1:]
        ratio = self._steps_m / np.sqrt(2 * (sigma_m[0] ** 2 + sigma_m[1] ** 2) + self._declared_m2(self._spans_s))
        factors = {name: _excess(ratio[:, own]) for name, own in zip(channels.names, channels.received_by, strict=True)}
        overall, worst = _excess(ratio), max(factors, key=factors.__getitem__)
        if not (overall or factors[worst]):
            return None
        own = channels.received_by[channels.names.index(worst)]
        alone = factors[worst] > _TOLERATED * robust_sigma(np.delete(ratio, own, axis=1)) * _TOLERATED
        factor = factors[worst] if alone or not overall else overall
        white_m = robust_sigma(self._steps_m[:, own if alone else slice(None)]) / math.sqrt(2)
        cause = (
            f"the ranges{channels.on_band(self._band)} scatter by {white_m:.2g} m, {factor:.1f} times what is "
            "declared; `aff tune` measures it"
        )
        wide_m = _margin(ratio[:, own] if alone else ratio) * max(factor * self._signal.range_sigma_m, white_m)
        wide_m *= self._geometry.formation.signal.range_sigma_m / self._signal.range_sigma_m  # as band 1's
        warning = FileWarning(worst * alone, key_on(self._band, "range_sigma_m"), cause)
        return Finding([warning], {"signal.range_sigma_m": wide_m})

    def drift(self) -> tuple[Finding | None, Floats]:
        """A craft's ranges against its phases, which shows on its channels as a clock does; and each channel's rate."""
        channels, spans_s = self._geometry.channels, (self._spans_s * self._sound).sum(axis=0)
        heard = spans_s > self._series.time_s[-1] / 2
        rates_m_s = np.where(self._sound, self._steps_m, 0.0).sum(axis=0)[heard] / spans_s[heard]
        design = channels.incidence[heard]
        by_craft_m_s, _, rank, _ = np.linalg.lstsq(design, rates_m_s)
        if len(rates_m_s) <= rank:
            return None, np.zeros(len(channels))
        # The scatter between channels allows for correlated errors; the white noise bounds it from below.
        scatter_m_s = math.sqrt(((rates_m_s - design @ by_craft_m_s) ** 2).sum() / (len(rates_m_s) - rank))
        scatter_m_s = max(scatter_m_s, self._step_m / spans_s.max())
        by_craft_m_s -= by_craft_m_s[0] if len(by_craft_m_s) == 2 else np.median(by_craft_m_s)
        craft = int(np.abs(by_craft_m_s).argmax())
        rate_m_s, sigma_m_s = by_craft_m_s[craft], scatter_m_s / math.sqrt(max(1, channels.touches[heard, craft].sum()))
        if abs(rate_m_s) < _DRIFT_SIGMAS * math.hypot(sigma_m_s, self._signal.range_drift_m_s) or not self._is_steady(
            craft, rate_m_s
        ):
            return None, np.zeros(len(channels))
        cause = f"its ranges drift from its phases by {1e3 * rate_m_s:+.2g} mm/s; drive both from one clock"
        warning = FileWarning(channels.names[craft], "signal.range_drift_m_s", cause)
        return Finding(
            [warning], {"signal.range_drift_m_s": 3 * abs(float(rate_m_s))}
        ), channels.incidence @ by_craft_m_s

    def _is_steady(self, craft: int, rate_m_s: float) -> bool:
        """A drift shows in both halves of the window, and a slip of all a craft's phases in only one."""
        signs = self._geometry.channels.incidence[:, craft]
        moved_m, spans_s = np.where(self._sound, self._steps_m, 0.0) @ signs, (self._spans_s * self._sound) @ signs**2
        halves = zip(np.array_split(moved_m, 2), np.array_split(spans_s, 2), strict=True)
        return all(moved.sum() / rate_m_s > spans.sum() / 2 for moved, spans in halves)

    def correlation(self, drift_m_s: Floats) -> Finding | None:
        """White errors differ as much over one epoch as over many."""
        lag, steps_m = len(self._steps_m) // _LAG_SHARE, self._steps_m - drift_m_s * self._spans_s
        total_m = np.cumsum(np.where(self._sound, steps_m, 0.0), axis=0)
        breaks = np.cumsum(self._series.broken[1:] | (np.isfinite(steps_m) & ~self._sound), axis=0)
        if lag < 2:
            return None
        over_m = np.where((breaks[lag:] == breaks[:-lag]) & self._sound[lag:], total_m[lag:] - total_m[:-lag], np.nan)
        separate, lag_s = np.isfinite(over_m).sum() / lag, float(self._series.time_s[lag])
        if separate < _LEAST_SAMPLES:
            return None
        size_m, expected_m = robust_sigma(over_m), math.sqrt(self._step_m**2 + self._declared_m2(lag_s))
        floor_m = _IRRELEVANT_SHARE * self._signal.range_sigma_m
        if size_m < max(expected_m * (_TOLERATED + _CHANCE / math.sqrt(separate)), floor_m):
            return None
        cause = (
            f"the range errors{self._geometry.channels.on_band(self._band)} are not white: they change by "
            f"{self._step_m:.2g} m in an epoch, but {size_m:.2g} m in {lag_s:.3g} s; `aff tune` measures them"
        )
        # What is slower than the window cannot be seen, so allow as much again that is constant; and whatever
        # correlates the ranges does the same to the phases.
        sigma_m, time_s = max(self._signal.range_sigma_m, 2 * size_m), 2 * _LAG_SHARE * lag_s
        widened = {
            "signal.range_correlated_sigma_m": sigma_m,
            "signal.range_correlated_time_s": time_s,
            "signal.range_bias_sigma_m": sigma_m,
        }
        widened |= {
            "signal.phase_correlated_sigma_m": 2 * self._signal.phase_sigma_m,
            "signal.phase_correlated_time_s": time_s,
        }
        return Finding([FileWarning("", key_on(self._band, "range_correlated_sigma_m"), cause)], widened)


def _margin(samples: Floats) -> float:
    return 1 + _MARGIN_SIGMAS / math.sqrt(np.isfinite(samples).sum())


def _excess(ratio: Floats) -> float:
    """The size of values that should have unit variance, if it is beyond doubt larger; else 0."""
    count = int(np.isfinite(ratio).sum())
    size = robust_sigma(ratio) if count >= _LEAST_SAMPLES else 0.0
    return size if size > _TOLERATED + _CHANCE / math.sqrt(max(count, 1)) else 0.0


def phase_noise(geometry: Geometry, series: Series, band: int = 0) -> Finding | None:
    """From one epoch to the next, in every quarter of the window, so that no passing fault counts."""
    channels, sigmas_m = geometry.channels, geometry.formation.signal.of_each_band("phase_sigma_m")
    ratio = np.diff(series.residual_m[1] / series.sigma_m[1], axis=0)[:, channels.band == band] / math.sqrt(2)
    if len(ratio) < _LEAST_RESIDUAL_EPOCHS - 1 or not all(_excess(part) for part in np.array_split(ratio, _LAG_SHARE)):
        return None
    factor = robust_sigma(ratio)
    cause = (
        f"the phases{channels.on_band(band)} scatter by {factor * sigmas_m[band]:.2g} m, {factor:.1f} times what is "
        "declared; `aff tune` measures it"
    )
    warning = FileWarning("", key_on(band, "phase_sigma_m"), cause)
    return Finding([warning], {"signal.phase_sigma_m": _margin(ratio) * (factor * sigmas_m[0])})


def lasting_phase_residual_m(series: Series, of_a_trial: bool = False) -> float:
    """The size of the phase residuals if they are not white, and matter; else 0. A trial's biases whiten them much."""
    residual_m = series.residual_m[1]
    products = residual_m[1:] * residual_m[:-1]
    if np.isfinite(products).any(axis=1).sum() < _LEAST_RESIDUAL_EPOCHS - 1:
        return 0.0
    lasting = (products > 0).sum() > (_TRIAL_SHARE if of_a_trial else _SAME_SIGN_SHARE) * np.isfinite(products).sum()
    plain = lasting and robust_sigma(residual_m / series.sigma_m[1]) > _PLAIN_SHARE
    return robust_sigma(residual_m) if plain else 0.0
