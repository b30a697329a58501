"""Ratios taken side by side, so that a busy machine slows both sides alike."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from filterpy.kalman import SquareRootKalmanFilter

ROUNDS = 15


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    most: float | None = None
    least: float | None = None
    detail: str = ""

    @property
    def missed(self) -> bool:
        return (self.most is not None and self.value > self.most) or (
            self.least is not None and self.value < self.least
        )

    @property
    def limit_text(self) -> str:
        return f"≤ {self.most:g}" if self.most else f"≥ {self.least:g}" if self.least else ""


def seconds_each(work: Callable[[], object], count: int) -> float:
    started_s = time.perf_counter()
    for _ in range(count):
        work()
    return (time.perf_counter() - started_s) / count


def ratio(
    name: str, ours: Callable[[], float], theirs: Callable[[], float], most: float | None = None, count: int = ROUNDS
) -> Figure:
    """Each callable times a stretch of work. The median of `count` rounds' ratios."""
    rounds = [(ours(), theirs()) for _ in range(count)]
    ours_us, theirs_us = (1e6 * statistics.median(side) for side in zip(*rounds, strict=True))
    return Figure(name, statistics.median(a / b for a, b in rounds), most, detail=f"{ours_us:.0f} ÷ {theirs_us:.0f} µs")


def filterpy_step(count: int = 100) -> Callable[[], float]:
    """The yardstick: a bare predict and update at 45 states and 36 measurements."""
    random, kalman = np.random.default_rng(0), SquareRootKalmanFilter(45, 36)
    kalman.H, measured = random.normal(size=(36, 45)), random.normal(size=(36, 1))
    return lambda: seconds_each(lambda: (kalman.predict(), kalman.update(measured)), count)
