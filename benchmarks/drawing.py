"""Designs drawn at random over the tested range: any radio, at any distance, in orbit and out."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.config import validate
from aff_onboard.envelope import (
    DISTANCE_M,
    FARTHEST_OF_THREE_M,
    PHASE_SIGMA_CYCLES,
    RANGE_SIGMA_CYCLES,
    RANGE_SIGMA_M,
    SPAN_M,
    WAVELENGTH_M,
)
from simulator import Scenario

EPOCHS = 400
_MU_M3_S2 = 3.986004415e14
_RADII_M = {"low": 6.95e6, "geo": 4.2164e7}


def _between(random: np.random.Generator, limits: tuple[float, float]) -> float:
    return float(np.exp(random.uniform(*np.log(limits))))


def drawn(seed: int) -> Scenario:
    """Two or three craft that face each other, nodding or still, with no fault and a true formation file."""
    random = np.random.default_rng([seed, 0xDE5])
    place = str(random.choice(["low", "geo", "deep", "unaided"], p=[0.35, 0.2, 0.25, 0.2]))
    count = 3 if place == "unaided" or random.random() < 0.35 else 2
    nods, gyros, masts = random.random() < 0.72, random.random() < 0.5, random.random() < 0.5
    distance_m = _between(random, DISTANCE_M if count == 2 else (DISTANCE_M[0], FARTHEST_OF_THREE_M))
    span_m, wavelength_m = _between(random, SPAN_M), _between(random, WAVELENGTH_M)
    range_sigma_m = float(np.clip(wavelength_m * _between(random, RANGE_SIGMA_CYCLES), *RANGE_SIGMA_M))
    formation: dict[str, Any] = {
        "frame": "array" if place == "unaided" else "inertial",
        "motion": {"acceleration_m_s2": 1e-4 if place == "unaided" else 1e-5, "angular_acceleration_rad_s2": 1e-3},
        "signal": {
            "wavelength_m": wavelength_m,
            "range_sigma_m": range_sigma_m,
            "phase_sigma_m": wavelength_m * _between(random, PHASE_SIGMA_CYCLES),
            "line_bias_sigma_m": wavelength_m / 100,
        },
        "craft": dict.fromkeys("ABC"[:count], _craft(span_m, masts, place != "unaided", gyros)),
    }
    rate_rad_s = 0.0
    if radius_m := _RADII_M.get(place):
        rate_rad_s = (_MU_M3_S2 / radius_m**3) ** 0.5
        formation["orbit"] = {"position_m": [0, -radius_m, 0], "velocity_m_s": [rate_rad_s * radius_m, 0, 0]}
    flights = _flights(random, _places_m(random, count, distance_m, place), radius_m, rate_rad_s, nods)
    description = (
        f"{1e3 * wavelength_m:.3g} mm carrier, {range_sigma_m:.2g} m ranges, {count} craft {distance_m:.0f} m apart, "
        f"{span_m:.2g} m span, {place}, {'nodding' if nods else 'still'}"
    )
    table = {"description": description, "epochs": EPOCHS, "seed": seed, "formation": formation, "craft": flights}
    return validate(Scenario, table, f"design {seed}")


def with_imperfect_sensors(design: Scenario) -> Scenario:
    """Each of the errors that a formation can declare of its aids, or an aid more, in about a third of the designs."""
    random, formation = np.random.default_rng([design.seed, 0x5E5]), design.formation
    declared: dict[str, Any] = {}
    if formation.crafts_with("star_tracker"):
        declared["star_tracker.latency_s"] = _between(random, (0.02, 0.5))
        declared["star_tracker.alignment_sigma_rad"] = _between(random, (1e-4, 1e-2))
        declared["thrust"] = {"error_share": _between(random, (0.01, 0.1))}
    if formation.crafts_with("gyro"):
        declared["gyro.scale_sigma"] = _between(random, (1e-4, 1e-2))
        declared["gyro.bias_time_s"] = _between(random, (300, 10_000))
    chosen = {key: value for key, value in declared.items() if random.random() < 1 / 3}
    changes = {f"formation.craft.{name}.{key}": value for name in formation.names for key, value in chosen.items()}
    if formation.orbit is not None and random.random() < 1 / 3:
        changes["formation.craft.A.navigation"] = {"position_sigma_m": 10, "velocity_sigma_m_s": 0.1}
        changes["craft.A.navigation_every"] = round(_between(random, (1, 30)))
    if formation.orbit is not None and random.random() < 1 / 3:  # within the sigma that an orbit has by default
        changes["errors.orbit_late_s"] = random.normal(0, 2)
    return design.changed(changes)


def _craft(span_m: float, mast: bool, tracker: bool, gyro: bool) -> dict[str, Any]:
    receivers = [[1, 1, 1], [1, -1, 1], [1, -1, -1]] + [[0.2, 1, -0.6]] * mast
    return {
        "transmitters": (span_m / 2 * np.array([[1, 1, -1]])).tolist(),
        "receivers": (span_m / 2 * np.array(receivers)).tolist(),
        "boresight": [1, 0, 0],
        "star_tracker": {"sigma_rad": [5e-5] * 3, "alignment_sigma_rad": 1e-4} if tracker else None,
        "gyro": {"noise_rad_s": 1e-5, "bias_sigma_rad_s": 1e-4} if tracker and gyro else None,
    }


def _places_m(random: np.random.Generator, count: int, distance_m: float, place: str) -> np.ndarray:
    """Along the track, radially and across it; the array frame has the craft in its own plane."""
    third = [random.uniform(0.35, 0.7), random.uniform(0.6, 0.95), 0.0]
    places_m = distance_m * np.array([[0, 0, 0], [1, 0, 0], third])[:count]
    tilt_rad = random.uniform(-0.5, 0.5, 3) * (place != "unaided" and random.random() < 0.5)
    return Rotation.from_rotvec(tilt_rad).apply(places_m)


def _flights(
    random: np.random.Generator, places_m: np.ndarray, radius_m: float | None, rate_rad_s: float, nods: bool
) -> dict[str, Any]:
    if radius_m:  # the track is a circle
        angle_rad, height_m = places_m[:, 0] / radius_m, radius_m - places_m[:, 1]
        places_m = np.column_stack(
            [height_m * np.sin(angle_rad), radius_m - height_m * np.cos(angle_rad), places_m[:, 2]]
        )
    flights = {}
    for name, place_m in zip("ABC", places_m, strict=False):
        x, y, z = (places_m - place_m).sum(axis=0)
        flights[name] = {
            "position_m": place_m.tolist(),
            "velocity_m_s": np.cross([0, 0, rate_rad_s], place_m).tolist(),
            "attitude_rad": [float(np.arctan2(y, x)), float(-np.arctan2(z, np.hypot(x, y))), 0.0],
            "attitude_rate_rad_s": [rate_rad_s, 0.0, 0.0],
        }
        if nods:
            amplitude_rad, period_s = 0.25 * random.choice([-1, 1], 3), random.uniform(95, 140, 3)
            flights[name]["nod"] = {"amplitude_rad": amplitude_rad.tolist(), "period_s": period_s.tolist()}
    return flights
