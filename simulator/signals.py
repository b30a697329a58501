"""From true poses to measurements: distances, clocks, biases and noise."""

from collections.abc import Callable

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from simulator.scenario import Scenario


class Signals:
    def __init__(self, scenario: Scenario, channels: Channels, random: np.random.Generator) -> None:
        self._scenario, self._channels, self._random = scenario, channels, random
        signal, errors = scenario.formation.signal, scenario.errors
        self._real = signal.model_copy(update={k: v for k, v in errors if v is not None and hasattr(signal, k)})
        known_m = np.array([known.clock_m for known in scenario.formation.known_values()], dtype=float)
        self._free = np.isnan(known_m)
        self._clock_m = np.where(self._free, random.normal(0, errors.clock_offset_m, len(known_m)), known_m)
        lines = random.normal(0, self._real.line_bias_sigma_m, (len(known_m), channels.rx_antenna.max() + 1))
        lines[:, 0] = 0
        self._line_bias_m = lines[channels.receiver, channels.rx_antenna]
        self._range_bias_m = random.normal(0, self._real.range_bias_sigma_m, len(channels))
        self._constant_cycles = random.random(channels.link.max() + 1)[channels.link]
        self._constant_cycles += random.integers(-10_000, 10_000, len(channels))

    def paths(self, position_m: Floats, attitude: Floats, poses: Callable[[float], tuple[Floats, Floats]]) -> Floats:
        c = self._channels
        rx_m = position_m[:, c.receiver] + np.einsum("tcij,cj->tci", attitude[:, c.receiver], c.rx_body_m)
        tx_m = position_m[:, c.transmitter] + np.einsum("tcij,cj->tci", attitude[:, c.transmitter], c.tx_body_m)
        distance_m: Floats = np.linalg.norm(rx_m - tx_m, axis=2)
        return distance_m

    def measure(self, time_ns: int, paths: Floats, k: int) -> tuple[Epoch, Floats]:
        c, real, random = self._channels, self._real, self._random
        walk_m = self._scenario.errors.clock_walk_m * self._scenario.interval_s**0.5
        self._clock_m = self._clock_m + random.normal(0, walk_m, len(self._clock_m)) * self._free
        apparent_m = paths[k] + self._clock_m[c.receiver] - self._clock_m[c.transmitter]
        noise = random.normal(size=(2, len(c)))
        range_m = apparent_m + self._range_bias_m + real.range_sigma_m * noise[0]
        phase_m = apparent_m + self._line_bias_m + real.phase_sigma_m * noise[1]
        phase_cycles = phase_m / real.wavelength_m + self._constant_cycles
        return Epoch(time_ns, range_m, phase_cycles, np.zeros(len(c), dtype=bool)), self._clock_m
