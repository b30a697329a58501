"""The shape that the formation is to hold."""

import math
from typing import Annotated, Self

from pydantic import Field

from aff_onboard.config import Positive, Section, Vector, validate
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation, check_stations


class Request(Section):
    baseline_m: Positive | None = None
    stations_m: dict[str, Vector] | None = None


class Goal(Section):
    stations_m: dict[str, Vector]
    serial: Annotated[int, Field(strict=True, ge=0, le=2**62)] = 0  # of two goals, the higher stands

    @classmethod
    def of(cls, formation: Formation) -> Self:
        stations_m = {}
        for name, craft in formation.craft.items():
            if craft.control is None:
                raise InputError(f"craft.{name}.control: missing, and a controller needs every craft's station")
            stations_m[name] = craft.control.station_m
        return cls(stations_m=stations_m)

    def changed(self, values: object, serial: int = 0) -> "Goal":
        """With new `stations_m` for some craft, or scaled so that the first two are `baseline_m` apart."""
        request = validate(Request, values, "goal")
        if (request.baseline_m is None) == (request.stations_m is None):
            raise InputError("goal: give either baseline_m or stations_m")
        stations_m: dict[str, object] = {**self.stations_m, **(request.stations_m or {})}
        if request.baseline_m is not None:
            first, second, *_ = self.stations_m.values()
            scale = request.baseline_m / math.dist(first, second)
            stations_m = {name: [scale * x for x in station] for name, station in self.stations_m.items()}
        return validate(Goal, {"stations_m": stations_m, "serial": max(serial, self.serial + 1)}, "goal")

    def checked(self, formation: Formation) -> "Goal":
        """In the formation's order. Raises InputError if the formation cannot fly it."""
        if self.stations_m.keys() != formation.craft.keys():
            raise InputError(f"goal: the stations must be those of {', '.join(formation.names)}")
        try:
            check_stations(self.stations_m, formation.control.least_distance_m)
        except ValueError as error:
            raise InputError(f"goal: {error}") from None
        return Goal(stations_m={name: self.stations_m[name] for name in formation.names}, serial=self.serial)


class StoredGoal(Section):
    goal: Goal
    replaces: Goal  # the formation file's, when it was given
