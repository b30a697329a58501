"""Any one channel's signed residuals: against time, as a histogram, and their autocorrelation."""

from typing import Any

import numpy as np
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, HoverTool

from aff_ground.views.course.history import History
from aff_ground.views.course.residuals import MAX_LAG_EPOCHS
from aff_ground.views.plots.figures import Columns, Menu, TimeAxis, add_spans, bulk_reach, colour_of, compact, plot

MAX_EMBEDDED_CHANNELS = 120  # each adds to a report's size, however short the run
_KINDS = (("Range", "mm", 1e3), ("Phase", "µm", 1e6))


class ChannelPlots:
    def __init__(self, history: History, time_axis: TimeAxis, live: bool) -> None:
        self._channels = list(range(len(history.channel_labels))) if live else _most_suspect(history)
        self._sources = [ColumnDataSource(name=name) for name in ("channel_time", "histogram", "autocorrelation")]
        self.menu = Menu("channel", [history.channel_labels[c] for c in self._channels], self._sources)
        self.update(history)
        rows = [[self._course(time_axis, k), self._histogram(k), self._autocorrelation(k)] for k in range(len(_KINDS))]
        self.menu.rescales([each for a, b, _ in rows for each in (a.y_range, b.x_range, b.y_range)])
        if not live:
            self.menu.embed(self._columns, len(self._channels))
        stretch: Columns = {"sizing_mode": "stretch_width"}
        self.layout = column(self.menu.select, *(row(*plots, **stretch) for plots in rows), **stretch)

    def update(self, history: History) -> None:
        self._history = history
        self.menu.show(self._columns, history.time_s)

    def _columns(self, index: int) -> list[Columns]:
        history, channel = self._history, self._channels[index]
        course: Columns = {}
        bins: Columns = {}
        lags: Columns = {"lag": np.arange(MAX_LAG_EPOCHS + 1)}
        for kind, (_, _, scale) in enumerate(_KINDS):
            low, high, out_low, out_high = (
                scale * edge[:, kind, channel] if len(history.time_s) else np.zeros(0)
                for key in ("used", "left_out")
                for edge in history.span(key)
            )
            out = np.where(-out_low > out_high, out_low, out_high)
            reach = 2 * bulk_reach(*((low, high) if np.isfinite(high).any() else (out,)))
            named = {"low": low, "high": high, "out": out, "shown_out": np.clip(out, -reach, reach)}
            named |= {"floor": np.full(len(low), -reach), "top": np.full(len(low), reach)}
            course |= {f"{name}_{kind}": compact(values) for name, values in named.items()}
            shares, edges_m = history.residuals.histogram(kind, channel)
            named = {"percent": 100 * shares, "left": scale * edges_m[:-1], "right": scale * edges_m[1:]}
            bins |= {f"{name}_{kind}": compact(values) for name, values in named.items()}
            lags[f"correlation_{kind}"] = compact(history.residuals.autocorrelation(kind, channel))
        return [course, bins, lags]

    def _course(self, time_axis: TimeAxis, kind: int) -> Any:
        (name, unit, _), source = _KINDS[kind], self._sources[0]
        made = time_axis.plot(f"{name} residual ({unit}); ×, left out or slipped")
        for edge in ("low", "high"):
            made.line("time_s", f"{edge}_{kind}", source=source, color=colour_of(0))
        made.scatter("time_s", f"shown_out_{kind}", source=source, marker="x", size=7, color="#b3261e")
        add_spans(made, source, str(kind), [("used", str(kind))], ("left out", f"@out_{kind}"))
        time_axis.mark_events(made)
        return made

    def _histogram(self, kind: int) -> Any:
        made = _beside("Histogram of those used (%)", x_axis_label=_KINDS[kind][1])
        bars = made.quad(f"left_{kind}", f"right_{kind}", f"percent_{kind}", 0, source=self._sources[1])
        made.vspan(x=[0], color="black", line_dash="dashed")
        tooltips = [("from", f"@left_{kind}"), ("to", f"@right_{kind}"), ("%", f"@percent_{kind}{{0.0}}")]
        made.add_tools(HoverTool(renderers=[bars], tooltips=tooltips, visible=False))
        return made

    def _autocorrelation(self, kind: int) -> Any:
        made = _beside("Autocorrelation", x_axis_label="lag, epochs", y_range=(-1.05, 1.05))
        made.segment("lag", 0, "lag", f"correlation_{kind}", source=self._sources[2])
        dots = made.scatter("lag", f"correlation_{kind}", source=self._sources[2], size=4)
        tooltips = [("lag", "@lag"), ("correlation", f"@correlation_{kind}{{0.00}}")]
        made.add_tools(HoverTool(renderers=[dots], tooltips=tooltips, mode="vline", visible=False))
        return made


def _beside(title: str, **options: Any) -> Any:
    made = plot(title, **options)
    made.update(sizing_mode="fixed", width=300, min_border_left=40)
    made.xaxis.ticker.desired_num_ticks = 3
    return made


def _most_suspect(history: History) -> list[int]:
    """By RMS against the other channels', and by the share left out; in the formation's order."""
    statistics = history.residuals
    rms_m = np.nan_to_num(statistics.rms_m)
    suspicion = rms_m / np.maximum(rms_m.max(axis=1, keepdims=True), 1e-12)
    suspicion += (statistics.measured - statistics.used) / np.maximum(statistics.measured, 1)
    return sorted(np.argsort(-suspicion.max(axis=0))[:MAX_EMBEDDED_CHANNELS].tolist())
