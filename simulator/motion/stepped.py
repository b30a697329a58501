"""Craft that are flown one epoch at a time, since the next depends on what the controllers make of this one."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.errors import InputError, RunError
from simulator.faults.kinds import Fault
from simulator.motion.gravity import Gravity
from simulator.motion.rigid import POSITION, QUATERNION, RATE, VELOCITY, Body, Values, matrix_of, relative, times
from simulator.motion.trajectory import Push
from simulator.scenario import Scenario

_STEP_RAD = 0.01  # with which a tumbling body keeps its energy and momentum to better than 1e-9 in an hour
_MOST_TURN_RAD = 100.0  # in one epoch: beyond it a runaway spin would only stall the run
IDENTITY = (0.0, 0.0, 0.0, 1.0)
_OFF = (0.0,) * 6


class Actuators:
    """One craft's latest command, for as long as it lasts. Each row of six is a force and a torque, in body axes."""

    def __init__(self, scenario: Scenario) -> None:
        self._lasting_epochs = max(1, math.ceil(scenario.actuator_timeout_s / scenario.interval_s - 1e-9))
        self._epochs_left = 0
        self._given: Values = _OFF
        self.ever_commanded = False
        self.faults: list[Fault] = []

    def command(self, wanted: Values) -> None:
        self._given, self._epochs_left, self.ever_commanded = wanted, self._lasting_epochs, True

    def fire(self, from_s: float, ends_epoch: bool) -> Values:
        """What they give from now to the next epoch, or to an instant before it."""
        if not self._epochs_left:
            return _OFF
        self._epochs_left, given = self._epochs_left - ends_epoch, self._given
        for fault in self.faults:
            if 0 <= from_s - fault.at_s + 1e-9 < (fault.duration_s or math.inf):
                gains = (*(fault.thrust_gain or (1, 1, 1)), *(fault.torque_gain or (1, 1, 1)))
                given = [gain * value for gain, value in zip(gains, given, strict=True)]
        return given


class Stepped(ABC):
    """Near an epoch, each craft goes on as a `Body` under the loads of its last step."""

    actuators: Sequence[Actuators]
    _states: Sequence[Values]
    _bodies: list[Body]
    _gravity: Gravity | None

    def __init__(self, scenario: Scenario) -> None:
        self._names, self._array_frame = scenario.formation.names, scenario.formation.uses_array_frame
        self._interval_s = round(scenario.interval_s * NS_PER_S) / NS_PER_S
        self._flown, self._offset_s, self._longest_step_s = 0, 0.0, math.inf
        self.memory_s = 0.0  # how far back `quaternions_before` will be asked for
        self._past: deque[tuple[float, Sequence[Values], list[Body]]] = deque()  # each step's start, states and loads
        self._pushes: list[Push] = []
        self.gained_m_s = np.zeros((len(self._names), 3))  # by thrust since the instant before, in body axes

    @abstractmethod
    def _step(self, dt_s: float, ends_epoch: bool, pushed: Floats | None) -> None:
        """Bring the states, the bodies' loads and `gained_m_s` up to now. `pushed` is as `_pushed` gives it."""

    @property
    @abstractmethod
    def orbit(self) -> Floats | None:
        """The first craft's."""

    @property
    def quaternions(self) -> list[Values]:
        """Body to inertial."""
        return [state[QUATERNION] for state in self._states]

    def quaternions_before(self, ages_s: Floats) -> list[Values]:
        """Each craft's, so long ago. Before the flight and in its future, the nearest known torque goes on."""
        now, quaternions = (self._now_s, self._states, self._bodies), []
        for craft, age_s in enumerate(ages_s.tolist()):
            then_s, steps = self._now_s - age_s, [*self._past, now]
            start_s, states, bodies = next((step for step in reversed(steps) if step[0] <= then_s), steps[0])
            state, body, time_s = states[craft], bodies[craft], then_s - start_s
            count = max(1, math.ceil(min(_turn_rad(body, state, abs(time_s)), _MOST_TURN_RAD) / _STEP_RAD))
            quaternions.append(body.after(state, time_s, count)[QUATERNION])
        return quaternions

    def add(self, pushes: list[Push]) -> None:
        """Pushes beside the thrusters', with no limit."""
        self._pushes += pushes

    def fly_to(self, epoch: int, offset_s: float = 0.0) -> None:
        """To this long after an epoch."""
        while (self._flown, self._offset_s) < (epoch, offset_s):
            ends_epoch = self._flown < epoch
            step_s = (self._interval_s if ends_epoch else offset_s) - self._offset_s
            from_s = self._now_s
            self._flown, self._offset_s = (self._flown + 1, 0.0) if ends_epoch else (epoch, offset_s)
            before = self._states
            self._step(step_s, ends_epoch, self._pushed(from_s))
            if self.memory_s > 0:
                self._past.append((from_s, before, [replace(body) for body in self._bodies]))
                while len(self._past) > 1 and self._past[1][0] <= self._now_s - self.memory_s:
                    self._past.popleft()

    def _pushed(self, from_s: float) -> Floats | None:
        """(craft, 6): the velocity and the angular rate that pushes have given since then."""
        if not self._pushes:
            return None
        gained = np.zeros((len(self._names), 6))
        for push in self._pushes:
            gained[push.craft] += np.diff(push.gained(np.array([from_s, self._now_s])), axis=0)[0]
        self._pushes = [push for push in self._pushes if push.at_s + push.duration_s > self._now_s]
        return gained

    @property
    def _now_s(self) -> float:
        return self._flown * self._interval_s + self._offset_s

    def poses(self, offset_s: float) -> tuple[Floats, Floats]:
        """Inertial positions from the first craft (1, craft, 3) and attitude matrices, a little after the epoch."""
        states = self._after(offset_s) if offset_s else self._states
        position_m = np.array([[state[POSITION] for state in states]])
        return position_m - position_m[0, 0], np.array([[matrix_of(state[QUATERNION]) for state in states]])

    def places(self, offset_s: float) -> tuple[Floats, Floats]:
        """As `poses`, but from the central body's centre."""
        states, orbit = self._after(offset_s) if offset_s else self._states, self.orbit
        assert orbit is not None and self._gravity is not None
        position_m = np.array([[state[POSITION] for state in states]])
        if (origin := orbit - np.reshape(self._states[0][:6], (2, 3))).any():  # outside dynamics may have their own
            position_m += origin[0] + offset_s * (origin[1] + offset_s / 2 * self._gravity.acceleration_m_s2(origin[0]))
        return position_m, np.array([[matrix_of(state[QUATERNION]) for state in states]])

    def pose_rates(self, attitude: Floats) -> tuple[Floats, Floats]:
        """The time derivatives of the poses at the epoch."""
        spin = [((0.0, -w, v), (w, 0.0, -u), (-v, u, 0.0)) for u, v, w in (state[RATE] for state in self._states)]
        velocity_m_s = np.array([[state[VELOCITY] for state in self._states]])
        return velocity_m_s - velocity_m_s[0, 0], attitude @ np.array(spin)

    def truth(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Positions, velocities, quaternions and body rates, in the formation's frame."""
        states = np.array(self._states)
        states[:, :6] -= states[0, :6].copy()
        position_m, velocity_m_s, rate_rad_s = states[:, POSITION], states[:, VELOCITY], states[:, RATE]
        if not self._array_frame:
            return position_m, velocity_m_s, np.array([relative(IDENTITY, q) for q in self.quaternions]), rate_rad_s
        frame = _array_axes(*position_m[1:3].tolist())
        axes = np.array(matrix_of(frame))
        position_m, velocity_m_s = position_m @ axes, velocity_m_s @ axes
        (x1, _, _), (x2, y2, _) = position_m[1:3].tolist()
        (_, vy1, vz1), (_, _, vz2) = velocity_m_s[1:3].tolist()
        u, v, w = spin_rad_s = (vz2 - vz1 / x1 * x2) / y2, -vz1 / x1, vy1 / x1  # the frame's, about its own axes
        velocity_m_s += position_m @ np.array([(0.0, -w, v), (w, 0.0, -u), (-v, u, 0.0)])
        for values in (position_m, velocity_m_s):
            values[1, 1:] = values[2, 2] = 0.0
        quaternions = [relative(frame, quaternion) for quaternion in self.quaternions]
        rate_rad_s = rate_rad_s - np.array(spin_rad_s) @ np.array([matrix_of(q) for q in quaternions])
        return position_m, velocity_m_s, np.array(quaternions), rate_rad_s

    def _after(self, time_s: float) -> list[Values]:
        turns_rad = [_turn_rad(body, state, time_s) for body, state in zip(self._bodies, self._states, strict=True)]
        if (most_rad := max(turns_rad)) > _MOST_TURN_RAD:
            raise RunError(
                f"craft {self._names[turns_rad.index(most_rad)]} turns {most_rad:.3g} rad in one epoch, which is too "
                "fast to fly: check its controller, torque_n_m and inertia_kg_m2"
            )
        # All take the same steps, so that the errors of their orbits cancel.
        steps = max(1, math.ceil(most_rad / _STEP_RAD), math.ceil(time_s / self._longest_step_s))
        return [body.after(state, time_s, steps) for body, state in zip(self._bodies, self._states, strict=True)]


def _turn_rad(body: Body, state: Values, time_s: float) -> float:
    """At most."""
    return (math.hypot(*state[RATE]) + math.hypot(*times(body.inverse_inertia, *body.torque_n_m)) * time_s) * time_s


def _array_axes(second_m: Values, third_m: Values) -> Values:
    """The array-to-inertial quaternion: yaw and pitch to the second craft, then roll to the third."""
    x, y, z = second_m
    yaw, pitch = math.atan2(y, x) / 2, math.atan2(-z, math.hypot(x, y)) / 2
    cy, sy, cp, sp = math.cos(yaw), math.sin(yaw), math.cos(pitch), math.sin(pitch)
    a, b, c, d = -sy * sp, cy * sp, sy * cp, cy * cp
    _, across_m, up_m = times([part for row in matrix_of((-a, -b, -c, d)) for part in row], *third_m)
    if math.hypot(x, y, z) * math.hypot(across_m, up_m) < 1e-9:
        raise InputError("scenario: the first three craft lie in a line, which leaves the array frame undefined")
    roll = math.atan2(up_m, across_m) / 2
    cr, sr = math.cos(roll), math.sin(roll)
    return a * cr + d * sr, b * cr + c * sr, c * cr - b * sr, d * cr - a * sr
