"""A start: a window of epochs is kept from when a craft is first heard until a linear filter can be trusted with it.

| while                 | each epoch                                                                      |
| --------------------- | ------------------------------------------------------------------------------- |
| a craft has no pose   | joins the window, from which `search` tries to place it                         |
| the model curves      | is screened and fixed as ever, but its update solves the window anew (`batch`)  |
| the model is straight | is the filter's alone                                                           |
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, largest, smallest, some
from aff_onboard.epoch import AID_SPAN, AID_WIDTHS, Epoch
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.curvature import LINEAR_SIGMA_RAD
from aff_onboard.estimation.coupled.faults.detection import is_routine, is_usable
from aff_onboard.estimation.coupled.faults.hidden_slips import could_hide_a_slip
from aff_onboard.estimation.coupled.starting.batch import Anchor, solve_window
from aff_onboard.estimation.coupled.starting.rivals import best_of_rivals
from aff_onboard.estimation.coupled.starting.search import Misfit, Placing, Search
from aff_onboard.estimation.coupled.update import Fit, Problem, update
from aff_onboard.estimation.model.declarations import Transition
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.state import CONSTANT
from aff_onboard.estimation.model.stored import Stored, prefixed, under
from aff_onboard.estimation.start.obstacles import NoSolution, Unsure
from aff_onboard.estimation.start.sides import Sides
from aff_onboard.estimation.start.tracked import Tracked
from aff_onboard.estimation.start.window import LONGEST_S, MOST_NODES, Node, Window

_OUTVOTING_EPOCHS = 3  # two give a pose and a rate, and the third checks them; only then can they outvote another
_AMPLE_SPARE_RANGES = 12  # with so many, most of an outlier stays in its own epoch's residual
# A full window is searched or solved again when it has grown by this share, or by so many epochs.
_GROWTH, _MOST_EPOCHS_BETWEEN = 1 / 8, 16
_STRAIGHT_TURN_RAD = 3 * LINEAR_SIGMA_RAD  # the most that a fix turns a craft whose attitude was linear
_ANCHOR = "start anchor"


class Start(Stored):
    STORED: ClassVar = {
        f"start_{key}": f"_{key}" for key in ("epochs", "searched_at", "solved_at", "releases", "seeking", "obstacle")
    }

    def __init__(self, model: Model, fixes: bool = True) -> None:
        """A filter that never `fixes` would keep its window for long, and lose the aids of the epochs thinned out."""
        self._most_epochs = math.inf if fixes else MOST_NODES
        self._model, self._touches, self._window = model, model.channels.touches, Window(model.geometry)
        self.close()

    def close(self) -> None:
        self._anchor: Anchor | None = None  # None while there is no window
        self._window.nodes = []
        self._epochs = self._searched_at = self._solved_at = self._releases = 0
        self._seeking, self._obstacle = False, ""  # a craft waits for its pose; and why, if none was placed
        self._searched = False  # in the epoch in hand, which must then join a window

    def save(self) -> dict[str, Any]:
        if self._anchor is None:
            return {}
        anchor = self._anchor.belief.save() | {"fresh": self._anchor.fresh}
        return super().save() | self._window.save() | prefixed(_ANCHOR, anchor)

    def restore(self, stored: Mapping[str, Any]) -> None:
        self.close()
        if anchor := under(_ANCHOR, stored):
            super().restore(stored)
            self._window.restore(stored, self._model.carried(None))
            self._anchor = Anchor(Belief.prior(self._model).restored(anchor), anchor["fresh"])

    def doubt(self, bias: str) -> None:
        if self._anchor is not None:
            self._anchor = replace(self._anchor, belief=self._anchor.belief.doubting(bias))

    @property
    def has_past(self) -> bool:
        return bool(self._window.nodes)

    def _has_grown_since(self, epochs: int) -> bool:
        return self._epochs <= MOST_NODES or self._epochs - epochs >= min(_GROWTH * self._epochs, _MOST_EPOCHS_BETWEEN)

    # While a craft has no pose.

    def place(
        self,
        belief: Belief,
        epoch: Epoch,
        transition: Transition,
        predicted: Kinematics,
        sought: Mask,
        sides: Sides,
        tracked: Tracked | None,
    ) -> Placing | None:
        """The sought craft that the window and this epoch settle. Raises NoSolution."""
        newest = self._node(belief, epoch, epoch.sigmas_m(self._model.geometry.nominal_sigma_m), transition, predicted)
        if self._window.nodes:
            self._screen(newest, sought)
        nodes = self._window.nodes
        heard_alike = self._seeking and every(np.isnan(nodes[-1].epoch.range_m) == np.isnan(epoch.range_m))
        if heard_alike and not self._has_grown_since(self._searched_at):
            if self._obstacle:
                raise Unsure(self._obstacle)
            return None
        self._searched_at, self._seeking, self._obstacle = self._epochs, False, ""
        try:
            placing = Search(belief, self._anchor, self._window, newest, sought, sides, tracked).placing()
        except Unsure as obstacle:
            if isinstance(obstacle, Misfit):
                self._drop_older_half()
            self._searched, self._seeking, self._obstacle = True, True, str(obstacle)
            raise
        except NoSolution:
            if self._anchor is not None and every(sought) and self._epochs < _OUTVOTING_EPOCHS:
                self.close()
            raise
        found = placing.solved & sought
        self._searched, self._seeking = True, some(sought & ~found & (np.isfinite(epoch.range_m) @ self._touches))
        self._window.nodes = placing.nodes
        if self._anchor is not None:
            self._anchor = self._anchor.without(self._touches @ found, found)
        return placing

    def _screen(self, newest: Node, sought: Mask) -> None:
        """With no pose there are no residuals, so a channel that may have slipped loses its past."""
        own = self._touches @ sought
        uncounted = could_hide_a_slip(self._model.geometry, newest.transition.acceleration, self._window.gaps_s(newest))
        broken = own & (newest.epoch.lock_lost | self._window.jumps(newest) | uncounted)
        if newest.transition.dt_s > LONGEST_S or not some(own & ~broken & self._window.phases_kept()):
            broken = own
        if every(broken):
            self.close()
        elif some(broken):
            self._window.forget(broken, broken)

    def _drop_older_half(self) -> None:
        assert self._anchor is not None
        if not (nodes := self._window.nodes[(len(self._window.nodes) + 1) // 2 :]):
            self.close()
            return
        self._window.nodes, self._anchor = nodes, self._anchor.without(False, True)
        self._epochs = self._searched_at = self._solved_at = self._epochs // 2

    def open(self, belief: Belief, opened: Mask, fresh: Mask | None) -> None:
        """Begin a window, if a search has called for one. `belief` is that before the epoch in hand."""
        if self._searched and self._anchor is None and fresh is not None:
            self._anchor, self._releases = Anchor(belief.dropping(opened), fresh), belief.releases

    # While the model curves.

    def update(self, belief: Belief, problem: Problem, held: Mask, just_placed: bool) -> Fit:
        """The epoch's update: by the filter's own step, or by solving the window with it."""
        if not self._window.nodes:
            return update(belief, problem)
        due = just_placed or (problem.curved and self._has_grown_since(self._solved_at))
        # A window that is thinned has lost phases which the filter kept, so the filter may know more, if it can cope.
        competes = not just_placed and self._epochs > MOST_NODES and self._is_linear(belief, bearings_only=True)
        stepped = update(belief, problem) if competes or not due else None
        if stepped is not None and not due and (is_routine(stepped) or self._is_linear(belief)):
            return stepped
        if (
            solved := self._solved(belief, problem, held, just_placed)
        ) is None:  # a fault, which the filter's step will show
            return stepped or update(belief, problem)
        if stepped is not None and is_routine(stepped):
            return max(solved, stepped, key=_known_of_the_constants)
        return solved

    def after_a_fix(self, floating: Belief, fixed: Belief, problem: Problem, held: Mask) -> Fit | None:
        """A fix can swing a craft a long way round, yet holding it moves the belief along a straight line."""
        if self._anchor is None:
            return None
        geometry, jump = self._model.geometry, self._model.freedom.difference(fixed.kinematics, floating.kinematics)
        swung_m = largest(np.square(jump * ~geometry.freedom.is_angle)) / smallest(fixed.distance_m)
        turn_rad = largest(np.abs(jump * geometry.freedom.is_angle))
        if swung_m < problem.least_sigma_m and turn_rad < _STRAIGHT_TURN_RAD:
            return None
        start = replace(problem, start=floating.kinematics, start_clock_m=floating.state.clock_m, start_curvature_m=0.0)
        return self._solved(fixed, start, held)

    def _solved(self, belief: Belief, problem: Problem, held: Mask, just_placed: bool = False) -> Fit | None:
        assert self._anchor is not None
        has_doubled = self._epochs.bit_length() > max(self._solved_at, _OUTVOTING_EPOCHS).bit_length()
        solved, self._solved_at = solve_window(self._anchor, self._window, belief, problem, held), self._epochs
        solved.fit.converged |= just_placed  # as the search has found
        if not just_placed and (has_doubled or not (is_routine(solved.fit) and solved.fits_as_a_whole)):
            solved = best_of_rivals(solved, self._anchor, belief, problem, held)
        if not is_routine(solved.fit):
            return None
        # A fault that an earlier epoch could not show. A shorter window is `disputed` instead.
        if self._epochs >= _OUTVOTING_EPOCHS and not (just_placed or solved.fits_as_a_whole):
            self._drop_older_half()
            return None
        self._window.nodes = solved.nodes
        return solved.fit

    def _is_linear(self, belief: Belief, bearings_only: bool = False) -> bool:
        geometry = self._model.geometry
        sigma = belief.sigma[0] * ~(geometry.freedom.is_angle & bearings_only)
        return largest(geometry.as_angles(sigma, belief.distance_m)) < LINEAR_SIGMA_RAD

    def disputed(self, fit: Fit) -> Mask | None:
        """None unless the epoch contradicts a window too short to outvote it. Then the ranges that one has wrong."""
        if self._anchor is None or not 0 < self._epochs < _OUTVOTING_EPOCHS or not every(self._anchor.fresh):
            return None
        first, freedom = np.isfinite(self._window.nodes[0].epoch.range_m), self._model.freedom
        if first.sum() - freedom.size - len(freedom.free_clocks) >= _AMPLE_SPARE_RANGES:
            return None
        disputed: Mask = fit.rejected[0] & first
        return disputed if some(disputed) or not is_usable(fit) else None

    def follow(self, belief: Belief, begun: Mask, held: Mask, strained: bool) -> None:
        """Take note of the arcs that have `begun` anew, or that the belief has dropped or let go.

        The window holds only unbroken arcs, whereas a filter keeps what the others taught it. So at a fault, or
        while the motion model is `strained`, a filter that can cope takes over.
        """
        if self._anchor is None:
            return
        ended = (begun | ~belief.ambiguities.tracked | (belief.releases != self._releases)) & ~(self._touches @ ~held)
        ended &= self._window.phases_kept() | self._anchor.belief.ambiguities.tracked
        self._releases = belief.releases
        if (some(ended) or strained) and self._may_hand_over(belief):
            self.close()
        elif some(ended):
            self._window.forget(phases=ended)
            self._anchor = self._anchor.without(ended, False)

    def _may_hand_over(self, belief: Belief) -> bool:
        placed = self._epochs >= _OUTVOTING_EPOCHS and not (self._seeking or self._searched)
        return placed and self._is_linear(belief, bearings_only=True)

    # At the end of each epoch.

    def add(self, belief: Belief, epoch: Epoch, transition: Transition, fit: Fit | None, held: Mask) -> None:
        """Take an epoch, and the belief that came of its `fit`. There is no fit while no craft is held."""
        self._searched = False
        if self._anchor is None:
            return
        sigma_m = epoch.sigmas_m(self._model.geometry.nominal_sigma_m)
        if fit is not None:
            epoch, sigma_m = self._as_used(epoch, fit, held), fit.problem.sigma_m
        self._window.add(self._node(belief, epoch, sigma_m, transition, belief.kinematics))
        self._epochs += 1
        if some(fresh := ~held | self._window.has_rolled):
            self._anchor = self._anchor.without(False, fresh)
        settled = fit is not None and not (fit.problem.curved and len(belief.ambiguities.open))
        is_over = self._epochs >= self._most_epochs and not self._seeking
        if fit is not None and (is_over or ((settled or self._window.has_rolled) and self._may_hand_over(belief))):
            self.close()

    def _as_used(self, measured: Epoch, fit: Fit, held: Mask) -> Epoch:
        """Less what the fit left out, but with all of the craft that it did not hold."""
        used = fit.problem.epoch
        for aid in self._model.aids:
            if some(rows := fit.others_rejected[aid.name]):
                used = aid.without(used, rows)
        aids = {k: np.where(held[:, None], used.others[k], measured.others[k]) for k in AID_WIDTHS if k in used.others}
        left_out = ~fit.used & ~(self._touches @ ~held)
        return replace(measured.without(*left_out), others=used.others | aids)

    def _node(self, belief: Belief, epoch: Epoch, sigma_m: Floats, transition: Transition, pose: Kinematics) -> Node:
        if epoch.others:
            spans_s = epoch.aid_spans_s(self._model.freedom.craft_count, transition.dt_s)
            epoch = replace(epoch, others=epoch.others | {AID_SPAN: spans_s})
        epoch = epoch.copy()
        return Node(epoch, sigma_m, replace(transition, fresh=None), pose, belief.state.clock_m, belief.state.carried)


def _known_of_the_constants(fit: Fit) -> float:
    """The logarithm of their information's volume, which decides how soon the integers can be fixed."""
    return float(np.log(np.abs(fit.solution.root.diagonal()[fit.columns[CONSTANT]])).sum())
