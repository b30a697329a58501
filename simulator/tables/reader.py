"""The one table reader: finds the header and the delimiter of a file as people save them, and yields columns."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

from aff_onboard.errors import InputError
from aff_onboard.text import open_text
from simulator.tables.units import is_units_row

MAX_LINE_CHARACTERS = 1 << 16
_HEADER_LINES = 100  # within which the header must stand
_BLOCK_ROWS = 4096
_BLOCK_CHARACTERS = 1 << 18
_DELIMITERS = ",;\t| "
PADDING = " \t\xa0\u202f\u200b\ufeff\x1a"

_Columns = tuple[Sequence[int], Sequence[Sequence[str]]]  # line numbers, and the cells by column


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
        found = False
        for numbers, columns in _columns(file, path, header_line, delimiter, header, wanted):
            found = True
            yield Block(path, numbers, {name: columns[index] for name, index in wanted.items()})
        if not found:
            raise InputError(f"{path}: no rows under the header on line {header_line}")


def _columns(
    file: TextIO, path: Path, line: int, delimiter: str, header: list[str], wanted: dict[str, int]
) -> Iterator[_Columns]:
    """While the text is plain rows of the right width, splitting it whole is several times quicker than by rows."""
    stride = len(header) + 1
    while text := file.read(_BLOCK_CHARACTERS) + file.readline(MAX_LINE_CHARACTERS):
        count, cells = text.count("\n"), text.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
        plain = '"' not in text and len(cells) == count * stride + 1 and not cells.pop() and delimiter != " "
        if not (
            plain and set(cells[stride - 1 :: stride]) == {"\n"} and all(c[:1].isdigit() for c in set(cells[::stride]))
        ):
            rest = itertools.chain(_lines(io.StringIO(text), path, line), _lines(file, path, line + count))
            yield from _columns_by_rows(
                csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True),
                path,
                line,
                header,
                wanted,
            )
            return
        yield range(line + 1, line + 1 + count), [cells[index::stride] for index in range(len(header))]
        line += count


def _columns_by_rows(
    reader: Any, path: Path, line: int, header: list[str], wanted: dict[str, int]
) -> Iterator[_Columns]:
    while True:
        try:
            numbered = [(line + reader.line_num, row) for row in itertools.islice(reader, _BLOCK_ROWS)]
        except csv.Error as error:
            raise InputError(f"{path}: line {line + reader.line_num}: bad quoting: {error}") from None
        if not numbered:
            return
        if numbered := [(n, row) for n, row in numbered if _is_data(row, header, wanted, f"{path}: line {n}")]:
            numbers, rows = zip(*numbered, strict=True)
            yield numbers, list(zip(*rows, strict=False))


def has_columns(path: Path, columns: Sequence[str]) -> bool:
    with open_text(path) as file:
        try:
            return bool(_find_header(_lines(file, path), path, columns))
        except InputError:
            return False


def _lines(file: TextIO, path: Path, before: int = 0) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS), ""), before + 1):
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
    if stem := re.match(r"(range|phase)(?=_[a-z]+$)|orbit_v?[xyz]", name):
        for column in sorted(unknown):
            if re.fullmatch(rf"{stem[0]}(_(m|mm|cm|km|km_s|cyc|cycle|cycles|rad|deg))?", column):
                raise InputError(f"{place}: no column {name}, but one named {column}; check its unit, and rename it")


def _is_data(row: list[str], header: list[str], wanted: dict[str, int], place: str) -> bool:
    if len(row) == len(header) and row[0][:1].isdigit():
        return True
    cells = [cell.strip(PADDING) for cell in row]
    if not any(cells) or cells[0].startswith("#") or [_column_name(cell) for cell in cells] == header:
        return False
    if is_units_row({name: cells[index] for name, index in wanted.items() if index < len(cells)}, place):
        return False
    if any(cells[len(header) :]):
        raise InputError(
            f"{place}: {len(row)} cells under a header of {len(header)}; decimal commas, or a stray delimiter?"
        )
    if len(row) <= max(wanted.values()):
        raise InputError(
            f"{place}: {len(row)} cells under a header of {len(header)}; is the line cut short, or not a row at all?"
        )
    return True
