"""Lockstep with the example's outside dynamics over a socket, beside our own rigid bodies."""

import math
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from aff_ground.bench.launcher import Launcher
from aff_ground.bench.plan import Plan
from aff_ground.bench.processes import free_endpoints
from aff_onboard.live.process import Stop
from aff_onboard.live.transport import Network
from benchmarks.timing import Figure
from simulator import load_scenario

_EPOCHS, _TIMED_EPOCHS = 1500, 1000
_PROGRAM = Path(__file__).parents[1] / "docs/examples/dynamics.py"


def epochs_a_second(name: str, dynamics: str) -> float:
    """Once the start is over: the simulator, three filters and any controllers, each waiting for the last."""
    scenario, marks = load_scenario(name, dynamics).changed({"epochs": _EPOCHS}), []
    with Network() as network, Launcher(network, scenario, Plan(math.inf, lockstep=True), lambda line: None) as bench:
        bench.observer.on_batch.append(lambda _: marks.append((bench.observer.score.epochs, time.monotonic())))
        bench.fly(Stop())
    (first, first_s), *_, (last, last_s) = (mark for mark in marks if mark[0] >= _EPOCHS - _TIMED_EPOCHS)
    return (last - first) / (last_s - first_s)


def measure() -> Iterator[Figure]:
    (endpoint,) = free_endpoints(1)
    with subprocess.Popen([sys.executable, _PROGRAM, endpoint]) as program:
        try:
            for name, least_hz in (("still", 100), ("tumble", None)):
                outside_hz, rigid_hz = epochs_a_second(name, endpoint), epochs_a_second(name, "rigid")
                yield Figure(f"{name}: epochs a second", outside_hz, least=least_hz)
                yield Figure(
                    "the same ÷ rigid bodies", outside_hz / rigid_hz, detail=f"{outside_hz:.0f} ÷ {rigid_hz:.0f}"
                )
        finally:
            program.terminate()
