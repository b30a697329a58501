"""Tables of what an estimator made of each measurement, and of its events."""

from pathlib import Path

import numpy as np

from aff_ground.tables.writer import TableWriter, cells_of
from aff_onboard.channels import Channels
from aff_onboard.estimate import Estimate
from simulator.tables.cells import format_time


class ResidualWriter(TableWriter):
    def __init__(self, path: Path, channels: Channels) -> None:
        key = ("time_s", "receiver", "rx_antenna", "transmitter", "tx_antenna")
        super().__init__(
            path, (*key, "range_residual_m", "phase_residual_m", "range_used", "phase_used", "phase_fixed")
        )
        self._keys = [",".join(map(str, key)) for key in channels.keys]

    def write(self, estimate: Estimate) -> None:
        flags = np.vstack([estimate.used, estimate.validated]).T.astype(int)
        rows = zip(self._keys, cells_of(estimate.residual_m.T), cells_of(flags), strict=True)
        self.write_lines(",".join((format_time(estimate.time_ns), *row)) for row in rows)


class EventWriter(TableWriter):
    """A cause begins with a word, a count or a craft's name, so no spreadsheet takes it for a formula."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, ("time_s", "event", "craft", "cause"))

    def write(self, estimate: Estimate) -> None:
        self.write_lines(f'{format_time(estimate.time_ns)},{e.kind},{e.craft},"{e.cause}"' for e in estimate.events)
