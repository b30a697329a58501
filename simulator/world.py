"""A scenario flown: each epoch's truth, and the measurements made of it (the paper's III.B.1)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError
from simulator.aids import Aids
from simulator.faults import AID_FAULTS, Fault, random_faults
from simulator.motion import Trajectory, rest_to_rest
from simulator.propagation import Paths, distances_m, propagate
from simulator.reporting import Reporting
from simulator.scenario import Scenario
from simulator.signals import Signals
from simulator.tracking import Tracking
from simulator.truth import Truth

_BLOCK_EPOCHS = 32  # worked out at once, for speed
_RATE_STEP_S = 1e-3
_MAX_FAULTS = 10_000


@dataclass(frozen=True, slots=True)
class _Block:
    position_m: Floats
    velocity_m_s: Floats
    quaternion_xyzw: Floats
    angular_rate_rad_s: Floats
    paths: Paths
    path_rate_m_s: Floats
    sensed: tuple[Floats, Floats] | None  # for the aids: inertial attitudes, and the sum of thrust


class World:
    """An iterator of `(truth, epoch)`. A seed gives the same flight, however many epochs are taken."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.channels = Channels(scenario.formation)
        self.trajectory = Trajectory(scenario)
        streams = np.random.default_rng(scenario.seed).spawn(6)
        self._motion_random, signal_random, lock_random, fault_random, hardware_random, aid_random = streams
        self.aids = Aids(scenario, aid_random)
        self.reporting, self._reported = Reporting(scenario, self.channels), 0
        self._signals, self._tracking = (
            Signals(scenario, self.channels, signal_random, hardware_random),
            Tracking(self.channels, lock_random),
        )
        errors = scenario.errors
        acceleration = np.repeat([errors.acceleration_m_s2, errors.angular_acceleration_rad_s2], 3)
        self._acceleration = acceleration * np.isnan(self.trajectory.known)
        self._wander = np.zeros((2, _BLOCK_EPOCHS, *self._acceleration.shape))  # of each coordinate, and of its rate
        self._interval_ns, self._count = round(scenario.interval_s * NS_PER_S), 0
        self._block: _Block | None = None
        self._clock_jumps: list[Fault] = []
        self.faults: list[Fault] = []
        length_s = scenario.epochs * scenario.interval_s
        drawn = random_faults(scenario.formation, scenario.random_faults, length_s, scenario.interval_s, fault_random)
        for fault in (*scenario.faults, *drawn):
            self.inject(fault)

    def inject(self, fault: Fault) -> float:
        """Add a fault, at its time or else at the next epoch. Returns when that is."""
        if len(self.faults) >= _MAX_FAULTS:
            raise InputError(f"a run takes at most {_MAX_FAULTS} faults")
        fault = fault.model_copy(update={"at_s": max(fault.at_s, self._count * self._interval_ns / NS_PER_S)})
        fault.select(self.channels)
        if fault.kind == "manoeuvre":
            change = np.array([*(fault.by_m or (0, 0, 0)), *(fault.by_rad or (0, 0, 0))], dtype=float)
            self.trajectory.add(
                rest_to_rest(
                    self.scenario.formation.index(fault.craft or ""), fault.at_s, fault.duration_s or 1, change
                )
            )
            self._block = None
        elif fault.kind == "clock_jump":
            self._clock_jumps.append(fault)
        elif fault.kind == "lost_packet":
            self.reporting.lose(fault)
        elif fault.kind in AID_FAULTS:
            self.aids.add(fault)
        else:
            self._tracking.add(fault)
        self.faults.append(fault)
        return fault.at_s

    def change_signals(self, values: dict[str, Any]) -> None:
        """Change the scenario's `errors`, `link` or `multipath` in flight, by dotted key."""
        for key in values:
            if key.partition(".")[0] not in ("errors", "link", "multipath") or "acceleration" in key or "offset" in key:
                raise InputError(f"{key}: only the signals' errors, link and multipath can be changed in flight")
        self.scenario, self._block = self.scenario.changed(values), None
        self._signals.configure(self.scenario)
        self.aids.configure(self.scenario)

    def __iter__(self) -> Iterator[tuple[Truth, Epoch]]:
        while self._reported < self.scenario.epochs:
            k, elapsed_ns = self._count % _BLOCK_EPOCHS, self._count * self._interval_ns
            if k == 0:
                self._wander_on()
            if k == 0 or self._block is None:
                self._block = self._work_out(self._count - k)
            block, time_ns, link = self._block, self.scenario.start_time_ns + elapsed_ns, self.scenario.link
            for jump in [jump for jump in self._clock_jumps if jump.at_s <= elapsed_ns / NS_PER_S + 1e-9]:
                self._signals.jump_clock(self.scenario.formation.index(jump.craft or ""), jump.size_m or 0.0)
                self._clock_jumps.remove(jump)
            if (table := self.trajectory.table) is not None:
                self._signals.follow_clocks(table.clocks_m(elapsed_ns / NS_PER_S))
            epoch, clock_m, noise_cycles = self._signals.measure(time_ns, block.paths, k, block.path_rate_m_s[k])
            weak = None if link is None or block.paths.budget is None else block.paths.budget.snr[k] < link.least_snr
            self._tracking.spoil(epoch, elapsed_ns / NS_PER_S, noise_cycles, weak)
            if block.sensed is not None:
                attitude, thrust_m_s = block.sensed
                due = self.reporting.will_report(self._count)
                epoch.others = self.aids.measure(elapsed_ns / NS_PER_S, attitude[k], thrust_m_s[k], due)
            self._count += 1
            pose = block.position_m[k], block.velocity_m_s[k], block.quaternion_xyzw[k], block.angular_rate_rad_s[k]
            if (reported := self.reporting.report(Truth(time_ns, *pose, clock_m), epoch)) is not None:
                self._reported += 1
                yield reported

    def _work_out(self, first: int) -> _Block:
        time_s = (first + np.arange(_BLOCK_EPOCHS)) * self._interval_ns / NS_PER_S
        self.trajectory.prepare(time_s, (first + _BLOCK_EPOCHS) * self._interval_ns / NS_PER_S, self._wander[0])
        sensed = None
        if self.aids.present:
            sensed = self.trajectory.inertial_attitudes(time_s, self._wander[0]), self.trajectory.thrust_m_s(time_s)

        def poses(offset_s: float) -> tuple[Floats, Floats]:
            return self.trajectory.poses(time_s + offset_s, self._wander[0] + self._wander[1] * offset_s)

        (position_m, attitude), before, after = poses(0.0), poses(-_RATE_STEP_S), poses(_RATE_STEP_S)
        turn = Rotation.from_matrix((before[1].swapaxes(2, 3) @ after[1]).reshape(-1, 3, 3), assume_valid=True)
        quaternion = Rotation.from_matrix(attitude.reshape(-1, 3, 3), assume_valid=True).as_quat(canonical=True)
        antennas_m = self._signals.antennas_m
        before_m, after_m = (distances_m(self.channels, antennas_m, *pose) for pose in (before, after))
        return _Block(
            position_m,
            (after[0] - before[0]) / (2 * _RATE_STEP_S),
            quaternion.reshape(_BLOCK_EPOCHS, -1, 4),
            turn.as_rotvec().reshape(position_m.shape) / (2 * _RATE_STEP_S),
            propagate(self.scenario, self.channels, poses, self._signals.real.wind_up, antennas_m),
            (after_m - before_m) / (2 * _RATE_STEP_S),
            sensed,
        )

    def _wander_on(self) -> None:
        """The next block of motion under white acceleration, integrated exactly."""
        dt_s = self.scenario.interval_s
        kick, rest = self._acceleration * self._motion_random.normal(size=self._wander.shape)
        rate = self._wander[1, -1] + np.cumsum(kick * dt_s**0.5, axis=0)
        steps = (rate - kick * dt_s**0.5 / 2) * dt_s + rest * dt_s**1.5 / 12**0.5
        self._wander = np.stack([self._wander[0, -1] + np.cumsum(steps, axis=0), rate])
