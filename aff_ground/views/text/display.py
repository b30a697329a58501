"""A formation in an 80-column terminal. Whatever came from a file or a packet is shown as plain text."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from aff_ground.offline.scoring import Score
from aff_ground.views.course.observer import Observer
from aff_ground.views.formats.terminal import table
from aff_ground.views.text.rows import (
    POSE,
    SIGHTING,
    Rows,
    channel_rows,
    event_rows,
    headline,
    live_health_rows,
    live_trouble_rows,
    pair_rows,
    pose_rows,
    score_rows,
    sky_rows,
)

_STYLES = {
    "none": "red",
    "coast": "magenta",
    "range": "yellow",
    "float": "cyan",
    "fixed": "bold green",
    "hold": "bold green",
    "safe": "bold red",
    "SILENT": "bold red reverse",
    "WARNING": "bold red",
    "FAIL": "bold red",
    "outside": "yellow",
    "not judged": "yellow",
}
_RECENT_EVENTS = 5


def styled(rows: Rows, title: str = "", left: int = 2) -> Table:
    cells = [[Text(cell, _STYLES[cell]) if cell in _STYLES else cell for cell in row] for row in rows.rows]
    return table(rows.header, cells, title, left)


def run_view(observer: Observer) -> RenderableType:
    if observer.latest is None:
        return Text("starting the simulator and the filters")
    return Group(
        styled(pose_rows(observer, show_errors=True), headline(observer)), *_troubles(observer), *_sky(observer)
    )


def _sky(observer: Observer) -> list[Table]:
    return [styled(sky_rows(observer), left=1)] if observer.formation.has_satellites else []


def _troubles(observer: Observer) -> list[Table]:
    troubles = live_trouble_rows(observer)
    return [styled(troubles, left=3)] if troubles.rows else []


def monitor_view(observer: Observer) -> RenderableType:
    events = event_rows(list(observer.events)[-_RECENT_EVENTS:])
    parts = [
        styled(pose_rows(observer, show_errors=False), headline(observer)),
        *_troubles(observer),
        *([styled(pair_rows(observer), left=1)] if len(observer.filters) > 1 else []),
        *([styled(channel_rows(observer))] if len(observer.channels) else []),
        *_sky(observer),
        styled(live_health_rows(observer)),
    ]
    return Group(*parts, *([styled(events, left=4)] if events.rows else []))


@contextmanager
def live_view(
    console: Console,
    observer: Observer,
    draw: Callable[[Observer], RenderableType],
    steps: Callable[[], Rows] = lambda: Rows([], []),
) -> Iterator[Callable[[], None]]:
    """Yields what to call often. A terminal is redrawn in place; a log gets a view at each change of state."""
    shown: object = None
    shown_s = -math.inf

    def view() -> RenderableType:
        rows = steps()
        return Group(draw(observer), styled(rows, left=3)) if rows.rows and observer.latest else draw(observer)

    def redraw() -> None:
        nonlocal shown_s
        if time.monotonic() - shown_s > 0.2:
            shown_s = time.monotonic()
            live.update(view(), refresh=True)

    def append() -> None:
        nonlocal shown, shown_s
        modes = None if observer.latest is None else observer.latest.estimates[-1].modes
        standing = [(spell.warning.craft, spell.warning.key) for spell in observer.warnings.spells if spell.stands]
        state = (modes, [process.silent for process in observer.filters.values()], standing, modes and steps().rows)
        if (state != shown and (modes or shown is None or draw is not run_view)) or time.monotonic() - shown_s > 5:
            shown, shown_s = state, time.monotonic()
            console.print(view())

    if not console.is_terminal:
        yield append
        return
    with Live(console=console, auto_refresh=False) as live:
        yield redraw
        live.update(view(), refresh=True)


def errors_view(score: Score) -> RenderableType:
    pose = styled(score_rows(score, POSE), f"RMS errors over {score.epochs} epochs", left=1)
    return Group(pose, styled(score_rows(score, SIGHTING), left=1))


def score_view(score: Score, own_limits: str = "") -> RenderableType:
    """`own_limits` names those that the run is judged by, if they are not the paper's."""
    verdict, whose = score.verdict().split("\n")
    if own_limits:
        style, whose = "dim", f"Those are the paper's limits, for reference. This run's are {own_limits}."
    elif score.meets_mission and not score.faults:
        style = "bold green"
    elif score.faults or (score.first_fix_epoch is not None and not score.is_coarser_by_design):
        style = "bold red"
    else:
        style = "yellow"
    lines = [Text(verdict, style), Text(whose, "dim")]
    if score.is_coarser_by_design and not own_limits:
        lines.append(Text("--require, or a scenario's `require`, puts your own in their place.", "dim"))
    if score.faults:
        lines.append(Text(f"CONFIDENTLY WRONG: {'; '.join(score.faults.values())}", "bold red"))
    return Group(errors_view(score), *lines)
