"""Commands that open sockets."""

from pathlib import Path
from typing import Annotated

import typer

from aff_ground.cli.options import (
    CalibrationOption,
    EpochsOption,
    EstimatorOption,
    FormationOption,
    InsecureOption,
    JsonOption,
    KeysOption,
    RecordedFormation,
    ScenarioArgument,
    SeedOption,
    SetOption,
    SourceArgument,
    SpeedOption,
    SubscribersOption,
    formation_for,
    formation_of,
    parse_setting,
    positive,
    scenario_of,
)
from aff_ground.cli.stopping import stop_on_signals
from aff_ground.cli.watching import WebOption, WebPortOption, open_page

app = typer.Typer()
Names = list[str] | None
LockstepOption = Annotated[bool, typer.Option("--lockstep", help="Wait for every filter's answer to each epoch.")]
PausedOption = Annotated[bool, typer.Option("--paused", help="Start paused; see `aff command`.")]


@app.command()
def run(
    scenario: ScenarioArgument = "paper",
    epochs: EpochsOption = None,
    speed: SpeedOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For estimates.csv, truth.csv and a recording.")
    ] = None,
    estimator: EstimatorOption = "coupled",
    calibration: CalibrationOption = None,
    seed: SeedOption = None,
    settings: SetOption = None,
    web: WebOption = False,
    web_port: WebPortOption = 0,
    lockstep: LockstepOption = False,
    paused: PausedOption = False,
    external_receiver: Annotated[Names, typer.Option(metavar="CRAFT", help="Leave this receiver to you.")] = None,
    external_filter: Annotated[Names, typer.Option(metavar="CRAFT", help="Leave this filter to you.")] = None,
    own_endpoints: Annotated[
        bool, typer.Option("--own-endpoints", help="The formation's ports, not free ones.")
    ] = False,
    keys: KeysOption = None,
    insecure: InsecureOption = False,
) -> None:
    """Fly a scenario with live filters, and score it."""
    stop = stop_on_signals()
    from contextlib import ExitStack

    from aff_ground.bench.launcher import Launcher, Plan
    from aff_ground.views.display import live_view, run_view, score_view
    from aff_ground.views.terminal import console
    from aff_onboard.errors import RunError, printable
    from aff_onboard.live.transport import Network

    flown = scenario_of(scenario, settings, epochs=epochs, seed=seed)
    if calibration is not None:
        flown = flown.changed({"formation.calibration": str(calibration)})
    security = (*(("--keys", str(keys)) if keys else ()), *["--insecure"] * insecure)
    external = tuple(external_receiver or ()), tuple(external_filter or ())
    plan = Plan(speed or flown.speed, estimator, out, lockstep, paused, own_endpoints, *external, security)
    with ExitStack() as stack:
        network = stack.enter_context(Network(keys=keys))
        bench = stack.enter_context(Launcher(network, flown, plan, lambda line: console.print(printable(line))))
        console.print(printable(flown.description or scenario))
        console.print(f"Endpoints: {bench.formation_path}", style="dim", soft_wrap=True)
        publish = open_page(stack, bench.observer, web_port if web else None)
        bench.fly(stop, stack.enter_context(live_view(console, bench.observer, run_view)), publish)
    score = bench.observer.score
    console.print(score_view(score))
    if not stop and not score.epochs:
        raise RunError("no filter answered")
    # The mission's limits are for the scenario as written: a shorter run may not fix, a longer may turn edge-on.
    if score.wrong_fixes or not (score.meets_mission or stop or epochs):
        raise typer.Exit(1)


@app.command()
def sim(
    scenario: ScenarioArgument = "paper",
    formation: Annotated[str | None, typer.Option(metavar="FILE", help="Instead of the scenario's formation.")] = None,
    epochs: EpochsOption = None,
    speed: SpeedOption = None,
    seed: SeedOption = None,
    settings: SetOption = None,
    subscribers: SubscribersOption = None,
    wait_for: Annotated[Names, typer.Option(hidden=True)] = None,
    lockstep: LockstepOption = False,
    timeout: Annotated[
        float, typer.Option(parser=positive, metavar="SECONDS", help="For an answer, in lockstep.")
    ] = 5.0,
    paused: PausedOption = False,
    external: Annotated[Names, typer.Option(metavar="CRAFT", help="Leave out this craft's receiver.")] = None,
    keys: KeysOption = None,
    insecure: InsecureOption = False,
) -> None:
    """Publish a scenario's packets, once its subscribers are there."""
    stop = stop_on_signals()
    from aff_onboard.live.transport import Network
    from simulator.service import Options, SimulatorService

    flown = scenario_of(scenario, settings, epochs=epochs, seed=seed)
    if formation is not None:
        flown = flown.model_copy(update={"formation": formation_of(formation)}).changed({})
    options = Options(
        speed or flown.speed, timeout if lockstep else None, subscribers, wait_for or (), external or (), paused
    )
    with Network(keys=keys, insecure=insecure) as network:
        SimulatorService(network, flown, options, stop).run()


@app.command("filter")
def filter_(
    formation: FormationOption,
    craft: Annotated[str, typer.Option(metavar="NAME", help="The craft that this filter flies on.")],
    state_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep a checkpoint here, and resume from it.")
    ] = None,
    estimator: EstimatorOption = "coupled",
    calibration: CalibrationOption = None,
    deadline: Annotated[
        float, typer.Option(parser=positive, metavar="SECONDS", help="To wait for an epoch's packets.")
    ] = 0.5,
    keys: KeysOption = None,
    insecure: InsecureOption = False,
) -> None:
    """Run one craft's filter until stopped."""
    stop = stop_on_signals()
    from functools import partial

    from aff_onboard.estimation import make_estimator
    from aff_onboard.live.service import FilterService
    from aff_onboard.live.transport import Network

    new_estimator = partial(make_estimator, formation_of(formation, calibration), estimator)
    with Network(craft, keys, insecure) as network:
        FilterService(network, new_estimator, craft, deadline, state_dir).run(stop)


@app.command()
def record(
    formation: FormationOption,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the MCAP files.")],
    rotate_mb: Annotated[
        float, typer.Option(parser=positive, metavar="MB", help="Start a new file at this size.")
    ] = 64,
    rotate_s: Annotated[float, typer.Option(parser=positive, metavar="SECONDS", help="Or at this age.")] = 1800,
    keys: KeysOption = None,
    insecure: InsecureOption = False,
) -> None:
    """Record every topic of a live formation until stopped."""
    stop = stop_on_signals()
    from aff_ground.recording.recorder import record
    from aff_ground.recording.writer import RecordingWriter
    from aff_onboard.config import to_toml
    from aff_onboard.live.transport import Network

    flying = formation_of(formation)
    with (
        Network(keys=keys) as network,
        RecordingWriter(out, to_toml(flying), round(rotate_mb * 1e6), rotate_s) as writer,
    ):
        record(network, flying, writer, stop)


@app.command()
def replay(
    source: SourceArgument,
    formation: RecordedFormation = None,
    speed: SpeedOption = 1.0,
    from_: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="The first time tag, as in a table.")
    ] = None,
    to: Annotated[str | None, typer.Option(metavar="TIME", help="The last time tag.")] = None,
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end, as a new run, until stopped.")] = False,
    by_arrival: Annotated[bool, typer.Option("--by-arrival", help="Pace by arrival times, not time tags.")] = False,
    subscribers: SubscribersOption = None,
    keys: KeysOption = None,
    insecure: InsecureOption = False,
) -> None:
    """Publish a recording or a table as if it were live."""
    stop = stop_on_signals()
    from aff_ground.recording.replay import ReplayOptions, replay
    from aff_ground.tables.cells import parse_time_ns
    from aff_onboard.live.transport import Network

    first_ns, last_ns = (None if text is None else parse_time_ns(text) for text in (from_, to))
    options = ReplayOptions(speed or 1.0, first_ns, last_ns, None if loop else 1, by_arrival, subscribers)
    with Network(keys=keys, insecure=insecure) as network:
        sent = replay(network, source, formation_for(source, formation), options, stop)
    print(f"replayed {sent} messages")


@app.command()
def command(
    action: Annotated[str, typer.Argument(metavar="ACTION", help="pause, step, resume, inject, set, reset or status.")],
    formation: FormationOption,
    settings: Annotated[
        Names, typer.Argument(metavar="[KEY=VALUE]...", help="The fault to inject, or the values to set.")
    ] = None,
    craft: Annotated[
        str | None, typer.Option(metavar="NAME", help="Address this craft's filter, not the simulator.")
    ] = None,
    count: Annotated[int, typer.Option(min=1, metavar="N", help="Epochs to step.")] = 1,
    keys: KeysOption = None,
) -> None:
    """Send a command to a running simulator or filter."""
    from aff_ground.views.terminal import print_json
    from aff_onboard.errors import InputError
    from aff_onboard.live.security import GROUND
    from aff_onboard.live.transport import Network, send_command

    flying = formation_of(formation)
    if craft is None and action == "reset":
        raise InputError("reset needs --craft")
    endpoint = flying.simulator.commands if craft is None else flying.endpoint(craft, "commands")
    if endpoint is None:
        raise InputError(f"{formation}: simulator.commands: missing, so the simulator takes no commands")
    values = dict(map(parse_setting, settings or ()))
    arguments: dict[str, dict[str, object]] = {
        "step": {"count": count},
        "inject": {"fault": values},
        "set": {"values": values},
    }
    request = {"command": action, **arguments.get(action, {})}
    with Network(keys=keys) as network:
        print_json(send_command(network, endpoint, craft or GROUND, request))


@app.command()
def check(
    source: Annotated[
        Path | None, typer.Argument(metavar="[SOURCE]", help="A table or recording; else the live stream.")
    ] = None,
    formation: RecordedFormation = None,
    craft: Annotated[Names, typer.Option(metavar="NAME", help="Only this craft's packets.")] = None,
    seconds: Annotated[float, typer.Option(parser=positive, metavar="N", help="To listen to a live stream.")] = 10,
    keys: KeysOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say what is wrong with a driver's packets, live or in a file."""
    from dataclasses import asdict

    from aff_ground.receivers.checking import check, listen
    from aff_ground.recording.reader import Recording, is_recording
    from aff_ground.recording.replay import table_messages
    from aff_ground.views.terminal import console, print_json, table
    from aff_onboard.errors import InputError
    from aff_onboard.live.transport import Network

    if source is None and formation is None:
        raise InputError("a live check needs --formation")
    flying = formation_for(source or Path(), formation)
    names = list(dict.fromkeys(craft or [name for name in flying.names if flying.craft[name].receivers]))
    for name in names:
        flying.index(name)
    if source is None:
        with Network(keys=keys) as network:
            findings = check(listen(network, flying, names, seconds, stop_on_signals()), flying, names, live=True)
    else:
        findings = check(
            Recording(source) if is_recording(source) else table_messages(source, flying), flying, names, live=False
        )
    if as_json:
        print_json([asdict(finding) for finding in findings])
    else:
        rows = [[f.craft, f.check, "ok" if f.ok else "WRONG", f.text] for f in findings]
        console.print(table(["craft", "check", "", ""], rows, left=4))
    raise typer.Exit(0 if all(finding.ok for finding in findings) else 1)


@app.command()
def keygen(
    formation: FormationOption,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The key folder. Keys that it holds are kept.")],
) -> None:
    """Make CURVE keys for each craft and for the ground."""
    from aff_onboard.live.security import GROUND, generate_keys

    made = generate_keys(out, [*formation_of(formation).names, GROUND])
    print(f"{out}: made keys for {', '.join(made)}" if made else f"{out}: has every key already")
