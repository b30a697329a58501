"""`aff report`: judging a finished run, and giving the verdict as a page, as JUnit XML and in the terminal."""

from dataclasses import replace
from pathlib import Path

from aff_ground.offline.closing import unfixed_at_the_end
from aff_ground.tables.destination import write_file
from aff_ground.views.formats.terminal import console
from aff_ground.views.report.judging import headline, judged, whose_limits
from aff_ground.views.report.page import gaps, place_lines, report_html, unsolved_lines, verdict_rows
from aff_ground.views.report.requirements import Requirement, junit_xml
from aff_ground.views.report.review import Review
from aff_ground.views.text.display import errors_view, styled
from aff_onboard.errors import printable


def write_report(review: Review, name: str, required: list[Requirement], out: Path, junit: Path | None) -> bool:
    """Whether every limit was kept. With none required, they are the scenario's, or else the paper's."""
    whose, results = judged(review, required)
    asked = results[: len(required)] or results
    write_file(out, report_html(review, results, whose).encode())
    if junit is not None:  # a build must not pass because a run never fixed
        write_file(
            junit, junit_xml(name, asked if review.score.fixed_share else [replace(r, excuse="") for r in asked])
        )
    if review.never_solved:
        print("No craft was ever solved.", *(printable(line, 1000) for line in unsolved_lines(review)), sep="\n")
    for line in unfixed_at_the_end(review.history.names, review.last):
        print(line)
    for line in place_lines(review):
        console.print(printable(line, 1000))
    if review.has_truth:
        console.print(errors_view(review.score))
    console.print(styled(verdict_rows(results, review.never_solved), left=3))
    heading, style = headline(review, results, whose)
    console.print(heading, style={"good": "bold green", "bad": "bold red", "open": "yellow"}[style])
    console.print(whose_limits(whose, results), *gaps(review), sep="\n")
    print(f"wrote {out}")
    return all(result.met for result in asked)
