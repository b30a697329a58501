"""Whole commands: the cost of an epoch, how time and memory grow with length, and how soon they stop."""

import re
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import psutil

from aff_ground.cli.files import solve
from aff_ground.studies.smoother import smoothed
from aff_ground.tables.observations import ObservationWriter
from benchmarks.timing import Figure, filterpy_step, ratio, seconds_each
from simulator import Scenario, World, load_scenario

_TABLE_EPOCHS, _SHORT_EPOCHS = 3000, 1500


def start(*arguments: object) -> psutil.Popen:
    return psutil.Popen(
        [sys.executable, "-m", "aff_ground", "--quiet", *map(str, arguments)], stdout=subprocess.DEVNULL
    )


def aff(*arguments: object) -> tuple[float, float]:
    """A command's seconds, and its peak memory in MB."""
    started_s, peak_mb, process = time.monotonic(), 0.0, start(*arguments)
    while process.poll() is None:
        peak_mb = max(peak_mb, process.memory_info().rss / 1e6)
        time.sleep(0.02)
    assert process.returncode == 0, arguments
    return time.monotonic() - started_s, peak_mb


def smoother_growth(scenario: Scenario) -> Iterator[Figure]:
    epochs, costs = [epoch for _, epoch in World(scenario)], []
    for count in (len(epochs) // 10, len(epochs)):
        seconds = seconds_each(lambda count=count: smoothed(scenario.formation, epochs[:count]), 1)
        tracemalloc.start()
        smoothed(scenario.formation, epochs[:count])
        costs.append((seconds, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    (short_s, short_bytes), (long_s, long_bytes) = costs
    yield Figure("smoother × 10: time", long_s / short_s, 11, detail=f"{long_s:.1f} ÷ {short_s:.1f} s")
    detail = f"{long_bytes / len(epochs) / 1e3:.0f} kB an epoch"
    yield Figure("smoother × 10: memory", long_bytes / short_bytes, 11, detail=detail)


def heeds_sigterm(process: psutil.Popen) -> bool:
    """Until Python has loaded the command, the signal ends a process that has done nothing. Only Linux tells when."""
    if sys.platform != "linux":
        return True
    masks = re.findall(r"Sig(?:Blk|Cgt):\s+(\w+)", Path(f"/proc/{process.pid}/status").read_text())
    return any(int(mask, 16) >> (signal.SIGTERM - 1) & 1 for mask in masks)


def slowest_stop(folder: Path, run: Path) -> Figure:
    """From SIGTERM to a clean exit, of each long-lived command, both while it starts and while it works."""
    formation, worst = ("--formation", run / "formation.toml"), (0.0, "")
    for wait_s in (0.5, 3.0):
        for arguments in (
            ("run", "nodding", "--speed", "max", "--epochs", 10**6, "--out", folder / f"run-{wait_s}"),
            ("sim", run / "scenario.toml", "--subscribers", 0),
            ("filter", *formation, "--craft", "A", "--state-dir", folder / "state"),
            ("record", *formation, "--out", folder / f"record-{wait_s}"),
            ("replay", run, "--from", 10 * _SHORT_EPOCHS - 10, "--loop", "--subscribers", 0),
            ("monitor", *formation),
        ):
            process = start(*arguments)
            time.sleep(wait_s)
            while process.poll() is None and not heeds_sigterm(process):
                time.sleep(0.01)
            process.terminate()
            worst = max(worst, (seconds_each(process.wait, 1), arguments[0]))
            assert process.returncode == 0, (process.returncode, arguments)
    return Figure("SIGTERM to exit, s", worst[0], 2, detail=f"aff {worst[1]}")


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

        yield ratio("solve ÷ filterpy", solving, filterpy_step(1000), 0.85)
        yield from smoother_growth(scenario.changed({"epochs": _SHORT_EPOCHS}))
        yield slowest_stop(folder, long)
        long_mb, short_mb = (aff("tune", run, "--out", folder / "tuned.toml")[1] for run in (long, short))
        yield Figure("tune × 10: memory", long_mb / short_mb, 1.15, detail=f"{long_mb:.0f} ÷ {short_mb:.0f} MB")
        commands = {
            "solve": lambda run: ("solve", run, "--out", folder / "out.csv"),
            "replay": lambda run: ("replay", run, "--speed", "max", "--subscribers", 0),
            "log export": lambda run: ("log", "export", run, "--out", folder / "tables"),
        }
        for label, command in commands.items():
            (short_s, short_mb), (long_s, long_mb) = aff(*command(short)), aff(*command(long))
            yield Figure(f"{label} × 10: time", long_s / short_s, 11, detail=f"{long_s:.1f} ÷ {short_s:.1f} s")
            yield Figure(f"{label} × 10: memory", long_mb / short_mb, 1.1, detail=f"{long_mb:.0f} ÷ {short_mb:.0f} MB")
