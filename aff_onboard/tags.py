"""Time tags that are near but not equal: when they make one epoch, and what takes up the difference."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from aff_onboard.satellites import Sightings, retagged_sightings, together

TAG_WINDOW_NS = 3_000_000  # receivers commonly let their clocks stray by 1 ms either way
_INTERVAL_SHARE = 4  # so that a tag is never near two epochs of another source
_OFFSET_ROW = 4  # of `Epoch.rows`


class Part(NamedTuple):
    """What has one tag."""

    tag_ns: int
    values: Floats  # as `Epoch.rows`. The last row is NaN for a channel that is not in it
    satellites: Sightings | None = None


def window_ns(intervals_ns: Iterable[float]) -> float:
    """How far apart the tags of one epoch may be, among sources with these intervals."""
    return min(TAG_WINDOW_NS, min(intervals_ns, default=math.inf) / _INTERVAL_SHARE)


def retagged(values: Floats, tag_ns: int, time_ns: int) -> Floats:
    """Rows as of `Epoch.rows` that were tagged `tag_ns`, for an epoch at `time_ns`."""
    if tag_ns != time_ns:
        values = values.copy()
        values[_OFFSET_ROW] = np.nan_to_num(values[_OFFSET_ROW]) + (tag_ns - time_ns) / NS_PER_S
    return values


def joined(channels: Channels, parts: Iterable[Part]) -> Iterator[Epoch]:
    """Epochs out of parts in time order."""
    group: dict[int, Part] = {}  # by receiving craft
    last_ns: dict[int, int] = {}
    intervals_ns: dict[int, int] = {}
    first_ns = 0
    for part in parts:
        tag_ns, crafts = part.tag_ns, set(channels.receiver[part.values[-1] >= 0].tolist())
        if part.satellites is not None:
            crafts.update(part.satellites["craft"].tolist())
        intervals_ns |= {craft: tag_ns - last_ns[craft] for craft in crafts & last_ns.keys()}
        last_ns |= dict.fromkeys(crafts, tag_ns)
        if group and (crafts & group.keys() or tag_ns - first_ns > window_ns(intervals_ns.values())):
            yield _epoch(channels, group)
            group = {}
        first_ns = first_ns if group else tag_ns
        group |= dict.fromkeys(crafts, part)
    if group:
        yield _epoch(channels, group)


def _epoch(channels: Channels, group: dict[int, Part]) -> Epoch:
    time_ns, values, _ = first = group[min(group)]
    sighted = {}  # a part may hold several craft, and several parts one tag
    for craft, part in group.items():
        if part is not first:
            own = channels.received_by[craft]
            values[:, own] = retagged(part.values[:, own], part.tag_ns, time_ns)
        if part.satellites is not None:
            sighted[id(part)] = retagged_sightings(part.satellites, (part.tag_ns - time_ns) / NS_PER_S)
    epoch = Epoch.from_rows(time_ns, values)
    epoch.satellites = together([*sighted.values()])
    return epoch
