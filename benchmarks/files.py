"""Tables and recordings: the cost of an epoch, and how time and memory grow with length."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from aff_ground.cli.files import solve
from aff_ground.tables.observations import ObservationWriter
from benchmarks.timing import Figure, filterpy_step, ratio, seconds_each
from simulator import World, load_scenario

_TABLE_EPOCHS, _SHORT_EPOCHS = 3000, 3000


def aff(*arguments: object) -> tuple[float, float]:
    """A command's seconds, and its peak memory in MB."""
    started_s, peak_mb = time.monotonic(), 0.0
    process = psutil.Popen(
        [sys.executable, "-m", "aff_ground", "--quiet", *map(str, arguments)], stdout=subprocess.DEVNULL
    )
    while process.poll() is None:
        peak_mb = max(peak_mb, process.memory_info().rss / 1e6)
        time.sleep(0.02)
    assert process.returncode == 0, arguments
    return time.monotonic() - started_s, peak_mb


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder, scenario = Path(name), load_scenario("nodding").changed({"epochs": _TABLE_EPOCHS})
        with ObservationWriter(folder / "in.csv", scenario.formation) as table:
            for _, epoch in World(scenario):
                table.write(epoch)
        short, long = folder / "short", folder / "long"
        for run, epochs in ((short, _SHORT_EPOCHS), (long, 10 * _SHORT_EPOCHS)):
            aff("run", "nodding", "--speed", "max", "--epochs", epochs, "--out", run)

        def solving() -> float:  # cold start included, but not the interpreter's start
            whole_s = seconds_each(
                lambda: solve(folder / "in.csv", folder / "out.csv", str(short / "formation.toml")), 1
            )
            return whole_s / _TABLE_EPOCHS

        yield ratio("solve ÷ filterpy", solving, filterpy_step(1000), 0.6)
        commands = {
            "solve": lambda run: ("solve", run, "--out", folder / "out.csv"),
            "replay": lambda run: ("replay", run, "--speed", "max", "--subscribers", 0),
            "log export": lambda run: ("log", "export", run, "--out", folder / "tables"),
        }
        for label, command in commands.items():
            (short_s, short_mb), (long_s, long_mb) = aff(*command(short)), aff(*command(long))
            yield Figure(f"{label} × 10: time", long_s / short_s, 11, detail=f"{long_s:.1f} ÷ {short_s:.1f} s")
            yield Figure(f"{label} × 10: memory", long_mb / short_mb, 1.1, detail=f"{long_mb:.0f} ÷ {short_mb:.0f} MB")
