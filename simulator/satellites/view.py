"""The geometry of one epoch: where each antenna is when it samples, and what it sees from there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats, Mask
from simulator.satellites.channels import SkyChannels
from simulator.satellites.constellation import Constellation
from simulator.satellites.earth import RADIUS_M, Earth, drawn_orientation, geodetic
from simulator.scenario import Scenario

# Positions from the Earth's centre (epoch, craft, 3) and attitudes, in the formation's axes, so long after each epoch.
Places = Callable[[float], tuple[Floats, Floats]]
_STEP_S = 2e-3  # about as far as a clock moves a sample
_GRAZING_M = RADIUS_M + 1e5  # from orbit, a ray that passes lower is lost in the air


@dataclass(frozen=True, slots=True)
class Antennas:
    """Over a block of epochs, in the formation's axes, when a true clock would sample them."""

    motion: Floats  # (epoch, place or velocity or acceleration, antenna, 3)
    axis: Floats  # (epoch, antenna, 3): its craft's `satellite_axis`, or zero


@dataclass(frozen=True, slots=True)
class View:
    """By (antenna, satellite), or by antenna."""

    distance_m: Floats
    satellite_m: Floats  # when it sent, in the Earth's axes of that instant
    sine: Floats  # of the elevation
    visible: Mask
    latitude_rad: Floats
    height_m: Floats


class Viewer:
    def __init__(self, scenario: Scenario, channels: SkyChannels, random: np.random.Generator) -> None:
        formation, self._channels = scenario.formation, channels
        self._constellation = Constellation(scenario.satellites.bands, random)
        self._earth = Earth(scenario.start_time_ns, formation.satellites.earth_orientation or drawn_orientation(random))
        self.in_orbit, self._least_sine = formation.frame != "earth", np.sin(scenario.satellites.mask_rad)
        flights = [scenario.craft[formation.names[craft]] for craft in channels.craft_of]
        self.offset_s = np.array([flight.sample_offset_s for flight in flights])
        axes = np.array([flight.satellite_axis or (0, 0, 0) for flight in flights], dtype=float)
        self._has_axis = axes.any(axis=1, keepdims=True)
        self._axes = axes / np.where(self._has_axis, np.linalg.norm(axes, axis=1, keepdims=True), 1.0)

    def antennas(self, places: Places) -> Antennas:
        crafts = self._channels.craft_of
        instants_s, instant = np.unique(self.offset_s, return_inverse=True)
        near_m, axis = [], np.empty(0)
        for step_s in (-_STEP_S, _STEP_S, 0.0):
            sampled = zip(*map(places, instants_s + step_s), strict=True)
            position_m, attitude = (np.stack(parts, axis=1)[:, instant, crafts] for parts in sampled)
            near_m.append(position_m + np.matvec(attitude, self._channels.body_m))
            axis = np.matvec(attitude, self._axes)
        before_m, after_m, now_m = near_m
        rates = (after_m - before_m) / (2 * _STEP_S), ((after_m - now_m) - (now_m - before_m)) / _STEP_S**2
        return Antennas(np.stack([now_m, *rates], axis=1), axis)

    def view(self, antennas: Antennas, k: int, time_s: float, clock_s: Floats) -> View:
        """At epoch `k` of the block. A receiver whose clock is ahead by `clock_s` samples that much early."""
        (place_m, velocity_m_s, acceleration_m_s2), early_s = antennas.motion[k], clock_s[:, None]
        both = np.array([place_m - early_s * (velocity_m_s - early_s / 2 * acceleration_m_s2), antennas.axis[k]])
        later_s = self.offset_s - clock_s
        if self.in_orbit:
            antenna_m, axis = both @ self._earth.intermediate_from_icrf(time_s).T
        else:
            antenna_m, axis = self._earth.intermediate(both, time_s, later_s)
        sent_s, satellite_m, distance_m = self._constellation.heard(time_s, later_s, antenna_m)
        latitude_rad, up, height_m = geodetic(antenna_m)
        toward = (satellite_m - antenna_m[:, None]) / distance_m[..., None]
        sine = np.matvec(toward, up)
        if self.in_orbit:
            outward_m = np.matvec(toward, antenna_m)
            clear = (outward_m > 0) | (np.vecdot(antenna_m, antenna_m)[:, None] - outward_m**2 > _GRAZING_M**2)
        else:
            clear = sine > 0
        visible = clear & (np.where(self._has_axis, np.matvec(toward, axis), sine) > self._least_sine)
        return View(distance_m, self._earth.fixed(satellite_m, time_s, sent_s), sine, visible, latitude_rad, height_m)
