"""The craft as an outside program flies them."""

import logging
import math

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.errors import InputError, RunError
from aff_onboard.messages import Message
from simulator.motion.gravity import Gravity
from simulator.motion.orbit import real_state
from simulator.motion.rigid import POSITION, QUATERNION, RATE, VELOCITY, Body, matrix_of
from simulator.motion.stepped import IDENTITY, Actuators, Stepped
from simulator.motion.trajectory import contradiction_of_known
from simulator.outside.consistency import Consistency
from simulator.outside.link import Link
from simulator.outside.manoeuvres import Manoeuvres
from simulator.outside.protocol import BadReply, Dynamics, request_of, states_of
from simulator.scenario import Flight, Scenario
from simulator.tables.cells import format_time

_SPHERE = np.eye(3).ravel().tolist()  # with this inertia, a torque is an angular acceleration
_SAME_ORBIT_M, _SAME_ORBIT_SIGMAS = 1e4, 5  # beyond both, the file's orbit is not the program's

log = logging.getLogger(__name__)


class OutsideBodies(Stepped):
    def __init__(self, scenario: Scenario, dynamics: Dynamics | None) -> None:
        super().__init__(scenario)
        formation, endpoint = scenario.formation, scenario.dynamics_endpoint
        if dynamics is None and endpoint is None:
            raise InputError('scenario: dynamics = "own" needs --dynamics MODULE:NAME, of run, sim or montecarlo')
        self._dynamics = dynamics or Link(scenario.dynamics, scenario.dynamics_timeout_s)
        self._scenario, self._program = scenario, "the dynamics" + f" at {endpoint}" * isinstance(self._dynamics, Link)
        self.actuators = [Actuators(scenario) for _ in self._names]
        self._gravity = None if formation.orbit is None else Gravity(formation.orbit)
        self._bodies = [Body(_SPHERE, _SPHERE, None) for _ in self._names]
        self._consistency = Consistency(self._program, self._names)
        self._manoeuvres: Manoeuvres | None = None
        self._given: Floats | None = None  # the program's last states
        self._origin: Floats | None = None  # the orbit of its origin, where that is not the central body's centre
        self._array_frame &= len(self._names) > 2
        self._own_frame = formation.frame != "inertial" and not self._array_frame  # that of the known values
        self._masses_kg: dict[str, float] = {}

    @property
    def orbit(self) -> Floats | None:
        if self._gravity is None:
            return None
        state = np.array(self._states[0][:6]).reshape(2, 3)
        return state if self._origin is None else state + self._origin

    def fly_to(self, epoch: int, offset_s: float = 0.0) -> None:
        if self._given is None:
            self._given, _ = self._ask({}, self._scenario.seed)
            self._take(self._given)
            self._find_origin()
        super().fly_to(epoch, offset_s)

    def truth(self) -> tuple[Floats, Floats, Floats, Floats]:
        position_m, velocity_m_s, quaternions, rate_rad_s = super().truth()
        if self._own_frame:
            states = np.array(self._states)
            position_m, velocity_m_s = states[:, POSITION], states[:, VELOCITY]
        return position_m, velocity_m_s, quaternions, rate_rad_s

    def _step(self, dt_s: float, ends_epoch: bool, pushed: Floats | None) -> None:
        assert self._given is not None
        before, commands = (
            np.array(self._states),
            np.array([each.fire(self._now_s - dt_s, ends_epoch) for each in self.actuators]),
        )
        if pushed is not None and self._manoeuvres is None:
            self._manoeuvres = Manoeuvres(len(self._names), self._gravity)
        if (manoeuvres := self._manoeuvres) is not None:
            commands = np.hstack([manoeuvres.in_programs_axes(half) for half in np.hsplit(commands, 2)])
        rows = zip(self._names, commands.tolist(), self.actuators, strict=True)
        states, gained_m_s = self._ask({name: row for name, row, each in rows if each.ever_commanded})
        for craft in np.flatnonzero(np.isnan(gained_m_s[:, 0])):
            force_n = commands[craft, :3]
            gained_m_s[craft] = force_n * dt_s / self._mass_kg(self._names[craft]) if force_n.any() else 0.0
        self._consistency.check(self._given, states, dt_s)
        self._given = states
        if manoeuvres is not None:
            pushed = np.zeros((len(states), 6)) if pushed is None else pushed
            manoeuvres.run_on(dt_s, pushed, self.orbit)
            states, attitude = manoeuvres.laid_over(states), np.array([matrix_of(q) for q in self.quaternions])
            gained_m_s = manoeuvres.in_body_axes(gained_m_s) + np.vecmat(pushed[:, :3], attitude)
        self.gained_m_s = gained_m_s
        self._take(states)
        for body, change in zip(self._bodies, ((states - before) / dt_s).tolist(), strict=True):
            body.drift_m_s2, body.torque_n_m = change[VELOCITY], change[RATE]
        if self._origin is not None and self._gravity is not None:
            point = [*self._origin.ravel().tolist(), *IDENTITY, 0.0, 0.0, 0.0]
            fallen = Body(_SPHERE, _SPHERE, self._gravity).after(point, dt_s, math.ceil(dt_s / self._gravity.step_s))
            self._origin = np.array(fallen[:6]).reshape(2, 3)

    @property
    def _time_ns(self) -> int:
        flown_ns = self._flown * round(self._interval_s * NS_PER_S) + round(self._offset_s * NS_PER_S)
        return self._scenario.start_time_ns + flown_ns

    def _ask(self, commands: Message, seed: int | None = None) -> tuple[Floats, Floats]:
        try:
            return states_of(self._dynamics.step(request_of(self._time_ns, commands, seed)), self._names)
        except BadReply as cause:
            raise self._failure(str(cause)) from None

    def _failure(self, cause: str) -> RunError:
        return RunError(f"at {format_time(self._time_ns)} s of the flight, {self._program} {cause}")

    def _take(self, states: Floats) -> None:
        self._states = states.tolist()
        if self._scenario.formation.has_known_poses or self._own_frame:
            attitude = np.array([matrix_of(row[QUATERNION]) for row in self._states])
            if found := contradiction_of_known(self._scenario.formation, self.truth()[0][None], attitude[None]):
                raise self._failure(f"contradicts the formation's known values in {found[1]}'s {found[2]}")

    def _find_origin(self) -> None:
        """An origin that is not the central body's centre is taken to fall freely, as a trajectory's is."""
        if (filed := self._scenario.formation.orbit) is None:
            return
        real, given = real_state(self._scenario, self._time_ns), np.array(self._states[0][:6]).reshape(2, 3)
        if filed.body.holds(given[0].tolist()):
            self._origin = real - given
        elif (off_m := math.dist(real[0], given[0])) > max(_SAME_ORBIT_M, _SAME_ORBIT_SIGMAS * filed.sigmas[0]):
            raise self._failure(
                f"put {self._names[0]} {off_m / 1e3:.6g} km from where the formation's [orbit] has it: give both "
                f"the same orbit, time and axes, about {filed.body.name}; or give positions from a point nearby"
            )

    def _mass_kg(self, name: str) -> float:
        """To turn a command into a thrust report."""
        if name not in self._masses_kg:
            craft, mass_kg = self._scenario.formation.craft[name], self._scenario.craft[name].mass_kg
            if mass_kg == Flight().mass_kg and craft.control is not None:
                mass_kg = craft.control.mass_kg
            elif mass_kg == Flight().mass_kg and craft.thrust is not None:
                log.warning(
                    "%s gives no delta_v_m_s, so %s reports what it was commanded, for %g kg; set craft.%s.mass_kg "
                    "if that is wrong",
                    *(self._program, name, mass_kg, name),
                )
            self._masses_kg[name] = mass_kg
        return self._masses_kg[name]
