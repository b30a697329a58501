"""Summing up, repairing, exporting and importing a recording."""

import heapq
import itertools
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from aff_ground.recording.contents import recorded_actuations, recorded_epochs, recorded_estimates, recorded_truth
from aff_ground.recording.folder import earlier_output, note_output, require_no_recording, require_no_tables
from aff_ground.recording.reader import Recorded, Recording
from aff_ground.recording.replay import table_messages
from aff_ground.recording.writer import FORMAT, RecordingWriter
from aff_ground.tables.actuations import ActuationWriter
from aff_ground.tables.aids import AidWriter
from aff_ground.tables.observations import ObservationWriter
from aff_ground.tables.poses import PoseWriter, batched, read_poses
from aff_onboard.channels import Channels
from aff_onboard.config import to_toml
from aff_onboard.formation import Formation
from aff_onboard.messages import ACT, OBS, TRUTH, BadPacket, decode_actuation, decode_observations, pack, unpack


def summarise(recording: Recording) -> dict[str, Any]:
    channels = Channels(recording.formation())
    sources = {OBS + name: index for index, name in enumerate(channels.names)}
    topics: dict[str, Counter[str]] = {}
    highest: dict[str, tuple[int, int]] = {}
    first_ns = last_ns = 0
    for message in recording:
        first_ns, last_ns = first_ns if topics else message.arrival_ns, message.arrival_ns
        counts = topics.setdefault(message.topic, Counter(messages=0, bad=0, lost=0, runs=0))
        counts["messages"] += 1
        if message.intruder:
            counts["bad"] += 1
            continue
        try:
            header = unpack(message.frames)
            run, seq = highest.get(message.topic, (None, 0))
            if header["run"] != run:
                counts["runs"] += 1
                seq = header["seq"] - 1
            counts["lost"] += max(0, header["seq"] - seq - 1)
            highest[message.topic] = header["run"], max(seq, header["seq"])
            if message.topic in sources:
                decode_observations(channels, sources[message.topic], message.frames)
            elif message.topic.startswith(ACT):
                decode_actuation(message.topic.removeprefix(ACT), message.frames)
        except BadPacket:
            counts["bad"] += 1
    return {
        "format": FORMAT,
        "files": len(recording.files),
        "bytes": sum(path.stat().st_size for path in recording.files),
        "craft": channels.names,
        "first_arrival_ns": first_ns,
        "duration_s": (last_ns - first_ns) / 1e9,
        "topics": {topic: dict(counts) for topic, counts in sorted(topics.items())},
        "skipped": recording.skipped,
    }


def write_recording(messages: Iterable[Recorded], formation_toml: str, folder: Path) -> int:
    """Write whole, indexed files into a folder that holds none yet. Returns the number of messages."""
    require_no_recording(folder)
    count = 0
    with RecordingWriter(folder, formation_toml) as writer:
        for message in messages:
            writer.add(message.frames, message.arrival_ns, message.intruder)
            count += 1
    return count


def import_tables(
    observations: Path, truth: Path | None, formation: Formation, folder: Path, aids: Path | None = None
) -> int:
    require_no_recording(folder)
    if folder.resolve() != observations.resolve().parent:
        require_no_tables(folder)
    streams: list[Iterator[Recorded]] = []
    if truth is not None:
        poses = read_poses(truth, formation.names)
        rows = (poses.truth(row) for row in range(len(poses)))
        packed = (
            (t.time_ns, pack("", 0, seq, t.time_ns, {"states": t.states(formation.names)}))
            for seq, t in enumerate(rows)
        )
        streams.append(Recorded(TRUTH, [TRUTH.encode(), data], max(time_ns, 0)) for time_ns, data in packed)
    streams.append(table_messages(observations, formation, aids))
    return write_recording(heapq.merge(*streams, key=lambda message: message.arrival_ns), to_toml(formation), folder)


def export_tables(recording: Recording, formation: Formation, folder: Path) -> list[Path]:
    """An earlier export in the folder is replaced as a set, once the new one is whole."""
    beside_recording = recording.files[0].resolve().parent == folder.resolve()
    if not beside_recording:
        require_no_recording(folder)
    earlier = earlier_output(folder, formation, None, keep=["scenario.toml"] if beside_recording else [])
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".aff-", dir=folder) as drafts:
        tables = _write_tables(recording, formation, Path(drafts))
        for path in earlier:
            path.unlink()
        written = [path.rename(folder / path.name) for path in tables if not (folder / path.name).exists()]
    note_output(folder, written)
    return written


def _write_tables(recording: Recording, formation: Formation, folder: Path) -> list[Path]:
    """A table holds one stretch of time, so each time the recording starts again there is a further one."""
    channels, written = Channels(formation), []
    epochs = (epoch for epoch, _ in recorded_epochs(recording, channels))
    for path, stretch in _stretches(epochs, folder, "observations"):
        aids_path, aided = path.with_name(path.name.replace("observations", "aids")), False
        with ObservationWriter(path, formation) as observations, AidWriter(aids_path, formation) as aids:
            for epoch in stretch:
                observations.write(epoch)
                aids.write(epoch)
                aided |= bool(epoch.others)
        written += [path, aids_path] if aided else [path]
    for name, rows in (
        ("estimates", recorded_estimates(recording, channels)),
        ("truth", recorded_truth(recording, channels.names)),
    ):
        for path, stretch in _stretches(rows, folder, name):
            with PoseWriter(path, channels.names, name == "estimates", channels.formation.frame == "earth") as table:
                for poses in batched(channels.names, stretch):
                    table.write(poses)
            written.append(path)
    actuations = recorded_actuations(recording, channels.names)
    if (first := next(actuations, None)) is not None:
        with ActuationWriter(path := folder / "actuators.csv") as commands:
            for name, actuation in itertools.chain([first], actuations):
                commands.write(name, actuation)
        written.append(path)
    (path := folder / "formation.toml").write_text(to_toml(formation), encoding="utf-8")
    return [*written, path]


def _stretches(rows: Iterable[Any], folder: Path, name: str) -> Iterator[tuple[Path, Iterator[Any]]]:
    number, last_ns = 1, None

    def stretch_of(row: Any) -> int:
        nonlocal number, last_ns
        number, last_ns = number + (last_ns is not None and row.time_ns <= last_ns), row.time_ns
        return number

    for index, stretch in itertools.groupby(rows, stretch_of):
        yield folder / (f"{name}.csv" if index == 1 else f"{name}-{index}.csv"), stretch
