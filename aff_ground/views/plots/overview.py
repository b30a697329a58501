"""A run at a glance, and the plots for diagnosis beside it, for the live page and the report alike."""

from typing import Any

import numpy as np
from bokeh.models import (
    ColorBar,
    ColumnDataSource,
    CustomJSHover,
    HoverTool,
    LogColorMapper,
    PlainText,
)
from bokeh.palettes import Viridis256
from scipy.spatial.transform import Rotation

from aff_ground.offline.scoring import ARCSEC_PER_RAD, MISSION_ATTITUDE_RAD, MISSION_POSITION_M, MODE_ORDER
from aff_ground.views.course.history import History
from aff_ground.views.plots.axes import AxisPlots
from aff_ground.views.plots.channels import ChannelPlots
from aff_ground.views.plots.figures import (
    TimeAxis,
    add_hover,
    add_legend,
    colour_of,
    compact,
    image_of,
    in_decades,
    in_pairs,
    plot,
)
from aff_ground.views.plots.plane import plane_of
from aff_ground.views.plots.satellites import SkyPlots
from aff_onboard.errors import printable

_PAPERS_MM = 1e3 * MISSION_POSITION_M
_BANDED = ("attitude_arcsec", "position_mm", "distance_mm", "bearing_arcsec")
_LINES = {  # title, the least value shown, and a limit to draw
    "attitude_arcsec": (
        "Attitude, worst axis (″): error within 3σ; dashed, the paper's 1 arcmin",
        1.0,
        ARCSEC_PER_RAD * MISSION_ATTITUDE_RAD,
    ),
    "position_mm": ("Position, worst axis (mm): error within 3σ; dashed, the paper's 1 cm", 0.03, _PAPERS_MM),
    "distance_mm": ("Distance, worst pair (mm): error within 3σ; dashed, the paper's 1 cm", 0.03, _PAPERS_MM),
    "bearing_arcsec": ("Bearing from the first craft (″): error within 3σ", 0.01, None),
    "integer_cycles": ("Integers: sigma of the least known (cycles); on the floor, all fixed", 1e-3, None),
    "sigmas": ("Error ÷ sigma, worst axis; dashed, 3", 0.1, 3.0),
}
_RESIDUALS = {"range_residual": ("Range", 1.0, 1e3), "phase_residual": ("Phase", 1e-3, 10.0)}
_FLOORED = 'return !isFinite(value) ? "–" : (value < 1.001 * floor ? "≤ " : "") + Number(value.toPrecision(3))'


class Plots:
    """Series are keyed by the craft's number, never by its name."""

    def __init__(
        self, history: History, with_truth: bool = True, with_residuals: bool = True, live: bool = False
    ) -> None:
        self._history, self._with_truth = history, with_truth
        self._time, self._time_axis = ColumnDataSource(name="time"), TimeAxis()
        axes = AxisPlots(history, self._time_axis, live)
        channels = [ChannelPlots(history, self._time_axis, live)] if with_residuals else []
        self._details: list[AxisPlots | ChannelPlots] = [axes, *channels]
        self._craft = ColumnDataSource(name="craft")
        self._images = {key: ColumnDataSource(name=key) for key in _RESIDUALS if with_residuals}
        self._sky = SkyPlots(history, self._time_axis) if history.sky and (live or history.sky.has_any) else None
        self._picture, self._labels, self._live = self._formation(), ("", ""), live
        self._draw(history)
        lines = [self._lines(key) for key in _LINES if (with_truth or key != "sigmas") and self._has(key)]
        self.errors = in_pairs(
            [*lines, *([self._modes()] if self._has("mode") else []), *[self._picture] * (len(history.names) > 1)]
        )
        self.axes, self.sky = axes.layout, None if self._sky is None else self._sky.layout
        self.residuals = in_pairs([self._residuals(key) for key in self._images])
        self.residuals.children += [each.layout for each in channels]

    def update(self, history: History) -> None:
        # To draw the same again would keep an idle browser busy.
        if history is not self._history or self._choices() != self._chosen:
            self._draw(history)

    def _has(self, key: str) -> bool:
        """A report leaves out what its estimates do not give. A live page knows only what the formation cannot have."""
        if key in self._history.absent:
            return False
        series = (self._history.series.get(name, np.nan) for name in (key, f"{key}_band"))
        return self._live or any(np.isfinite(values).any() for values in series)

    def _choices(self) -> list[str]:
        return [detail.menu.select.value for detail in self._details]

    def _draw(self, history: History) -> None:
        self._history, self._chosen = history, self._choices()
        self._time_axis.update(history)
        for detail in self._details:
            detail.update(history)
        blank = np.full((len(history.time_s), len(history.names)), np.nan)
        data: dict[str, Any] = {"time_s": history.time_s}
        for key, (_, floor, _) in _LINES.items():
            data[f"{key}_floor"] = np.full(len(blank), floor)
            for craft in range(len(history.names)):
                data[f"{key}_{craft}"] = compact(np.maximum(history.series.get(key, blank)[:, craft], floor))
                band = history.series.get(f"{key}_band", blank)[:, craft]
                data[f"{key}_band_{craft}"] = compact(np.fmax(band, floor))
        for craft in range(len(history.names)):
            data[f"mode_{craft}"] = 4 - history.series.get("mode", blank)[:, craft] + 0.25 * craft / len(history.names)
        self._time.data = data
        self._draw_formation()
        for key, source in self._images.items():
            source.data = image_of(history.time_s, history.series.get(key))
        if self._sky is not None:
            self._sky.update(history)

    def _draw_formation(self) -> None:
        history = self._history
        shown = np.flatnonzero(np.isfinite(history.position_m).all(axis=1))
        names, quaternion_xyzw = [history.names[i] for i in shown], history.quaternion_xyzw[shown]
        plane = plane_of(names, history.position_m[shown], history.orbit_axes, history.on_earth)
        place_m, nose = history.position_m[shown] @ plane.axes.T, np.zeros((len(shown), 2))
        if (turned := np.isfinite(quaternion_xyzw).all(axis=1)).any():
            nose[turned] = Rotation.from_quat(quaternion_xyzw[turned]).apply([1, 0, 0]) @ plane.axes.T
        nose_m = place_m + 0.15 * nose * (np.ptp(place_m, axis=0).max() if len(shown) else 0)
        labels = {"name": names, "colour": [colour_of(int(i)) for i in shown]}
        self._craft.data = dict(zip(("x", "y", "nose_x", "nose_y"), (*place_m.T, *nose_m.T), strict=True)) | labels
        noses = ", with each craft's u axis" * bool(turned.any())
        self._picture.title.text = f"The formation {plane.name}{noses} (m)"
        if plane.labels != self._labels:
            self._labels = plane.labels
            self._picture.xaxis.axis_label, self._picture.yaxis.axis_label = map(_plain, plane.labels)

    def _lines(self, key: str) -> Any:
        title, floor, limit = _LINES[key]
        if not self._with_truth:
            title = title.replace("error within ", "")
        elif not self._has(f"{key}_band"):
            title = title.replace("error within 3σ", "error, with no sigma given")
        made, items = self._time_axis.plot(title, y_axis_type="log"), []
        for craft, name in enumerate(self._history.names):
            colour = colour_of(craft)
            drawn = [made.line("time_s", f"{key}_{craft}", source=self._time, color=colour, line_width=1.5)]
            if key in _BANDED:
                drawn.append(
                    made.varea(
                        "time_s", f"{key}_floor", f"{key}_band_{craft}", source=self._time, color=colour, alpha=0.13
                    )
                )
            items.append((name, drawn))
        if limit is not None:
            made.line("time_s", limit, source=self._time, color="black", line_dash="dashed")
        add_legend(made, items)
        in_decades(made)
        names, shown = self._history.names, CustomJSHover(args={"floor": floor}, code=_FLOORED)
        fields = [(name, f"@{key}_{craft}") for craft, name in enumerate(names)]
        if key in _BANDED:
            bands = [(f"{name}, 3σ", f"@{key}_band_{craft}") for craft, name in enumerate(names)]
            fields = fields + bands if self._with_truth else bands
        tooltips = [(name, field + "{custom}") for name, field in fields]
        add_hover(made, self._time, f"{key}_floor", tooltips, formatters={field: shown for _, field in fields})
        self._time_axis.mark_events(made)
        return made

    def _modes(self) -> Any:
        made = self._time_axis.plot("Mode", y_range=(-0.3, 4.7))
        for craft in range(len(self._history.names)):
            made.step(
                "time_s",
                f"mode_{craft}",
                source=self._time,
                mode="after",
                color=colour_of(craft),
                line_width=2,
            )
        made.yaxis.ticker, made.yaxis.major_label_overrides = list(range(5)), dict(enumerate(reversed(MODE_ORDER)))
        named = CustomJSHover(args={"modes": MODE_ORDER[::-1]}, code="return modes[Math.floor(value)]")
        fields = {name: f"@mode_{craft}" for craft, name in enumerate(self._history.names)}
        tooltips = [(name, field + "{custom}") for name, field in fields.items()]
        add_hover(made, self._time, 0, tooltips, formatters=dict.fromkeys(fields.values(), named))
        self._time_axis.mark_events(made)
        return made

    def _formation(self) -> Any:
        made = plot("The formation", name="formation", match_aspect=True)
        made.x_range.range_padding = made.y_range.range_padding = 0.4
        made.segment("x", "y", "nose_x", "nose_y", source=self._craft, color="colour", line_width=2)
        made.scatter("x", "y", source=self._craft, color="colour", size=12, marker="square")
        made.text("x", "y", "name", source=self._craft, x_offset=-10, y_offset=-4, text_align="right")
        return made

    def _residuals(self, key: str) -> Any:
        (kind, low, high), labels = _RESIDUALS[key], self._history.channel_labels
        made = self._time_axis.plot(f"{kind} residuals by channel (mm)", y_range=(-0.5, len(labels) - 0.5))
        colours = LogColorMapper(palette=Viridis256, low=low, high=high, nan_color="white")
        source = self._images[key]
        image = made.image("image", x="x", y=-0.5, dw="dw", dh=len(labels), source=source, color_mapper=colours)
        named = CustomJSHover(args={"labels": labels}, code="return labels[Math.round(value)] ?? ''")
        tooltips = [("seconds", "$x{0.0}"), ("channel", "$y{custom}"), ("size, mm", "@image")]
        made.add_tools(HoverTool(renderers=[image], tooltips=tooltips, formatters={"$y": named}, visible=False))
        ticks = range(0, len(labels), -(-len(labels) // 18))
        made.yaxis.ticker, made.yaxis.major_label_overrides = list(ticks), {tick: labels[tick] for tick in ticks}
        made.add_layout(ColorBar(color_mapper=colours, width=10), "right")
        made.height, made.grid.visible = 340, False
        return made


def _plain(label: str) -> Any:
    """Bokeh would take dollar signs in a craft's name for mathematics."""
    return PlainText(printable(label, 60))
