"""A finished run as one HTML file that needs no network."""

import math
from typing import Any

import numpy as np
from bokeh.embed import components
from bokeh.resources import Resources

from aff_ground.offline.closing import unsolved_craft
from aff_ground.tables.cells import format_time
from aff_ground.views.markup import HEAD, html_table, text
from aff_ground.views.plots import COLOURS, Plots, plot
from aff_ground.views.requirements import Result
from aff_ground.views.review import Review
from aff_ground.views.rows import Rows, event_rows, health_rows, score_rows, warning_rows
from aff_ground.views.terminal import number


def verdict_rows(results: list[Result]) -> Rows:
    return Rows(
        ["", "requirement", "measured"], [["pass" if r.met else "FAIL", r.requirement, r.measured] for r in results]
    )


def report_html(review: Review, results: list[Result]) -> str:
    history, score, met = review.history, review.score, all(result.met for result in results)
    has_residuals = bool(review.residual_sums[0].any())
    plots = Plots(history, review.has_truth, has_residuals)
    models = {
        "errors": plots.errors,
        "residuals": plots.residuals if has_residuals else None,
        "latency": _latency(review),
    }
    script, places = components({key: model for key, model in models.items() if model is not None})

    caveats = (
        []
        if review.has_truth
        else ["There is no truth: the sigmas are the filter's own, and a wrong fix would not show."]
    )
    if review.last is not None:
        unsolved = unsolved_craft(history.names, review.last)
        caveats += [f"{crafts} unsolved at the end: {cause}" for cause, crafts in unsolved.items()]
    warnings = warning_rows(review.warnings)
    about = f"{review.source.name}: {score.epochs} epochs from {format_time(history.origin_ns)} s"
    about += f"; fixed {score.fixed_share:.1%} of the time."
    fixes = [[name, number(review.first_fix_s.get(name, math.nan), 1)] for name in history.names]
    counts = ", ".join(f"{count} {kind}" for kind, count in review.event_counts.most_common(20))
    cut = f"; the first {len(review.events)} follow" if review.event_counts.total() > len(review.events) else ""
    absent = "<p>An estimates table does not hold these; a recording does.</p>"
    body = [
        f"<h1 class='{'good' if met else 'bad'}'>Verdict: {'PASS' if met else 'FAIL'}</h1>",
        *(f"<p>{text(line)}</p>" for line in (about, *caveats, *review.skipped)),
        html_table(*verdict_rows(results)),
        "<h2 class='bad'>Warnings: the data contradict the formation file</h2>" + html_table(*warnings)
        if warnings.rows
        else "",
        "<h2>Time to fix</h2>",
        html_table(["craft", "seconds"], [*fixes, ["all at once", number(review.all_fixed_s, 1)]]),
        "<h2>Errors and sigmas</h2>",
        html_table(*score_rows(score)),
        places["errors"],
        "<h2>Residuals by channel</h2>",
        places["residuals"] + html_table(*_residual_rows(review)) if has_residuals else absent,
        "<h2>Events</h2>",
        f"<p>{text(counts + cut)}</p>{html_table(*event_rows(review.events))}"
        if counts
        else "<p>None were recorded.</p>",
        "<h2>Latency</h2>",
        html_table(*health_rows(review.statuses)) + places.get("latency", "")
        if review.statuses
        else "<p>No status was recorded.</p>",
    ]
    head = f"<meta charset='utf-8'><title>{text(review.source.name)}</title>{HEAD}"
    library = Resources(mode="inline", components=["bokeh"]).render_js()
    return f"<!DOCTYPE html><html lang='en'><head>{head}</head><body>{''.join(body)}{library}{script}</body></html>"


def _residual_rows(review: Review) -> Rows:
    measured, used, squares = review.residual_sums
    rms_m = np.sqrt(squares / np.where(used > 0, used, np.nan))
    rows = [
        [
            label,
            *(
                cell
                for kind, scale in enumerate((1e3, 1e6))
                for cell in (number(scale * rms_m[kind, c], 1), f"{used[kind, c]:.0f} of {measured[kind, c]:.0f}")
            ),
        ]
        for c, label in enumerate(review.history.channel_labels)
    ]
    return Rows(["channel", "range RMS, mm", "ranges used", "phase RMS, µm", "phases used"], rows)


def _latency(review: Review) -> Any:
    if not review.latency_s:
        return None
    made = plot("Latency, p99 of the last 1000 epochs (ms)", x_axis_label="seconds of recording")
    for name, points in review.latency_s.items():
        time_s, p99_s = np.array(points).T
        made.line(time_s, 1e3 * p99_s, color=COLOURS[review.history.names.index(name)], legend_label=name)
    return made
