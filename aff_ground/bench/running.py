"""`aff run`: launch a scenario, show it as it flies, and judge it."""

from contextlib import ExitStack

from aff_ground.bench.launcher import Launcher, Plan
from aff_ground.offline.closing import closing_lines
from aff_ground.views.display import live_view, run_view, score_view
from aff_ground.views.serving import open_page
from aff_ground.views.terminal import console
from aff_onboard.errors import RunError, printable
from aff_onboard.live.process import Stop
from aff_onboard.live.transport import Network
from simulator.scenario import Scenario


def run_scenario(
    scenario: Scenario, name: str, plan: Plan, stop: Stop, *, web_port: int | None, as_written: bool
) -> bool:
    """Whether the run passed. `as_written` says that it has the scenario's own number of epochs."""
    with ExitStack() as stack:
        network = stack.enter_context(Network(keys=plan.keys))
        bench = stack.enter_context(Launcher(network, scenario, plan, lambda line: console.print(printable(line))))
        console.print(printable(scenario.description or name))
        console.print(f"Endpoints: {bench.formation_path}", style="dim", soft_wrap=True)
        publish = open_page(stack, bench.observer, web_port)
        bench.fly(stop, stack.enter_context(live_view(console, bench.observer, run_view)), publish)
    score = bench.observer.score
    console.print(score_view(score))
    last = None if bench.observer.latest is None else bench.observer.latest.estimates[-1]
    for line in closing_lines(scenario.formation.names, bench.observer.warnings, last):
        console.print(line, style="bold red", soft_wrap=True)
    if not stop and not score.epochs:
        raise RunError("no filter answered")
    # The mission's limits are for the scenario as written: a shorter run may not fix, a longer may turn edge-on.
    held_to_mission = as_written and not stop
    return not score.wrong_fixes and (score.meets_mission or not held_to_mission)
