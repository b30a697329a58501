"""Writing down the causes that the filter's own watch on the file has named and measured."""

import numpy as np
from scipy.spatial.transform import Rotation

from aff_ground.studies.smoother import Smoothed
from aff_onboard.arrays import rms
from aff_onboard.errors import RunError
from aff_onboard.estimate import FileWarning
from aff_onboard.estimation.coupled.watch.findings import changed
from aff_onboard.estimation.model.hypothesis import Changes
from aff_onboard.estimation.model.terms.wavelength import WAVELENGTH_ERROR
from aff_onboard.formation import Formation

_MARGIN = 2.0  # on what one run has measured


def with_causes(formation: Formation, solution: Smoothed, notes: list[str]) -> Formation:
    """Raises RunError for one that must be mended on the bench."""
    for warning in solution.warnings:
        formation = changed(formation, _changes(warning, formation, solution))
        if warning.key == "signal.wavelength_m":
            notes.append("wavelength_m is only measured: write the carrier's exact value if you know it")
        elif warning.key in ("signal.range_drift_m_s", "orbit", ""):
            notes.append(f"{warning.craft or warning.key}: {warning.cause}".lstrip(": "))
    return formation


def _changes(warning: FileWarning, formation: Formation, solution: Smoothed) -> Changes:
    key, name, working = warning.key, warning.craft, solution.formation
    table, _, field = key.rpartition(".")
    if key == "signal.wavelength_m":
        return {key: _rounded(formation.signal.wavelength_m + solution.biases[WAVELENGTH_ERROR][0], 6)}
    if key in ("signal.range_drift_m_s", "signal.antenna_sigma_m"):
        return {key: _rounded(getattr(working.signal, field))}
    if key == "orbit" and working.orbit is not None:  # only a better state mends it, but a wide prior is true
        return {f"orbit.{sigma}": getattr(working.orbit, sigma) for sigma in ("position_sigma_m", "velocity_sigma_m_s")}
    if not name or key.startswith("signal."):
        return {}
    declared, used = formation.craft[name], working.craft[name]
    if field == "mounting_xyzw" and declared.star_tracker and used.star_tracker:
        block = f"star_tracker {name}"
        mounting = Rotation.from_rotvec(solution.biases[block]) * Rotation.from_quat(used.star_tracker.mounting_xyzw)
        sigma_rad = max(declared.star_tracker.alignment_sigma_rad, _MARGIN * solution.bias_sigmas[block].max())
        rounded = tuple(np.round(mounting.as_quat(canonical=True), 7).tolist())
        return {key: rounded, f"{table}.alignment_sigma_rad": _rounded(sigma_rad)}
    if field == "latency_s" and declared.star_tracker:
        block = f"star_tracker latency {name}"
        latency_s = round(declared.star_tracker.latency_s + float(solution.biases[block][0]), 5)
        return {key: latency_s, f"{table}.latency_sigma_s": _rounded(_MARGIN * solution.bias_sigmas[block][0])}
    if field in ("scale_sigma", "bias_sigma_rad_s"):
        block = f"gyro scale {name}" if field == "scale_sigma" else f"gyro {name}"
        return {key: _rounded(rms(np.hypot(solution.biases[block], solution.bias_sigmas[block])))}
    if field == "bias_time_s" and used.gyro:
        return {key: used.gyro.bias_time_s, f"{table}.bias_sigma_rad_s": _rounded(used.gyro.bias_sigma_rad_s)}
    raise RunError(f"{name}: {warning.cause}. No error model can stand for that")


def _rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")
