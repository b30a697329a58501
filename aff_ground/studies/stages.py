"""The declared model over many epochs, as one least-squares problem. Each epoch is a stage of a chain."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.transform import Rotation

from aff_ground.studies.chain import Chain, Estimated, Weighted
from aff_onboard.arrays import NS_PER_S, Floats, Ints, Mask
from aff_onboard.epoch import Epoch
from aff_onboard.errors import RunError
from aff_onboard.estimate import Estimate
from aff_onboard.estimation.algebra.information import invert, triangularise
from aff_onboard.estimation.model.declarations import PHASE, RANGE, Effect, Rows, Transition
from aff_onboard.estimation.model.forces.orbit import ORBIT, orbit_of
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.observability import require_observable
from aff_onboard.estimation.model.state import (
    CLOCK,
    CONSTANT,
    POSE,
    PREVIOUS_POSE,
    PREVIOUS_RATE,
    RATE,
    WIDE_CLOCK_M,
    Drift,
    State,
)
from aff_onboard.estimation.reporting import Reporter, Uncertainty, Usage
from aff_onboard.formation import Formation

_MAX_ITERATIONS = 10
_SETTLED_SIGMAS = 0.1  # the last step's second-order term: it adds 1% to a measurement's variance
_LEAST_DRIFT = 1e-6  # of a bias's sigma, so that two close epochs keep a finite weight


@dataclass(slots=True)
class Stage:
    """One epoch of the problem. `sigma_m` and `used` have a row of ranges and a row of phases."""

    epoch: Epoch
    kinematics: Kinematics
    clock_m: Floats
    sigma_m: Floats
    used: Mask
    constant: Ints  # each phase's unknown constant, by number: channels that share one have their integers fixed
    shift: int | None = None  # a further unknown for each link, shared by the epochs with this number
    transition: Transition | None = None  # the motion model from the stage before, if any
    planned: bool = False  # for a covariance alone: the epoch has no data, and every kind is taken as measured
    others_rejected: dict[str, Mask] = field(default_factory=dict)
    carried: dict[str, Floats] = field(default_factory=dict)
    allowances: Sequence[Effect] = ()  # as a filter makes them


class BatchProblem:
    def __init__(self, formation: Formation) -> None:
        self.model = model = Model(formation)
        require_observable(model.geometry)
        self.geometry, self.freedom, self.channels = model.geometry, model.freedom, model.channels
        self._reporter = Reporter(model.geometry)
        self._links = 1.0 * (self.channels.link[:, None] == np.unique(self.channels.link))
        self._bulk_m: dict[int, float] = {}  # taken out of each constant before it enters the arithmetic

    def planned(self, time_ns: int, position_m: Floats, quaternion_xyzw: Floats, constant: Ints) -> Stage:
        """A stage with every channel measured, at the formation's sigmas."""
        pose = self.freedom.at_rest(position_m, Rotation.from_quat(quaternion_xyzw).as_matrix())
        epoch, sigma_m = Epoch.empty(time_ns, len(self.channels)), self.geometry.nominal_sigma_m.copy()
        used = np.ones(sigma_m.shape, dtype=bool)
        return Stage(epoch, pose, self.freedom.known_clock_m, sigma_m, used, constant, planned=True)

    def forward(self, stages: Sequence[Stage], chain: Chain, keep_constants: bool = False) -> Iterator[int]:
        """Add the stages in turn, yielding each one's index once it is in."""
        last_use = {key: k for k, stage in enumerate(stages) for key in self._lasting_keys(stage)}
        lasting: set[Hashable] = set()
        for k, stage in enumerate(stages):
            lasting = {key for key in lasting | self._lasting_keys(stage) if keep_constants or last_use[key] >= k}
            self._carry(stage, stages[max(k - 1, 0)])
            groups = self._motion_rows(stages, k) + self._bias_rows(stages, k) + self._measured_rows(stages, k, chain)
            chain.add(groups, lasting | {*self.keys(k), *(self._key(name, k) for name in self.model.biases)})
            yield k

    def solve(self, stages: list[Stage]) -> tuple[list[Estimate], float]:
        """Gauss-Newton over all the stages, which move to the solution. Returns it, and its chi-square."""
        for _ in range(_MAX_ITERATIONS):
            chain, estimates, curvature = Chain(smoothing=True), [], 0.0
            list(self.forward(stages, chain))
            for k, estimated in zip(reversed(range(len(stages))), chain.backward(), strict=True):
                curvature = max(curvature, self._move(stages[k], k, estimated))
                estimates.append(self.estimate(stages[k], k, estimated))
            if curvature < _SETTLED_SIGMAS:
                return estimates[::-1], chain.chi_square
        raise RunError(f"the batch solution did not settle in {_MAX_ITERATIONS} iterations")

    def keys(self, k: int) -> list[Hashable]:
        return [(CLOCK, k), (POSE, k), (RATE, k)]

    def estimate(self, stage: Stage, k: int, estimated: Estimated) -> Estimate:
        root, size = estimated.of(self.keys(k))[1], self.freedom.size
        poses, heard = root[-2 * size : -size], (stage.used @ self.channels.touches).any(axis=0)[self.freedom.craft_of]
        curvature_m = float((self._curvature(stage) * np.vecdot(poses, poses) * heard).max())
        validated = ((stage.constant[:, None] == stage.constant) & stage.used[1]).sum(axis=1) > 1
        estimate = self._reporter.estimate(
            stage.epoch.time_ns,
            stage.kinematics,
            stage.clock_m,
            Uncertainty(root, curvature_m, 0.0, np.full(self.freedom.craft_count, np.nan)),
            Usage(np.full(stage.used.shape, np.nan), stage.used, validated),
        )
        estimate.position_protection_m[:] = estimate.attitude_protection_rad[:] = np.nan
        if ORBIT in self.model.biases:
            estimate.orbit = orbit_of(replace(self._state(stage), biases={ORBIT: estimated.of([(ORBIT, k)])[0]}))
        if stage.transition is None:
            for key in ("velocity_m_s", "velocity_sigma_m_s", "angular_rate_rad_s", "angular_rate_sigma_rad_s"):
                getattr(estimate, key)[:] = np.nan
        return estimate

    def float_integers(self, constant: Ints, estimated: Estimated) -> tuple[Floats, Floats]:
        """Each channel's constant less that of its link's first, in cycles, and a root of their covariance."""
        link = self.channels.link
        mean_m, root_m = estimated.of([(CONSTANT, number) for number in constant.tolist()])
        mean_m = mean_m + [self._bulk_m.get(number, 0.0) for number in constant.tolist()]
        others, firsts = self.channels.rx_antenna > 0, np.searchsorted(link, link)
        wavelength_m = self.channels.wavelength_m[others]
        return (mean_m - mean_m[firsts])[others] / wavelength_m, (root_m - root_m[firsts])[others] / wavelength_m[
            :, None
        ]

    def _curvature(self, stage: Stage) -> Floats:
        return self.geometry.curvature(self.geometry.paths(stage.kinematics).distance_m)

    def _move(self, stage: Stage, k: int, estimated: Estimated) -> float:
        """Returns the model's second-order term over the step, in sigmas."""
        clock_step, pose_step, rate_step = (estimated.of([key])[0] for key in self.keys(k))
        curvature_m = (self._curvature(stage) * pose_step**2).max()
        stage.kinematics = self.freedom.moved(stage.kinematics, pose_step, rate_step)
        stage.clock_m = self.freedom.moved_clocks(stage.clock_m, clock_step)
        return float(curvature_m / stage.sigma_m.min(where=stage.used, initial=np.inf))

    def _lasting_keys(self, stage: Stage) -> set[Hashable]:
        keys: set[Hashable] = {(CONSTANT, number) for number in stage.constant[stage.used[1]].tolist()}
        return keys if stage.shift is None else keys | {("shift", stage.shift)}

    def _key(self, block: str, k: int) -> Hashable:
        """The unknown that a block of stage `k` stands for. A constant bias is the same one at every stage."""
        if block in (PREVIOUS_POSE, PREVIOUS_RATE):
            return (POSE if block == PREVIOUS_POSE else RATE, max(k - 1, 0))
        return (block, 0 if block in self.model.biases and self.model.biases[block].is_constant else k)

    def _weighted(self, rows: Rows, k: int, used: Mask | slice, more: dict[Hashable, Floats]) -> Weighted:
        blocks = dict(more)
        for name, partials in (rows.partials | rows.shared).items():
            if name != CONSTANT:  # the stage's own numbers stand in for these
                key = self._key(name, k)
                blocks[key] = blocks[key] + partials if key in blocks else partials
        weight = 1 / rows.sigma[used]
        return {key: b[used] * weight[:, None] for key, b in blocks.items()}, np.nan_to_num(
            rows.residual[used]
        ) * weight

    def _motion_rows(self, stages: Sequence[Stage], k: int) -> list[Weighted]:
        stage, size = stages[k], self.freedom.size
        transition = stage.transition or Transition(1.0, np.ones(size))
        if k == 0 or stage.transition is None:
            transition = replace(transition, fresh=np.ones(size, dtype=bool))
        groups = self.model.motion_rows(
            self.model.point(stage.epoch, self._state(stage), stages[max(k - 1, 0)].kinematics), transition
        )
        clocks: Weighted = ({(CLOCK, k): np.eye(len(self.freedom.free_clocks)) / WIDE_CLOCK_M}, 0.0)
        return [
            *(self._weighted(rows, k, slice(None), {}) for rows in groups.values()),
            clocks,
            *_shared_priors(groups, k),
        ]

    def _bias_rows(self, stages: Sequence[Stage], k: int) -> list[Weighted]:
        stage, before, model = stages[k], stages[max(k - 1, 0)], self.model
        drifts = {name: Drift(0.0, bias.sigma) for name, bias in model.biases.items() if k == 0}
        if model.drifting:
            dt_s = (stage.epoch.time_ns - before.epoch.time_ns) / NS_PER_S
            transition = stage.transition or Transition(dt_s, model.motion.acceleration(before.kinematics, dt_s))
            state = self._state(before) if k else model.state(stage.kinematics, stage.clock_m)
            declared = model.drifts(stage.epoch, state, self._state(stage).carried, transition)
            drifts |= {name: drift for name, drift in declared.items() if k or not np.any(drift.lasting)}
        return [self._drift_rows(name, drift, k) for name, drift in drifts.items()]

    def _drift_rows(self, name: str, drift: Drift, k: int) -> Weighted:
        least = _LEAST_DRIFT * self.model.biases[name].sigma
        noise = np.diag(np.maximum(drift.noise, least)) if drift.noise.ndim == 1 else drift.noise
        weight = invert(triangularise(noise.T)).T
        earlier = {self._key(name, k - 1): -np.dot(weight, drift.lasting)} if k else {}
        return earlier | {self._key(name, k): weight}, weight @ drift.of(0 * least)

    def _state(self, stage: Stage) -> State:
        state = self.model.state(stage.kinematics, stage.clock_m)
        return replace(state, carried=state.carried | stage.carried)

    def _carry(self, stage: Stage, before: Stage) -> None:
        """A stage that no filter has seen takes on what the one before it carries."""
        state = replace(self._state(stage), carried=self._state(stage if stage.carried else before).carried)
        if state.carried:
            stage.carried = self.model.carried(self.model.point(stage.epoch, state))

    def _measured_rows(self, stages: Sequence[Stage], k: int, chain: Chain) -> list[Weighted]:
        """Linearised with every bias at zero, so that the solution's biases are whole, not steps."""
        stage, state = stages[k], self._state(stages[k])
        point = self.model.point(
            stage.epoch, state, stages[max(k - 1, 0)].kinematics, stage.sigma_m, stage.transition if k else None
        )
        kinds, constants = self.model.linearise(point, stage.allowances), self._constants(stage)
        kinds[PHASE].residual = self._less_bulk(stage, kinds[PHASE].residual)
        groups = _shared_priors(kinds, k)
        groups += [({key: np.eye(b.shape[1]) / WIDE_CLOCK_M}, 0.0) for key, b in constants.items() if key not in chain]
        for name, rows in kinds.items():
            used = {RANGE: stage.used[0], PHASE: stage.used[1]}.get(name)
            if used is None:
                used = (np.isfinite(rows.residual) | stage.planned) & ~stage.others_rejected.get(name, np.False_)
            groups.append(self._weighted(rows, k, used, constants if name == PHASE else {}))
        return groups

    def _constants(self, stage: Stage) -> dict[Hashable, Floats]:
        """The phases' partials by the stage's unknown constants."""
        numbers = np.unique(stage.constant[stage.used[1]]).tolist()
        partials: dict[Hashable, Floats] = {(CONSTANT, n): 1.0 * (stage.constant == n)[:, None] for n in numbers}
        return partials if stage.shift is None else partials | {("shift", stage.shift): self._links}

    def _less_bulk(self, stage: Stage, residual_m: Floats) -> Floats:
        if not stage.planned:
            for channel in np.flatnonzero(stage.used[1]):
                self._bulk_m.setdefault(int(stage.constant[channel]), float(residual_m[channel]))
        return np.subtract(residual_m, [self._bulk_m.get(number, 0.0) for number in stage.constant.tolist()])


def _shared_priors(groups: dict[str, Rows], k: int) -> list[Weighted]:
    shared = {name: partials for rows in groups.values() for name, partials in rows.shared.items()}
    return [({(name, k): np.eye(partials.shape[1])}, 0.0) for name, partials in shared.items()]
