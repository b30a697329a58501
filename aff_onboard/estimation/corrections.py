"""What a measurement holds besides distance, clocks and biases: its own sampling instant, wind-up, and multipath."""

from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.calibration import ErrorMap
from aff_onboard.estimation.geometry import Geometry
from aff_onboard.estimation.kinematics import Kinematics


@dataclass(slots=True)
class Correction:
    """Each has a row of ranges and a row of phases."""

    value_m: Floats
    partials: Floats  # by the free poses, then by their rates
    doubt_m: Floats  # sigma of what the value leaves out
    wind_up_cycles: Floats | None


class Corrections:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry, formation = geometry, geometry.formation
        calibration = formation.calibration
        maps = () if calibration is None else (calibration.range, calibration.phase)
        self._maps = {row: _Pattern(geometry, error_map) for row, error_map in enumerate(maps) if error_map is not None}
        self._dipoles = None
        if formation.signal.wind_up:
            axis = np.array([craft.boresight for craft in formation.craft.values()])
            axis /= np.linalg.norm(axis, axis=1, keepdims=True)
            across = np.linalg.svd(axis[:, None])[2][:, 1]  # any will do: the choice only shifts a link's constant
            self._dipoles = np.stack([across, np.cross(axis, across), axis], axis=1)[geometry.ends]
        uncorrected_m = 2**0.5 * self._maps[0].unmapped_sigma_m if 0 in self._maps else 0.0
        self._cold_m = float(np.hypot(uncorrected_m, formation.signal.range_bias_sigma_m))

    def cold_sigma_m(self, sigma_m: Floats, offset_s: Floats | None) -> Floats:
        """Each range's sigma for a cold start, which corrects nothing and estimates no bias."""
        if offset_s is not None:
            signal = self._geometry.formation.signal
            sigma_m = np.sqrt(
                sigma_m**2
                + 2 * signal.clock_walk_m**2 * np.abs(offset_s)
                + 2 * (signal.clock_drift_m_s * offset_s) ** 2
            )
        return np.hypot(sigma_m, self._cold_m) if self._cold_m else sigma_m

    def at(self, state: Kinematics, offset_s: Floats | None, last_wind_up_cycles: Floats) -> Correction | None:
        """None where there is nothing to correct."""
        if offset_s is None and not self._maps and self._dipoles is None:
            return None
        geometry, size = self._geometry, self._geometry.freedom.size
        shape = (2, len(geometry.channels))
        correction = Correction(np.zeros(shape), np.zeros((*shape, 2 * size)), np.zeros(shape), None)
        if offset_s is not None:
            self._add_offsets(correction, state, offset_s)
        _, distance_m, direction = geometry.lines_of_sight(state)
        attitudes = state.array_from_body[geometry.ends]
        for row, pattern in self._maps.items():
            outward = np.stack([-direction, direction])
            value_m, slope_m, doubt_m = pattern.at(np.vecmat(outward, attitudes))
            correction.doubt_m[row] = np.hypot(correction.doubt_m[row], doubt_m)
            slope_m = np.matvec(attitudes, slope_m)
            sideways_m = slope_m[1] - slope_m[0] - direction * np.vecdot(slope_m[1] - slope_m[0], direction)[:, None]
            correction.value_m[row] += value_m
            by_rotation = np.cross(direction, slope_m)
            correction.partials[row, :, :size] += geometry.partials(
                state, sideways_m / distance_m[:, None], by_rotation
            )
        if self._dipoles is not None:
            self._add_wind_up(
                correction, state, self._dipoles @ attitudes.swapaxes(2, 3), direction, last_wind_up_cycles
            )
        return correction

    def _add_offsets(self, correction: Correction, state: Kinematics, offset_s: Floats) -> None:
        geometry = self._geometry
        distance_m, partials = geometry.distances(state)
        for offset in np.unique(offset_s[offset_s != 0]):
            sampled = offset_s == offset
            then_m, then_partials = geometry.distances(geometry.freedom.coasted(state, offset))
            correction.value_m[:, sampled] = (then_m - distance_m)[sampled]
            correction.partials[:, sampled] = np.hstack([then_partials - partials, offset * then_partials])[sampled]
        motion = geometry.formation.motion
        acceleration_m_s2 = np.hypot(motion.acceleration_m_s2, geometry.lever_m * motion.angular_acceleration_rad_s2)
        correction.doubt_m[:] = acceleration_m_s2 * np.abs(offset_s) ** 1.5

    def _add_wind_up(
        self, correction: Correction, state: Kinematics, dipoles: Floats, k: Floats, last_cycles: Floats
    ) -> None:
        """Right-hand circular polarisation, by Wu et al., Manuscripta Geodaetica 18 (1993)."""
        geometry, link = self._geometry, self._geometry.channels.link
        facing = np.array([-1.0, 1.0])[:, None, None]  # the receiver looks against the signal's way
        x, y, axis = dipoles[:, :, 0], dipoles[:, :, 1], facing * dipoles[:, :, 2]
        received, sent = x - k * np.vecdot(k, x)[..., None] - facing * np.cross(k, y)
        cycles = np.arctan2(np.vecdot(k, np.cross(sent, received)), np.vecdot(sent, received)) / (2 * np.pi)
        # One count of whole turns serves a link, or its integers would change.
        cycles += np.rint(last_cycles[np.searchsorted(link, link)] - cycles)
        cycles += np.rint(cycles[np.searchsorted(link, link)] - cycles)
        wavelength_m = geometry.formation.signal.wavelength_m
        by_rotation = (k + axis) / np.maximum(1 + np.vecdot(k, axis), 0.01)[..., None] * wavelength_m / (2 * np.pi)
        correction.value_m[1] += wavelength_m * cycles
        correction.partials[1, :, : geometry.freedom.size] += geometry.partials(state, np.zeros_like(k), by_rotation)
        correction.wind_up_cycles = cycles


def clock_nuisance(geometry: Geometry, offset_s: Floats) -> Floats:
    """Each channel's partials by unit-variance errors that stand for the clocks' wander between sampling instants."""
    signal = geometry.formation.signal
    instants_s = np.unique(offset_s[offset_s != 0])
    shared_s = np.minimum.outer(np.abs(instants_s), np.abs(instants_s)) * (np.outer(instants_s, instants_s) > 0)
    variances, ways = np.linalg.eigh(signal.clock_walk_m**2 * shared_s)
    by_instant = (offset_s[:, None] == instants_s) @ (ways * np.sqrt(np.abs(variances)))
    nuisance: Floats = (geometry.channels.incidence[:, :, None] * by_instant[:, None]).reshape(len(offset_s), -1)
    return nuisance


class _Pattern:
    """An error map, laid out by (end, channel, direction) to be evaluated for all channels at once."""

    def __init__(self, geometry: Geometry, error_map: ErrorMap) -> None:
        channels = geometry.channels
        self.unmapped_sigma_m, self._sharpness = error_map.unmapped_sigma_m, error_map.width_rad**-2
        most = max((len(antenna.weights_m) for antenna in error_map.antennas), default=1)
        self._directions, self._weights_m = np.zeros((2, len(channels), most, 3)), np.zeros((2, len(channels), most))
        for antenna in error_map.antennas:
            end = int(antenna.role == "transmitter")
            number = (channels.rx_antenna, channels.tx_antenna)[end]
            own = (geometry.ends[end] == channels.names.index(antenna.craft)) & (number == antenna.antenna - 1)
            self._directions[end, own, : len(antenna.weights_m)] = antenna.directions
            self._weights_m[end, own, : len(antenna.weights_m)] = antenna.weights_m

    def at(self, outward_body: Floats) -> tuple[Floats, Floats, Floats]:
        """Each channel's error, each end's gradient in its body frame, and the sigma of what is not mapped."""
        nearness = np.exp(self._sharpness * (np.matvec(self._directions, outward_body) - 1))
        terms_m = self._weights_m * nearness
        unmapped = np.clip(1 - nearness.max(axis=2) / 0.7, 0, 1)  # within the mapped directions, one is always nearer
        doubt_m = self.unmapped_sigma_m * np.sqrt((unmapped**2).sum(axis=0))
        return terms_m.sum(axis=(0, 2)), self._sharpness * np.vecmat(terms_m, self._directions), doubt_m
