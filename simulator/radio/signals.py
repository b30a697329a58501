"""From paths to measurements: clocks, biases, phase constants and noise."""

import math

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from aff_onboard.signals import Band
from simulator.radio.propagation import Paths, sampling_offsets_s
from simulator.scenario import Scenario

_LIGHT_M_S = 299_792_458.0


class Signals:
    def __init__(
        self, scenario: Scenario, channels: Channels, random: np.random.Generator, hardware: np.random.Generator
    ) -> None:
        """`hardware` draws the survey and the correlated errors, so that they leave a seed's other draws alone."""
        self._channels, self._random = channels, random
        self.configure(scenario)
        known_m = np.array([known.clock_m for known in scenario.formation.known_values()], dtype=float)
        self._free, self._jumped_m = np.isnan(known_m), np.zeros(len(known_m))
        self._clock_m = np.where(self._free, random.normal(0, scenario.errors.clock_offset_m, len(known_m)), known_m)
        # Biases and drifts are kept in sigmas, so that their size can be changed in flight.
        self._lines = random.normal(size=(channels.band_count, len(known_m), channels.rx_antenna.max() + 1))
        self._ranges, self._drifts = random.normal(size=len(channels)), random.normal(size=len(known_m))
        self._constant_cycles = random.random(channels.link.max() + 1)[channels.link]
        self._constant_cycles += random.integers(-10_000, 10_000, len(channels))
        self._wind_up_cycles = np.zeros(len(channels))
        survey, *self._correlated_random = hardware.spawn(3)
        ends = (channels.receiver, channels.rx_antenna), (channels.transmitter, channels.tx_antenna)
        self._survey = np.array([survey.normal(size=(len(known_m), n.max() + 1, 3))[craft, n] for craft, n in ends])
        self._correlated = np.array([stream.normal(size=len(channels)) for stream in self._correlated_random])
        self._known_lines_m = channels.known_line_bias_m()
        self._range_drift_m_s = channels.incidence @ [scenario.craft[name].range_drift_m_s for name in channels.names]

    @property
    def antennas_m(self) -> Floats:
        """Where each channel's receiving and transmitting antennas really are, in their body frames."""
        surveyed_m: Floats = np.array([self._channels.rx_body_m, self._channels.tx_body_m])
        surveyed_m += self.real.antenna_sigma_m * self._survey
        return surveyed_m

    @property
    def next_clock_m(self) -> Floats:
        """The true clocks at the epoch to come."""
        return self._clock_m

    def configure(self, scenario: Scenario) -> None:
        signal, errors = scenario.formation.signal, scenario.errors
        self._scenario, self._offset_s = scenario, sampling_offsets_s(scenario)
        instants_s, instant = np.unique(self._offset_s, return_inverse=True)  # from 0, which is the first craft's
        self._steps_s = np.diff(instants_s, append=scenario.interval_s)[:, None]
        self._instant = instant[self._channels.receiver]
        self.real = signal.model_copy(update={k: v for k, v in errors if v is not None and hasattr(signal, k)})
        # By channel. A band keeps the sigmas that it states; and one oscillator drives all the carriers.
        band = self._channels.band
        self._real_m = {key: np.array(self.real.of_each_band(key))[band] for key in Band.model_fields}
        self._real_m["wavelength_m"][band > 0] *= self.real.wavelength_m / signal.wavelength_m
        self._correlated_sigma_m = np.array([self._real_m[f"{kind}_correlated_sigma_m"] for kind in ("range", "phase")])
        self._is_correlated = [bool(row.any()) for row in self._correlated_sigma_m]

    def jump_clock(self, craft: int, size_m: float) -> None:
        """Clocks are told relative to a known one, so a jump of that one shows in all the others."""
        jump_m = size_m * ((np.arange(len(self._free)) == craft) - float(not self._free[craft])) * self._free
        self._clock_m, self._jumped_m = self._clock_m + jump_m, self._jumped_m + jump_m

    def follow_clocks(self, clock_m: Floats) -> None:
        """Take a trajectory's clocks, told relative to a known one. Those that are NaN run on by themselves."""
        known = np.argmin(self._free)
        told_m = clock_m - np.nan_to_num(clock_m[known] - self._clock_m[known]) + self._jumped_m
        self._clock_m = np.where(self._free & np.isfinite(clock_m), told_m, self._clock_m)

    def measure(self, time_ns: int, paths: Paths, k: int, rate_m_s: Floats) -> tuple[Epoch, Floats, Floats]:
        """Epoch `k` of the paths, which lengthen at this rate; also the true clocks, and the phase noise in cycles."""
        channels, real, errors = self._channels, self.real, self._scenario.errors
        clock_m, clocks_m = self._clock_m, self._clock_differences()
        if real.own_clock_sampling:
            clocks_m = clocks_m - rate_m_s * (clock_m - clock_m[0])[channels.receiver] / _LIGHT_M_S
        self._lines = self._drifted(self._lines, real.line_bias_time_s, self._random)
        self._ranges = self._drifted(self._ranges, real.range_bias_time_s, self._random)
        correlated_m = self._correlated_errors_m()
        real_m = self._real_m
        range_sigma_m, phase_sigma_m = real_m["range_sigma_m"], real_m["phase_sigma_m"]
        if paths.budget is not None:
            range_sigma_m = np.hypot(paths.budget.range_sigma_m[k], errors.range_sigma_m or 0.0)
            phase_sigma_m = np.hypot(paths.budget.phase_sigma_m[k], errors.phase_sigma_m or 0.0)
        noise = self._random.normal(size=(2, len(channels)))
        range_m = paths.range_m[k] + clocks_m + real_m["range_bias_sigma_m"] * self._ranges + range_sigma_m * noise[0]
        range_m += correlated_m[0] + self._range_drift_m_s * (time_ns - self._scenario.start_time_ns) / NS_PER_S
        lines = self._lines[channels.band, channels.receiver, channels.rx_antenna]
        line_bias_m = self._known_lines_m + real_m["line_bias_sigma_m"] * lines * (channels.rx_antenna > 0)
        wavelength_m = real_m["wavelength_m"]
        noise_cycles = phase_sigma_m * noise[1] / wavelength_m
        cycles = (paths.phase_m[k] + clocks_m + line_bias_m) / wavelength_m + self._constant_cycles + noise_cycles
        cycles += correlated_m[1] / wavelength_m
        if paths.wind_up_cycles is not None:
            self._wind_up_cycles = paths.wind_up_cycles[k] + np.rint(self._wind_up_cycles - paths.wind_up_cycles[k])
            cycles += self._wind_up_cycles
        epoch = Epoch(time_ns, range_m, cycles, np.zeros(len(channels), dtype=bool))
        if self._scenario.link is not None and self._scenario.link.report_sigmas:
            epoch.range_sigma_m, epoch.phase_sigma_m = (
                np.clip(range_sigma_m, 1e-7, 1e6),
                np.clip(phase_sigma_m, 1e-9, 1e3),
            )
        if self._offset_s.any():
            epoch.time_offset_s = self._offset_s[channels.receiver]
        return epoch, clock_m, noise_cycles

    def _clock_differences(self) -> Floats:
        """Receiver's less transmitter's, each when it is sampled; then let the clocks run on to the next epoch."""
        channels, real, steps_s, instant = self._channels, self.real, self._steps_s, self._instant
        steps_m = real.clock_walk_m * np.sqrt(steps_s) * self._random.normal(size=(len(steps_s), len(self._free)))
        steps_m += real.clock_drift_m_s * self._drifts * steps_s
        clocks_m = np.cumsum(np.vstack([self._clock_m, steps_m * self._free]), axis=0)
        self._clock_m = clocks_m[-1]
        differences_m: Floats = clocks_m[instant, channels.receiver] - clocks_m[instant, channels.transmitter]
        return differences_m

    def _correlated_errors_m(self) -> Floats:
        real = self.real
        for row, time_s in enumerate((real.range_correlated_time_s, real.phase_correlated_time_s)):
            if self._is_correlated[row]:
                self._correlated[row] = self._drifted(self._correlated[row], time_s, self._correlated_random[row])
        errors_m: Floats = self._correlated_sigma_m * self._correlated
        return errors_m

    def _drifted(self, values: Floats, time_s: float | None, random: np.random.Generator) -> Floats:
        if time_s is None:
            return values
        lasting = math.exp(-self._scenario.interval_s / time_s)
        return lasting * values + math.sqrt(1 - lasting**2) * random.normal(size=values.shape)
