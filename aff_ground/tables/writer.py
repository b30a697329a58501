"""Writing a table so that a failure destroys nothing."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import Self

from pydantic_core import to_json

from aff_ground.tables.destination import STANDARD_OUTPUT, draft_of, standard_output
from aff_onboard.arrays import Floats, Ints
from aff_onboard.errors import InputError, RunError


class TableWriter:
    """A file that exists already is replaced only once the new one is whole. Craft names need no quoting."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self.path = path
        self._draft = path if path == STANDARD_OUTPUT else draft_of(path)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = (
                standard_output() if path == STANDARD_OUTPUT else self._draft.open("w", encoding="utf-8", newline="")
            )
            self._close = self._file.flush if path == STANDARD_OUTPUT else self._file.close
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None
        self.write_lines([",".join(columns)])

    def write_lines(self, lines: Iterable[str]) -> None:
        with self._reporting():
            self._file.write("".join(line + "\n" for line in lines))

    def flush(self) -> None:
        with self._reporting():
            self._file.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if kind is None:
            with self._reporting():
                self._close()
                if self._draft != self.path:
                    self._draft.replace(self.path)
        else:
            with suppress(OSError):
                self._close()
            if self._draft != self.path:
                self._draft.unlink()

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            raise RunError(f"{self.path}: {error.strerror}") from None


def cells_of(values: Floats | Ints) -> list[str]:
    """Each row as cells that read back to the same doubles, and empty for NaN."""
    return to_json(values.tolist()).decode()[2:-2].replace("NaN", "").split("],[")  # five times as fast as repr
