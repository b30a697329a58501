"""Delays in the ionosphere and the troposphere. `sine` is that of the elevation."""

import numpy as np

from aff_onboard.arrays import Floats

GROUND_IONOSPHERE_M, ORBIT_IONOSPHERE_M = 3.0, 1.0  # from overhead, on band 1
_SHELL_SHARE = 6371 / (6371 + 350)  # the Earth's radius over that of the ionosphere, taken as a thin shell
_HIGHEST_AIR_M = 44_000.0  # where the standard atmosphere's formula runs out of pressure


def obliquity(sine: Floats, in_orbit: bool) -> Floats:
    """The ionosphere's slant delay over its vertical one. In orbit it is Lear's."""
    if in_orbit:
        sine = np.maximum(sine, 0.0)
        return np.asarray(2.037 / (sine + np.sqrt(sine**2 + 0.076)))
    return np.asarray(1 / np.sqrt(1 - _SHELL_SHARE**2 * (1 - sine**2)))


def zenith_troposphere_m(latitude_rad: Floats, height_m: Floats, humidity: float) -> Floats:
    """Saastamoinen's, in the standard atmosphere."""
    height_m = np.clip(height_m, -1000.0, _HIGHEST_AIR_M)
    pressure_hpa = 1013.25 * (1 - 2.2557e-5 * height_m) ** 5.2568
    kelvin = np.maximum(288.15 - 6.5e-3 * height_m, 216.65)
    vapour_hpa = 6.108 * humidity * np.exp((17.15 * kelvin - 4684) / (kelvin - 38.45))
    dry_m = 0.0022768 * pressure_hpa / (1 - 0.00266 * np.cos(2 * latitude_rad) - 2.8e-7 * height_m)
    return np.asarray(dry_m + 0.002277 * (1255 / kelvin + 0.05) * vapour_hpa)


def troposphere_mapping(sine: Floats) -> Floats:
    return np.asarray(1.001 / np.sqrt(0.002001 + sine**2))
