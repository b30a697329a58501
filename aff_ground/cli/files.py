"""Commands that work on files."""

from pathlib import Path
from typing import Annotated

import typer

from aff_ground.cli.options import (
    AidsOption,
    CalibrationOption,
    EpochsOption,
    FormationOption,
    JsonOption,
    RecordedFormation,
    ScenarioArgument,
    SeedOption,
    SetOption,
    SourceArgument,
    TruthOption,
    formation_for,
    formation_of,
    refuse_overwriting,
    refuse_sharing,
    scenario_of,
)

app = typer.Typer()
log_app = typer.Typer(no_args_is_help=True, help="Inspect, repair and convert recordings.")
app.add_typer(log_app, name="log")
RecordingArgument = Annotated[Path, typer.Argument(metavar="RECORDING", help="An MCAP file, or a folder of them.")]
FolderOption = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")]


@app.command()
def solve(
    source: SourceArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The estimates table to write.")],
    formation: RecordedFormation = None,
    estimator: Annotated[
        str | None, typer.Option(metavar="coupled|rtg|MODULE:NAME", help="By default coupled, or as recorded.")
    ] = None,
    calibration: CalibrationOption = None,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Use every recorded packet, not just those each filter used.")
    ] = False,
    residuals: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write each residual, and if it was used.")
    ] = None,
    events: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the slips, fixes and resets.")] = None,
    aids: AidsOption = None,
    distances: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write each pair's distance, and its sigma.")
    ] = None,
) -> None:
    """Estimate every epoch of a table, a folder or a recording."""
    from aff_ground.offline.solving import solve, write_solution
    from aff_ground.tables import kinds

    outputs = out, residuals, events, distances
    refuse_sharing(*outputs)
    for output, kind in zip(outputs, (kinds.ESTIMATES, kinds.RESIDUALS, kinds.EVENTS, kinds.DISTANCES), strict=True):
        if output is not None:
            refuse_overwriting(output, source, aids, formation, kind=kind)
    flying = formation_for(source, formation, calibration)
    write_solution(solve(source, flying, estimator, fresh, aids), flying, *outputs)


@app.command()
def simulate(
    out: FolderOption,
    scenario: ScenarioArgument = "paper",
    epochs: EpochsOption = None,
    seed: SeedOption = None,
    settings: SetOption = None,
) -> None:
    """Write a scenario's observations, aids and truth as tables."""
    from aff_ground.offline.simulating import write_flight

    for path in write_flight(scenario_of(scenario, settings, epochs=epochs, seed=seed), out):
        print(f"wrote {path}")


@app.command()
def calibrate(
    source: SourceArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The calibration file to write.")],
    formation: RecordedFormation = None,
    truth: TruthOption = None,
    aids: AidsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Learn each radio antenna's direction-dependent error from a run with truth."""
    from aff_ground.offline.radio_alone import require_radio
    from aff_ground.receivers.calibrating import calibrate
    from aff_ground.receivers.printing import show_fits
    from aff_ground.recording.sources import load_truth, read_epochs
    from aff_ground.tables import kinds
    from aff_ground.tables.destination import write_file
    from aff_onboard.config import to_toml

    refuse_overwriting(out, source, formation, truth, aids, kind=kinds.CALIBRATION)
    flying = formation_for(source, formation)
    require_radio(flying, "the calibration", "Satellite antennas have no map")
    epochs = (epoch for epoch, _ in read_epochs(source, flying, aids))
    calibration, fits = calibrate(flying, epochs, load_truth(truth or source, flying.names))
    write_file(out, to_toml(calibration))
    show_fits(fits, out, as_json)


@app.command()
def tune(
    source: SourceArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The formation file to write.")],
    formation: RecordedFormation = None,
    truth: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A truth table or recording; by default a folder's.")
    ] = None,
    aids: AidsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Learn the error model from a few minutes of data, and write a formation file."""
    from aff_ground.receivers.tuning.command import tune_file
    from aff_ground.recording.sources import own_file
    from aff_ground.tables import kinds

    refuse_overwriting(out, source, formation, truth, aids, kind=kinds.FORMATION)
    tune_file(source, formation_for(source, formation), truth or own_file(source, "truth.csv"), out, as_json, aids)


@app.command()
def diff(
    first: Annotated[Path, typer.Argument(help="An estimates table, a folder with one, or a recording.")],
    second: Annotated[Path, typer.Argument(help="Another.")],
    tolerance: Annotated[
        float, typer.Option(min=0, metavar="SI", help="For every number, in metres or radians.")
    ] = 1e-9,
    as_json: JsonOption = False,
) -> None:
    """Compare two runs' estimates; status 1 if they differ."""
    from aff_ground.offline.comparison import compare
    from aff_ground.recording.sources import load_estimates
    from aff_ground.views.text.listings import show_differences

    differences = compare(load_estimates(first), load_estimates(second), tolerance)
    show_differences(differences, as_json)
    raise typer.Exit(0 if all(difference.within for difference in differences) else 1)


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write them.")] = Path(),
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="SCENARIO", help="Copy this one (`aff scenarios`)."),
    ] = None,
) -> None:
    """Write a commented formation and scenario to start from."""
    from aff_ground.offline.starter import write_starter

    written = write_starter(folder, start)
    print(f"wrote {' and '.join(written)}; next: aff run {folder / 'scenario.toml'}")


@app.command()
def scenarios() -> None:
    """List the built-in scenarios."""
    from aff_ground.views.text.listings import show_scenarios
    from simulator.scenario import built_in_scenarios, load_scenario

    show_scenarios({name: load_scenario(name).description for name in built_in_scenarios()})


@log_app.command()
def info(source: RecordingArgument, as_json: JsonOption = False) -> None:
    """Say what a recording holds, and what could not be read."""
    from aff_ground.recording.reader import Recording
    from aff_ground.recording.tools import summarise
    from aff_ground.views.text.listings import show_recording

    show_recording(summarise(Recording(source)), as_json)


@log_app.command()
def repair(source: RecordingArgument, out: FolderOption) -> None:
    """Copy all that can be read into whole, indexed files."""
    from aff_ground.recording.folder import require_no_recording, require_no_tables
    from aff_ground.recording.reader import Recording
    from aff_ground.recording.tools import write_recording

    require_no_recording(out)
    require_no_tables(out)
    recording = Recording(source)
    print(f"{out}: {write_recording(recording, recording.formation_toml, out)} messages")


@log_app.command()
def export(source: RecordingArgument, out: FolderOption, formation: RecordedFormation = None) -> None:
    """Write a recording's observations, aids, estimates and truth as tables."""
    from aff_ground.recording.reader import Recording
    from aff_ground.recording.tools import export_tables

    print(*export_tables(Recording(source), formation_for(source, formation), out), sep="\n")


@log_app.command("import")
def import_(
    observations: Annotated[Path, typer.Argument(metavar="TABLE", help="An observations table.")],
    formation: FormationOption,
    out: FolderOption,
    truth: Annotated[Path | None, typer.Option(metavar="FILE", help="A truth table to go with it.")] = None,
    aids: AidsOption = None,
) -> None:
    """Make a recording from tables."""
    from aff_ground.recording.tools import import_tables

    print(f"{out}: {import_tables(observations, truth, formation_of(formation), out, aids)} messages")
