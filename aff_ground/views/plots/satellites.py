"""Satellites against time: how many each craft has, and each one's residuals."""

from typing import Any

import numpy as np
from bokeh.models import ColorBar, ColumnDataSource, FixedTicker, HoverTool, LogColorMapper, Range1d
from bokeh.palettes import Viridis256

from aff_ground.views.course.history import History
from aff_ground.views.course.sky import COUNTS, SATELLITES
from aff_ground.views.plots.figures import TimeAxis, add_hover, add_legend, colour_of, compact, image_of, in_pairs
from aff_onboard.satellites import satellite_name

_RESIDUALS = {"sky_range": ("Range", "m", 0.03, 30.0), "sky_phase": ("Phase", "mm", 0.3, 300.0)}
_DASHES = ("dotted", "dashed", "solid")


class SkyPlots:
    def __init__(self, history: History, time_axis: TimeAxis) -> None:
        self._counts, self._seen = ColumnDataSource(name="satellites"), list[int]()
        self._images = {key: ColumnDataSource(name=key) for key in _RESIDUALS}
        self._rows, self._ticks = Range1d(-0.5, 0.5), FixedTicker(ticks=[])
        self._plots = [self._residuals(key, time_axis) for key in _RESIDUALS]
        self.update(history)
        self.layout = in_pairs(self._plots)
        self.layout.children.insert(0, self._numbers(history.names, time_axis))

    def update(self, history: History) -> None:
        pools, crafts = len(history.time_s), range(len(history.names))
        counts = -history.series.get("sky_counts/negated", np.zeros((pools, len(crafts), len(COUNTS))))
        columns = {f"count_{k}_{craft}": compact(counts[:, craft, k]) for craft in crafts for k in range(len(COUNTS))}
        self._counts.data = {"time_s": history.time_s, **columns}
        sizes = {key: history.series.get(key, np.full((pools, SATELLITES), np.nan)) for key in _RESIDUALS}
        seen = np.flatnonzero(np.isfinite(list(sizes.values())).any(axis=(0, 1))).tolist()
        if seen != self._seen:
            self._seen, self._rows.end, self._ticks.ticks = seen, max(len(seen), 1) - 0.5, list(range(len(seen)))
            for made in self._plots:
                made.yaxis.major_label_overrides = dict(enumerate(map(satellite_name, seen)))
                made.height = max(250, 90 + 14 * len(seen))
        for key, source in self._images.items():
            data = image_of(history.time_s, sizes[key][:, seen] if seen else None)
            source.data = data | {"dh": [len(seen)] * len(data["x"])}

    def _numbers(self, names: tuple[str, ...], time_axis: TimeAxis) -> Any:
        made, drawn = time_axis.plot("Satellites: dotted, in view; dashed, used; solid, fixed"), []
        for craft, name in enumerate(names):
            look = {"source": self._counts, "mode": "after", "color": colour_of(craft), "line_width": 1.5}
            lines = [made.step("time_s", f"count_{k}_{craft}", line_dash=d, **look) for k, d in enumerate(_DASHES)]
            drawn.append((name, lines))
        add_legend(made, drawn)
        fields = [", ".join(f"@count_{k}_{c} {word}" for k, word in enumerate(COUNTS)) for c in range(len(names))]
        add_hover(made, self._counts, 0, list(zip(names, fields, strict=True)))
        made.yaxis.ticker.min_interval = 1
        time_axis.mark_events(made)
        return made

    def _residuals(self, key: str, time_axis: TimeAxis) -> Any:
        kind, unit, low, high = _RESIDUALS[key]
        made = time_axis.plot(f"{kind} residuals by satellite, worst antenna and band ({unit})", y_range=self._rows)
        colours = LogColorMapper(palette=Viridis256, low=low, high=high, nan_color="white")
        image = made.image("image", x="x", y=-0.5, dw="dw", dh="dh", source=self._images[key], color_mapper=colours)
        tooltips = [("seconds", "$x{0.0}"), (f"size, {unit}", "@image")]
        made.add_tools(HoverTool(renderers=[image], tooltips=tooltips, visible=False))
        made.add_layout(ColorBar(color_mapper=colours, width=10), "right")
        made.yaxis.ticker, made.grid.visible = self._ticks, False
        return made
