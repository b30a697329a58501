"""Epochs, estimates and truth, from a table, a folder of tables or a recording alike."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aff_ground.recording.contents import recorded_epochs, recorded_estimates, recorded_truth
from aff_ground.recording.reader import Recording, is_recording
from aff_ground.tables.observations import read_observations
from aff_ground.tables.poses import Poses, among, batched, in_batches, read_poses
from aff_onboard.arrays import Ints
from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation

log = logging.getLogger(__name__)


def is_table_folder(source: Path) -> bool:
    """As `aff simulate` and `aff log export` write. A folder that holds a recording is read as one."""
    return source.is_dir() and not any(source.glob("*.mcap"))


def own_file(source: Path, name: str) -> Path | None:
    """A file of a folder of tables, such as its truth.csv, if it has one."""
    return source / name if is_table_folder(source) and (source / name).is_file() else None


def table_in(source: Path, kind: str) -> Path:
    """A folder's table of observations, estimates or truth. Any other source is itself."""
    if not is_table_folder(source):
        return source
    if (table := own_file(source, f"{kind}.csv")) is None:
        remedy = {"estimates": "`aff solve` makes one", "truth": "name a truth table"}.get(kind, "name a table")
        raise InputError(f"{source}: holds neither {kind}.csv nor a recording (no .mcap file); {remedy}")
    if (source / f"{kind}-2.csv").exists():
        log.warning("%s: time starts again in %s-2.csv, which is not read; name that table to use it", source, kind)
    return table


def observations_in(source: Path, aids: Path | None) -> tuple[Path, Path | None]:
    """A table or a recording, and the aids table that goes with it: by default a folder's own."""
    return table_in(source, "observations"), aids or own_file(source, "aids.csv")


def refuse_aids_beside(source: Path, aids: Path | None) -> None:
    if aids is not None and is_recording(source) and not is_table_folder(source):
        raise InputError(f"{source}: a recording holds its own aids; --aids goes with an observations table")


def read_epochs(source: Path, formation: Formation, aids: Path | None = None) -> Iterator[tuple[Epoch, bool]]:
    """Each epoch, and whether time starts again there."""
    source, aids = observations_in(source, aids)
    refuse_aids_beside(source, aids)
    if is_recording(source):
        return recorded_epochs(Recording(source), Channels(formation))
    # Reading a batch ahead leaves the processor's caches to the estimator in between, which saves 3% of a solution.
    return ((epoch, False) for batch in in_batches(read_observations(source, formation, aids)) for epoch in batch)


def load_estimates(source: Path) -> Poses:
    if not is_recording(source := table_in(source, "estimates")):
        return read_poses(source, needs_attitude=False)
    recording = Recording(source)
    channels = Channels(recording.formation())
    poses = Poses.joined(channels.names, list(batched(channels.names, recorded_estimates(recording, channels))))
    if not len(poses):
        raise InputError(f"{source}: holds no estimates; `aff solve` makes them")
    return poses


def load_truth(source: Path, names: tuple[str, ...], needs_attitude: bool = True, only_ns: Ints | None = None) -> Poses:
    """With `only_ns`, the truth at other times takes no memory."""
    if not is_recording(source := table_in(source, "truth")):
        return read_poses(source, names, needs_attitude, only_ns)
    batches = batched(names, recorded_truth(Recording(source), names))
    if only_ns is not None:
        batches = (part.at(np.unique(part.time_ns[among(part.time_ns, only_ns)])) for part in batches)
    if not (parts := list(batches)):
        raise InputError(f"{source}: holds no truth")
    return Poses.joined(names, parts)
