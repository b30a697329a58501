"""What lies between two antennas: distance, beams, multipath and wind-up. Arrays are (epoch, channel)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.channels import Channels
from simulator.link_budget import Budget
from simulator.scenario import Multipath, Scenario

Poses = Callable[[float], tuple[Floats, Floats]]  # positions and attitudes, this many seconds after each epoch
_WAVES = 3  # in each antenna's multipath


@dataclass(frozen=True, slots=True)
class Paths:
    range_m: Floats  # distance and multipath
    phase_m: Floats
    wind_up_cycles: Floats | None  # within half a turn of zero
    budget: Budget | None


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


def propagate(scenario: Scenario, channels: Channels, poses: Poses, wind_up: bool, antennas_m: Floats) -> Paths:
    """`antennas_m` has each channel's real receiving and transmitting antenna, in their body frames."""
    offset_s = sampling_offsets_s(scenario)[channels.receiver]
    instants_s, instant = np.unique(offset_s, return_inverse=True)
    position_m, attitude = (np.stack(parts, axis=1) for parts in zip(*map(poses, instants_s), strict=True))
    rx_attitude, tx_attitude = attitude[:, instant, channels.receiver], attitude[:, instant, channels.transmitter]
    rx_m = position_m[:, instant, channels.receiver] + np.matvec(rx_attitude, antennas_m[0])
    tx_m = position_m[:, instant, channels.transmitter] + np.matvec(tx_attitude, antennas_m[1])
    distance_m = np.linalg.norm(rx_m - tx_m, axis=2)
    if scenario.link is None and scenario.multipath is None and not wind_up:
        return Paths(distance_m, distance_m, None, None)

    travel = (rx_m - tx_m) / distance_m[..., None]
    rx_view, tx_view = np.vecmat(-travel, rx_attitude), np.vecmat(travel, tx_attitude)
    boresight = np.array([craft.boresight or (1.0, 0.0, 0.0) for craft in scenario.formation.craft.values()])
    boresight /= np.linalg.norm(boresight, axis=1, keepdims=True)
    range_m, phase_m, cycles, budget = distance_m, distance_m, None, None
    if (multipath := scenario.multipath) is not None:
        shape = _multipath(multipath, 0, channels.receiver, channels.rx_antenna, rx_view)
        shape += _multipath(multipath, 1, channels.transmitter, channels.tx_antenna, tx_view)
        range_m, phase_m = distance_m + multipath.range_m * shape[0], distance_m + multipath.phase_m * shape[1]
    if wind_up:
        # A crossed dipole is the complex vector x − iy; the voltage is the product of the two across the path.
        across = np.cross(boresight, np.eye(3)[np.abs(boresight).argmin(axis=1)])
        dipole = across - 1j * np.cross(boresight, across)
        sent = np.einsum("tcij,cj->tci", tx_attitude, dipole[channels.transmitter])
        sent -= travel * (travel * sent).sum(axis=2, keepdims=True)
        voltage = (sent * np.einsum("tcij,cj->tci", rx_attitude, dipole[channels.receiver])).sum(axis=2)
        cycles = -np.angle(voltage) / (2 * np.pi)
    if (link := scenario.link) is not None:
        cosines = np.vecdot(rx_view, boresight[channels.receiver]), np.vecdot(tx_view, boresight[channels.transmitter])
        gains = link.gain_at(np.arccos(np.clip(cosines, -1, 1))).prod(axis=0)
        budget = link.budget(scenario.formation.signal.wavelength_m, distance_m, gains, len(boresight))
    return Paths(range_m, phase_m, cycles, budget)


def _multipath(multipath: Multipath, end: int, craft: np.ndarray, antenna: np.ndarray, view: Floats) -> Floats:
    """For ranges and for phases, a few plane waves over the directions, of unit RMS."""
    draws = np.array(
        [
            np.random.default_rng([multipath.seed, end, *key]).normal(size=(2, _WAVES, 4))
            for key in zip(craft, antenna, strict=True)
        ]
    )
    waves = draws[..., :3] / np.linalg.norm(draws[..., :3], axis=3, keepdims=True) * 2 * np.pi / multipath.period_rad
    angle_rad = np.einsum("ckwi,tci->ktcw", waves, view) + 10 * draws[..., 3].swapaxes(0, 1)[:, None]
    shape: Floats = np.sin(angle_rad).sum(axis=3) * np.sqrt(2 / _WAVES)
    return shape
