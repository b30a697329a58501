"""What the coupled estimator knows: a mean, and one square-root information matrix over all of it."""

import operator

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.ambiguities import Ambiguities
from aff_onboard.estimation.biases import Biases
from aff_onboard.estimation.cold_start import WIDE_CLOCK_M
from aff_onboard.estimation.geometry import Geometry
from aff_onboard.estimation.information import absorb, invert, marginalise, triangularise
from aff_onboard.estimation.kinematics import Kinematics
from aff_onboard.estimation.resolution import Fix, FloatSolution

_NEGLIGIBLE_M = 1e-6


class Belief:
    """The root's columns are, in order: clocks, poses, rates, biases, phase constants."""

    def __init__(self, geometry: Geometry, biases: Biases) -> None:
        self.geometry, self.biases = geometry, biases
        freedom = geometry.freedom
        bounds = np.cumsum([0, len(freedom.free_clocks), freedom.size, freedom.size, biases.size]).tolist()
        self.clocks, self.poses, self.rates, self.bias_columns = (slice(*bounds[i : i + 2]) for i in range(4))
        self.constants = slice(bounds[4], None)

        self.kinematics = freedom.placeholder(geometry.lever_m)
        self.clock_m = freedom.known_clock_m.copy()
        self.bias_m = np.zeros(biases.size)
        self.constant_m = np.zeros(0)
        self.wind_up_cycles = np.zeros(len(geometry.channels))
        self.loosenings = 0
        self._design, self._design_key = np.zeros((0, 0, 0)), (self.bias_m, self.bias_m)
        self.ambiguities = Ambiguities(geometry.channels)
        self.root = np.diag(np.concatenate([np.ones(bounds[3]), 1 / biases.sigma_m]))
        # The straight-line model of the distances, about the mean, under which the root was built.
        self.distance_m, self.partials = geometry.distances(self.kinematics)

    def linear_design(self, bias_partials: Floats, first: int) -> Floats:
        """The ranges' and phases' partials by the states that they are linear in, on columns that begin at `first`
        and end in a spare one. It is kept for as long as it holds, so copy it.
        """
        key = bias_partials, self.ambiguities.partials
        if self._design.shape[2] != first + len(self.root) + 1 or any(map(operator.is_not, key, self._design_key)):
            self._design, self._design_key = np.zeros((*bias_partials.shape[:2], first + len(self.root) + 1)), key
            own = self._design[..., first:-1]
            own[..., self.clocks], own[..., self.bias_columns] = self.geometry.clock_partials, bias_partials
            own[1, :, self.constants] = self.ambiguities.partials
        return self._design

    def let_biases_drift(self, dt_s: float) -> None:
        drifting, count = self.biases.drifting, len(self.biases.drifting)
        if not count:
            return
        lasting, new_sigma_m = self.biases.drift(dt_s)
        columns, order = self.bias_columns.start + drifting, np.arange(count)
        rows = np.zeros((count + len(self.root),) * 2)  # on the old biases, then on the new state
        rows[count:, :count], rows[count:, count:] = self.root[:, columns], self.root
        rows[count:, count + columns] = 0
        rows[order, order], rows[order, count + columns] = -lasting[drifting], 1.0
        rows[:count] /= new_sigma_m[drifting, None]
        self.root, self.bias_m = triangularise(rows)[count:, count:], lasting * self.bias_m

    def track(self, chosen: Mask, constant_cycles: Floats) -> None:
        """Add a constant, about which nothing is known, for each chosen channel."""
        wavelength_m = self.geometry.formation.signal.wavelength_m
        self.constant_m = np.append(self.constant_m, wavelength_m * self.ambiguities.add(chosen, constant_cycles))
        root = np.eye(len(self.root) + int(chosen.sum())) / WIDE_CLOCK_M
        root[: len(self.root), : len(self.root)] = self.root
        self.root = root

    def drop(self, chosen: Mask) -> None:
        """Forget these channels' constants."""
        ended = self.ambiguities.drop(chosen)
        if len(ended):
            self.constant_m = np.delete(self.constant_m, ended)
            self.root = marginalise(self.root, self.constants.start + ended)

    def loosen(self, chosen: Mask) -> None:
        """Forget the constants of these channels' groups, but keep the integers within each group."""
        self.loosenings += 1
        columns = self.constants.start + np.unique(self.ambiguities.group[chosen & self.ambiguities.tracked])
        kept = np.setdiff1d(np.arange(len(self.root)), columns)
        root = np.eye(len(self.root)) / WIDE_CLOCK_M
        root[np.ix_(kept, kept)] = marginalise(self.root, columns)
        self.root = root

    def float_solution(self, inverse: Floats) -> FloatSolution:
        wavelength_m, poses = self.geometry.formation.signal.wavelength_m, inverse[self.poses]
        variance = self.geometry.freedom.spread(np.vecdot(poses, poses))
        leader = self.ambiguities.leader
        bearing_variance_rad2 = (variance[:, :3].sum(axis=1)[self.geometry.ends] / self.distance_m**2)[:, leader].max()
        return FloatSolution(
            self.constant_m / wavelength_m,
            inverse[self.constants] / wavelength_m,
            poses,
            variance[:, 3:].sum(axis=1),
            float(bearing_variance_rad2),
            lambda step: self.bend(self.geometry.freedom.moved(self.kinematics, step), step)[0] / wavelength_m,
        )

    def bend(self, state: Kinematics, pose_step: Floats) -> tuple[Floats, Floats]:
        """How far each group's distance at a state, a step from the mean, is from the straight-line model; and the same
        for its partials.

        The bend of the distance between the craft themselves is left out: ranges share it, so it says nothing of the
        constants, and curvature.py allows for it.
        """
        geometry, leader = self.geometry, self.ambiguities.leader
        distance_m, partials = geometry.distances(state)
        bend_m, tilt = distance_m - self.distance_m - self.partials @ pose_step, partials - self.partials
        if (pose_step**2).max(where=~geometry.freedom.is_angle, initial=0.0) > _NEGLIGIBLE_M * self.distance_m.min():
            (from_m, from_partials), (to_m, to_partials) = map(geometry.centre_distances, (self.kinematics, state))
            bend_m, tilt = bend_m - (to_m - from_m - from_partials @ pose_step), tilt - (to_partials - from_partials)
        return bend_m[leader], tilt[leader]

    def loosen_distances(self) -> None:
        """Forget what the phase constants say of distances and clocks, but keep the loop that checks them."""
        self.loosenings += 1
        geometry, leader = self.geometry, self.ambiguities.leader
        pairs = np.unique(geometry.pair[leader])
        self.blur(np.hstack([geometry.channels.incidence[leader], geometry.pair[leader, None] == pairs]))  # by a metre

    def blur(self, ways_m: Floats) -> None:
        """Let the constants shift along each column, by an error of unit variance."""
        count = ways_m.shape[1]
        triangle = np.zeros((count + len(self.root),) * 2, order="F")  # on the errors, then on the new state
        triangle[:count, :count] = np.eye(count)
        rows = np.hstack([self.root[:, self.constants] @ ways_m, self.root])
        self.root = absorb(triangle, rows)[count:, count:]

    def hold(self, fix: Fix) -> None:
        """Take the integers as exact."""
        groups, references = fix.differences.group, fix.differences.reference
        start, leader = self.constants.start, self.ambiguities.leader
        merged = self.root.copy()
        np.add.at(merged.T, start + references, self.root[:, start + groups].T)
        merged = np.delete(merged, start + groups, axis=1)
        whole_m = fix.integers * self.geometry.formation.signal.wavelength_m
        bend_m = np.zeros(len(leader))
        # The first pass finds where the fix leads; the second allows for the curvature on the way there.
        for _ in range(2):
            straight_m = self.constant_m - bend_m
            miss_m = straight_m[groups] - straight_m[references] - whole_m
            factor = triangularise(np.column_stack([merged, self.root[:, start + groups] @ miss_m]))
            step = invert(factor[:-1, :-1]) @ factor[:-1, -1]
            bend_m, tilt = self.bend(self.geometry.freedom.moved(self.kinematics, step[self.poses]), step[self.poses])
        self.constant_m = np.delete(self.constant_m - bend_m, groups)
        self.root = factor[:-1, :-1]
        # As in an update, what is known of distance + constant must outlive the move of the linearisation point.
        self.root[:, self.poses] += self.root[:, self.constants] @ np.delete(tilt, groups, axis=0)
        self.root = triangularise(self.root)
        self.ambiguities.merge(fix.differences, fix.integers)
        self.move(step)
        self.distance_m, self.partials = self.geometry.distances(self.kinematics)

    def move(self, step: Floats) -> None:
        freedom = self.geometry.freedom
        self.kinematics = freedom.moved(self.kinematics, step[self.poses], step[self.rates])
        self.clock_m = freedom.moved_clocks(self.clock_m, step[self.clocks])
        self.bias_m = self.bias_m + step[self.bias_columns]
        self.constant_m = self.constant_m + step[self.constants]
        self.distance_m = self.distance_m + self.partials.dot(step[self.poses])
