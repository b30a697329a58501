"""The README's picture of `tumble`, by the truth.

usage: python -m benchmarks.tumble_picture docs/tumble.png
"""

import itertools
import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from aff_ground import fly

_STEP_COLOURS = {"detumble": "#f4b6b0", "search": "#fbdc9a", "face": "#d9c7ee", "move": "#b7d7f0", "hold": "#b5e0b5"}


def main(path: str) -> None:
    flight = fly("tumble")
    names, truths = flight.scenario.formation.names, flight.truths
    minutes = np.array([truth.time_ns for truth in truths]) / 60e9
    position_m = np.array([truth.position_m for truth in truths])
    inward_m = position_m.mean(axis=1, keepdims=True) - position_m
    u = np.array([Rotation.from_quat(truth.quaternion_xyzw).apply([1, 0, 0]) for truth in truths])
    pointing_rad = np.arctan2(np.linalg.norm(np.cross(u, inward_m), axis=2), np.vecdot(u, inward_m))
    pairs = [f"{a}–{b}" for a, b in itertools.combinations(names, 2)]
    panels = [
        ("turn rate, °/s", np.degrees(np.linalg.norm([t.angular_rate_rad_s for t in truths], axis=2)), names, None),
        ("pointing error, °", np.degrees(pointing_rad), names, (1 / 60, "1 arcmin")),
        ("distance error, m", np.abs([pdist(row) - 1000 for row in position_m]), pairs, (0.01, "1 cm")),
    ]
    figure = Figure(figsize=(9, 6), layout="constrained")
    steps, *axes = figure.subplots(4, sharex=True, height_ratios=[2, 3, 3, 3])
    for row, name in enumerate(names):
        for step, group in itertools.groupby(enumerate(flight.answers), lambda each: each[1][name].step):  # noqa: B023
            span = minutes[[k for k, _ in group]]
            steps.barh(row, np.ptp(span) + minutes[1], left=span[0], color=_STEP_COLOURS.get(step, "grey"), label=step)
    handles = dict(zip(*steps.get_legend_handles_labels()[::-1], strict=True))
    steps.legend(handles.values(), handles, ncols=len(handles), loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    steps.set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5), ylabel="step")
    for axis, (label, values, keys, limit) in zip(axes, panels, strict=True):
        axis.plot(minutes, values, label=keys, linewidth=1)
        if limit is not None:
            axis.axhline(limit[0], color="black", linestyle=":", label=limit[1])
            axis.set(yscale="log", ylim=(limit[0] / 300, None))
        axis.set(ylabel=label, xlim=(0, minutes[-1]))
        axis.legend(ncols=4, loc="upper right", frameon=False)
    axes[-1].set_xlabel("minutes of flight")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
