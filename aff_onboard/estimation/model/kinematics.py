"""Where the craft are and how they move, and the small steps by which an estimator corrects that.

A step holds the free pose errors of all craft, then their rates. An attitude error is a small rotation in the
array frame, which keeps a turn of the whole formation the same direction wherever it is linearised. A craft with
some known angles uses its free Euler angles instead.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.algebra.rotations import euler_axes, euler_of, matrices_of, rotation_vectors_of
from aff_onboard.formation import POSE_KEYS, Formation

_PLACEHOLDER_LEVERS = 100.0  # far enough apart that no two antennas meet


@dataclass(slots=True)
class Kinematics:
    """Never changed in place: a move makes a new one."""

    coordinates: Floats  # (craft, 6): x, y, z, then yaw, pitch, roll for a craft with known angles
    rates: Floats  # (craft, 6): velocity, then the array-frame angular rate or the Euler rates
    array_from_body: Floats  # (craft, 3, 3)

    @property
    def position_m(self) -> Floats:
        return self.coordinates[:, :3]

    def replacing(self, crafts: Mask, other: "Kinematics") -> "Kinematics":
        """These kinematics, with the chosen craft taken from the other."""
        return Kinematics(
            np.where(crafts[:, None], other.coordinates, self.coordinates),
            np.where(crafts[:, None], other.rates, self.rates),
            np.where(crafts[:, None, None], other.array_from_body, self.array_from_body),
        )


class Freedom:
    """Which of each craft's six coordinates and its clock are unknown, and the arithmetic of steps in them."""

    def __init__(self, formation: Formation) -> None:
        known = formation.known_values()
        self.craft_count = len(known)
        self.known = np.array([[getattr(values, key) for key in POSE_KEYS] for values in known], dtype=float)
        has_attitude = np.array([craft.has_attitude for craft in formation.craft.values()])
        self.known[~has_attitude, 3:] = 0.0  # it is not estimated, and nothing is modelled by it
        self.free = np.isnan(self.known)
        self.index = np.flatnonzero(self.free)
        self.size = len(self.index)
        self.craft_of = self.index // 6
        self.is_angle = self.index % 6 >= 3
        self.uses_euler = ~self.free[:, 3:].all(axis=1)
        self.any_euler = bool((self.uses_euler & has_attitude).any())
        clock_m = np.array([values.clock_m for values in known], dtype=float)
        has_radio = np.array([bool(craft.transmitters or craft.receivers) for craft in formation.craft.values()])
        self.free_clocks = np.flatnonzero(np.isnan(clock_m) & has_radio)
        self._clock_from_free = np.eye(self.craft_count)[:, self.free_clocks]
        self.known_clock_m = np.nan_to_num(clock_m)

    def at_rest(self, position_m: Floats, array_from_body: Floats) -> Kinematics:
        """The nearest pose that has the known values."""
        coordinates = np.hstack([position_m, np.zeros_like(position_m)])
        if self.any_euler:
            coordinates[:, 3:] = euler_of(array_from_body)
        coordinates = np.where(self.free, coordinates, self.known)
        return Kinematics(coordinates, np.zeros_like(coordinates), self._constrain(array_from_body, coordinates))

    def placeholder(self, lever_m: float) -> Kinematics:
        """A pose with the craft well apart, to stand in until a cold start."""
        apart_m = _PLACEHOLDER_LEVERS * lever_m * np.arange(self.craft_count)[:, None] ** np.arange(1.0, 4.0)
        return self.at_rest(apart_m, np.tile(np.eye(3), (self.craft_count, 1, 1)))

    def spread(self, free_values: Floats) -> Floats:
        """One value for each free coordinate, as (craft, 6) with zeros for the known ones."""
        spread = np.zeros(self.free.shape)
        spread.put(self.index, free_values)
        return spread

    def totals(self, free_values: Floats) -> Floats:
        """For each craft, the sum of its coordinates' values and that of its angles'."""
        return np.asarray(self.spread(free_values).reshape(-1, 2, 3).sum(axis=2))

    def total_variances(self, pose_rows: Floats) -> Floats:
        """A row of each craft's in position and a row in attitude, given the poses' rows of a covariance root."""
        return self.totals(np.vecdot(pose_rows, pose_rows)).T

    def worst_position(self, free_values: Floats) -> Floats:
        """For each craft, the largest of its coordinates' values, such as sigmas."""
        return np.asarray(self.spread(free_values)[:, :3].max(axis=1))

    def worst_angle(self, free_values: Floats) -> Floats:
        """The same of its angles'."""
        return np.asarray(self.spread(free_values)[:, 3:].max(axis=1))

    def moved(self, state: Kinematics, pose_step: Floats, rate_step: Floats | None = None) -> Kinematics:
        rates = state.rates if rate_step is None else state.rates + self.spread(rate_step)
        return self._shifted(state, self.spread(pose_step), rates)

    def moved_clocks(self, clock_m: Floats, step_m: Floats) -> Floats:
        moved_m: Floats = clock_m + self._clock_from_free.dot(step_m)
        return moved_m

    def coasted(self, state: Kinematics, dt_s: float) -> Kinematics:
        return self._shifted(state, state.rates * dt_s, state.rates)

    def difference(self, state: Kinematics, origin: Kinematics) -> Floats:
        """The pose step that leads from the origin to the state."""
        step = state.coordinates - origin.coordinates
        turn_rad = rotation_vectors_of(state.array_from_body @ origin.array_from_body.transpose(0, 2, 1))
        if self.any_euler:
            turn_rad[self.uses_euler] = (step[self.uses_euler, 3:] + np.pi) % (2 * np.pi) - np.pi
        step[:, 3:] = turn_rad
        return step.take(self.index)

    def axes(self, state: Kinematics) -> Floats:
        """For each craft, the array-frame axes (columns) about which its three angle errors turn it."""
        return np.where(
            self.uses_euler[:, None, None], euler_axes(state.coordinates[:, 3], state.array_from_body), np.eye(3)
        )

    def body_from_angles(self, state: Kinematics) -> Floats:
        """For each craft, the matrix that turns its angle errors or rates into body axes."""
        body_from_array = state.array_from_body.transpose(0, 2, 1)
        return body_from_array @ self.axes(state) if self.any_euler else body_from_array

    def _shifted(self, state: Kinematics, step: Floats, rates: Floats) -> Kinematics:
        coordinates = state.coordinates + step
        turned = matrices_of(step[:, 3:]) @ state.array_from_body
        return Kinematics(coordinates, rates, self._constrain(turned, coordinates))

    def _constrain(self, array_from_body: Floats, coordinates: Floats) -> Floats:
        if not self.any_euler:
            return array_from_body
        from_euler = Rotation.from_euler("ZYX", coordinates[:, 3:]).as_matrix()
        return np.where(self.uses_euler[:, None, None], from_euler, array_from_body)
