"""A segment's rows as a stretch of smooth motion, which is never interpolated beyond its own ends."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aff_ground.exchange.ccsds.dates import Dates, written
from aff_ground.exchange.ccsds.kvn import Segment
from aff_onboard.arrays import Floats, Ints, Mask
from aff_onboard.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Samples:
    """Positions or quaternions, and their rates."""

    values: Floats
    rates: Floats  # NaN where the file has none
    steps: Floats  # (row, value or rate): of their rounding
    as_written: bool  # so that their own digits still show it


@dataclass(frozen=True, slots=True)
class Arc:
    segment: Segment
    time_ns: Ints
    samples: Samples
    first_ns: int  # the rows outside these two serve only to interpolate
    last_ns: int

    def covers(self, time_ns: Ints) -> Mask:
        return (self.first_ns <= time_ns) & (time_ns <= self.last_ns)

    def too_coarse(self, time_ns: int, cause: str) -> InputError:
        return InputError(
            f"{self.segment.place}: too coarse for the other files' times: near {written(time_ns)}, {cause}; "
            "write its lines more often, or write all the files at the same times"
        )


def arcs_of(segment: Segment, time_ns: Ints, samples: Samples, dates: Dates) -> Iterator[Arc]:
    """Two lines of one date begin a new arc, as they do at an impulse."""
    for row in np.flatnonzero(np.diff(time_ns) < 0)[:1]:
        raise segment.row_error(row + 1, "dated before the line above it; a segment's lines must be in time order")
    start_ns, stop_ns = (dates.of_keyword(segment, f"USEABLE_{end}_TIME") for end in ("START", "STOP"))
    first_ns = int(time_ns[0]) if start_ns is None else max(start_ns, int(time_ns[0]))
    last_ns = int(time_ns[-1]) if stop_ns is None else min(stop_ns, int(time_ns[-1]))
    if first_ns > last_ns:
        raise InputError(
            f"{segment.place}: this segment's lines, from {written(int(time_ns[0]))} to {written(int(time_ns[-1]))}, "
            "lie outside its USEABLE_START_TIME and USEABLE_STOP_TIME; correct those, or remove them"
        )
    promised_ns = dates.of_keyword(segment, "STOP_TIME")
    if len(time_ns) > 1 and promised_ns is not None and promised_ns - time_ns[-1] > (time_ns[-1] - time_ns[-2]) / 2:
        log.warning("%s: this segment's lines end before its STOP_TIME; was it cut short?", segment.place)
    numbers = np.nan_to_num(np.hstack([samples.values, samples.rates]))
    fresh = np.flatnonzero(np.append(True, np.diff(time_ns).astype(bool) | np.diff(numbers, axis=0).any(axis=1)))
    for rows in np.split(fresh, np.flatnonzero(np.diff(time_ns[fresh]) == 0) + 1):
        own = Samples(samples.values[rows], samples.rates[rows], samples.steps[rows], samples.as_written)
        ends_ns = max(first_ns, int(time_ns[rows[0]])), min(last_ns, int(time_ns[rows[-1]]))
        if ends_ns[0] <= ends_ns[1]:
            yield Arc(segment, time_ns[rows], own, *ends_ns)


def rows_at(arc: Arc, time_ns: Ints) -> tuple[Samples, Mask]:
    """The arc's own lines at these times; and the times that lie between lines, whose samples are yet to be set."""
    row, own = np.searchsorted(arc.time_ns, time_ns), arc.samples
    between = arc.time_ns[row] != time_ns
    return Samples(own.values[row], own.rates[row], own.steps[row], own.as_written and not between.any()), between
