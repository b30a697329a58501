"""`aff report`: judging a finished run, and giving the verdict as a page, as JUnit XML and in the terminal."""

from pathlib import Path

from aff_ground.offline.closing import unfixed_at_the_end
from aff_ground.tables.destination import write_file
from aff_ground.views.display import styled
from aff_ground.views.report import report_html, unsolved_lines, verdict_rows
from aff_ground.views.requirements import Requirement, junit_xml, mission
from aff_ground.views.review import Review
from aff_ground.views.terminal import console
from aff_onboard.errors import printable


def write_report(review: Review, name: str, required: list[Requirement], out: Path, junit: Path | None) -> bool:
    """Whether every limit was kept. With none required, they are the mission's."""
    limits = required or mission(review.truth_given if review.never_solved else review.has_truth)
    results = [requirement.judge(review) for requirement in limits]
    write_file(out, report_html(review, results).encode())
    if junit is not None:
        write_file(junit, junit_xml(name, results))
    if review.never_solved:
        print("No craft was ever solved.", *(printable(line, 1000) for line in unsolved_lines(review)), sep="\n")
    for line in unfixed_at_the_end(review.history.names, review.last):
        print(line)
    console.print(styled(verdict_rows(results, review.never_solved), left=3))
    print(f"wrote {out}")
    return all(result.met for result in results)
