"""A formation's state as rows of plain text, for the terminal and the pages alike."""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from aff_ground.offline.antenna_lines import about_measured_axes
from aff_ground.offline.closing import unsolved_craft, waiting_craft, when
from aff_ground.offline.places import origin_in_words
from aff_ground.offline.scoring import ARCSEC_PER_RAD, MODE_ORDER, Score
from aff_ground.tables.local_axes import local_fields
from aff_ground.tables.poses import euler_rad
from aff_ground.views.course.observer import Observer
from aff_ground.views.course.quantities import SHOWN
from aff_ground.views.course.sky import antenna_rows
from aff_ground.views.formats.terminal import number
from aff_ground.views.text.pairs import distance_rows
from aff_onboard.channels import Channels
from aff_onboard.estimate import Estimate, Event
from aff_onboard.live.counters import BAD_KINDS
from aff_onboard.live.notices import WarningHistory
from aff_onboard.messages import Message
from simulator.tables.cells import format_time

SIGHTING, POSE = ("distance_m", "bearing_rad"), ("position_m", "attitude_rad")
CHANNEL_LEGEND = "# fixed, o float, r range only, x left out, . no data"
_MEASURING = {"range", "float", "fixed"}
_FAR_M = 1e4  # from here, millimetres would not fit a terminal of 80 columns, and the bearing is not known to them


class Rows(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def status_number(status: Any, *keys: str) -> float:
    """A number from a status message, which another implementation may have left out or got wrong; else NaN."""
    for key in keys:
        status = status.get(key) if isinstance(status, dict) else None
    return float(status) if isinstance(status, int | float) else math.nan


def pose_rows(observer: Observer, show_errors: bool) -> Rows:
    """Each craft's mode and pose; and its error against the truth, if asked for and there is one, or else its sigma."""
    batch, rows, on_earth = observer.latest, [], observer.formation.frame == "earth"
    show_errors = show_errors and batch is not None and bool(np.isfinite(batch.errors.error["position_m"][-1]).any())
    for craft, name in enumerate(observer.formation.names):
        mode = (
            "SILENT"
            if observer.filters[name].silent
            else "none"
            if batch is None
            else str(batch.poses.modes[-1, craft])
        )
        rows.append([name, mode])
        if batch is not None and mode not in ("none", "SILENT"):
            estimate = batch.estimates[-1]
            place_m, angles_rad = estimate.position_m, euler_rad(estimate.quaternion_xyzw)
            if on_earth:
                local = local_fields(batch.poses.last().fields)
                place_m, angles_rad = local["position_m"][0], local["pointing_rad"][0]
            farthest_m = np.nan_to_num(np.abs(estimate.position_m)).max()
            sizes = [
                estimate.position_sigma_m[craft],
                about_measured_axes(observer.formation, estimate.attitude_sigma_rad)[craft],
            ]
            if show_errors:  # a known value has none; one that the filter does not give stays NaN
                errors = (batch.errors.error[key][-1, craft] for key in ("position_m", "attitude_rad"))
                sizes = [np.where(sigma == 0, 0.0, error) for sigma, error in zip(sizes, errors, strict=True)]
            position_m, attitude_rad = (float(np.fmax.reduce(np.abs(size))) for size in sizes)
            rows[-1] += [number(value, 3 if farthest_m < _FAR_M else 0) for value in place_m[craft]]
            rows[-1] += [number(value, 2) for value in np.degrees(angles_rad[craft])]
            rows[-1] += [number(1e3 * position_m, int(position_m < 1)), number(ARCSEC_PER_RAD * attitude_rad, 0)]
    word = "err" if show_errors else "σ"
    first = "inertial x m" if observer.formation.frame == "inertial" else "x m"
    pose = (
        ["east m", "north m", "up m", "heading°", "pitch°"]
        if on_earth
        else [first, "y m", "z m", "yaw°", "pitch°", "roll°"]
    )
    return Rows(["craft", "mode", *pose, f"{word} mm", f"{word} ″"], rows)


def pair_rows(observer: Observer) -> Rows:
    return Rows(*distance_rows(None if observer.latest is None else observer.latest.poses))


def headline(observer: Observer) -> str:
    if observer.latest is None:
        return "waiting for the first epoch"
    age_s = time.monotonic() - max(process.answered_s for process in observer.filters.values())
    stale = f"; NO NEW EPOCH for {age_s:.0f} s" if age_s > 3 else ""
    unread = f"; {observer.bad_messages} unreadable messages" if observer.bad_messages else ""
    origin = origin_in_words(observer.latest.poses) if observer.formation.frame == "earth" else ""
    return f"t = {format_time(observer.latest.estimates[-1].time_ns)} s{stale}{unread}" + f"; {origin}" * bool(origin)


def sky_rows(observer: Observer) -> Rows:
    return Rows(*antenna_rows(observer.formation.names, observer.latest.estimates[-1] if observer.latest else None))


def channel_rows(observer: Observer) -> Rows:
    """A mark for each receiving antenna, grouped by transmitter and band."""
    channels, rows = observer.channels, []
    if observer.latest is not None:
        estimate = observer.latest.estimates[-1]
        if not np.isfinite(estimate.residual_m).any() and not estimate.used.any() and _MEASURING & set(estimate.modes):
            return Rows(["hears", "channels"], [["", "the filter gives no residuals"]])
        rejected = (np.isfinite(estimate.residual_m) & ~estimate.used).any(axis=0) & ~np.isin(estimate.modes, "range")[
            channels.receiver
        ]
        marks = np.select([rejected, estimate.used[1] & estimate.validated, *estimate.used[::-1]], list("x#or"), ".")
        for name, own in zip(channels.names, channels.received_by, strict=True):
            links = (np.flatnonzero(channels.link == link) for link in np.unique(channels.link[own]))
            rows.append([name, "  ".join(f"{_heard(channels, link[0])}:{''.join(marks[link])}" for link in links)])
    return Rows(["hears", f"channels ({CHANNEL_LEGEND})"], rows)


def _heard(channels: Channels, channel: int) -> str:
    return channels.keys[channel][2] + f"/{channels.band[channel] + 1}" * (channels.band_count > 1)


def health_rows(statuses: Mapping[str, Message], silent: Iterable[str] = ()) -> Rows:
    rows = []
    for name, status in statuses.items():
        sources = status["sources"] if isinstance(status.get("sources"), dict) else {}

        def total(*kinds: str, sources: dict[str, Any] = sources) -> str:
            return number(sum(status_number(counts, kind) for counts in sources.values() for kind in kinds), 0)

        quiet = ", ".join(str(source) for source, counts in sources.items() if status_number(counts, "silent_s") > 3)
        latencies = [number(1e3 * status_number(status, "latency_s", share), 2) for share in ("p50", "p99")]
        counts = [number(status_number(status, key), 0) for key in ("epochs", "deadline_misses")]
        rows.append(
            [
                name,
                "SILENT" if name in silent else f"no {quiet}" if quiet else "all",
                *latencies,
                *counts,
                total("lost"),
                total("late"),
                total(*BAD_KINDS),
            ]
        )
    return Rows(["filter", "hears", "p50 ms", "p99 ms", "epochs", "overdue", "lost", "late", "bad"], rows)


def live_health_rows(observer: Observer) -> Rows:
    statuses = {name: process.status for name, process in observer.filters.items()}
    return health_rows(statuses, [name for name, process in observer.filters.items() if process.silent])


def event_rows(events: Iterable[tuple[int, Event]]) -> Rows:
    return Rows(["time s", "event", "craft", "cause"], [[format_time(t), e.kind, e.craft, e.cause] for t, e in events])


def warning_rows(history: WarningHistory) -> Rows:
    rows = [[s.warning.craft, s.warning.key, s.warning.cause, when(s)] for s in reversed(history.spells)]
    return Rows(["craft", "key", "cause", "when"], rows)


def trouble_rows(names: Sequence[str], estimate: Estimate | None) -> Rows:
    """The warnings that stand at an epoch, and why a craft has no solution, or is not fixed."""
    rows = []
    if estimate is not None:
        rows = [["WARNING", w.craft, ": ".join(filter(None, (w.key, w.cause)))] for w in estimate.warnings]
        rows += [["none", crafts, cause] for cause, crafts in unsolved_craft(names, estimate).items()]
        rows += [[mode, crafts, text] for (mode, text), crafts in waiting_craft(names, estimate).items()]
    return Rows(["", "craft", "cause"], rows)


def live_trouble_rows(observer: Observer) -> Rows:
    names, dead = observer.formation.names, observer.simulator.status.get("dead_controllers")
    troubles = trouble_rows(names, None if observer.latest is None else observer.latest.estimates[-1])
    if isinstance(dead, list) and not observer.simulator.silent:
        cause = "the simulator gets no command from its controller"
        troubles.rows.extend(["NO CONTROL", name, cause] for name in names if name in dead)
    return troubles


def score_rows(score: Score, keys: Sequence[str] = (*SIGHTING, *POSE)) -> Rows:
    modes = [mode for mode in ("", *reversed(MODE_ORDER)) if mode in score.mode_counts]
    header, total = ["mode", "time"], sum(score.mode_counts.values())
    rows = [[mode or "not given", f"{score.mode_counts[mode] / total:.0%}"] for mode in modes]
    for key in keys:
        label, scale = SHOWN[key]
        header += [label, "÷ σ"]
        for row, mode in zip(rows, modes, strict=True):
            error = scale * score.rms_error(mode, key)
            row += [number(error, 1 if key == "attitude_rad" else 2), number(score.rms_ratio(mode, key), 2)]
    return Rows(header, rows)
