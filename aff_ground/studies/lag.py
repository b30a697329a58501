"""When the filter can be expected to fix, which may be later than a linear covariance allows; and why.

A covariance is linearised about the truth. A filter must first find that pose, and cannot use what it would have to
know already in order to linearise.
"""

from dataclasses import dataclass

import numpy as np

from aff_ground.studies.chain import Chain
from aff_ground.studies.covariance import fix_risk, stages_along
from aff_ground.studies.stages import BatchProblem, Stage
from aff_ground.tables.poses import Poses
from aff_onboard.arrays import Floats
from aff_onboard.estimation.coupled.curvature import SIDEWAYS, second_root_allowance_m, sideways_allowance
from aff_onboard.estimation.coupled.starting.search import MOSTLY_NOISE, PATIENT_SHARE
from aff_onboard.estimation.integers.resolution import LASTING_GAPS
from aff_onboard.estimation.model.declarations import Effect
from aff_onboard.estimation.model.state import POSE
from aff_onboard.estimation.start.refining import refine
from aff_onboard.estimation.start.tracked import Tracked
from aff_onboard.formation import Formation

_NOTABLE_EPOCHS, _NOTABLE_SHARE = 3, 0.2  # a lag within either is no more than one seed differs from the next


@dataclass(frozen=True)
class Lag:
    start_epoch: int | None  # the first with a pose
    fix_epoch: int | None
    cause: str  # empty if the filter keeps up with the bound


def filter_lag(truth: Poses, formation: Formation, bound_epoch: int | None) -> Lag:
    """Along a trajectory, given its `earliest_fix_epoch`."""
    problem, chain = BatchProblem(formation), Chain(smoothing=False)
    geometry, allowed = problem.geometry, formation.integrity.wrong_fix_risk
    stages = stages_along(problem, truth, "float")
    start = ready = None
    for k in problem.forward(stages, chain):
        sigma = np.linalg.norm(chain.current().of([(POSE, k)])[1], axis=1)
        distance_m = geometry.paths(stages[k].kinematics).distance_m
        for later in stages[k + 1 : k + 2]:
            later.allowances = [Effect(shared={SIDEWAYS: sideways_allowance(geometry, sigma, distance_m)})]
            poses = [stages[0].kinematics, later.kinematics]
            doubt_m = second_root_allowance_m(geometry, poses, _averaged_sigma_m(problem, later, k + 2))[0]
            later.sigma_m[1] = np.hypot(later.sigma_m[1], doubt_m)
        if start is None and _can_start(
            problem, stages[k], k + 1, geometry.as_angles(sigma, distance_m.max(keepdims=True))
        ):
            start = k
        if ready is None and bound_epoch is not None:
            doubt_cycles = _curvature_cycles(problem, sigma, distance_m)
            ready = k if fix_risk(problem, stages[k], chain, allowed, doubt_cycles) <= allowed else None
        if start is not None and (ready is not None or bound_epoch is None):
            break
    fix = None if start is None or ready is None else max(start, ready)
    return Lag(start, fix, _cause(start, ready, bound_epoch))


def _curvature_cycles(problem: BatchProblem, sigma: Floats, distance_m: Floats) -> Floats:
    """What the integer search allows on each channel for the model's second-order term."""
    geometry = problem.geometry
    position_m2, attitude_rad2 = problem.freedom.total_variances(sigma[:, None])
    variance_rad2 = attitude_rad2[problem.channels.receiver] + (position_m2[geometry.ends] / distance_m**2).max()
    return np.asarray(LASTING_GAPS * geometry.lever_m / problem.channels.wavelength_m * variance_rad2)


def _averaged_sigma_m(problem: BatchProblem, stage: Stage, epochs: int) -> Floats:
    white_m2 = problem.geometry.nominal_sigma_m[0] ** 2
    return np.asarray(np.sqrt(problem.model.uncorrected_range_sigma_m(stage.epoch) ** 2 - white_m2 * (1 - 1 / epochs)))


def _can_start(problem: BatchProblem, stage: Stage, epochs: int, sigma_rad: Floats) -> bool:
    """By the start's own tests, on so many epochs' ranges without their noise."""
    geometry, pose = problem.geometry, stage.kinematics
    white_m, sigma_m = geometry.nominal_sigma_m[0], _averaged_sigma_m(problem, stage, epochs)
    sharp = sigma_rad.max() < PATIENT_SHARE * geometry.max_sigma_rad
    if sharp and geometry.attitude_is_given.all():
        return True
    if not sharp and np.median(white_m / epochs**0.5 / sigma_m) > MOSTLY_NOISE:
        return False
    tracked = Tracked.exactly(geometry, pose.array_from_body)
    range_m = geometry.paths(pose).distance_m
    return bool(refine(geometry, pose, np.zeros(len(pose.position_m)), range_m, sigma_m, tracked).solved.all())


def _cause(start: int | None, ready: int | None, bound: int | None) -> str:
    def lags(epoch: int | None, due: int | None = bound) -> bool:
        return due is not None and (epoch is None or epoch - due > max(_NOTABLE_EPOCHS, _NOTABLE_SHARE * due))

    if start is None or (lags(start) and ready is not None and not lags(ready, start)):
        when = "never has a pose on this trajectory" if start is None else f"has no pose until about epoch {start}"
        return (
            f"The filter {when}: its start needs bearings and attitudes that are good to some degrees, and only "
            "averaged ranges can tell a craft with no star tracker from the same craft upside down. Finer ranges, "
            "antennas farther apart, or star trackers with some turning would help."
        )
    if lags(ready):
        when = "may not fix on this trajectory" if ready is None else f"is unlikely to fix before about epoch {ready}"
        return (
            f"The filter {when}: the bound takes the model as straight, but a filter must allow for its curvature "
            "while the bearings or attitudes are vague. More turning would help."
        )
    return ""
