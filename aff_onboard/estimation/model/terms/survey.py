"""Survey error: each antenna is a little off its place in the formation file."""

import math
from collections.abc import Iterator

import numpy as np

from aff_onboard.arrays import Floats, rms
from aff_onboard.epoch import Epoch
from aff_onboard.estimation.model.declarations import PHASE, RANGE, Effect, Point, Term
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.hypothesis import Hypothesis, wide
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.state import Bias
from aff_onboard.formation import Formation

ANTENNA_ERROR = "antenna_error_m"
_DENIED_CYCLES, _MOST_CYCLES = 0.2, 1.0


class SurveyError(Term):
    affects = (RANGE, PHASE)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return formation.signal.antenna_sigma_m > 0

    @classmethod
    def hypotheses(cls, formation: Formation) -> Iterator[Hypothesis]:
        signal, key = formation.signal, "signal.antenna_sigma_m"
        wavelength_m = min(signal.of_each_band("wavelength_m"))
        wide_m = wide(_DENIED_CYCLES * wavelength_m, signal.antenna_sigma_m, _MOST_CYCLES * wavelength_m)
        words = "the antennas are {:.2g} m RMS or more from their places; survey them again, or declare that much"
        yield Hypothesis(
            key,
            "",
            "antennas' places",
            ANTENNA_ERROR,
            {key: wide_m},
            lambda off_m: words.format(rms(off_m)),
            adopted_by=lambda off_m: {key: max(wide_m, 3 * rms(off_m))},  # the estimate lacks what looks like a pose
        )

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        channels = geometry.channels
        receivers = [(0, r, j) for r, j in zip(channels.receiver, channels.rx_antenna, strict=True)]
        transmitters = [(1, t, i) for t, i in zip(channels.transmitter, channels.tx_antenna, strict=True)]
        antennas, index = np.unique(receivers + transmitters, axis=0, return_inverse=True)
        self._antenna, self._count = index.reshape(2, -1), len(antennas)  # at each end of each channel
        self.biases = (
            Bias(
                ANTENNA_ERROR,
                np.full(3 * self._count, geometry.formation.signal.antenna_sigma_m),
                key="signal.antenna_sigma_m",
            ),
        )

    def effect(self, at: Point) -> Effect:
        # Its partial by the pose is left at the first estimate, zero. Otherwise a turn of all the antennas, which
        # cannot be told from the attitude, would tilt as the estimate moves, and seem to be measured.
        partials = self._partials(at.state.kinematics, at.paths.direction)
        return Effect(partials @ at.state.biases[ANTENNA_ERROR], {ANTENNA_ERROR: partials})

    def tilt(self, start: Kinematics, end: Kinematics) -> dict[str, Floats]:
        before, after = (self._partials(pose, self.geometry.paths(pose).direction) for pose in (start, end))
        return {ANTENNA_ERROR: after - before}

    def _partials(self, pose: Kinematics, direction: Floats) -> Floats:
        direction_body, each = np.vecmat(direction, pose.array_from_body[self.geometry.ends]), np.arange(len(direction))
        by_error = np.zeros((len(direction), self._count, 3))
        by_error[each, self._antenna[0]], by_error[each, self._antenna[1]] = direction_body[0], -direction_body[1]
        return by_error.reshape(len(direction), -1)

    def uncorrected_sigma_m(self, epoch: Epoch) -> float:
        return math.sqrt(2) * self.geometry.formation.signal.antenna_sigma_m  # at both ends
