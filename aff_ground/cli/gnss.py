"""Commands for satellite receivers."""

from pathlib import Path
from typing import Annotated

import typer

from aff_ground.cli.options import (
    FormationOption,
    InsecureOption,
    KeysOption,
    SpeedOption,
    SubscribersOption,
    formation_of,
)
from aff_ground.cli.stopping import stop_on_signals

app = typer.Typer()
gnss = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
app.add_typer(gnss, name="gnss", help="Import satellite receivers' files, or publish a receiver live.")
NavOption = Annotated[
    list[Path] | None, typer.Option(metavar="FILE", help="Ephemerides: a RINEX navigation file. May repeat.")
]


@gnss.command("import")
def import_(
    receivers: Annotated[
        list[str],
        typer.Argument(metavar="CRAFT=FILE...", help="RINEX or a u-blox log. A.2=FILE is craft A's second antenna."),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For observations.csv and formation.toml.")],
    nav: NavOption = None,
    formation: Annotated[str | None, typer.Option(metavar="FILE", help="By default, one is written.")] = None,
) -> None:
    """Turn receivers' files into tables for `aff solve`."""
    from aff_ground.gnss.importing import import_files
    from aff_ground.gnss.receivers import receivers_named
    from aff_onboard.errors import printable

    given, file = (None, None) if formation is None else (formation_of(formation), Path(formation))
    summary = import_files(receivers_named(receivers, given), nav or (), out, given, file)
    for line in (*summary, f"wrote {out}; next: aff solve {out} --out estimates.csv"):
        print(printable(line, 1000))


@gnss.command()
def receive(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="SOURCE...", help="A serial port, tcp://HOST:PORT or a file; one for each antenna."),
    ],
    craft: Annotated[str, typer.Option(metavar="NAME", help="The craft that carries the receiver.")],
    formation: FormationOption,
    nav: NavOption = None,
    baud: Annotated[int, typer.Option(min=300, max=12_000_000, metavar="N", help="Of a serial port.")] = 115_200,
    band: Annotated[
        list[str] | None, typer.Option(metavar="G5|E5|…", help="A system's second band, to match other receivers.")
    ] = None,
    speed: SpeedOption = None,
    subscribers: SubscribersOption = None,
    keys: KeysOption = None,
    insecure: InsecureOption = False,
) -> None:
    """Publish a u-blox receiver's measurements until stopped, or play a file."""
    stop = stop_on_signals()
    from aff_ground.gnss.receiving import Options, receive
    from aff_onboard.live.transport import Network

    flying = formation_of(formation)
    with Network(craft, keys, insecure) as network:
        sent = receive(network, flying, craft, sources, Options(nav or (), baud, band or (), speed, subscribers), stop)
    print(f"sent {sent} epochs")
