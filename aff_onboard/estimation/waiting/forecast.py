"""When one craft's integers will be sharp enough, from how their shortfall has fallen so far.

The shortfall is the factor by which their sigmas must yet shrink. It falls as a power of time: 1/2 while ranges are
averaged, 3/2 in a steady turn, and towards 0 on a floor. So a line is fitted to the two logarithms.
"""

import math
from dataclasses import dataclass

STEPS_S = (2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 18_000, 36_000, 86_400)
_STICKY = 1.2  # a step is kept until another is nearer by this factor, so that the words do not flicker
_LEAST_GAP_EPOCHS, _MOST_GAP_EPOCHS, _GAP_SHARE = 2, 16, 1 / 8  # between samples; the share is of the wait so far
_MEMORY = 0.7  # in the logarithm of time: a sample half as old as the wait counts for 1/e
_LEAST_SAMPLES, _SETTLED_SAMPLES = 3, 20  # the latter take about 50 epochs
_BREAK = math.log(2)  # a sample so far off the line begins another: a turn has started, or phases were lost
# Under these powers, and with so many times the wait still to go, no time is worth stating.
_STALLED_POWER, _STALLED_POWER_ON_A_FLOOR, _RECOVERED_BY, _STALLED_WAITS = 0.1, 0.3, 0.1, 10.0
_FARTHEST_EARLY_WAITS = 20.0  # before then, the power is too rough to look farther ahead


@dataclass(slots=True)
class Forecast:
    """Its fields are stored as a row of numbers, in this order."""

    age_s: float = 0.0
    epochs: float = 0
    due_epoch: float = 0
    samples: float = 0
    shortfall: float = math.inf  # the latest
    stalled: float = False
    step_s: float = 0  # the time to go, as one of STEPS_S; infinite beyond them, and 0 if it is not known
    # The fit of y, the shortfall's logarithm, to x, the age's.
    last_x: float = 0.0
    weight: float = 0.0
    mean_x: float = 0.0
    mean_y: float = 0.0
    sum_xx: float = 0.0
    sum_xy: float = 0.0

    @property
    def is_due(self) -> bool:
        return self.epochs >= self.due_epoch

    def count_epoch(self, dt_s: float) -> None:
        self.age_s, self.epochs = self.age_s + dt_s, self.epochs + 1

    def add(self, shortfall: float, has_floor: bool) -> None:
        """`has_floor` says that the formation declares errors which averaging does not remove."""
        if not (0 < shortfall < math.inf and self.age_s > 0):
            self.samples, self.stalled, self.step_s, shortfall = 0, False, 0, math.inf
        else:
            if self.samples >= _LEAST_SAMPLES and abs(math.log(shortfall) - self._fitted()) > _BREAK:
                self._begin_again()
            self._fit(math.log(self.age_s), math.log(shortfall))
            if self.samples >= _LEAST_SAMPLES:
                self._look_ahead(math.log(shortfall), has_floor)
        self.shortfall = shortfall
        self.due_epoch = self.epochs + min(max(int(_GAP_SHARE * self.epochs), _LEAST_GAP_EPOCHS), _MOST_GAP_EPOCHS)

    @property
    def _power(self) -> float:
        return -self.sum_xy / self.sum_xx if self.sum_xx > 0 else 0.0

    def _fitted(self) -> float:
        return self.mean_y - self._power * (math.log(self.age_s) - self.mean_x)

    def _begin_again(self) -> None:
        """The change came since the last sample."""
        since_s = self.age_s - math.exp(self.last_x)
        if since_s > 0:
            self.age_s, self.epochs = since_s, round(self.epochs * since_s / self.age_s)
        self.samples, self.stalled, self.step_s = 0, False, 0

    def _fit(self, x: float, y: float) -> None:
        """Each sample counts for the stretch of x that it covers."""
        if self.samples:
            weight = max(x - self.last_x, 1e-9)
            kept = math.exp(-weight / _MEMORY)
        else:
            weight, kept, self.mean_x, self.mean_y = _GAP_SHARE, 0.0, x, y
        self.weight, off_x, off_y = kept * self.weight + weight, x - self.mean_x, y - self.mean_y
        share = weight / self.weight
        self.mean_x, self.mean_y = self.mean_x + share * off_x, self.mean_y + share * off_y
        self.sum_xx = kept * self.sum_xx + weight * (1 - share) * off_x**2
        self.sum_xy = kept * self.sum_xy + weight * (1 - share) * off_x * off_y
        self.last_x, self.samples = x, self.samples + 1

    def _look_ahead(self, y: float, has_floor: bool) -> None:
        power = self._power
        waits = math.expm1(min(max(y, 0.0) / max(power, 1e-3), 100.0))
        least_power = _STALLED_POWER_ON_A_FLOOR if has_floor else _STALLED_POWER
        slow = waits > _STALLED_WAITS and power < least_power + _RECOVERED_BY * self.stalled
        self.stalled = slow and self.samples >= _SETTLED_SAMPLES
        too_early = waits > _FARTHEST_EARLY_WAITS and self.samples < _SETTLED_SAMPLES
        self.step_s = 0 if slow or too_early else _rounded(waits * self.age_s, self.step_s)


def _rounded(time_s: float, last_step_s: float) -> float:
    if time_s > 2 * STEPS_S[-1]:
        return math.inf
    time_s = max(time_s, STEPS_S[0])
    return min(STEPS_S, key=lambda step_s: max(step_s / time_s, time_s / step_s) / _STICKY ** (step_s == last_step_s))
