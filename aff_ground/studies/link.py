"""The link budget (Eqs. 1 to 8 and 20) and the time of a slew (Eqs. 17 to 19)."""

import math

import numpy as np

from aff_onboard.errors import InputError
from simulator.radio.link_budget import Link


def link_budget(
    link: Link | None = None, distance_m: float = 1000.0, wavelength_m: float = 0.01, receiver_gain: float | None = None
) -> dict[str, float]:
    """On the antennas' axes. The receiver's gain is the transmitter's, `link.gain`, unless given."""
    link = link or Link()
    _require_positive(
        distance_m=distance_m, wavelength_m=wavelength_m, receiver_gain=1.0 if receiver_gain is None else receiver_gain
    )
    budget = link.budget(wavelength_m, np.array(distance_m), np.array(link.gain * (receiver_gain or link.gain)))
    return {key: float(getattr(budget, key)) for key in ("snr", "range_sigma_m", "phase_sigma_m", "self_signal_ratio")}


def slew_time(
    mass_kg: float = 250.0, side_m: float = 1.0, thrust_n: float = 2e-3, angle_rad: float = math.pi / 2
) -> dict[str, float]:
    """A uniform cube turned out to the angle and back, from rest to rest."""
    _require_positive(mass_kg=mass_kg, side_m=side_m, thrust_n=thrust_n, angle_rad=angle_rad)
    inertia_kg_m2, torque_n_m = mass_kg * side_m**2 / 6, thrust_n * side_m / 2
    return {
        "inertia_kg_m2": inertia_kg_m2,
        "torque_n_m": torque_n_m,
        "time_s": 4 * math.sqrt(angle_rad * inertia_kg_m2 / torque_n_m),
    }


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 1e-15 < value < 1e15:
            raise InputError(f"{name} must be a number above 0, not {value:g}")
