"""A world, an estimator and the craft's controllers, stepped together as a live run in lockstep steps them."""

from collections.abc import Iterator, Mapping

from aff_ground.offline.programme import Programme
from aff_onboard.aids import row_of
from aff_onboard.control import Answer, Controller, Pilot, Step
from aff_onboard.errors import InputError
from aff_onboard.estimate import Estimate
from aff_onboard.estimation import make_estimator
from aff_onboard.own.controller import OwnController
from aff_onboard.own.parts import Source
from simulator.outside.own import OwnDynamics
from simulator.scenario import OWN_DYNAMICS, Scenario
from simulator.truth import Truth
from simulator.world import World


def with_dynamics(scenario: Scenario, dynamics: Source | None) -> Scenario:
    return scenario if dynamics is None else scenario.changed({"dynamics": OWN_DYNAMICS})


def world_of(scenario: Scenario, dynamics: Source | None = None) -> World:
    return World(scenario, None if dynamics is None else OwnDynamics(scenario, dynamics))


def controlled(scenario: Scenario, controller: Source | None = None) -> list[str]:
    """The built-in controller flies the craft with a `control` table. A user's also flies those with `actuators`,
    or every craft if none has either.
    """
    crafts = scenario.formation.craft.items()
    if controller is None:
        return [name for name, craft in crafts if craft.control is not None and scenario.takes_commands]
    if not scenario.takes_commands:
        raise InputError('--controller: nothing can push a scripted craft; set dynamics = "rigid", or give --dynamics')
    return [name for name, craft in crafts if craft.control or craft.actuators] or list(scenario.formation.names)


def controllers_of(scenario: Scenario, controller: Source | None = None) -> dict[str, Pilot]:
    formation, names = scenario.formation, controlled(scenario, controller)
    if controller is None:
        return {name: Controller(formation, name) for name in names}
    return {name: OwnController(formation, name, controller) for name in names}


def programme_of(scenario: Scenario, pilots: Mapping[str, Pilot]) -> Programme | None:
    """Raises InputError if these controllers could not fly it."""
    if scenario.programme and not _taking_goals(pilots):
        raise InputError(
            "scenario: programme: no controller here takes goals; that needs rigid craft or outside dynamics, their "
            "`control` tables, and the built-in controller or a subclass of it. Or --set programme=[]"
        )
    return Programme(scenario) if scenario.programme else None


def _taking_goals(pilots: Mapping[str, Pilot]) -> dict[str, Controller]:
    own = {name: pilot.reference if isinstance(pilot, OwnController) else pilot for name, pilot in pilots.items()}
    return {name: pilot for name, pilot in own.items() if isinstance(pilot, Controller)}


def _follow(programme: Programme, truth: Truth, pilots: Mapping[str, Pilot], answers: Mapping[str, Answer]) -> None:
    programme.add_truth(truth)
    for name, answer in answers.items():
        programme.add_force(name, answer.force_n)
    references = _taking_goals(pilots)
    if programme.step(truth.time_ns, all(answers[name].step == Step.HOLD for name in references)) is not None:
        for controller in references.values():
            controller.goal = programme.goal


def flown(
    scenario: Scenario,
    estimator: Source = "coupled",
    controllers: Mapping[str, Pilot] | None = None,
    dynamics: Source | None = None,
    programme: Programme | None = None,
) -> Iterator[tuple[Truth, Estimate, dict[str, Answer]]]:
    """Each epoch's truth, its estimate, and what each controller answered. By default those are the built-in ones."""
    world, filter_ = world_of(scenario, dynamics), make_estimator(scenario.formation, estimator)
    pilots = controllers_of(scenario) if controllers is None else controllers
    programme = programme or programme_of(scenario, pilots)
    crafts = {name: scenario.formation.index(name) for name in pilots}
    for truth, epoch in world:
        estimate = filter_.step(epoch)
        answers = {name: pilot.step(estimate, row_of(epoch, crafts[name])) for name, pilot in pilots.items()}
        for name, answer in answers.items():
            world.actuate(crafts[name], answer.force_n, answer.torque_n_m)
        if programme is not None:
            _follow(programme, truth, pilots, answers)
        yield truth, estimate, answers
        if programme is not None and programme.is_done:
            return
