"""The commands in `aff --help`, by what they are for."""

from typing import Any

from typer.core import TyperGroup

_GROUPS = {
    "Start here": ("init", "scenarios", "run", "report"),
    "Run a formation, process by process": (
        "sim",
        "filter",
        "control",
        "monitor",
        "command",
        "record",
        "replay",
        "keygen",
    ),
    "Work on tables and recordings": ("simulate", "solve", "batch", "diff", "compare", "log"),
    "Exchange files with other tools": ("ccsds", "foxglove"),
    "Bring in real receivers": ("gnss", "check", "tune", "calibrate"),
    "Design a mission": ("link", "slew", "covariance", "manoeuvre", "placement", "montecarlo", "paper"),
}


class GroupedCommands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        shown = {name: command for name, command in self.commands.items() if not command.hidden}
        width = max(map(len, shown))
        others = tuple(name for name in shown if not any(name in names for names in _GROUPS.values()))
        for title, names in (_GROUPS | {"Other commands": others}).items():
            if rows := [(name.ljust(width), shown[name].get_short_help_str(100)) for name in names if name in shown]:
                with formatter.section(title):
                    formatter.write_dl(rows)
