"""A scenario flown through an estimator in this process, with no sockets."""

import bisect
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from aff_ground.offline.loop import controllers_of, flown, programme_of, with_dynamics
from aff_ground.offline.programme import Visit
from aff_ground.offline.scoring import Errors, Score, errors_of
from aff_ground.offline.threads import one_blas_thread
from aff_ground.tables.poses import Poses
from aff_onboard.arrays import NS_PER_S
from aff_onboard.control import Answer, Pilot
from aff_onboard.estimate import Estimate, Event, Mode
from aff_onboard.own.parts import Source
from simulator.scenario import DEFAULT_SCENARIO, OWN_DYNAMICS, Scenario, load_scenario
from simulator.truth import Truth


@dataclass(frozen=True)
class Flight:
    scenario: Scenario
    truths: list[Truth]
    estimates: list[Estimate]
    answers: list[dict[str, Answer]] = field(default_factory=list)  # for each epoch, by craft
    visits: list[Visit] = field(default_factory=list)  # of the scenario's programme

    @cached_property
    def errors(self) -> Errors:
        formation = self.scenario.formation
        return errors_of(formation, Poses.of(formation.names, self.estimates), Poses.of(formation.names, self.truths))

    @cached_property
    def score(self) -> Score:
        score = Score()
        score.add(self.errors)
        return score

    @property
    def events(self) -> list[Event]:
        return [event for estimate in self.estimates for event in estimate.events]

    def mode(self, craft: str, at_s: float) -> Mode:
        scenario, epoch = self.scenario, round(at_s / self.scenario.interval_s)
        if any(flight.tracker_offset_s for flight in scenario.craft.values()):  # epochs of aids lie between
            time_ns = scenario.start_time_ns + epoch * round(scenario.interval_s * NS_PER_S)
            epoch = bisect.bisect_left(self.estimates, time_ns, key=lambda estimate: estimate.time_ns)
        return self.estimates[epoch].modes[scenario.formation.index(craft)]


def fly(
    scenario: Scenario | str | Path = DEFAULT_SCENARIO,
    estimator: Source = "coupled",
    controllers: Mapping[str, Pilot] | None = None,
    controller: Source | None = None,
    dynamics: Source | None = None,
) -> Flight:
    """Simulate a scenario (an object, a file or a built-in name) and estimate every epoch.

    Rigid craft are flown by `controllers`, by name; by default, those with a `control` table by the built-in one.
    An `estimator`, a `controller` or `dynamics` of your own is a class, a function, or its `MODULE:NAME`.
    """
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario, None if dynamics is None else OWN_DYNAMICS)
    scenario = with_dynamics(scenario, dynamics)
    if controller is not None or controllers is None:
        controllers = controllers_of(scenario, controller) | dict(controllers or {})
    programme = programme_of(scenario, controllers)
    with one_blas_thread():
        truths, estimates, answers = map(
            list, zip(*flown(scenario, estimator, controllers, dynamics, programme), strict=True)
        )
    return Flight(scenario, truths, estimates, answers, [] if programme is None else programme.visits)
