"""The README's picture of `interferometer`, by the truth.

usage: python -m benchmarks.interferometer_picture docs/interferometer.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from aff_ground import fly
from aff_ground.offline.holding import misses_of
from aff_onboard.control.goal import Goal


def main(path: str) -> None:
    flight = fly("interferometer")
    scenario, goal = flight.scenario, Goal.of(flight.scenario.formation)
    hours = np.array([truth.time_ns for truth in flight.truths]) / 3600e9
    figure = Figure(figsize=(9, 6), layout="constrained")
    normal, path_m, baseline = axes = figure.subplots(3, sharex=True)
    first = next(k for k, answers in enumerate(flight.answers) if all(a.step == "hold" for a in answers.values()))
    for entry, visit in zip(scenario.programme, flight.visits, strict=True):
        goal = goal.changed(entry.model_dump(include={"target", "baseline_m"}), scenario.formation)
        settled = first + round(visit.settle_s / scenario.interval_s)
        last = settled + round(entry.hold_s / scenario.interval_s)
        misses = misses_of(flight.truths[first : last + 1], goal, "free")
        normal.plot(hours[first : last + 1], np.degrees(misses.lying_rad), color="C0", linewidth=1)
        path_m.plot(hours[first : last + 1], np.abs(misses.path_m), color="C0", linewidth=1)
        for axis in axes:
            axis.axvspan(hours[settled], hours[last], color="#b5e0b5")
        normal.annotate(visit.name, (hours[last], 1.03), xycoords=("data", "axes fraction"), ha="right")
        first = last
    baseline.plot(hours, [np.linalg.norm(np.subtract(*truth.position_m[1:])) for truth in flight.truths], linewidth=1)
    baseline.set(ylabel="baseline, m", xlabel="hours of flight (green: observing)", xlim=(0, hours[-1]))
    for axis, label, limit, name in (
        (normal, "off the star, °", 1 / 60, "1 arcmin"),
        (path_m, "path difference, m", 0.3, "30 cm"),
    ):
        axis.axhline(limit, color="black", linestyle=":", label=name)
        axis.set(ylabel=label, yscale="log", ylim=(limit / 100, None))
        axis.legend(loc="lower left", frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
