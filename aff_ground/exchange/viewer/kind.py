"""Knowing a viewer's file by its content, with no need of the library that wrote it."""

from pathlib import Path

from aff_ground.tables.kinds import Kind

METADATA = "aff foxglove"  # the name of the file's first record


def _is_view(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(256)
    return head.startswith(b"\x89MCAP") and len(METADATA).to_bytes(4, "little") + METADATA.encode() in head


VIEW = Kind("a viewer's file", _is_view, "a recording")
