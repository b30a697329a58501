"""The `aff` command. Each command imports what it needs when it runs, so that help is quick."""

import logging
import os
import sys
from typing import Annotated

import typer

from aff_ground.cli import files, live, studies, watching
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
for group in (live, watching, files, studies):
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


@app.callback()
def options(
    quiet: Annotated[bool, typer.Option("--quiet", help="Log only warnings and errors.")] = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Relative navigation for spacecraft formations, from radio range and carrier phase."""
    handler = logging.StreamHandler()
    handler.setFormatter(_PlainFormatter("%(message)s"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for package in ("aff_onboard", "simulator", "aff_ground"):
        logging.getLogger(package).setLevel(logging.WARNING if quiet else logging.INFO)


def main() -> None:
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[variable] = "1"  # before NumPy loads: its matrices here are too small for threads
    try:
        with standard_output_restored():
            app(prog_name="aff")
    except (ValueError, RuntimeError, OSError) as error:
        from aff_onboard.errors import InputError, RunError, printable

        if not isinstance(error, InputError | RunError | OSError):
            raise
        print(f"aff: {printable(str(error), 1000)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
