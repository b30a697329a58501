"""The Earth as a satellite's signal meets it: its spin, its shape and its atmosphere."""

import math

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.satellites import LIGHT_M_S
from aff_onboard.signals import EarthOrientation

SPIN_RAD_S = 7.2921151467e-5
SPIN = np.array([[0.0, -SPIN_RAD_S, 0.0], [SPIN_RAD_S, 0.0, 0.0], [0.0, 0.0, 0.0]])  # ω × as a matrix
SPACE_M = 1e5  # the height above which a receiver is taken to be falling freely
BAND_1_M = LIGHT_M_S / 1575.42e6

_RADIUS_M, _FLATTENING = 6378137.0, 1 / 298.257223563  # WGS 84
_SQUASH = np.array([1.0, 1.0, (1 - _FLATTENING) ** -2])
_UNIX_EPOCH_JD = 2440587.5
_TT_LESS_UTC_S = 69.184  # since 2017; a minute's error turns the axes by 5e-10 rad
_SHELL_SHARE = 0.948  # the receiver's radius over that of the ionosphere's mean height, 350 km further out
_DRY_M, _LAPSE_PER_M, _DRY_POWER = 2.3, 2.2557e-5, 5.2559  # Saastamoinen's delay, in the standard atmosphere
_WET_M, _WET_HEIGHT_M = 0.12, 2000.0


def verticals(place_m: Floats) -> tuple[Floats, Floats]:
    """For each Earth-fixed place: the direction up, and its height above the ellipsoid."""
    radius_m, up = np.sqrt(np.vecdot(place_m, place_m)), place_m * _SQUASH
    height_m = radius_m - _RADIUS_M * (1 - _FLATTENING * (place_m[..., 2] / radius_m) ** 2)
    return up / np.sqrt(np.vecdot(up, up))[..., None], height_m


def at_reception(satellite_m: Floats, antenna_m: Floats) -> Floats:
    """The satellites' places in the Earth's axes of when their signals arrive, which have turned meanwhile (Sagnac)."""
    path_m = satellite_m - antenna_m
    turned_m: Floats = satellite_m - satellite_m.dot(SPIN.T) * (np.sqrt(np.vecdot(path_m, path_m)) / LIGHT_M_S)[:, None]
    return turned_m


def zenith_delay_m(height_m: Floats) -> tuple[Floats, Floats]:
    """The troposphere's delay from overhead, and its change with height."""
    height_m = np.maximum(height_m, -1e3)
    air = np.maximum(1 - _LAPSE_PER_M * height_m, 1e-9)
    dry_m, wet_m = _DRY_M * air**_DRY_POWER, _WET_M * np.exp(height_m / -_WET_HEIGHT_M)
    return dry_m + wet_m, dry_m * (-_LAPSE_PER_M * _DRY_POWER) / air - wet_m / _WET_HEIGHT_M


def troposphere_mapping(sine: Floats) -> Floats:
    """From overhead to an elevation with this sine (Black and Eisner)."""
    return np.asarray(1.001 / np.sqrt(0.002001 + sine * sine))


def ionosphere_mapping(sine: Floats) -> Floats:
    """The same for a thin shell."""
    return np.asarray(1 / np.sqrt(1 - _SHELL_SHARE**2 * (1 - sine * sine)))


def elevation_factor(sine: Floats) -> Floats:
    """On a sigma: half of its variance from overhead grows as 1 ÷ sin² of the elevation."""
    return np.asarray(np.sqrt(0.5 + 0.5 / np.maximum(sine, math.sin(math.radians(5))) ** 2))


def earth_from_inertial(time_ns: int, orientation: EarthOrientation | None) -> Floats:
    """From ICRF to ITRF, at a Unix time (IAU 2000B, good to 5e-9 rad)."""
    import erfa  # only the inertial frame needs it

    given, (days, rest_ns) = orientation or EarthOrientation(ut1_less_utc_s=0.0), divmod(time_ns, 86400 * NS_PER_S)
    tt, ut1 = ((rest_ns / NS_PER_S + ahead_s) / 86400 for ahead_s in (_TT_LESS_UTC_S, given.ut1_less_utc_s))
    date = _UNIX_EPOCH_JD + days
    return np.asarray(erfa.c2t00b(date, tt, date, ut1, given.pole_x_rad, given.pole_y_rad))
