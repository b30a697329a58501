"""A window of epochs as one least-squares problem, relinearised together (Gauss-Newton).

A filter linearises each epoch once, where it then believes the craft to be. While that is vague, what it keeps is
wrong for good. Here every node is linearised again about the newest answer: a forward pass is the filter's own
update on each in turn, and back-substitution then moves them all.
"""

from dataclasses import dataclass, replace

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, some
from aff_onboard.epoch import AID_WIDTHS, Epoch
from aff_onboard.estimation.algebra.information import back_substituted, propagated, triangularise
from aff_onboard.estimation.algebra.screening import joint_gate
from aff_onboard.estimation.coupled.belief import Belief, motion_sigma
from aff_onboard.estimation.coupled.curvature import SIDEWAYS, second_root_allowance_m
from aff_onboard.estimation.coupled.relinearising import relinearised
from aff_onboard.estimation.coupled.starting.speeds import greatest_speeds_m_s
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
    Drift,
)
from aff_onboard.estimation.start.window import Node, Window

_FIT_SIGMAS = 3.0
_MAX_ITERATIONS = 8  # a radian in steps of 0.5, and the rest to converge
_SETTLED_SIGMAS = 0.3  # of the step to stop at; when the iterations run out, one sigma will do
_LEAST_SHARE = 0.3

Step = tuple[Floats, Columns]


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

    @property
    def fits_as_a_whole(self) -> bool:
        """The states take up about a third of the measurements, which leaves room for real errors' heavy tails."""
        return self.chi_square <= joint_gate(self.measurements, _FIT_SIGMAS)


def only_of(model: Model, crafts: Mask, epoch: Epoch) -> Epoch:
    """Without the measurements that touch any other craft."""
    others = model.channels.touches @ ~crafts
    aids = {
        key: np.where(crafts[:, None], epoch.others[key], np.nan) for key in AID_WIDTHS.keys() & epoch.others.keys()
    }
    return replace(epoch.without(others, others), others=epoch.others | aids)


def solve_window(anchor: Anchor, window: Window, belief: Belief, problem: Problem, held: Mask) -> Solved:
    """The window and the epoch in hand. Of the belief, it takes only the arcs, and the biases to linearise about."""
    model, geometry, chain = belief.model, belief.model.geometry, _Chain(anchor, window, belief, problem, held)
    straight_m, boldness, last_rad = tolerance_m(problem), 1.0, np.zeros(model.freedom.size)
    slack_m = min(problem.start_curvature_m, geometry.lever_m * geometry.max_sigma_rad**2)
    for _ in range(_MAX_ITERATIONS):
        # Far from the answer, the model's own error must not pass for a fault.
        fit, steps = chain.solved(0.0 if slack_m < straight_m else slack_m)
        pose_steps, distance_m = np.array([step[columns[POSE]] for step, columns in steps]), fit.point.paths.distance_m
        share = geometry.step_share(geometry.turn_curvature_m(pose_steps, distance_m))

        # While the answer is vague, a step that is small beside its errors changes nothing. But nodes that were
        # linearised off one path seem to have turned, and that passes for information.
        vague_m = geometry.turn_curvature_m(motion_sigma(model, fit.motion_root, held)[0], distance_m)
        error_m = problem.curvature_m(geometry, pose_steps, distance_m)
        astray_m = (vague_m * geometry.turn_curvature_m(pose_steps - pose_steps[-1], distance_m)) ** 0.5
        fit.converged = share == 1 and max(error_m, slack_m) < max(problem.least_sigma_m, vague_m)
        if fit.converged and max(error_m - _SETTLED_SIGMAS**2 * vague_m, astray_m, slack_m) < straight_m:
            chain.move(steps, 1.0)
            break

        step_rad = geometry.as_angles(pose_steps[-1], distance_m)
        boldness, last_rad = _relaxed(boldness, last_rad, step_rad), step_rad
        chain.move(steps, min(share, boldness))
        slack_m = min(slack_m, geometry.turn_curvature_m(pose_steps[-1] - pose_steps[-2:][0], distance_m))
    moved = [replace(node, epoch=own.epoch) for node, own in zip(chain.nodes, window.nodes, strict=False)]
    return Solved(fit, moved, chain.chi_square, chain.measurements)


def _relaxed(share: float, last_step: Floats, step: Floats) -> float:
    """The share of a step to take. Where a turn is barely seen, whole steps swing from side to side (Aitken)."""
    change = step - last_step
    return max(_LEAST_SHARE, -share * float(last_step @ change / (change @ change))) if last_step @ step < 0 else 1.0


class _Chain:
    """The window's nodes, then the epoch in hand, with the measurements that the belief has states for."""

    def __init__(self, anchor: Anchor, window: Window, belief: Belief, problem: Problem, held: Mask) -> None:
        self._anchor, self._belief, self._problem = anchor, belief, problem
        model, self._before = belief.model, anchor.belief.kinematics
        carried = belief.state.carried
        if window.nodes:
            carried = model.carried_on(problem.epoch, replace(belief.state, carried=window.nodes[-1].carried))
        newest = Node(problem.epoch, problem.sigma_m, problem.transition, problem.start, problem.start_clock_m, carried)
        self.nodes, untracked = [*window.nodes, newest], ~belief.ambiguities.tracked
        if some(untracked) or not every(held):
            self.nodes = [replace(n, epoch=only_of(model, held, n.epoch).without(phases=untracked)) for n in self.nodes]
        self._sigmas_m = np.array([window.sigmas_m(node) for node in self.nodes])
        if window.nodes and some(
            unsure := ~(model.geometry.attitude_is_given | belief.ambiguities.craft_with_integers)
        ):
            as_one = window.as_one(newest)
            range_sigma_m = np.where(np.isfinite(as_one.range_m), model.uncorrected_range_sigma_m(as_one), np.inf)
            doubt_m = second_root_allowance_m(model.geometry, [node.kinematics for node in self.nodes], range_sigma_m)
            self._sigmas_m[:, 1] = np.hypot(self._sigmas_m[:, 1], doubt_m * unsure[model.channels.receiver])
        self._transitions = [_tied(model, node, held, anchor.fresh & (k == 0)) for k, node in enumerate(self.nodes)]
        if self._transitions[0].fresh is not None:
            self._transitions[0].speed_m_s = greatest_speeds_m_s(model.geometry, self.nodes)
        self.chi_square, self.measurements = 0.0, 0

    def solved(self, slack_m: float) -> tuple[Fit, list[Step]]:
        """One linear solution: the last epoch's fit, which alone is screened, and every node's step."""
        belief, problem, model = self._belief, self._problem, self._belief.model
        sideways = [Effect(shared={SIDEWAYS: problem.shared[SIDEWAYS]})] if problem.far else []
        root, misfit = _anchored(self._anchor, belief, self._before, problem, self._transitions[0])
        self.chi_square, self.measurements, eliminated = 0.0, 0, []
        for k in range(len(self.nodes) - 1):
            point, system = self._linearised(k, sideways)
            factor, first = system.absorbed(root, misfit), system.columns[POSE].start
            eliminated.append((factor[:first].copy(), system.columns))
            root, misfit = factor[first:-1, first:-1], factor[first:-1, -1]
            self.chi_square += factor.item(-1) ** 2
            if model.drifting:
                later = self.nodes[k + 1]
                drifts = model.drifts(later.epoch, point.state, later.carried, self._transitions[k + 1])
                root, misfit = _drifted(belief, root, misfit, drifts)
        slack = [Effect(sigma=np.full(len(model.channels), slack_m))] if slack_m else []
        point, system = self._linearised(len(self.nodes) - 1, problem.allowances + slack)
        solution = system.solve(root, misfit)
        self.chi_square += solution.chi_square
        fit = system.fit(problem, point, solution, converged=False)
        return fit, _back_substituted(eliminated, solution.step, system.columns)

    def _linearised(self, k: int, allowances: list[Effect]) -> tuple[Point, System]:
        model, node, transition = self._belief.model, self.nodes[k], self._transitions[k]
        state = replace(self._belief.state, kinematics=node.kinematics, clock_m=node.clock_m, carried=node.carried)
        previous = self.nodes[k - 1].kinematics if k else self._before
        point = model.point(node.epoch, state, previous, self._sigmas_m[k], transition)
        system = System(self._belief, model.motion_rows(point, transition) | model.linearise(point, allowances))
        self.measurements += system.measurements
        return point, system

    def move(self, steps: list[Step], share: float) -> None:
        freedom, (step, columns) = self._belief.model.freedom, steps[0]
        self._before = freedom.moved(
            self._before, share * step[columns[PREVIOUS_POSE]], share * step[columns[PREVIOUS_RATE]]
        )
        self.nodes = [
            replace(
                node,
                kinematics=freedom.moved(node.kinematics, share * step[columns[POSE]], share * step[columns[RATE]]),
                clock_m=freedom.moved_clocks(node.clock_m, step[columns[CLOCK]]),
            )
            for node, (step, columns) in zip(self.nodes, steps, strict=True)
        ]


def _tied(model: Model, node: Node, held: Mask, untied: Mask) -> Transition:
    """The way to a node. A craft that has turned too far for the motion model starts its attitude afresh."""
    freedom, transition = model.freedom, node.transition
    spun = np.abs(node.kinematics.rates[:, 3:]).max(axis=1) * transition.dt_s > MAX_TURN_RAD
    fresh = (untied | ~held)[freedom.craft_of] | (spun[freedom.craft_of] & freedom.is_angle)
    frame_rad_s2 = model.motion.frame.spin_rad_s2(node.kinematics, transition.dt_s) * held[:3].all()
    frame_rad_s2 *= max(transition.dt_s, 1.0) ** 0.5  # it lasts
    return replace(transition, fresh=fresh if fresh.any() else None, frame_rad_s2=frame_rad_s2)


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
    whole_m = (now.state.arcs.whole_cycles - then.state.arcs.whole_cycles)[leader] * then.constant_wavelength_m
    moved = [belief.model.bias_steps(then.state.biases, now.state.biases)]
    moved.append(by_constant @ now.state.constant_m + whole_m - then.state.constant_m)
    misfit = (0.0 if misfit is None else misfit) - root[:, biases:] @ np.concatenate(moved)
    rows = np.column_stack([root[:, :constants], root[:, constants:] @ by_constant, misfit])
    factor = triangularise(np.vstack([rows, np.eye(now.ambiguities.count, rows.shape[1], constants) / WIDE_CLOCK_M]))
    return factor[:-1, :-1], factor[:-1, -1]


def _drifted(belief: Belief, root: Floats, misfit: Floats, drifts: dict[str, Drift]) -> tuple[Floats, Floats]:
    """The time update of the biases that are not constant, as steps from the belief's."""
    step, clocks, blocks = back_substituted(root, misfit), belief.columns[CLOCK].stop, []
    for name, drift in drifts.items():
        own = slice(belief.columns[name].start - clocks, belief.columns[name].stop - clocks)
        step[own] = drift.of(step[own] + belief.state.biases[name]) - belief.state.biases[name]
        blocks.append((own, drift.lasting, drift.noise))
    root = propagated(root, blocks)
    return root, root @ step


def _back_substituted(eliminated: list[tuple[Floats, Columns]], step: Floats, columns: Columns) -> list[Step]:
    """Every node's step, from the last one's. A drifting bias is taken at its last value, which moves only where the
    earlier nodes are linearised.
    """
    steps = [(step, columns)]
    for rows, earlier in reversed(eliminated):
        later = np.concatenate([step[: columns[PREVIOUS_RATE].stop], step[columns[RATE].stop : columns[CONSTANT].stop]])
        right = rows[:, -1] - rows[:, len(rows) : -1] @ later
        step = np.concatenate([back_substituted(rows[:, : len(rows)], right), later])
        steps.append((step, columns := earlier))
    return steps[::-1]
