"""Fitting text and tables to a terminal without breaking a word, which may be a key, a path or a number to copy."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderableType, RenderResult
from rich.segment import Segment
from rich.table import Table
from rich.text import Text

_GAP, _INDENT = 2, 4


def wrapped(text: Text, width: int) -> list[Text]:
    """A word that is longer than the width has a line to itself."""
    plain, start, breaks = text.plain, 0, []
    for word in re.finditer(r"\S+", plain):
        if cell_len(plain[start : word.end()]) > width and plain[start : word.start()].strip():
            breaks.append(start := word.start())
    lines = list(text.divide(breaks))
    for line in lines[:-1]:
        line.rstrip()
    return lines


class WordConsole(Console):
    """A word that is wider than the terminal runs on, and the terminal wraps it so that it can still be copied."""

    def print(self, *objects: Any, **options: Any) -> None:
        if objects and all(isinstance(each, str) for each in objects) and not options.get("soft_wrap"):
            lines = options.pop("sep", " ").join(objects).split("\n")
            objects = (Text("\n").join(part for line in lines for part in wrapped(Text(line), self.width)),)
            options["soft_wrap"] = True
        super().print(*objects, **{"crop": False, **options})

    def render_lines(
        self, renderable: RenderableType, options: ConsoleOptions | None = None, **more: Any
    ) -> list[list[Segment]]:
        """A view that is redrawn in place is cut to the terminal, and a folded word is better than a cut one."""
        return super().render_lines(renderable, (options or self.options).update(overflow="fold"), **more)


class WordTable(Table):
    """No column is narrower than its longest word. If they do not fit so, each row becomes a paragraph."""

    def __init__(self, header: Sequence[Text], rows: Sequence[Sequence[Text]], title: Text, left: int) -> None:
        super().__init__()
        self._heading, self._left = title, left
        self._lines = [[*row, *[Text()] * (len(header) - len(row))] for row in (header, *rows)]

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        if self._heading:
            yield from _uncut(self._heading, console, options)
        if (widths := self._widths(options.max_width)) is None:
            for line in self._paragraphs(options.max_width):
                yield from _uncut(line, console, options)
            return
        header, *rows = (
            [Text("\n").join(wrapped(cell, width)) for cell, width in zip(line, widths, strict=True)]
            for line in self._lines
        )
        grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True, padding=(0, 1, 0, 0))
        for index, name in enumerate(header):
            grid.add_column(name, justify="left" if index < self._left else "right", overflow="fold")
        for row in rows:
            grid.add_row(*row)
        yield grid

    def _widths(self, room: int) -> list[int] | None:
        columns = list(zip(*self._lines, strict=True))
        widths = [max(1, *(cell.cell_len for cell in column)) for column in columns]
        least = [max([1, *(cell_len(word) for cell in column for word in cell.plain.split())]) for column in columns]
        for _ in range(sum(widths) + _GAP * (len(widths) - 1) - room):
            if not (loose := [index for index, width in enumerate(widths) if width > least[index]]):
                return None
            widths[max(loose, key=widths.__getitem__)] -= 1
        return widths

    def _paragraphs(self, room: int) -> Iterator[Text]:
        """A number takes its column's name along. A cell starts a new line unless all of it fits on the last."""
        header, *rows = self._lines
        for row in rows:
            lines: list[Text] = []
            for index, (name, cell) in enumerate(zip(header, row, strict=True)):
                if not cell:
                    continue
                shown = Text.assemble(name, ": ", cell) if name and index >= self._left else cell
                if lines and lines[-1].cell_len + _GAP + shown.cell_len <= room:
                    lines[-1] = Text.assemble(lines[-1], " " * _GAP, shown)
                    continue
                for part in wrapped(shown, room - _INDENT):
                    indent = min(_INDENT, max(0, room - part.cell_len)) if lines else 0
                    lines.append(Text.assemble(" " * indent, part))
            yield from lines


def _uncut(line: Text, console: Console, options: ConsoleOptions) -> RenderResult:
    if options.overflow == "fold":
        yield line
    else:
        yield from console.render(line, options.update(overflow="ignore", no_wrap=True))
