"""`aff run`: launch a scenario, show it as it flies, and judge it."""

import itertools
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from aff_ground.bench.launcher import Launcher
from aff_ground.bench.plan import Plan
from aff_ground.bench.sequencing import Sequencer
from aff_ground.offline.closing import closing_lines
from aff_ground.offline.holding import HOLDING_S, Hold, ends_holding
from aff_ground.offline.loop import controlled, controllers_of, programme_of
from aff_ground.offline.scoring import Score
from aff_ground.views.formats.terminal import console, table
from aff_ground.views.live.serving import open_page
from aff_ground.views.report.requirements import Requirement
from aff_ground.views.report.review import Review
from aff_ground.views.text.display import live_view, run_view, score_view
from aff_ground.views.text.visits import visits_table
from aff_onboard.errors import RunError, printable
from aff_onboard.estimate import Mode
from aff_onboard.estimation import make_estimator
from aff_onboard.live.process import Stop
from aff_onboard.live.transport import Network
from simulator.scenario import Scenario
from simulator.world import World

_MOST_REHEARSED = 1000  # epochs: a few seconds of rtg
_LONGEST_FACTOR, _FIXED_EPOCHS = 3, 10  # rtg takes up to three times as long to fix; then some epochs to judge by


def run_scenario(
    scenario: Scenario,
    name: str,
    plan: Plan,
    stop: Stop,
    require: Sequence[str],
    *,
    web_port: int | None,
    as_written: bool,
) -> bool:
    """Whether the run passed. `as_written` says that it has the scenario's own number of epochs."""
    # Limits are for the scenario as written: a shorter run may not fix, a longer may turn edge-on.
    limits = [Requirement.parse(text) for text in require or (scenario.require if as_written else ())]
    if controlled(scenario, plan.controller) or plan.external_controllers:
        # Faster than real time, a busy host's delays would be seconds of lag in the loop.
        plan = replace(plan, lockstep=plan.lockstep or plan.speed > 1)
    elif as_written and plan.estimator == "rtg" and not scenario.has_outside_dynamics:
        scenario = _long_enough(scenario, plan.estimator)
    with tempfile.TemporaryDirectory(prefix="aff-") as scratch:
        kept = plan.out is not None
        if limits and plan.out is None:  # they are judged on a recording, as `aff report` judges them
            plan = replace(plan, out=Path(scratch))
        own_limits = "" if not limits else "--require's" if require else "the scenario's"
        score, held = _flown(scenario, name, plan, stop, web_port, own_limits, kept)
        if limits and plan.out is not None and not stop:
            review = Review(plan.out, None, None)
            results = [limit.judge(review) for limit in limits]
            rows = [[result.requirement, result.measured, "met" if result.met else "MISSED"] for result in results]
            console.print(table(["requirement", "measured", ""], rows, left=3))
            is_for_control = as_written and bool(scenario.programme or scenario.formation.control.axes != "free")
            return not score.wrong_fixes and all(result.met for result in results) and (held or not is_for_control)
    return not score.wrong_fixes and ((score.meets_mission and held) or not as_written or bool(stop))


def _say(line: str) -> None:
    console.print(printable(line, 1000), soft_wrap=True)


def _long_enough(scenario: Scenario, estimator: str) -> Scenario:
    """A scenario's length suits the default estimator. A seed repeats, so a rehearsal shows what another needs."""
    if scenario.random_faults:  # they are spread over the length
        return scenario
    filter_, longest = (
        make_estimator(scenario.formation, estimator),
        min(_LONGEST_FACTOR * scenario.epochs, _MOST_REHEARSED),
    )
    receives = [bool(craft.receivers) for craft in scenario.formation.craft.values()]
    for k, (_, epoch) in enumerate(World(scenario.changed({"epochs": longest}))):
        if all(mode is Mode.FIXED for mode in itertools.compress(filter_.step(epoch).modes, receives)):
            if k + _FIXED_EPOCHS > scenario.epochs:
                console.print(f"{estimator} needs longer to fix: flying {k + _FIXED_EPOCHS} epochs")
                return scenario.changed({"epochs": k + _FIXED_EPOCHS})
            break
    return scenario


def _flown(
    scenario: Scenario, name: str, plan: Plan, stop: Stop, web_port: int | None, own_limits: str, kept: bool
) -> tuple[Score, bool]:
    """The score, and whether the built-in controllers, if they flew every craft for long enough, ended holding.

    `kept` says that the output folder is the user's.
    """
    hold, pilots = Hold(), controllers_of(scenario, plan.controller)
    programme = programme_of(scenario, {name: pilots[name] for name in pilots.keys() - plan.external_controllers})
    with ExitStack() as stack:
        network = stack.enter_context(Network(keys=plan.keys))
        bench = stack.enter_context(Launcher(network, scenario, plan, _say))
        console.print(printable(scenario.description or name))
        console.print(f"Endpoints: {bench.formation_path}", style="dim", soft_wrap=True)
        publish = open_page(stack, bench.observer, web_port, guarded=plan.keys is not None)
        has_stations = all(craft.control for craft in scenario.formation.craft.values())
        if judged := has_stations and len(bench.controllers.processes) == len(scenario.craft):
            bench.observer.on_each_truth.append(hold.add)
        view = live_view(console, bench.observer, run_view, bench.controllers.rows)
        sequence = [] if programme is None else [Sequencer(network, bench, programme, _say).tick]
        try:
            bench.fly(stop, stack.enter_context(view), publish, *sequence)
        except RunError as error:
            if not (kept and bench.observer.score.epochs):
                raise
            raise RunError(f"{error}. The flight so far is kept in {plan.out}") from None
    score = bench.observer.score
    console.print(score_view(score, own_limits))
    judged &= score.epochs * scenario.interval_s >= HOLDING_S and ends_holding(scenario)
    holding = hold.against(bench.controllers.goal, scenario.formation.control.axes) if judged else None
    if holding is not None:
        console.print(holding.verdict(), style="bold green" if holding.met else "bold red")
    visits = [] if programme is None else programme.visits
    if visits:
        console.print(visits_table(visits, "Programme, by the truth: the worst errors once settled"))
    if programme is not None and not programme.is_done:
        console.print(printable(f"The flight ended with its programme {programme.doing}."), style="bold red")
    last = None if bench.observer.latest is None else bench.observer.latest.estimates[-1]
    troubles = [printable(line, 1000) for line in bench.controllers.troubles()]
    for line in closing_lines(scenario.formation.names, bench.observer.warnings, last) + troubles:
        console.print(line, style="bold red", soft_wrap=True)
    if not stop and not score.epochs:
        raise RunError("no filter answered")
    is_held = holding is None or holding.met or plan.controller is not None  # a user's has aims of its own
    return score, is_held and all(visit.met for visit in visits)
