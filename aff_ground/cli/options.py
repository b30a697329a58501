"""The arguments that several commands share."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from aff_ground.cli.parts import code_of

if TYPE_CHECKING:
    from aff_ground.tables.kinds import Kind
    from aff_onboard.formation import Formation
    from simulator.scenario import Scenario


def parse_speed(text: str) -> float:
    try:
        speed = math.inf if text == "max" else float(text)
    except ValueError:
        speed = math.nan
    if not speed >= 1e-6:
        raise typer.BadParameter("give a factor above 0, or max")
    return speed


def positive(text: str) -> float:
    if not 0 < (value := float(text)) < 1e15:
        raise typer.BadParameter("give a number above 0")
    return value


ScenarioArgument = Annotated[
    str, typer.Argument(metavar="[SCENARIO]", help="A scenario file, or a built-in one (`aff scenarios`).")
]
SourceArgument = Annotated[
    Path, typer.Argument(metavar="SOURCE", help="An observations table, a folder of tables, or a recording.")
]
FormationOption = Annotated[
    str, typer.Option("--formation", metavar="FILE", help="The formation file, or `ds3` for the paper's.")
]
RecordedFormation = Annotated[
    str | None, typer.Option("--formation", metavar="FILE", help="The formation file; by default the source's own.")
]
EstimatorOption = Annotated[
    str,
    typer.Option(metavar="coupled|rtg|MODULE:NAME", help="rtg is the paper's four separate filters; or name your own."),
]
EpochsOption = Annotated[int | None, typer.Option(min=1, metavar="N", help="Instead of the scenario's.")]
SeedOption = Annotated[int | None, typer.Option(min=0, metavar="N", help="Instead of the scenario's.")]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Replace a scenario value, by its dotted key.")
]
SpeedOption = Annotated[
    float | None, typer.Option(parser=parse_speed, metavar="FACTOR|max", help="Relative to real time.")
]
SubscribersOption = Annotated[
    int | None, typer.Option(min=0, metavar="N", help="Start as soon as each receiver has this many.")
]
KeysOption = Annotated[Path | None, typer.Option(metavar="DIR", help="Secure the sockets with these CURVE keys.")]
InsecureOption = Annotated[bool, typer.Option("--insecure", help="Allow binding beyond loopback without keys.")]
CalibrationOption = Annotated[Path | None, typer.Option(metavar="FILE", help="A map from `aff calibrate`, to apply.")]
TruthOption = Annotated[Path | None, typer.Option(metavar="FILE", help="A truth table; by default the source's own.")]
AidsOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The star trackers, gyros and thrust that go with a table.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
WebOption = Annotated[bool, typer.Option("--web", help="Also serve a live page on loopback.")]
WebPortOption = Annotated[int, typer.Option(min=0, max=65535, metavar="PORT", help="0 takes a free one.")]


def formation_of(source: str, calibration: Path | None = None) -> "Formation":
    from aff_onboard.formation import load_formation

    if Path(source).is_file():  # then a filter need not load the simulator, which takes 17 MB
        return load_formation(Path(source), calibration)
    from simulator.scenario import formation_path

    return load_formation(formation_path(source), calibration)


def formation_for(source: Path, given: str | None, calibration: Path | None = None) -> "Formation":
    from aff_ground.recording.reader import Recording, is_recording
    from aff_ground.recording.sources import is_table_folder, own_file, table_in
    from aff_onboard.config import validate
    from aff_onboard.errors import InputError
    from aff_onboard.formation import Formation, with_calibration_read

    if given is not None:
        return formation_of(given, calibration)
    if is_table_folder(source):
        if (own := own_file(source, "formation.toml")) is not None:
            return formation_of(str(own), calibration)
        table_in(source, "observations")  # a folder with no data at all is refused for that
        raise InputError(f"{source}: holds no formation.toml; give --formation")
    if not is_recording(source):
        raise InputError(
            f"{source}: a table needs --formation" if source.exists() else f"{source}: No such file or directory"
        )
    recorded = Recording(source).formation()
    if calibration is None:
        return recorded
    return validate(
        Formation, with_calibration_read(recorded.model_dump() | {"calibration": str(calibration)}, Path()), source
    )


def formation_to_check(source: Path | None, given: str | None) -> "Formation":
    from aff_onboard.errors import InputError

    if source is None and given is None:
        raise InputError("a live check needs --formation")
    return formation_for(source or Path(), given)


def scenario_of(
    source: str,
    settings: list[str] | None = None,
    *,
    formation: str | None = None,
    calibration: Path | None = None,
    dynamics: str | None = None,
    **values: int | None,
) -> "Scenario":
    from aff_onboard.errors import InputError
    from simulator.scenario import OWN_DYNAMICS, load_scenario

    changes: dict[str, Any] = dict(map(parse_setting, settings or ())) | {
        key: value for key, value in values.items() if value is not None
    }
    if dynamics is not None and "dynamics" in changes:
        raise InputError("--dynamics and --set dynamics say different things; give one of them")
    kind = OWN_DYNAMICS if code_of(dynamics) else changes.get("dynamics", dynamics)  # it decides what the file needs
    scenario = load_scenario(source, kind)
    if changes:
        scenario = scenario.changed(changes)
    if formation is not None:
        scenario = scenario.model_copy(update={"formation": formation_of(formation)}).changed({})
    if calibration is not None:
        scenario = scenario.changed({"formation.calibration": str(calibration)})
    return scenario


def time_of(text: str | None) -> int | None:
    from simulator.tables.cells import parse_time_ns

    return None if text is None else parse_time_ns(text)


def parse_setting(setting: str, as_list: bool = False) -> tuple[str, Any]:
    """KEY=VALUE, with the value as TOML would have it; a bare word is text."""
    import tomllib

    from aff_onboard.errors import InputError

    key, equals, text = setting.partition("=")
    if not (key.strip() and equals):
        raise InputError(f"{setting!r}: write KEY=VALUE")
    try:
        return key.strip(), tomllib.loads(f"value = [{text}]" if as_list else f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), text.split(",") if as_list else text


def refuse_overwriting(out: Path, *inputs: Path | str | None, kind: "Kind | None" = None) -> None:
    """An output may replace only a file of its own kind, by default a report, and may not be named as another
    format. `-` is standard output.
    """
    from aff_ground.recording.sources import own_file
    from aff_ground.tables.destination import STANDARD_OUTPUT, reserve_standard_output
    from aff_ground.tables.kinds import REPORT
    from aff_onboard.errors import InputError

    if out == STANDARD_OUTPUT:
        reserve_standard_output()
        return
    read = [Path(path) for path in inputs if path is not None]
    read += [own for path in read if (own := own_file(path, "formation.toml")) is not None]
    if out.exists() and any(path.exists() and out.samefile(path) for path in read):
        raise InputError(f"{out}: is an input of this command; choose another output")
    (kind or REPORT).require_replaceable(out)


def refuse_sharing(*outputs: Path | None) -> None:
    from aff_onboard.errors import InputError

    places = [path.resolve() for path in outputs if path is not None and not path.is_char_device()]
    for path in filter(None, outputs):
        if places.count(path.resolve()) > 1:
            raise InputError(f"{path}: is named for two outputs; give each its own")
