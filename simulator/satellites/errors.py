"""All that a satellite's range and phase hold beside the distance and the receiver's clock."""

import math

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.satellites import BANDS, CARRIERS_HZ, LIGHT_M_S
from simulator.satellites import atmosphere
from simulator.satellites.channels import SkyChannels
from simulator.satellites.view import View
from simulator.scenario import Scenario

_LEAST_SINE = math.sin(math.radians(5))  # below it the noise grows no more
_OVERHEAD_DB_HZ, _FADE_DB, _STRENGTH_STEP_DB = 48.0, 12.1, 0.25  # 38 dB-Hz at 10°
_IONOSPHERE_SPREAD = 0.2  # of the logarithm of the vertical delay, from one satellite to another


class SignalErrors:
    """Draws are kept in sigmas, so that their size can be changed in flight."""

    def __init__(self, scenario: Scenario, channels: SkyChannels, random: np.random.Generator) -> None:
        self._channels, self._random, self._in_orbit = channels, random, scenario.formation.frame != "earth"
        self._interval_s, sky = scenario.interval_s, scenario.satellites
        antennas, satellites, band = len(channels.craft_of), len(channels.names), channels.band
        self.ephemeris_m = sky.ephemeris_sigma_m * random.normal(size=(satellites, 3))
        self._clock_m = sky.satellite_clock_sigma_m * random.normal(size=satellites)
        system = channels.system_of[channels.satellite]
        self._range_bias = random.normal(size=(antennas, len(sky.bands), BANDS))[channels.antenna, system, band]
        self._constant_cycles = random.random((antennas, BANDS))[channels.antenna, band]
        self._constant_cycles += random.random((satellites, BANDS))[channels.satellite, band]
        self._constant_cycles += random.integers(-10_000, 10_000, len(channels))
        self._correlated = random.normal(size=(2, len(channels)))
        self._ionosphere = np.exp(_IONOSPHERE_SPREAD * random.normal(size=satellites))
        self._ionosphere_slope, self._troposphere_slope = random.normal(size=(satellites, 3)), random.normal(size=3)
        self._humidity = random.uniform(0.2, 0.9)
        self._dispersion = (channels.wavelength_m * CARRIERS_HZ["G"][1] / LIGHT_M_S) ** 2
        self.configure(scenario)

    def configure(self, scenario: Scenario) -> None:
        filed, self._sky = scenario.formation.satellites, scenario.satellites
        self._real = real = filed.model_copy(update={k: v for k, v in self._sky if v is not None and hasattr(filed, k)})
        self._white_m = np.array([[real.range_sigma_m], [real.phase_sigma_m]])
        self._correlated_m = np.array([[real.range_correlated_sigma_m], [real.phase_correlated_sigma_m]])
        self._times_s = np.array([[real.range_correlated_time_s], [real.phase_correlated_time_s]])

    def added_to(self, path_m: Floats, view: View, apart_m: Floats) -> tuple[Floats, Floats, Floats]:
        """Each channel's range and phase, and the phase's white noise in cycles; once for each epoch.

        `path_m` is by (antenna, satellite), and `apart_m` is each antenna's place from the first.
        """
        channels, pair = self._channels, (self._channels.antenna, self._channels.satellite)
        self._correlated = self._drifted(self._correlated, self._times_s)
        self._ionosphere_slope = self._drifted(self._ionosphere_slope, self._real.ionosphere_time_s)
        common_m = (path_m + self._clock_m + self._troposphere_m(view, apart_m))[pair]
        ionosphere_m = self._ionosphere_m(view, apart_m)[pair] * self._dispersion
        scale = np.sqrt((1 + np.maximum(view.sine, _LEAST_SINE) ** -2) / 2)[pair]
        white_m = scale * self._white_m * self._random.normal(size=self._correlated.shape)
        noise_m = white_m + scale * self._correlated_m * self._correlated
        range_m = common_m + (ionosphere_m + noise_m[0] + self._sky.range_bias_sigma_m * self._range_bias)
        cycles = (common_m + (noise_m[1] - ionosphere_m)) / channels.wavelength_m + self._constant_cycles
        return range_m, cycles, white_m[1] / channels.wavelength_m

    def _ionosphere_m(self, view: View, apart_m: Floats) -> Floats:
        usual_m = atmosphere.ORBIT_IONOSPHERE_M if self._in_orbit else atmosphere.GROUND_IONOSPHERE_M
        vertical_m = (usual_m if self._sky.ionosphere_m is None else self._sky.ionosphere_m) * self._ionosphere
        vertical_m = vertical_m + self._real.ionosphere_gradient * apart_m @ self._ionosphere_slope.T
        return vertical_m * atmosphere.obliquity(view.sine, self._in_orbit)

    def _troposphere_m(self, view: View, apart_m: Floats) -> Floats | float:
        if self._in_orbit or not self._sky.troposphere:
            return 0.0
        zenith_m = atmosphere.zenith_troposphere_m(view.latitude_rad, view.height_m, self._humidity)
        zenith_m += self._real.troposphere_gradient * apart_m @ self._troposphere_slope
        return zenith_m[:, None] * atmosphere.troposphere_mapping(view.sine)

    def _drifted(self, values: Floats, time_s: Floats | float) -> Floats:
        lasting = np.exp(-self._interval_s / time_s)
        return np.asarray(lasting * values + np.sqrt(1 - lasting**2) * self._random.normal(size=values.shape))


def strength_db_hz(sine: Floats) -> Floats:
    """In steps, as receivers give it."""
    fade_db = _FADE_DB * (1 - np.maximum(sine, 0.0))
    return np.asarray(np.rint((_OVERHEAD_DB_HZ - fade_db) / _STRENGTH_STEP_DB) * _STRENGTH_STEP_DB)
