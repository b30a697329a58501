"""The estimators' own geometry, motion and biases, as rows of one problem over many epochs."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from aff_ground.studies.chain import Chain, Estimated, Rows
from aff_onboard.arrays import Floats, Ints, Mask
from aff_onboard.errors import RunError
from aff_onboard.estimate import Estimate
from aff_onboard.estimation.biases import Biases
from aff_onboard.estimation.cold_start import WIDE_CLOCK_M
from aff_onboard.estimation.corrections import Corrections, clock_nuisance
from aff_onboard.estimation.dynamics import Dynamics, Transition
from aff_onboard.estimation.geometry import Geometry
from aff_onboard.estimation.kinematics import Kinematics
from aff_onboard.estimation.observability import require_observable
from aff_onboard.estimation.reporting import Reporter
from aff_onboard.formation import Formation

_MAX_ITERATIONS = 10


@dataclass(slots=True)
class Stage:
    """One epoch of the problem. Arrays of measurements have a row of ranges and a row of phases."""

    time_ns: int
    kinematics: Kinematics
    clock_m: Floats
    sigma_m: Floats
    used: Mask
    constant: Ints  # each phase's unknown constant, by number: channels that share one have their integers fixed
    shift: int | None = None  # a further unknown for each link, shared by the epochs with this number
    transition: Transition | None = None  # the motion model from the stage before, if any
    measured_m: Floats | None = None  # None for a covariance alone
    offset_s: Floats | None = None
    wind_up_cycles: Floats | None = None


class Model:
    def __init__(self, formation: Formation) -> None:
        self.geometry = geometry = Geometry(formation)
        require_observable(geometry)
        self.freedom, self.channels, self.dynamics = geometry.freedom, geometry.channels, Dynamics(geometry)
        self._biases, self._corrections, self._reporter = Biases(geometry), Corrections(geometry), Reporter(geometry)
        self._links = 1.0 * (self.channels.link[:, None] == np.unique(self.channels.link))
        self.bulk_m: dict[int, float] = {}  # taken out of each constant before it enters the arithmetic

    def planned(self, time_ns: int, position_m: Floats, quaternion_xyzw: Floats, constant: Ints) -> Stage:
        """A stage with every channel measured, at the formation's sigmas."""
        pose = self.freedom.at_rest(position_m, Rotation.from_quat(quaternion_xyzw).as_matrix())
        sigma_m = self.geometry.nominal_sigma_m.copy()
        return Stage(time_ns, pose, self.freedom.known_clock_m, sigma_m, np.ones(sigma_m.shape, dtype=bool), constant)

    def forward(self, stages: Sequence[Stage], chain: Chain, keep_constants: bool = False) -> Iterator[int]:
        """Add the stages in turn, yielding each one's index once it is in."""
        last_use = {key: k for k, stage in enumerate(stages) for key in self._lasting_keys(stage)}
        lasting: set[Hashable] = set()
        for k, stage in enumerate(stages):
            lasting = {key for key in lasting | self._lasting_keys(stage) if keep_constants or last_use[key] >= k}
            groups = self._motion_rows(stages, k) + self._bias_rows(stages, k) + self._measurement_rows(stage, k, chain)
            chain.add(groups, lasting | {*self.keys(k), self._bias_key(k)})
            yield k

    def solve(self, stages: list[Stage]) -> tuple[list[Estimate], float]:
        """Gauss-Newton over all the stages, which move to the solution. Returns it, and its chi-square."""
        for _ in range(_MAX_ITERATIONS):
            chain, estimates, bend = Chain(smoothing=True), [], 0.0
            list(self.forward(stages, chain))
            for k, estimated in zip(reversed(range(len(stages))), chain.backward(), strict=True):
                bend = max(bend, self._move(stages[k], k, estimated))
                estimates.append(self.estimate(stages[k], k, estimated))
            if bend < 0.1:
                return estimates[::-1], chain.chi_square
        raise RunError(f"the batch solution did not settle in {_MAX_ITERATIONS} iterations")

    def keys(self, k: int) -> list[Hashable]:
        return [("clock", k), ("pose", k), ("rate", k)]

    def estimate(self, stage: Stage, k: int, estimated: Estimated) -> Estimate:
        spread, size = estimated.of(self.keys(k))[1], self.freedom.size
        poses, distance_m = spread[-2 * size : -size], self.geometry.lines_of_sight(stage.kinematics)[1]
        heard = (stage.used @ self.channels.touches).any(axis=0)[self.freedom.craft_of]
        bend_m = float((self.geometry.bend_per_step(distance_m) * np.vecdot(poses, poses) * heard).max())
        validated = ((stage.constant[:, None] == stage.constant) & stage.used[1]).sum(axis=1) > 1
        unknown = np.full(stage.used.shape, np.nan)
        estimate = self._reporter.estimate(
            stage.time_ns,
            stage.kinematics,
            stage.clock_m,
            spread,
            np.zeros(size),
            bend_m,
            validated,
            unknown,
            stage.used,
            [],
        )
        estimate.integer_sigma_cycles[:] = estimate.position_protection_m[:] = estimate.attitude_protection_rad[:] = (
            np.nan
        )
        if stage.transition is None:
            for key in ("velocity_m_s", "velocity_sigma_m_s", "angular_rate_rad_s", "angular_rate_sigma_rad_s"):
                getattr(estimate, key)[:] = np.nan
        return estimate

    def _move(self, stage: Stage, k: int, estimated: Estimated) -> float:
        """Returns the model's bend over the step, in sigmas."""
        clock_step, pose_step, rate_step = (estimated.of([key])[0] for key in self.keys(k))
        bend = self.geometry.bend_per_step(self.geometry.lines_of_sight(stage.kinematics)[1])
        stage.kinematics = self.freedom.moved(stage.kinematics, pose_step, rate_step)
        stage.clock_m = self.freedom.moved_clocks(stage.clock_m, clock_step)
        return float((bend * pose_step**2).max() / stage.sigma_m.min(where=stage.used, initial=np.inf))

    def _lasting_keys(self, stage: Stage) -> set[Hashable]:
        keys: set[Hashable] = {("constant", number) for number in stage.constant[stage.used[1]].tolist()}
        return keys if stage.shift is None else keys | {("shift", stage.shift)}

    def _motion_rows(self, stages: Sequence[Stage], k: int) -> list[Rows]:
        stage, size, before = stages[k], self.freedom.size, stages[max(k - 1, 0)]
        transition = stage.transition or Transition(1.0, np.ones(size), None)
        if k == 0 or stage.transition is None:
            transition = replace(transition, fresh=np.ones(size, dtype=bool))
        rows, misfit = self.dynamics.rows(transition, before.kinematics, stage.kinematics, False)
        keys = [("pose", k - 1), ("rate", k - 1), ("pose", k), ("rate", k)]
        blocks: dict[Hashable, Floats] = dict(list(zip(keys, np.hsplit(rows, 4), strict=True))[0 if k else 2 :])
        return [(blocks, misfit), ({("clock", k): np.eye(len(self.freedom.free_clocks)) / WIDE_CLOCK_M}, 0.0)]

    def _bias_key(self, k: int) -> Hashable:
        return ("bias", k if len(self._biases.drifting) else 0)

    def _bias_rows(self, stages: Sequence[Stage], k: int) -> list[Rows]:
        if k == 0:
            return [({self._bias_key(0): np.diag(1 / self._biases.sigma_m)}, 0.0)]
        if not len(self._biases.drifting):
            return []
        lasting, new_sigma_m = self._biases.drift((stages[k].time_ns - stages[k - 1].time_ns) / 1e9)
        weight = np.diag(1 / np.maximum(new_sigma_m, 1e-6 * self._biases.sigma_m))
        return [({self._bias_key(k - 1): -weight * lasting, self._bias_key(k): weight}, 0.0)]

    def _measurement_rows(self, stage: Stage, k: int, chain: Chain) -> list[Rows]:
        geometry, size, count = self.geometry, self.freedom.size, len(self.channels)
        distance_m, partials = geometry.distances(stage.kinematics)
        motion, sigma_m = np.zeros((2, count, 2 * size)), stage.sigma_m
        motion[..., :size], misfit_m = partials, np.zeros((2, count))
        numbers, leaders = np.unique(stage.constant[stage.used[1]], return_index=True)
        if stage.measured_m is not None:
            misfit_m = stage.measured_m - distance_m - self.channels.incidence @ stage.clock_m
            turns = np.zeros(count) if stage.wind_up_cycles is None else stage.wind_up_cycles
            if (correction := self._corrections.at(stage.kinematics, stage.offset_s, turns)) is not None:
                motion, misfit_m = motion + correction.partials, misfit_m - correction.value_m
                sigma_m = np.hypot(sigma_m, correction.doubt_m)
            for number, first_m in zip(numbers.tolist(), misfit_m[1, stage.used[1]][leaders], strict=True):
                misfit_m[1, stage.constant == number] -= self.bulk_m.setdefault(number, float(first_m))

        phases_only = np.array([0.0, 1.0])[:, None, None]
        open_ended: dict[Hashable, Floats] = {
            ("constant", n): phases_only * (stage.constant == n)[:, None] for n in numbers.tolist()
        }
        if stage.shift is not None:
            open_ended["shift", stage.shift] = phases_only * self._links
        groups: list[Rows] = [
            ({key: np.eye(b.shape[2]) / WIDE_CLOCK_M}, 0.0) for key, b in open_ended.items() if key not in chain
        ]
        blocks = open_ended | {
            ("clock", k): np.stack([geometry.clock_partials] * 2),
            ("pose", k): motion[..., :size],
            ("rate", k): motion[..., size:],
            self._bias_key(k): self._biases.partials_at(stage.offset_s),
        }
        if stage.offset_s is not None:
            blocks["wander", k] = wander = np.stack([clock_nuisance(geometry, stage.offset_s)] * 2)
            groups.append(({("wander", k): np.eye(wander.shape[2])}, 0.0))
        weight = 1 / sigma_m[stage.used]
        return [
            *groups,
            ({key: b[stage.used] * weight[:, None] for key, b in blocks.items()}, misfit_m[stage.used] * weight),
        ]

    def float_integers(self, constant: Ints, estimated: Estimated) -> tuple[Floats, Floats]:
        """Each channel's constant less that of its link's first, in cycles, and a root of their covariance."""
        wavelength_m, link = self.geometry.formation.signal.wavelength_m, self.channels.link
        mean_m, root_m = estimated.of([("constant", number) for number in constant.tolist()])
        mean_m = mean_m + [self.bulk_m.get(number, 0.0) for number in constant.tolist()]
        others, firsts = self.channels.rx_antenna > 0, np.searchsorted(link, link)
        return (mean_m - mean_m[firsts])[others] / wavelength_m, (root_m - root_m[firsts])[others] / wavelength_m
