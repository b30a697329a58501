"""The out-and-back slew that reaches a safe fix soonest (the paper's IV.G).

Every craft makes the same turn in its own body frame: three burns at full torque about different axes, then a stop
and a straight return. The search is on the linear covariance; its answer is then flown through the real filter.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import differential_evolution
from scipy.spatial.transform import Rotation
from scipy.special import ndtri

from aff_ground.offline.radio_alone import refuse_satellites
from aff_ground.offline.threads import one_blas_thread
from aff_ground.studies.chain import Chain
from aff_ground.studies.covariance import earliest_fix, fix_risk, stages_along, trajectory_of
from aff_ground.studies.stages import BatchProblem
from aff_onboard.arrays import Floats
from aff_onboard.errors import InputError, RunError
from aff_onboard.estimate import Mode
from aff_onboard.estimation import make_estimator
from simulator.scenario import Scenario
from simulator.world import World

_BURNS = 3
_SAMPLES = 9  # epochs that stand for all those of a trial turn
_MARGIN = 1.1  # on the sigmas, since a real filter needs more than the bound
_STRETCHES = (1.0, 1.15, 1.35, 1.6, 2.0, 2.5, 3.2)  # of the best turn's time, tried on the real filter


@dataclass(frozen=True)
class Manoeuvre:
    scenario: Scenario
    bound_s: float | None  # the earliest fix, by covariance
    median_fix_s: float  # flown; infinite if most runs never fixed
    back_at_rest_s: float
    widest_turn_rad: float


@dataclass(frozen=True, slots=True)
class _Turn:
    acceleration_rad_s2: Floats  # of each burn; the last is the stop
    duration_s: Floats

    @classmethod
    def of(cls, parameters: Floats, limit_rad_s2: float, stretch: float = 1.0) -> "_Turn":
        """From the log of the time, two shares of it, and each burn's azimuth and elevation."""
        first, second = parameters[1:3]
        duration_s = (
            stretch * math.exp(parameters[0]) * np.array([first, (1 - first) * second, (1 - first) * (1 - second)])
        )
        azimuth, elevation = parameters[3:].reshape(2, _BURNS)
        ways = np.column_stack(
            [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
        )
        coasting_s = float(np.linalg.norm(duration_s @ ways)) + 1e-9
        return cls(limit_rad_s2 * np.vstack([ways, -duration_s @ ways / coasting_s]), np.append(duration_s, coasting_s))

    def rotation_rad(self, time_s: Floats) -> Floats:
        since_s = time_s[:, None] - (np.cumsum(self.duration_s) - self.duration_s)
        burnt_s = np.clip(since_s, 0, self.duration_s)
        rotation: Floats = (burnt_s * (since_s - burnt_s / 2)) @ self.acceleration_rad_s2
        return rotation


class _Search:
    def __init__(self, scenario: Scenario, beam_half_angle_rad: float) -> None:
        self._scenario, self._problem, self._beam_rad = scenario, BatchProblem(scenario.formation), beam_half_angle_rad
        self.limit_rad_s2 = min(flight.torque_n_m / flight.greatest_inertia_kg_m2 for flight in scenario.craft.values())
        self._start = start = next(iter(World(scenario)))[0]
        self._attitude = Rotation.from_quat(start.quaternion_xyzw).as_matrix()
        own, other = np.nonzero(~np.eye(len(self._attitude), dtype=bool))
        views = np.vecmat(start.position_m[other] - start.position_m[own], self._attitude[own])
        axes = np.array([craft.boresight or (1.0, 0.0, 0.0) for craft in scenario.formation.craft.values()])[own]
        self._views, self._axes = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (views, axes))
        self._needed = -ndtri(scenario.formation.integrity.wrong_fix_risk / 4) * _MARGIN
        if (widest_rad := self._off_axis_rad(np.zeros((1, 3)))) >= beam_half_angle_rad:
            raise InputError(
                f"a craft is {math.degrees(widest_rad):.0f}° off another's boresight before any turn, outside the beam"
            )

    def beyond_beam_rad(self, turn: _Turn) -> float:
        out_rad = turn.rotation_rad(np.linspace(0, turn.duration_s.sum(), 60))
        path_rad = np.vstack([out_rad, np.linspace(out_rad[-1], 0, 20)])
        return max(
            0.0, self._off_axis_rad(path_rad) - self._beam_rad, np.linalg.norm(path_rad, axis=1).max() - np.pi / 2
        )

    def cost(self, parameters: Floats) -> float:
        """The log of the time that this turn's shape would need, more if its length is not that time."""
        turn, problem = _Turn.of(parameters, self.limit_rad_s2), self._problem
        if (beyond_rad := self.beyond_beam_rad(turn)) > 0:
            return 20 + beyond_rad
        length_s = float(turn.duration_s[:_BURNS].sum())
        turned = Rotation.from_rotvec(turn.rotation_rad((np.arange(_SAMPLES) + 0.5) / _SAMPLES * length_s)).as_matrix()
        quaternions = Rotation.from_matrix(
            (self._attitude @ turned[:, None]).reshape(-1, 3, 3), assume_valid=True
        ).as_quat()
        constant = np.arange(len(problem.channels))
        stages = [
            problem.planned(k, self._start.position_m, q, constant)
            for k, q in enumerate(np.split(quaternions, _SAMPLES))
        ]
        for stage in stages:
            stage.sigma_m *= math.sqrt(_SAMPLES * self._scenario.interval_s / length_s)
        chain = Chain(smoothing=False)
        list(problem.forward(stages, chain))
        sigmas = -ndtri(np.clip(fix_risk(problem, stages[-1], chain, 0.5), 1e-300, 1) / 4)
        shortfall = math.log(self._needed / sigmas)
        return float(parameters[0]) + max(2 * shortfall, 0.1 * shortfall)

    def scenario_of(self, turn: _Turn) -> tuple[Scenario, float]:
        """The scenario, and when its craft are back at rest."""
        starts_s, stop_s = np.cumsum(turn.duration_s) - turn.duration_s, float(turn.duration_s.sum())
        out_rad = turn.rotation_rad(np.array([stop_s]))[0]
        back_s = 2 * math.sqrt(np.linalg.norm(out_rad) / self.limit_rad_s2)
        changes: dict[str, object] = {
            "description": "An out-and-back slew for the soonest safe fix",
            "speed": max(1.0, round(stop_s / 30)),
        }
        changes["epochs"] = math.ceil((stop_s + back_s) / self._scenario.interval_s) + 10
        for name, flight in self._scenario.craft.items():
            burns = zip(
                starts_s.tolist(),
                turn.duration_s.tolist(),
                turn.acceleration_rad_s2 * flight.greatest_inertia_kg_m2,
                strict=True,
            )
            changes[f"craft.{name}.burns"] = [
                {"at_s": a, "duration_s": d, "torque_n_m": t.tolist()} for a, d, t in burns
            ]
            changes[f"craft.{name}.slews"] = [{"at_s": stop_s, "duration_s": back_s, "by_rad": (-out_rad).tolist()}]
        return self._scenario.changed(changes), stop_s + back_s

    def _off_axis_rad(self, rotation_rad: Floats) -> float:
        axes = np.matvec(Rotation.from_rotvec(rotation_rad).as_matrix()[:, None], self._axes)
        return float(np.arccos(np.vecdot(axes, self._views).min()))


def best_manoeuvre(
    scenario: Scenario,
    beam_half_angle_rad: float = math.radians(50),
    seeds: int = 9,
    generations: int = 40,
    on_progress: Callable[[int], object] = lambda generation: None,
) -> Manoeuvre:
    """From the scenario's starting poses, torques and inertias; its own turns are replaced."""
    refuse_satellites(scenario.formation, "the search for a manoeuvre", "Satellites need no manoeuvre to fix")
    still = {"nod": None, "attitude_rate_rad_s": (0, 0, 0), "slews": (), "burns": ()}
    scenario = scenario.changed({"faults": (), "random_faults": 0, "craft": dict.fromkeys(scenario.craft, still)})
    search, problem = _Search(scenario, beam_half_angle_rad), BatchProblem(scenario.formation)
    if problem.freedom.any_euler or not problem.channels.rx_antenna.any():
        raise InputError("the search needs craft with no known angles, and integers to fix")
    per_radian_s = math.sqrt(2 / search.limit_rad_s2)
    times = (
        math.log(max(0.03 * per_radian_s, 3 * scenario.interval_s)),
        math.log(max(4 * per_radian_s, 9 * scenario.interval_s)),
    )
    bounds = [times, (0.1, 0.9), (0.1, 0.9), *[(-np.pi, np.pi)] * _BURNS, *[(-np.pi / 2, np.pi / 2)] * _BURNS]
    with one_blas_thread():
        found = differential_evolution(
            search.cost,
            bounds,
            maxiter=generations,
            popsize=5,
            tol=0,
            polish=False,
            rng=0,
            callback=lambda intermediate_result: bool(on_progress(intermediate_result.nit)),
        )
        turns = [_Turn.of(found.x, search.limit_rad_s2, stretch) for stretch in _STRETCHES]
        # A longer turn keeps within the beam if it is gentler.
        turns += [
            _Turn(turn.acceleration_rad_s2 / stretch**2, turn.duration_s)
            for turn, stretch in zip(turns[1:], _STRETCHES[1:], strict=True)
        ]
        allowed = [turn for turn in turns if not search.beyond_beam_rad(turn)]
        if not allowed:
            raise RunError("found no turn that keeps within the beam")
        turn = min(allowed, key=lambda turn: median_fix_s(search.scenario_of(turn)[0], range(1000, 1003)))
        flown, back_s = search.scenario_of(turn)
        bound = earliest_fix(problem, stages_along(problem, trajectory_of(flown), "float"))
        widest_rad = float(np.linalg.norm(turn.rotation_rad(np.linspace(0, turn.duration_s.sum(), 200)), axis=1).max())
        return Manoeuvre(
            flown,
            None if bound is None else bound * flown.interval_s,
            median_fix_s(flown, range(seeds)),
            back_s,
            widest_rad,
        )


def median_fix_s(scenario: Scenario, seeds: range) -> float:
    """Through the coupled filter, each run only as far as its fix."""
    times_s = []
    for seed in seeds:
        estimator = make_estimator(scenario.formation)
        estimates = (estimator.step(epoch) for _, epoch in World(scenario.changed({"seed": seed})))
        epoch = next((k for k, estimate in enumerate(estimates) if set(estimate.modes) == {Mode.FIXED}), math.inf)
        times_s.append(epoch * scenario.interval_s)
    return float(np.median(times_s))
