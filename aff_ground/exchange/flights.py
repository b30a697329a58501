"""What an export takes from its SOURCE: a recording, a folder of tables that aff wrote, or one table."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from aff_ground.recording.contents import recorded_estimates, recorded_truth
from aff_ground.recording.reader import Recording, is_recording
from aff_ground.tables import kinds
from aff_ground.tables.local_axes import LOCAL_COLUMNS
from aff_ground.tables.poses import Poses, in_batches, read_poses
from aff_onboard.arrays import Floats
from aff_onboard.channels import Channels
from aff_onboard.errors import InputError
from aff_onboard.estimate import Estimate, Event
from aff_onboard.formation import Formation, load_formation
from simulator.scenario import load_scenario
from simulator.tables.cells import convert, format_time
from simulator.tables.reader import has_columns, read_blocks
from simulator.truth import Truth
from simulator.world import World

LABELS = ("center_name", "ref_frame")  # columns in which a trajectory may name its origin and its axes
_NO_ORBIT = np.full((2, 3), np.nan)

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Track:
    poses: Poses
    orbit: Floats | None = None  # (epoch, position or velocity, axis): the first craft's, NaN where it is not known
    events: list[tuple[int, Event]] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Source:
    path: Path
    formation: Formation | None
    estimates: Track | None
    truth: Track | None
    is_trajectory: bool = False  # its truth is inertial, from an origin of its own
    labels: tuple[str, ...] = ("", "")
    has_local_axes: bool = False  # its table is in the Earth's frame, though no formation may be there to say so

    @property
    def on_earth(self) -> bool:
        return self.has_local_axes or (self.formation is not None and self.formation.frame == "earth")

    @property
    def has_satellites(self) -> bool:
        return self.on_earth or (self.formation is not None and self.formation.has_satellites)

    @property
    def has_own_place(self) -> bool:
        """The first craft has a place of its own, from a body's centre."""
        return self.on_earth or (self.formation is not None and self.formation.orbit is not None)


def load_source(path: Path, formation: Formation | None = None) -> Source:
    if not path.exists():
        raise InputError(f"{path}: No such file or directory")
    if path.is_dir() and not any(path.glob("*.mcap")):
        return _folder(path, formation)
    if is_recording(path):
        recording = Recording(path)
        formation = formation or recording.formation()
        estimates = _track(path, formation, recorded_estimates(recording, Channels(formation)))
        truth = _track(path, formation, recorded_truth(recording, formation.names))
        if estimates is None and truth is None:
            raise InputError(f"{path}: holds neither estimates nor truth; `aff solve` makes estimates from it")
        return Source(path, formation, estimates, truth)
    track = _read(path, formation.names if formation else None)
    if has_columns(path, ("time_s", "mode")):
        local = has_columns(path, ("time_s", *LOCAL_COLUMNS["position_m"]))
        return Source(path, formation or _formation_beside(path, track.poses), track, None, has_local_axes=local)
    if kinds.TRUTH.matches(path):
        return Source(path, formation or _formation_beside(path, track.poses), None, track)
    block = next(read_blocks(path, ("time_s", "craft"), LABELS))
    labels = tuple(convert(block, label, str)[0] if label in block.columns else "" for label in LABELS)
    # A truth table that a spreadsheet has saved still has its first craft at the origin.
    is_trajectory = bool(any(labels) or np.nan_to_num(track.poses.fields["position_m"][:, 0]).any())
    return Source(
        path,
        formation or (None if is_trajectory else _formation_beside(path, track.poses)),
        None,
        track,
        is_trajectory,
        labels,
    )


def true_orbit(source: Source) -> Floats | None:
    """A truth table holds no orbit; but the scenario that `aff simulate` left beside them flies the same one again."""
    assert source.truth is not None
    path = (source.path if source.path.is_dir() else source.path.parent) / "scenario.toml"
    if source.truth.orbit is not None or not (source.has_own_place and path.is_file()):
        return source.truth.orbit
    poses, orbit = source.truth.poses, []
    try:
        for (truth, _), row in zip(World(load_scenario(path)), range(len(poses)), strict=False):
            same_place = truth.position_m.shape == (place_m := poses.fields["position_m"][row]).shape
            if truth.time_ns != poses.time_ns[row] or not (
                same_place and np.allclose(truth.position_m, place_m, 0, 1e-7)
            ):
                return None
            orbit.append(_NO_ORBIT if truth.orbit is None else truth.orbit)
    except InputError:
        return None
    return np.array(orbit) if len(orbit) == len(poses) else None


def _read(path: Path, names: tuple[str, ...] | None) -> Track:
    poses = read_poses(path, names)
    orbit = poses.fields["orbit"][:, 0].reshape(-1, 2, 3)
    return Track(poses, None if np.isnan(orbit).all() else orbit)


def _folder(folder: Path, formation: Formation | None) -> Source:
    if further := sorted(path.name for name in ("estimates", "truth") for path in folder.glob(f"{name}-[0-9]*.csv")):
        raise InputError(f"{folder}: time starts again in {further[0]}; name the one table to export")
    if formation is None and (folder / "formation.toml").is_file():
        formation = load_formation(folder / "formation.toml")
    paths = folder / "estimates.csv", folder / "truth.csv"
    if not any(path.is_file() for path in paths):
        raise InputError(f"{folder}: holds no recording, estimates.csv or truth.csv; name a table, or run `aff solve`")
    estimates, names = None, formation.names if formation else None
    if paths[0].is_file():
        estimates = _read(paths[0], names)
        names = estimates.poses.names
    return Source(folder, formation, estimates, _read(paths[1], names) if paths[1].is_file() else None)


def _formation_beside(table: Path, poses: Poses) -> Formation | None:
    """Only in a flight's own folder, where the tables have these names."""
    path = table.with_name("formation.toml")
    if table.stem.partition("-")[0] not in ("estimates", "truth") or not path.is_file():
        return None
    if (formation := load_formation(path)).names != poses.names:
        return None
    log.info("taking %s as the formation of %s", path, table.name)
    return formation


def _track(path: Path, formation: Formation, rows: Iterable[Estimate] | Iterable[Truth]) -> Track | None:
    parts, orbit, events = [], [], []
    batches: Iterator[list[Any]] = in_batches(rows)
    for batch in batches:
        parts.append(Poses.of(formation.names, batch))
        orbit += [_NO_ORBIT if row.orbit is None else row.orbit for row in batch]
        events += [(row.time_ns, event) for row in batch for event in getattr(row, "events", ())]
    if not parts:
        return None
    poses = Poses.joined(formation.names, parts)
    for row in np.flatnonzero(np.diff(poses.time_ns) <= 0)[:1]:
        raise InputError(
            f"{path}: time starts again after {format_time(int(poses.time_ns[row]))} s; "
            "`aff log export` writes a table for each stretch, and one of those can be exported"
        )
    return Track(poses, None if np.isnan(orbit).all() else np.array(orbit), events)
