"""The result of `aff compare` as one HTML file that needs no network."""

from typing import Any

import numpy as np
from bokeh.embed import components
from bokeh.models import ColumnDataSource, DataRange1d
from bokeh.resources import Resources

from aff_ground.offline.contest import Contest
from aff_ground.views.course.quantities import SHOWN
from aff_ground.views.formats.markup import html_page, html_table, text
from aff_ground.views.plots.figures import add_hover, add_legend, colour_of, compact, in_decades, in_pairs, plot
from aff_ground.views.text.standings import labels_of, sections
from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.errors import printable

_MOST_POINTS = 1500
_LEAST_SHOWN = 1e-3  # in mm or ″: a log scale has no place for an error of 0


def contest_html(contest: Contest) -> str:
    time_axis = DataRange1d(range_padding=0.01)
    plots = [made for key in SHOWN if key != "clock_m" and (made := _errors(contest, key, time_axis)) is not None]
    script, place = components(in_pairs(plots)) if plots else ("", "<p>No source has an error to plot.</p>")
    tables = (f"<div><h3>{text(title)}</h3>{html_table(*rows)}</div>" for title, rows in sections(contest))
    body = [
        f"<h1>Comparison</h1><p>Against the truth in {text(contest.truth)}. A dash stands for what a source does not "
        "give. An error ÷ σ near 1 means true sigmas.</p>",
        *(f"<p>{text(note)}</p>" for note in contest.notes),
        f"<div class='side-by-side'>{''.join(tables)}</div>",
        "<h2>Errors over time</h2><p>The worst craft and axis. A dotted line is that source's own 3σ.</p>",
        place,
        Resources(mode="inline", components=["bokeh"]).render_js() if plots else "",
        script,
    ]
    return html_page("Comparison", "".join(body))


def _errors(contest: Contest, key: str, time_axis: Any) -> Any:
    """Columns are keyed by the source's number, never by its name."""
    (label, scale), time_s = SHOWN[key], (contest.time_ns - contest.time_ns[0]) / NS_PER_S
    starts = np.arange(0, len(time_s), -(-len(time_s) // _MOST_POINTS))

    def pooled(values: Floats) -> Floats:
        worst = np.fmax.reduceat(np.fmax.reduce(np.abs(values), axis=(1, 2)), starts)
        return np.asarray(np.maximum(scale * worst, _LEAST_SHOWN))

    quantity, unit = label.split()
    title = f"{quantity.capitalize()} error ({unit})"
    made = plot(title, x_range=time_axis, x_axis_label="seconds from the first epoch", y_axis_type="log")
    columns, drawn, tooltips = {"time_s": time_s[starts]}, [], []
    for k, (name, standing) in enumerate(zip(labels_of(contest), contest.standings, strict=True)):
        error, band = pooled(standing.errors.error[key]), pooled(3 * standing.errors.sigma[key])
        if (has := np.isfinite(error)).any():  # its own points, so that a slower source still makes a line
            own = ColumnDataSource(
                {"time_s": time_s[starts][has], "error": compact(error[has]), "band": compact(band[has])},
                name=f"{key}_{k}",
            )
            lines = [
                made.line("time_s", "error", source=own, color=colour_of(k), line_width=1.5),
                made.line("time_s", "band", source=own, color=colour_of(k), line_dash="dotted"),
            ]
            columns[f"error_{k}"] = compact(error)
            drawn.append((printable(name, 24), lines))
            tooltips.append((printable(name, 24), f"@error_{k}"))
    if not drawn:
        return None
    least = min(float(np.nanmin(values)) for name, values in columns.items() if name != "time_s")
    add_hover(made, ColumnDataSource(columns), least, tooltips)
    add_legend(made, drawn)
    in_decades(made)
    return made
