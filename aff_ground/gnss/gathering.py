"""A craft's live receivers, one for each antenna, as one run of epochs."""

from collections.abc import Iterator, Sequence

import numpy as np

from aff_ground.gnss.records import Measurements
from aff_ground.gnss.stream import Stream
from aff_ground.gnss.times import unix_of_gps
from aff_onboard.arrays import NS_PER_S
from aff_onboard.satellites import SIGHTING, Sightings

_PATIENCE_S = 0.25  # for the other antennas: half of a filter's deadline
_NEW_TIMELINE_NS = 60 * NS_PER_S  # further back than a receiver is ever late


class Gatherer:
    def __init__(self, streams: Sequence[Stream]) -> None:
        self._streams = streams
        self._pending: dict[int, tuple[float, dict[int, Measurements]]] = {}  # by time: its first arrival, its parts
        self._latest_ns = [0] * len(streams)
        self._given_ns = 0  # Unix time

    def add(self, antenna: int, time_ns: int, measurements: Measurements, now_s: float) -> None:
        if time_ns < self._latest_ns[antenna] - _NEW_TIMELINE_NS:
            self._pending, self._latest_ns, self._given_ns = {}, [0] * len(self._streams), 0
            for stream in self._streams:
                stream.antenna.pass_over(Measurements(time_ns, [], after_break=True))
        # In Unix time, a leap second is the same as the second after it.
        is_new = unix_of_gps(time_ns) > self._given_ns and time_ns > self._latest_ns[antenna]
        self._latest_ns[antenna] = max(self._latest_ns[antenna], time_ns)
        if is_new:
            self._pending.setdefault(time_ns, (now_s, {}))[1][antenna] = measurements
        else:
            self._streams[antenna].pass_over(measurements, now_s)

    def take(self, now_s: float) -> Iterator[tuple[int, Sightings]]:
        """The epochs that are whole or overdue, by GPS time."""
        for time_ns in sorted(self._pending):
            since_s, parts = self._pending[time_ns]
            owing = (s.is_open and t < time_ns for s, t in zip(self._streams, self._latest_ns, strict=True))
            if any(owing) and now_s - since_s < _PATIENCE_S:
                return
            del self._pending[time_ns]
            self._given_ns = unix_of_gps(time_ns)
            each = [self._streams[antenna].sightings(parts[antenna], time_ns, now_s) for antenna in sorted(parts)]
            if len(sightings := np.concatenate(each, dtype=SIGHTING)):
                yield time_ns, sightings
