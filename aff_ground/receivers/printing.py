"""What the receiver tools found, as a table or as JSON."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from aff_ground.receivers.finding import Finding
from aff_ground.views.formats.terminal import console, print_json, table

if TYPE_CHECKING:
    from aff_ground.receivers.calibrating import MapFit


def show_findings(findings: list[Finding], as_json: bool) -> None:
    if as_json:
        print_json([asdict(finding) for finding in findings])
    else:
        rows = [[f.craft, f.check, "ok" if f.ok else "WRONG", f.text] for f in findings]
        console.print(table(["craft", "check", "", ""], rows, left=4))


def show_fits(fits: "list[MapFit]", out: Path, as_json: bool) -> None:
    if as_json:
        print_json([asdict(fit) for fit in fits])
    else:
        several = any(f.band > 1 for f in fits)
        rows = [
            [
                f.kind + f" on band {f.band}" * several,
                str(f.count),
                f"{f.width_rad:.2f}",
                f"{f.before_m:.3g}",
                f"{f.after_m:.3g}",
            ]
            for f in fits
        ]
        console.print(table(["", "measurements", "width rad", "sigma before, m", "after, held out"], rows, str(out)))
