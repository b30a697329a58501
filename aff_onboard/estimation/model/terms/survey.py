"""Survey error: each antenna is a little off its place in the formation file."""

import math

import numpy as np

from aff_onboard.epoch import Epoch
from aff_onboard.estimation.algebra.rotations import cross
from aff_onboard.estimation.model.declarations import PHASE, RANGE, Effect, Point, Term
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import POSE, Bias
from aff_onboard.formation import Formation

ANTENNA_ERROR = "antenna_error_m"


class SurveyError(Term):
    affects = (RANGE, PHASE)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return formation.signal.antenna_sigma_m > 0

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
        geometry, kinematics, direction = self.geometry, at.state.kinematics, at.paths.direction
        attitudes, each = kinematics.array_from_body[geometry.ends], np.arange(len(direction))
        direction_body = np.vecmat(direction, attitudes)
        by_error = np.zeros((len(direction), self._count, 3))
        by_error[each, self._antenna[0]], by_error[each, self._antenna[1]] = direction_body[0], -direction_body[1]

        error_m = np.matvec(attitudes, at.state.biases[ANTENNA_ERROR].reshape(-1, 3)[self._antenna])
        along_m = np.vecdot(error_m[0] - error_m[1], direction)
        sideways = (error_m[0] - error_m[1] - direction * along_m[:, None]) / at.paths.distance_m[:, None]
        by_pose = geometry.partials(kinematics, sideways, cross(error_m, direction) + cross(at.paths.arm_m, sideways))
        return Effect(along_m, {POSE: by_pose, ANTENNA_ERROR: by_error.reshape(len(direction), -1)})

    def uncorrected_sigma_m(self, epoch: Epoch) -> float:
        return math.sqrt(2) * self.geometry.formation.signal.antenna_sigma_m  # at both ends
