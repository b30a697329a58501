"""Commands that exchange files with other tools."""

from pathlib import Path
from typing import Annotated

import typer

from aff_ground.cli.options import RecordedFormation, TruthOption, formation_of, refuse_overwriting, time_of

app = typer.Typer()
ccsds_app = typer.Typer(no_args_is_help=True, help="Read and write CCSDS orbit and attitude ephemerides (OEM, AEM).")
app.add_typer(ccsds_app, name="ccsds")
FlightArgument = Annotated[
    Path,
    typer.Argument(
        metavar="SOURCE", help="A recording, a folder of tables, or an estimates, truth or trajectory table."
    ),
]


@ccsds_app.command("import")
def import_(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Each craft's OEM and AEM, in KVN.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The trajectory table to write.")],
    names: Annotated[
        list[str] | None, typer.Option("--name", metavar="OBJECT=CRAFT", help="Call that OBJECT_NAME otherwise.")
    ] = None,
) -> None:
    """Make a trajectory table, for a scenario to fly."""
    from aff_ground.exchange.ccsds.importing import TRAJECTORY, import_messages
    from aff_onboard.errors import InputError

    refuse_overwriting(out, *files, kind=TRAJECTORY)
    renamed = {}
    for pair in names or ():
        old, _, new = (part.strip() for part in pair.rpartition("="))
        if not (old and new):
            raise InputError(f"--name {pair!r}: write OBJECT=CRAFT")
        renamed[old] = new
    print(import_messages(files, out, renamed))


@ccsds_app.command()
def export(
    source: FlightArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for NAME.oem and NAME.aem.")],
    formation: RecordedFormation = None,
    truth: Annotated[bool, typer.Option("--truth", help="The truth, where there are estimates too.")] = False,
    relative: Annotated[
        bool, typer.Option("--relative", help="From the first craft, with the filter's own covariances.")
    ] = False,
    center: Annotated[str | None, typer.Option(metavar="NAME", help="What the origin is; nothing is moved.")] = None,
    frame: Annotated[str | None, typer.Option(metavar="NAME", help="What the axes are; nothing is turned.")] = None,
    epoch: Annotated[str | None, typer.Option(metavar="DATE", help="The UTC date of time 0, in ISO 8601.")] = None,
) -> None:
    """Write each craft's OEM, with covariances, and its AEM."""
    from aff_ground.exchange.ccsds.exporting import export_messages
    from aff_ground.exchange.flights import load_source

    zero_ns, flight = time_of(epoch), load_source(source, None if formation is None else formation_of(formation))
    for path in export_messages(
        flight, out, truth=truth, relative=relative, center=center, frame=frame, zero_ns=zero_ns
    ):
        print(f"wrote {path}")


@app.command()
def foxglove(
    source: FlightArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The MCAP file to write.")],
    formation: RecordedFormation = None,
    truth: TruthOption = None,
) -> None:
    """Write a flight as a scene and plots, for Foxglove and like viewers."""
    from aff_ground.exchange.flights import load_source
    from aff_ground.exchange.viewer.kind import VIEW
    from aff_ground.recording.sources import load_truth
    from aff_onboard.errors import InputError, RunError

    refuse_overwriting(out, source, formation, truth, kind=VIEW)
    if out.suffix == ".mcap" and (out.resolve().parent == source.resolve() or any(out.parent.glob("aff-[0-9]*.mcap"))):
        raise InputError(f"{out}: would be taken for a recording of the flight in that folder; write it elsewhere")
    try:
        from aff_ground.exchange.viewer.writing import write_view
    except ImportError as error:
        if (error.name or "").partition(".")[0] != "foxglove":
            raise
        raise RunError(
            "this command needs foxglove-sdk 0.30 or later; install it with `pip install 'foxglove-sdk>=0.30'`, "
            "or install aff with its `foxglove` extra"
        ) from None
    flight = load_source(source, None if formation is None else formation_of(formation))
    true = flight.truth.poses if flight.truth else None
    if truth is not None:
        if flight.estimates is None:
            raise InputError(f"{source}: holds no estimates to put beside --truth")
        true = load_truth(truth, flight.estimates.poses.names)
    print(f"{out}: {write_view(flight, true, out)} epochs")
