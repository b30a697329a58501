"""The craft as rigid bodies, under their thrusters."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import Floats
from simulator.motion.gravity import Gravity
from simulator.motion.orbit import real_state
from simulator.motion.pointing import Pointing
from simulator.motion.rigid import POSITION, QUATERNION, RATE, VELOCITY, Body, Values, matrix_of, times
from simulator.motion.starts import starts
from simulator.motion.stepped import Actuators, Stepped
from simulator.scenario import Flight, Scenario

_RATE_STEP_S = 1e-3


class Thrusters(Actuators):
    """With their limits and errors."""

    def __init__(self, scenario: Scenario, flight: Flight, random: np.random.Generator) -> None:
        super().__init__(scenario)
        self._most = [flight.thrust_n] * 3 + [flight.torque_n_m] * 3
        self._least = (
            np.repeat([flight.least_impulse_n_s, flight.least_impulse_n_m_s], 3) / scenario.interval_s
        ).tolist()
        sigmas = np.repeat([flight.thrust_scale_sigma, flight.torque_scale_sigma], 3)
        self._scale = (1 + sigmas * random.normal(size=6)).tolist()

    def command(self, wanted: Values) -> None:
        clipped = (min(max(value, -most), most) for value, most in zip(wanted, self._most, strict=True))
        axes = zip(clipped, self._least, self._scale, strict=True)
        super().command([value * scale if abs(value) >= least else 0.0 for value, least, scale in axes])


class Bodies(Stepped):
    def __init__(self, scenario: Scenario, random: np.random.Generator) -> None:
        super().__init__(scenario)
        formation, errors = scenario.formation, scenario.errors
        self._flights = [scenario.craft[name] for name in self._names]
        start_random, thruster_random, self._random = random.spawn(3)
        self.actuators = [Thrusters(scenario, flight, thruster_random) for flight in self._flights]
        self._gravity = None if formation.orbit is None else Gravity(formation.orbit)
        self._bodies = [
            Body(inertia.ravel().tolist(), np.linalg.inv(inertia).ravel().tolist(), self._gravity)
            for inertia in (flight.inertia_matrix_kg_m2 for flight in self._flights)
        ]
        orbit = None if self._gravity is None else real_state(scenario, scenario.start_time_ns)
        states = np.hstack([starts(scenario, orbit), [_attitude_and_rate(flight) for flight in self._flights]])
        _aim(states, Pointing(scenario), orbit)
        for state, flight in zip(states, self._flights, strict=True):
            _scatter(state, flight, start_random)
        if self._gravity is not None and orbit is not None:
            states[:, :6] += orbit.ravel() - states[0, :6]
            self._longest_step_s = self._gravity.step_s
        self._states = states.tolist()
        self._noise = np.repeat([errors.acceleration_m_s2, errors.angular_acceleration_rad_s2], 3)
        self._noisy = bool(self._noise.any())

    @property
    def orbit(self) -> Floats | None:
        return None if self._gravity is None else np.array(self._states[0][:6]).reshape(2, 3)

    def _step(self, dt_s: float, ends_epoch: bool, pushed: Floats | None) -> None:
        self._load(dt_s, ends_epoch, pushed)
        self._states = self._after(dt_s)

    def _load(self, dt_s: float, ends_epoch: bool, pushed: Floats | None) -> None:
        """Put on each body what acts on it over this step."""
        for body, flight, thrusters, state in zip(
            self._bodies, self._flights, self.actuators, self._states, strict=True
        ):
            given = thrusters.fire(self._now_s - dt_s, ends_epoch)
            body.thrust_m_s2 = [force_n / flight.mass_kg for force_n in given[:3]]
            body.drift_m_s2 = [force_n / flight.mass_kg for force_n in flight.disturbance_n]
            if flight.drag_n:
                slowing = flight.drag_n / flight.mass_kg / math.hypot(*state[VELOCITY])
                body.drift_m_s2 = [a - slowing * v for a, v in zip(body.drift_m_s2, state[VELOCITY], strict=True)]
            body.torque_n_m = [a + b for a, b in zip(given[3:], flight.disturbance_n_m, strict=True)]
        self.gained_m_s = np.array([body.thrust_m_s2 for body in self._bodies]) * dt_s
        if not self._noisy and pushed is None:
            return
        more = self._noise / math.sqrt(dt_s) * self._random.normal(size=(len(self._bodies), 6))
        if pushed is not None:
            more += pushed / dt_s
            self.gained_m_s += np.vecmat(pushed[:, :3], np.array([matrix_of(q) for q in self.quaternions]))
        for body, row in zip(self._bodies, more.tolist(), strict=True):
            body.drift_m_s2 = [a + b for a, b in zip(body.drift_m_s2, row[:3], strict=True)]
            body.torque_n_m = [a + b for a, b in zip(body.torque_n_m, times(body.inertia_kg_m2, *row[3:]), strict=True)]


def _attitude_and_rate(flight: Flight) -> Floats:
    (_, pitch, roll), (yaw_s, pitch_s, roll_s) = flight.attitude_rad, flight.attitude_rate_rad_s
    level = yaw_s * math.cos(pitch)
    rate_rad_s = (
        roll_s - yaw_s * math.sin(pitch),
        pitch_s * math.cos(roll) + level * math.sin(roll),
        level * math.cos(roll) - pitch_s * math.sin(roll),
    )
    return np.concatenate([Rotation.from_euler("ZYX", flight.attitude_rad).as_quat(), rate_rad_s])


def _aim(states: Floats, pointing: Pointing, orbit: Floats | None) -> None:
    """A craft that points at something starts on it, and turning as it moves."""
    if not (crafts := pointing.crafts):
        return
    position_m = states[:, POSITION] + states[:, VELOCITY] * np.array([0, _RATE_STEP_S])[:, None, None]
    orbits = None if orbit is None else np.array([orbit, [orbit[0] + orbit[1] * _RATE_STEP_S, orbit[1]]])
    now, later = map(Rotation.from_matrix, pointing.attitudes(position_m, orbits))
    offset = Rotation.from_quat(states[crafts, QUATERNION])
    states[crafts, QUATERNION] = (now * offset).as_quat()
    states[crafts, RATE] += offset.apply((now.inv() * later).as_rotvec(), inverse=True) / _RATE_STEP_S


def _scatter(state: Floats, flight: Flight, random: np.random.Generator) -> None:
    # Drawn whether used or not, so that one craft's start leaves the others' alone.
    ways, shares, any_attitude = random.normal(size=(3, 3)), random.random(3), random.normal(size=4)
    if (start := flight.random_start) is not None:
        bounds = {0: start.position_m, 3: start.velocity_m_s, 10: start.rate_rad_s}
        for (first, bound), way, share in zip(bounds.items(), ways, shares, strict=True):
            state[first : first + 3] += bound * np.cbrt(share) * way / np.linalg.norm(way)  # evenly within a ball
        if start.attitude:
            state[QUATERNION] = any_attitude / np.linalg.norm(any_attitude)
