"""A long live run in orbit, with aids, and filters killed at random: no wrong fix, and no growth in memory.

usage: python -m benchmarks.soak [EPOCHS]
"""

import os
import random
import signal
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import psutil

from aff_ground.bench.launcher import Launcher
from aff_ground.bench.plan import Plan
from aff_onboard.live.process import Stop
from aff_onboard.live.transport import Network
from simulator import load_scenario

MAX_GROWTH_MB = 5.0
WARM_UP_EPOCHS = 20_000  # of each process: by then its queues have been full
MEAN_EPOCHS_BETWEEN_KILLS = 25_000
REPORT_EVERY_EPOCHS = 10_000


def main(epochs: int) -> int:
    scenario = load_scenario("orbiting").changed({"epochs": epochs, "interval_s": 0.1})
    dice, me = random.Random(1), psutil.Process()
    sizes_mb: dict[tuple[str, int], list[float]] = defaultdict(list)
    born: dict[int, int] = {}
    next_sample, next_report, next_kill = 0, REPORT_EVERY_EPOCHS, dice.expovariate(1 / MEAN_EPOCHS_BETWEEN_KILLS)

    def report() -> None:
        score = bench.observer.score
        growth = ", ".join(f"{role} {mb:.1f} MB" for role, mb in sorted(_growth_mb(sizes_mb).items()))
        print(
            f"{score.epochs} epochs in {time.monotonic() - started_s:.0f} s, {bench.restarts} filters killed: "
            f"{score.wrong_fixes} wrong fixes, {score.unprotected} rows beyond protection, "
            f"fixed {score.fixed_share:.3%} of the time, worst error {score.worst_sigmas:.1f} sigma\n"
            f"  memory growth after warm-up: {growth or 'not yet measured'}",
            flush=True,
        )

    def tick() -> None:
        nonlocal next_sample, next_report, next_kill
        done = bench.observer.score.epochs
        if done < next_sample or done > epochs - 5000:
            return
        next_sample = done + 1000
        processes = {me: "launcher"} | {child: _role(child) for child in me.children() if child.status() != "zombie"}
        for process, role in processes.items():
            if done - born.setdefault(process.pid, done) >= WARM_UP_EPOCHS:
                sizes_mb[role, process.pid].append(process.memory_info().rss / 1e6)
        if done >= next_report:
            next_report += REPORT_EVERY_EPOCHS
            report()
        if done > next_kill:  # A is spared, to show one filter's memory over the whole run
            next_kill = done + dice.expovariate(1 / MEAN_EPOCHS_BETWEEN_KILLS)
            os.kill(
                dice.choice([p.pid for p, role in processes.items() if role in ("filter B", "filter C")]),
                signal.SIGKILL,
            )

    started_s = time.monotonic()
    with (
        tempfile.TemporaryDirectory() as folder,
        Network() as network,
        Launcher(network, scenario, Plan(float("inf"), out=Path(folder)), print) as bench,
    ):
        bench.fly(Stop.on_signals(), tick)
    report()
    score, growth_mb = bench.observer.score, _growth_mb(sizes_mb)
    return int(score.epochs < epochs or score.wrong_fixes > 0 or max(growth_mb.values(), default=0) >= MAX_GROWTH_MB)


def _growth_mb(sizes_mb: dict[tuple[str, int], list[float]]) -> dict[str, float]:
    """For each role, the most that any of its processes grew."""
    growth_mb: dict[str, float] = defaultdict(float)
    for (role, _), sizes in sizes_mb.items():
        growth_mb[role] = max(growth_mb[role], max(sizes) - sizes[0])
    return growth_mb


def _role(process: psutil.Process) -> str:
    words = process.cmdline()
    command = words[words.index("--quiet") + 1]
    return f"filter {words[words.index('--craft') + 1]}" if command == "filter" else command


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 500_000))
