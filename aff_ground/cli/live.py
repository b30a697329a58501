"""Commands that open sockets."""

from pathlib import Path
from typing import Annotated

import typer

from aff_ground.cli.options import (
    AidsOption,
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
    WebOption,
    WebPortOption,
    formation_for,
    formation_of,
    formation_to_check,
    parse_setting,
    positive,
    scenario_of,
    time_of,
)
from aff_ground.cli.parts import ControllerOption, DynamicsOption, code_of
from aff_ground.cli.stopping import stop_on_signals

app = typer.Typer()
Names = list[str] | None
LockstepOption = Annotated[bool, typer.Option("--lockstep", help="Wait for every filter's answer to each epoch.")]
CovarianceOption = Annotated[bool, typer.Option("--covariance", help="Put each craft's pose covariance in `est`.")]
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
    controller: ControllerOption = None,
    dynamics: DynamicsOption = None,
    calibration: CalibrationOption = None,
    seed: SeedOption = None,
    settings: SetOption = None,
    web: WebOption = False,
    web_port: WebPortOption = 0,
    require: Annotated[Names, typer.Option(metavar="KEY=LIMIT", help="Status 1 unless the run keeps it.")] = None,
    covariance: CovarianceOption = False,
    lockstep: LockstepOption = False,
    paused: PausedOption = False,
    external_receiver: Annotated[Names, typer.Option(metavar="CRAFT", help="Leave this receiver to you.")] = None,
    external_filter: Annotated[Names, typer.Option(metavar="CRAFT", help="Leave this filter to you.")] = None,
    external_controller: Annotated[Names, typer.Option(metavar="CRAFT", help="Leave this controller to you.")] = None,
    own_endpoints: Annotated[
        bool, typer.Option("--own-endpoints", help="The formation's ports, not free ones.")
    ] = False,
    keys: KeysOption = None,
    insecure: InsecureOption = False,
) -> None:
    """Fly a scenario with live filters, and score it."""
    stop = stop_on_signals()
    from aff_ground.bench.plan import Plan
    from aff_ground.bench.running import run_scenario

    flown = scenario_of(scenario, settings, calibration=calibration, dynamics=dynamics, epochs=epochs, seed=seed)
    external = external_receiver or (), external_filter or ()
    plan = Plan(
        speed or flown.speed,
        estimator,
        out,
        lockstep,
        paused,
        own_endpoints,
        *external,
        keys,
        insecure,
        covariance,
        external_controller or (),
        controller,
        code_of(dynamics),
    )
    passed = run_scenario(
        flown, scenario, plan, stop, require or (), web_port=web_port if web else None, as_written=epochs is None
    )
    raise typer.Exit(0 if passed else 1)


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
    dynamics: DynamicsOption = None,
    keys: KeysOption = None,
    insecure: InsecureOption = False,
) -> None:
    """Publish a scenario's packets, once its subscribers are there."""
    stop = stop_on_signals()
    from aff_onboard.live.transport import Network
    from simulator.live.service import Options, SimulatorService
    from simulator.outside.own import OwnDynamics

    flown = scenario_of(scenario, settings, formation=formation, dynamics=dynamics, epochs=epochs, seed=seed)
    options = Options(
        speed or flown.speed, timeout if lockstep else None, subscribers, wait_for or (), external or (), paused
    )
    with Network(keys=keys, insecure=insecure) as network:
        own = OwnDynamics(flown, code) if (code := code_of(dynamics)) else None
        SimulatorService(network, flown, options, stop, own).run()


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
    covariance: CovarianceOption = False,
    keys: KeysOption = None,
    insecure: InsecureOption = False,
) -> None:
    """Run one craft's filter until stopped."""
    stop = stop_on_signals()
    from functools import partial

    from aff_onboard.errors import InputError
    from aff_onboard.estimation import make_estimator
    from aff_onboard.live.service import FilterService
    from aff_onboard.live.transport import Network
    from aff_onboard.own.parts import is_own

    if state_dir is not None and is_own(estimator):
        raise InputError(
            "--state-dir: an estimator of your own has no checkpoint, and always starts cold; leave it out"
        )
    new_estimator = partial(make_estimator, formation_of(formation, calibration), estimator, covariance)
    with Network(craft, keys, insecure) as network:
        FilterService(network, new_estimator, craft, deadline, state_dir).run(stop)


@app.command()
def control(
    formation: FormationOption,
    craft: Annotated[str, typer.Option(metavar="NAME", help="The craft that this controller flies.")],
    state_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep a commanded goal here, and resume with it.")
    ] = None,
    controller: ControllerOption = None,
    keys: KeysOption = None,
    insecure: InsecureOption = False,
) -> None:
    """Run one craft's controller until stopped."""
    stop = stop_on_signals()
    from aff_onboard.control import Controller
    from aff_onboard.live.control_service import ControlService
    from aff_onboard.live.transport import Network
    from aff_onboard.own.controller import OwnController

    flying = formation_of(formation)
    pilot = Controller(flying, craft) if controller is None else OwnController(flying, craft, controller)
    with Network(craft, keys, insecure) as network:
        ControlService(network, pilot, craft, state_dir).run(stop)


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

    record(formation_of(formation), out, round(rotate_mb * 1e6), rotate_s, keys, stop)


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
    aids: AidsOption = None,
) -> None:
    """Publish a recording or a table as if it were live."""
    stop = stop_on_signals()
    from aff_ground.recording.replay import ReplayOptions, replay
    from aff_ground.recording.sources import observations_in
    from aff_onboard.live.transport import Network

    flying = formation_for(source, formation)
    source, aids = observations_in(source, aids)
    options = ReplayOptions(
        speed or 1.0, time_of(from_), time_of(to), None if loop else 1, by_arrival, subscribers, aids
    )
    with Network(keys=keys, insecure=insecure) as network:
        sent = replay(network, source, flying, options, stop)
    print(f"replayed {sent} messages")


@app.command()
def command(
    action: Annotated[
        str, typer.Argument(metavar="ACTION", help="pause, step, resume, inject, set, reset, status or goal.")
    ],
    formation: FormationOption,
    settings: Annotated[
        Names, typer.Argument(metavar="[KEY=VALUE]...", help="The fault to inject, the values to set, or the goal.")
    ] = None,
    craft: Annotated[
        str | None, typer.Option(metavar="NAME", help="Address this craft's filter or controller.")
    ] = None,
    count: Annotated[int, typer.Option(min=1, metavar="N", help="Epochs to step.")] = 1,
    keys: KeysOption = None,
) -> None:
    """Send a command to a running simulator, filter or controller."""
    from aff_ground.bench.commanding import Command
    from aff_ground.views.formats.terminal import print_json

    request = Command(action, craft, count, list(map(parse_setting, settings or ())))
    print_json(request.send(formation_of(formation), formation, keys))


@app.command()
def check(
    source: Annotated[
        Path | None, typer.Argument(metavar="[SOURCE]", help="A table, folder or recording; else the live stream.")
    ] = None,
    formation: RecordedFormation = None,
    craft: Annotated[Names, typer.Option(metavar="NAME", help="Only this craft's packets.")] = None,
    seconds: Annotated[float, typer.Option(parser=positive, metavar="N", help="To listen to a live stream.")] = 10,
    deadline: Annotated[
        float, typer.Option(parser=positive, metavar="SECONDS", help="The filters', to judge lateness by.")
    ] = 0.5,
    keys: KeysOption = None,
    as_json: JsonOption = False,
    aids: AidsOption = None,
) -> None:
    """Say what is wrong with a driver's packets or the formation file, live or from a file."""
    from aff_ground.receivers.printing import show_findings
    from aff_ground.receivers.streams import check_stream
    from aff_ground.recording.sources import observations_in

    flying = formation_to_check(source, formation)
    if source is not None:
        source, aids = observations_in(source, aids)
    findings = check_stream(source, flying, craft, seconds, keys, stop_on_signals, deadline, aids)
    show_findings(findings, as_json)
    raise typer.Exit(0 if all(finding.ok for finding in findings) else 1)


@app.command()
def keygen(
    formation: FormationOption,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The key folder. Keys that it holds are kept.")],
) -> None:
    """Make CURVE keys for each craft and for the ground."""
    from aff_onboard.live.security import GROUND, generate_keys
    from aff_onboard.live.tokens import metrics_token

    made = generate_keys(out, [*formation_of(formation).names, GROUND])
    if (out / "ground.key_secret").exists():  # a craft's host has none
        metrics_token(out)
    print(f"{out}: made keys for {', '.join(made)}" if made else f"{out}: made no new key")
