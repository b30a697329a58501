"""`aff gnss import`: receivers' files, to a folder of tables."""

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from aff_ground.gnss.extra import rtklib
from aff_ground.gnss.files import read_navigation
from aff_ground.gnss.formation_file import formation_of_receivers
from aff_ground.gnss.receivers import Receiver, place_in
from aff_ground.gnss.session import Session
from aff_ground.gnss.spool import Spool
from aff_ground.recording.folder import earlier_output, note_output, require_no_recording
from aff_ground.tables.observations import ObservationWriter
from aff_ground.tables.sightings import lines_of
from aff_onboard.config import to_toml
from aff_onboard.formation import Formation
from aff_onboard.satellites import Sightings
from simulator.tables.cells import format_time


def import_files(
    files: Mapping[Receiver, Sequence[Path]],
    navigation: Sequence[Path],
    folder: Path,
    formation: Formation | None = None,
    formation_file: Path | None = None,
) -> list[str]:
    """Returns a summary. An earlier import in the folder is replaced as a set, once the new one is whole."""
    rtklib()
    require_no_recording(folder)
    given = formation
    formation, text = formation_of_receivers(files) if given is None else (given, to_toml(given))
    places = {receiver: place_in(formation, receiver) for receiver in files}
    own = folder / "formation.toml"
    is_input = formation_file is not None and formation_file.resolve() == own.resolve()
    ephemerides = read_navigation(navigation)
    with tempfile.TemporaryFile() as store:
        session = Session({each: Spool(paths, ephemerides, store) for each, paths in files.items()}, ephemerides)
        if given is None:
            formation, text = formation_of_receivers(files, session.interval_s)
        earlier = earlier_output(folder, formation, None, [own.name] * is_input)
        _write(session.epochs(places), formation, text, folder, earlier)
    absent = [name for name in formation.names if all(receiver.craft != name for receiver in files)]
    return [
        *session.summary(),
        *(f"{name}: is in the formation, but was given no file" for name in absent),
        *[f"replaced the earlier {', '.join(path.name for path in earlier)}"] * bool(earlier),
    ]


def _write(
    epochs: Iterable[tuple[int, Sightings]], formation: Formation, text: str, folder: Path, earlier: list[Path]
) -> None:
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(prefix=".aff-", dir=folder) as name:
            with ObservationWriter((drafts := Path(name)) / "observations.csv", formation) as table:
                for time_ns, sightings in epochs:
                    table.write_lines(lines_of(format_time(time_ns), formation.names, sightings))
            (drafts / "formation.toml").write_text(text, encoding="utf-8")
            for path in earlier:
                path.unlink()
            # What is still there is the user's own, and says the same.
            written = [p.rename(folder / p.name) for p in sorted(drafts.iterdir()) if not (folder / p.name).exists()]
        note_output(folder, written)
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()
