"""A world, an estimator and the craft's controllers, stepped together as a live run in lockstep steps them."""

from collections.abc import Iterator, Mapping
from typing import Protocol

from aff_onboard.aids import row_of
from aff_onboard.arrays import Floats
from aff_onboard.control import Answer, Controller
from aff_onboard.estimate import Estimate
from aff_onboard.estimation import make_estimator
from simulator.scenario import Scenario
from simulator.truth import Truth
from simulator.world import World


class Pilot(Protocol):
    def step(self, estimate: Estimate, own_aids: Floats | None) -> Answer: ...


def controlled(scenario: Scenario) -> list[str]:
    """The craft that the built-in controller flies: rigid bodies with a `control` table."""
    crafts = scenario.formation.craft.items()
    return [name for name, craft in crafts if craft.control is not None and scenario.dynamics == "rigid"]


def controllers_of(scenario: Scenario) -> dict[str, Controller]:
    return {name: Controller(scenario.formation, name) for name in controlled(scenario)}


def flown(
    scenario: Scenario, estimator: str = "coupled", controllers: Mapping[str, Pilot] | None = None
) -> Iterator[tuple[Truth, Estimate, dict[str, Answer]]]:
    """Each epoch's truth, its estimate, and what each controller answered. By default those are the built-in ones."""
    world, filter_ = World(scenario), make_estimator(scenario.formation, estimator)
    pilots = controllers_of(scenario) if controllers is None else controllers
    crafts = {name: scenario.formation.index(name) for name in pilots}
    for truth, epoch in world:
        estimate = filter_.step(epoch)
        answers = {name: pilot.step(estimate, row_of(epoch, crafts[name])) for name, pilot in pilots.items()}
        for name, answer in answers.items():
            world.actuate(crafts[name], answer.force_n, answer.torque_n_m)
        yield truth, estimate, answers
