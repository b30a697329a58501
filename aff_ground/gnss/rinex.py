"""What RINEX's observation and navigation files share: numbered lines, a first line, and damage to pass over."""

import logging
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from aff_onboard.errors import InputError

FIRST_LABEL, LAST_LABEL = "RINEX VERSION / TYPE", "END OF HEADER"
_LONGEST_LINE, _LONGEST_BLOCK = 4096, 5000

log = logging.getLogger(__name__)


class Block(NamedTuple):
    """A header, an epoch or an ephemeris."""

    number: int  # of its first line
    lines: list[str]
    is_last: bool


def label_of(line: str) -> str:
    return line[60:].strip()


def version_of(path: Path, line: str) -> float:
    try:
        version = float(line[:9])
    except ValueError:
        version = 0.0
    if label_of(line) != FIRST_LABEL or not version:
        raise InputError(
            f"{path}: its first line is not in RINEX's fixed columns; use the file as it was first written"
        )
    if not 2 <= version < 5:
        raise InputError(f"{path}: is RINEX {version:g}; convert it to version 2, 3 or 4")
    return version


def lines_of(chunks: Iterable[bytes]) -> Iterator[str]:
    rest = b""
    for chunk in chunks:
        lines = (rest + chunk).splitlines(keepends=True)
        rest = lines.pop()[-_LONGEST_LINE:] if lines and not lines[-1].endswith(b"\n") else b""
        yield from (line[:_LONGEST_LINE].decode("latin-1").rstrip("\r\n") for line in lines)
    if rest := rest.rstrip(b"\r\0\x1a"):
        yield rest.decode("latin-1")


def blocks_of(path: Path, lines: Iterable[str], starts: Callable[[str], object]) -> Iterator[Block]:
    """Each header is given out before the lines after it are tried with `starts`. Files may have been joined."""
    block: list[str] = []
    first, in_header, has_header = 0, False, False
    for number, line in enumerate(lines, 1):
        line = line.removeprefix("\xef\xbb\xbf")
        if FIRST_LABEL in line or (has_header and not in_header and starts(line)):
            if has_header and any(block):
                yield Block(first, block, False)
            block, first, in_header = [], number, FIRST_LABEL in line
        if len(block) < _LONGEST_BLOCK:
            block.append(line)
        if in_header and LAST_LABEL in line:
            yield Block(first, block, False)
            block, first, in_header, has_header = [], number + 1, False, True
    if not has_header:
        raise InputError(f"{path}: has no {LAST_LABEL}: it is cut short, or its header is damaged; fetch it again")
    if any(block):
        yield Block(first, block, True)


class Damage:
    """Records that could not be read, told once for a file."""

    def __init__(self, path: Path, record: str) -> None:
        self._path, self._record = path, record
        self._count, self._first = 0, ""

    def note(self, block: Block, cause: object) -> None:
        if block.is_last:
            log.warning(
                "warning: %s: is cut short or damaged in its last %s, from line %d; using what comes before",
                *(self._path, self._record, block.number),
            )
        else:
            self._count, self._first = self._count + 1, self._first or f"line {block.number}: {cause}"

    def tell(self) -> None:
        if self._count:
            log.warning(
                "warning: %s: left out %d damaged %s record(s); the first starts at %s",
                *(self._path, self._count, self._record, self._first),
            )
