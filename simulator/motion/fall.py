"""Scripted craft falling round the central body."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from aff_onboard.arrays import Floats
from simulator.motion.gravity import Gravity

_WINDOW_STEPS = 64  # half a radian of a low orbit, over which each pass gains two digits or more
_MOST_PASSES, _SETTLED = 12, 1e-13  # of the orbit's radius


class Fall:
    """A point that falls freely, and what gravity adds to the craft's own motion as seen from it.

    It goes one stretch at a time. States are (position or velocity, the point and then each craft, axis).
    """

    def __init__(self, gravity: Gravity, origin: Floats, craft_count: int, long_steps: bool) -> None:
        self._gravity, self._integrate = gravity, self._by_windows if long_steps else self._by_steps
        self._start = np.zeros((2, 1 + craft_count, 3))
        self._start[:, 0] = origin
        self._end, self._from_s = self._start, 0.0

    def over(self, from_s: float, until_s: float, own_m: Callable[[Floats], Floats]) -> Any:
        """A spline of positions over the last stretch again, or the next. `own_m` gives the places with no gravity."""
        from scipy.interpolate import CubicHermiteSpline  # slow to import, and only an orbit needs it

        if from_s != self._from_s:
            self._start, self._from_s = self._end, from_s
        time_s, states = self._integrate(from_s, until_s, own_m)
        self._end = states[-1]
        return CubicHermiteSpline(time_s, states[:, 0], states[:, 1])

    def _pull_m_s2(self, position_m: Floats, own_m: Floats) -> Floats:
        origin_m = position_m[..., :1, :]
        places_m = np.concatenate([origin_m, origin_m + (position_m[..., 1:, :] + own_m)], axis=-2)
        pull = self._gravity.acceleration_m_s2(places_m)
        pull[..., 1:, :] -= pull[..., :1, :]
        return pull

    def _by_steps(self, from_s: float, until_s: float, own_m: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """Runge-Kutta."""
        time_s = np.linspace(from_s, until_s, 2 * math.ceil((until_s - from_s) / self._gravity.step_s) + 1)
        places_m, step_s, states = own_m(time_s), time_s[2] - time_s[0], [self._start]

        def slope(state: Floats, node: int) -> Floats:
            return np.array([state[1], self._pull_m_s2(state[0], places_m[node])])

        for node in range(0, len(time_s) - 1, 2):
            a = slope(states[-1], node)
            b = slope(states[-1] + a * step_s / 2, node + 1)
            c = slope(states[-1] + b * step_s / 2, node + 1)
            states.append(states[-1] + (a + 2 * b + 2 * c + slope(states[-1] + c * step_s, node + 2)) * step_s / 6)
        return time_s[::2], np.array(states)

    def _by_windows(self, from_s: float, until_s: float, own_m: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """Picard's iteration. It takes a window's steps all at once, and so flies a month in seconds."""
        count = _WINDOW_STEPS * math.ceil((until_s - from_s) / (2 * self._gravity.step_s * _WINDOW_STEPS))
        time_s, step_s = np.linspace(from_s, until_s, count + 1), (until_s - from_s) / count
        places_m, states = own_m(time_s), np.empty((count + 1, *self._start.shape))
        once, twice = (weights * step_s**power for power, weights in enumerate(_integrals(), 1))
        since_s, states[0] = step_s * np.arange(_WINDOW_STEPS + 1)[:, None, None], self._start
        for first in range(0, count, _WINDOW_STEPS):
            window = slice(first, first + _WINDOW_STEPS + 1)
            start_m, start_m_s = states[first].copy()
            position_m = straight_m = start_m + since_s * start_m_s
            for _ in range(_MOST_PASSES):
                pull = self._pull_m_s2(position_m, places_m[window]).reshape(len(once), -1)
                last_m, position_m = position_m, straight_m + (twice @ pull).reshape(straight_m.shape)
                if math.dist(position_m[-1, 0], last_m[-1, 0]) < _SETTLED * math.hypot(*start_m[0]):
                    break
            states[window, 0], states[window, 1] = position_m, start_m_s + (once @ pull).reshape(straight_m.shape)
        return time_s, states


@functools.cache
def _integrals() -> tuple[Floats, Floats]:
    """Weights that give a window's first and second integrals at each node, from its values a unit apart."""
    from scipy.interpolate import make_interp_spline

    nodes = np.arange(_WINDOW_STEPS + 1.0)
    spline = make_interp_spline(nodes, np.eye(len(nodes)), k=5)
    return spline.antiderivative(1)(nodes), spline.antiderivative(2)(nodes)
