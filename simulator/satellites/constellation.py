"""GPS and Galileo as Walker patterns of circular orbits, and the light time from them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.satellites import LIGHT_M_S

_MU_M3_S2 = 3.986004418e14
_USUAL_LIGHT_TIME_S = 0.075
_PASSES = 3  # each gains the five digits of a satellite's speed over light's


@dataclass(frozen=True, slots=True)
class _Walker:
    count: int
    planes: int
    radius_m: float
    inclination_rad: float
    scatter_rad: float  # of each satellite about its slot


_PATTERNS = {
    "G": _Walker(30, 6, 26_559_700.0, math.radians(55), math.radians(8)),
    "E": _Walker(24, 3, 29_599_800.0, math.radians(56), 0.0),
}


def satellite_names(systems: Iterable[str]) -> list[str]:
    return [f"{system}{prn:02d}" for system in systems for prn in range(1, _PATTERNS[system].count + 1)]


class Constellation:
    """In axes that share the Earth's pole and do not turn. Satellites are in the order of `satellite_names`."""

    def __init__(self, systems: Iterable[str], random: np.random.Generator) -> None:
        # Each is drawn whether heard or not, so that a seed's GPS is the same with Galileo as without.
        drawn = {system: _slots(pattern, random) for system, pattern in _PATTERNS.items()}
        radius_m, tilt_rad, node_rad, self._start_rad = np.hstack([drawn[system] for system in systems])
        self._rate_rad_s = np.sqrt(_MU_M3_S2 / radius_m**3)
        cosine, sine = np.cos(node_rad), np.sin(node_rad)
        self._node_m = (radius_m * [cosine, sine, 0 * sine]).T
        self._ahead_m = (radius_m * [-sine * np.cos(tilt_rad), cosine * np.cos(tilt_rad), np.sin(tilt_rad)]).T

    def places_m(self, time_s: float, later_s: Floats) -> Floats:
        """(..., satellite, 3), from `later_s` of (..., satellite). Time is in two parts, to keep its digits."""
        angle_rad = ((self._start_rad + self._rate_rad_s * time_s) % math.tau + self._rate_rad_s * later_s)[..., None]
        return np.asarray(np.cos(angle_rad) * self._node_m + np.sin(angle_rad) * self._ahead_m)

    def heard(self, time_s: float, later_s: Floats, antenna_m: Floats) -> tuple[Floats, Floats, Floats]:
        """For antennas that are at these places `later_s` after `time_s`, by (antenna, satellite): when the signal
        was sent, likewise; from where; and how far it came.
        """
        distance_m = np.full((len(antenna_m), len(self._start_rad)), _USUAL_LIGHT_TIME_S * LIGHT_M_S)
        for _ in range(_PASSES):
            sent_s = later_s[:, None] - distance_m / LIGHT_M_S
            satellite_m = self.places_m(time_s, sent_s)
            path_m = satellite_m - antenna_m[:, None]
            distance_m = np.sqrt(np.vecdot(path_m, path_m))
        return sent_s, satellite_m, distance_m


def _slots(pattern: _Walker, random: np.random.Generator) -> Floats:
    """Rows of radius, inclination, node and argument of latitude."""
    plane, slot = np.divmod(np.arange(pattern.count), pattern.count // pattern.planes)
    node_rad, phase_rad = random.uniform(0, math.tau, 2)
    along_rad = phase_rad + math.tau * (slot * pattern.planes + plane) / pattern.count
    along_rad += pattern.scatter_rad * random.normal(size=pattern.count)
    nodes_rad = node_rad + math.tau * plane / pattern.planes
    return np.array(np.broadcast_arrays(pattern.radius_m, pattern.inclination_rad, nodes_rad, along_rad))
