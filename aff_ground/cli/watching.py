"""Commands that show a formation, live or afterwards."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from aff_ground.cli.options import (
    AidsOption,
    FormationOption,
    KeysOption,
    RecordedFormation,
    TruthOption,
    WebOption,
    WebPortOption,
    formation_of,
    refuse_overwriting,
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
    from aff_ground.views.display import live_view, monitor_view
    from aff_ground.views.observer import Observer
    from aff_ground.views.serving import open_page
    from aff_ground.views.terminal import console
    from aff_onboard.live.transport import Network

    with ExitStack() as stack:
        observer = Observer(stack.enter_context(Network(keys=keys)), formation_of(formation), "monitor")
        publish = open_page(stack, observer, web_port if web else None)
        if metrics:
            from aff_ground.views.metrics import serve_metrics

            print(f"Metrics: {stack.enter_context(serve_metrics(observer, metrics_port))}", flush=True)
        show = stack.enter_context(live_view(console, observer, monitor_view))
        while not stop:
            observer.listen(0.1)
            show()
            publish()


@app.command()
def report(
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A recording, or an estimates or observations table.")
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
    from aff_ground.tables.destination import write_file
    from aff_ground.views.display import styled
    from aff_ground.views.report import report_html, unsolved_lines, verdict_rows
    from aff_ground.views.requirements import Requirement, junit_xml, mission
    from aff_ground.views.review import Review
    from aff_ground.views.terminal import console
    from aff_onboard.errors import printable

    required = [Requirement.parse(text) for text in require or ()]
    for output in filter(None, (out, junit)):
        refuse_overwriting(output, source, truth, aids, formation)
    review = Review(source, None if formation is None else formation_of(formation), truth, aids)
    limits = required or mission(review.truth_given if review.never_solved else review.has_truth)
    results = [requirement.judge(review) for requirement in limits]
    for path, content in ((out, report_html(review, results).encode()), (junit, junit_xml(source.name, results))):
        if path is not None:
            write_file(path, content)
    if review.never_solved:
        print("No craft was ever solved.", *(printable(line, 1000) for line in unsolved_lines(review)), sep="\n")
    console.print(styled(verdict_rows(results, review.never_solved), left=3))
    print(f"wrote {out}")
    raise typer.Exit(int(bool(required) and not all(result.met for result in results)))
