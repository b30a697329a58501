"""Reading a recording: one file or a folder of them, whole, cut or damaged."""

import logging
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import msgpack
from mcap.records import Channel, Chunk, McapRecord, Message, Metadata
from mcap.stream_reader import StreamReader, breakup_chunk

from aff_ground.recording.writer import FOREIGN_ENCODING, FORMAT, FRAMES_ENCODING, MAGIC, METADATA
from aff_onboard.config import validate
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation
from aff_onboard.live.topics import BAD, shown

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Recorded:
    topic: str
    frames: list[bytes]
    arrival_ns: int
    intruder: str = ""  # for a message under another's topic, that of its true sender; `topic` is then `bad/` and this


def is_recording(path: Path) -> bool:
    if path.is_dir() or path.suffix == ".mcap":
        return True
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(MAGIC)) == MAGIC
    except OSError:
        return False


class Recording:
    """Iterating yields the messages in the order they arrived. What cannot be read is logged, and kept in `skipped`."""

    def __init__(self, source: Path) -> None:
        self.source = source
        self.files = sorted(source.glob("*.mcap"), key=_numerically) if source.is_dir() else [source]
        self.skipped: list[str] = []
        if not source.exists():
            raise InputError(f"{source}: No such file or directory")
        if not self.files:
            raise InputError(f"{source}: no .mcap file in this folder")
        found = (
            r for path in self.files for r in self._records(path) if isinstance(r, Metadata) and r.name == METADATA
        )
        metadata = next(found, None)
        if metadata is None:
            raise InputError(f"{source}: not a recording of a formation, or cut before its first message")
        self.formation_toml = metadata.metadata.get("formation", "")

    def formation(self) -> Formation:
        try:
            return validate(Formation, tomllib.loads(self.formation_toml), f"{self.source}: its formation")
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{self.source}: its formation is damaged ({error}); give --formation") from None

    def __iter__(self) -> Iterator[Recorded]:
        foreign: Counter[str] = Counter()
        claimed: dict[str, str] = {}
        for message in self._messages():
            if message.intruder:
                foreign[message.intruder] += 1
                claimed.setdefault(message.intruder, shown(message.frames[0]))
            yield message
        for intruder, count in foreign.items():
            self._skip(
                f"{self.source}: {count} bad messages are not used: the endpoint of {intruder} sent them under topics "
                f"that are not its own, the first under {claimed[intruder]}"
            )

    def _messages(self) -> Iterator[Recorded]:
        for path in self.files:
            channels: dict[int, Channel] = {}
            orphans = 0
            for record in self._records(path):
                if isinstance(record, Channel):
                    channels[record.id] = record
                elif isinstance(record, Message):
                    if (channel := channels.get(record.channel_id)) is None:
                        orphans += 1
                    elif channel.message_encoding == FOREIGN_ENCODING:
                        frames = msgpack.unpackb(record.data)
                        yield Recorded(channel.topic, frames, record.log_time, channel.topic.removeprefix(BAD))
                    elif channel.message_encoding == FRAMES_ENCODING:
                        frames = msgpack.unpackb(record.data)
                        yield Recorded(frames[0][:200].decode(errors="replace"), frames, record.log_time)
                    else:
                        yield Recorded(channel.topic, [channel.topic.encode(), record.data], record.log_time)
            if orphans:
                self._skip(f"{path}: skipped {orphans} messages whose topic was named in a damaged part")

    def _records(self, path: Path) -> Iterator[McapRecord]:
        try:
            file = path.open("rb")
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        with file:
            size, read = path.stat().st_size, 0
            if not MAGIC.startswith(file.read(len(MAGIC))):
                self._skip(f"{path}: skipped, since it is not an MCAP file")
                return
            file.seek(0)
            records = StreamReader(file, emit_chunks=True, record_size_limit=max(size, 1 << 10)).records
            while True:
                # Damaged bytes can make the library raise anything.
                try:
                    record = next(records, None)
                except Exception:
                    self._skip(f"{path}: cut short or damaged; skipped its last {size - read} bytes of {size}")
                    return
                if record is None:
                    return
                start, read = read, file.tell()
                if (
                    isinstance(record, Metadata)
                    and record.name == METADATA
                    and record.metadata.get("format") != str(FORMAT)
                ):
                    raise InputError(
                        f"{path}: of format {record.metadata.get('format')!r}; this release reads format {FORMAT}"
                    )
                try:
                    inner = breakup_chunk(record, validate_crc=True) if isinstance(record, Chunk) else [record]
                except Exception:
                    self._skip(f"{path}: skipped a cut or damaged chunk of {read - start} bytes at byte {start}")
                    continue
                yield from inner

    def _skip(self, what: str) -> None:
        if what not in self.skipped:
            self.skipped.append(what)
            log.warning("%s", what)


def _numerically(path: Path) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]
