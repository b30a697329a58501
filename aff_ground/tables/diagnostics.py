"""Tables of what an estimator made of each measurement, of its events, and of the distances between craft."""

from pathlib import Path

import numpy as np

from aff_ground.tables.poses import Poses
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


class DistanceWriter(TableWriter):
    """A row for each pair at each epoch."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, ("time_s", "craft", "other", "distance_m", "sigma_m"))

    def write(self, poses: Poses) -> None:
        craft, other = np.triu_indices(len(poses.names), 1)
        values_m = np.stack([poses.distance_m, poses.fields["distance_sigma_m"]], axis=3)[:, craft, other]
        pairs = [f"{poses.names[i]},{poses.names[j]}" for i, j in zip(craft, other, strict=True)]
        starts = (f"{time_s},{pair}" for time_s in map(format_time, poses.time_ns.tolist()) for pair in pairs)
        self.write_lines(map(",".join, zip(starts, cells_of(values_m.reshape(-1, 2)), strict=True)))


class EventWriter(TableWriter):
    """A cause begins with a word, a count or a craft's name, so no spreadsheet takes it for a formula."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, ("time_s", "event", "craft", "cause"))

    def write(self, estimate: Estimate) -> None:
        self.write_lines(f'{format_time(estimate.time_ns)},{e.kind},{e.craft},"{e.cause}"' for e in estimate.events)
