"""One epoch's prediction and measurement update, as one least-squares problem over the old state and the new.

The paper's stages are its row blocks: the motion model, all the ranges, then each craft's phases.

Before the fix, attitude is known to 0.01 rad, and the model's curvature over that (50 µm) exceeds the phase noise.
A textbook filter then mistakes each move of its linearisation point for a rotation, and fixes wrong integers. Here
the prior is held on what the phases measured, distance + constant, and both epochs are relinearised together. So a
correction that shifts the whole trajectory teaches the filter nothing false, and no history need be stored.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, largest, smallest
from aff_onboard.estimation.belief import Belief
from aff_onboard.estimation.cold_start import WIDE_CLOCK_M
from aff_onboard.estimation.corrections import Correction
from aff_onboard.estimation.dynamics import Dynamics, Transition
from aff_onboard.estimation.information import absorb
from aff_onboard.estimation.kinematics import Kinematics
from aff_onboard.estimation.screening import GATE_SIGMAS, Solution, solve_screened

_MAX_ITERATIONS = 12


@dataclass(slots=True)
class Problem:
    """An epoch made ready for the update. Arrays of measurements have a row of ranges and a row of phases."""

    measured_m: Floats  # whole cycles taken out; zero where not offered
    sigma_m: Floats
    least_sigma_m: float  # of those offered
    offered: Mask
    bias_partials: Floats
    start: Kinematics  # where the search for the new state begins
    start_clock_m: Floats
    coasted: bool  # `start` is the prediction
    start_bend_m: float  # how far from straight the model may be, between `start` and the answer
    curved: bool  # the old state is so uncertain that the model bends within its errors
    correct: Callable[[Kinematics], Correction | None]
    nuisance: Floats | None  # each channel's partials by further errors of this epoch alone, of unit variance


@dataclass(slots=True)
class Fit:
    solution: Solution
    transition: Transition
    first_column: int  # of the solution, where the belief's columns start
    kinematics: Kinematics  # the linearisation point, with the next three
    clock_m: Floats
    distance_m: Floats
    partials: Floats
    correction: Correction | None
    converged: bool
    obeys_motion: bool
    used: Mask
    rejected: Mask
    sigma_m: Floats
    residual_m: Floats
    score: Floats

    def commit(self, belief: Belief) -> None:
        belief.root = self.solution.root[self.first_column :, self.first_column :]
        belief.kinematics, belief.clock_m = self.kinematics, self.clock_m
        belief.distance_m, belief.partials = self.distance_m, self.partials
        if self.correction is not None and self.correction.wind_up_cycles is not None:
            belief.wind_up_cycles = self.correction.wind_up_cycles
        belief.move(self.solution.step[self.first_column :])


def update(
    belief: Belief, dynamics: Dynamics, transition: Transition, problem: Problem, with_phases: bool = True
) -> Fit:
    """Gauss-Newton until the model is straight over the last step. The belief is left as it was.

    Without its phases, a fit still has their residuals from its prediction.
    """
    geometry, freedom = belief.geometry, belief.geometry.freedom
    size, moving, count = freedom.size, 2 * freedom.size, len(geometry.channels)
    first = moving + (0 if problem.nuisance is None else problem.nuisance.shape[1])
    poses = slice(first + belief.poses.start, first + belief.poses.stop)
    rates = slice(poses.stop, poses.stop + size)

    design = belief.linear_design(problem.bias_partials, first).copy()
    if problem.nuisance is not None:
        design[..., moving:first] = problem.nuisance
    linear_m = np.concatenate((belief.bias_m, belief.constant_m))
    unbiased_m = problem.measured_m - design.reshape(2 * count, -1)[:, rates.stop : -1].dot(linear_m).reshape(2, count)
    rows, (suspect, offered) = np.zeros((moving + 2 * count, design.shape[2])), _row_masks(moving, count)
    if not (complete := every(problem.offered) and with_phases):
        offered = np.concatenate([offered[:moving], problem.offered[0], problem.offered[1] & with_phases])
    tolerance_m = min(0.4 * problem.least_sigma_m, 0.005 * smallest(problem.sigma_m[0]))

    old, new, clock_m, slack_m = belief.kinematics, problem.start, problem.start_clock_m, problem.start_bend_m
    for iteration in range(_MAX_ITERATIONS):
        motion, rows[:moving, -1] = dynamics.rows(transition, old, new, problem.coasted and iteration == 0)
        rows[:moving, :moving], rows[:moving, poses.start : rates.stop] = motion[:, :moving], motion[:, moving:]
        distance_m, partials = geometry.distances(new)
        design[..., poses] = partials
        design[..., -1] = unbiased_m - (distance_m + geometry.channels.incidence.dot(clock_m))
        # Far from the answer, the model's own error must not pass for a fault.
        sigma_m = problem.sigma_m if slack_m < tolerance_m else np.hypot(problem.sigma_m, slack_m)
        if (correction := problem.correct(new)) is not None:
            design[..., rates] = 0
            design[..., poses.start : rates.stop] += correction.partials
            design[..., -1] -= correction.value_m
            sigma_m = np.hypot(sigma_m, correction.doubt_m)
        if not complete:
            design[..., -1] *= problem.offered
        np.divide(design.reshape(2 * count, -1), sigma_m.reshape(-1, 1), out=rows[moving:])
        solution = solve_screened(_prior(belief, old, problem.curved, first), rows, offered, suspect)

        step, bend = solution.step, geometry.bend_per_step(distance_m)
        bend_m = largest(bend * step[poses] ** 2)
        clock_jumped = math.hypot(*step[first : poses.start].tolist()) > 0.01 * WIDE_CLOCK_M
        if (max(bend_m, slack_m) < tolerance_m and not clock_jumped) or iteration == _MAX_ITERATIONS - 1:
            break
        step = step * min(1.0, math.sqrt(0.25 * geometry.lever_m / (bend_m + 1e-30)))  # half a radian at most
        slack_m = min(slack_m, largest(bend * (step[poses] - step[:size]) ** 2))
        old = freedom.moved(old, step[:size], step[size:moving])
        new = freedom.moved(new, step[poses], step[rates])
        clock_m = freedom.moved_clocks(clock_m, step[first : poses.start])

    used = solution.used[moving:].reshape(2, count)
    return Fit(
        solution,
        transition,
        first,
        new,
        clock_m,
        distance_m,
        partials,
        correction,
        converged=max(bend_m, slack_m) < problem.least_sigma_m,
        obeys_motion=solution.worst_score < GATE_SIGMAS or largest(np.abs(solution.score[:moving])) < GATE_SIGMAS,
        used=used,
        rejected=offered[moving:].reshape(2, count) > used,
        sigma_m=sigma_m,
        residual_m=solution.residual[moving:].reshape(2, count) * sigma_m,
        score=solution.score[moving:].reshape(2, count),
    )


@lru_cache(maxsize=8)
def _row_masks(moving: int, count: int) -> tuple[Mask, Mask]:
    """The rows that are measurements, and all rows. Shared, so never written to."""
    measurements, everything = np.arange(moving + 2 * count) >= moving, np.ones(moving + 2 * count, dtype=bool)
    measurements.flags.writeable = everything.flags.writeable = False
    return measurements, everything


def _prior(belief: Belief, old: Kinematics, curved: bool, first: int) -> Floats:
    """The belief about `old`, on the columns: old poses and rates, nuisances, the new belief's, right-hand side."""
    freedom = belief.geometry.freedom
    moving, clocks = 2 * freedom.size, belief.poses.start
    root = belief.root[clocks:, clocks:]  # clocks are estimated afresh, so that they may jump
    misfit: Floats | float = 0.0
    if curved or old is not belief.kinematics:
        offset = freedom.difference(old, belief.kinematics)
        rate_offset = (old.rates - belief.kinematics.rates).take(freedom.index)
        misfit = -root[:, :moving] @ np.concatenate([offset, rate_offset])
        if curved:
            by_constant = root[:, belief.constants.start - clocks :]
            bend_m, tilt = belief.bend(old, offset)
            bent = np.column_stack([root, misfit - by_constant @ bend_m])
            bent[:, : freedom.size] += by_constant @ tilt
            factor = absorb(np.zeros((len(root) + 1,) * 2), bent)
            root, misfit = factor[:-1, :-1], factor[:-1, -1]

    lasting = first + clocks + moving
    prior = np.zeros((first + len(belief.root) + 1,) * 2, order="F")
    prior[:moving, :moving] = root[:moving, :moving]
    prior[:moving, lasting:-1] = root[:moving, moving:]
    prior[lasting:-1, lasting:-1] = root[moving:, moving:]
    if not isinstance(misfit, float):
        prior[:moving, -1], prior[lasting:-1, -1] = misfit[:moving], misfit[moving:]
    for column in range(moving, first + clocks):
        prior[column, column] = 1.0 if column < first else 1 / WIDE_CLOCK_M
    return prior
