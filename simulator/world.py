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
from simulator.aids.readings import Aids, Instant
from simulator.faults.drawing import random_faults
from simulator.faults.kinds import AID_FAULTS, Fault
from simulator.motion.bodies import Bodies
from simulator.motion.stepped import Stepped
from simulator.motion.trajectory import Trajectory, rest_to_rest
from simulator.motion.wander import BLOCK_EPOCHS, Wander
from simulator.outside import Dynamics, OutsideBodies
from simulator.radio.propagation import Paths, Poses, Propagation, distances_m
from simulator.radio.reporting import Reporting
from simulator.radio.signals import Signals
from simulator.radio.tracking import Tracking
from simulator.satellites.channels import channels_hit
from simulator.satellites.receivers import Receivers
from simulator.satellites.settings import ERROR_KEYS
from simulator.satellites.view import Antennas
from simulator.scenario import Scenario
from simulator.truth import Truth

_RATE_STEP_S = 1e-3
_MAX_FAULTS = 10_000


@dataclass(frozen=True, slots=True)
class _States:
    """Each array has a row for each epoch of a block."""

    pose: tuple[Floats, Floats, Floats, Floats]  # positions, velocities, quaternions and angular rates
    orbit: Floats | None
    sensed: tuple[Floats, Floats] | None = None  # for the aids: inertial attitudes, and the sum of thrust
    seen: Floats | None = None  # the attitudes that late trackers saw


@dataclass(frozen=True, slots=True)
class _Block:
    states: dict[int, _States]  # by the nanoseconds after each epoch
    radio: tuple[Paths, Floats] | None  # its paths, and how fast they lengthen
    antennas: Antennas | None  # those that hear satellites


def _motion_of(scenario: Scenario, dynamics: Dynamics | None, random: np.random.Generator) -> Stepped | Trajectory:
    if scenario.has_outside_dynamics:
        return OutsideBodies(scenario, dynamics)
    if dynamics is not None:
        raise InputError(f'scenario: dynamics is "{scenario.dynamics}"; set it to "own" to fly dynamics of your own')
    return Bodies(scenario, random) if scenario.dynamics == "rigid" else Trajectory(scenario)


class World:
    """An iterator of `(truth, epoch)`. A seed gives the same flight, however many epochs are taken.

    Trackers on clocks of their own make epochs of aids alone, between the `epochs` of the radio.
    With outside dynamics, `dynamics` flies the craft; by default, the program at the scenario's endpoint does.
    """

    def __init__(self, scenario: Scenario, dynamics: Dynamics | None = None) -> None:
        self.scenario = scenario
        self.channels = Channels(scenario.formation)
        streams = np.random.default_rng(scenario.seed).spawn(6)
        self._motion_random, signal_random, lock_random, fault_random, hardware_random, aid_random = streams
        self.motion = _motion_of(scenario, dynamics, self._motion_random)
        self.aids = Aids(scenario, aid_random)
        self.reporting, self._reported = Reporting(scenario, self.channels, self.aids.trackers), 0
        self._has_radio = bool(len(self.channels))
        if self._has_radio:
            self._signals = signals = Signals(scenario, self.channels, signal_random, hardware_random)
            self._tracking = Tracking(len(self.channels), lock_random)
            self._propagation = Propagation(scenario, self.channels, signals.real.wind_up, signals.antennas_m)
        self._receivers = Receivers(scenario) if scenario.formation.has_satellites else None
        if isinstance(self.motion, Trajectory):
            self._wander = Wander(scenario, np.isnan(self.motion.known), self._motion_random)
        self._body = None if scenario.formation.orbit is None else scenario.formation.orbit.body
        self._offsets_ns: list[int] = sorted(set(self.reporting.tracker_offsets_ns.tolist()) - {0})
        self._coming_ns: list[int] = []  # those of them that are still to come before the next epoch
        self._last_offset_ns, self._clock_m = 0, np.full(len(scenario.craft), np.nan)
        self._interval_ns, self._count = round(scenario.interval_s * NS_PER_S), 0
        self._block: _Block | None = None
        self._block_number = 0
        self._clock_jumps: list[tuple[Fault, Signals | Receivers]] = []
        self.faults: list[Fault] = []
        length_s = scenario.epochs * scenario.interval_s
        drawn = random_faults(
            scenario.formation, scenario.random_faults, length_s, scenario.interval_s, fault_random, scenario.satellites
        )
        for fault in (*scenario.faults, *drawn):
            self.inject(fault)

    def start(self) -> None:
        """Have outside dynamics answer for the first epoch now, and not when it is due."""
        if isinstance(self.motion, Stepped):
            self.motion.fly_to(0)

    def actuate(self, craft: int, force_n: Iterable[float], torque_n_m: Iterable[float]) -> None:
        """In body axes. They act from the epoch last given, until others come or `actuator_timeout_s` has passed."""
        if not isinstance(self.motion, Stepped):
            raise InputError('scenario: nothing can push a scripted craft; set dynamics = "rigid"')
        if not 0 <= craft < len(self.motion.actuators):
            raise InputError(f"no craft {craft}: the formation has {len(self.motion.actuators)}, numbered from 0")
        force, torque = [float(value) for value in force_n], [float(value) for value in torque_n_m]
        if len(force) != 3 or len(torque) != 3 or not all(map(math.isfinite, force + torque)):
            raise InputError(f"force_n and torque_n_m must each be 3 finite numbers, not {force} and {torque}")
        self.motion.actuators[craft].command(force + torque)

    def inject(self, fault: Fault) -> float:
        """Add a fault, at its time or else at the next epoch. Returns when that is."""
        if len(self.faults) >= _MAX_FAULTS:
            raise InputError(f"a run takes at most {_MAX_FAULTS} faults")
        fault = fault.model_copy(update={"at_s": max(fault.at_s, self._count * self._interval_ns / NS_PER_S)})
        receivers = self._receivers
        of_radio, of_sky = channels_hit(fault, self.channels, None if receivers is None else receivers.channels)
        if fault.kind == "manoeuvre":
            change = np.array([*(fault.by_m or (0, 0, 0)), *(fault.by_rad or (0, 0, 0))], dtype=float)
            self.motion.add(
                rest_to_rest(
                    self.scenario.formation.index(fault.craft or ""), fault.at_s, fault.duration_s or 1, change
                )
            )
            self._block = None
        elif fault.kind == "actuator":
            if not isinstance(self.motion, Stepped):
                raise InputError('scenario: a scripted craft has no actuators to fail; set dynamics = "rigid"')
            self.motion.actuators[self.scenario.formation.index(fault.craft or "")].faults.append(fault)
        elif fault.kind == "clock_jump":
            if of_radio.any():
                self._clock_jumps.append((fault, self._signals))
            if receivers is not None and of_sky.any():
                self._clock_jumps.append((fault, receivers))
        elif fault.kind == "lost_packet":
            self.reporting.lose(fault)
        elif fault.kind in AID_FAULTS:
            self.aids.add(fault)
        else:
            if of_radio.any():
                self._tracking.add(fault, of_radio)
            if receivers is not None and of_sky.any():
                receivers.add(fault, of_sky)
        self.faults.append(fault)
        return fault.at_s

    def change_signals(self, values: dict[str, Any]) -> None:
        """Change the scenario's `errors`, `link`, `multipath` or satellites' errors in flight, by dotted key."""
        for key in values:
            if key.startswith("satellites."):
                if key.removeprefix("satellites.") not in ERROR_KEYS:
                    raise InputError(f"{key}: of [satellites], only {', '.join(ERROR_KEYS)} can be changed in flight")
                continue
            is_settled = any(word in key for word in ("acceleration", "offset", "orbit"))
            if is_settled or key.partition(".")[0] not in ("errors", "link", "multipath"):
                raise InputError(f"{key}: only the signals' errors, link and multipath can be changed in flight")
        self.scenario, self._block = self.scenario.changed(values), None
        self.aids.configure(self.scenario)
        if self._receivers is not None:
            self._receivers.errors.configure(self.scenario)
        if self._has_radio:
            (signals := self._signals).configure(self.scenario)
            self._propagation = Propagation(self.scenario, self.channels, signals.real.wind_up, signals.antennas_m)

    @property
    def next_s(self) -> float | None:
        """When the next epoch of any kind is, from the start; None at the end."""
        if self._reported >= self.scenario.epochs:
            return None
        if self._coming_ns:
            return (self._reported - 1) * self.scenario.interval_s + self._coming_ns[0] / NS_PER_S
        return self._reported * self.scenario.interval_s

    @property
    def between_epochs(self) -> bool:
        """Whether the next epoch is of aids alone."""
        return bool(self._coming_ns)

    def __iter__(self) -> Iterator[tuple[Truth, Epoch]]:
        while self._reported < self.scenario.epochs:
            if self._coming_ns:
                yield self._aids_alone(self._coming_ns.pop(0))
            elif (reported := self.reporting.report(*self._measure())) is not None:
                self._reported += 1
                if self._offsets_ns:
                    due_ns = self.reporting.tracker_offsets_ns[self.reporting.will_report(self._count - 1)]
                    self._coming_ns = [offset_ns for offset_ns in self._offsets_ns if offset_ns in due_ns]
                yield reported

    def _measure(self) -> tuple[Truth, Epoch]:
        motion, elapsed_ns = self.motion, self._count * self._interval_ns
        block, k = (self._fly(motion), 0) if isinstance(motion, Stepped) else self._follow(motion, self._count)
        time_ns = self.scenario.start_time_ns + elapsed_ns
        for jump, clocks in [each for each in self._clock_jumps if each[0].at_s <= elapsed_ns / NS_PER_S + 1e-9]:
            clocks.jump_clock(self.scenario.formation.index(jump.craft or ""), jump.size_m or 0.0)
            self._clock_jumps.remove((jump, clocks))
        epoch = Epoch.empty(time_ns, 0) if block.radio is None else self._measure_radio(time_ns, *block.radio, k)
        if self._receivers is not None and block.antennas is not None:
            epoch.satellites = self._receivers.measure(block.antennas, k, elapsed_ns / NS_PER_S)
        truth = self._truth(time_ns, block.states[0], k, self._clock_m)
        if self.aids.present:
            epoch.others = self._sense(truth, block.states[0], k, self._count, 0)
        self._count += 1
        return truth, epoch

    def _measure_radio(self, time_ns: int, paths: Paths, rate_m_s: Floats, k: int) -> Epoch:
        elapsed_s = (time_ns - self.scenario.start_time_ns) / NS_PER_S
        if isinstance(self.motion, Trajectory) and (table := self.motion.table) is not None:
            self._signals.follow_clocks(table.clocks_m(elapsed_s))
        epoch, self._clock_m, noise_cycles = self._signals.measure(time_ns, paths, k, rate_m_s[k])
        self._tracking.spoil(epoch, elapsed_s, noise_cycles, None if paths.unheard is None else paths.unheard[k])
        return epoch

    def _aids_alone(self, offset_ns: int) -> tuple[Truth, Epoch]:
        motion, count = self.motion, self._count - 1
        if isinstance(motion, Stepped):
            states, k = self._flown_to(motion, count, offset_ns), 0
        else:
            block, k = self._follow(motion, count)
            states = block.states[offset_ns]
        time_ns = self.scenario.start_time_ns + count * self._interval_ns + offset_ns
        clock_m = self._clock_m
        if self._has_radio:
            clock_m = clock_m + (self._signals.next_clock_m - clock_m) * offset_ns / self._interval_ns
        truth, epoch = self._truth(time_ns, states, k, clock_m), Epoch.empty(time_ns, len(self.channels))
        epoch.others = self._sense(truth, states, k, count, offset_ns)
        self.reporting.drop_lost(epoch)
        return truth, epoch

    def _truth(self, time_ns: int, states: _States, k: int, clock_m: Floats) -> Truth:
        position_m, velocity_m_s, quaternion, rate_rad_s = states.pose
        orbit = None if states.orbit is None else states.orbit[k]
        if self._body is not None and orbit is not None and self._body.holds(orbit[0].tolist()):
            raise InputError(
                f"scenario: formation.orbit: {self.channels.names[0]} has fallen into {self._body.name} after "
                f"{(time_ns - self.scenario.start_time_ns) / NS_PER_S:g} s; check velocity_m_s, and the orbit's sigmas"
            )
        return Truth(time_ns, position_m[k], velocity_m_s[k], quaternion[k], rate_rad_s[k], clock_m, orbit)

    def _sense(self, truth: Truth, states: _States, k: int, count: int, offset_ns: int) -> dict[str, Floats]:
        aids, due = self.aids, self.reporting.will_report(count)
        tracking = due & (self.reporting.tracker_offsets_ns == offset_ns) if self._offsets_ns else due
        step_s = (offset_ns / NS_PER_S or self.scenario.interval_s) - self._last_offset_ns / NS_PER_S
        time_s, self._last_offset_ns = (count * self._interval_ns + offset_ns) / NS_PER_S, offset_ns
        instant = Instant(time_s, step_s, not offset_ns, tracking if offset_ns else due, tracking)
        if isinstance(bodies := self.motion, Stepped):
            seen = bodies.quaternions_before(aids.trackers.latency_s) if aids.trackers.late else None
            others = aids.measure_bodies(instant, bodies.quaternions, bodies.gained_m_s, seen)
        else:
            assert states.sensed is not None
            attitude, thrust_m_s = states.sensed
            others = aids.measure(instant, attitude[k], thrust_m_s[k], None if states.seen is None else states.seen[k])
        if aids.navigation is not None:
            others |= aids.navigation.read(None if offset_ns else count, truth, due)
        return others

    def _flown_to(self, bodies: Stepped, count: int, offset_ns: int) -> _States:
        bodies.memory_s = float(self.aids.trackers.latency_s.max()) if self.aids.trackers.late else 0.0
        bodies.fly_to(count, offset_ns / NS_PER_S)
        position_m, velocity_m_s, quaternion, rate_rad_s = (part[None] for part in bodies.truth())
        orbit = bodies.orbit
        return _States((position_m, velocity_m_s, quaternion, rate_rad_s), None if orbit is None else orbit[None])

    def _fly(self, bodies: Stepped) -> _Block:
        states = self._flown_to(bodies, self._count, 0)
        antennas = None if self._receivers is None else self._receivers.viewer.antennas(bodies.places)
        if not self._has_radio:
            return _Block({0: states}, None, antennas)
        now = bodies.poses(0.0)
        rates = bodies.pose_rates(now[1])
        ends = (np.concatenate([part, part + rate * _RATE_STEP_S]) for part, rate in zip(now, rates, strict=True))
        distance_m = distances_m(self.channels, self._propagation.antennas_m, *ends)
        paths = self._propagation.paths(lambda offset_s: bodies.poses(offset_s) if offset_s else now)
        return _Block({0: states}, (paths, (distance_m[1:] - distance_m[:1]) / _RATE_STEP_S), antennas)

    def _follow(self, trajectory: Trajectory, count: int) -> tuple[_Block, int]:
        """The block that holds this epoch, and its place there."""
        number, k = divmod(count, BLOCK_EPOCHS)
        if self._block is None or number != self._block_number:
            self._block, self._block_number = self._work_out(trajectory, number), number
        return self._block, k

    def _work_out(self, trajectory: Trajectory, number: int) -> _Block:
        first, wander = number * BLOCK_EPOCHS, self._wander.block(number)
        time_s = (first + np.arange(BLOCK_EPOCHS)) * self._interval_ns / NS_PER_S
        trajectory.prepare(time_s, (first + BLOCK_EPOCHS) * self._interval_ns / NS_PER_S, wander[0], self._wander.at)
        on_epochs, poses, ends = self._scripted(trajectory, time_s, wander)
        states = {0: on_epochs}
        for offset_ns in self._offsets_ns:
            later_s = time_s + offset_ns / NS_PER_S
            states[offset_ns] = self._scripted(trajectory, later_s, self._wander.at(later_s))[0]

        def places(offset_s: float) -> tuple[Floats, Floats]:
            return trajectory.places(time_s + offset_s, np.array([wander[0] + wander[1] * offset_s, wander[1]]))

        antennas = None if self._receivers is None else self._receivers.viewer.antennas(places)
        if not self._has_radio:
            return _Block(states, None, antennas)
        before_m, after_m = (distances_m(self.channels, self._signals.antennas_m, *pose) for pose in ends)
        return _Block(states, (self._propagation.paths(poses), (after_m - before_m) / (2 * _RATE_STEP_S)), antennas)

    def _scripted(
        self, trajectory: Trajectory, time_s: Floats, wander: Floats
    ) -> tuple[_States, Poses, list[tuple[Floats, Floats]]]:
        """The states at these times; the poses near them; and those just before and after, which gave the rates."""

        def poses(offset_s: float) -> tuple[Floats, Floats]:
            return trajectory.poses(time_s + offset_s, wander[0] + wander[1] * offset_s)

        (position_m, attitude), before, after = poses(0.0), poses(-_RATE_STEP_S), poses(_RATE_STEP_S)
        turn = Rotation.from_matrix((before[1].swapaxes(2, 3) @ after[1]).reshape(-1, 3, 3), assume_valid=True)
        quaternion = Rotation.from_matrix(attitude.reshape(-1, 3, 3), assume_valid=True).as_quat(canonical=True)
        pose = (
            position_m,
            (after[0] - before[0]) / (2 * _RATE_STEP_S),
            quaternion.reshape(BLOCK_EPOCHS, -1, 4),
            turn.as_rotvec().reshape(position_m.shape) / (2 * _RATE_STEP_S),
        )
        sensed = seen = None
        if self.aids.present:
            sensed = trajectory.inertial_attitudes(time_s, wander[0]), trajectory.thrust_m_s(time_s)
        if self.aids.trackers.late:
            seen = np.empty_like(attitude)
            for craft, then_s in enumerate(time_s - self.aids.trackers.latency_s[:, None]):
                seen[:, craft] = trajectory.inertial_attitudes(then_s, self._wander.at(then_s)[0])[:, craft]
        return _States(pose, trajectory.orbits(time_s, wander), sensed, seen), poses, [before, after]
