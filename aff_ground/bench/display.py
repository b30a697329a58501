"""A formation in an 80-column terminal. Whatever came from a file or a packet is shown as plain text."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from rich.console import Console, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from aff_ground.bench.observer import Observer
from aff_ground.scoring import ARCSEC_PER_RAD, MISSION_ATTITUDE_RAD, MISSION_POSITION_M, Score
from aff_ground.tables.cells import format_time
from aff_ground.tables.poses import euler_rad
from aff_ground.terminal import number, table
from aff_onboard.estimate import Mode

MODE_STYLES = {
    "none": "red",
    "coast": "magenta",
    "range": "yellow",
    "float": "cyan",
    "fixed": "bold green",
    "SILENT": "bold red reverse",
}


def pose_table(observer: Observer) -> Table:
    """Each craft's mode and pose, and its error against the truth, or else its sigma."""
    batch, rows = observer.latest, []
    has_truth = batch is not None and bool(np.isfinite(batch.errors.error["attitude_rad"][-1]).any())
    for craft, name in enumerate(observer.formation.names):
        mode = "none" if batch is None else batch.poses.modes[-1, craft]
        mode = "SILENT" if observer.filters[name].silent else mode
        cells: list[str | Text] = [name, Text(mode, MODE_STYLES[mode])]
        if batch is not None and mode not in ("none", "SILENT"):
            estimate = batch.estimates[-1]
            sizes = (estimate.position_sigma_m[craft], estimate.attitude_sigma_rad[craft])
            if has_truth:
                sizes = (batch.errors.error["position_m"][-1, craft], batch.errors.error["attitude_rad"][-1, craft])
            position_m, attitude_rad = (float(np.sqrt(np.nansum(size**2))) for size in sizes)
            cells += [number(value, 3) for value in estimate.position_m[craft]]
            cells += [number(value, 2) for value in np.degrees(euler_rad(estimate.quaternion_xyzw)[craft])]
            cells += [number(1e3 * position_m, 1), number(ARCSEC_PER_RAD * attitude_rad, 0)]
        rows.append(cells)
    word = "err" if has_truth else "σ"
    title = "waiting for the first epoch" if batch is None else f"t = {format_time(batch.estimates[-1].time_ns)} s"
    return table(
        ["craft", "mode", "x m", "y m", "z m", "yaw°", "pitch°", "roll°", f"{word} mm", f"{word} ″"],
        rows,
        title,
        left=2,
    )


@contextmanager
def live_view(
    console: Console, observer: Observer, draw: Callable[[Observer], RenderableType]
) -> Iterator[Callable[[], None]]:
    """Yields what to call often. A terminal is redrawn in place; a log gets a view at each change of mode."""
    shown: object = None
    shown_s = -math.inf

    def redraw() -> None:
        nonlocal shown_s
        if time.monotonic() - shown_s > 0.2:
            shown_s = time.monotonic()
            live.update(draw(observer), refresh=True)

    def append() -> None:
        nonlocal shown, shown_s
        modes = None if observer.latest is None else observer.latest.estimates[-1].modes
        state = (modes, [process.silent for process in observer.filters.values()] if modes else None)
        if state != shown or time.monotonic() - shown_s > 5:
            shown, shown_s = state, time.monotonic()
            console.print(draw(observer))

    if not console.is_terminal:
        yield append
        return
    with Live(console=console, auto_refresh=False) as live:
        yield redraw
        live.update(draw(observer), refresh=True)


def score_table(score: Score) -> Table:
    rows: list[list[str | Text]] = [
        [
            Text(mode, MODE_STYLES[mode]),
            f"{100 * score.mode_counts[mode] / sum(score.mode_counts.values()):.0f}%",
            number(1e3 * score.rms_error(mode, "position_m"), 2),
            number(score.rms_ratio(mode, "position_m"), 2),
            number(ARCSEC_PER_RAD * score.rms_error(mode, "attitude_rad"), 1),
            number(score.rms_ratio(mode, "attitude_rad"), 2),
        ]
        for mode in (Mode.NONE, Mode.COAST, Mode.RANGE, Mode.FLOAT, Mode.FIXED)
        if mode in score.mode_counts
    ]
    return table(
        ["mode", "time", "position mm", "÷ σ", "attitude ″", "÷ σ"], rows, f"RMS errors over {score.epochs} epochs"
    )


def verdict(score: Score) -> Text:
    mission = f"Mission ({100 * MISSION_POSITION_M:g} cm, {ARCSEC_PER_RAD * MISSION_ATTITUDE_RAD / 60:g} arcmin)"
    if not score.fixed_share:
        return Text(f"{mission}: not reached, since no craft was fixed", "yellow")
    fixed = "some craft never fixed" if score.first_fix_epoch is None else f"all fixed at epoch {score.first_fix_epoch}"
    word, style = ("met", "bold green") if score.meets_mission else ("MISSED", "bold red")
    return Text(f"{mission}: {word}; {fixed}, {score.wrong_fixes} wrong fixes", style)
