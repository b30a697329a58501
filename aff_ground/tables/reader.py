"""The one table reader: finds the header and the delimiter of a file as people save them, and yields columns."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from aff_onboard.errors import InputError
from aff_onboard.text import open_text

MAX_LINE_CHARACTERS = 1 << 16
_HEADER_LINES = 100  # within which the header must stand
_BLOCK_ROWS = 4096
_DELIMITERS = ",;\t| "
PADDING = " \t\xa0\u202f\u200b\ufeff\x1a"


@dataclass(frozen=True, slots=True)
class Block:
    """Some rows of a table, as text, by column."""

    path: Path
    lines: Sequence[int]
    columns: dict[str, Sequence[str]]

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}: line {self.lines[row]}: {cause}")


def read_blocks(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Iterator[Block]:
    """Raises InputError, naming the line and the cause. An optional column that is absent is not in the blocks."""
    with open_text(path) as file:
        lines = _lines(file, path)
        header_line, delimiter, header = _find_header(lines, path, required)
        wanted = {name: header.index(name) for name in (*required, *optional) if name in header}
        for name in wanted:
            if header.count(name) > 1:
                raise InputError(f"{path}: line {header_line}: two columns are named {name}")
        for name in set(optional) - set(header):
            _refuse_near_miss(name, set(header) - {*required, *optional}, f"{path}: line {header_line}")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        found = False
        while True:
            try:
                numbered = [(header_line + reader.line_num, row) for row in itertools.islice(reader, _BLOCK_ROWS)]
            except csv.Error as error:
                raise InputError(f"{path}: line {header_line + reader.line_num}: bad quoting: {error}") from None
            if not numbered:
                break
            # A row of the right width that begins with a digit needs no closer look.
            numbered = [
                (line, row)
                for line, row in numbered
                if (len(row) == len(header) and row[0][:1].isdigit())
                or _is_data(row, header, max(wanted.values()), f"{path}: line {line}")
            ]
            if numbered:
                found = True
                numbers, rows = zip(*numbered, strict=True)
                columns = list(zip(*rows, strict=False))
                yield Block(path, numbers, {name: columns[index] for name, index in wanted.items()})
        if not found:
            raise InputError(f"{path}: no rows under the header on line {header_line}")


def has_columns(path: Path, columns: Sequence[str]) -> bool:
    with open_text(path) as file:
        try:
            return bool(_find_header(_lines(file, path), path, columns))
        except InputError:
            return False


def _lines(file: TextIO, path: Path) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS), ""), 1):
        if len(line) == MAX_LINE_CHARACTERS:
            raise InputError(f"{path}: line {number}: longer than the limit of {MAX_LINE_CHARACTERS} characters")
        yield line


def _column_name(cell: str) -> str:
    """`Range (m)`, `range m` and `RANGE_M` are all range_m."""
    return re.sub(r"[\W_]+", "_", cell.lower()).strip("_")


def _find_header(lines: Iterator[str], path: Path, required: Sequence[str]) -> tuple[int, str, list[str]]:
    closest: tuple[int, int, list[str]] = (0, 1, [])
    for number, line in enumerate(itertools.islice(lines, _HEADER_LINES), 1):
        for delimiter in _DELIMITERS:
            header = [
                _column_name(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            ]
            matches = len(set(required) & set(header))
            if matches == len(required) and not (delimiter == " " and line.lstrip().startswith("#")):
                return number, delimiter, header
            closest = max(closest, (matches, number, header), key=lambda candidate: candidate[0])
    matches, number, header = closest
    if not matches or matches == len(required):
        raise InputError(f"{path}: no header with the columns {', '.join(required)} in the first {_HEADER_LINES} lines")
    missing = next(name for name in required if name not in header)
    raise InputError(f"{path}: line {number}: no column {missing}; the header has {', '.join(header)}")


def _refuse_near_miss(name: str, unknown: set[str], place: str) -> None:
    """A measurement under another unit's name would otherwise be ignored without a word."""
    stem = name.rpartition("_")[0]
    if stem in ("range", "phase"):
        for column in sorted(unknown):
            if re.fullmatch(rf"{stem}(_(m|mm|cm|km|cyc|cycle|cycles|rad|deg))?", column):
                raise InputError(f"{place}: no column {name}, but one named {column}; check its unit, and rename it")


def _is_data(row: list[str], header: list[str], last_wanted: int, place: str) -> bool:
    cells = [cell.strip(PADDING) for cell in row]
    if not any(cells) or cells[0].startswith("#") or [_column_name(cell) for cell in cells] == header:
        return False
    if any(cells[len(header) :]):
        raise InputError(
            f"{place}: {len(row)} cells under a header of {len(header)}; decimal commas, or a stray delimiter?"
        )
    if len(row) <= last_wanted:
        raise InputError(
            f"{place}: {len(row)} cells under a header of {len(header)}; is the line cut short, or not a row at all?"
        )
    return True
