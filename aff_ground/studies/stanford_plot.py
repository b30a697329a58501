"""A campaign's Stanford diagram, as a PNG."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from aff_ground.studies.montecarlo import Case
from aff_ground.studies.stanford import EDGES
from aff_ground.tables.kinds import STANFORD_TITLE
from aff_onboard.arrays import Floats

_PANELS = {"position_m": ("Position", "m"), "attitude_rad": ("Attitude", "rad")}


def stanford_png(cases: Sequence[Case]) -> bytes:
    """All the cases together."""
    figure = Figure(figsize=(10, 5), layout="constrained")
    grids = {quantity: np.sum([case.stanford.grid(quantity) for case in cases], axis=0) for quantity in _PANELS}
    colours = LogNorm(1, max(10, *(grid.max() for grid in grids.values())))
    panels = figure.subplots(1, 2)
    for axes, (quantity, (name, unit)) in zip(panels, _PANELS.items(), strict=True):
        grid, beyond = grids[quantity], sum(case.stanford.beyond[quantity] for case in cases)
        _frame(axes, grid)
        mesh = axes.pcolormesh(EDGES, EDGES, np.ma.masked_equal(grid, 0), norm=colours)
        axes.set(title=name, xlabel=f"error ({unit})", ylabel=f"protection level ({unit})")
        words = f"beyond protection:\n{beyond:,} of {int(grid.sum()):,} rows"
        axes.text(0.97, 0.03, words, transform=axes.transAxes, ha="right", va="bottom")
    figure.colorbar(mesh, ax=panels, label="rows (one craft at one epoch)", shrink=0.8)
    drawn, runs = sum(case.stanford.runs for case in cases), sum(len(case.scores) for case in cases)
    left_out = f" ({runs - drawn:,} more came from a journal that kept no counts)" if drawn < runs else ""
    figure.suptitle(f"Protection level against error, in {drawn:,} runs{left_out}")
    figure.savefig(png := io.BytesIO(), format="png", dpi=110, metadata={"Title": STANFORD_TITLE})
    return png.getvalue()


def _frame(axes: Axes, grid: Floats) -> None:
    """Equal log axes round the counts, with the side beyond the diagonal shaded."""
    hit = np.flatnonzero(grid.any(axis=0) | grid.any(axis=1))
    ends = (EDGES[hit[0]] / 2, EDGES[hit[-1] + 1] * 2) if len(hit) else (EDGES[0], EDGES[-1])
    axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends, aspect="equal")
    axes.fill_between(ends, ends[0], ends, color="mistyrose", zorder=0)
    axes.plot(ends, ends, color="firebrick", linewidth=1)
