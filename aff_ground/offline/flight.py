"""A scenario flown through an estimator in this process, with no sockets."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from aff_ground.offline.scoring import Errors, Score, errors_of
from aff_ground.offline.threads import one_blas_thread
from aff_ground.tables.poses import Poses
from aff_onboard.estimate import Estimate, Event, Mode
from aff_onboard.estimation import make_estimator
from simulator.scenario import DEFAULT_SCENARIO, Scenario, load_scenario
from simulator.truth import Truth
from simulator.world import World


@dataclass(frozen=True)
class Flight:
    scenario: Scenario
    truths: list[Truth]
    estimates: list[Estimate]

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
        return self.estimates[round(at_s / self.scenario.interval_s)].modes[self.scenario.formation.index(craft)]


def fly(scenario: Scenario | str | Path = DEFAULT_SCENARIO, estimator: str = "coupled") -> Flight:
    """Simulate a scenario (an object, a file or a built-in name) and estimate every epoch."""
    scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    filter_ = make_estimator(scenario.formation, estimator)
    truths, estimates = [], []
    with one_blas_thread():
        for truth, epoch in World(scenario):
            truths.append(truth)
            estimates.append(filter_.step(epoch))
    return Flight(scenario, truths, estimates)
