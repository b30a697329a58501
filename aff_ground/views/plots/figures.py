"""What every plot shares: its look, one time axis with the events on it, and a menu that swaps its data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from bokeh.layouts import column, row
from bokeh.models import (
    ColumnDataSource,
    CustomJS,
    CustomJSHover,
    DataRange1d,
    HoverTool,
    Legend,
    LegendItem,
    NoOverlap,
    NumeralTickFormatter,
    Range1d,
    Select,
)
from bokeh.palettes import Category20_20
from bokeh.plotting import figure

from aff_ground.views.course.history import History
from aff_onboard.arrays import Floats

Columns = dict[str, Any]

_COLOURS = Category20_20[::2] + Category20_20[1::2]
_EVENT_COLOURS = {"fix": "#176b2c", "acquired": "#176b2c", "outlier": "#999999", "manoeuvre": "#8a6100"}
_DECADES = [10.0**power for power in range(-3, 10)]
_IMAGE_COLUMNS = 600
_SPAN = """
const [low, high, band] = ["low_", "high_", "band_"].map(name => source.data[name + format]?.[special_vars.index])
const shown = (x, digits) => String(Number(x.toPrecision(digits))), digits = band > 0 ? 4 : 7
const ends = low == high ? [high] : [low, high]
const span = isFinite(high) ? ends.map(end => shown(end, digits)).join(" to ") : "–"
return band > 0 ? `${span} (3σ ${shown(band, 3)})` : span
"""


def colour_of(craft: int) -> str:
    return str(_COLOURS[craft % len(_COLOURS)])


def plot(title: str, height: int = 250, **options: Any) -> Any:
    tools = "pan,box_zoom,wheel_zoom,reset,save"
    made = figure(title=title, height=height, sizing_mode="stretch_width", tools=tools, **options)
    made.toolbar.logo, made.toolbar.autohide, made.min_border_left = None, True, 70
    made.yaxis.ticker.desired_num_ticks = 4
    return made


def in_pairs(plots: list[Any]) -> Any:
    return column(
        *(row(*plots[i : i + 2], sizing_mode="stretch_width") for i in range(0, len(plots), 2)),
        sizing_mode="stretch_width",
    )


def in_decades(made: Any) -> None:
    """Over less than two decades, Bokeh's own ticks are evenly valued, and crowd at the top."""
    made.yaxis.ticker, made.yaxis.formatter = _DECADES, NumeralTickFormatter(format="0.[000]")
    made.yaxis.major_label_policy = NoOverlap()


def add_legend(made: Any, drawn: Sequence[tuple[str, list[Any]]]) -> None:
    items = [LegendItem(label={"value": name}, renderers=renderers) for name, renderers in drawn]
    made.add_layout(Legend(items=items, click_policy="hide", ncols=1 + len(items) // 7, spacing=0), "right")


def add_hover(made: Any, source: Any, height: Any, tooltips: list[tuple[str, str]], **options: Any) -> Any:
    """One box for all the series, hung on an unseen line at `height`, which no gap in a series breaks."""
    line = made.line("time_s", height, source=source, line_alpha=0)
    tooltips = [("seconds", "@time_s{0.[000]}"), *tooltips]
    made.add_tools(
        HoverTool(renderers=[line], tooltips=tooltips, mode="vline", line_policy="nearest", visible=False, **options)
    )
    return line


def add_spans(made: Any, source: Any, frame: str, keys: Sequence[tuple[str, str]], *more: tuple[str, str]) -> None:
    """Hover values for the columns low_KEY, high_KEY and band_KEY; and the scale from floor_FRAME to top_FRAME."""
    span = CustomJSHover(args={"source": source}, code=_SPAN)
    tooltips = [(name, f"@high_{key}{{{key}}}") for name, key in keys]
    formatters = {f"@high_{key}": span for _, key in keys}
    top = add_hover(made, source, f"top_{frame}", [*tooltips, *more], formatters=formatters)
    made.y_range.renderers = [top, made.line("time_s", f"floor_{frame}", source=source, line_alpha=0)]


def bulk_reach(*sizes: Floats) -> float:
    """A scale that suits most of a run. The first epochs, a hundred times coarser, would flatten all the rest."""
    known = (np.abs(each[np.isfinite(each) & (each != 0)]) for each in sizes)
    return max((2 * float(np.quantile(each, 0.7)) for each in known if len(each)), default=1.0)


def compact(values: Floats) -> Any:
    """Single precision halves a page, and serves unless it would show as steps."""
    known = values[np.isfinite(values)]
    coarse = len(known) and np.abs(known).max() > min(1e3 * np.ptp(known), 1e30)
    return np.ascontiguousarray(values, dtype=np.float64 if coarse else np.float32)


def image_of(time_s: Floats, values: Floats | None) -> Columns:
    """Pools are uneven in time, so they are laid onto even columns, again by their largest values."""
    if values is None or len(time_s) < 2:
        return {name: [] for name in ("image", "x", "dw")}
    step_s = max(float(np.median(np.diff(time_s))), (time_s[-1] - time_s[0]) / _IMAGE_COLUMNS)
    columns = np.rint((time_s - time_s[0]) / step_s).astype(int)
    image = np.full((columns[-1] + 1, values.shape[1]), np.nan, dtype=np.float32)
    np.fmax.at(image, columns, values)
    return {"image": [np.maximum(image.T, 1e-6)], "x": [time_s[0] - step_s / 2], "dw": [step_s * len(image)]}


class TimeAxis:
    """Plots made here pan and zoom together."""

    def __init__(self) -> None:
        self._range, self._events = DataRange1d(range_padding=0.01), ColumnDataSource(name="events")

    def update(self, history: History) -> None:
        markers = history.markers
        self._events.data = {
            "time_s": [m.time_s for m in markers],
            "kind": [m.kind + (f", and {m.events - 1} more" if m.events > 1 else "") for m in markers],
            "cause": [m.cause for m in markers],
            "colour": [_EVENT_COLOURS.get(m.kind, "#b3261e") for m in markers],
        }

    def plot(self, title: str, **options: Any) -> Any:
        return plot(title, x_range=self._range, **{"x_axis_label": "seconds from the first epoch", **options})

    def mark_events(self, made: Any) -> None:
        made.extra_y_ranges = {"events": Range1d(0, 1, bounds=(0, 1), min_interval=1)}
        made.extra_y_scales = {"events": type(made.x_scale)()}
        look = {"marker": "inverted_triangle", "size": 8, "color": "colour", "line_color": None}
        marks = made.scatter("time_s", 0.97, source=self._events, y_range_name="events", **look)
        tooltips = [("seconds", "@time_s{0.[000]}"), ("event", "@kind"), ("cause", "@cause")]
        made.add_tools(HoverTool(renderers=[marks], tooltips=tooltips, visible=False, attachment="below"))


class Menu:
    """Chooses what some sources hold. A report carries every choice; a live page is sent only the chosen one."""

    def __init__(self, name: str, labels: Sequence[str], sources: Sequence[Any]) -> None:
        options: list[Any] = [(str(index), label) for index, label in enumerate(labels)]
        self.select, self._sources = Select(name=name, options=options, value="0", width=220), sources

    def show(self, columns_of: Callable[[int], Sequence[Columns]], time_s: Floats) -> None:
        """The first source is the one against time."""
        first, *rest = columns_of(int(self.select.value))
        for source, columns in zip(self._sources, [{"time_s": time_s, **first}, *rest], strict=True):
            source.data = columns

    def embed(self, columns_of: Callable[[int], Sequence[Columns]], count: int) -> None:
        stores = [[ColumnDataSource(columns) for columns in columns_of(index)] for index in range(count)]
        swap = "sources.forEach((source, i) => { source.data = {...source.data, ...stores[+cb_obj.value][i].data} })"
        self.on_choice(swap, sources=list(self._sources), stores=stores)

    def rescales(self, ranges: list[Any]) -> None:
        """A zoom into one choice's values must not hide the next one's."""
        self.on_choice("for (const range of ranges) range.have_updated_interactively = false", ranges=ranges)

    def on_choice(self, code: str, **args: Any) -> None:
        self.select.js_on_change("value", CustomJS(args=args, code=code))
