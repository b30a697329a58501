"""The shape that the formation is to hold, and how it is to lie."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from aff_onboard.arrays import Floats
from aff_onboard.config import Section, Vector, validate
from aff_onboard.control import shape
from aff_onboard.control.reach import require_thrust
from aff_onboard.errors import InputError
from aff_onboard.estimation.algebra.rotations import matrices_of, unit
from aff_onboard.formation import Formation, check_stations
from aff_onboard.goals import Request

_SAME_M, _SAME_RAD = 1e-4, 1e-7  # far within what is held


class Goal(Section):
    stations_m: dict[str, Vector]
    serial: Annotated[int, Field(strict=True, ge=0, le=2**62)] = 0  # of two goals, the higher stands
    target: Vector | None = None  # of unit length: where the normal, (B − A) × (C − A), is to point

    @classmethod
    def of(cls, formation: Formation) -> Self:
        stations_m = {}
        for name, craft in formation.craft.items():
            if craft.control is None:
                raise InputError(f"craft.{name}.control: missing, and a controller needs every craft's station")
            stations_m[name] = craft.control.station_m
        return cls(stations_m=stations_m)

    @property
    def centred_m(self) -> Floats:
        stations_m = np.array(list(self.stations_m.values()))
        return np.asarray(stations_m - stations_m.mean(axis=0))

    def changed(self, values: object, formation: Formation, serial: int = 0) -> "Goal":
        """With new `stations_m` for some craft, or scaled so that the first two are `baseline_m` apart; and with a new
        `target`. Raises InputError if the formation cannot fly that.
        """
        request = validate(Request, values, "goal")
        if request == Request() or None not in (request.baseline_m, request.stations_m):
            raise InputError("goal: give either baseline_m or stations_m, or a target, or a target with one of those")
        stations_m: dict[str, object] = {**self.stations_m, **(request.stations_m or {})}
        if request.baseline_m is not None:
            first, second, *_ = self.stations_m.values()
            scale = request.baseline_m / math.dist(first, second)
            stations_m = {name: [scale * x for x in station] for name, station in self.stations_m.items()}
        target = request.target or self.target
        if target == "none" or (request.stations_m and not request.target and formation.control.axes != "free"):
            target = None  # in fixed axes, stations say for themselves how they lie
        table = {"stations_m": stations_m, "serial": max(serial, self.serial + 1), "target": target}
        return validate(Goal, table, "goal").checked(formation)

    def checked(self, formation: Formation) -> "Goal":
        """In the formation's order, and turned to its target. Raises InputError if the formation cannot fly it."""
        if self.stations_m.keys() != formation.craft.keys():
            raise InputError(f"goal: the stations must be those of {', '.join(formation.names)}")
        try:
            check_stations(self.stations_m, formation.control.least_distance_m)
        except ValueError as error:
            raise InputError(f"goal: {error}") from None
        stations_m = np.array([self.stations_m[name] for name in formation.names])
        target = None if self.target is None else unit(np.array(self.target))
        aimed_m = stations_m if target is None else _aimed_m(formation, stations_m, target)
        if target is not None or formation.control.axes != "free":
            require_thrust(formation, aimed_m)
        kept_m = stations_m if formation.control.axes == "free" else aimed_m
        stations = dict(zip(formation.names, kept_m.tolist(), strict=True))
        return Goal(stations_m=stations, serial=self.serial, target=None if target is None else tuple(target.tolist()))

    def unchanged_from(self, other: "Goal", formation: Formation) -> str:
        """Why flying this in the other's place would move nothing; empty if it would."""
        own_m, others_m = self.centred_m, other.centred_m
        if (self.target is None) != (other.target is None) and formation.control.axes == "free":
            return ""
        if self.target and other.target and math.dist(self.target, other.target) > _SAME_RAD:
            return ""
        if np.abs(own_m - others_m).max() < _SAME_M:
            return "this changes nothing: it is the goal that is being flown"
        if (
            formation.control.axes == "free"
            and np.abs(others_m @ shape.fitted(own_m, others_m).T - own_m).max() < _SAME_M
        ):
            return (
                'this changes nothing: the stations make the same shape, and with control.axes = "free" only the shape '
                "is held. To turn the formation, give a target, or hold the stations in other axes"
            )
        return ""


def _aimed_m(formation: Formation, stations_m: Floats, target: Floats) -> Floats:
    """The stations, turned about their centre by the shortest way until their normal is on the target."""
    if formation.frame != "inertial":
        raise InputError(
            'goal: a target is a direction among the stars, and needs star trackers and frame = "inertial"'
        )
    if formation.control.axes == "orbit":
        raise InputError('goal: a target is fixed among the stars, and control.axes = "orbit" turns with the orbit')
    if (normal := shape.normal_of(stations_m)) is None:
        why = "a pair has none" if len(stations_m) == 2 else "the first three stations are too near a line to have one"
        raise InputError(
            f'goal: a target is for the formation\'s normal, and {why}; give stations_m, with control.axes = "inertial"'
        )
    turn = matrices_of(shape.shortest_turn_rad(normal, target, stations_m[1] - stations_m[0])[None])[0]
    return np.asarray((stations_m - (centre_m := stations_m.mean(axis=0))) @ turn.T + centre_m)


class StoredGoal(Section):
    goal: Goal
    replaces: Goal  # the formation file's, when it was given
