"""One receiver's epochs from all its files, kept on disk until it is known which signals to send."""

import marshal
import os
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from aff_ground.gnss import codes
from aff_ground.gnss.ephemerides import Ephemerides
from aff_ground.gnss.files import read_receiver
from aff_ground.gnss.records import OTHER_SYSTEMS, Measurements, Reading
from aff_onboard.errors import InputError


class Spool:
    """In time order, whatever that of the files. Of two epochs with one tag, the first is kept."""

    def __init__(self, paths: Sequence[Path], ephemerides: Ephemerides, store: IO[bytes]) -> None:
        self._store, index = store, array("q")
        self.tally: codes.Tally = {}
        self.other_systems: set[str] = set()
        store.seek(0, os.SEEK_END)
        for path in paths:
            for tag_ns, readings, after_break in read_receiver(path, ephemerides, self.other_systems):
                codes.count(self.tally, readings)
                start = store.tell()
                index.extend((tag_ns, start, store.write(marshal.dumps((list(map(tuple, readings)), after_break)))))
        if not self.tally:
            others = ", ".join(OTHER_SYSTEMS[letter] for letter in sorted(self.other_systems))
            raise InputError(f"{paths[0]}: holds no range of GPS, Galileo or QZSS" + f", only {others}" * bool(others))
        rows = np.frombuffer(index, np.int64).reshape(-1, 3)
        self._rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
        self.tags_ns, self.repeated = self._rows[:, 0], len(rows) - len(self._rows)

    def __iter__(self) -> Iterator[Measurements]:
        for row in self._rows:
            tag_ns, start, size = row.tolist()
            self._store.seek(start)
            readings, after_break = marshal.loads(self._store.read(size))
            yield Measurements(tag_ns, list(map(Reading._make, readings)), after_break)
