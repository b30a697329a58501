"""What the commands on files found, as tables or as JSON."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from aff_ground.views.formats.terminal import console, print_json, table

if TYPE_CHECKING:
    from aff_ground.offline.comparison import Difference


def show_differences(differences: "list[Difference]", as_json: bool) -> None:
    if as_json:
        print_json([asdict(difference) for difference in differences])
    else:
        rows = [[d.what, "ok" if d.within else "DIFFERS", d.where, f"{d.size:.3g}"] for d in differences]
        console.print(table(["", "", "where", "largest"], rows, left=3))


def show_recording(summary: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(summary)
        return
    size = f"{summary['bytes'] / 1e6:.2f} MB, {summary['duration_s']:.1f} s"
    console.print(f"format {summary['format']}, {summary['files']} files, {size}")
    rows = [[topic, *map(str, counts.values())] for topic, counts in summary["topics"].items()]
    console.print(table(["topic", "messages", "bad", "lost", "runs"], rows))


def show_scenarios(descriptions: dict[str, str]) -> None:
    console.print(table(["scenario", ""], descriptions.items(), left=2))
