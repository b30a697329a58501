"""Epochs, estimates and truth, from a table or a recording alike."""

from collections.abc import Iterator
from pathlib import Path

from aff_ground.recording.contents import recorded_epochs, recorded_estimates, recorded_truth
from aff_ground.recording.reader import Recording, is_recording
from aff_ground.tables.observations import read_observations
from aff_ground.tables.poses import Poses, batched, read_poses
from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation


def refuse_aids_beside(source: Path, aids: Path | None) -> None:
    if aids is not None and is_recording(source):
        raise InputError(f"{source}: a recording holds its own aids; --aids goes with an observations table")


def read_epochs(source: Path, formation: Formation, aids: Path | None = None) -> Iterator[tuple[Epoch, bool]]:
    """Each epoch, and whether time starts again there."""
    refuse_aids_beside(source, aids)
    if is_recording(source):
        return recorded_epochs(Recording(source), Channels(formation))
    return ((epoch, False) for epoch in read_observations(source, formation, aids))


def load_estimates(source: Path) -> Poses:
    if not is_recording(source):
        return read_poses(source)
    recording = Recording(source)
    channels = Channels(recording.formation())
    poses = Poses.joined(channels.names, list(batched(channels.names, recorded_estimates(recording, channels))))
    if not len(poses):
        raise InputError(f"{source}: holds no estimates; `aff solve` makes them")
    return poses


def load_truth(source: Path, names: tuple[str, ...]) -> Poses:
    if not is_recording(source):
        return read_poses(source, names)
    poses = Poses.joined(names, list(batched(names, recorded_truth(Recording(source), names))))
    if not len(poses):
        raise InputError(f"{source}: holds no truth")
    return poses
