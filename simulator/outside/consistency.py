"""Whether an outside program's rates are those of its own positions and attitudes."""

import logging
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from aff_onboard.arrays import Floats
from simulator.motion.rigid import POSITION, QUATERNION, RATE, VELOCITY, turn_rad

_IN_A_ROW = 5  # steps: an impulse within one is no fault
_SHARE = 0.1  # of the step's travel
_NEGLIGIBLE = 1e-5  # metres or radians in a step
_WIDEST_TURN_RAD = 1.0  # beyond it, a step's ends do not tell its turn
_CAUSES = {
    "velocity_m_s": "its position_m changes by {moved:.3g} m in a step, and its velocity_m_s says {said:.3g} m, "
    "both from the first craft's; are both inertial, in metres, and flown on to time_ns?",
    "angular_rate_rad_s": "its quaternion_xyzw turns by {moved:.3g} rad in a step, and its angular_rate_rad_s says "
    "{said:.3g} rad; is the quaternion body to inertial with its scalar last, and the rate in rad/s about the "
    "body axes?",
}

log = logging.getLogger(__name__)


class Consistency:
    """Warns once for each key. The flight goes on, since the radio measures positions and attitudes alone."""

    def __init__(self, program: str, names: Sequence[str]) -> None:
        self._program, self._names = program, names
        self._misses: Counter[tuple[str, str]] = Counter()
        self._told: set[str] = set()

    def check(self, before: Floats, after: Floats, dt_s: float) -> None:
        ends = np.array([before, after])
        ends[..., :6] -= ends[:, :1, :6].copy()
        for name, first, last in zip(self._names, *ends.tolist(), strict=True):
            moved_m = [b - a for a, b in zip(first[POSITION], last[POSITION], strict=True)]
            self._compare(name, "velocity_m_s", moved_m, first[VELOCITY], last[VELOCITY], dt_s)
            if math.hypot(*(turned_rad := turn_rad(first[QUATERNION], last[QUATERNION]))) < _WIDEST_TURN_RAD:
                self._compare(name, "angular_rate_rad_s", turned_rad, first[RATE], last[RATE], dt_s)

    def _compare(
        self, name: str, key: str, moved: Sequence[float], first: Sequence[float], last: Sequence[float], dt_s: float
    ) -> None:
        said = [(a + b) / 2 * dt_s for a, b in zip(first, last, strict=True)]
        allowed = math.dist(first, last) * dt_s + _SHARE * math.hypot(*moved) + _NEGLIGIBLE
        miss = math.dist(moved, said)
        self._misses[name, key] = self._misses[name, key] + 1 if miss > allowed else 0
        if self._misses[name, key] >= _IN_A_ROW and key not in self._told:
            self._told.add(key)
            cause = _CAUSES[key].format(moved=math.hypot(*moved), said=math.hypot(*said))
            log.warning("warning: %s contradicts itself for %s, by %.3g: %s", self._program, name, miss, cause)
