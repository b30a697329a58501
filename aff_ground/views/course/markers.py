"""Events as marks on a time axis, few enough to draw however long the run."""

from typing import NamedTuple

from aff_onboard.errors import printable
from aff_onboard.estimate import Event

MAX_MARKERS = 300


class Marker(NamedTuple):
    time_s: float
    kind: str
    cause: str  # of the first
    events: int


def marker_of(time_s: float, event: Event) -> Marker:
    return Marker(time_s, printable(event.kind, 30), printable(": ".join(filter(None, (event.craft, event.cause)))), 1)


def thinned(markers: list[Marker]) -> list[Marker]:
    """Neighbours of one kind share a mark, so a rare event is never crowded out by a common one."""
    span_s = markers[-1].time_s - markers[0].time_s if markers else 0
    width_s = span_s / MAX_MARKERS / 4 or 1.0
    while len(markers) > MAX_MARKERS and width_s <= max(4 * span_s, 1.0):
        merged: dict[tuple[str, float], Marker] = {}
        for marker in markers:
            key = marker.kind, (marker.time_s - markers[0].time_s) // width_s
            first = merged.get(key)
            merged[key] = marker if first is None else first._replace(events=first.events + marker.events)
        markers, width_s = list(merged.values()), 2 * width_s
    return markers[:MAX_MARKERS]
