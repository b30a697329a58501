"""A campaign's finished runs, a line of JSON each, so that an interrupt loses only the runs in hand."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from aff_onboard.errors import InputError

Run = tuple[str, int]  # its case's key, and its seed
_HEADER = b'{"aff_campaign": 1}\n'


class Journal:
    def __init__(self, path: Path | None) -> None:
        self._file = None
        if path is None:
            return
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("a+b")
            self._file.seek(0)
            head = self._file.readline(len(_HEADER) + 1).replace(b"\r\n", b"\n")
        except OSError as error:
            raise InputError(f"{path}: {error.strerror or error}") from None
        if not head:
            self._file.write(_HEADER)
        elif head != _HEADER:
            self.close()
            raise InputError(f"{path}: exists, and is not a campaign's journal")
        else:
            self._file.seek(-1, 2)
            if self._file.read(1) != b"\n":
                self._file.write(b"\n")

    def earlier(self) -> Iterator[tuple[Run, dict[str, Any]]]:
        """Read them all before adding any."""
        if self._file is None:
            return
        self._file.seek(0)
        for line in self._file:
            try:
                entry = json.loads(line)
                run, result = (str(entry["case"]), int(entry["seed"])), dict(entry["score"])
            except (ValueError, KeyError, TypeError):
                continue  # the header, or cut by a crash: that run is made again
            yield run, result

    def add(self, run: Run, result: dict[str, Any]) -> None:
        if self._file is not None:
            line = json.dumps({"case": run[0], "seed": run[1], "score": result}, separators=(",", ":"))
            self._file.write(line.encode() + b"\n")
            self._file.flush()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
