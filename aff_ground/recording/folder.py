"""An output folder holds one flight: aff's own earlier files are replaced as a set, and anyone else's never."""

import hashlib
import json
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from aff_ground.tables import kinds
from aff_ground.tables.destination import STANDARD_OUTPUT, write_file
from aff_ground.tables.formats import require_format
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation, load_formation
from simulator.scenario import Scenario, load_scenario

MANIFEST = ".aff-output.json"
_FLIGHT_FILE = re.compile(r"(observations|aids|actuators|estimates|truth)(-\d+)?\.csv|(formation|scenario)\.toml")
_KINDS = {
    "observations": kinds.OBSERVATIONS,
    "aids": kinds.AIDS,
    "actuators": kinds.ACTUATORS,
    "estimates": kinds.ESTIMATES,
    "truth": kinds.TRUTH,
    "formation": kinds.FORMATION,
    "scenario": kinds.SCENARIO,
}


def require_folder(folder: Path) -> None:
    if folder == STANDARD_OUTPUT:
        raise InputError("--out -: this command writes a folder, which cannot go to standard output; name one")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; name a folder to write")
    if not folder.exists():
        require_format(folder, None)


def require_no_recording(folder: Path) -> None:
    require_folder(folder)
    if any(folder.glob("*.mcap")):
        raise InputError(f"{folder}: already holds a recording; choose another folder")


def require_no_tables(folder: Path) -> None:
    if tables := [path.name for path in _flight_files(folder) if path.suffix == ".csv"]:
        raise InputError(f"{folder}: holds {', '.join(tables)}, perhaps of another flight; choose another folder")


def earlier_output(
    folder: Path, formation: Formation, scenario: Scenario | None, keep: Collection[str] = ()
) -> list[Path]:
    """The files to replace. Raises InputError for any other that would be lost, or taken for part of this flight."""
    require_folder(folder)
    files = [path for path in _flight_files(folder) if path.name not in keep]
    own = _own(folder, files)
    if others := [path.name for path in files if path not in own and not _describes(path, formation, scenario)]:
        raise InputError(
            f"{folder}: holds {', '.join(others)}, which this command did not write, or which changed since; "
            "move what you need, or choose another folder"
        )
    return own


def note_output(folder: Path, written: Iterable[Path]) -> None:
    digests = (_digests(folder) or {}) | {path.name: _digest(path) for path in written if path.is_file()}
    present = {name: digest for name, digest in digests.items() if (folder / name).exists()}
    write_file(folder / MANIFEST, json.dumps({"sha256": present}, indent=2) + "\n")


def _flight_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*") if _FLIGHT_FILE.fullmatch(path.name))


def _own(folder: Path, files: list[Path]) -> list[Path]:
    files = [path for path in files if path.is_file() and not path.is_symlink()]
    if (digests := _digests(folder)) is not None:
        return [path for path in files if digests.get(path.name) == _digest(path)]
    # With no manifest, as from an earlier release or a killed run, only a whole set in aff's own layout counts.
    own = [path for path in files if _KINDS[path.stem.partition("-")[0]].matches(path)]
    names = {path.name for path in own}
    whole = "observations.csv" in names or {"estimates.csv", "truth.csv"} <= names
    return own if whole and (folder / "formation.toml").exists() else []


def _describes(path: Path, formation: Formation, scenario: Scenario | None) -> bool:
    """A user's file that says just what is flown may stay."""
    try:
        if path.name == "formation.toml":
            return load_formation(path).model_dump() == formation.model_dump()
        if path.name == "scenario.toml":
            found = load_scenario(path)
            if scenario is None:
                return found.formation.model_dump() == formation.model_dump()
            return found.model_dump() == scenario.model_dump()
    except InputError:
        pass
    return False


def _digests(folder: Path) -> dict[str, str] | None:
    try:
        return dict(json.loads((folder / MANIFEST).read_bytes())["sha256"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
