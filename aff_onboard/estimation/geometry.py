"""Distances between antennas and their partial derivatives (Eqs. 14 to 16)."""

import math

import numpy as np

from aff_onboard.arrays import Floats, smallest
from aff_onboard.channels import Channels
from aff_onboard.estimation.kinematics import SKEW, Freedom, Kinematics
from aff_onboard.formation import Formation

# From the products (arm, 1) ⊗ direction to the partials by position, the direction, and by rotation, arm × direction.
_PARTIALS_OF_PRODUCTS = np.block([[np.zeros((9, 3)), -SKEW.reshape(9, 3)], [np.eye(3), np.zeros((3, 3))]])
_ONES = np.ones(3)


class Geometry:
    def __init__(self, formation: Formation) -> None:
        self.formation = formation
        self.channels = channels = Channels(formation)
        self.freedom = freedom = Freedom(formation)
        self.ends = np.stack([channels.receiver, channels.transmitter])
        self.pair = self.ends.min(axis=0) * freedom.craft_count + self.ends.max(axis=0)  # the same both ways
        body_m = np.stack([channels.rx_body_m, channels.tx_body_m])
        # Eq. 15 is linear in each craft's body axes and position: these pick the receiver's arm, the transmitter's
        # with its sign, and the whole path.
        owner = (self.ends[..., None] == np.arange(freedom.craft_count)) * np.array([1.0, -1.0])[:, None, None]
        arms = owner[..., None] * np.pad(body_m, ((0, 0), (0, 0), (0, 1)))[:, :, None]
        path = arms.sum(axis=0) + channels.incidence[..., None] * [0, 0, 0, 1]
        self._vectors_of_axes = np.stack([*arms, path]).reshape(3 * len(channels), -1)
        self._cells = np.arange(len(channels))[:, None] * (freedom.size + 1) + freedom.column[self.ends]
        self._end_signs = np.ones((2, len(channels), 1)) * [[[1]], [[-1]]]  # receiver, transmitter
        signal = formation.signal
        self.nominal_sigma_m = np.outer([signal.range_sigma_m, signal.phase_sigma_m], np.ones(len(channels)))
        self.nominal_sigma_m.flags.writeable = False
        self._bends: dict[int, Floats] = {}
        self.clock_partials = channels.incidence[:, freedom.free_clocks]
        # The longest arm from a reference point to an antenna turns radians into metres.
        self.lever_m = max(float(np.linalg.norm(body_m, axis=2).max()), 1e-3)

        receivers = [(r, j) for r, craft in enumerate(formation.craft.values()) for j in range(len(craft.receivers))]
        craft_of, antenna = np.array(receivers, dtype=np.int64).reshape(-1, 2).T
        self.rx_antennas = 1.0 * ((channels.receiver[:, None] == craft_of) & (channels.rx_antenna[:, None] == antenna))
        # Line biases are counted from receiver 1, whichever transmitter is heard.
        self.line_bias_craft, self.line_bias_partials = craft_of[antenna > 0], self.rx_antennas[:, antenna > 0]

    def distances(self, state: Kinematics) -> tuple[Floats, Floats]:
        """Each channel's distance, and its partials by the free pose errors."""
        arm_m, distance_m, direction = self.lines_of_sight(state)
        products = np.concatenate((arm_m, self._end_signs), axis=2)[..., None] * direction[:, None]
        return distance_m, self._placed(state, products.reshape(-1, 12).dot(_PARTIALS_OF_PRODUCTS))

    def centre_distances(self, state: Kinematics) -> tuple[Floats, Floats]:
        """The same between the craft's reference points."""
        path_m = np.subtract(*state.position_m[self.ends])
        distance_m = np.sqrt(np.vecdot(path_m, path_m) + 1e-24)
        return distance_m, self.partials(state, path_m / distance_m[:, None], np.zeros(3))

    def lines_of_sight(self, state: Kinematics) -> tuple[Floats, Floats, Floats]:
        """For each channel in the array frame: both antennas' signed arms, the distance, and the signal's direction."""
        axes = np.concatenate((state.array_from_body.transpose(0, 2, 1), state.coordinates[:, None, :3]), axis=1)
        vectors_m = self._vectors_of_axes.dot(axes.reshape(-1, 3)).reshape(3, -1, 3)
        arm_m, path_m = vectors_m[:2], vectors_m[2]
        distance_m = np.sqrt((path_m * path_m).dot(_ONES) + 1e-24)
        return arm_m, distance_m, path_m / distance_m[:, None]

    def partials(self, state: Kinematics, by_position: Floats, by_rotation: Floats) -> Floats:
        """Partials by the free pose errors, from those by the receiver's position and by each end's rotation.

        The transmitter's enter with the opposite sign (Eq. 16).
        """
        blocks = np.empty((2, len(self.channels), 6))
        blocks[..., :3] = by_position
        blocks[..., 3:] = by_rotation
        return self._placed(state, blocks * self._end_signs)

    def _placed(self, state: Kinematics, blocks: Floats) -> Floats:
        """Each end's six partials, put in the columns of its craft's free coordinates."""
        if self.freedom.any_euler:
            blocks = blocks.reshape(2, -1, 6)
            blocks[..., 3:] = np.vecmat(blocks[..., 3:], self.freedom.axes(state)[self.ends])
        partials = np.zeros((self.ends.shape[1], self.freedom.size + 1))
        partials.put(self._cells, blocks)
        return partials[:, :-1]

    def bend_per_step(self, distance_m: Floats) -> Floats:
        """For each free coordinate, a bound on the distances' second derivative by it."""
        octave = math.frexp(max(smallest(distance_m), self.lever_m))[1]
        if octave not in self._bends:
            self._bends[octave] = np.where(
                self.freedom.is_angle, self.lever_m, min(2.0 ** (1 - octave), 1 / self.lever_m)
            )
        return self._bends[octave]
