"""The Bokeh plots of a run, for the live page and the report alike."""

from typing import Any

import numpy as np
from bokeh.layouts import column, row
from bokeh.models import ColorBar, ColumnDataSource, DataRange1d, Legend, LegendItem, LogColorMapper
from bokeh.palettes import Category20_20, Viridis256
from bokeh.plotting import figure
from scipy.spatial.transform import Rotation

from aff_ground.offline.scoring import ARCSEC_PER_RAD, MISSION_ATTITUDE_RAD, MISSION_POSITION_M
from aff_ground.views.history import MODE_ORDER, History

COLOURS = Category20_20[::2] + Category20_20[1::2]
_LINES = {  # title, the least value shown, and a limit to draw
    "attitude_arcsec": (
        "Attitude, worst axis (″): error within 3σ; dashed, 1 arcmin",
        1.0,
        ARCSEC_PER_RAD * MISSION_ATTITUDE_RAD,
    ),
    "position_mm": ("Position, worst axis (mm): error within 3σ; dashed, 1 cm", 0.03, 1e3 * MISSION_POSITION_M),
    "integer_cycles": ("Integers: sigma of the least known (cycles); on the floor, all fixed", 1e-3, None),
    "sigmas": ("Error ÷ sigma, worst axis; dashed, 3", 0.1, 3.0),
}
_RESIDUALS = {"range_residual": ("Range", 1.0, 1e3), "phase_residual": ("Phase", 1e-3, 10.0)}
_COLUMNS = 600


def plot(title: str, **options: Any) -> Any:
    made = figure(title=title, height=250, sizing_mode="stretch_width", tools="xpan,box_zoom,reset,save", **options)
    made.toolbar.logo, made.toolbar.autohide = None, True
    return made


class Plots:
    """Series are keyed by the craft's number, never by its name."""

    def __init__(self, history: History, with_truth: bool = True, with_residuals: bool = True) -> None:
        self._history, self._with_truth = history, with_truth
        self._time, self._time_range = ColumnDataSource(name="time"), DataRange1d(range_padding=0.01)
        self._craft = ColumnDataSource(name="craft")
        self._images = {key: ColumnDataSource(name=key) for key in _RESIDUALS if with_residuals}
        self.update(history)
        lines = [self._lines(key) for key in _LINES if with_truth or key != "sigmas"]
        self.errors = _in_pairs([*lines, self._modes(), self._formation()])
        self.residuals = _in_pairs([self._residuals(key) for key in self._images])

    def update(self, history: History) -> None:
        self._history = history
        blank = np.full((len(history.time_s), len(history.names)), np.nan)
        data: dict[str, Any] = {"time_s": history.time_s}
        for key, (_, floor, _) in _LINES.items():
            data[f"{key}_floor"] = np.full(len(blank), floor)
            for craft in range(len(history.names)):
                data[f"{key}_{craft}"] = np.maximum(history.series.get(key, blank)[:, craft], floor)
                data[f"{key}_band_{craft}"] = np.fmax(history.series.get(f"{key}_band", blank)[:, craft], floor)
        for craft in range(len(history.names)):
            data[f"mode_{craft}"] = 4 - history.series.get("mode", blank)[:, craft] + 0.25 * craft / len(history.names)
        self._time.data, self._craft.data = data, self._craft_data()
        for key, source in self._images.items():
            source.data = self._image_data(key)

    def _craft_data(self) -> dict[str, Any]:
        history = self._history
        shown = np.flatnonzero(np.isfinite(history.quaternion_xyzw).all(axis=1))
        place_m = history.position_m[shown, :2]
        nose_m = place_m + (
            0.15
            * np.ptp(place_m, axis=0).max()
            * Rotation.from_quat(history.quaternion_xyzw[shown]).as_matrix()[:, :2, 0]
            if len(shown)
            else 0
        )
        labels = {"name": [history.names[i] for i in shown], "colour": [COLOURS[i % len(COLOURS)] for i in shown]}
        return {"x": place_m[:, 0], "y": place_m[:, 1], "nose_x": nose_m[:, 0], "nose_y": nose_m[:, 1], **labels}

    def _image_data(self, key: str) -> dict[str, Any]:
        """Pools are uneven in time, so they are laid onto even columns, again by their largest values."""
        time_s, values = self._history.time_s, self._history.series.get(key)
        if values is None or len(time_s) < 2:
            return {name: [] for name in ("image", "x", "dw")}
        step_s = max(float(np.median(np.diff(time_s))), (time_s[-1] - time_s[0]) / _COLUMNS)
        columns = np.rint((time_s - time_s[0]) / step_s).astype(int)
        image = np.full((columns[-1] + 1, values.shape[1]), np.nan, dtype=np.float32)
        np.fmax.at(image, columns, values)
        return {"image": [np.maximum(image.T, 1e-6)], "x": [time_s[0] - step_s / 2], "dw": [step_s * len(image)]}

    def _over_time(self, title: str, **options: Any) -> Any:
        return plot(title, x_range=self._time_range, x_axis_label="seconds from the first epoch", **options)

    def _lines(self, key: str) -> Any:
        title, _, limit = _LINES[key]
        made, items = (
            self._over_time(title if self._with_truth else title.replace("error within ", ""), y_axis_type="log"),
            [],
        )
        for craft, name in enumerate(self._history.names):
            colour = COLOURS[craft % len(COLOURS)]
            drawn = [made.line("time_s", f"{key}_{craft}", source=self._time, color=colour, line_width=1.5)]
            if key in ("attitude_arcsec", "position_mm"):
                drawn.append(
                    made.varea(
                        "time_s", f"{key}_floor", f"{key}_band_{craft}", source=self._time, color=colour, alpha=0.13
                    )
                )
            items.append(LegendItem(label={"value": name}, renderers=drawn))
        if limit is not None:
            made.line("time_s", limit, source=self._time, color="black", line_dash="dashed")
        made.add_layout(Legend(items=items, click_policy="hide", ncols=1 + len(items) // 9, spacing=0), "right")
        return made

    def _modes(self) -> Any:
        made = self._over_time("Mode", y_range=(-0.3, 4.5))
        for craft in range(len(self._history.names)):
            made.step(
                "time_s",
                f"mode_{craft}",
                source=self._time,
                mode="after",
                color=COLOURS[craft % len(COLOURS)],
                line_width=2,
            )
        made.yaxis.ticker, made.yaxis.major_label_overrides = list(range(5)), dict(enumerate(reversed(MODE_ORDER)))
        return made

    def _formation(self) -> Any:
        made = plot("The formation from +z, with each craft's u axis (m)", match_aspect=True)
        made.x_range.range_padding = made.y_range.range_padding = 0.4
        made.segment("x", "y", "nose_x", "nose_y", source=self._craft, color="colour", line_width=2)
        made.scatter("x", "y", source=self._craft, color="colour", size=12, marker="square")
        made.text("x", "y", "name", source=self._craft, x_offset=-10, y_offset=-4, text_align="right")
        return made

    def _residuals(self, key: str) -> Any:
        (kind, low, high), labels = _RESIDUALS[key], self._history.channel_labels
        made = self._over_time(f"{kind} residuals by channel (mm)", y_range=(-0.5, len(labels) - 0.5))
        colours = LogColorMapper(palette=Viridis256, low=low, high=high, nan_color="white")
        made.image("image", x="x", y=-0.5, dw="dw", dh=len(labels), source=self._images[key], color_mapper=colours)
        ticks = range(0, len(labels), -(-len(labels) // 18))
        made.yaxis.ticker, made.yaxis.major_label_overrides = list(ticks), {tick: labels[tick] for tick in ticks}
        made.add_layout(ColorBar(color_mapper=colours, width=10), "right")
        made.height, made.grid.visible = 340, False
        return made


def _in_pairs(plots: list[Any]) -> Any:
    return column(
        *(row(*plots[i : i + 2], sizing_mode="stretch_width") for i in range(0, len(plots), 2)),
        sizing_mode="stretch_width",
    )
