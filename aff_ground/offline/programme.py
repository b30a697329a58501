"""A scenario's programme of goals: when to send the next, and how each was held, by the truth."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from aff_ground.offline.holding import Hold, misses_of
from aff_ground.offline.scoring import MISSION_ATTITUDE_RAD, MISSION_POSITION_M
from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.control.goal import Goal
from aff_onboard.errors import InputError
from aff_onboard.goals import Request
from simulator.scenario import Scenario
from simulator.truth import Truth

MISSION_PATH_M = 0.3  # what the paper's optical delay line can take up (I.A)
_LEAD_EPOCHS = 256  # by which the truth may be heard ahead of the controllers


@dataclass(slots=True)
class Visit:
    """Errors are the worst from settling to the next goal. What was not reached, or does not apply, is None."""

    name: str
    baseline_m: float
    settle_s: float | None = None
    fuel_m_s: float = 0.0  # commanded, summed over the axes, of the mean craft
    distance_m: float | None = None
    normal_rad: float | None = None
    path_difference_m: float | None = None

    @property
    def met(self) -> bool:
        limits = (self.normal_rad, MISSION_ATTITUDE_RAD), (self.path_difference_m, MISSION_PATH_M)
        is_held = self.distance_m is not None and self.distance_m <= MISSION_POSITION_M
        return is_held and all(error is None or error <= limit for error, limit in limits)


class Programme:
    """It begins once the formation file's own stations are held. Raises InputError if a goal cannot be flown."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._formation = scenario, scenario.formation
        self._requests = [
            each.model_dump(include=set(Request.model_fields), exclude_none=True) for each in scenario.programme
        ]
        self._goals, self.visits = [Goal.of(self._formation)], list[Visit]()
        for number, (entry, values) in enumerate(zip(scenario.programme, self._requests, strict=True), 1):
            try:
                self._goals.append(goal := self._goals[-1].changed(values, self._formation))
            except InputError as error:
                raise InputError(f"scenario: programme[{number}]: {str(error).removeprefix('goal: ')}") from None
            self.visits.append(Visit(entry.name or str(number), math.dist(*goal.centred_m[:2])))
        self._hold = Hold(max(each.hold_s for each in scenario.programme) + _LEAD_EPOCHS * scenario.interval_s)
        self._sent = self._sent_ns = 0
        self._settled_ns: int | None = None
        self.is_done = False

    @property
    def goal(self) -> Goal:
        """The last that was sent."""
        return self._goals[self._sent]

    @property
    def doing(self) -> str:
        if self.is_done or not self._sent:
            return "done" if self.is_done else "waiting to hold the first stations"
        doing = "going to" if self._settled_ns is None else "holding"
        return f"{doing} {self.visits[self._sent - 1].name} ({self._sent} of {len(self.visits)})"

    def add_truth(self, truth: Truth) -> None:
        self._hold.add(truth)

    def add_force(self, craft: str, force_n: Floats) -> None:
        if self._sent and not self.is_done and (body := self._formation.craft[craft].control) is not None:
            gained_m_s = float(np.abs(force_n).sum()) * self._scenario.interval_s / body.mass_kg
            self.visits[self._sent - 1].fuel_m_s += gained_m_s / len(self._formation.names)

    def step(self, time_ns: int, all_hold: bool) -> dict[str, Any] | None:
        """The values of the goal to send now, if there is one."""
        if self._settled_ns is None and all_hold:
            self._settled_ns = time_ns
            if self._sent:
                self.visits[self._sent - 1].settle_s = (time_ns - self._sent_ns) / NS_PER_S
        if self._settled_ns is None or self.is_done:
            return None
        if self._sent:
            if time_ns < (until_ns := self._settled_ns + self._scenario.programme[self._sent - 1].hold_s * NS_PER_S):
                return None
            self._judge(self.visits[self._sent - 1], self._settled_ns, until_ns)
        if self._sent == len(self.visits):
            self.is_done = True
            return None
        self._sent, self._sent_ns, self._settled_ns = self._sent + 1, time_ns, None
        return self._requests[self._sent - 1]

    def _judge(self, visit: Visit, from_ns: int, until_ns: float) -> None:
        if truths := [truth for truth in self._hold.truths if from_ns <= truth.time_ns <= until_ns]:
            misses = misses_of(truths, self.goal, self._formation.control.axes)
            visit.distance_m = float(np.abs(misses.distance_m).max())
            if misses.path_m is not None and misses.lying_rad is not None:
                visit.normal_rad, visit.path_difference_m = (
                    float(misses.lying_rad.max()),
                    float(abs(misses.path_m).max()),
                )
