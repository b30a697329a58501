"""The layout of an OEM or an AEM: its segments, each with its keywords and its data lines."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.errors import InputError
from aff_onboard.text import open_text
from simulator.tables.reader import PADDING

MAX_BYTES = 1 << 27
_MAX_LINE_CHARACTERS, _MAX_WORD_CHARACTERS = 4096, 64
_TITLE_LINES = 100  # within which the version line must stand
_VERSIONS = {"OEM": (1, 2, 3), "AEM": (1, 2)}
_VERSION = re.compile(r"CCSDS_([A-Z]{3})_VERS\s*=\s*(.*)", re.IGNORECASE)
_KEYWORD = re.compile(r"([A-Za-z]\w*)\s*=\s*(.*)")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_SPELLINGS = str.maketrans("−dD", "-ee")  # a word processor's minus, and Fortran's exponent
_LARGEST = 1e15
# For each place in a message, the markers that may come next, and where each leads.
_MARKERS = {
    "header": {"META_START": "metadata"},
    "metadata": {"META_STOP": "data"},
    "data": {"META_START": "metadata", "DATA_START": "marked data", "COVARIANCE_START": "covariance"},
    "marked data": {"DATA_STOP": "end"},
    "covariance": {"COVARIANCE_STOP": "end"},
    "end": {"META_START": "metadata", "COVARIANCE_START": "covariance"},
}
_ANY_MARKER = {marker for markers in _MARKERS.values() for marker in markers}


@dataclass(slots=True)
class Segment:
    path: Path
    kind: str  # OEM or AEM
    version: int
    line: int
    keywords: dict[str, tuple[int, str]] = field(default_factory=dict)  # each one's line and value
    rows: list[tuple[int, str]] = field(default_factory=list)

    @property
    def place(self) -> str:
        return f"{self.path}: line {self.line}"

    def text(self, keyword: str) -> str:
        if keyword not in self.keywords:
            raise InputError(f"{self.place}: this segment has no {keyword}, which an {self.kind} like it needs")
        return self.keywords[keyword][1]

    def word(self, keyword: str, default: str | None = None) -> str:
        return default if default is not None and keyword not in self.keywords else normalised(self.text(keyword))

    def error(self, keyword: str, cause: str) -> InputError:
        line, value = self.keywords[keyword]
        return InputError(f"{self.path}: line {line}: {keyword} = {value[:60]}: {cause}")

    def row_error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}: line {self.rows[row][0]}: {cause}")

    def numbers(self, counts: tuple[int, ...], what: str, power: int = 0) -> Floats:
        """The first `counts[0]` after each date, times ten to the `power` with no loss of digits."""
        values = np.empty((len(self.rows), counts[0]))
        for row, (_, text) in enumerate(self.rows):
            if len(words := text.split()[1:]) not in counts:
                cause = f"{len(words)} numbers after the date, where {what} has {' or '.join(map(str, counts))}"
                raise self.row_error(row, f"{cause}; is the line cut short, or not divided by blanks?")
            for column, word in enumerate(words[: counts[0]]):
                if len(word) > _MAX_WORD_CHARACTERS or not _NUMBER.fullmatch(plain := word.translate(_SPELLINGS)):
                    raise self.row_error(
                        row, f"{word[:40]!r} is not a number" + "; use a decimal point" * ("," in word)
                    )
                values[row, column] = value = float(Decimal(plain).scaleb(power))
                if not math.fabs(value) <= _LARGEST:
                    raise self.row_error(row, f"{word[:40]!r} is beyond ±{_LARGEST / 10**power:g}")
        return values


def normalised(value: str) -> str:
    """In a value, case does not count, and blanks and underscores are alike."""
    return re.sub(r"[\s_]+", "_", value.upper())


def read_segments(path: Path) -> list[Segment]:
    """Of one message, or of several end to end. Raises InputError, naming the line and the cause."""
    segments: list[Segment] = []
    kind, version, place = "", 0, "title"
    for number, line in _lines(path):
        if place == "title" and re.match(r"<(\?xml|(\w+:)?(oem|aem|ndm)\b)", line, re.IGNORECASE):
            raise InputError(f"{path}: is XML, and aff reads only KVN; have the tool write its keyword-value form")
        if (start := _VERSION.fullmatch(line)) and "META_START" in _MARKERS.get(place, _MARKERS["end"]):
            (kind, version), place = _kind_of(start, f"{path}: line {number}"), "header"
        elif place == "title":
            if number > _TITLE_LINES:
                break
        elif (marker := line.upper()) in _MARKERS[place]:
            place = _MARKERS[place][marker]
            if place == "metadata":
                segments.append(Segment(path, kind, version, number))
        elif place in ("data", "marked data") and line[0].isdigit():
            segments[-1].rows.append((number, line))
        elif place in ("header", "metadata") and (pair := _KEYWORD.fullmatch(line)):
            keyword = pair[1].upper()
            if (
                place == "metadata"
                and pair[2]
                and segments[-1].keywords.setdefault(keyword, (number, pair[2]))[1] != pair[2]
            ):
                raise InputError(f"{path}: line {number}: {keyword} has another value earlier in this segment")
        elif place != "covariance" or marker in _ANY_MARKER:
            content = {"header": "KEYWORD = value, ", "metadata": "KEYWORD = value, ", "end": "", "covariance": ""}
            expected = f"{content.get(place, 'a dated line, ')}{', '.join(_MARKERS[place])} or COMMENT"
            raise InputError(f"{path}: line {number}: {line[:40]!r} stands where {expected} belongs")
    if place == "title":
        raise InputError(f"{path}: no OEM or AEM, since it does not begin with CCSDS_OEM_VERS or CCSDS_AEM_VERS")
    if place not in ("data", "end"):
        raise InputError(f"{path}: ends before its {next(iter(_MARKERS[place]))}; was the file cut short?")
    for segment in segments:
        if not segment.rows:
            raise InputError(f"{segment.place}: this segment has no data lines; was the file cut short?")
    return segments


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    with open_text(path, MAX_BYTES) as file:
        for number, raw in enumerate(iter(lambda: file.readline(_MAX_LINE_CHARACTERS), ""), 1):
            line = raw.strip(PADDING + "\n\f")
            if len(raw) == _MAX_LINE_CHARACTERS and not line.startswith("<"):  # XML may be all one line
                raise InputError(f"{path}: line {number}: longer than the limit of {_MAX_LINE_CHARACTERS} characters")
            if line and not line.upper().startswith(("COMMENT", "#")):
                yield number, line


def _kind_of(start: re.Match[str], place: str) -> tuple[str, int]:
    if (kind := start[1].upper()) not in _VERSIONS:
        raise InputError(f"{place}: a CCSDS {kind}, and aff reads only OEM and AEM; have the tool write one of those")
    if not (number := re.fullmatch(r"(\d)(\.\d+)?", start[2])) or int(number[1]) not in _VERSIONS[kind]:
        raise InputError(f"{place}: an {kind} of version {start[2][:20]}; aff reads 1.0 to {_VERSIONS[kind][-1]}.0")
    return kind, int(number[1])
