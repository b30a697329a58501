"""The design tools."""

import math
from pathlib import Path
from typing import Annotated

import typer

from aff_ground.cli.options import (
    AidsOption,
    CalibrationOption,
    EpochsOption,
    EstimatorOption,
    FormationOption,
    JsonOption,
    RecordedFormation,
    ScenarioArgument,
    SetOption,
    SourceArgument,
    formation_for,
    formation_of,
    parse_setting,
    positive,
    refuse_overwriting,
    refuse_sharing,
    scenario_of,
)
from aff_ground.cli.parts import ControllerOption, DynamicsOption, code_of

app = typer.Typer()
Positive = Annotated[float, typer.Option(parser=positive, metavar="N")]
OptionalPositive = Annotated[
    float | None, typer.Option(parser=positive, metavar="N", help="By default the scenario's.")
]


@app.command()
def link(
    power_w: Positive = 1e-3,
    distance_m: Positive = 1000.0,
    gain: Annotated[float, typer.Option(parser=positive, metavar="N", help="Of each antenna, not in dB.")] = 1.0,
    receiver_gain: Annotated[float | None, typer.Option(parser=positive, metavar="N", help="If it differs.")] = None,
    wavelength_m: Positive = 0.01,
    chip_m: Positive = 2.99792458,
    bandwidth_hz: Positive = 1e8,
    noise_temperature_k: Positive = 100.0,
    integration_s: Positive = 1.0,
    leakage: Annotated[float, typer.Option(metavar="SHARE", help="Of a craft's own power, into its receivers.")] = 0.0,
    remedy: Annotated[str, typer.Option(metavar="none|frequency|cancellation|multiplex")] = "none",
    rejection_db: Annotated[float, typer.Option(metavar="N")] = 30.0,
    as_json: JsonOption = False,
) -> None:
    """Work out the link budget: SNR, and range and phase noise."""
    given = dict(locals())
    from aff_ground.studies.link import link_budget
    from aff_ground.studies.printing import show_values
    from aff_onboard.config import validate
    from simulator.radio.link_budget import Link

    radio = validate(Link, {key: value for key, value in given.items() if key in Link.model_fields}, "link")
    show_values(link_budget(radio, distance_m, wavelength_m, receiver_gain), as_json)


@app.command()
def slew(
    mass_kg: Positive = 250.0,
    side_m: Positive = 1.0,
    thrust_n: Positive = 2e-3,
    angle_deg: Positive = 90.0,
    as_json: JsonOption = False,
) -> None:
    """Work out the time to turn a craft out and back."""
    from aff_ground.studies.link import slew_time
    from aff_ground.studies.printing import show_values

    show_values(slew_time(mass_kg, side_m, thrust_n, math.radians(angle_deg)), as_json)


@app.command()
def covariance(
    truth: Annotated[Path, typer.Argument(metavar="TRUTH", help="The trajectory: a truth table or a recording.")],
    formation: FormationOption,
    data: Annotated[str, typer.Option(metavar="range|float|fixed", help="What the estimator may use.")] = "fixed",
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Every epoch's sigmas, as an estimates table.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Give formal errors along a trajectory, and the earliest safe fix."""
    import numpy as np

    from aff_ground.recording.sources import load_truth
    from aff_ground.studies.covariance import covariance
    from aff_ground.studies.lag import filter_lag
    from aff_ground.studies.printing import show_estimates
    from aff_ground.tables import kinds
    from aff_ground.views.formats.terminal import console
    from aff_onboard.envelope import untested_distances, untested_values
    from aff_onboard.live.notices import warn_of_untested

    if out is not None:
        refuse_overwriting(out, truth, formation, kind=kinds.ESTIMATES)
    flying = formation_of(formation)
    poses = load_truth(truth, flying.names)
    result = covariance(poses, flying, data)
    position_m = np.array([estimate.position_m for estimate in result.estimates])
    warn_of_untested(untested_values(flying) + untested_distances(flying.names, position_m))
    lag = filter_lag(poses, flying, result.earliest_fix_epoch)
    epochs = {"earliest_fix_epoch": result.earliest_fix_epoch}
    epochs |= {"filter_start_epoch": lag.start_epoch, "filter_fix_epoch": lag.fix_epoch}
    show_estimates(
        flying.names, result.estimates, epochs | {"filter_note": lag.cause} if as_json else epochs, out, as_json
    )
    if lag.cause and not as_json:
        console.print(lag.cause)


@app.command()
def batch(
    source: SourceArgument,
    formation: RecordedFormation = None,
    method: Annotated[str, typer.Option(metavar="smooth|range|double|case1|case2|case3")] = "smooth",
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The estimates table to write.")] = None,
    calibration: CalibrationOption = None,
    aids: AidsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Solve all epochs together: a smoother, or the paper's batch methods."""
    from aff_ground.studies.batch import batch
    from aff_ground.studies.printing import show_estimates
    from aff_ground.tables import kinds

    if out is not None:
        refuse_overwriting(out, source, aids, formation, kind=kinds.ESTIMATES)
    flying = formation_for(source, formation, calibration)
    show_estimates(flying.names, batch(source, flying, method, aids), {"method": method}, out, as_json)


@app.command()
def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="For Figs. 2, 4 and 5.")] = Path("paper-figures"),
    as_json: JsonOption = False,
) -> None:
    """Recompute the paper's figures, and draw its plots."""
    from aff_ground.recording.folder import require_folder
    from aff_ground.studies.paper import reproduce_paper
    from aff_ground.studies.paper_plots import draw
    from aff_ground.studies.printing import show_paper
    from aff_ground.tables import kinds

    require_folder(out)
    for number in (2, 4, 5):
        kinds.FIGURE.require_replaceable(out / f"fig-{number}.png")
    study = reproduce_paper()
    show_paper(study.figures, draw(study, out), as_json)


@app.command()
def manoeuvre(
    scenario: ScenarioArgument = "still",
    out: Annotated[Path, typer.Option(metavar="FILE", help="The scenario to write.")] = Path("manoeuvre.toml"),
    torque_n_m: OptionalPositive = None,
    inertia_kg_m2: OptionalPositive = None,
    beam_deg: Annotated[
        float, typer.Option(parser=positive, metavar="N", help="Half-angle to keep the others in.")
    ] = 50.0,
    seeds: Annotated[int, typer.Option(min=1, metavar="N", help="Flights of the result.")] = 9,
    generations: Annotated[int, typer.Option(min=1, metavar="N", help="Of the search.")] = 40,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the slew that reaches a safe fix soonest."""
    from aff_ground.studies.manoeuvre import best_manoeuvre
    from aff_ground.studies.printing import show_values
    from aff_ground.studies.progress import progress_bar
    from aff_ground.tables import kinds
    from aff_ground.tables.destination import write_file
    from aff_onboard.config import to_toml

    refuse_overwriting(out, scenario, kind=kinds.SCENARIO)
    start = scenario_of(scenario, settings)
    limits = {key: value for key, value in (("torque_n_m", torque_n_m), ("inertia_kg_m2", inertia_kg_m2)) if value}
    start = start.changed({"craft": dict.fromkeys(start.craft, limits)})
    with progress_bar("searching") as advance:
        best = best_manoeuvre(
            start, math.radians(beam_deg), seeds, generations, lambda done: advance(done, generations)
        )
    write_file(out, to_toml(best.scenario))
    show_values(
        {key: value for key, value in vars(best).items() if key != "scenario"} | {"scenario": str(out)}, as_json
    )
    raise typer.Exit(0 if math.isfinite(best.median_fix_s) else 1)


@app.command()
def placement(
    scenario: ScenarioArgument = "paper",
    layout: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="A formation to compare; else standard ones.")
    ] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compare antenna layouts by accuracy and time to fix."""
    from aff_ground.studies.placement import compare_layouts
    from aff_ground.studies.printing import show_layouts

    flown = scenario_of(scenario, settings)
    layouts = {"as given": flown.formation} | {name: formation_of(name) for name in layout} if layout else None
    show_layouts(compare_layouts(flown, layouts), as_json)


@app.command()
def montecarlo(
    scenario: ScenarioArgument = "paper",
    seeds: Annotated[int, typer.Option(min=1, metavar="N", help="Runs of each case.")] = 100,
    first_seed: Annotated[int, typer.Option(min=0, metavar="N", help="With --seeds 1, repeats one run.")] = 0,
    sweep: Annotated[list[str] | None, typer.Option(metavar="KEY=A,B,...", help="A case for each value.")] = None,
    settings: SetOption = None,
    epochs: EpochsOption = None,
    estimator: EstimatorOption = "coupled",
    controller: ControllerOption = None,
    dynamics: DynamicsOption = None,
    journal: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep finished runs here, and resume from it.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, max=1024, metavar="N", help="Local processes; by default one a core.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")] = None,
    stanford: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Plot protection level against error, as a PNG.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Fly many seeds; status 1 if any fixes wrongly."""
    import signal

    from aff_ground.studies.montecarlo import montecarlo
    from aff_ground.studies.printing import show_cases
    from aff_ground.studies.progress import progress_bar
    from aff_ground.tables import kinds
    from aff_ground.tables.destination import write_file
    from aff_ground.tables.formats import require_format
    from aff_onboard.errors import RunError
    from aff_onboard.live.notices import warn_of_ignored_keys

    if journal is not None and not journal.exists():
        require_format(journal, "JSON")
    if stanford is not None:
        refuse_sharing(stanford, journal)
        refuse_overwriting(stanford, scenario, kind=kinds.STANFORD)
    flown = scenario_of(scenario, settings, dynamics=dynamics, epochs=epochs)
    swept = dict(parse_setting(text, as_list=True) for text in sweep or ())
    warn_of_ignored_keys(flown.formation, estimator)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with progress_bar("runs") as advance:
            drawn = range(first_seed, first_seed + seeds)
            cases = montecarlo(
                flown, drawn, swept, estimator, journal, workers, scheduler, advance, controller, code_of(dynamics)
            )
    except KeyboardInterrupt:
        raise RunError(
            "interrupted; " + ("the same command resumes" if journal else "--journal would let it resume")
        ) from None
    summaries = [case.summary() for case in cases]
    show_cases(summaries, as_json)
    if stanford is not None:
        from aff_ground.studies.stanford_plot import stanford_png

        write_file(stanford, stanford_png(cases))
    raise typer.Exit(int(any(summary["wrong_fix_seeds"] for summary in summaries)))
