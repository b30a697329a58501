"""One epoch's prediction and measurement update, as one least-squares problem over the old state and the new.

The paper's stages are its row blocks: the motion model, all the ranges, then each craft's phases.

Before the fix, attitude is known to 0.01 rad, and the model's curvature over that (50 µm) exceeds the phase noise.
A textbook filter then mistakes each move of its linearisation point for a rotation, and fixes wrong integers. Here
the prior is held on what the phases measured, distance + constant, and both epochs are relinearised together. So a
correction that shifts the whole trajectory teaches the filter nothing false, and no history need be stored.
"""

import math
from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, largest, smallest
from aff_onboard.epoch import Epoch
from aff_onboard.estimation.algebra.information import absorb, first_of_inverse
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS, Solution, solve_screened
from aff_onboard.estimation.coupled.belief import Belief, motion_sigma
from aff_onboard.estimation.coupled.curvature import NEGLIGIBLE_SHARE, SIDEWAYS
from aff_onboard.estimation.coupled.relinearising import relinearised
from aff_onboard.estimation.distances import measured_distances_m
from aff_onboard.estimation.model.declarations import PHASE, RANGE, Effect, Point, Rows, Transition, design_matrix
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.motion import POSE_MOTION
from aff_onboard.estimation.model.state import (
    CLOCK,
    CONSTANT,
    POSE,
    PREVIOUS_POSE,
    PREVIOUS_RATE,
    RATE,
    WIDE_CLOCK_M,
    Columns,
    State,
    columns_of,
)

_MAX_ITERATIONS = 12  # half a turn in steps of 0.5 rad, and as many again to converge
# Gauss-Newton stops when the second-order term of its step is below both of these shares. The bound on that term is
# twice the term itself, so the first adds 4% to the best measurement's variance; a range's error is averaged over
# thousands of epochs, so its share is smaller.
_SHARE_OF_LEAST_SIGMA, _SHARE_OF_RANGE_SIGMA = 0.4, 0.005
_CLOCK_JUMP_M = 0.01 * WIDE_CLOCK_M  # beyond this a clock's wide prior pulls at the solution, so linearise again


@dataclass(slots=True)
class Problem:
    """An epoch made ready for the update."""

    epoch: Epoch  # with only the measurements to be offered
    sigma_m: Floats  # a row for its ranges and one for its phases, in place of its own
    least_sigma_m: float  # of those offered
    shared: dict[str, Floats]  # allowances: the partials of ranges and phases alike, by errors of unit variance
    transition: Transition
    start: Kinematics  # where the search for the new state begins
    start_clock_m: Floats
    coasted: bool  # `start` is the prediction
    start_curvature_m: float  # how far from straight the model may be, between `start` and the answer
    curved: bool  # the old state is so uncertain that the model curves within its errors
    manoeuvre_curvature_m: float = 0.0  # and further still, if the transition allows for a manoeuvre

    @property
    def far(self) -> bool:
        """The distances curve within the positions' errors."""
        return SIDEWAYS in self.shared

    @property
    def allowances(self) -> list[Effect]:
        return [Effect(shared=self.shared)] if self.shared else []

    def curvature_m(self, geometry: Geometry, pose_step: Floats, distance_m: Floats) -> float:
        """The second-order term of a step, but for what the sideways allowance has room for."""
        curvature_m = geometry.curvature(distance_m) * np.square(pose_step)
        if not self.far:
            return largest(curvature_m)
        room_m = np.where(geometry.channels.touches, self.shared[SIDEWAYS].max(axis=1, keepdims=True), np.inf).min(
            axis=0
        )
        beyond_m = largest(curvature_m - NEGLIGIBLE_SHARE * room_m[geometry.freedom.craft_of])
        return max(beyond_m, geometry.turn_curvature_m(pose_step, distance_m))


@dataclass(slots=True)
class Fit:
    problem: Problem
    point: Point  # where it was last linearised
    solution: Solution
    rows: Columns  # of the solution, by kind of measurement
    columns: Columns  # of the solution, by block
    converged: bool
    others_rejected: dict[str, Mask]  # for each aid; in a fit without them, the rows that it contradicts
    row_sigma: Floats  # of each of the solution's rows, in its own unit
    # A row for the ranges, and one for the phases:
    used: Mask
    rejected: Mask
    sigma_m: Floats
    residual_m: Floats
    score: Floats
    _motion_root: Floats | None = None
    _obeys_motion: bool | None = None

    @property
    def motion_root(self) -> Floats:
        """The new clocks', poses' and rates' rows of the covariance root. Only the fit that is kept needs them."""
        if self._motion_root is None:
            first = self.columns[CLOCK].start
            self._motion_root = first_of_inverse(self.solution.root[first:, first:], self.columns[RATE].stop - first)
        return self._motion_root

    @property
    def pose_root(self) -> Floats:
        """The poses' rows of it."""
        first, poses = self.columns[CLOCK].start, self.columns[POSE]
        return self.motion_root[poses.start - first : poses.stop - first]

    def distances_m(self, geometry: Geometry, state: Kinematics) -> Floats:
        """Of a problem that is `far`, with their sigmas: sharper than those between the positions that it led to."""
        return measured_distances_m(
            geometry,
            self.point.state.kinematics.position_m,
            state.position_m,
            self.solution.root,
            self.solution.step,
            self.columns[POSE],
            self.columns[SIDEWAYS],
            self.problem.shared[SIDEWAYS],
        )

    def obeys_motion(self) -> bool:
        """Whether the motion model's rows pass the gate. A diagnosis asks this of one fit many times."""
        if self._obeys_motion is None:
            self._obeys_motion = self.moves_within(GATE_SIGMAS)
        return self._obeys_motion

    def moves_within(self, sigmas: float) -> bool:
        """Whether the motion model's rows are within so many sigmas, singly and together."""
        solution = self.solution
        singly = solution.worst_score < sigmas or largest(np.abs(solution.score[: self.rows[RANGE].start])) < sigmas
        return singly and not solution.fails_jointly(self.rows[POSE_MOTION], sigmas)

    def posterior(self, belief: Belief, held: Mask) -> Belief:
        model, paths, step, first = belief.model, self.point.paths, self.solution.step, self.columns[CLOCK].start
        state = model.moved(self.point.state, step, self.columns)
        if state.carried:
            state.carried = model.carried(self.point)
        return Belief(
            model,
            state,
            belief.ambiguities,
            self.solution.root[first:, first:],
            belief.columns,
            paths.distance_m + paths.partials.dot(step[self.columns[POSE]]),
            paths.partials,
            self.point.state.kinematics,
            motion_sigma(model, self.motion_root, held),
            belief.releases,
        )


def tolerance_m(problem: Problem) -> float:
    return min(_SHARE_OF_LEAST_SIGMA * problem.least_sigma_m, _SHARE_OF_RANGE_SIGMA * smallest(problem.sigma_m[0]))


def update(belief: Belief, problem: Problem, with_phases: bool = True, with_aids: bool = True) -> Fit:
    """Gauss-Newton until the model is straight over the last step.

    Without its phases or its aids, a fit still has their residuals from its prediction.
    """
    model, geometry, freedom, prior = belief.model, belief.model.geometry, belief.model.freedom, belief.state
    straight_m = tolerance_m(problem)
    old, new, clock_m = prior.kinematics, problem.start, problem.start_clock_m
    biases, slack_m = prior.biases, problem.start_curvature_m + problem.manoeuvre_curvature_m
    for iteration in range(_MAX_ITERATIONS):
        state = State(new, clock_m, biases, prior.arcs, prior.constant_m, prior.carried, prior.sky)
        point = model.point(problem.epoch, state, old, problem.sigma_m, problem.transition)
        # Far from the answer, the model's own error must not pass for a fault.
        slack = [] if slack_m < straight_m else [Effect(sigma=np.full(len(model.channels), slack_m))]
        groups = model.motion_rows(point, problem.transition, problem.coasted and iteration == 0)
        groups |= model.linearise(point, problem.allowances + slack)
        system = System(belief, groups, with_phases, with_aids)
        about = old if problem.curved or problem.far or iteration else None
        root, misfit = relinearised(belief, about, problem.transition.fresh, problem.curved, problem.far)
        if iteration and misfit is not None and model.turns:
            moved = model.bias_steps(prior.biases, biases)
            misfit = misfit - root[:, 2 * freedom.size :][:, : len(moved)] @ moved
        solution = system.solve(root, misfit)

        step, columns, curvature = solution.step, system.columns, geometry.curvature(point.paths.distance_m)
        curvature_m = problem.curvature_m(geometry, step[columns[POSE]], point.paths.distance_m)
        clock_jumped = math.hypot(*step[columns[CLOCK]].tolist()) > _CLOCK_JUMP_M
        if (max(curvature_m, slack_m) < straight_m and not clock_jumped) or iteration == _MAX_ITERATIONS - 1:
            break
        step = step * geometry.step_share(curvature_m)
        tied = True if problem.transition.fresh is None else ~problem.transition.fresh
        slack_m = min(slack_m, largest(curvature * (step[columns[POSE]] - tied * step[columns[PREVIOUS_POSE]]) ** 2))
        old = freedom.moved(old, step[columns[PREVIOUS_POSE]], step[columns[PREVIOUS_RATE]])
        new = freedom.moved(new, step[columns[POSE]], step[columns[RATE]])
        clock_m = freedom.moved_clocks(clock_m, step[columns[CLOCK]])
        biases = biases | {own.name: own.moved(biases[own.name], step[columns[own.name]]) for own in model.turns}
    return system.fit(problem, point, solution, converged=max(curvature_m, slack_m) < problem.least_sigma_m)


class System:
    """Rows of unit variance, on the columns: old poses and rates, this epoch's shared noise, the new belief's."""

    def __init__(
        self, belief: Belief, groups: dict[str, Rows], with_phases: bool = True, with_aids: bool = True
    ) -> None:
        size, heights, sigmas = belief.model.freedom.size, {}, []
        widths = {PREVIOUS_POSE: size, PREVIOUS_RATE: size}
        for name, group in groups.items():
            heights[name] = len(group.sigma)
            sigmas.append(group.sigma)
            if group.shared:
                widths |= {noise: partials.shape[1] for noise, partials in group.shared.items()}
        self.columns = columns_of(widths | belief.model.sizes(belief.ambiguities.count, belief.state))
        self._rows, self._sigma, self._aids = columns_of(heights), np.concatenate(sigmas), belief.model.aids
        shape = len(self._sigma), self.columns[CONSTANT].stop + 1
        self._design = design_matrix(groups, self._rows, self.columns, shape)
        self._offered = np.isfinite(self._design[:, -1])
        if not every(self._offered):
            self._design[~self._offered, -1] = 0.0
        self._measured = self._offered
        if not with_phases:
            self._offered[self._rows[PHASE]] = False
        if not with_aids:
            self._offered = self._offered & (np.arange(len(self._sigma)) < self._rows[PHASE].stop)
        self._design /= self._sigma[:, None]

    @property
    def measurements(self) -> int:
        return int(np.count_nonzero(self._offered[self._rows[RANGE].start :]))

    def absorbed(self, root: Floats, misfit: Floats | None) -> Floats:
        """The triangular factor of a prior and all the rows, unscreened."""
        return absorb(_prior(root, misfit, self.columns), self._design.compress(self._offered, axis=0))

    def solve(self, root: Floats, misfit: Floats | None) -> Solution:
        prior = _prior(root, misfit, self.columns)
        return solve_screened(prior, self._design, self._offered, self._rows[RANGE].start, self._rows.values())

    def fit(self, problem: Problem, point: Point, solution: Solution, converged: bool) -> Fit:
        radio, rejected = slice(self._rows[RANGE].start, self._rows[PHASE].stop), self._offered > solution.used
        others_rejected = {}
        if self._aids:
            misfits = (self._measured > solution.used) & (rejected | (np.abs(solution.score) > GATE_SIGMAS))
            others_rejected = {aid.name: misfits[self._rows[aid.name]] for aid in self._aids}
        sigma_m = self._sigma[radio].reshape(2, -1)
        return Fit(
            problem,
            point,
            solution,
            self._rows,
            self.columns,
            converged,
            others_rejected,
            self._sigma,
            used=solution.used[radio].reshape(2, -1),
            rejected=rejected[radio].reshape(2, -1),
            sigma_m=sigma_m,
            residual_m=solution.residual[radio].reshape(2, -1) * sigma_m,
            score=solution.score[radio].reshape(2, -1),
        )


def _prior(root: Floats, misfit: Floats | None, columns: Columns) -> Floats:
    """What was known at the epoch before, as a triangle on the system's columns and a right-hand side."""
    moving, lasting = columns[PREVIOUS_RATE].stop, columns[RATE].stop  # the old pose and rate; biases and constants
    prior = np.zeros((columns[CONSTANT].stop + 1,) * 2, order="F")
    prior[:moving, :moving], prior[:moving, lasting:-1] = root[:moving, :moving], root[:moving, moving:]
    prior[lasting:-1, lasting:-1] = root[moving:, moving:]
    if misfit is not None:
        prior[:moving, -1], prior[lasting:-1, -1] = misfit[:moving], misfit[moving:]
    clocks = columns[CLOCK]
    for column in range(moving, clocks.stop):  # shared noise has unit variance, and the clocks start afresh
        prior[column, column] = 1.0 if column < clocks.start else 1 / WIDE_CLOCK_M
    return prior
