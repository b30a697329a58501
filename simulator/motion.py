"""Truth motion: constant rates, nodding, slews and moves, as functions of time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import Floats
from aff_onboard.errors import InputError
from aff_onboard.formation import POSE_KEYS
from simulator.scenario import Burn, Scenario


@dataclass(frozen=True, slots=True)
class Push:
    """A rest-to-rest change of one craft's position (the first three) or body rotation vector (the last three)."""

    craft: int
    at_s: float
    duration_s: float
    change: Floats

    def share(self, time_s: Floats) -> Floats:
        done = np.clip((time_s - self.at_s) / self.duration_s, 0, 1)
        return np.where(done < 0.5, 2 * done**2, 1 - 2 * (1 - done) ** 2)

    def acceleration(self, time_s: Floats) -> Floats:
        done = (time_s - self.at_s) / self.duration_s
        return np.outer(np.sign(0.5 - done) * ((done > 0) & (done < 1)), 4 * self.change / self.duration_s**2)


class Trajectory:
    def __init__(self, scenario: Scenario) -> None:
        formation = scenario.formation
        self._names, self._array_frame = formation.names, formation.uses_array_frame
        flights = [scenario.craft[name] for name in self._names]
        self._start = np.array([(*f.position_m, *f.attitude_rad) for f in flights])
        self._rates = np.array([(*f.velocity_m_s, *f.attitude_rate_rad_s) for f in flights])
        self._nod_rad = np.array([f.nod.amplitude_rad if f.nod else (0, 0, 0) for f in flights])
        self._nod_rad_s = 2 * np.pi / np.array([f.nod.period_s if f.nod else (1, 1, 1) for f in flights])
        self.known = np.array([[getattr(k, key) for key in POSE_KEYS] for k in formation.known_values()], dtype=float)
        self.pushes: list[Push] = []
        for craft, (name, flight) in enumerate(zip(self._names, flights, strict=True)):
            moves = [(move, (*move.by_m, 0, 0, 0)) for move in flight.moves]
            slews = [(slew, (0, 0, 0, *slew.by_rad)) for slew in flight.slews]
            self.pushes += _pushes(craft, moves, flight.thrust_n / flight.mass_kg, f"craft.{name}.moves")
            self.pushes += _pushes(craft, slews, flight.torque_n_m / flight.inertia_kg_m2, f"craft.{name}.slews")
        self._check(np.linspace(0, scenario.epochs * scenario.interval_s, 101))

    def add(self, push: Push) -> None:
        """A push beyond the scenario's own, with no limit of thrust. Raises InputError if it moves what is known."""
        self.pushes.append(push)
        try:
            self._check(np.array([push.at_s + push.duration_s]))
        except InputError:
            self.pushes.pop()
            raise

    def poses(self, time_s: Floats, wander: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Positions (time, craft, 3) and array_from_body matrices. `wander` adds to x, y, z, yaw, pitch, roll."""
        coordinates = self._start + self._rates * time_s[:, None, None] + wander
        coordinates[..., 3:] += self._nod_rad * np.sin(self._nod_rad_s * time_s[:, None, None])
        pushed = np.zeros_like(coordinates)
        for push in self.pushes:
            pushed[:, push.craft] += np.outer(push.share(time_s), push.change)
        position_m = coordinates[..., :3] + pushed[..., :3]
        attitude = _eq_10(coordinates[..., 3:])
        if self.pushes:
            attitude = attitude @ Rotation.from_rotvec(pushed[..., 3:].reshape(-1, 3)).as_matrix().reshape(
                attitude.shape
            )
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
        position_m, attitude = self.poses(time_s)
        euler_rad = Rotation.from_matrix(attitude.reshape(-1, 3, 3)).as_euler("ZYX", suppress_warnings=True)
        euler_rad = np.where(np.isnan(self.known[:, 3:]), euler_rad.reshape(position_m.shape), self.known[:, 3:])
        wrong_place = np.abs(position_m - self.known[:, :3]) > 1e-6
        wrong_attitude = np.abs(_eq_10(euler_rad) - attitude) > 1e-6
        for part, wrong in (("position", wrong_place.any(axis=2)), ("attitude", wrong_attitude.any(axis=(2, 3)))):
            for index, craft in np.argwhere(wrong)[:1]:
                raise InputError(
                    f"scenario: craft.{self._names[craft]}: at {time_s[index]:g} s its {part} "
                    "contradicts the formation's known values"
                )


def _pushes(craft: int, burns: Sequence[tuple[Burn, tuple[float, ...]]], limit: float, place: str) -> list[Push]:
    pushes = [
        Push(craft, burn.at_s, burn.duration_s or 2 * float(np.sqrt(np.linalg.norm(change) / limit)), np.array(change))
        for burn, change in burns
        if any(change)
    ]
    switches_s = np.unique([push.at_s + share * push.duration_s for push in pushes for share in (0, 0.5, 1)])
    between_s = ((switches_s[1:] + switches_s[:-1]) / 2)[np.diff(switches_s) > 1e-6]
    if pushes:
        demand = np.linalg.norm(np.sum([push.acceleration(between_s) for push in pushes], axis=0), axis=1) / limit
        if demand.max(initial=0.0) > 1 + 1e-6:
            raise InputError(
                f"scenario: {place}: at {between_s[demand.argmax()]:.0f} s they need {demand.max():.3g} times "
                "what the thrusters give; lengthen duration_s, or start one later"
            )
    return pushes


def _eq_10(euler_rad: Floats) -> Floats:
    (cy, cp, cr), (sy, sp, sr) = np.moveaxis(np.cos(euler_rad), -1, 0), np.moveaxis(np.sin(euler_rad), -1, 0)
    rows = [
        [cp * cy, sp * cy * sr - sy * cr, sp * cy * cr + sy * sr],
        [cp * sy, sp * sy * sr + cy * cr, sp * sy * cr - cy * sr],
        [-sp, cp * sr, cp * cr],
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))
