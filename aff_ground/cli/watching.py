"""Commands that show a formation, live or afterwards."""

from pathlib import Path
from typing import Annotated

import typer

from aff_ground.cli.options import (
    AidsOption,
    FormationOption,
    JsonOption,
    KeysOption,
    RecordedFormation,
    TruthOption,
    WebOption,
    WebPortOption,
    formation_of,
    refuse_overwriting,
    refuse_sharing,
)
from aff_ground.cli.stopping import stop_on_signals

app = typer.Typer()


@app.command()
def monitor(
    formation: FormationOption,
    web: WebOption = False,
    web_port: WebPortOption = 0,
    metrics: Annotated[bool, typer.Option("--metrics", help="Also serve the status counters to Prometheus.")] = False,
    metrics_port: WebPortOption = 9560,
    keys: KeysOption = None,
) -> None:
    """Watch a running formation, without disturbing it."""
    stop = stop_on_signals()
    from aff_ground.views.live.monitor import monitor

    monitor(formation_of(formation), keys, web_port if web else None, metrics_port if metrics else None, stop)


@app.command()
def report(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE", help="A recording, a folder of tables, or an estimates or observations table."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = Path("report.html"),
    truth: TruthOption = None,
    formation: RecordedFormation = None,
    require: Annotated[
        list[str] | None, typer.Option(metavar="KEY=LIMIT", help="Status 1 unless the run keeps it.")
    ] = None,
    junit: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the verdict as JUnit XML.")] = None,
    aids: AidsOption = None,
) -> None:
    """Turn a finished run into one HTML file."""
    from aff_ground.tables import kinds
    from aff_ground.views.report.requirements import Requirement
    from aff_ground.views.report.review import Review
    from aff_ground.views.report.verdict import write_report

    required = [Requirement.parse(text) for text in require or ()]
    refuse_sharing(out, junit)
    for output, kind in ((out, kinds.REPORT), (junit, kinds.VERDICT)):
        if output is not None:
            refuse_overwriting(output, source, truth, aids, formation, kind=kind)
    review = Review(source, None if formation is None else formation_of(formation), truth, aids)
    met = write_report(review, source.name, required, out, junit)
    raise typer.Exit(int(bool(required) and not met))


@app.command()
def compare(
    sources: Annotated[
        list[Path], typer.Argument(metavar="SOURCE SOURCE...", help="Estimates tables, recordings or folders.")
    ],
    truth: TruthOption = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a page, with plots.")] = None,
    formation: RecordedFormation = None,
    as_json: JsonOption = False,
) -> None:
    """Score several estimates of one flight, side by side."""
    from aff_ground.offline.contest import contest
    from aff_ground.tables.destination import write_file
    from aff_ground.views.text.standings import show_contest

    if out is not None:
        refuse_overwriting(out, *sources, truth, formation)
    result = contest(sources, truth, None if formation is None else formation_of(formation))
    show_contest(result, as_json)
    if out is not None:
        from aff_ground.views.report.contest import contest_html

        write_file(out, contest_html(result))
        if not as_json:
            print(f"wrote {out}")
