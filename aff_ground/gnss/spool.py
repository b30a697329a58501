"""One receiver's epochs from all its files, kept on disk until it is known which signals to send."""

import marshal
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from aff_ground.gnss import codes
from aff_ground.gnss.ephemerides import Ephemerides
from aff_ground.gnss.files import read_receiver
from aff_ground.gnss.records import OTHER_SYSTEMS, Measurements, Reading
from aff_onboard.errors import InputError


class Spool:
    """In time order, whatever that of the files. Of two epochs with one tag, the first is kept."""

    def __init__(self, paths: Sequence[Path], ephemerides: Ephemerides, store: IO[bytes]) -> None:
        self._store = store
        self._places: dict[int, tuple[int, int]] = {}
        self.tally: codes.Tally = {}
        self.other_systems: set[str] = set()
        self.repeated = 0
        for path in paths:
            for measurements in read_receiver(path, ephemerides, self.other_systems):
                self._add(measurements)
        if not self.tally:
            others = ", ".join(OTHER_SYSTEMS[letter] for letter in sorted(self.other_systems))
            raise InputError(f"{paths[0]}: holds no range of GPS, Galileo or QZSS" + f", only {others}" * bool(others))
        self.tags_ns = sorted(self._places)

    def __iter__(self) -> Iterator[Measurements]:
        for tag_ns in self.tags_ns:
            start, size = self._places[tag_ns]
            self._store.seek(start)
            readings, after_break = marshal.loads(self._store.read(size))
            yield Measurements(tag_ns, list(map(Reading._make, readings)), after_break)

    def _add(self, measurements: Measurements) -> None:
        tag_ns, readings, after_break = measurements
        if tag_ns in self._places:
            self.repeated += 1
            return
        codes.count(self.tally, readings)
        data = marshal.dumps((list(map(tuple, readings)), after_break))
        self._places[tag_ns] = self._store.tell(), len(data)
        self._store.write(data)
