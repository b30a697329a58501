"""A start: the window is kept from when a craft is first heard until a linear filter can be trusted with it.

| while                    | each epoch                                                                |
| ------------------------ | ------------------------------------------------------------------------- |
| a craft has no pose      | joins the window, from which `search` tries to place it                   |
| the pose is vague        | is screened and kept as ever, but its update solves the whole window anew |
| the model is straight    | is the filter's alone                                                     |
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, largest, smallest, some
from aff_onboard.epoch import AID_SPAN, AID_WIDTHS, Epoch
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.curvature import LINEAR_SIGMA_RAD
from aff_onboard.estimation.coupled.starting.batch import Anchor, solve_window
from aff_onboard.estimation.coupled.starting.search import Misfit, Placing, Search
from aff_onboard.estimation.coupled.update import Fit, Problem
from aff_onboard.estimation.model.declarations import Transition
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.stored import Stored, prefixed, under
from aff_onboard.estimation.start.cold_start import NoSolution, Unsure
from aff_onboard.estimation.start.sides import Sides
from aff_onboard.estimation.start.tracked import Tracked
from aff_onboard.estimation.start.window import LONGEST_S, MOST_NODES, Node, Window

_OUTVOTING_EPOCHS = 3  # two give a pose and a rate, and the third checks them; only then can they outvote another
_AMPLE_SPARE_RANGES = 12  # with so many, one epoch's ranges outvote an outlier by themselves
# A full window is solved again when it has grown by this share, or by so many epochs.
_GROWTH, _MOST_EPOCHS_BETWEEN = 1 / 8, 16
_ANCHOR = "start anchor"


class Start(Stored):
    STORED: ClassVar = {f"start_{key}": f"_{key}" for key in ("epochs", "solved_at", "releases", "seeking", "unsure")}

    def __init__(self, model: Model) -> None:
        self._model, self._touches, self._window = model, model.channels.touches, Window(model.geometry)
        self._wanted = False  # the epoch in hand is to open a window
        self.close()

    def close(self) -> None:
        self._anchor: Anchor | None = None
        self._window.nodes = []
        self._epochs = self._solved_at = self._releases = 0
        self._seeking, self._unsure = False, ""  # a craft waits for its pose; and why, if for all

    def save(self) -> dict[str, Any]:
        if self._anchor is None:
            return {}
        anchor = self._anchor.belief.save() | {"fresh": self._anchor.fresh}
        return super().save() | self._window.save() | prefixed(_ANCHOR, anchor)

    def restore(self, stored: Mapping[str, Any]) -> None:
        self.close()
        if anchor := under(_ANCHOR, stored):
            super().restore(stored)
            self._window.restore(stored)
            self._anchor = Anchor(Belief.prior(self._model).restored(anchor), anchor["fresh"])

    def doubt(self, bias: str) -> None:
        if self._anchor is not None:
            self._anchor = replace(self._anchor, belief=self._anchor.belief.doubting(bias))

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
        if self._seeking and not self._is_due() and every(np.isnan(nodes[-1].epoch.range_m) == np.isnan(epoch.range_m)):
            if self._unsure:
                raise Unsure(self._unsure)
            return None
        self._solved_at, self._unsure = self._epochs, ""
        try:
            placing = Search(belief, self._anchor, self._window, newest, sought, sides, tracked).placing()
        except Unsure as obstacle:
            self._wanted, self._seeking, self._unsure = True, True, str(obstacle)
            if isinstance(obstacle, Misfit):
                self._keep_only(nodes[(len(nodes) + 1) // 2 :])
            raise
        except NoSolution:
            self._seeking = False
            raise
        found = placing.solved & sought
        self._wanted, self._seeking = True, some(sought & ~found & (np.isfinite(epoch.range_m) @ self._touches))
        self._window.nodes = placing.nodes
        if self._anchor is not None:
            self._anchor = self._anchor.without(self._touches @ found, found)
        return placing

    def _screen(self, newest: Node, sought: Mask) -> None:
        """With no pose there are no residuals, so a channel that may have slipped loses its past."""
        broken = (newest.epoch.lock_lost | self._window.jumps(newest)) & (self._touches @ sought)
        if some(broken):
            self._window.forget(broken, broken)
        if newest.transition.dt_s > LONGEST_S or not some(self._window.phases_kept() & (self._touches @ sought)):
            if every(sought):
                self.close()
            else:
                self._window.forget(self._touches @ sought, self._touches @ sought)

    def _keep_only(self, nodes: list[Node]) -> None:
        if nodes and self._anchor is not None:
            self._window.nodes, self._epochs = nodes, self._epochs // 2
            self._solved_at, self._anchor = self._epochs, replace(self._anchor, fresh=np.ones_like(self._anchor.fresh))
        else:
            self.close()

    def open(self, belief: Belief, fresh: Mask | None) -> None:
        """Begin a window, if a search has called for one, with what is known before the epoch in hand."""
        if self._anchor is None and self._wanted and fresh is not None:
            self._anchor, self._releases = Anchor(belief, fresh), belief.releases
        self._wanted = False

    @property
    def is_open(self) -> bool:
        return self._anchor is not None

    # While the pose is vague.

    def is_due(self, problem: Problem) -> bool:
        """Whether this epoch's update is to solve the window. The last before the hand-over always is."""
        if not self._window.nodes:
            return False
        return (
            self._solved_at == self._epochs
            and not problem.coasted
            or (self._is_due() if problem.curved else not self._seeking)
        )

    def _is_due(self) -> bool:
        between = min(_GROWTH * self._epochs, _MOST_EPOCHS_BETWEEN)
        return self._epochs <= MOST_NODES or self._epochs - self._solved_at >= between

    def is_vague(self, belief: Belief) -> bool:
        """Whether a misfit may be the linearisation's doing."""
        return bool(self._window.nodes) and not self._is_linear(belief)

    def _is_linear(self, belief: Belief) -> bool:
        per_rad = np.where(self._model.freedom.is_angle, 1.0, smallest(belief.distance_m))
        return largest(belief.sigma[0] / per_rad) < LINEAR_SIGMA_RAD

    def solved(self, belief: Belief, problem: Problem, held: Mask) -> tuple[Fit, list[Node]]:
        assert self._anchor is not None
        solved = solve_window(self._anchor, self._window, belief, problem, held)
        self._solved_at = self._epochs
        return solved.fit, solved.nodes

    def adopt(self, nodes: list[Node]) -> None:
        self._window.nodes = nodes

    def disputed(self, fit: Fit) -> Mask | None:
        """None if the epochs so far can outvote this one. Else the ranges that are wrong either now, or were then."""
        if self._anchor is None or not 0 < self._epochs < _OUTVOTING_EPOCHS or not every(self._anchor.fresh):
            return None
        first, freedom = np.isfinite(self._window.nodes[0].epoch.range_m), self._model.freedom
        if first.sum() - freedom.size - len(freedom.free_clocks) >= _AMPLE_SPARE_RANGES:
            return None
        return np.asarray(fit.rejected[0] & first)

    def follow(self, belief: Belief, ended: Mask, held: Mask, manoeuvring: bool = False) -> None:
        """Take note of arcs that have ended, or that the belief has dropped or let go.

        The window holds only unbroken arcs, whereas a filter keeps what the others taught it. So at a fault, a filter
        that can cope takes over.
        """
        if self._anchor is None:
            return
        ended = (ended | ~belief.ambiguities.tracked | (belief.releases != self._releases)) & ~(self._touches @ ~held)
        ended &= self._window.phases_kept() | self._anchor.belief.ambiguities.tracked
        self._releases = belief.releases
        if (some(ended) or manoeuvring) and self._may_hand_over(belief):
            self.close()
        elif some(ended):
            self._window.forget(phases=ended)
            self._anchor = self._anchor.without(ended, False)

    def _may_hand_over(self, belief: Belief) -> bool:
        return self._epochs >= _OUTVOTING_EPOCHS and not self._seeking and self._is_linear(belief)

    # At the end of each epoch.

    def add(self, belief: Belief, epoch: Epoch, transition: Transition, fit: Fit | None, held: Mask) -> None:
        """Take an epoch, and the belief that came of its `fit`. There is no fit while no craft is held."""
        if self._anchor is None:
            return
        sigma_m = epoch.sigmas_m(self._model.geometry.nominal_sigma_m)
        if fit is not None:
            epoch, sigma_m = self._as_used(epoch, fit, held), fit.problem.sigma_m
        if some(fresh := ~held | self._window.is_at_its_longest):
            self._anchor = replace(self._anchor, fresh=self._anchor.fresh | fresh)
        self._window.add(self._node(belief, epoch, sigma_m, transition, belief.kinematics))
        self._epochs += 1
        if fit is None:
            if not self._seeking and self._epochs - self._solved_at > MOST_NODES:
                self.close()
            return
        ends = not fit.problem.curved or self._window.is_at_its_longest or not len(belief.ambiguities.open)
        if ends and self._may_hand_over(belief):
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
        return Node(epoch, sigma_m, replace(transition, fresh=None), pose, belief.state.clock_m, belief.state.carried)
