"""Estimates against truth: errors, errors over their own sigmas, and the mission's verdict."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from aff_ground.tables.poses import Poses
from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimate import Mode
from aff_onboard.formation import Formation

MISSION_POSITION_M = 0.01
MISSION_ATTITUDE_RAD = float(np.radians(1 / 60))
ARCSEC_PER_RAD = float(np.degrees(1) * 3600)

# Each quantity's field of sigmas in an Estimate.
SIGMAS = {
    "position_m": "position_sigma_m",
    "attitude_rad": "attitude_sigma_rad",
    "clock_m": "clock_sigma_m",
    "velocity_m_s": "velocity_sigma_m_s",
    "angular_rate_rad_s": "angular_rate_sigma_rad_s",
}
PROTECTIONS = {"position_m": "position_protection_m", "attitude_rad": "attitude_protection_rad"}
_ROUNDING = 1e-6  # in metres or radians: a known value has a level of 0, and a table rounds it


@dataclass(frozen=True, slots=True)
class Errors:
    """Arrays of (epoch, craft, axis) by quantity. Where a value is known or missing, both are NaN."""

    modes: np.ndarray
    error: dict[str, Floats]
    sigma: dict[str, Floats]
    wrong_fix: Mask  # (epoch, craft)
    unprotected: Mask  # beyond a protection level
    can_fix: Mask | bool = True  # for each craft: it has receivers
    against_protection: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)  # each error's length and level

    def ratio(self, quantity: str) -> Floats:
        return self.error[quantity] / self.sigma[quantity]


def errors_of(formation: Formation | None, estimates: Poses, truth: Poses) -> Errors:
    """Row by row. Attitude errors are rotation vectors about the body axes."""
    error = {key: estimates.fields[key] - truth.fields[key] for key in SIGMAS if key != "attitude_rad"}
    estimated, true = estimates.fields["quaternion_xyzw"], truth.fields["quaternion_xyzw"]
    error["attitude_rad"] = np.full_like(error["position_m"], np.nan)
    if (both := np.isfinite(estimated + true).all(axis=2)).any():
        turn = Rotation.from_quat(true[both]).inv() * Rotation.from_quat(estimated[both])
        error["attitude_rad"][both] = turn.as_rotvec()
    against = {
        key: (np.linalg.norm(error[key], axis=2), estimates.fields[name][..., 0]) for key, name in PROTECTIONS.items()
    }
    unprotected = is_beyond(*against["position_m"]) | is_beyond(*against["attitude_rad"])

    sigma = {key: estimates.fields[name] for key, name in SIGMAS.items()}
    for key in SIGMAS:
        estimated_here = (sigma[key] > 1e-12) & np.isfinite(error[key])
        error[key], sigma[key] = (np.where(estimated_here, values[key], np.nan) for values in (error, sigma))
    modes = estimates.modes
    limit_rad = np.full(len(estimates.names), 0.0) if formation is None else _wrong_fix_rad(formation)
    can_fix = formation is None or np.array([bool(craft.receivers) for craft in formation.craft.values()])
    astray = np.abs(error["attitude_rad"]) > np.maximum(limit_rad[:, None], 6 * sigma["attitude_rad"])
    return Errors(modes, error, sigma, (modes == Mode.FIXED) & astray.any(axis=2), unprotected, can_fix, against)


def is_beyond(size: Floats, level: Floats) -> Mask:
    return size > level + _ROUNDING


def _wrong_fix_rad(formation: Formation) -> Floats:
    """A wrong integer turns a craft by at least about a wavelength over its antennas' span; allow a quarter of that."""
    spans_m = [np.linalg.norm(np.ptp(craft.receivers or [(0, 0, 0)], axis=0)) for craft in formation.craft.values()]
    limit_rad: Floats = formation.signal.wavelength_m / 4 / np.maximum(spans_m, 1e-3)
    return limit_rad


@dataclass(slots=True)
class Score:
    """Running totals, so that a run of any length is scored in constant memory. Counts are of craft-epochs."""

    epochs: int = 0
    first_fix_epoch: int | None = None  # when every craft was first fixed
    mode_counts: dict[str, int] = field(default_factory=dict)
    wrong_fixes: int = 0
    unprotected: int = 0
    worst_sigmas: float = 0.0  # of position, attitude and clock
    sums: dict[str, list[float]] = field(default_factory=dict)  # "mode/quantity": count, Σ error², Σ (error ÷ sigma)²

    def add(self, errors: Errors) -> None:
        all_fixed = np.flatnonzero((errors.modes == Mode.FIXED).all(axis=1, where=errors.can_fix))
        first = int(all_fixed[0]) + self.epochs if len(all_fixed) else None
        part = Score(len(errors.modes), first, {}, int(errors.wrong_fix.sum()), int(errors.unprotected.sum()))
        for mode in np.unique(errors.modes).tolist():
            rows = errors.modes == mode
            part.mode_counts[mode] = int(rows.sum())
            for quantity in SIGMAS:
                error, ratio = errors.error[quantity][rows], errors.ratio(quantity)[rows]
                totals = np.isfinite(error).sum(), np.nansum(error**2), np.nansum(ratio**2)
                part.sums[f"{mode}/{quantity}"] = [float(total) for total in totals]
        ratios = [np.nan_to_num(errors.ratio(key)) for key in ("position_m", "attitude_rad", "clock_m")]
        part.worst_sigmas = max(float(np.abs(ratio).max()) for ratio in ratios)
        self.merge(part)

    def merge(self, other: "Score") -> None:
        self.epochs += other.epochs
        self.first_fix_epoch = other.first_fix_epoch if self.first_fix_epoch is None else self.first_fix_epoch
        self.wrong_fixes += other.wrong_fixes
        self.unprotected += other.unprotected
        self.worst_sigmas = max(self.worst_sigmas, other.worst_sigmas)
        for mode, count in other.mode_counts.items():
            self.mode_counts[mode] = self.mode_counts.get(mode, 0) + count
        for key, totals in other.sums.items():
            self.sums[key] = [a + b for a, b in zip(self.sums.get(key, [0.0] * 3), totals, strict=True)]

    def rms_error(self, mode: str, quantity: str) -> float:
        """For each axis, over all craft; NaN if the mode never occurred."""
        return self._rms(mode, quantity, 1)

    def rms_ratio(self, mode: str, quantity: str) -> float:
        """Of error ÷ sigma: 1 for an honest estimator."""
        return self._rms(mode, quantity, 2)

    def _rms(self, mode: str, quantity: str, column: int) -> float:
        totals = self.sums.get(f"{mode}/{quantity}", [0.0] * 3)
        return float(np.sqrt(totals[column] / totals[0])) if totals[0] else float("nan")

    @property
    def fixed_share(self) -> float:
        return self.mode_counts.get(Mode.FIXED, 0) / max(1, sum(self.mode_counts.values()))

    @property
    def meets_mission(self) -> bool:
        """All fixed, never wrongly, and then within 1 cm and 1 arcmin RMS on each axis."""
        too_coarse = self.rms_error(Mode.FIXED, "position_m") > MISSION_POSITION_M
        too_coarse |= self.rms_error(Mode.FIXED, "attitude_rad") > MISSION_ATTITUDE_RAD
        return self.first_fix_epoch is not None and not self.wrong_fixes and not too_coarse

    def verdict(self) -> str:
        mission = f"Mission ({100 * MISSION_POSITION_M:g} cm, {ARCSEC_PER_RAD * MISSION_ATTITUDE_RAD / 60:g} arcmin)"
        if not self.fixed_share:
            return f"{mission}: not reached, since no craft was fixed"
        if self.first_fix_epoch is None:
            return f"{mission}: not reached, since the craft were never all fixed; {self.wrong_fixes} wrong fixes"
        fixed = f"all fixed at epoch {self.first_fix_epoch}"
        return f"{mission}: {'met' if self.meets_mission else 'MISSED'}; {fixed}, {self.wrong_fixes} wrong fixes"
