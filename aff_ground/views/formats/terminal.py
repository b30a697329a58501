"""Tables for a terminal, in which no cell is ever taken for markup or an escape sequence."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

from rich.table import Table
from rich.text import Text

from aff_ground.views.formats.wrapping import WordConsole, WordTable
from aff_onboard.errors import printable

console = WordConsole(markup=False, highlight=False, emoji=False)


def table(header: Sequence[str], rows: Iterable[Sequence[str | Text]], title: str = "", left: int = 1) -> Table:
    """The first `left` columns hold words; the rest hold numbers."""
    cells = [[cell if isinstance(cell, Text) else Text(printable(cell, 1000)) for cell in row] for row in rows]
    return WordTable([Text(printable(name)) for name in header], cells, Text(printable(title, 1000), "bold"), left)


def number(value: float | None, decimals: int) -> str:
    return "–" if value is None or not math.isfinite(value) else f"{value:z.{decimals}f}"


def print_json(data: Any) -> None:
    print(json.dumps(_plain(data), indent=2, allow_nan=False))


def _plain(data: Any) -> Any:
    """JSON has no NaN, and knows no arrays."""
    if hasattr(data, "tolist"):
        data = data.tolist()
    if isinstance(data, dict):
        return {key: _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
