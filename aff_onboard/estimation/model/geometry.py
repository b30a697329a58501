"""Distances between antennas and their partial derivatives (Eqs. 14 to 16)."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from aff_onboard.arrays import Floats, Ints, largest, smallest
from aff_onboard.channels import Channels
from aff_onboard.estimation.algebra.rotations import cross
from aff_onboard.estimation.model.kinematics import Freedom, Kinematics
from aff_onboard.formation import Formation

_LEAST_DISTANCE_M2 = 1e-24  # so that two antennas in one place still have a direction
# Beyond this attitude sigma a linear covariance means little, and the mode is `none`. But only turning reduces what
# biased ranges leave, so the filter must start on them; up to the second, their states hold the curvature.
_MAX_SIGMA_RAD, _MAX_BIASED_SIGMA_RAD = 0.3, 0.38
_BIASED_START = 2.0  # that sigma × lever ÷ range bias: 1.3 for the paper's layout, and half as much again for room
_SATELLITE_M = 1.5e7  # the least distance to a navigation satellite
_NO_ERROR_SHARE = 1e-3  # of a phase's sigma: a prior that stands for none, yet has a finite weight
_LEAST_LEVER_M = 1e-3  # so that craft with every antenna at the centre still have a scale


@dataclass(slots=True)
class Paths:
    """For each channel, the way from the transmitting antenna to the receiving one."""

    distance_m: Floats
    direction: Floats  # in the array frame
    partials: Floats  # of the distance, by the free pose errors
    arm_m: Floats  # at both ends, from the craft's reference point to the antenna


class Geometry:
    def __init__(self, formation: Formation) -> None:
        self.formation = formation
        self.channels = channels = Channels(formation)
        self.freedom = freedom = Freedom(formation)
        self.ends = np.stack([channels.receiver, channels.transmitter])
        self.pair = self.ends.min(axis=0) * freedom.craft_count + self.ends.max(axis=0)  # the same both ways
        self.pairs = 1.0 * (self.pair[:, None] == np.unique(self.pair))  # a column for each, marking its channels
        self.pair_channel = np.unique(self.pair, return_index=True)[1]  # one of each pair's
        self.pair_incidence = channels.incidence[self.pair_channel]
        self._body_m = np.stack([channels.rx_body_m, channels.tx_body_m])
        # For each channel and free coordinate: +1 if that is the receiver's, −1 if the transmitter's, else 0; and its
        # place among the six partials at each end of each channel.
        self._signs = channels.incidence[:, freedom.craft_of].copy(order="C")
        self._places = np.ravel_multi_index(
            (self._signs < 0, np.arange(len(channels))[:, None], freedom.index % 6), (2, len(channels), 6)
        )
        # For each craft, three rows that pick its angles from the free coordinates.
        self._angles_of = np.eye(freedom.free.size).reshape(freedom.craft_count, 6, -1)[:, 3:].take(freedom.index, 2)
        signal = formation.signal
        self.nominal_sigma_m = np.array([channels.of_band("range_sigma_m"), channels.of_band("phase_sigma_m")])
        self.nominal_sigma_m.flags.writeable = False
        # Over the bands. The shortest wavelength gives the least slip, and the least sigmas say what is negligible.
        self.least_wavelength_m, self.least_range_sigma_m, self.least_phase_sigma_m = (
            min(signal.of_each_band(key)) for key in ("wavelength_m", "range_sigma_m", "phase_sigma_m")
        )
        self.clock_partials = channels.incidence[:, freedom.free_clocks]
        # The longest arm from a reference point to an antenna turns radians into metres.
        arms_m = [math.hypot(*arm_m) for craft in formation.craft.values() for arm_m in craft.satellite_antennas]
        self.lever_m = max(largest(np.linalg.norm(self._body_m, axis=2)), *arms_m, _LEAST_LEVER_M)
        self._farthest_m = _SATELLITE_M if formation.has_satellites else math.inf
        self.metres_per_unit = np.where(freedom.is_angle, self.lever_m, 1.0)  # of each free coordinate
        turning_m_s2 = self.lever_m * formation.motion.angular_acceleration_rad_s2
        self.acceleration_m_s2 = math.hypot(formation.motion.acceleration_m_s2, turning_m_s2)  # of an antenna
        lasting_m = min(map(math.hypot, *map(signal.of_each_band, ("range_bias_sigma_m", "range_correlated_sigma_m"))))
        self.max_sigma_rad = min(max(_MAX_SIGMA_RAD, _BIASED_START * lasting_m / self.lever_m), _MAX_BIASED_SIGMA_RAD)
        tracked = np.isin(np.arange(freedom.craft_count), formation.crafts_with("star_tracker"))
        self.attitude_is_given = tracked | ~freedom.free[:, 3:].any(axis=1)
        self._curvature_from = cache(self._curvature_at_octave)

        receivers = [(r, j) for r, craft in enumerate(formation.craft.values()) for j in range(len(craft.receivers))]
        lines = [(band, *receiver) for band in range(channels.band_count) for receiver in receivers]
        band, craft_of, antenna = np.array(lines, dtype=np.int64).reshape(-1, 3).T
        # A column for each receiver on each band, marking its channels; and the same without each craft's receiver 1.
        own = (channels.receiver[:, None] == craft_of) & (channels.rx_antenna[:, None] == antenna)
        self.rx_antennas = 1.0 * (own & (channels.band[:, None] == band))
        self.line_partials, self.line_band = self.rx_antennas[:, antenna > 0], band[antenna > 0]
        # A column for each set of phases that slip together: a receiver's, and a link's. One passes for a turn, and the
        # other for a move and a step of a clock.
        self.common_slips = np.hstack([self.rx_antennas, channels.link[:, None] == np.unique(channels.link)])

    def priors_m(self, key: str) -> Floats:
        """Each band's sigma of a lasting error. One that has none still has states, so that all share one block."""
        sigma_m = np.array(self.formation.signal.of_each_band(key))
        return np.where(sigma_m > 0, sigma_m, _NO_ERROR_SHARE * self.least_phase_sigma_m)

    def paths(self, state: Kinematics) -> Paths:
        arm_m = np.matvec(state.array_from_body.take(self.ends, axis=0), self._body_m)  # Q u, at both ends
        antenna_m = state.position_m.take(self.ends, axis=0) + arm_m
        r_m = antenna_m[0] - antenna_m[1]  # Eq. 15: the receiver's place less the transmitter's
        distance_m = np.sqrt(np.vecdot(r_m, r_m) + _LEAST_DISTANCE_M2)  # Eq. 14, less the clocks
        direction = r_m / distance_m[:, None]  # Eqs. 16a to 16f
        by_rotation = cross(arm_m, direction)  # Eqs. 16g onward: a small turn δ moves an antenna by δ × arm
        return Paths(distance_m, direction, self.partials(state, direction, by_rotation), arm_m)

    def centre_paths(self, state: Kinematics) -> Paths:
        """The same between the craft's reference points."""
        r_m = np.subtract(*state.position_m[self.ends])
        distance_m = np.sqrt(np.vecdot(r_m, r_m) + _LEAST_DISTANCE_M2)
        direction = r_m / distance_m[:, None]
        no_arms = np.zeros((2, *r_m.shape))
        return Paths(distance_m, direction, self.partials(state, direction, no_arms), no_arms)

    def partials(self, state: Kinematics, by_position: Floats, by_rotation: Floats) -> Floats:
        """Partials by the free pose errors, from those by the receiver's position and by each end's rotation.

        The transmitter's enter with the opposite sign (Eq. 16).
        """
        if self.freedom.any_euler:
            by_rotation = np.vecmat(by_rotation, self.freedom.axes(state)[self.ends])
        by_end = np.empty((2, len(by_position), 6))
        by_end[..., :3], by_end[..., 3:] = by_position, by_rotation
        partials: Floats = self._signs * by_end.take(self._places)
        return partials

    def by_turns(self, state: Kinematics, crafts: Ints, matrices: Floats) -> Floats:
        """Partials by the free pose errors of three rows for each of these craft, given theirs by its own turn."""
        if self.freedom.any_euler:
            matrices = matrices @ self.freedom.axes(state)[crafts]
        partials: Floats = matrices @ self._angles_of.take(crafts, axis=0)
        return partials.reshape(3 * len(crafts), -1)

    def curvature(self, distance_m: Floats) -> Floats:
        """For each free coordinate, a bound on the distances' second derivative by it: the lever for an angle, and
        for a position 1 ÷ the shortest distance, rounded up to a power of two so that noise does not move it.
        """
        return self._curvature_from(math.frexp(max(min(smallest(distance_m), self._farthest_m), self.lever_m))[1] - 1)

    def _curvature_at_octave(self, octave: int) -> Floats:
        return np.where(self.freedom.is_angle, self.lever_m, min(2.0**-octave, 1 / self.lever_m))

    def as_angles(self, pose_error: Floats, distance_m: Floats) -> Floats:
        """A position's error counts by the angle that it subtends from the nearest craft."""
        return np.asarray(pose_error / np.where(self.freedom.is_angle, 1.0, max(smallest(distance_m), self.lever_m)))

    def turn_curvature_m(self, pose_error: Floats, distance_m: Floats) -> float:
        """The second-order term in a difference between antennas, to which a position counts only as a bearing."""
        return self.lever_m * largest(np.square(self.as_angles(pose_error, distance_m)))

    def step_share(self, curvature_m: float) -> float:
        """How much to take of a Gauss-Newton step with this second-order term, so as to turn by 0.5 rad at most."""
        return min(1.0, 0.5 * math.sqrt(self.lever_m / curvature_m)) if curvature_m else 1.0
