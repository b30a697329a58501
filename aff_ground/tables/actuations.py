"""What the controllers asked for: as a table, and by epoch."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from aff_ground.tables.writer import TableWriter, cells_of
from aff_onboard.arrays import Floats, Ints
from aff_onboard.messages import Actuation
from simulator.tables.cells import format_time

_COLUMNS = ("force_u_n", "force_v_n", "force_w_n", "torque_u_n_m", "torque_v_n_m", "torque_w_n_m")


class ActuationWriter(TableWriter):
    def __init__(self, path: Path) -> None:
        super().__init__(path, ("time_s", "craft", *_COLUMNS))

    def write(self, name: str, actuation: Actuation) -> None:
        cells = cells_of(np.concatenate([actuation.force_n, actuation.torque_n_m])[None])[0]
        self.write_lines([f"{format_time(actuation.time_ns)},{name},{cells}"])


class Actuations:
    """Each craft's commands by the time that they answer; with `most`, only the latest so many."""

    def __init__(self, names: Sequence[str], most: int | None = None) -> None:
        self._rows, self._most = {name: dict[int, Floats]() for name in names}, most

    def add(self, name: str, actuation: Actuation) -> None:
        rows = self._rows[name]
        rows.pop(actuation.time_ns, None)  # a time that comes again counts as the newest
        rows[actuation.time_ns] = np.concatenate([actuation.force_n, actuation.torque_n_m])
        if self._most is not None and len(rows) > self._most:
            del rows[next(iter(rows))]

    def at(self, times_ns: Ints) -> Floats:
        """(epoch, craft, 6): force and torque, NaN where none answered."""
        none = np.full(len(_COLUMNS), np.nan)
        return np.array([[rows.get(time_ns, none) for rows in self._rows.values()] for time_ns in times_ns.tolist()])
