"""A campaign's finished runs, a line of JSON each, so that an interrupt loses only the runs in hand."""

import json
from pathlib import Path
from typing import Any

from aff_onboard.errors import InputError

_HEADER = '{"aff_campaign": 1}\n'


class Journal:
    def __init__(self, path: Path | None) -> None:
        self.results: dict[tuple[str, int], dict[str, Any]] = {}
        self._file = None
        if path is None:
            return
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            text = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
            if text and not text.startswith(_HEADER):
                raise InputError(f"{path}: exists, and is not a campaign's journal")
            self._file = path.open("a", encoding="utf-8")
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        self._file.write(_HEADER if not text else "" if text.endswith("\n") else "\n")
        for line in text.splitlines()[1:]:
            try:
                run = json.loads(line)
                self.results[run["case"], run["seed"]] = run["score"]
            except (ValueError, KeyError, TypeError):
                continue  # cut by a crash: that run is made again

    def add(self, run: tuple[str, int], score: dict[str, Any]) -> None:
        self.results[run] = score
        if self._file is not None:
            self._file.write(json.dumps({"case": run[0], "seed": run[1], "score": score}) + "\n")
            self._file.flush()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
