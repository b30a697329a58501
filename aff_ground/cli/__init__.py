"""The `aff` command. Each command imports what it needs when it runs, so that help is quick."""

import atexit
import gc
import logging
import os
import sys
import time
from typing import Annotated

import typer

from aff_ground.cli import exchange, files, gnss, live, studies, watching
from aff_ground.cli.grouping import GroupedCommands
from aff_ground.tables.destination import standard_output_restored

app = typer.Typer(
    cls=GroupedCommands,
    context_settings={"help_option_names": ["-h", "--help"]},
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for group in (live, watching, files, exchange, gnss, studies):
    app.add_typer(group.app)


class _PlainFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        from aff_onboard.errors import printable

        return printable(super().format(record), 1000)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"aff {version('aff-onboard')}")
        raise typer.Exit


def _log_formatter(command: str | None) -> logging.Formatter:
    """A long-lived process's lines start with the UTC time and its name, unless a launcher relays them."""
    from aff_onboard.live.process import LIFELINE

    command = "receive" if command == "gnss" and "receive" in sys.argv else command
    if (
        command not in ("filter", "control", "sim", "record", "replay", "monitor", "montecarlo", "receive")
        or LIFELINE in os.environ
    ):
        return _PlainFormatter("%(message)s")
    words = [part for word in sys.argv for part in word.split("=", 1)]  # the command has not parsed its own yet
    name = f"{command} {words[words.index('--craft') + 1]}" if "--craft" in words[:-1] else command
    line = "%(asctime)s.%(msecs)03dZ %(who)s: %(message)s"
    formatter = _PlainFormatter(line, "%Y-%m-%dT%H:%M:%S", defaults={"who": name})
    formatter.converter = time.gmtime
    return formatter


@app.callback()
def options(
    context: typer.Context,
    quiet: Annotated[bool, typer.Option("--quiet", help="Log only warnings and errors.")] = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Relative navigation for spacecraft formations, from radio range and carrier phase."""
    handler = logging.StreamHandler()
    handler.setFormatter(_log_formatter(context.invoked_subcommand))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for package in ("aff_onboard", "simulator", "aff_ground"):
        logging.getLogger(package).setLevel(logging.WARNING if quiet else logging.INFO)


def main() -> None:
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[variable] = "1"  # before NumPy loads: its matrices here are too small for threads
    atexit.register(gc.freeze)  # or Python would spend a tenth of a short command searching its modules for garbage
    try:
        with standard_output_restored():
            app(prog_name="aff")
    except (ValueError, RuntimeError, OSError) as error:
        from aff_onboard.errors import InputError, RunError, printable

        if not isinstance(error, InputError | RunError | OSError):
            raise
        print(f"aff: {printable(str(error), 1000)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
