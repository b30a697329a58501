"""A pair's turning can fit two bearings, and Gauss-Newton stays with the one that its first ranges were nearer to.

Only a longer turn shows which is right. Left alone, the wrong one's growing misfit would pass for a manoeuvre.
"""

from dataclasses import replace

import numpy as np

from aff_onboard.arrays import Mask, every, some
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.faults.detection import is_routine
from aff_onboard.estimation.coupled.starting.batch import Anchor, Solved, solve_window
from aff_onboard.estimation.coupled.starting.seeding import LEAST_NODES, carried_back, rival_bearings
from aff_onboard.estimation.coupled.update import Problem
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.start.window import Window

_APART_SIGMAS = 3.0  # a nearer bearing is in the same minimum
_REACH_SIGMAS = 4.0  # of the largest with which a craft is placed: the ranges rule out a farther one
_MARGIN = 9.2  # in chi-square, for odds of 100 to 1; a later comparison can still go back


def best_of_rivals(solved: Solved, anchor: Anchor, belief: Belief, problem: Problem, held: Mask) -> Solved:
    """The window as it was `solved`; or as solved from another bearing, if that fits clearly better."""
    model, fit = belief.model, solved.fit
    is_a_new_pair = len(held) == 2 and every(held & anchor.fresh & model.geometry.attitude_is_given)
    if not is_a_new_pair or len(solved.nodes) < LEAST_NODES or some(belief.ambiguities.validated):
        return solved
    pose = _pose(model, solved)
    nearest_m = _APART_SIGMAS * np.linalg.norm(fit.pose_root[~model.freedom.is_angle])
    farthest_m = _REACH_SIGMAS * model.geometry.max_sigma_rad * fit.point.paths.distance_m.max()

    def is_another(other: Kinematics) -> bool:
        return bool(nearest_m < np.linalg.norm(other.position_m - pose.position_m) < farthest_m)

    def solved_from(guess: Kinematics) -> Solved:
        newest = replace(solved.nodes[-1], epoch=problem.epoch, kinematics=guess, clock_m=problem.start_clock_m)
        moved, window = carried_back(model, [*solved.nodes, newest], held), Window(model.geometry)
        # What the nodes carry weighs their rows, and the two chi-squares compare only with like weights.
        window.nodes = [replace(node, carried=own.carried) for node, own in zip(moved, solved.nodes, strict=False)]
        rival = solve_window(anchor, window, belief, replace(problem, start=guess, start_curvature_m=np.inf), held)
        rival.fit.problem = problem  # whose start is still the prediction
        return rival

    rivals = map(solved_from, filter(is_another, rival_bearings(model, solved.nodes, pose)))
    better = [
        rival
        for rival in rivals
        if is_routine(rival.fit) and is_another(_pose(model, rival)) and rival.chi_square < solved.chi_square - _MARGIN
    ]
    return min(better, key=lambda rival: rival.chi_square, default=solved)


def _pose(model: Model, solved: Solved) -> Kinematics:
    fit = solved.fit
    return model.moved(fit.point.state, fit.solution.step, fit.columns).kinematics
