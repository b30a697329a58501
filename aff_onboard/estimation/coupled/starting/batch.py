"""A window of epochs as one least-squares problem, relinearised together (Gauss-Newton).

A filter linearises each epoch once, where it then believes the craft to be. While that is vague, what it keeps is
wrong for good. Here every node is linearised again about the newest answer: a forward pass is the filter's own
update on each in turn, and back-substitution then moves them all.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from aff_onboard.arrays import Floats, Mask
from aff_onboard.epoch import AID_WIDTHS, Epoch
from aff_onboard.estimation.algebra.information import propagated, triangularise
from aff_onboard.estimation.coupled.belief import Belief, motion_sigma
from aff_onboard.estimation.coupled.curvature import SIDEWAYS
from aff_onboard.estimation.coupled.relinearising import relinearised
from aff_onboard.estimation.coupled.update import Fit, Problem, System, tolerance_m
from aff_onboard.estimation.model.declarations import Effect, Point, Transition
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.motion import MAX_TURN_RAD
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
)
from aff_onboard.estimation.start.window import Node, Window

_MAX_ITERATIONS = 8  # a radian in steps of 0.5, and the rest to converge
_SETTLED_SIGMAS, _CONVERGED_SIGMAS = 0.3, 1.0  # the last step: to stop at; and at most, when the iterations run out


@dataclass(frozen=True, slots=True)
class Anchor:
    """What was known before a window's first epoch."""

    belief: Belief
    fresh: Mask  # the craft of which it says nothing

    def without(self, channels: Mask | bool, crafts: Mask | bool) -> "Anchor":
        """With nothing more to say of these channels' constants, or of where these craft go next."""
        dropped = channels & self.belief.ambiguities.tracked
        return Anchor(self.belief.dropping(dropped) if dropped.any() else self.belief, self.fresh | crafts)


@dataclass(slots=True)
class Solved:
    fit: Fit  # of the epoch in hand
    nodes: list[Node]  # moved to the answer
    chi_square: float  # of the whole window
    measurements: int


def only_of(model: Model, crafts: Mask, epoch: Epoch) -> Epoch:
    """Without the measurements that touch any other craft."""
    others = model.channels.touches @ ~crafts
    aids = {
        key: np.where(crafts[:, None], epoch.others[key], np.nan) for key in AID_WIDTHS.keys() & epoch.others.keys()
    }
    return replace(epoch.without(others, others), others=epoch.others | aids)


def solve_window(anchor: Anchor, window: Window, belief: Belief, problem: Problem, held: Mask) -> Solved:
    """The window and the epoch in hand. Of the belief, it takes only the arcs, and the biases to linearise about."""
    model, geometry, freedom = belief.model, belief.model.geometry, belief.model.freedom
    untracked = ~belief.ambiguities.tracked
    nodes = [replace(n, epoch=only_of(model, held, n.epoch).without(phases=untracked)) for n in window.nodes]
    sigmas_m = [*map(window.sigmas_m, nodes), problem.sigma_m]
    nodes.append(
        Node(
            problem.epoch.without(phases=untracked),
            problem.sigma_m,
            problem.transition,
            problem.start,
            problem.start_clock_m,
            belief.state.carried,
        )
    )
    transitions = [_tied(model, node, held, anchor.fresh & (k == 0)) for k, node in enumerate(nodes)]
    sideways = [Effect(shared={SIDEWAYS: problem.shared[SIDEWAYS]})] if problem.far else []
    before, slack_m, straight_m = (
        anchor.belief.kinematics,
        min(problem.start_curvature_m, geometry.lever_m * geometry.max_sigma_rad**2),
        tolerance_m(problem),
    )

    for _ in range(_MAX_ITERATIONS):
        root, misfit = _anchored(anchor, belief, before, problem, transitions[0])
        previous, chi_square, measurements, eliminated = before, 0.0, 0, []
        for k, (node, transition) in enumerate(zip(nodes, transitions, strict=True)):
            if k and model.drifting:
                root, misfit = _drifted(belief, root, misfit, model.drifts(node.epoch, previous, transition))
            state = State(
                node.kinematics,
                node.clock_m,
                belief.state.biases,
                belief.state.arcs,
                belief.state.constant_m,
                node.carried,
            )
            point, previous = model.point(node.epoch, state, previous, sigmas_m[k], transition), node.kinematics
            if node is nodes[-1]:
                break
            system = _system(belief, point, transition, sideways)
            factor, first = system.absorbed(root, misfit), system.columns[POSE].start
            root, misfit = factor[first:-1, first:-1], factor[first:-1, -1]
            chi_square, measurements = chi_square + factor.item(-1) ** 2, measurements + system.measurements
            eliminated.append((factor[:first].copy(), system.columns))
        # Far from the answer, the model's own error must not pass for a fault.
        slack = [] if slack_m < straight_m else [Effect(sigma=np.full(len(model.channels), slack_m))]
        system = _system(belief, point, transition, problem.allowances + slack)
        solution = system.solve(root, misfit)

        steps = _back_substituted(eliminated, solution.step, system.columns)
        pose_steps = np.array([step[columns[POSE]] for step, columns in steps])
        distance_m, fit = point.paths.distance_m, system.fit(problem, point, solution, converged=False)
        turn_m = geometry.turn_curvature_m(pose_steps, distance_m)
        share = geometry.step_share(turn_m)
        nodes = [_moved(model, node, share * step, columns) for node, (step, columns) in zip(nodes, steps, strict=True)]
        step, columns = steps[0]
        before = freedom.moved(before, share * step[columns[PREVIOUS_POSE]], share * step[columns[PREVIOUS_RATE]])
        # While the answer is vague, a step that is small beside its errors changes nothing.
        vague_m = geometry.turn_curvature_m(motion_sigma(model, fit.motion_root, held)[0], distance_m)
        error_m = max(problem.curvature_m(geometry, pose_steps, distance_m), slack_m)
        fit.converged = share == 1 and error_m < max(problem.least_sigma_m, _CONVERGED_SIGMAS**2 * vague_m)
        # But nodes that were linearised off one path seem to have turned, which passes for information.
        astray_m = (vague_m * geometry.turn_curvature_m(pose_steps - pose_steps[-1], distance_m)) ** 0.5
        if (
            fit.converged
            and error_m < max(straight_m, _SETTLED_SIGMAS**2 * vague_m)
            and max(slack_m, astray_m) < straight_m
        ):
            break
        slack_m = min(slack_m, geometry.turn_curvature_m(pose_steps[-1] - pose_steps[-2:][0], distance_m))

    return Solved(
        fit,
        [replace(moved, epoch=own.epoch) for moved, own in zip(nodes, window.nodes, strict=False)],
        chi_square + solution.chi_square,
        measurements + system.measurements,
    )


def _tied(model: Model, node: Node, held: Mask, untied: Mask) -> Transition:
    """The way to a node. A craft that has turned too far for the motion model starts its attitude afresh."""
    freedom, transition = model.freedom, node.transition
    spun = np.abs(node.kinematics.rates[:, 3:]).max(axis=1) * transition.dt_s > MAX_TURN_RAD
    fresh = (untied | ~held)[freedom.craft_of] | (spun[freedom.craft_of] & freedom.is_angle)
    frame_rad_s2 = model.motion.frame.spin_rad_s2(node.kinematics, transition.dt_s) * held[:3].all()
    frame_rad_s2 *= max(transition.dt_s, 1.0) ** 0.5  # it lasts
    return replace(transition, fresh=fresh if fresh.any() else None, frame_rad_s2=frame_rad_s2)


def _system(belief: Belief, point: Point, transition: Transition, allowances: list[Effect]) -> System:
    model = belief.model
    return System(belief, model.motion_rows(point, transition) | model.linearise(point, allowances))


def _anchored(
    anchor: Anchor, belief: Belief, about: Kinematics, problem: Problem, transition: Transition
) -> tuple[Floats, Floats]:
    """The anchor's root and right-hand side, on the belief's constants: some are new, and fixes have merged others."""
    then, now = anchor.belief, belief
    curved = problem.curved and then.ambiguities.count > 0
    root, misfit = relinearised(then, about, transition.fresh, curved, problem.far)
    biases, constants = 2 * belief.model.freedom.size, len(root) - then.ambiguities.count
    leader = then.ambiguities.leader
    by_constant = now.state.arcs.partials[leader]
    whole_m = (now.state.arcs.whole_cycles - then.state.arcs.whole_cycles)[leader] * belief.wavelength_m
    moved = [now.state.biases[name] - value for name, value in then.state.biases.items()]
    moved.append(by_constant @ now.state.constant_m + whole_m - then.state.constant_m)
    misfit = (0.0 if misfit is None else misfit) - root[:, biases:] @ np.concatenate(moved)
    rows = np.column_stack([root[:, :constants], root[:, constants:] @ by_constant, misfit])
    factor = triangularise(np.vstack([rows, np.eye(now.ambiguities.count, rows.shape[1], constants) / WIDE_CLOCK_M]))
    return factor[:-1, :-1], factor[:-1, -1]


def _drifted(
    belief: Belief, root: Floats, misfit: Floats, drifts: dict[str, tuple[float, Floats]]
) -> tuple[Floats, Floats]:
    """The time update of the biases that are not constant, as steps from the belief's."""
    step, clocks, blocks = solve_triangular(root, misfit, check_finite=False), belief.columns[CLOCK].stop, []
    for name, (lasting, new_sigma) in drifts.items():
        own = slice(belief.columns[name].start - clocks, belief.columns[name].stop - clocks)
        step[own] = lasting * step[own] + (lasting - 1) * belief.state.biases[name]
        blocks.append((own, lasting, new_sigma))
    root = propagated(root, blocks)
    return root, root @ step


def _back_substituted(
    eliminated: list[tuple[Floats, Columns]], step: Floats, columns: Columns
) -> list[tuple[Floats, Columns]]:
    """Every node's step, from the last one's. A drifting bias is taken at its last value, which moves only where the
    earlier nodes are linearised.
    """
    steps = [(step, columns)]
    for rows, earlier in reversed(eliminated):
        later = np.concatenate([step[: columns[PREVIOUS_RATE].stop], step[columns[RATE].stop : columns[CONSTANT].stop]])
        right = rows[:, -1] - rows[:, len(rows) : -1] @ later
        step = np.concatenate([solve_triangular(rows[:, : len(rows)], right, check_finite=False), later])
        steps.append((step, columns := earlier))
    return steps[::-1]


def _moved(model: Model, node: Node, step: Floats, columns: Columns) -> Node:
    return replace(
        node,
        kinematics=model.freedom.moved(node.kinematics, step[columns[POSE]], step[columns[RATE]]),
        clock_m=model.freedom.moved_clocks(node.clock_m, step[columns[CLOCK]]),
    )
