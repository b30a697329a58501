"""Placing craft from a window: guess their poses, solve the window from each guess, and keep a clear winner.

The guess comes from the ranges, averaged along the carrier. Where they leave one pose, that is the only guess. Where
they are too coarse, craft whose attitudes are known can still be placed by what their turning has shown the phases.
Other craft cannot: one that is upside down, and turns the other way, has much the same phases.
"""

from dataclasses import dataclass, replace

import numpy as np

from aff_onboard.arrays import Floats, Mask, smallest
from aff_onboard.epoch import Epoch
from aff_onboard.estimation.coupled.belief import Belief, motion_sigma
from aff_onboard.estimation.coupled.curvature import SIDEWAYS, cold_start_sigma, sideways_allowance
from aff_onboard.estimation.coupled.faults.detection import is_usable
from aff_onboard.estimation.coupled.starting.batch import Anchor, Solved, only_of, solve_window
from aff_onboard.estimation.coupled.starting.seeding import LEAST_NODES, among_the_others, carried_back, rival_bearings
from aff_onboard.estimation.coupled.update import Problem
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.start.cold_start import cold_start_outvoting
from aff_onboard.estimation.start.guessing import MARGIN, guesses
from aff_onboard.estimation.start.obstacles import NO_FIT, NoSolution, Unsure, measures_distances, too_coarse
from aff_onboard.estimation.start.readings import without_reading
from aff_onboard.estimation.start.refining import RangeFix
from aff_onboard.estimation.start.sides import Sides
from aff_onboard.estimation.start.tracked import Tracked
from aff_onboard.estimation.start.window import Node, Window

# Of the largest sigma that the filter can bear: nearer that, a covariance is barely true, so wait if waiting helps.
PATIENT_SHARE = 0.5
MOSTLY_NOISE = 0.7  # of a range's sigma: half its variance
_MOST_GUESSES = 3
_SAME_POSE_SIGMAS = 1.0  # as far as Gauss-Newton may stop from a minimum
_MOST_STRAYED_SIGMAS = 3.0  # from the ranges' pose to the window's, in the largest sigma that the first may have
_NO_MOTION_FITS = (
    "the phases since the start fit no motion, so the older half of them is dropped: there was a slip or a manoeuvre, "
    "or else phase_sigma_m, [motion] or a star tracker is wrong"
)


class Misfit(Unsure):
    """There is enough to place the craft, but the window's older epochs are of no use."""


@dataclass(frozen=True, slots=True)
class Placing:
    kinematics: Kinematics
    clock_m: Floats
    solved: Mask  # for each craft
    used: Mask  # the ranges of the epoch in hand
    pose_sigma: Floats
    nodes: list[Node]  # the window's, at the answer
    outvoted: int | None = None  # the craft whose tracker was left out


class Search:
    def __init__(
        self,
        belief: Belief,
        anchor: Anchor | None,
        window: Window,
        newest: Node,
        sought: Mask,
        sides: Sides,
        tracked: Tracked | None,
    ) -> None:
        """`newest` is the epoch in hand, at the prediction. The craft that are not `sought` are kept."""
        self._belief, self._anchor, self._window, self._newest = belief, anchor, window, newest
        self._sought, self._sides, self._tracked = sought, sides, tracked
        self._model, self._geometry = belief.model, belief.model.geometry
        epoch = window.as_one(newest) if window.nodes else newest.epoch
        self._range_m, self._sigma_m = epoch.range_m, self._model.uncorrected_range_sigma_m(epoch)
        self._heard = np.isfinite(epoch.range_m)
        self._present = self._heard @ self._geometry.channels.touches
        self._wanted, self._most_rad = self._present & sought, PATIENT_SHARE * self._geometry.max_sigma_rad
        self._outvoted: int | None = None
        self._waiting_helps, self._coarse = self._noise_of(epoch)

    def _noise_of(self, epoch: Epoch) -> tuple[bool, bool]:
        """Whether more epochs would much improve the ranges; and if so, whether they are too coarse for a pose."""
        carried = np.isfinite(epoch.range_m + epoch.phase_cycles)
        white_m, whole_m = epoch.sigmas_m(self._geometry.nominal_sigma_m)[0, carried], self._sigma_m[carried]
        if not carried.any() or np.median(white_m / whole_m) <= MOSTLY_NOISE:
            return False, False
        return True, bool(np.median(whole_m) > self._most_rad * self._geometry.lever_m)

    def placing(self) -> Placing:
        """Raises NoSolution."""
        try:
            fix = self._range_fix()
        except Unsure:
            if (placing := self._by_turning()) is None:
                raise
            return placing
        if not (fix.solved & self._sought).any() and (placing := self._by_turning()) is not None:
            return placing
        placing = self._from(fix)
        if self._waiting_helps and not self._is_sharp(placing):
            raise too_coarse(self._geometry, self._wanted)
        return replace(placing, outvoted=self._outvoted)

    def _range_fix(self) -> RangeFix:
        all_heard = (self._heard | (self._geometry.channels.touches @ ~self._present)).all()
        if self._coarse and all_heard and self._turning_could_tell():
            raise too_coarse(self._geometry, self._wanted)  # which saves a long search
        try:
            fix, self._outvoted = cold_start_outvoting(
                self._geometry, self._range_m, self._sigma_m, self._sides, self._tracked
            )
        except NoSolution as obstacle:
            if self._coarse and str(obstacle) == NO_FIT:  # such ranges can lead their own search astray
                raise too_coarse(self._geometry, self._wanted) from None
            raise
        if (craft := self._outvoted) is not None:
            nodes = [replace(n, epoch=without_reading(n.epoch, craft)) for n in (*self._window.nodes, self._newest)]
            *self._window.nodes, self._newest = nodes
        return fix

    def _from(self, fix: RangeFix) -> Placing:
        """The ranges leave only one pose."""
        found, sigma = fix.solved & self._sought, cold_start_sigma(self._geometry, fix, self._sigma_m)
        pose = among_the_others(self._model, fix.kinematics, fix.solved, self._newest.kinematics, ~self._sought)
        if not (self._window.nodes and found.any()):
            return Placing(pose, fix.clock_m, fix.solved, fix.solution.used, sigma, self._window.nodes)
        solved, placing = self._solved(pose, fix.clock_m, found, sigma)
        if _misfits(solved):
            raise Misfit(_NO_MOTION_FITS)
        # Coarse ranges can have a flat valley, which their sigmas do not show, and along which the phases lead far off.
        strayed_rad = self._worst_rad(placing, self._model.freedom.difference(placing.kinematics, pose))
        if not solved.fit.converged or strayed_rad > _MOST_STRAYED_SIGMAS * self._geometry.max_sigma_rad:
            raise too_coarse(self._geometry, found)
        if any(self._model.motion.frame.has_left_a_line(node.kinematics, pose) for node in solved.nodes):
            raise Misfit("the first three craft have just left a line, near which the array frame obeys no model")
        return placing

    def _turning_could_tell(self) -> bool:
        unknown = self._model.freedom.free[:, 3:].any(axis=1) & (self._tracked is None or ~self._tracked.known)
        return len(self._window.nodes) >= LEAST_NODES and self._wanted.any() and not (unknown & self._wanted).any()

    def _by_turning(self) -> Placing | None:
        if not (self._turning_could_tell() and measures_distances(self._geometry, self._heard)):
            return None
        geometry, freedom, tried = self._geometry, self._model.freedom, list[tuple[Solved, Placing]]()
        poses, clock_m = guesses(geometry, self._range_m, self._sigma_m, self._sides, self._tracked, facing=True)
        for guess in [*filter(self._is_on_its_side, poses)][:_MOST_GUESSES]:
            tried.append(self._from_afar(guess, clock_m))
            if not self._is_sharp(tried[0][1]):
                return None
        if tried and freedom.craft_count == 2:
            roots = rival_bearings(self._model, tried[0][1].nodes, tried[0][1].kinematics)
            tried += [self._from_afar(root, clock_m) for root in roots if self._is_on_its_side(root)]
        if tried and all(_misfits(solved) for solved, _ in tried):
            raise Misfit(_NO_MOTION_FITS)
        answers = [
            (solved.chi_square, placing)
            for solved, placing in tried
            if solved.fit.converged and not _misfits(solved) and self._is_on_its_side(placing.kinematics)
        ]
        if not answers:
            return None
        least, best = min(answers, key=lambda answer: answer[0])
        rivals = [placing.kinematics for chi_square, placing in answers if chi_square < least + MARGIN]
        apart_rad = max(self._worst_rad(best, freedom.difference(rival, best.kinematics)) for rival in rivals)
        is_alone = apart_rad < _SAME_POSE_SIGMAS * self._worst_rad(best, best.pose_sigma)
        return best if is_alone and self._is_sharp(best) else None

    def _from_afar(self, guess: Kinematics, clock_m: Floats) -> tuple[Solved, Placing]:
        """The window, from a guess whose bearings are as unsure as can be borne."""
        geometry, freedom = self._geometry, self._model.freedom
        pose = among_the_others(self._model, guess, self._present, self._newest.kinematics, ~self._sought)
        sigma_m = geometry.max_sigma_rad * geometry.paths(pose).distance_m.max()
        return self._solved(pose, clock_m, self._wanted, sigma_m * (~freedom.is_angle & self._wanted[freedom.craft_of]))

    def _is_on_its_side(self, pose: Kinematics) -> bool:
        return not self._sides.wrong(pose.position_m, pose.array_from_body, self._heard, self._present).any()

    def _is_sharp(self, placing: Placing) -> bool:
        return self._worst_rad(placing, placing.pose_sigma) < self._most_rad

    def _worst_rad(self, placing: Placing, errors: Floats) -> float:
        """Of the craft that it has found, as seen across the formation."""
        geometry, found = self._geometry, placing.solved & self._sought
        across_m = geometry.paths(placing.kinematics).distance_m.max(keepdims=True)
        return float(np.abs(geometry.as_angles(errors * found[geometry.freedom.craft_of], across_m)).max())

    def _solved(self, guess: Kinematics, clock_m: Floats, found: Mask, sigma: Floats) -> tuple[Solved, Placing]:
        """The window, from a guess at the epoch in hand that is as unsure as `sigma`."""
        assert self._anchor is not None
        model, geometry, held, own = (
            self._model,
            self._geometry,
            found | ~self._sought,
            self._geometry.channels.touches @ found,
        )
        epoch, clock_m = only_of(model, held, self._newest.epoch), np.where(found, clock_m, self._newest.clock_m)
        newest, window = replace(self._newest, epoch=epoch, kinematics=guess, clock_m=clock_m), Window(geometry)
        window.nodes = carried_back(model, [*self._window.nodes, newest], found)[:-1]
        point, belief = model.point(epoch, model.state(guess, clock_m)), self._belief.dropping(own)
        new = np.isfinite(epoch.phase_cycles) & ~belief.ambiguities.tracked
        belief = belief.tracking(new, epoch.phase_cycles - point.apparent_m / model.channels.wavelength_m)
        problem = Problem(
            epoch,
            newest.white_m,
            smallest(newest.white_m),
            {SIDEWAYS: sideways_allowance(geometry, sigma, point.paths.distance_m)},
            newest.transition,
            guess,
            clock_m,
            coasted=False,
            start_curvature_m=np.inf,
            curved=True,
        )
        solved = solve_window(self._anchor.without(own, found), window, belief, problem, held)
        fit = solved.fit
        state, sigma = (
            model.moved(fit.point.state, fit.solution.step, fit.columns),
            motion_sigma(model, fit.motion_root, held)[0],
        )
        return solved, Placing(state.kinematics, state.clock_m, held, fit.used[0], sigma, solved.nodes)


def _misfits(solved: Solved) -> bool:
    return not solved.fits_as_a_whole or (solved.fit.converged and not is_usable(solved.fit))
