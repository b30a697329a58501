"""Checks on time: whether craft share their epochs, how late each comes, and where a table steps back."""

import bisect
import math
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from aff_ground.receivers.finding import Finding
from aff_ground.tables.observations import Rows, read_rows
from aff_onboard.arrays import NS_PER_S
from aff_onboard.channels import Channels
from aff_onboard.tags import window_ns
from simulator.tables.cells import format_time

_DEADLINE_MARGIN = 1.5
_DEADLINE_STEP_S = 0.05
_LATE_SHARE = 0.1  # of a source's packets past the deadline: more than a busy computer's hiccups
_MOST_ROWS = 1_000_000
_ROWS_PER_STEP = 20  # a channel that goes back more often than this is merely unsorted
_SEAM_STEPS = 3  # a change of at most this many of a channel's usual ones is continuous

Arrivals = dict[int, int]  # when each tag came


def _lateness_s(arrivals: dict[str, Arrivals]) -> dict[str, list[float]]:
    """For each packet that shares an epoch with another craft's, how long after the epoch's first it came."""
    tags = {name: sorted(own) for name, own in arrivals.items()}
    limit_ns = window_ns(float(np.median(np.diff(np.array(own, dtype=object)))) for own in tags.values())
    late_s: dict[str, list[float]] = {name: [] for name in arrivals}
    for name, own in arrivals.items():
        for tag_ns, arrival_ns in own.items():
            others_ns = [
                arrivals[other][theirs[at]]
                for other, theirs in tags.items()
                if other != name
                and (at := bisect.bisect_left(theirs, tag_ns - int(limit_ns))) < len(theirs)
                and theirs[at] - tag_ns <= limit_ns
            ]
            if others_ns:
                late_s[name].append(max(0, arrival_ns - min(others_ns)) / NS_PER_S)
    return late_s


def judge_epochs(
    arrivals: dict[str, Arrivals], deadline_s: float | None, unbound: Collection[str] = ()
) -> Iterator[Finding]:
    """With no deadline the arrival times mean nothing, as in a table. The `unbound` may keep clocks of their own."""
    arrivals = {name: own for name, own in arrivals.items() if len(own) > 2}
    if len(arrivals) < 2:
        return
    for name, late_s in _lateness_s(arrivals).items():
        if not late_s and name not in unbound and len(arrivals.keys() - unbound) > 1:
            text = "shares no time_ns with another craft; the tags of an epoch must lie within 3 ms"
            yield Finding(name, "epochs", False, f"{text}, and within a quarter of the shortest interval")
        elif late_s and deadline_s is not None:
            worst_s, missed = float(np.quantile(late_s, 0.99)), float(np.mean(np.array(late_s) > deadline_s))
            enough_s = _DEADLINE_STEP_S * max(1, math.ceil(_DEADLINE_MARGIN * worst_s / _DEADLINE_STEP_S))
            text = f"{1e3 * np.median(late_s):.0f} ms after an epoch's first packet, and {1e3 * worst_s:.0f} ms at p99"
            if missed:
                text += f"; {missed:.0%} miss a deadline of {deadline_s:g} s"
            text += f"; `aff filter --deadline {enough_s:.2f}` would wait for it"
            yield Finding(name, "lateness", missed <= _LATE_SHARE, text)


def steps_back_in_table(path: Path, channels: Channels) -> list[Finding]:
    """Rows may come in any order, so only the measurements can tell that it was time that went back."""
    blocks, count = [], 0
    for block in read_rows(path, channels):
        blocks.append(block)
        if (count := count + len(block)) > _MOST_ROWS:
            break
    rows, findings = np.concatenate(blocks), []
    for name, own in zip(channels.names, channels.received_by, strict=True):
        each = [rows[rows["channel"] == channel] for channel in range(own.start, own.stop)]
        if channels.formation.has_satellites:
            sighted = rows[rows["channel"] >= len(channels)]
            sighted = sighted[sighted["sighting"]["craft"] == channels.names.index(name)]
            each += [sighted[sighted["channel"] == channel] for channel in np.unique(sighted["channel"])]
        steps = [step for step in map(_step_back, each) if step is not None]
        if 2 * len(steps) > sum(len(channel) > 0 for channel in each):
            line, from_ns, to_ns = min(steps)
            text = f"time steps back by {(from_ns - to_ns) / NS_PER_S:g} s at line {line}, "
            text += f"from {format_time(from_ns)} to {format_time(to_ns)} s; split the table there"
            findings.append(Finding(name, "order", False, text))
    return findings


def _step_back(rows: Rows) -> tuple[int, int, int] | None:
    """The line and the two times of a channel's first step back."""
    values = rows["values"][:, int(np.isfinite(rows["values"][:, 1]).any())]  # its phases, or else its ranges
    rows, values = rows[np.isfinite(values)], values[np.isfinite(values)]
    time_ns = rows["time_ns"]
    firsts = np.flatnonzero(np.diff(time_ns) < 0) + 1
    if not len(firsts) or len(firsts) > max(1, len(rows) // _ROWS_PER_STEP):
        return None
    continuous = _SEAM_STEPS * np.quantile(np.abs(np.diff(values)), 0.9)
    for start, first, stop in zip([0, *firsts[:-1]], firsts, [*firsts[1:], len(rows)], strict=True):
        before, after = slice(start, first), slice(first, stop)
        _, old, new = np.intersect1d(time_ns[before], time_ns[after], return_indices=True)
        stepped = bool((values[before][old] != values[after][new]).any())
        if not len(old) and time_ns[first] > time_ns[start]:
            # No time comes twice. Does the row carry on from the line above, and not from its own time?
            then = values[start + np.searchsorted(time_ns[before], time_ns[first]) - 1]
            stepped = abs(values[first] - values[first - 1]) <= continuous < abs(values[first] - then)
        if stepped:
            return int(rows["line"][first]), int(time_ns[first - 1]), int(time_ns[first])
    return None
