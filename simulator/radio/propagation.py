"""What lies between two antennas: distance, beams, multipath and wind-up. Arrays are (epoch, channel)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats, Ints, Mask
from aff_onboard.channels import Channels
from aff_onboard.formation import Beam
from simulator.radio.link_budget import Budget
from simulator.scenario import Multipath, Scenario

Poses = Callable[[float], tuple[Floats, Floats]]  # positions and attitudes, this many seconds after each epoch
_WAVES = 3  # in each antenna's multipath


@dataclass(frozen=True, slots=True)
class Paths:
    range_m: Floats  # distance and multipath
    phase_m: Floats
    wind_up_cycles: Floats | None  # within half a turn of zero
    budget: Budget | None
    unheard: Mask | None = None  # outside an antenna's beam, or too faint to track


def sampling_offsets_s(scenario: Scenario) -> Floats:
    """When each craft samples, after the epoch's time."""
    link = scenario.link
    slot_s = link.slot_s if link is not None and link.remedy == "multiplex" else 0.0
    late_s = [scenario.craft[name].sample_offset_s for name in scenario.formation.names]
    offsets_s: Floats = np.arange(len(late_s)) * slot_s + np.array(late_s)
    return offsets_s


def distances_m(channels: Channels, antennas_m: Floats, position_m: Floats, attitude: Floats) -> Floats:
    rx_m = position_m[:, channels.receiver] + np.matvec(attitude[:, channels.receiver], antennas_m[0])
    tx_m = position_m[:, channels.transmitter] + np.matvec(attitude[:, channels.transmitter], antennas_m[1])
    distance_m: Floats = np.linalg.norm(rx_m - tx_m, axis=2)
    return distance_m


class Propagation:
    def __init__(self, scenario: Scenario, channels: Channels, wind_up: bool, antennas_m: Floats) -> None:
        """`antennas_m` has each channel's real receiving and transmitting antenna, in their body frames."""
        self._scenario, self._channels, self._wind_up, self.antennas_m = scenario, channels, wind_up, antennas_m
        self._instants_s, self._instant = np.unique(
            sampling_offsets_s(scenario)[channels.receiver], return_inverse=True
        )
        crafts = list(scenario.formation.craft.values())
        self._boresight = np.array([craft.boresight or (1.0, 0.0, 0.0) for craft in crafts])
        self._boresight /= np.linalg.norm(self._boresight, axis=1, keepdims=True)
        ends = (channels.receiver, channels.rx_antenna), (channels.transmitter, channels.tx_antenna)
        self._axes = self._boresight[[channels.receiver, channels.transmitter]]
        self._least_cosine = np.full((2, 1, len(channels)), -np.inf)
        for end, key in enumerate(("receiver_beams", "transmitter_beams")):
            for channel, (craft, antenna) in enumerate(zip(*ends[end], strict=True)):
                beams: tuple[Beam, ...] | None = getattr(crafts[craft], key)
                if beams:
                    beam = beams[antenna]
                    self._axes[end, channel] = np.array(beam.axis) / np.linalg.norm(beam.axis)
                    if beam.half_angle_rad < np.pi:
                        self._least_cosine[end, 0, channel] = np.cos(beam.half_angle_rad)
        self._has_beams = bool(np.isfinite(self._least_cosine).any())
        if (multipath := scenario.multipath) is not None:
            self._draws = [_multipath_draws(multipath, end, *ends[end], channels.band) for end in (0, 1)]

    def paths(self, poses: Poses) -> Paths:
        scenario, channels, antennas_m, instant = self._scenario, self._channels, self.antennas_m, self._instant
        sampled = zip(*map(poses, self._instants_s), strict=True)
        position_m, attitude = (np.array(parts).swapaxes(0, 1) for parts in sampled)
        rx_attitude, tx_attitude = attitude[:, instant, channels.receiver], attitude[:, instant, channels.transmitter]
        rx_m = position_m[:, instant, channels.receiver] + np.matvec(rx_attitude, antennas_m[0])
        tx_m = position_m[:, instant, channels.transmitter] + np.matvec(tx_attitude, antennas_m[1])
        distance_m = np.linalg.norm(rx_m - tx_m, axis=2)
        if scenario.link is None and scenario.multipath is None and not self._wind_up and not self._has_beams:
            return Paths(distance_m, distance_m, None, None)

        travel = (rx_m - tx_m) / distance_m[..., None]
        rx_view, tx_view = np.vecmat(-travel, rx_attitude), np.vecmat(travel, tx_attitude)
        range_m, phase_m, cycles, budget = distance_m, distance_m, None, None
        if (multipath := scenario.multipath) is not None:
            shape = _multipath(multipath, self._draws[0], rx_view) + _multipath(multipath, self._draws[1], tx_view)
            range_m, phase_m = distance_m + multipath.range_m * shape[0], distance_m + multipath.phase_m * shape[1]
        if self._wind_up:
            # A crossed dipole is the complex vector x − iy; the voltage is the product of the two across the path.
            across = np.cross(self._boresight, np.eye(3)[np.abs(self._boresight).argmin(axis=1)])
            dipole = across - 1j * np.cross(self._boresight, across)
            sent = np.einsum("tcij,cj->tci", tx_attitude, dipole[channels.transmitter])
            sent -= travel * (travel * sent).sum(axis=2, keepdims=True)
            voltage = (sent * np.einsum("tcij,cj->tci", rx_attitude, dipole[channels.receiver])).sum(axis=2)
            cycles = -np.angle(voltage) / (2 * np.pi)
        cosines = np.array([np.vecdot(rx_view, self._axes[0]), np.vecdot(tx_view, self._axes[1])])
        unheard = (cosines[0] < self._least_cosine[0]) | (cosines[1] < self._least_cosine[1])
        if (link := scenario.link) is not None:
            gains = link.gain_at(np.arccos(np.clip(cosines, -1, 1))).prod(axis=0)
            budget = link.budget(channels.wavelength_m, distance_m, gains, len(self._boresight))
            unheard |= budget.snr < link.least_snr
        return Paths(range_m, phase_m, cycles, budget, unheard)


def _multipath_draws(multipath: Multipath, end: int, craft: Ints, antenna: Ints, band: Ints) -> Floats:
    """Each further band has its own."""
    keys = ([c, a, b] if b else [c, a] for c, a, b in zip(craft, antenna, band, strict=True))
    streams = (np.random.default_rng([multipath.seed, end, *key]) for key in keys)
    return np.array([stream.normal(size=(2, _WAVES, 4)) for stream in streams])


def _multipath(multipath: Multipath, draws: Floats, view: Floats) -> Floats:
    """For ranges and for phases, a few plane waves over the directions, of unit RMS."""
    waves = draws[..., :3] / np.linalg.norm(draws[..., :3], axis=3, keepdims=True) * 2 * np.pi / multipath.period_rad
    angle_rad = np.einsum("ckwi,tci->ktcw", waves, view) + 10 * draws[..., 3].swapaxes(0, 1)[:, None]
    shape: Floats = np.sin(angle_rad).sum(axis=3) * np.sqrt(2 / _WAVES)
    return shape
