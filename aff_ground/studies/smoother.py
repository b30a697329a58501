"""Best estimates after the fact. The coupled filter screens the data and finds the integers; then every epoch is
solved together, with each integer carried back to the start of its arc.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aff_ground.studies.progress import Track, untracked
from aff_ground.studies.stages import BatchProblem, Stage
from aff_ground.tables.poses import Poses
from aff_onboard.arrays import Floats, Ints, Mask
from aff_onboard.epoch import Epoch
from aff_onboard.estimate import Estimate, FileWarning, Mode
from aff_onboard.estimation.coupled.estimator import CoupledEstimator
from aff_onboard.formation import Formation


class _Arcs:
    """Stretches of unbroken lock, and the whole cycles that tie one to another."""

    def __init__(self) -> None:
        self.count = 0
        self._ties: dict[int, tuple[int, float]] = {}  # an arc's constant is another's plus so many cycles

    def resolve(self, arc: int) -> tuple[int, float]:
        path, cycles = arc, 0.0
        while arc in self._ties:
            arc, more = self._ties[arc]
            cycles += more
        if path != arc:
            self._ties[path] = arc, cycles
        return arc, cycles

    def tie(self, arcs: Ints, leaders: Ints, cycles: Floats) -> None:
        for arc, leader, apart in zip(arcs.tolist(), leaders.tolist(), cycles.tolist(), strict=True):
            (own, own_cycles), (other, other_cycles) = self.resolve(arc), self.resolve(leader)
            if own != other:
                self._ties[own] = other, other_cycles + apart - own_cycles

    def untie_since(self, first: int) -> None:
        self._ties = {arc: tie for arc, tie in self._ties.items() if arc < first}


@dataclass(frozen=True, slots=True)
class Smoothed:
    poses: Poses
    estimates: list[Estimate]  # the same in full, but only of the last piece
    arcs: Ints  # (epoch, channel): the number of each phase's arc
    tied: Mask  # for each epoch: the motion model ties it to the one before
    # As the filter ended:
    formation: Formation
    warnings: list[FileWarning]
    biases: dict[str, Floats]
    bias_sigmas: dict[str, Floats]


def smoothed(formation: Formation, epochs: Sequence[Epoch], pieces: int = 1, track: Track = untracked) -> Smoothed:
    """In several `pieces`, the filter runs through but each is solved apart, which takes that much less memory.

    Until the filter has found what is wrong with an aid or the orbit, it leaves out sound data. So it goes again.
    """
    first = _smoothed(formation, epochs, pieces, track)
    found = {"craft": first.formation.craft, "orbit": first.formation.orbit}
    if (mended := formation.model_copy(update=found)) == formation:
        return first
    first = replace(first, estimates=[])  # which frees their memory
    again = _smoothed(mended, epochs, pieces, track)
    warnings = list({(w.craft, w.key): w for w in (*again.warnings, *first.warnings)}.values())
    return replace(again, estimates=[replace(each, warnings=warnings) for each in again.estimates], warnings=warnings)


def _smoothed(formation: Formation, epochs: Sequence[Epoch], pieces: int, track: Track) -> Smoothed:
    estimator, arcs, filtered, stages = CoupledEstimator(formation), _Arcs(), list[Estimate](), list[Stage]()
    arc, trusted_arcs, shift, releases = np.zeros(len(estimator.filter.model.channels), dtype=np.int64), 0, 0, 0
    every_arc, tied = np.full((len(epochs), len(arc)), -1), np.zeros(len(epochs), dtype=bool)
    belief, solved, piece = estimator.filter.belief, list[Poses](), math.ceil(len(epochs) / pieces)
    for k, epoch in enumerate(track(epochs, "smoothing")):
        if len(filtered) == piece:
            solved.append(Poses.of(formation.names, _solved(estimator.filter.formation, filtered, stages, arcs)))
            filtered, stages = [], []
        filtered.append(estimate := estimator.step(epoch))
        if any(event.kind == "reset" for event in estimate.events):  # its integers may have been the cause
            arcs.untie_since(trusted_arcs)
            trusted_arcs = arcs.count
        if (trace := estimator.filter.trace) is None:
            continue
        belief, ambiguities = trace.belief, trace.belief.ambiguities
        arc = np.where(trace.opened, arcs.count + np.cumsum(trace.opened) - 1, arc)
        arcs.count += int(trace.opened.sum())
        fixed = np.flatnonzero(ambiguities.validated)
        leader = ambiguities.leader[ambiguities.group[fixed]]
        arcs.tie(arc[fixed], arc[leader], ambiguities.whole_cycles[fixed] - ambiguities.whole_cycles[leader])
        shift, releases = shift + (belief.releases != releases), belief.releases
        fit, state, every_arc[k] = trace.fit, belief.state, arc
        tied[k] = bool(stages) and fit.problem.transition.fresh is None
        used = fit.used & [np.ones_like(ambiguities.tracked), ambiguities.tracked]
        stage = Stage(fit.problem.epoch, state.kinematics, state.clock_m, fit.problem.sigma_m, used, arc, shift or None)
        stages.append(
            replace(
                stage, transition=fit.problem.transition, others_rejected=fit.others_rejected, carried=state.carried
            )
        )

    estimates = _solved(estimator.filter.formation, filtered, stages, arcs)
    poses = Poses.joined(formation.names, [*solved, Poses.of(formation.names, estimates)])
    sigmas = {name: np.linalg.norm(belief.covariance_rows(name), axis=1) for name in belief.state.biases}
    warnings = estimates[-1].warnings if estimates else []
    return Smoothed(
        poses, estimates, every_arc, tied, estimator.filter.formation, warnings, belief.state.biases, sigmas
    )


def _solved(formation: Formation, filtered: list[Estimate], stages: list[Stage], arcs: _Arcs) -> list[Estimate]:
    """An estimate for each that was `filtered`: the batch solution's, where it has one."""
    for stage in stages:
        roots, cycles = np.array([arcs.resolve(number) for number in stage.constant.tolist()]).T
        stage.constant = roots.astype(np.int64)
        stage.epoch = replace(stage.epoch, phase_cycles=stage.epoch.phase_cycles - cycles)
    solved = {estimate.time_ns: estimate for estimate in BatchProblem(formation).solve(stages)[0]} if stages else {}
    for estimate in filtered:
        for craft, mode in enumerate(estimate.modes):
            if mode is Mode.NONE and estimate.time_ns in solved:
                solved[estimate.time_ns].withdraw(craft, estimate.causes[craft])
    return [replace(solved.get(each.time_ns, each), warnings=each.warnings) for each in filtered]
