"""Writing a folder of rotated MCAP files, format 1 (docs/recordings.md)."""

import errno
import json
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, Self

import msgpack
from mcap.opcode import Opcode
from mcap.writer import IndexType, Writer

from aff_ground.recording.folder import require_folder
from aff_ground.recording.schemas import FRAMES_SCHEMA, schema_of
from aff_onboard.errors import InputError, RunError
from aff_onboard.live.topics import BAD

FORMAT = 1
MAGIC = b"\x89MCAP0\r\n"
METADATA = "aff"
FRAMES_ENCODING = "aff-frames"  # a message that was not a topic and one map: all its frames, as an array
# Likewise, a message under another's topic. Earlier readers would believe that topic, if they knew the encoding.
FOREIGN_ENCODING = "aff-foreign-frames"
_MAP_ENCODING = "msgpack"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MAX_CHANNELS = 1000  # in one file: a source can send any topic that its subscribed prefix begins
_MAX_CHUNKS = 3600  # the index holds memory for each, until the file is closed


def _map_of(data: bytes) -> dict[str, Any] | None:
    """None unless it is a map whose keys, at any depth, are text: viewers read MessagePack as they would JSON."""
    try:
        body = msgpack.unpackb(data, object_hook=_with_text_keys)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        return None
    return body if isinstance(body, dict) else None


def _with_text_keys(table: dict[Any, Any]) -> dict[str, Any]:
    if bytes in map(type, table):  # the library refuses every other kind of key
        raise ValueError("a key is not text")
    return table


def _holds_a_chunk(path: Path) -> bool:
    """Messages are in chunks, and a part of one cannot be read."""
    with path.open("rb") as file:
        size, end = path.stat().st_size, file.seek(len(MAGIC))
        while len(head := file.read(9)) == 9:  # a record's kind and length
            end += len(head) + int.from_bytes(head[1:], "little")
            if head[0] == Opcode.CHUNK:
                return end <= size
            file.seek(end)
    return False


class RecordingWriter:
    def __init__(
        self, folder: Path, formation_toml: str, max_bytes: int = 64_000_000, max_age_s: float = 1800.0
    ) -> None:
        self._folder, self._formation_toml = folder, formation_toml
        self._max_bytes, self._max_age_s = max_bytes, max_age_s
        self._file: BinaryIO | None = None
        self._chunks = 0
        self.path = folder
        require_folder(folder)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            numbers = [int(m[1]) for path in folder.iterdir() if (m := re.fullmatch(r"aff-(\d+)\.mcap", path.name))]
        except OSError as error:
            raise InputError(f"{folder}: cannot record here: {error.strerror}") from None
        self._number = max(numbers, default=0)
        with self._reporting():
            self._open()

    def add(self, frames: Sequence[bytes], arrival_ns: int, intruder: str = "") -> None:
        """`intruder`, for a message under another's topic, is the topic of the endpoint that really sent it."""
        with self._reporting():
            if self._file is None:
                self._open()
            topic = frames[0][:200].decode(errors="replace")
            body = _map_of(frames[1]) if len(frames) == 2 and topic.encode() == frames[0] and not intruder else None
            regular, time_ns = body is not None, (body or {}).get("time_ns")
            publish_ns = max(time_ns, 0) if type(time_ns) is int else arrival_ns  # MCAP's times have no sign
            data = frames[1] if regular else msgpack.packb(list(frames))
            encoding = _MAP_ENCODING if regular else FOREIGN_ENCODING if intruder else FRAMES_ENCODING
            self._writer.add_message(self._channel(intruder or topic, encoding), arrival_ns, data, publish_ns)
            self._unflushed = True
            if self._file is not None and (
                self._file.tell() >= self._max_bytes or len(self._channels) >= _MAX_CHANNELS
            ):
                self._finish()

    def flush(self) -> None:
        """Close the open chunk, so that kill -9 cannot lose it, and rotate if that is due."""
        if self._file is not None and self._unflushed:
            with self._reporting():
                self._writer.flush()  # type: ignore[no-untyped-call]
                self._file.flush()
                self._chunks, self._unflushed = self._chunks + 1, False
                old = time.monotonic() - self._opened_s >= self._max_age_s
                if old or self._chunks >= _MAX_CHUNKS or self._file.tell() >= self._max_bytes:
                    self._finish()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._reporting():
            self._finish()

    def _open(self) -> None:
        self._number += 1
        self.path = self._folder / f"aff-{self._number:06d}.mcap"
        self._file = self.path.open("xb")
        chunk_bytes = min(1 << 18, max(4096, self._max_bytes // 4))
        self._writer = Writer(self._file, chunk_bytes, index_types=IndexType.ALL)
        self._writer.start()
        self._writer.add_metadata(METADATA, {"format": str(FORMAT), "formation": self._formation_toml})
        self._file.flush()
        self._channels: dict[tuple[str, str], int] = {}
        self._opened_s, self._chunks, self._unflushed = time.monotonic(), 0, False

    def _channel(self, topic: str, encoding: str) -> int:
        if (topic, encoding) not in self._channels:
            name, schema = (topic, schema_of(topic)) if encoding == _MAP_ENCODING else (BAD + topic, FRAMES_SCHEMA)
            schema_id = self._writer.register_schema(schema["title"], "jsonschema", json.dumps(schema).encode())
            self._channels[topic, encoding] = self._writer.register_channel(name, encoding, schema_id)
        return self._channels[topic, encoding]

    def _finish(self) -> None:
        if self._file is not None:
            self._writer.finish()  # type: ignore[no-untyped-call]
            self._file.close()
            self._file = None

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            kept = "what was written can be read" if self._abandon() else "no message reached this file: it is not kept"
            advice = "; make room, or choose another folder" if error.errno in _NO_ROOM else ""
            raise RunError(f"{self.path}: {error.strerror}; recording stopped, and {kept}{advice}") from None

    def _abandon(self) -> bool:
        """Whether the open file stays. An empty one does not, or each restart on a full disk would add another."""
        file, self._file = self._file, None
        if file is None:
            return False
        with suppress(OSError):
            file.close()
        with suppress(OSError):
            if not _holds_a_chunk(self.path):
                self.path.unlink()
                return False
        return True
