"""Placing craft from a window: guess each one's pose, solve the window from each guess, and keep a clear winner."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import Floats, Mask, smallest
from aff_onboard.epoch import QUATERNION
from aff_onboard.estimation.algebra.robust import or_zero
from aff_onboard.estimation.coupled.belief import Belief, motion_sigma
from aff_onboard.estimation.coupled.curvature import SIDEWAYS, cold_start_sigma, sideways_allowance
from aff_onboard.estimation.coupled.faults.diagnosis import is_usable
from aff_onboard.estimation.coupled.starting.batch import Anchor, Solved, only_of, solve_window
from aff_onboard.estimation.coupled.update import Problem
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.start.cold_start import cold_start
from aff_onboard.estimation.start.guessing import MARGIN, guesses
from aff_onboard.estimation.start.obstacles import NO_FIT, NoSolution, Unsure, too_coarse
from aff_onboard.estimation.start.refining import RangeFix, is_plausible
from aff_onboard.estimation.start.sides import Sides
from aff_onboard.estimation.start.tracked import Tracked
from aff_onboard.estimation.start.window import Node, Window

_LEAST_NODES = 2  # with the epoch in hand: two differences show a turn, and tell it from a drift
_MOST_GUESSES = 3
# Of the largest sigma that the filter can bear: nearer that, a covariance is barely true, so wait if waiting helps.
PATIENT_SHARE = 0.5
_COARSE_RAD = 0.15  # a range's sigma ÷ the lever, with which the ranges alone leave a pose about that vague
MOSTLY_NOISE = 0.7  # of a range's sigma: half its variance
_SAME_POSE_SIGMAS = 3.0
_CARRYING_STEPS, _CARRYING_DAMPING = 2, 0.1  # a turn that is seen ten times less than the best is held still


class Misfit(Unsure):
    """The ranges place the craft, but the window's older epochs are of no use."""


@dataclass(frozen=True, slots=True)
class Placing:
    kinematics: Kinematics
    clock_m: Floats
    solved: Mask  # for each craft
    used: Mask  # the ranges of the epoch in hand
    pose_sigma: Floats
    nodes: list[Node]  # the window's, at the answer


@dataclass(frozen=True, slots=True)
class Search:
    belief: Belief
    anchor: Anchor | None  # None while the window is empty
    window: Window
    newest: Node  # the epoch in hand, at the prediction
    sought: Mask  # the craft to place; the others are kept
    sides: Sides
    tracked: Tracked | None

    def placing(self) -> Placing:
        """Raises NoSolution."""
        model, geometry = self.belief.model, self.belief.model.geometry
        epoch = self.window.as_one(self.newest) if self.window.nodes else self.newest.epoch
        sigma_m, carried = model.uncorrected_range_sigma_m(epoch), np.isfinite(epoch.range_m + epoch.phase_cycles)
        white_share = (epoch.sigmas_m(geometry.nominal_sigma_m)[0] / sigma_m)[carried]
        waiting_helps = bool(carried.any() and np.median(white_share) > MOSTLY_NOISE)
        coarse = waiting_helps and np.median(sigma_m[carried]) > _COARSE_RAD * geometry.lever_m
        heard = np.isfinite(epoch.range_m)
        present = heard @ geometry.channels.touches
        wanted = present & self.sought
        turning_helps = self._attitudes_are_known(wanted) and len(self.window.nodes) >= _LEAST_NODES
        try:
            if coarse and turning_helps and (heard | (geometry.channels.touches @ ~present)).all():
                raise too_coarse(geometry, wanted)  # with no need to search the ranges alone
            fix = cold_start(geometry, epoch.range_m, sigma_m, self.sides, self.tracked)
        except NoSolution as obstacle:
            # Ranges so coarse can lead their own search astray, so they may not be at fault.
            unsure = too_coarse(geometry, wanted) if coarse and str(obstacle) == NO_FIT else obstacle
            if isinstance(unsure, Unsure) and turning_helps and (placing := self._by_turning(epoch.range_m, sigma_m)):
                return placing
            raise unsure from None
        if turning_helps and not (fix.solved & wanted).any() and (placing := self._by_turning(epoch.range_m, sigma_m)):
            return placing
        placing = self._by_ranges(fix, cold_start_sigma(geometry, fix, sigma_m))
        if waiting_helps and not self._is_sharp(placing):
            raise too_coarse(geometry, wanted)
        return placing

    def _attitudes_are_known(self, crafts: Mask) -> bool:
        """Only ranges can settle an attitude: a craft that is upside down, and turns the other way, has much the same
        phases.
        """
        unknown = self.belief.model.freedom.free[:, 3:].any(axis=1) & crafts
        return bool(crafts.any() and not (unknown if self.tracked is None else unknown & ~self.tracked.known).any())

    def _is_sharp(self, placing: Placing) -> bool:
        geometry = self.belief.model.geometry
        sigma_rad = self._as_angles(
            placing, placing.pose_sigma * (placing.solved & self.sought)[geometry.freedom.craft_of]
        )
        return bool(sigma_rad.max() < PATIENT_SHARE * geometry.max_sigma_rad)

    def _by_ranges(self, fix: RangeFix, sigma: Floats) -> Placing:
        """The ranges leave only one pose, so the window is solved from there."""
        found = fix.solved & self.sought
        pose = self._with_the_others(fix.kinematics, fix.solved) if found.any() else self.newest.kinematics
        if not (self.window.nodes and found.any()):
            return Placing(pose, fix.clock_m, fix.solved, fix.solution.used, sigma, self.window.nodes)
        solved = self._solved(pose, fix.clock_m, found, sigma)
        if not solved.fit.converged and is_plausible(solved.chi_square, solved.measurements):
            raise too_coarse(self.belief.model.geometry, found)
        if not _fits(solved):
            raise Misfit(
                "the phases since the start fit no motion, so the older half of them is dropped: there was a slip or "
                "a manoeuvre, or else phase_sigma_m or [motion] is too small"
            )
        if any(self.belief.model.motion.frame.has_left_a_line(node.kinematics, pose) for node in solved.nodes):
            raise Misfit(
                "the first three craft have just left a line, near which the array frame obeys no motion model"
            )
        return self._placing(solved, found)

    def _by_turning(self, range_m: Floats, sigma_m: Floats) -> Placing | None:
        """The ranges are too coarse, but the phases may have seen enough of a turn."""
        geometry, freedom, heard = self.belief.model.geometry, self.belief.model.freedom, np.isfinite(range_m)
        present = heard @ geometry.channels.touches
        found, answers = present & self.sought, list[tuple[float, Placing]]()
        poses, clock_m = guesses(geometry, range_m, sigma_m, self.sides, self.tracked, facing=True)

        def is_on_its_side(pose: Kinematics) -> bool:
            return not self.sides.wrong(pose.position_m, pose.array_from_body, heard, present).any()

        for guess in [*filter(is_on_its_side, poses)][:_MOST_GUESSES]:
            pose = self._with_the_others(guess, present)
            distance_m = geometry.paths(pose).distance_m
            sigma = geometry.max_sigma_rad * distance_m.max() * ~freedom.is_angle * found[freedom.craft_of]
            solved = self._solved(pose, clock_m, found, sigma)
            placing = self._placing(solved, found)
            if not (answers or self._is_sharp(placing)):
                return None
            if _fits(solved) and is_on_its_side(placing.kinematics):
                answers.append((solved.chi_square, placing))
        if not answers:
            return None
        least, best = min(answers, key=lambda answer: answer[0])
        sigma_rad = self._as_angles(best, best.pose_sigma).max()
        apart_rad = max(
            self._as_angles(best, np.abs(freedom.difference(rival.kinematics, best.kinematics))).max()
            for chi_square, rival in answers
            if chi_square < least + MARGIN
        )
        return best if self._is_sharp(best) and apart_rad < _SAME_POSE_SIGMAS * sigma_rad else None

    def _as_angles(self, placing: Placing, free_values: Floats) -> Floats:
        geometry = self.belief.model.geometry
        distance_m = geometry.paths(placing.kinematics).distance_m[~(geometry.channels.touches @ ~placing.solved)]
        return free_values / np.where(geometry.freedom.is_angle, 1.0, distance_m.max())

    def _with_the_others(self, guess: Kinematics, placed: Mask) -> Kinematics:
        """The craft that are kept stay as predicted. One with no pose is parked at a like distance from the rest, since
        the shortest and the longest distance set the scale of every angle.
        """
        frame, freedom, predicted = self.belief.model.motion.frame, self.belief.model.freedom, self.newest.kinematics
        found = placed & self.sought
        turned_over = not self.sought.all() and frame.is_turned_over(predicted)
        guess = frame.turned_over(guess) if turned_over else guess
        if self.tracked is not None and len(kept := np.flatnonzero(~self.sought & placed)) > 1:
            # The line between two kept craft is better known than the guess has it.
            guessed_m, known_m = (each.position_m - each.position_m[kept[0]] for each in (guess, predicted))
            turn = Rotation.align_vectors(known_m[kept[1]], guessed_m[kept[1]])[0]
            guess = freedom.at_rest(predicted.position_m[kept[0]] + turn.apply(guessed_m), guess.array_from_body)
        pose = predicted.replacing(found, guess)
        if not (absent := self.sought & ~found).any():
            return pose
        held_m = pose.position_m[~absent]
        aside_m = np.linalg.svd(held_m - held_m[0])[2][-1] * np.linalg.norm(np.ptp(held_m, axis=0))
        parked_m = held_m.mean(axis=0) + np.outer(np.cumsum(absent) ** 0.5, aside_m)
        return pose.replacing(absent, freedom.at_rest(parked_m, pose.array_from_body))

    def _placing(self, solved: Solved, found: Mask) -> Placing:
        fit, model, held = solved.fit, self.belief.model, found | ~self.sought
        state = model.moved(fit.point.state, fit.solution.step, fit.columns)
        sigma = motion_sigma(model, fit.motion_root, held)[0]
        return Placing(state.kinematics, state.clock_m, held, fit.used[0], sigma, solved.nodes)

    def _solved(self, guess: Kinematics, clock_m: Floats, found: Mask, sigma: Floats) -> Solved:
        """The window, from a guess at the epoch in hand that is as unsure as `sigma`."""
        assert self.anchor is not None
        model, held, newest = self.belief.model, found | ~self.sought, self.newest
        newest = replace(
            newest,
            epoch=only_of(model, held, newest.epoch),
            kinematics=guess,
            clock_m=np.where(found, clock_m, newest.clock_m),
        )
        window = Window(model.geometry)
        *window.nodes, newest = self._carried_back([*self.window.nodes, newest], found)
        point = model.point(newest.epoch, model.state(newest.kinematics, newest.clock_m))
        own = model.channels.touches @ found
        new = np.isfinite(newest.epoch.phase_cycles) & (own | ~self.belief.ambiguities.tracked)
        belief = self.belief.dropping(own).tracking(
            new, newest.epoch.phase_cycles - point.apparent_m / self.belief.wavelength_m
        )
        problem = Problem(
            newest.epoch,
            newest.white_m,
            smallest(newest.white_m),
            {SIDEWAYS: sideways_allowance(model.geometry, sigma, point.paths.distance_m)},
            newest.transition,
            newest.kinematics,
            newest.clock_m,
            coasted=False,
            start_curvature_m=model.geometry.lever_m * model.geometry.max_sigma_rad**2,
            curved=True,
        )
        return solve_window(self.anchor.without(own, found), window, belief, problem, held)

    def _carried_back(self, nodes: list[Node], found: Mask) -> list[Node]:
        """The earlier nodes, each moved from the next as the phases say, and turned as its trackers say."""
        model, last = self.belief.model, nodes[-1]
        geometry, freedom = model.geometry, model.freedom
        at_last = model.point(last.epoch, model.state(last.kinematics, last.clock_m))
        constant_m = last.epoch.phase_cycles * self.belief.wavelength_m - at_last.apparent_m
        unit = np.where(freedom.is_angle, 1.0, at_last.paths.distance_m.max())
        moved = [last]
        for node in reversed(nodes[:-1]):
            tracked = Tracked.of(geometry, node.epoch.others.get(QUATERNION))
            pose, clock_m = node.kinematics.replacing(found, moved[-1].kinematics), moved[-1].clock_m
            read = tracked.known & found
            pose = replace(
                pose, array_from_body=np.where(read[:, None, None], tracked.frame_from_body, pose.array_from_body)
            )
            free = found[freedom.craft_of] & ~(freedom.is_angle & read[freedom.craft_of])
            damping = np.diag(
                np.append(_CARRYING_DAMPING * geometry.lever_m / unit, np.zeros(len(freedom.free_clocks)))
            )
            for _ in range(_CARRYING_STEPS):
                point = model.point(node.epoch, model.state(pose, clock_m))
                miss_m = node.epoch.phase_cycles * self.belief.wavelength_m - constant_m - point.apparent_m
                design = (
                    np.hstack([point.paths.partials * free, geometry.clock_partials]) * np.isfinite(miss_m)[:, None]
                )
                step = np.linalg.lstsq(
                    np.vstack([design, damping]), np.append(or_zero(miss_m), np.zeros(len(damping)))
                )[0]
                pose, clock_m = (
                    freedom.moved(pose, step[: freedom.size]),
                    freedom.moved_clocks(clock_m, step[freedom.size :]),
                )
            moved.append(replace(node, kinematics=pose, clock_m=clock_m))
        return self._with_carried(moved[::-1])

    def _with_carried(self, nodes: list[Node]) -> list[Node]:
        """What the terms remember from one epoch to the next, such as whole turns of wind-up."""
        model, carried = self.belief.model, nodes[0].carried
        for node in nodes if carried else ():
            state = replace(model.state(node.kinematics, node.clock_m), carried=carried)
            node.carried = carried = model.carried(model.point(node.epoch, state))
        return nodes


def _fits(solved: Solved) -> bool:
    fit = solved.fit
    return is_usable(fit) and is_plausible(solved.chi_square, solved.measurements)
