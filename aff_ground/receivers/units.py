"""Whether one craft's ranges and phases are in the right units. Smaller faults are the estimator's to name."""

from collections.abc import Iterator

import numpy as np

from aff_onboard.arrays import Floats, Ints
from aff_onboard.channels import Channels, signal_on
from aff_onboard.estimation.algebra.robust import SIGMAS_PER_MEDIAN
from aff_onboard.signals import Signal

_LAGS = (1, 10, 100)
_LEAST_CHANGES = 6
_RATIO_TOLERANCE = 0.15
_RATIO_SCATTER = 0.5  # a wrong unit scales every change alike; noise, multipath and drift do not

Verdict = tuple[str, bool, str]


def judge_units(values: Floats, channels: Channels, craft: int) -> Iterator[Verdict]:
    """`values` is (packet, row, channel)."""
    own = np.arange(len(channels))[channels.received_by[craft]]
    for band in range(channels.band_count):
        chosen, signal = channels.band[own] == band, signal_on(channels.formation.signal, band)
        for check, ok, text in _judge_band(values[..., chosen], channels, own[chosen], signal):
            yield check + channels.on_band(band), ok, text


def _judge_band(values: Floats, channels: Channels, own: Ints, signal: Signal) -> Iterator[Verdict]:
    range_m, cycles, locks = values[:, 0], values[:, 1], np.cumsum(values[:, -1], axis=0)
    stated_m = float(np.hypot(signal.range_sigma_m, signal.range_correlated_sigma_m))

    # Two antennas of a craft cannot differ in range by more than their spacing.
    same_link = np.diff(channels.link[own]) == 0
    spacing_m = np.linalg.norm(np.diff(channels.rx_body_m[own], axis=0), axis=1)[same_link]
    apart_m = np.diff(range_m, axis=1)[:, same_link]
    sigma_m = max(stated_m, _white_noise(apart_m) / 2**0.5)
    excess = np.abs(apart_m) / (spacing_m + 6 * np.hypot(sigma_m, signal.range_bias_sigma_m))
    if np.isfinite(excess).any() and np.mean(excess[np.isfinite(excess)] > 1) > 0.3:
        yield "range", False, "antennas differ in range by more than their spacing; is range_m in metres?"
    if np.isfinite(cycles).any():
        yield _agreement(range_m, cycles, locks, sigma_m, signal.wavelength_m)


def _white_noise(values: Floats) -> float:
    """From second differences down each column, which smooth motion hardly enters."""
    sizes = np.abs(np.diff(values, 2, axis=0))
    sizes = sizes[np.isfinite(sizes)]
    return float(SIGMAS_PER_MEDIAN * np.median(sizes) / 6**0.5) if len(sizes) >= _LEAST_CHANGES else 0.0


def _agreement(range_m: Floats, cycles: Floats, locks: Floats, sigma_m: float, wavelength_m: float) -> Verdict:
    """Over time, a channel's phase must change as its range does. Medians keep slips and outliers out of it."""
    agrees = moved = apart = False
    for lag in _LAGS:
        changes_m = np.array([range_m[lag:] - range_m[:-lag], (cycles[lag:] - cycles[:-lag]) * wavelength_m])
        usable = np.isfinite(changes_m).all(axis=0) & (locks[lag:] == locks[:-lag])
        if usable.sum() < _LEAST_CHANGES:
            continue
        by_range, by_phase = np.median(np.abs(changes_m[:, usable]), axis=1)
        moved |= by_range > 8 * sigma_m
        apart |= by_phase - by_range > 5 * sigma_m and by_phase > 2 * by_range
        # A steady drift of range from phase can pass for a scale, unless each channel's usual change is taken out.
        usual_m = np.nanmedian(np.where(usable | ~usable.any(axis=0), np.nan_to_num(changes_m), np.nan), axis=1)
        for changes, telling in ((changes_m, False), (changes_m - usual_m[:, None], True)):
            if (ratio := _ratio(changes[:, usable], sigma_m)) is None:
                continue
            if abs(ratio - 1) <= _RATIO_TOLERANCE:
                agrees = True
            elif (cause := unit_mistake(ratio, wavelength_m)) or telling or abs(ratio) < 0.01:
                cause = cause or "check both units and wavelength_m"
                return "phase", False, f"changes {ratio:.3g} times as much as the range; {cause}"
    if moved and np.nanmax(np.abs(cycles)) <= 1:
        return "phase", False, "stays within one cycle while the range moves; it must be unwrapped"
    if agrees:
        return "phase", True, "changes as the range does"
    if apart:
        return "phase", False, "the phase moves while the range does not; is it in cycles, and is range_m in metres?"
    return "phase", True, "not compared with the range: too little moved"


def _ratio(changes_m: Floats, sigma_m: float) -> float | None:
    """Of the phases' changes to the ranges', if enough ranges moved and they all give much the same."""
    moved = np.abs(changes_m[0]) > 8 * sigma_m
    if moved.sum() < max(_LEAST_CHANGES, 0.1 * len(moved)):
        return None
    low, ratio, high = np.quantile(changes_m[1, moved] / changes_m[0, moved], (0.25, 0.5, 0.75))
    scale = ratio if abs(ratio - 1) <= _RATIO_TOLERANCE else min(abs(ratio), abs(ratio - 1))
    return float(ratio) if high - low <= _RATIO_SCATTER * scale else None


def unit_mistake(ratio: float, wavelength_m: float) -> str:
    units = {
        "cycles": 1.0,
        "metres": wavelength_m,
        "radians": 2 * np.pi,
        "degrees": 360.0,
        "millimetres": 1e3 * wavelength_m,
    }
    unit = next((name for name, scale in units.items() if abs(abs(ratio) / scale - 1) < _RATIO_TOLERANCE), None)
    causes = ["its sign is reversed: it must grow with distance"] if ratio < 0 and unit else []
    if unit not in (None, "cycles"):
        causes.append(f"it seems to be in {unit}, not cycles")
    return "; ".join(causes)
