"""Any one of the quantities against time, signed, with a plot for each axis."""

from typing import Any

import numpy as np
from bokeh.layouts import column
from bokeh.models import ColumnDataSource, CustomJSTransform
from bokeh.transform import transform

from aff_ground.views.course.history import History
from aff_ground.views.course.quantities import QUANTITIES, Quantity
from aff_ground.views.plots.figures import (
    Columns,
    Menu,
    TimeAxis,
    add_legend,
    add_spans,
    bulk_reach,
    colour_of,
    compact,
)

_AXES = 3
_RETITLE = """
plots.forEach((plot, axis) => {
    const title = titles[+cb_obj.value][axis]
    plot.visible = title != null
    plot.title.text = title ?? ""
})
"""


class AxisPlots:
    def __init__(self, history: History, time_axis: TimeAxis, live: bool) -> None:
        self._history, self._source = history, ColumnDataSource(name="axes")
        self._quantities = [q for q in history.quantities if live or history.has(q.name) or history.has(q.name, "band")]
        self._quantities = self._quantities or [QUANTITIES[0]]
        self.menu = Menu("quantity", [q.name for q in self._quantities], [self._source])
        self._plots = plots = [self._plot(time_axis, axis) for axis in range(_AXES)]
        self.update(history)
        self.menu.rescales([made.y_range for made in plots])
        if not live:
            self.menu.on_choice(_RETITLE, plots=plots, titles=[_titles(q, history) for q in self._quantities])
            self.menu.embed(self._columns, len(self._quantities))
        self.layout = column(self.menu.select, *plots, sizing_mode="stretch_width")

    def update(self, history: History) -> None:
        self._history = history
        self.menu.show(self._columns, history.time_s)
        titles = _titles(self._quantities[int(self.menu.select.value)], history)
        for made, title in zip(self._plots, [*titles, "", ""], strict=False):
            made.title.text, made.visible = title, bool(title)

    def _columns(self, index: int) -> list[Columns]:
        quantity, history, columns = self._quantities[index], self._history, {}
        blank = np.full((len(history.time_s), len(history.names), _AXES), np.nan)
        low, high, band = blank.copy(), blank.copy(), blank.copy()
        if len(blank):
            count = len(quantity.axes)
            low[..., :count], high[..., :count] = history.span(quantity.name)
            band[..., :count] = history.series.get(f"{quantity.name}/band", np.nan)
        for axis in range(_AXES):
            values = np.append(low[..., axis], high[..., axis])
            if quantity.sigmas is None and np.isfinite(values).any():
                floor, top = np.nanmin(values), np.nanmax(values)
            else:
                top = bulk_reach(*(each[:, c, axis] for each in (low, high, band) for c in range(blank.shape[1])))
                floor = -top
            columns[f"floor_{axis}"], columns[f"top_{axis}"] = np.full(len(blank), floor), np.full(len(blank), top)
            for craft in range(len(history.names)):
                for name, each in (("low", low), ("high", high)):
                    columns[f"{name}_{axis}_{craft}"] = compact(each[:, craft, axis])
                columns[f"band_{axis}_{craft}"] = compact(np.nan_to_num(band[:, craft, axis]))
        return [columns]

    def _plot(self, time_axis: TimeAxis, axis: int) -> Any:
        made, source, drawn = time_axis.plot(" ", height=200), self._source, []
        negated = CustomJSTransform(v_func="return xs.map(x => -x)")
        for craft, name in enumerate(self._history.names):
            key, colour = f"{axis}_{craft}", colour_of(craft)
            below = transform(f"band_{key}", negated)
            band = made.varea("time_s", below, f"band_{key}", source=source, color=colour, alpha=0.12)
            lines = [made.line("time_s", f"{edge}_{key}", source=source, color=colour) for edge in ("low", "high")]
            drawn.append((name, [band, *lines]))
        add_spans(made, source, str(axis), [(name, f"{axis}_{c}") for c, name in enumerate(self._history.names)])
        add_legend(made, drawn)
        time_axis.mark_events(made)
        return made


def _titles(quantity: Quantity, history: History) -> list[str]:
    has_values, has_band, band = history.has(quantity.name), history.has(quantity.name, "band"), ""
    if has_band:
        band = "; shaded, ±3σ" if has_values else ": only its ±3σ is known"
    elif quantity.sigmas is not None and (has_values or history.has("Position")):
        band = f"; no ±3σ, since these estimates hold no {'covariance' if quantity.in_orbit_axes else 'sigma of it'}"
    axes = (f"inertial {axis}" if history.inertial and axis in ("x", "y", "z") else axis for axis in quantity.axes)
    return [f"{quantity.name}, {axis} ({quantity.unit}){band}" for axis in axes]
