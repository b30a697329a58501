"""The biases and the process noise that a run shows."""

from typing import Any

import numpy as np

from aff_ground.receivers.tuning.errors import MeasurementErrors
from aff_ground.studies.smoother import Smoothed
from aff_onboard.arrays import Floats, rms
from aff_onboard.channels import key_on, signal_on
from aff_onboard.config import validate
from aff_onboard.estimation.algebra.robust import robust_sigma
from aff_onboard.estimation.model.model import Model
from aff_onboard.formation import Formation

_MEASURED_CYCLES = 0.03  # a line bias known this well is worth writing down, since the integers can be fixed on it
_BEYOND_SIGMAS = 3.0  # a bias within this of what is known of it is not taken as found
# A real acceleration lasts, so its peaks must pass as ordinary; and a quiet run does not vouch for a rougher one.
_ACCELERATION_MARGIN, _LEAST_ACCELERATION_SHARE = 1.5, 0.1


def changed(formation: Formation, section: str, **values: Any) -> Formation:
    table = formation.model_dump()
    table[section] |= {key: float(f"{value:.3g}") if key != "wavelength_m" else value for key, value in values.items()}
    return validate(Formation, table, "the tuned formation")


def changed_on(formation: Formation, band: int, **values: float) -> Formation:
    """One band's sigmas. The others keep what they had, even where they took it from band 1."""
    table, signal = formation.model_dump(), formation.signal
    bands = [table["signal"], *table["signal"]["more_bands"]]
    for key, value in values.items():
        for each, had in zip(bands, signal.of_each_band(key), strict=True):
            each[key] = had
        bands[band][key] = float(f"{value:.3g}")
    return validate(Formation, table, "the tuned formation")


def with_range_biases(
    formation: Formation, band: int, errors: MeasurementErrors, sigma_m: float, span_s: float, notes: list[str]
) -> Formation:
    """What is left of the channels' means, beyond what their noise and correlated errors explain."""
    model, signal = Model(formation), signal_on(formation.signal, band)
    own = model.channels.band == band
    if not (heard := np.isfinite(errors.range_m).any(axis=0) & own).any():
        return formation
    mean_m = np.nanmedian(errors.range_m[:, heard], axis=0)
    # Distances and clocks come from the ranges themselves, so what they would explain cannot be counted.
    unknown = np.hstack([errors.by_clock[0], errors.by_pose.mean(axis=0)[:, ~model.freedom.is_angle]])[heard]
    if sigma_m > np.hypot(signal.range_sigma_m, signal.range_correlated_sigma_m) / _BEYOND_SIGMAS / 10:
        unknown = np.hstack([errors.by_clock[0], errors.by_pose.mean(axis=0)])[heard]
        notes.append("the craft turned too little to show range biases that look like an attitude")
    if signal.range_drift_m_s:
        unknown = np.hstack([unknown, model.channels.incidence[heard]])
    solution, _, rank, _ = np.linalg.lstsq(unknown, mean_m, rcond=1e-2)
    if (spare := len(mean_m) - rank) < 1:
        return formation
    variance_m2 = ((mean_m - unknown @ solution) ** 2).sum() / spare
    noise_m2 = np.pi / 2 * signal.range_sigma_m**2 / np.isfinite(errors.range_m[:, own]).sum(axis=0).mean()
    spans = span_s / signal.range_correlated_time_s
    explained_m2 = noise_m2 + signal.range_correlated_sigma_m**2 * 2 * (spans + np.expm1(-spans)) / spans**2
    found = variance_m2 > explained_m2 + noise_m2 * _BEYOND_SIGMAS * np.sqrt(2 / spare)
    return changed_on(formation, band, range_bias_sigma_m=np.sqrt(variance_m2 - explained_m2) if found else 0.0)


def with_line_biases(
    formation: Formation, band: int, errors: MeasurementErrors, sigma_m: float, solution: Smoothed, notes: list[str]
) -> Formation:
    """Each receiver's phase less receiver 1's, as its distance from a whole cycle."""
    model, signal = Model(formation), signal_on(formation.signal, band)
    first = np.searchsorted(model.channels.link, model.channels.link)
    turns = np.nan_to_num(np.exp(2j * np.pi * ((errors.phase_m - errors.phase_m[:, first]) / signal.wavelength_m % 1)))
    turns = np.where(model.channels.band == band, turns, 0.0)
    by_receiver = turns.sum(axis=0) @ model.geometry.rx_antennas
    bias_m = np.where(by_receiver != 0, np.angle(by_receiver), 0.0) * signal.wavelength_m / (2 * np.pi)
    off_rad = np.where(turns != 0, np.angle(turns * (model.geometry.rx_antennas @ by_receiver).conj()), np.nan)
    scatter_m = robust_sigma(off_rad[:, model.channels.rx_antenna > 0]) * signal.wavelength_m / (2 * np.pi)
    known_m = float(np.hypot(sigma_m, scatter_m))
    suspect = any(warning.key == "signal.line_bias_sigma_m" for warning in solution.warnings)
    if not by_receiver.any():
        return formation
    if not known_m < _MEASURED_CYCLES * signal.wavelength_m:
        which = f"line biases{model.channels.on_band(band)}"
        notes.append(f"the craft turned too little, or the phases are too noisy, to measure the {which}")
        return changed_on(
            formation, band, line_bias_sigma_m=max(signal.line_bias_sigma_m, signal.wavelength_m * suspect)
        )
    as_declared = np.abs(bias_m).max() < _BEYOND_SIGMAS * np.hypot(signal.line_bias_sigma_m, known_m)
    if as_declared and signal.line_bias_sigma_m < _MEASURED_CYCLES * signal.wavelength_m:
        return formation
    if band:
        sizes_m = bias_m[(model.channels.rx_antenna > 0) @ model.geometry.rx_antennas * np.abs(by_receiver) > 0]
        notes.append(
            f"the line biases on band {band + 1} reach {np.abs(sizes_m).max():.2g} m. `line_biases_m` is band 1's, so "
            f"{key_on(band, 'line_bias_sigma_m')} now covers them; `aff calibrate` would take them out"
        )
        return changed_on(formation, band, line_bias_sigma_m=np.hypot(rms(sizes_m), known_m))
    table = formation.model_dump()
    shares = np.split(bias_m, np.cumsum([len(craft.receivers) for craft in formation.craft.values()]))
    for craft, own_m in zip(table["craft"].values(), shares, strict=False):
        craft["line_biases_m"] = np.round(own_m + (craft["line_biases_m"] or 0.0), 7).tolist() or None
    formation = validate(Formation, table, "the tuned formation")
    return changed_on(
        formation, band, line_bias_sigma_m=max(known_m, _MEASURED_CYCLES * signal.wavelength_m / _BEYOND_SIGMAS)
    )


def with_motion(formation: Formation, errors: MeasurementErrors, time_s: Floats) -> Formation:
    """From the changes of rate that gravity and reported thrust do not explain."""
    step_s = np.diff(time_s)[:, None]
    acceleration = errors.rate_change[1:] / np.maximum(step_s, np.sqrt(step_s))  # white within a second
    size, is_angle = np.array([rms(column) for column in acceleration.T]), Model(formation).freedom.is_angle
    learnt = {}
    for key, own in (("acceleration_m_s2", ~is_angle), ("angular_acceleration_rad_s2", is_angle)):
        if own.any():
            least = _LEAST_ACCELERATION_SHARE * getattr(formation.motion, key)
            learnt[key] = max(_ACCELERATION_MARGIN * float(np.nanmax(size[own])), least)
    return changed(formation, "motion", **learnt)
