"""A finished run as one HTML file that needs no network."""

import math
import re
from typing import Any

import numpy as np
from bokeh.embed import components
from bokeh.models import HoverTool
from bokeh.resources import Resources

from aff_ground.offline.closing import unfixed_at_the_end, unsolved_at_the_end, unsolved_craft
from aff_ground.offline.lacking import in_words
from aff_ground.offline.places import places_in_words
from aff_ground.offline.scoring import ARCSEC_PER_RAD
from aff_ground.views.formats.markup import html_page, html_table, text
from aff_ground.views.formats.terminal import number
from aff_ground.views.plots.channels import MAX_EMBEDDED_CHANNELS
from aff_ground.views.plots.figures import add_legend, colour_of, plot
from aff_ground.views.plots.overview import Plots
from aff_ground.views.report.judging import PAPERS, headline, whose_limits
from aff_ground.views.report.provenance import provenance
from aff_ground.views.report.requirements import Result
from aff_ground.views.report.review import Review
from aff_ground.views.text.rows import Rows, event_rows, health_rows, score_rows, warning_rows
from simulator.tables.cells import format_time

_MAX_CAUSES = 5
_OF_STATUS = ("latency_s", "deadline_misses")  # measures that need no solution


def verdict_rows(results: list[Result], never_solved: bool = False) -> Rows:
    rows = []
    for result in results:
        requirement, measured = result.requirement, result.measured
        if angle := re.fullmatch(r"(\w+_rad [<>]=) ([-+.\de]+)", requirement):
            requirement = f"{angle[1]} {_angle(angle[2])}"
            measured = _angle(measured) if re.fullmatch(r"[-+.\de]+", measured) else measured
        if never_solved and measured.startswith("not measured") and not requirement.startswith(_OF_STATUS):
            measured = "not measured: never solved"
        rows.append(["pass" if result.met else result.excuse or "FAIL", requirement, measured])
    return Rows(["", "requirement", "measured"], rows)


def _angle(radians: str) -> str:
    return f"{float(radians):.3g} ({ARCSEC_PER_RAD * float(radians):.1f}″)"


def unsolved_lines(review: Review) -> list[str]:
    """Why a run never solved, or why it ends unsolved."""
    if not review.never_solved:
        return unsolved_at_the_end(review.history.names, review.last)
    causes, epochs = review.unsolved_causes, review.score.epochs
    if not causes:
        return ["These estimates hold no cause. `aff check` on the observations gives one."]
    # The last cause rests on the most data.
    last = [] if review.last is None else list(unsolved_craft(review.history.names, review.last))
    others = [(cause, count) for cause, count in causes.most_common() if cause not in last][:_MAX_CAUSES]
    return [f"At the end: {cause}" for cause in last] + [f"At {n} of {epochs} epochs: {cause}" for cause, n in others]


def gaps(review: Review) -> list[str]:
    """What the figures cannot show."""
    lines = [f"These estimates give no {in_words(review.lacks)}."] if review.lacks else []
    if review.has_truth and review.epochs_without_truth:
        lines.append(
            f"{review.epochs_without_truth} of the {review.score.epochs} epochs have no truth to be scored by."
        )
    return lines


def report_html(review: Review, results: list[Result], whose: str = PAPERS) -> str:
    has_residuals = bool(review.history.residuals.measured.any())
    models = {"latency": _latency(review)}
    if not review.never_solved:
        plots = Plots(review.history, review.has_truth, has_residuals)
        models |= {"errors": plots.errors, "axes": plots.axes, "residuals": plots.residuals if has_residuals else None}
        models["sky"] = plots.sky
    models = {key: model for key, model in models.items() if model is not None}
    script, places = components(models) if models else ("", dict[str, str]())
    body = [
        *_opening(review, results, whose),
        *([] if review.never_solved else _solution(review, places)),
        "<h2>Events</h2>",
        _events(review),
        "<h2>Latency</h2>",
        html_table(*health_rows(review.statuses)) + places.get("latency", "")
        if review.statuses
        else "<p>No status was recorded.</p>",
    ]
    library = Resources(mode="inline", components=["bokeh", "bokeh-widgets"]).render_js() if models else ""
    return html_page(review.source.name, "".join(body) + library + script)


def _opening(review: Review, results: list[Result], whose: str) -> list[str]:
    score, (heading, style) = review.score, headline(review, results, whose)
    caveats = unsolved_lines(review) + unfixed_at_the_end(review.history.names, review.last)
    if not review.has_truth and not review.never_solved:
        lack = "No estimate could be held against the truth" if review.truth_given else "There is no truth"
        caveats.append(f"{lack}: the sigmas are the filter's own, and a wrong fix would not show.")
    caveats += [whose_limits(whose, results), *gaps(review)]
    warnings = warning_rows(review.warnings)
    about = f"{review.source.name}: {score.epochs} epoch{'s' * (score.epochs != 1)}"
    about += f" from {format_time(review.history.origin_ns)} s; fixed {score.fixed_share:.1%} of the time"
    facts = "".join(f"<dt>{name}</dt><dd>{text(fact)}</dd>" for name, fact in [("data", about), *provenance(review)])
    return [
        f"<h1 class='{style}'>{text(heading)}</h1>",
        *(f"<p>{text(line)}</p>" for line in (*caveats, *review.skipped)),
        "<h2 class='bad'>Warnings: the data contradict the formation file</h2>" + html_table(*warnings)
        if warnings.rows
        else "",
        f"<div class='side-by-side'>{html_table(*verdict_rows(results, review.never_solved))}<dl>{facts}</dl></div>",
    ]


def _solution(review: Review, places: dict[str, str]) -> list[str]:
    fixes = [[name, number(review.first_fix_s.get(name, math.nan), 1)] for name in review.history.names]
    residuals = "<p>An estimates table does not hold these; a recording does.</p>"
    if "residuals" in places:
        residuals = places["residuals"] + html_table(*_residual_rows(review))
        if len(review.history.channel_labels) > MAX_EMBEDDED_CHANNELS:
            residuals = f"<p>The menu holds the {MAX_EMBEDDED_CHANNELS} channels that fit worst.</p>{residuals}"
    elif review.last is not None:
        residuals = "<p>The estimates hold none.</p>"
    by_channel = ["<h2>Residuals by channel</h2>", residuals]
    return [
        *_places(review),
        "<h2>Time to fix</h2>",
        html_table(["craft", "seconds"], [*fixes, ["all at once", number(review.all_fixed_s, 1)]]),
        "<h2>Errors and sigmas</h2>",
        html_table(*score_rows(review.score)),
        "<p>RMS errors: of the distance of each pair, of each craft's bearing from the first, and on each axis.</p>",
        places["errors"],
        "<h2>Axis by axis</h2>",
        "<p>An error is the estimate minus the truth. Its scale suits the bulk of the run, so zoom out for the peaks. "
        "Triangles mark events: point at one for its cause.</p>",
        places["axes"],
        *_satellites(review, places),
        *(by_channel if review.formation is None or review.history.channel_labels else []),
    ]


def place_lines(review: Review) -> list[str]:
    """Where the craft were last found, if the frame is the Earth's."""
    if not review.history.on_earth or (last := review.last_solved) is None or not (lines := places_in_words(last)):
        return []
    return [f"At {format_time(int(last.time_ns[0]))} s; ± is one sigma:", *lines]


def _places(review: Review) -> list[str]:
    lines = place_lines(review)
    return ["<h2>Places</h2>", f"<p>{'<br>'.join(map(text, lines))}</p>"] if lines else []


def _satellites(review: Review, places: dict[str, str]) -> list[str]:
    if (sky := review.history.sky) is None:
        return []
    if "sky" in places:
        return ["<h2>Satellites</h2>", places["sky"], html_table(*sky.rows())]
    cause = "An estimates table does not hold these; a recording or the observations do."
    return ["<h2>Satellites</h2>", f"<p>{cause if review.last is None else 'The estimates hold none.'}</p>"]


def _events(review: Review) -> str:
    counts = ", ".join(f"{kind}: {count}" for kind, count in review.event_counts.most_common(20))
    cut = f"; the first {len(review.events)} follow" if review.event_counts.total() > len(review.events) else ""
    if not counts:
        return "<p>None were recorded.</p>"
    return f"<p>{text(counts + cut)}</p>{html_table(*event_rows(review.events))}"


def _residual_rows(review: Review) -> Rows:
    statistics = review.history.residuals
    mean_m, rms_m, used, measured = statistics.mean_m, statistics.rms_m, statistics.used, statistics.measured
    rows = [[label] for label in review.history.channel_labels]
    for c, cells in enumerate(rows):
        for kind, scale in enumerate((1e3, 1e6)):
            cells += [number(scale * each[kind, c], 1) for each in (mean_m, rms_m)]
            cells.append(f"{used[kind, c]:.0f} of {measured[kind, c]:.0f}")
    return Rows(["channel", "range mean, mm", "RMS, mm", "used", "phase mean, µm", "RMS, µm", "used"], rows)


def _latency(review: Review) -> Any:
    if not review.latency_s:
        return None
    made = plot("Latency, p99 of the last 1000 epochs (ms)", x_axis_label="seconds of recording")
    drawn = []
    for name, points in review.latency_s.items():
        time_s, p99_s = np.array(points).T
        drawn.append((name, [made.line(time_s, 1e3 * p99_s, color=colour_of(review.history.names.index(name)))]))
    add_legend(made, drawn)
    made.add_tools(HoverTool(tooltips=[("seconds", "@x{0.0}"), ("p99, ms", "@y{0.00}")], visible=False))
    return made
