"""A scenario flown: each epoch's truth, and the measurements made of it (the paper's III.B.1)."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError
from simulator.aids import Aids
from simulator.bodies import Bodies
from simulator.faults import AID_FAULTS, Fault
from simulator.motion import Trajectory, rest_to_rest
from simulator.propagation import Paths, Propagation, distances_m
from simulator.random_faults import random_faults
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
        streams = np.random.default_rng(scenario.seed).spawn(6)
        self._motion_random, signal_random, lock_random, fault_random, hardware_random, aid_random = streams
        self.motion = Bodies(scenario, self._motion_random) if scenario.dynamics == "rigid" else Trajectory(scenario)
        self.aids = Aids(scenario, aid_random)
        self.reporting, self._reported = Reporting(scenario, self.channels), 0
        self._signals, self._tracking = (
            Signals(scenario, self.channels, signal_random, hardware_random),
            Tracking(self.channels, lock_random),
        )
        self._propagation = Propagation(scenario, self.channels, self._signals.real.wind_up, self._signals.antennas_m)
        self._wander = np.zeros((2, _BLOCK_EPOCHS, len(scenario.craft), 6))  # of each coordinate, and of its rate
        self._interval_ns, self._count = round(scenario.interval_s * NS_PER_S), 0
        self._block: _Block | None = None
        self._clock_jumps: list[Fault] = []
        self.faults: list[Fault] = []
        length_s = scenario.epochs * scenario.interval_s
        drawn = random_faults(scenario.formation, scenario.random_faults, length_s, scenario.interval_s, fault_random)
        for fault in (*scenario.faults, *drawn):
            self.inject(fault)

    def actuate(self, craft: int, force_n: Iterable[float], torque_n_m: Iterable[float]) -> None:
        """In body axes. They act from the epoch last given, until others come or `actuator_timeout_s` has passed."""
        if not isinstance(self.motion, Bodies):
            raise InputError('scenario: nothing can push a scripted craft; set dynamics = "rigid"')
        if not 0 <= craft < len(self.motion.thrusters):
            raise InputError(f"no craft {craft}: the formation has {len(self.motion.thrusters)}, numbered from 0")
        force, torque = [float(value) for value in force_n], [float(value) for value in torque_n_m]
        if len(force) != 3 or len(torque) != 3 or not all(map(math.isfinite, force + torque)):
            raise InputError(f"force_n and torque_n_m must each be 3 finite numbers, not {force} and {torque}")
        self.motion.thrusters[craft].command(force + torque)

    def inject(self, fault: Fault) -> float:
        """Add a fault, at its time or else at the next epoch. Returns when that is."""
        if len(self.faults) >= _MAX_FAULTS:
            raise InputError(f"a run takes at most {_MAX_FAULTS} faults")
        fault = fault.model_copy(update={"at_s": max(fault.at_s, self._count * self._interval_ns / NS_PER_S)})
        fault.select(self.channels)
        if fault.kind == "manoeuvre":
            change = np.array([*(fault.by_m or (0, 0, 0)), *(fault.by_rad or (0, 0, 0))], dtype=float)
            self.motion.add(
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
        signals = self._signals
        self._propagation = Propagation(self.scenario, self.channels, signals.real.wind_up, signals.antennas_m)

    def __iter__(self) -> Iterator[tuple[Truth, Epoch]]:
        while self._reported < self.scenario.epochs:
            motion, elapsed_ns = self.motion, self._count * self._interval_ns
            block, k = (self._fly(motion), 0) if isinstance(motion, Bodies) else self._follow(motion)
            time_ns = self.scenario.start_time_ns + elapsed_ns
            for jump in [jump for jump in self._clock_jumps if jump.at_s <= elapsed_ns / NS_PER_S + 1e-9]:
                self._signals.jump_clock(self.scenario.formation.index(jump.craft or ""), jump.size_m or 0.0)
                self._clock_jumps.remove(jump)
            if isinstance(motion, Trajectory) and (table := motion.table) is not None:
                self._signals.follow_clocks(table.clocks_m(elapsed_ns / NS_PER_S))
            epoch, clock_m, noise_cycles = self._signals.measure(time_ns, block.paths, k, block.path_rate_m_s[k])
            weak = None if block.paths.unheard is None else block.paths.unheard[k]
            self._tracking.spoil(epoch, elapsed_ns / NS_PER_S, noise_cycles, weak)
            if block.sensed is not None:
                attitude, thrust_m_s = block.sensed
                due = self.reporting.will_report(self._count)
                epoch.others = self.aids.measure(elapsed_ns / NS_PER_S, attitude[k], thrust_m_s[k], due)
            elif self.aids.present and isinstance(motion, Bodies):
                sensed = motion.quaternions, motion.gained_m_s, self.reporting.will_report(self._count)
                epoch.others = self.aids.measure_bodies(elapsed_ns / NS_PER_S, *sensed)
            self._count += 1
            pose = block.position_m[k], block.velocity_m_s[k], block.quaternion_xyzw[k], block.angular_rate_rad_s[k]
            if (reported := self.reporting.report(Truth(time_ns, *pose, clock_m), epoch)) is not None:
                self._reported += 1
                yield reported

    def _fly(self, bodies: Bodies) -> _Block:
        """One epoch alone, since the next depends on what the controllers make of this one."""
        bodies.fly_to(self._count)
        now = bodies.poses(0.0)
        rates = bodies.pose_rates(now[1])
        ends = (np.concatenate([part, part + rate * _RATE_STEP_S]) for part, rate in zip(now, rates, strict=True))
        distance_m = distances_m(self.channels, self._propagation.antennas_m, *ends)
        paths = self._propagation.paths(lambda offset_s: bodies.poses(offset_s) if offset_s else now)
        position_m, velocity_m_s, quaternion, rate_rad_s = (part[None] for part in bodies.truth())
        path_rate_m_s = (distance_m[1:] - distance_m[:1]) / _RATE_STEP_S
        return _Block(position_m, velocity_m_s, quaternion, rate_rad_s, paths, path_rate_m_s, None)

    def _follow(self, trajectory: Trajectory) -> tuple[_Block, int]:
        """The block that holds this epoch, and its place there."""
        if (k := self._count % _BLOCK_EPOCHS) == 0:
            self._wander_on(trajectory)
        if k == 0 or self._block is None:
            self._block = self._work_out(trajectory, self._count - k)
        return self._block, k

    def _work_out(self, trajectory: Trajectory, first: int) -> _Block:
        time_s = (first + np.arange(_BLOCK_EPOCHS)) * self._interval_ns / NS_PER_S
        trajectory.prepare(time_s, (first + _BLOCK_EPOCHS) * self._interval_ns / NS_PER_S, self._wander[0])
        sensed = None
        if self.aids.present:
            sensed = trajectory.inertial_attitudes(time_s, self._wander[0]), trajectory.thrust_m_s(time_s)

        def poses(offset_s: float) -> tuple[Floats, Floats]:
            return trajectory.poses(time_s + offset_s, self._wander[0] + self._wander[1] * offset_s)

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
            self._propagation.paths(poses),
            (after_m - before_m) / (2 * _RATE_STEP_S),
            sensed,
        )

    def _wander_on(self, trajectory: Trajectory) -> None:
        """The next block of motion under white acceleration, integrated exactly."""
        dt_s, errors = self.scenario.interval_s, self.scenario.errors
        acceleration = np.repeat([errors.acceleration_m_s2, errors.angular_acceleration_rad_s2], 3)
        kick, rest = acceleration * np.isnan(trajectory.known) * self._motion_random.normal(size=self._wander.shape)
        rate = self._wander[1, -1] + np.cumsum(kick * dt_s**0.5, axis=0)
        steps = (rate - kick * dt_s**0.5 / 2) * dt_s + rest * dt_s**1.5 / 12**0.5
        self._wander = np.stack([self._wander[0, -1] + np.cumsum(steps, axis=0), rate])
