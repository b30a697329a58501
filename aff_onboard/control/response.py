"""Whether a craft responds as it is commanded: each axis's impulse, as measured against as asked for."""

import math

import numpy as np

from aff_onboard.arrays import Floats

# Only a hard push is judged, since a gentle one may just balance a disturbance. An axis that has failed soon gets one.
_HARD_SHARE, _AXIS_SHARE = 0.85, 0.35  # of the limit: the whole command, and one axis of it
_LEAST_S, _LEAST_EPOCHS, _LEAST_SIGMAS = 10.0, 3, 5.0  # of one trial
_FAILING_GAIN, _TRIALS = 0.1, 3  # so many in a row, for a sensor's glitch or a bump spoils two at most


class Response:
    """Of three axes: the thrusters' forces, or the torques."""

    def __init__(self, most: float) -> None:
        self._most = most
        self.failed: dict[int, float] = {}  # by axis: what it gave, as a share of its command
        self._strikes, self._sign = [0] * 3, [0.0] * 3
        self._trials = np.zeros((3, 4))  # for each axis: epochs, seconds, and the impulses asked for and measured

    def add(self, asked: Floats, measured: Floats, span_s: float, impulse_sigma: float) -> None:
        """The mean force or torque over the last span; NaN where it was not measured."""
        is_hard = math.hypot(*asked) > _HARD_SHARE * self._most
        for axis, (wanted, given, trial) in enumerate(
            zip(asked.tolist(), measured.tolist(), self._trials, strict=True)
        ):
            is_tried = is_hard and abs(wanted) > _AXIS_SHARE * self._most and math.isfinite(given)
            sign, self._sign[axis] = self._sign[axis], math.copysign(is_tried, wanted)
            if not is_tried or sign != self._sign[axis]:  # a new command may act an epoch late
                trial[:] = 0
                continue
            trial += 1, span_s, wanted * span_s, given * span_s
            if trial[0] >= _LEAST_EPOCHS and trial[1] >= _LEAST_S and abs(trial[2]) > _LEAST_SIGMAS * impulse_sigma:
                gain, trial[:] = trial[3] / trial[2], 0
                self._strikes[axis] = self._strikes[axis] + 1 if gain < _FAILING_GAIN else 0
                if self._strikes[axis] >= _TRIALS:
                    self.failed[axis] = gain

    def healthy(self, command: Floats) -> Floats:
        """With nothing asked of an axis that has failed."""
        return np.where(np.isin(range(3), list(self.failed)), 0.0, command) if self.failed else command

    def described(self, what: str) -> list[str]:
        """`what` is such as "torque about"."""
        return [
            f"{what} {'uvw'[axis]} {'is reversed' if gain < -_FAILING_GAIN else 'does nothing'} "
            f"({round(100 * gain):d}% of the command)"
            for axis, gain in sorted(self.failed.items())
        ]
