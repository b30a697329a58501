"""Formal errors of a formation along a trajectory, and the earliest epoch at which a safe fix is possible."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aff_ground.offline.radio_alone import refuse_satellites
from aff_ground.recording.sources import load_truth
from aff_ground.studies.chain import Chain
from aff_ground.studies.stages import BatchProblem, Stage
from aff_ground.tables.poses import Poses
from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.errors import InputError, suggestion
from aff_onboard.estimate import Estimate
from aff_onboard.estimation.algebra.lattice import Lattice, least_risk
from aff_onboard.estimation.model.declarations import Transition
from aff_onboard.formation import Formation, load_formation
from simulator.scenario import Scenario
from simulator.tables.cells import format_time
from simulator.world import World

DATA = ("range", "float", "fixed")
_MAX_JOINT_INTEGERS = 48


@dataclass(frozen=True)
class Covariance:
    estimates: list[Estimate]  # the trajectory, with formal sigmas
    earliest_fix_epoch: int | None  # counted from 0


def covariance(truth: Poses | str | Path, formation: Formation | str | Path, data: str = "fixed") -> Covariance:
    """Sigmas as the coupled filter would have them at each epoch; with `range`, each epoch stands alone."""
    if data not in DATA:
        raise InputError(f"no data {data!r}; {suggestion(data, DATA)}")
    formation = formation if isinstance(formation, Formation) else load_formation(formation)
    refuse_satellites(formation, "the covariance analysis")
    truth = truth if isinstance(truth, Poses) else load_truth(Path(truth), formation.names)
    problem = BatchProblem(formation)
    stages = stages_along(problem, truth, data)
    runs = [[stage] for stage in stages] if data == "range" else [stages]
    estimates = []
    for run in runs:
        chain = Chain(smoothing=False)
        estimates += [problem.estimate(run[k], k, chain.current()) for k in problem.forward(run, chain)]
    return Covariance(estimates, earliest_fix(problem, stages_along(problem, truth, "float")))


def trajectory_of(scenario: Scenario) -> Poses:
    return Poses.of(scenario.formation.names, [truth for truth, _ in World(scenario)])


def stages_along(problem: BatchProblem, truth: Poses, data: str, as_in_paper: bool = False) -> list[Stage]:
    """`as_in_paper` leaves out the motion model and the carrier's hold on distance."""
    position_m, quaternion, freedom = truth.fields["position_m"], truth.fields["quaternion_xyzw"], problem.freedom
    for row, craft in np.argwhere(np.isnan(np.concatenate([position_m, quaternion], axis=2)).any(axis=2))[:1]:
        raise InputError(
            f"the trajectory has no pose of {truth.names[craft]} at {format_time(int(truth.time_ns[row]))} s"
        )
    if problem.geometry.formation.frame == "inertial":
        position_m = position_m - position_m[:, :1]
    constant = problem.channels.link if data == "fixed" else np.arange(len(problem.channels))
    stages = [
        problem.planned(int(t), p, q, constant) for t, p, q in zip(truth.time_ns, position_m, quaternion, strict=True)
    ]
    for k, stage in enumerate(stages):
        if np.abs(stage.kinematics.position_m - position_m[k]).max() > 0.05 * np.ptp(position_m[k], axis=0).max():
            raise InputError(f"at {format_time(stage.epoch.time_ns)} s the trajectory is not in the formation's frame")
        stage.used[1], stage.clock_m = data != "range", np.nan_to_num(truth.fields["clock_m"][k, :, 0])
        if as_in_paper:
            stage.shift = k
        elif data != "range":
            before, after = stages[max(k - 1, 0)], stages[min(max(k, 1), len(stages) - 1)]
            dt_s = (after.epoch.time_ns - before.epoch.time_ns) / NS_PER_S or 1.0
            rates = freedom.spread(freedom.difference(after.kinematics, before.kinematics)) / dt_s
            stage.kinematics = replace(stage.kinematics, rates=rates)
            stage.transition = Transition(dt_s, problem.model.motion.acceleration(stage.kinematics, dt_s))
    return stages


def earliest_fix(problem: BatchProblem, stages: list[Stage]) -> int | None:
    """The first stage at which the float covariance puts a wrong fix within `wrong_fix_risk`."""
    chain, allowed = Chain(smoothing=False), problem.geometry.formation.integrity.wrong_fix_risk
    if not problem.channels.rx_antenna.any():
        return None
    return next(
        (k for k in problem.forward(stages, chain) if fix_risk(problem, stages[k], chain, allowed) <= allowed), None
    )


def fix_risk(
    problem: BatchProblem, stage: Stage, chain: Chain, of_interest: float = 1.0, doubt_cycles: Floats | None = None
) -> float:
    """Of fixing every integer now, with any further doubt of each channel's constant. Above `of_interest`, only a
    lower bound.
    """
    root = problem.float_integers(stage.constant, chain.current())[1]
    if doubt_cycles is not None:
        link, path = problem.channels.link, problem.channels.path  # the bands between two antennas share one doubt
        each = doubt_cycles[:, None] * (path[:, None] == np.arange(len(path)))
        root = np.hstack([root, (each - each[np.searchsorted(link, link)])[problem.channels.rx_antenna > 0]])
    crafts = problem.channels.receiver[problem.channels.rx_antenna > 0]
    parts = [root] if len(root) <= _MAX_JOINT_INTEGERS else [root[crafts == craft] for craft in np.unique(crafts)]
    bound = sum(least_risk(part @ part.T) for part in parts)
    return bound if bound > of_interest else sum(Lattice(part @ part.T).risk for part in parts)
