"""Where an output goes: a file that is replaced only once the new one is whole, or standard output for `-`."""

import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

STANDARD_OUTPUT = Path("-")
_reserved: list[TextIO] = []


def reserve_standard_output() -> None:
    """From here on, whatever is printed goes to standard error, so that a pipe gets the output alone."""
    if not _reserved:
        _reserved.append(sys.stdout)
        sys.stdout = sys.stderr


@contextmanager
def standard_output_restored() -> Iterator[None]:
    try:
        yield
    finally:
        if _reserved:
            sys.stdout = _reserved.pop()


def standard_output() -> TextIO:
    return _reserved[0] if _reserved else sys.stdout


def draft_of(path: Path) -> Path:
    """Where to write first. The name is one that no file of the user's has."""
    if path.is_file() and not path.is_symlink():
        return path.with_name(f"{path.name}.{secrets.token_hex(6)}.partial")
    return path


def write_file(path: Path, content: str | bytes) -> None:
    data = content.encode() if isinstance(content, str) else content
    if path == STANDARD_OUTPUT:
        standard_output().buffer.write(data)
        standard_output().buffer.flush()
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    if (draft := draft_of(path)) == path:
        path.write_bytes(data)
        return
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
