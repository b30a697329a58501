"""RTKLIB as the yardstick for satellites: kinematic, on two frequencies of GPS, with its default ratio test."""

import gzip
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyrtklib

from aff_onboard.arrays import Floats

_ROVER, _BASE = 1, 2  # its numbers for them


class Rtklib:
    def __init__(self, base: Path, rover: Path, navigation: Path) -> None:
        """From gzipped RINEX, of receivers that log at the same times."""
        self._observed, self._ephemerides, station = pyrtklib.obs_t(), pyrtklib.nav_t(), pyrtklib.sta_t()
        with tempfile.TemporaryDirectory() as folder:
            for number, path in ((0, navigation), (_ROVER, rover), (_BASE, base)):
                (plain := Path(folder) / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
                pyrtklib.readrnx(str(plain), number, "", self._observed, self._ephemerides, station)
        pyrtklib.sortobs(self._observed)
        pyrtklib.uniqnav(self._ephemerides)
        self._base_m = [station.pos[axis] for axis in range(3)]
        numbers = np.array([self._observed.data[row].rcv for row in range(self._observed.n)])
        firsts = np.flatnonzero(np.diff(numbers, prepend=_BASE) < 0).tolist()
        self._epochs = list(zip(firsts, np.diff([*firsts, len(numbers)]).tolist(), strict=True))

    def __len__(self) -> int:
        return len(self._epochs)

    def steps(self) -> Iterator[pyrtklib.sol_t]:
        state, options = pyrtklib.rtk_t(), pyrtklib.prcopt_default
        options.mode = pyrtklib.PMODE_KINEMA
        options.ionoopt, options.tropopt = pyrtklib.IONOOPT_BRDC, pyrtklib.TROPOPT_SAAS
        for axis, value_m in enumerate(self._base_m):
            options.rb[axis] = value_m
        pyrtklib.rtkinit(state, options)
        for first, count in self._epochs:
            pyrtklib.rtkpos(state, self._observed.data[first], count, self._ephemerides)
            yield state.sol
        pyrtklib.rtkfree(state)

    def fixes_m(self) -> dict[int, Floats]:
        """The rover less the base where it is fixed, by whole second of GPS time, counted as Unix time is."""
        return {
            round(solution.time.time + solution.time.sec): np.array([solution.rr[k] for k in range(3)]) - self._base_m
            for solution in self.steps()
            if solution.stat == pyrtklib.SOLQ_FIX
        }
