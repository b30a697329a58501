"""What the receiver tools found, as a table or as JSON."""

from dataclasses import asdict

from aff_ground.receivers.finding import Finding
from aff_ground.views.terminal import console, print_json, table


def show_findings(findings: list[Finding], as_json: bool) -> None:
    if as_json:
        print_json([asdict(finding) for finding in findings])
    else:
        rows = [[f.craft, f.check, "ok" if f.ok else "WRONG", f.text] for f in findings]
        console.print(table(["craft", "check", "", ""], rows, left=4))
