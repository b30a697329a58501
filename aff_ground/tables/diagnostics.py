"""Tables of what an estimator made of each measurement, of its events, and of the distances between craft."""

from pathlib import Path

import numpy as np

from aff_ground.tables.poses import Poses
from aff_ground.tables.sightings import keys_of
from aff_ground.tables.writer import TableWriter, cells_of
from aff_onboard.channels import Channels
from aff_onboard.estimate import Estimate
from simulator.tables.cells import format_time

_FLAGS = ("range_used", "phase_used", "phase_fixed")


class ResidualWriter(TableWriter):
    def __init__(self, path: Path, channels: Channels) -> None:
        key = ("time_s", "receiver", "rx_antenna", "transmitter", "tx_antenna")
        sighted = channels.formation.has_satellites
        further = ("band", "elevation_rad")[: 2 if sighted else channels.band_count > 1]
        super().__init__(path, (*key, "range_residual_m", "phase_residual_m", *_FLAGS, *further))
        self._names, self._keys = channels.names, [",".join(map(str, key)) for key in channels.keys]
        self._ends = [f",{band + 1}" * bool(further) + "," * sighted for band in channels.band.tolist()]

    def write(self, estimate: Estimate) -> None:
        flags = np.vstack([estimate.used, estimate.validated]).T.astype(int)
        rows = zip(self._keys, cells_of(estimate.residual_m.T), cells_of(flags), self._ends, strict=False)
        time_s = format_time(estimate.time_ns)
        self.write_lines(f"{time_s},{key},{residuals},{flags}{end}" for key, residuals, flags, end in rows)
        if (sighted := estimate.satellites) is not None:
            parts = (
                cells_of(np.column_stack([sighted[key] for key in keys]))
                for keys in (("range_m", "phase_m"), (*_FLAGS, "band"), ("elevation_rad",))
            )
            self.write_lines(map(",".join, zip(keys_of(time_s, self._names, sighted), *parts, strict=False)))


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
