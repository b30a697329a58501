"""The errors of star trackers, gyros and navigation fixes: as declared, or as the scenario says that they are."""

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import Floats, Mask
from aff_onboard.epoch import ORBIT_POSITION, ORBIT_VELOCITY
from simulator.faults.kinds import Fault
from simulator.scenario import Scenario
from simulator.truth import Truth


def sizes(scenario: Scenario, real: float | tuple[float, ...] | None, aid: str, key: str) -> Floats:
    """(craft, axis): the real value if one is given, or else each craft's declared one, or else 0."""
    declared = (getattr(getattr(craft, aid), key, None) or 0.0 for craft in scenario.formation.craft.values())
    return np.array([np.broadcast_to(value if real is None else real, 3) for value in declared])


def _overridden(scenario: Scenario, values: Floats, key: str) -> Floats:
    """With the exact values that the scenario gives under `[craft.X]`."""
    for craft, name in enumerate(scenario.formation.names):
        if (exact := getattr(scenario.craft[name], key)) is not None:
            values[craft] = exact
    return values


class Trackers:
    def __init__(self, scenario: Scenario, alignment: Floats, random: np.random.Generator) -> None:
        """`alignment` is in sigmas, as every lasting error is kept, so that its size can be changed in flight."""
        self._alignment, self._lateness = alignment, random.normal(size=len(alignment))
        trackers = [craft.star_tracker for craft in scenario.formation.craft.values()]
        mounting = Rotation.from_quat([tracker.mounting_xyzw if tracker else (0, 0, 0, 1) for tracker in trackers])
        turned = Rotation.from_rotvec([scenario.craft[name].tracker_turned_rad for name in scenario.formation.names])
        self.body_from_tracker = turned * mounting
        self._mounted = bool(self.body_from_tracker.magnitude().any())
        self.configure(scenario)

    def configure(self, scenario: Scenario) -> None:
        errors, aid = scenario.errors, "star_tracker"
        self._sigma_rad = sizes(scenario, errors.tracker_sigma_rad, aid, "sigma_rad")
        alignment_rad = sizes(scenario, errors.tracker_alignment_sigma_rad, aid, "alignment_sigma_rad")
        self.alignment_rad = self._alignment * alignment_rad
        latency_s = sizes(scenario, None, aid, "latency_s")[:, 0]
        latency_s += self._lateness * sizes(scenario, errors.tracker_latency_sigma_s, aid, "latency_sigma_s")[:, 0]
        self.latency_s = _overridden(scenario, latency_s, "tracker_latency_s")
        self.late = bool(self.latency_s.any())

    def read(self, seen: Rotation, noise: Floats) -> Floats:
        """From each body's attitude `latency_s` ago."""
        reading = seen * Rotation.from_rotvec(self.alignment_rad + self._sigma_rad * noise)
        return np.asarray((reading * self.body_from_tracker if self._mounted else reading).as_quat(True))

    def turned(self, quaternions: Floats, crafts: Mask, by_rad: Floats) -> Floats:
        """These craft's readings, had their bodies turned further by this rotation vector."""
        if self._mounted:
            by_rad = self.body_from_tracker[crafts].apply(by_rad, inverse=True)
        return np.asarray((Rotation.from_quat(quaternions) * Rotation.from_rotvec(by_rad)).as_quat())


class Gyros:
    def __init__(self, scenario: Scenario, bias: Floats, random: np.random.Generator) -> None:
        """`bias` is the one at the start, in sigmas."""
        self._first_bias, self._bias, self._random = bias, bias, random
        self._scale, self._ramp = random.normal(size=(2, *bias.shape))
        self._drifted_rad = np.zeros_like(bias)  # beyond the first bias's share, since each craft's last packet
        self.configure(scenario)

    def configure(self, scenario: Scenario) -> None:
        errors = scenario.errors
        self._noise_rad_s = sizes(scenario, errors.gyro_noise_rad_s, "gyro", "noise_rad_s")
        self._bias_sigma_rad_s = sizes(scenario, errors.gyro_bias_sigma_rad_s, "gyro", "bias_sigma_rad_s")
        self.bias_rad_s = self._first_bias * self._bias_sigma_rad_s
        scale = self._scale * sizes(scenario, errors.gyro_scale_sigma, "gyro", "scale_sigma")
        self.scale_error = _overridden(scenario, scale, "gyro_scale")
        ramp_rad_s2 = self._ramp * sizes(scenario, errors.gyro_bias_ramp_rad_s2, "gyro", "bias_ramp_rad_s2")
        self.ramp_rad_s2 = _overridden(scenario, ramp_rad_s2, "gyro_drift_rad_s2")
        self._time_s = sizes(scenario, errors.gyro_bias_time_s, "gyro", "bias_time_s")  # 0 for a constant bias
        self._steady = not (self._time_s.any() or self.ramp_rad_s2.any() or self.scale_error.any())

    def run_on(self, time_s: float, step_s: float) -> None:
        """Let the biases drift over the step that ends at this time."""
        if self._steady:
            return
        self._drifted_rad += self.ramp_rad_s2 * (time_s - step_s / 2) * step_s
        if (wanders := self._time_s > 0).any():
            # The bias at the end and its mean over the step are drawn together, so that any step is exact.
            x, noise = step_s / np.where(wanders, self._time_s, 1.0), self._random.normal(size=(2, *wanders.shape))
            after = np.exp(-x) * self._bias + np.sqrt(-np.expm1(-2 * x)) * noise[0]
            share = np.tanh(x / 2) / x
            variance = np.where(x > 1e-3, 2 * (1 - 2 * share) / x, x / 6)
            mean = share * (self._bias + after) + np.sqrt(variance) * noise[1]
            self._drifted_rad += wanders * (mean - self._first_bias) * self._bias_sigma_rad_s * step_s
            self._bias = np.where(wanders, after, self._bias)

    def read(self, turned_rad: Floats, span_s: Floats, noise: Floats, due: Mask) -> Floats:
        span_s = span_s[:, None]
        reading_rad: Floats = turned_rad + (self.bias_rad_s * span_s + self._noise_rad_s * np.sqrt(span_s) * noise)
        if not self._steady:
            reading_rad += self.scale_error * turned_rad + self._drifted_rad
            self._drifted_rad[due] = 0
        return reading_rad


class Navigation:
    def __init__(self, scenario: Scenario, random: np.random.Generator) -> None:
        self._random, names = random, scenario.formation.names
        keys = "position_sigma_m", "velocity_sigma_m_s"
        self._sigmas = np.array([sizes(scenario, None, "navigation", key) for key in keys])
        self._every = [scenario.craft[name].navigation_every for name in names]
        self._has, self._owed = self._sigmas[0, :, 0] > 0, np.zeros(len(names), dtype=bool)
        self._names, self._interval_s = names, scenario.interval_s
        self.faults: list[Fault] = []

    def read(self, count: int | None, truth: Truth, due: Mask) -> dict[str, Floats]:
        """`count` is the epoch's, and None between epochs. A fix that finds no packet is made for the next."""
        assert truth.orbit is not None
        fixes = np.full_like(self._sigmas, np.nan)
        if count is not None:
            self._owed |= self._has & [count % every == 0 for every in self._every]
            if (given := self._owed & due).any():
                true = truth.orbit[:, None] + np.array([truth.position_m, truth.velocity_m_s])
                fixes[:, given] = (true + self._sigmas * self._random.normal(size=fixes.shape))[:, given]
                self._owed &= ~given
            for fault in self.faults:
                if 0 <= count * self._interval_s - fault.at_s + 1e-9 < (fault.duration_s or self._interval_s):
                    chosen = [fault.craft in (None, name) for name in self._names]
                    if fault.by_m is None:
                        fixes[:, chosen] = np.nan
                    else:
                        fixes[0, chosen] += fault.by_m
        return {ORBIT_POSITION: fixes[0], ORBIT_VELOCITY: fixes[1]}
