"""Estimates against truth: errors, errors over their own sigmas, and the verdict by the paper's limits."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from aff_ground.offline.antenna_lines import about_measured_axes, across_lines
from aff_ground.offline.sighting import bearing_bounds_rad, bearing_errors_rad, bearing_sigmas_rad
from aff_ground.tables.poses import Poses
from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimate import Mode, distances_of
from aff_onboard.formation import Formation
from aff_onboard.satellites import CARRIERS_HZ, LIGHT_M_S

MISSION_POSITION_M = 0.01
MISSION_ATTITUDE_RAD = float(np.radians(1 / 60))
ARCSEC_PER_RAD = float(np.degrees(1) * 3600)
MOST_SIGMAS = 6.0  # a Gaussian error passes this twice in a billion
DESIGN_SIGMAS = 2.0  # a formation is designed for a limit that holds so many of its own sigmas
MODE_ORDER = ("fixed", "float", "range", "coast", "none")  # the best first

# Each quantity's field of sigmas in an Estimate.
SIGMAS = {
    "position_m": "position_sigma_m",
    "attitude_rad": "attitude_sigma_rad",
    "clock_m": "clock_sigma_m",
    "velocity_m_s": "velocity_sigma_m_s",
    "angular_rate_rad_s": "angular_rate_sigma_rad_s",
}
SCORED = (*SIGMAS, "distance_m", "bearing_rad")
PROTECTIONS = {"position_m": "position_protection_m", "attitude_rad": "attitude_protection_rad"}
_MISSION = {"position_m": MISSION_POSITION_M, "attitude_rad": MISSION_ATTITUDE_RAD}
_SATELLITE_FIX_M = LIGHT_M_S / CARRIERS_HZ["G"][1] / 4  # a quarter of their shortest carrier
_ROUNDING = 1e-6  # in metres or radians: a known value has a level of 0, and a table rounds it
_EXACT = 1e-12  # a sigma that is this small is of a known value
_ZERO = 1e-9  # a table with no sigmas shows what defines the frame only by its zeros
_COUNT, _ERROR2, _RATIO2, _WITH_SIGMA, _SIGMA2 = range(5)  # a score's totals: the last three, where there is a sigma


@dataclass(frozen=True, slots=True)
class Errors:
    """Arrays of (epoch, craft, axis) by quantity. Where a value is known or missing, both are NaN.

    An estimator may give a value with no sigma. A distance's axes are the other craft: each pair is there once, under
    the craft whose mode is the worse. A bearing is from the first craft, and has one axis: the whole angle.
    """

    modes: np.ndarray
    error: dict[str, Floats]
    sigma: dict[str, Floats]
    wrong_fix: Mask  # (epoch, craft)
    unprotected: Mask  # beyond a protection level
    can_fix: Mask | bool = True  # for each craft: it has receivers, of the radio or of satellites
    against_protection: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)  # each error's length and level

    def ratio(self, quantity: str) -> Floats:
        return self.error[quantity] / self.sigma[quantity]


def errors_of(formation: Formation | None, estimates: Poses, truth: Poses) -> Errors:
    """Row by row. Attitude errors are rotation vectors about the body axes."""
    modes, position_m, true_m = estimates.modes, estimates.fields["position_m"], truth.fields["position_m"]
    error = {key: estimates.fields[key] - truth.fields[key] for key in SIGMAS if key != "attitude_rad"}
    estimated, true = estimates.fields["quaternion_xyzw"], truth.fields["quaternion_xyzw"]
    error["attitude_rad"] = np.full_like(error["position_m"], np.nan)
    if (both := np.isfinite(estimated + true).all(axis=2)).any():
        turn = Rotation.from_quat(true[both]).inv() * Rotation.from_quat(estimated[both])
        error["attitude_rad"][both] = turn.as_rotvec()
    error["attitude_rad"] = across_lines(formation, error["attitude_rad"])
    against = {
        key: (np.linalg.norm(error[key], axis=2), estimates.fields[name][..., 0]) for key, name in PROTECTIONS.items()
    }
    unprotected = is_beyond(*against["position_m"]) | is_beyond(*against["attitude_rad"])
    error["attitude_rad"] = about_measured_axes(formation, error["attitude_rad"])

    sigma = {key: estimates.fields[name] for key, name in SIGMAS.items()}
    # Zeros for every coordinate of every craft stand for no sigmas; they must not hide the errors as known values do.
    sigma["position_m"] = np.where(sigma["position_m"].any(axis=(1, 2), keepdims=True), sigma["position_m"], np.nan)
    off_m = np.where(_holds_the_pair(modes), estimates.distance_m - distances_of(true_m)[0], np.nan)
    error["distance_m"], sigma["distance_m"] = off_m, estimates.fields["distance_sigma_m"]
    error["bearing_rad"], sigma["bearing_rad"] = bearing_errors_rad(position_m, true_m), bearing_sigmas_rad(estimates)
    known = {key: sigma[key] <= _EXACT for key in SCORED}
    for key in SIGMAS.keys() - {"attitude_rad"}:
        zeros = np.abs(estimates.fields[key]) + np.abs(truth.fields[key]) < _ZERO
        known[key] |= zeros if key == "position_m" else zeros & np.isnan(sigma[key])
    known["bearing_rad"] |= (known["position_m"].sum(axis=2, keepdims=True) > 1) & (error["bearing_rad"] < _ZERO)
    known["bearing_rad"][:, 0] = True
    for key in SCORED:
        estimated_here = np.isfinite(error[key]) & ~known[key]
        error[key], sigma[key] = (np.where(estimated_here, values[key], np.nan) for values in (error, sigma))
    can_fix = formation is None or np.array(
        [bool(c.receivers or c.satellite_antennas) for c in formation.craft.values()]
    )
    bearing_rad = np.where(np.isnan(sigma["bearing_rad"]), bearing_bounds_rad(estimates), sigma["bearing_rad"])
    astray = _is_astray(formation, error, sigma | {"bearing_rad": bearing_rad}, has_attitude=np.asarray(both))
    wrong_fix = (modes == Mode.FIXED) & astray
    return Errors(modes, error, sigma, wrong_fix, unprotected, can_fix, against)


def is_beyond(size: Floats, level: Floats) -> Mask:
    return size > level + _ROUNDING


def _holds_the_pair(modes: np.ndarray) -> Mask:
    """(epoch, craft, other): the craft's mode is the worse; or they are alike, and it is the later."""
    count = modes.shape[1]
    rank = (modes[..., None] == MODE_ORDER).argmax(axis=2) * count + np.arange(count)
    return np.asarray(rank[:, :, None] > rank[:, None, :])


def _is_astray(
    formation: Formation | None, error: dict[str, Floats], sigma: dict[str, Floats], has_attitude: Mask
) -> Mask:
    """Further off than right integers allow: in attitude, or in position for a craft that has no attitude.

    A tracker holds its craft's attitude whatever the integers are, and wrong ones then swing the line of sight.
    """
    limit_rad = np.full(has_attitude.shape[1], np.nan) if formation is None else _wrong_fix_rad(formation)
    limit_m = 0.0 if formation is None else min(formation.signal.of_each_band("wavelength_m")) / 4
    turned = np.abs(error["attitude_rad"]) > np.fmax(limit_rad[:, None], MOST_SIGMAS * sigma["attitude_rad"])
    moved = np.abs(error["position_m"]) > np.maximum(limit_m, MOST_SIGMAS * sigma["position_m"])
    if formation is not None and formation.has_satellites:
        return np.asarray(turned.any(axis=2) | _is_astray_by_satellites(formation, error, sigma))
    swung = error["bearing_rad"] > np.fmax(limit_rad[:, None], MOST_SIGMAS * sigma["bearing_rad"])
    is_tracked = formation is not None and np.isin(np.arange(len(limit_rad)), formation.crafts_with("star_tracker"))
    return np.where(has_attitude, turned.any(axis=2) | (swung[..., 0] & is_tracked), moved.any(axis=2))


def _is_astray_by_satellites(formation: Formation, error: dict[str, Floats], sigma: dict[str, Floats]) -> Mask:
    """Their integers hold the position as well as the attitude, so an error in either may show a wrong one."""
    spans_m = [np.linalg.norm(np.ptp(craft.satellite_antennas, axis=0)) for craft in formation.craft.values()]
    limits = {"position_m": _SATELLITE_FIX_M, "attitude_rad": _SATELLITE_FIX_M / np.maximum(spans_m, 1e-3)[:, None]}
    beyond = [np.abs(error[key]) > np.fmax(limit, MOST_SIGMAS * sigma[key]) for key, limit in limits.items()]
    return np.asarray(np.any(beyond, axis=(0, 3)))


def _wrong_fix_rad(formation: Formation) -> Floats:
    """A wrong integer turns a craft by at least about a wavelength over its antennas' span; allow a quarter of that."""
    spans_m = [np.linalg.norm(np.ptp(craft.receivers or [(0, 0, 0)], axis=0)) for craft in formation.craft.values()]
    limit_rad: Floats = min(formation.signal.of_each_band("wavelength_m")) / 4 / np.maximum(spans_m, 1e-3)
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
    sums: dict[str, list[float]] = field(default_factory=dict)  # the totals of each "mode/quantity"
    worst_distance_sigmas: float = 0.0
    with_levels: int = 0  # errors that had a protection level to be held against

    def add(self, errors: Errors) -> None:
        all_fixed = np.flatnonzero((errors.modes == Mode.FIXED).all(axis=1, where=errors.can_fix))
        first = int(all_fixed[0]) + self.epochs if len(all_fixed) else None
        part = Score(len(errors.modes), first, {}, int(errors.wrong_fix.sum()), int(errors.unprotected.sum()))
        ratios = {quantity: errors.ratio(quantity) for quantity in SCORED}
        for mode in np.unique(errors.modes).tolist():
            rows = errors.modes == mode
            part.mode_counts[mode] = int(rows.sum())
            for quantity in SCORED:
                error, sigma, ratio = (_finite(each[quantity][rows]) for each in (errors.error, errors.sigma, ratios))
                totals = len(error), error @ error, ratio @ ratio, len(ratio), sigma @ sigma
                part.sums[f"{mode}/{quantity}"] = [float(total) for total in totals]
        worst = {quantity: float(np.abs(_finite(ratio)).max(initial=0.0)) for quantity, ratio in ratios.items()}
        part.worst_sigmas = max(worst[key] for key in ("position_m", "attitude_rad", "clock_m"))
        part.worst_distance_sigmas = worst["distance_m"]
        part.with_levels = sum(len(_finite(size + level)) for size, level in errors.against_protection.values())
        self.merge(part)

    def merge(self, other: "Score") -> None:
        self.epochs += other.epochs
        self.first_fix_epoch = other.first_fix_epoch if self.first_fix_epoch is None else self.first_fix_epoch
        self.wrong_fixes += other.wrong_fixes
        self.unprotected += other.unprotected
        self.with_levels += other.with_levels
        self.worst_sigmas = max(self.worst_sigmas, other.worst_sigmas)
        self.worst_distance_sigmas = max(self.worst_distance_sigmas, other.worst_distance_sigmas)
        for mode, count in other.mode_counts.items():
            self.mode_counts[mode] = self.mode_counts.get(mode, 0) + count
        for key in other.sums:
            self.sums[key] = [a + b for a, b in zip(self._totals(key), other._totals(key), strict=True)]

    def rms_error(self, mode: str | None, quantity: str) -> float:
        """For each axis, over all craft; NaN if the mode never occurred. None stands for all modes."""
        return self._rms(mode, quantity, _ERROR2, _COUNT)

    def rms_ratio(self, mode: str | None, quantity: str) -> float:
        """Of error ÷ sigma: 1 for an honest estimator."""
        return self._rms(mode, quantity, _RATIO2, _WITH_SIGMA)

    def rms_sigma(self, mode: str | None, quantity: str) -> float:
        return self._rms(mode, quantity, _SIGMA2, _WITH_SIGMA)

    def _rms(self, mode: str | None, quantity: str, squares: int, count: int) -> float:
        totals = [self._totals(f"{each}/{quantity}") for each in (self.mode_counts if mode is None else [mode])]
        total, number = (sum(each[column] for each in totals) for column in (squares, count))
        return math.sqrt(total / number) if number else math.nan

    def _totals(self, key: str) -> list[float]:
        """An older journal holds only the first three."""
        totals = self.sums.get(key, [0.0] * 5)
        return totals if len(totals) > _WITH_SIGMA else [*totals, totals[_COUNT], math.nan]

    @property
    def has_sigmas(self) -> bool:
        return any(self._totals(key)[_WITH_SIGMA] for key in self.sums)

    @property
    def fixed_share(self) -> float:
        return self.mode_counts.get(Mode.FIXED, 0) / max(1, sum(self.mode_counts.values()))

    @property
    def faults(self) -> dict[str, str]:
        """How it was confidently wrong, by measure. These are failures whatever the design and the limits."""
        worst, distance = self.worst_sigmas, self.worst_distance_sigmas
        found = {
            "wrong_fixes": self.wrong_fixes and f"{self.wrong_fixes} wrong fixes",
            "unprotected": self.unprotected and f"{self.unprotected} errors beyond a protection level",
            "worst_sigmas": worst > MOST_SIGMAS and f"an error of {worst:.1f} σ",
            "worst_distance_sigmas": distance > MOST_SIGMAS and f"a distance error of {distance:.1f} σ",
        }
        return {key: words for key, words in found.items() if words}

    @property
    def meets_mission(self) -> bool:
        """All fixed, never wrongly, and then within 1 cm and 1 arcmin RMS on each axis."""
        return self.first_fix_epoch is not None and not self.wrong_fixes and not self._missed()

    @property
    def is_coarser_by_design(self) -> bool:
        """It misses the paper's limits only where its own sigmas never promised them."""
        missed = self._missed()
        promised = (DESIGN_SIGMAS * self.rms_sigma(Mode.FIXED, key) <= _MISSION[key] for key in missed)
        return bool(missed) and not any(promised)

    def _missed(self) -> list[str]:
        return [key for key, limit in _MISSION.items() if self.rms_error(Mode.FIXED, key) > limit]

    def verdict(self) -> str:
        """By the paper's limits, which a second line says."""
        mission = f"Mission ({100 * MISSION_POSITION_M:g} cm, {ARCSEC_PER_RAD * MISSION_ATTITUDE_RAD / 60:g} arcmin)"
        whose = "These limits are the paper's"
        if not self.fixed_share:
            return f"{mission}: not reached, since no craft was fixed\n{whose}."
        wrong = f"{self.wrong_fixes} wrong fixes"
        if self.first_fix_epoch is None:
            return f"{mission}: not reached, since the craft were never all fixed; {wrong}\n{whose}."
        outcome = "met" if self.meets_mission else "MISSED"
        unscored = [key.partition("_")[0] for key in _MISSION if math.isnan(self.rms_error(Mode.FIXED, key))]
        if self.meets_mission and unscored:
            outcome = "not judged" if len(unscored) == len(_MISSION) else "met in part"
            whose += f"; there is no error in {' or '.join(unscored)} to hold against them"
        elif self.is_coarser_by_design and not self.faults:
            sigma_m, sigma_rad = (self.rms_sigma(Mode.FIXED, key) for key in _MISSION)
            sigmas = [f"{1e3 * sigma_m:.1f} mm"] * (sigma_m > 0)
            sigmas += [f"{ARCSEC_PER_RAD * sigma_rad:.0f}″"] * (sigma_rad > 0)
            outcome = "not met"
            whose += f"; this design's own sigmas are {' and '.join(sigmas)}" * bool(sigmas)
        return f"{mission}: {outcome}; all fixed at epoch {self.first_fix_epoch}, {wrong}\n{whose}."


def _finite(values: Floats) -> Floats:
    return values[np.isfinite(values)]
