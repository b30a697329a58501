"""From a table's text to numbers, times and flags. What could mean two things is an error, never a guess."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import TypeVar

import numpy as np
from pydantic_core import from_json

from aff_onboard.arrays import NS_PER_S, Floats, Ints
from aff_onboard.epoch import MAX_TIME_NS
from aff_onboard.errors import InputError
from simulator.tables.reader import PADDING, Block

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "nil", "-", "–", "—"}
_FLAGS = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_ISO = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(?:[.,](\d+))? ?(Z|UTC|[+-]\d\d(?::?\d\d)?)?", re.IGNORECASE)
MAX_CELL_CHARACTERS = 256
_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

Value = TypeVar("Value")


class Cells:
    """Converts the blocks of one table, learning from them whether its decimal mark is a point or a comma."""

    def __init__(self, decimal_columns: Sequence[str]) -> None:
        self._decimal_columns = decimal_columns
        self._mark: str | None = None
        self._time_kind: str | None = None

    def numbers(self, block: Block, column: str, limit: float = 1e15) -> Floats:
        """NaN where a cell, or the whole column, is missing."""
        if column not in block.columns:
            return np.full(len(block.lines), np.nan)
        self._learn_mark(block)
        values = self._plain_numbers(block.columns[column])
        if values is None:
            values = np.array(convert(block, column, lambda cell: float(self._decimal(cell) or "nan")))
        for row in np.flatnonzero(np.abs(values) > limit)[:1]:
            raise block.error(row, f"{column}: {block.columns[column][row][:40]!r} is beyond ±{limit:g}")
        return values

    def times_ns(self, block: Block, column: str = "time_s") -> Ints:
        self._learn_mark(block)
        return np.array(convert(block, column, self.time_ns), dtype=np.int64)

    def whole(self, cell: str) -> int:
        """A count such as an antenna's number, which a spreadsheet may have saved as 1.0."""
        if not (match := re.fullmatch(r"\+?(\d{1,9})([.,]0+)?", cell)):
            raise ValueError("is not a whole number")
        return int(match[1])

    def flag(self, cell: str) -> int:
        if cell.lower() in _MISSING or cell.lower() in _FLAGS:
            return _FLAGS.get(cell.lower(), 0)
        if not re.fullmatch(r"[01]([.,]0+)?", cell):
            raise ValueError("is not 0, 1, TRUE or FALSE")
        return int(cell[0])

    def _plain_numbers(self, cells: Sequence[str]) -> Floats | None:
        """The quick way, for the usual table."""
        if not (joined := "".join(cells)):
            return np.full(len(cells), np.nan)
        if self._mark == "," or "_" in joined or not joined.isascii():
            return None
        filled = cells if all(cells) else [cell or "NaN" for cell in cells]
        if not joined.encode().translate(None, b"0123456789.+-eE"):
            with suppress(ValueError, OverflowError):  # JSON has no .5, 5. or +5
                return np.array(from_json(f"[{','.join(filled)}]"), dtype=float)  # four times as fast as float()
        try:
            return np.array(filled, dtype=float)
        except ValueError:
            return None

    def _learn_mark(self, block: Block) -> None:
        for column in self._decimal_columns if self._mark is None else ():
            for cell in map(_trimmed, block.columns.get(column, ())):
                marks = [c for c in cell if c in ".,"]
                if (
                    marks
                    and marks.count(marks[-1]) == 1
                    and not _COULD_BE_THOUSANDS.fullmatch(cell)
                    and ":" not in cell
                ):
                    self._mark = marks[-1]
                    return

    def _decimal(self, cell: str) -> str | None:
        """The cell as Python writes a number; None if it is missing."""
        if cell.lower() in _MISSING:
            return None
        mark, other = (",", ".") if self._mark == "," else (".", ",")
        text = cell.replace("−", "-")
        if self._mark != "." and _COULD_BE_THOUSANDS.fullmatch(text) and other in text:
            raise ValueError(f"is ambiguous: its {other!r} could mark decimals or thousands")
        if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other}'’ \xa0\u202f]\d{{3}})+([{mark}]\d*)?", text):
            if other in text and mark not in text and text.count(other) == 1:
                raise ValueError(f"is ambiguous: its {other!r} could mark decimals or thousands")
            text = re.sub(rf"[{other}'’ \xa0\u202f]", "", text)
        if other in text and _PLAIN.fullmatch(text.replace(other, ".")):
            raise ValueError(f"has {other!r} for its decimal mark, but the table uses {mark!r}")
        if not _PLAIN.fullmatch(text := text.replace(mark, ".")):
            raise ValueError("is not a number")
        return text

    def time_ns(self, cell: str) -> int:
        if cell.isascii() and cell.isdigit() and len(cell) < 30:
            kind, time_ns = "seconds", int(cell) * NS_PER_S
        elif iso := _ISO.fullmatch(cell):
            kind = "ISO 8601 times with a zone" if iso[3] else "ISO 8601 times with no zone"
            zone = "Z" if not iso[3] or iso[3].upper() in ("Z", "UTC") else iso[3]
            try:
                whole_s = (datetime.fromisoformat(iso[1] + zone) - _UNIX_EPOCH) // timedelta(seconds=1)
            except ValueError as error:
                raise ValueError(f"is no date: {error}") from None
            time_ns = whole_s * NS_PER_S + int((iso[2] or "").ljust(9, "0")[:9])
        elif re.search(r"\d[:/]\d|\d-\d+-\d|\d\.\d+\.\d", cell):
            raise ValueError("is not a time that can be read one way only: write seconds, or 2030-01-31T12:00:00.5Z")
        elif (text := self._decimal(cell)) is None:
            raise ValueError("is missing, and every row needs its time")
        else:
            kind, time_ns = "seconds", int(Decimal(text).scaleb(9).to_integral_value())
        if abs(time_ns) > MAX_TIME_NS:
            raise ValueError("is beyond ±9.2e9 s: is it in seconds?")
        self._time_kind = self._time_kind or kind
        if kind != self._time_kind:
            raise ValueError(f"is unlike the {self._time_kind} above it")
        return time_ns


def convert(block: Block, column: str, read: Callable[[str], Value]) -> list[Value]:
    """Each distinct cell is read once. A ValueError from `read` completes a sentence that begins with the cell."""
    cells, values = block.columns[column], {}
    for cell in dict.fromkeys(cells):
        try:
            if len(text := _trimmed(cell)) > MAX_CELL_CHARACTERS:
                raise ValueError(
                    f"begins a cell of {len(text)} characters, and the limit is {MAX_CELL_CHARACTERS}; "
                    "is a delimiter or a line end missing?"
                )
            values[cell] = read(text)
        except ValueError as error:
            raise block.error(cells.index(cell), f"{column}: {cell[:40]!r} {error}") from None
    return list(map(values.__getitem__, cells))


def parse_time_ns(text: str) -> int:
    """A time on the command line, written as in a table."""
    try:
        return Cells(()).time_ns(text)
    except ValueError as error:
        raise InputError(f"{text!r} {error}") from None


def format_time(time_ns: int) -> str:
    """Seconds, with every digit that is not zero."""
    whole, fraction = divmod(abs(time_ns), NS_PER_S)
    return f"{'-' * (time_ns < 0)}{whole}.{fraction:09d}".rstrip("0").rstrip(".")


def _trimmed(cell: str) -> str:
    """Without padding, or what a spreadsheet puts round a value to keep it as text."""
    cell = cell.strip(PADDING)
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")
