"""The Earth's shape, and how it lies in space."""

import math

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.signals import EarthOrientation
from simulator.satellites.settings import Site

RADIUS_M, _FLATTENING = 6_378_137.0, 1 / 298.257223563  # WGS 84
SPIN_RAD_S = math.tau * 1.00273781191135448 / 86400  # of the Earth rotation angle
_UNIX_EPOCH_JD, _DAY_S, _TT_LESS_TAI_S = 2440587.5, 86400, 32.184
_UT1_SIGMA_S, _POLE_SIGMA_RAD = 0.3, 2e-6


def local_axes(latitude_rad: float, longitude_rad: float) -> Floats:
    """Columns of east, north and up, in the Earth's axes."""
    (cl, co), (sl, so) = np.cos([latitude_rad, longitude_rad]), np.sin([latitude_rad, longitude_rad])
    return np.array([[-so, -sl * co, cl * co], [co, -sl * so, cl * so], [0, cl, sl]])


def site_m(site: Site) -> Floats:
    import erfa  # only satellites need it

    return np.asarray(erfa.gd2gce(RADIUS_M, _FLATTENING, site.longitude_rad, site.latitude_rad, site.height_m))


def geodetic(place_m: Floats) -> tuple[Floats, Floats, Floats]:
    """Latitude, the upward direction and height. The axes need only share the Earth's pole."""
    import erfa

    longitude_rad, latitude_rad, height_m = erfa.gc2gde(RADIUS_M, _FLATTENING, place_m)
    return latitude_rad, erfa.s2c(longitude_rad, latitude_rad), height_m


def turned(vectors: Floats, angle_rad: Floats | float) -> Floats:
    """About +z."""
    cosine, sine, x, y = np.cos(angle_rad), np.sin(angle_rad), vectors[..., 0], vectors[..., 1]
    result = vectors.copy()
    result[..., 0], result[..., 1] = cosine * x - sine * y, sine * x + cosine * y
    return result


def drawn_orientation(random: np.random.Generator) -> EarthOrientation:
    late, x, y = np.clip(random.normal(size=3), -3, 3).tolist()
    return EarthOrientation(
        ut1_less_utc_s=late * _UT1_SIGMA_S, pole_x_rad=x * _POLE_SIGMA_RAD, pole_y_rad=y * _POLE_SIGMA_RAD
    )


class Earth:
    """IAU 2006/2000A, through the intermediate axes, which share its pole and do not turn. Times are from the start."""

    def __init__(self, start_ns: int, orientation: EarthOrientation) -> None:
        import erfa

        days, rest_ns = divmod(start_ns, _DAY_S * NS_PER_S)
        self._day_jd, utc_s = _UNIX_EPOCH_JD + days, rest_ns / NS_PER_S
        # The bare function does not warn of years beyond its table of leap seconds.
        leap_s, _ = erfa.ufunc.dat(*erfa.jd2cal(self._day_jd, utc_s / _DAY_S))
        self._tt_s = utc_s + float(leap_s) + _TT_LESS_TAI_S
        self._start_rad = float(erfa.era00(self._day_jd, (utc_s + orientation.ut1_less_utc_s) / _DAY_S))
        locator_rad = erfa.sp00(self._day_jd, self._tt_s / _DAY_S)
        self._wobble: Floats = erfa.pom00(orientation.pole_x_rad, orientation.pole_y_rad, locator_rad)

    def intermediate_from_icrf(self, time_s: float) -> Floats:
        import erfa

        return np.asarray(erfa.c2i06a(self._day_jd, (self._tt_s + time_s) / _DAY_S))

    def fixed(self, intermediate_m: Floats, time_s: float, later_s: Floats) -> Floats:
        """In the Earth's axes of `later_s` after `time_s`."""
        return turned(intermediate_m, -self._angle_rad(time_s, later_s)) @ self._wobble.T

    def intermediate(self, fixed_m: Floats, time_s: float, later_s: Floats) -> Floats:
        return turned(fixed_m @ self._wobble, self._angle_rad(time_s, later_s))

    def _angle_rad(self, time_s: float, later_s: Floats) -> Floats:
        return (self._start_rad + SPIN_RAD_S * time_s) % math.tau + SPIN_RAD_S * later_s
