"""Truth motion as functions of time: a script or a table, with pushes and gravity, and in the formation's frame."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import Floats
from aff_onboard.errors import InputError
from aff_onboard.formation import POSE_KEYS, Formation
from simulator.motion.fall import Fall
from simulator.motion.gravity import Gravity
from simulator.motion.orbit import filed_state, real_state
from simulator.motion.pointing import Pointing
from simulator.motion.starts import starts
from simulator.satellites.earth import local_axes, site_m
from simulator.scenario import Scenario, Shift

if TYPE_CHECKING:
    from simulator.motion.tabulated import Tabulated

_RATE_STEP_S = 1e-3
_LONG_STEP_S = 30.0  # from here on, Runge-Kutta's many steps would cost more than the rest of an epoch


@dataclass(frozen=True, slots=True)
class Push:
    """A constant acceleration of one craft's position (the first three) or body rotation vector (the last three)."""

    craft: int
    at_s: float
    duration_s: float
    acceleration: Floats

    def travel(self, time_s: Floats) -> Floats:
        burnt_s = np.clip(time_s - self.at_s, 0, self.duration_s)
        return np.outer(burnt_s * (time_s - self.at_s - burnt_s / 2), self.acceleration)

    def gained(self, time_s: Floats) -> Floats:
        return np.outer(np.clip(time_s - self.at_s, 0, self.duration_s), self.acceleration)


def rest_to_rest(craft: int, at_s: float, duration_s: float, change: Floats) -> list[Push]:
    half_s = duration_s / 2
    return [Push(craft, at_s, half_s, change / half_s**2), Push(craft, at_s + half_s, half_s, -change / half_s**2)]


class Trajectory:
    def __init__(self, scenario: Scenario) -> None:
        self._formation = formation = scenario.formation
        self._names, self._array_frame = formation.names, formation.uses_array_frame
        flights = [scenario.craft[name] for name in self._names]
        self._pointing = Pointing(scenario)
        self._nod_rad = np.array([f.nod.amplitude_rad if f.nod else (0, 0, 0) for f in flights])
        self._nod_rad_s = 2 * np.pi / np.array([f.nod.period_s if f.nod else (1, 1, 1) for f in flights])
        self.known = known_poses(formation)
        self.pushes: list[Push] = []
        self._inertial = formation.frame == "inertial"
        site, on_earth = scenario.satellites.site, formation.frame == "earth"
        self._site_m = site_m(site) if on_earth else None
        self._earth_from_local = local_axes(site.latitude_rad, site.longitude_rad) if site.local_axes else None
        self.table: Tabulated | None = None
        self._fall: Fall | None = None
        self._fallen: Any = None  # the spline of `Fall.over`
        self._long_steps = scenario.interval_s >= _LONG_STEP_S
        if scenario.trajectory is not None:
            from simulator.motion import tabulated  # SciPy's splines are slow to import

            self.table = tabulated.Tabulated(scenario, relative=self._inertial or self._array_frame)
        self._origin: Floats | None = None  # the first craft's orbit at the start
        if formation.orbit is not None:
            start_ns, centred = scenario.start_time_ns, self.table is not None and self.table.centred
            self._origin = filed_state(formation.orbit, start_ns) if centred else real_state(scenario, start_ns)
            self._fall = Fall(Gravity(formation.orbit), self._origin, len(flights), self._long_steps)
        start = starts(scenario, self._origin)
        start = start if self._origin is None else start - start[0]
        self._start = np.hstack([start[:, :3], [flight.attitude_rad for flight in flights]])
        self._rates = np.hstack([start[:, 3:], [flight.attitude_rate_rad_s for flight in flights]])
        for craft, (name, flight) in enumerate(() if self.table else zip(self._names, flights, strict=True)):
            linear, angular = flight.thrust_n / flight.mass_kg, flight.torque_n_m / flight.greatest_inertia_kg_m2
            moves = [push for move in flight.moves for push in _shift(craft, move, (*move.by_m, 0, 0, 0), linear)]
            turns = [push for slew in flight.slews for push in _shift(craft, slew, (0, 0, 0, *slew.by_rad), angular)]
            for burn in flight.burns:
                acceleration = np.array([0, 0, 0, *burn.torque_n_m]) / flight.greatest_inertia_kg_m2
                turns.append(Push(craft, burn.at_s, burn.duration_s, acceleration))
            _require_within(moves, linear, f"craft.{name}.moves")
            _require_within(turns, angular, f"craft.{name}.{'burns' if flight.burns else 'slews'}")
            self.pushes += moves + turns
        self._check(np.linspace(0, (scenario.epochs - bool(self.table)) * scenario.interval_s, 101))

    def add(self, pushes: list[Push]) -> None:
        """Pushes with no limit of thrust. Raises InputError if they move what is known."""
        before, self.pushes = self.pushes, self.pushes + pushes
        try:
            self._check(np.array([push.at_s + push.duration_s for push in pushes]))
        except InputError:
            self.pushes = before
            raise

    def prepare(self, time_s: Floats, until_s: float, wander: Floats, wander_at: Callable[[Floats], Floats]) -> None:
        """Before the poses of each stretch of epochs, in order: gravity has to be summed along the way."""
        if self._fall is None:
            return

        def own_m(nodes_s: Floats) -> Floats:
            last = np.searchsorted(time_s, nodes_s, side="right") - 1
            # Over a long step, craft wander too far for gravity to take them as still.
            wandered = wander_at(nodes_s)[0] if self._long_steps else wander[np.maximum(last, 0)]
            place_m = self._own_positions_m(nodes_s, wandered, self._pushed(nodes_s))
            return place_m - self.table.positions_m(nodes_s) if self.table else place_m  # a table has its gravity

        self._fallen = self._fall.over(time_s[0], until_s, own_m)

    def orbits(self, time_s: Floats, wander: Floats) -> Floats | None:
        """(time, position or velocity, axis): the first craft's, about the central body. `wander` has rates too."""
        if self._site_m is not None:
            before_m, now_m, after_m = (
                self._inertial_poses(time_s + step_s, wander[0] + wander[1] * step_s)[0][:, 0]
                for step_s in (-_RATE_STEP_S, 0.0, _RATE_STEP_S)
            )
            return np.stack([self._site_m + now_m, (after_m - before_m) / (2 * _RATE_STEP_S)], axis=1)
        if self._fallen is None:
            return None
        fallen = np.stack([self._fallen(time_s), self._fallen(time_s, 1)], axis=1)
        states = fallen[:, :, 1] + wander[:, :, 0, :3].swapaxes(0, 1)
        for push in self.pushes:
            if push.craft == 0:
                states += np.stack([push.travel(time_s), push.gained(time_s)], axis=1)[..., :3]
        return np.asarray(states + (self.table.first_orbit(time_s) if self.table else fallen[:, :, 0]))

    def thrust_m_s(self, time_s: Floats) -> Floats:
        """(time, craft, 3): all the inertial velocity that thrust has given."""
        gained = self.table.thrust_m_s(time_s) if self.table else np.zeros((len(time_s), len(self._names), 3))
        for push in self.pushes:
            gained[:, push.craft] += push.gained(time_s)[:, :3]
        return gained if self._earth_from_local is None else gained @ self._earth_from_local.T

    def places(self, time_s: Floats, wander: Floats) -> tuple[Floats, Floats]:
        """As `poses`, but from the Earth's centre. `wander` has rates too."""
        position_m, attitude = self._inertial_poses(time_s, wander[0])
        if self._site_m is not None:
            return self._site_m + position_m, attitude
        orbits = self.orbits(time_s, wander)
        assert orbits is not None
        return orbits[:, :1] + (position_m - position_m[:, :1]), attitude

    def inertial_attitudes(self, time_s: Floats, wander: Floats) -> Floats:
        return self._inertial_poses(time_s, wander)[1]

    def _free_orbits(self, time_s: Floats) -> Floats | None:
        """As `orbits`, less the first craft's own moves, which turn no direction measurably."""
        if self._origin is None or self._fallen is None:
            return None if self._origin is None else np.tile(self._origin, (len(time_s), 1, 1))
        if self.table:
            return self.table.first_orbit(time_s)
        return np.stack([self._fallen(time_s)[:, 0], self._fallen(time_s, 1)[:, 0]], axis=1)

    def _pushed(self, time_s: Floats) -> Floats:
        pushed = np.zeros((len(time_s), *self._start.shape))
        for push in self.pushes:
            pushed[:, push.craft] += push.travel(time_s)
        return pushed

    def _own_positions_m(self, time_s: Floats, wander: Floats, pushed: Floats) -> Floats:
        if self.table:
            return self.table.positions_m(time_s) + (pushed[..., :3] + wander[..., :3])
        straight_m: Floats = self._start[:, :3] + self._rates[:, :3] * time_s[:, None, None]
        return straight_m + wander[..., :3] + pushed[..., :3]

    def _inertial_poses(self, time_s: Floats, wander: Floats) -> tuple[Floats, Floats]:
        pushed = self._pushed(time_s)
        position_m = self._own_positions_m(time_s, wander, pushed)
        if self._fallen is not None:
            position_m = position_m + self._fallen(time_s)[:, 1:]
        if self.table:
            pushed += wander
            attitude = self.table.attitudes(time_s)
        else:
            euler_rad = self._start[:, 3:] + self._rates[:, 3:] * time_s[:, None, None] + wander[..., 3:]
            attitude = _eq_10(euler_rad + self._nod_rad * np.sin(self._nod_rad_s * time_s[:, None, None]))
        if pointed := self._pointing.crafts:
            aimed = self._pointing.attitudes(position_m, self._free_orbits(time_s))
            attitude[:, pointed] = aimed if self.table else aimed @ attitude[:, pointed]
        if self.pushes or self.table:
            attitude = attitude @ Rotation.from_rotvec(pushed[..., 3:].reshape(-1, 3)).as_matrix().reshape(
                attitude.shape
            )
        if self._earth_from_local is not None:
            return position_m @ self._earth_from_local.T, self._earth_from_local @ attitude
        return position_m, attitude

    def poses(self, time_s: Floats, wander: Floats) -> tuple[Floats, Floats]:
        """Positions (time, craft, 3) and frame_from_body matrices. `wander` adds to x, y, z, yaw, pitch, roll."""
        position_m, attitude = self._inertial_poses(time_s, wander)
        if self._inertial or self._site_m is not None:
            return position_m - position_m[:, :1], attitude
        if not self._array_frame or len(self._names) < 3:
            return position_m, attitude
        position_m = position_m - position_m[:, :1]
        z = np.cross(position_m[:, 1], position_m[:, 2])
        if (np.linalg.norm(z, axis=1) < 1e-9).any():
            raise InputError("scenario: the first three craft lie in a line, which leaves the array frame undefined")
        frame = np.stack([position_m[:, 1], np.cross(z, position_m[:, 1]), z], axis=1)
        frame /= np.linalg.norm(frame, axis=2, keepdims=True)
        in_frame_m = np.where(np.isnan(self.known[:, :3]), np.matvec(frame[:, None], position_m), 0.0)
        return in_frame_m, frame[:, None] @ attitude

    def _check(self, time_s: Floats) -> None:
        if self._fall is not None and not self._formation.has_known_poses:
            return  # nothing is known but the origin, and gravity has not been summed so far ahead
        if found := contradiction_of_known(self._formation, *self.poses(time_s, np.zeros(6))):
            index, name, part = found
            raise InputError(
                f"scenario: craft.{name}: at {time_s[index]:g} s its {part} contradicts the formation's known values"
            )


def known_poses(formation: Formation) -> Floats:
    """(craft, 6), with NaN where a value is free."""
    return np.array([[getattr(known, key) for key in POSE_KEYS] for known in formation.known_values()], dtype=float)


def contradiction_of_known(formation: Formation, position_m: Floats, attitude: Floats) -> tuple[int, str, str] | None:
    """The first of these poses' rows that the known values deny, with the craft and the part that is wrong."""
    known = known_poses(formation)
    euler_rad = Rotation.from_matrix(attitude.reshape(-1, 3, 3)).as_euler("ZYX", suppress_warnings=True)
    euler_rad = np.where(np.isnan(known[:, 3:]), euler_rad.reshape(position_m.shape), known[:, 3:])
    wrong_place = (np.abs(position_m - known[:, :3]) > 1e-6).any(axis=2)
    wrong_attitude = (np.abs(_eq_10(euler_rad) - attitude) > 1e-6).any(axis=(2, 3))
    for part, wrong in (("position", wrong_place), ("attitude", wrong_attitude)):
        for index, craft in np.argwhere(wrong)[:1]:
            return int(index), formation.names[craft], part
    return None


def _shift(craft: int, shift: Shift, change: tuple[float, ...], limit: float) -> list[Push]:
    quickest_s = 2 * float(np.sqrt(np.linalg.norm(change) / limit))
    return rest_to_rest(craft, shift.at_s, shift.duration_s or quickest_s, np.array(change)) if any(change) else []


def _require_within(pushes: list[Push], limit: float, place: str) -> None:
    for time_s in (push.at_s + min(1e-6, push.duration_s / 2) for push in pushes):
        acting = [push.acceleration for push in pushes if push.at_s <= time_s < push.at_s + push.duration_s]
        if (demand := np.linalg.norm(np.sum(acting, axis=0)) / limit) > 1 + 1e-6:
            raise InputError(
                f"scenario: {place}: at {time_s:.0f} s they need {demand:.3g} times what the thrusters give; "
                "lengthen duration_s, or start one later"
            )


def _eq_10(euler_rad: Floats) -> Floats:
    (cy, cp, cr), (sy, sp, sr) = np.moveaxis(np.cos(euler_rad), -1, 0), np.moveaxis(np.sin(euler_rad), -1, 0)
    rows = [
        [cp * cy, sp * cy * sr - sy * cr, sp * cy * cr + sy * sr],
        [cp * sy, sp * sy * sr + cy * cr, sp * sy * cr - cy * sr],
        [-sp, cp * sr, cp * cr],
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))
