"""A satellite's range and carrier phase, at one antenna:

    range = |satellite − antenna| + troposphere + ionosphere + receiver's clock + satellite's error + multipath
    phase = |satellite − antenna| + troposphere − ionosphere + receiver's clock + satellite's error + multipath + λ N

Each receiver's clock and each satellite's error are unknown at every epoch, for each band, and apart for ranges and
phases. What is left are the double differences, with no satellite and no antenna as their reference. So of the
atmosphere and the multipath, only the differences between antennas are states.
"""

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.algebra.rotations import cross
from aff_onboard.estimation.model.declarations import Measurement, Point, Rows
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import POSE, RATE, Bias
from aff_onboard.formation import Formation

# The blocks. All but the last two are in units of their own sigmas, which change with elevation and distance.
RANGE_MULTIPATH, PHASE_MULTIPATH, IONOSPHERE = "satellite range errors", "satellite phase errors", "ionosphere"
TROPOSPHERE, VERTICAL_DELAY, PLACE_ERROR = "troposphere", "vertical ionosphere", "place error"
EARTH_TURN, CYCLES = "earth turn", "satellite cycles"

_TROPOSPHERE_S, _VERTICAL_S, _PLACE_S = 1800.0, 10_000.0, 600.0  # correlation times
# Of the Earth's axes in the inertial frame: polar motion and UT1 − UTC, if the file gives them, and if it does not.
_GIVEN_TURN_RAD, _UNGIVEN_TURN_RAD = (1e-7,) * 3, (2e-6, 2e-6, 3e-5)


class Satellites(Measurement):
    name = "satellites"

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return formation.has_satellites

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        formation, none = geometry.formation, np.zeros(0)
        signals, others = formation.satellites, len(formation.craft) - 1
        turn_rad = _UNGIVEN_TURN_RAD if signals.earth_orientation is None else _GIVEN_TURN_RAD
        self.biases = (
            Bias(RANGE_MULTIPATH, none, signals.range_correlated_time_s, varies=True),
            Bias(PHASE_MULTIPATH, none, signals.phase_correlated_time_s, varies=True),
            Bias(IONOSPHERE, none, signals.ionosphere_time_s, varies=True),
            Bias(TROPOSPHERE, np.ones(others), _TROPOSPHERE_S),
            Bias(VERTICAL_DELAY, np.ones(1), _VERTICAL_S),
            Bias(PLACE_ERROR, np.ones(3), _PLACE_S),
            Bias(EARTH_TURN, np.array(turn_rad) if formation.frame == "inertial" else none),
            Bias(CYCLES, none, varies=True),
        )

    def sources(self, rows: Mask) -> list[tuple[str, str]]:
        """Its rows differ from one epoch to the next, so whoever made the `Sky` names them."""
        return []

    def linearise(self, at: Point) -> Rows:
        sky, pose, freedom = at.state.sky, at.state.kinematics, self.geometry.freedom
        if sky is None:
            return Rows(np.zeros(0), {}, np.zeros(0))
        arm_m, rates = np.matvec(pose.array_from_body[sky.craft], sky.body_m), pose.rates[sky.craft]
        position_m = pose.position_m[sky.craft]
        antenna_m = position_m + arm_m + (rates[:, :3] + cross(rates[:, 3:], arm_m)) * sky.late_s[:, None]
        path_m = antenna_m - sky.satellite_m
        distance_m = np.sqrt(np.vecdot(path_m, path_m))
        modelled_m = distance_m + sky.delay_m + np.vecdot(sky.delay_gradient, position_m + arm_m - sky.about_m)

        direction = path_m / distance_m[:, None]
        gradient = direction + sky.delay_gradient
        by_own = np.concatenate([gradient, cross(arm_m, gradient)], axis=1)
        by_pose = by_own[:, freedom.index % 6] * (sky.craft[:, None] == freedom.craft_of)
        lasting = sky.lasting
        if len(at.state.biases[EARTH_TURN]):
            lasting = lasting | {EARTH_TURN: _twice(cross(direction, position_m))}
        residual_m = sky.measured_m - _twice(modelled_m)
        for name, partials in lasting.items():
            residual_m -= partials.dot(at.state.biases[name])
        by_motion = {POSE: _twice(by_pose), RATE: _twice(by_pose * sky.late_s[:, None])}
        return Rows(residual_m, by_motion | lasting, sky.sigma_m, sky.shared)


def _twice(rows: Floats) -> Floats:
    """For the ranges, and again for the phases."""
    return np.concatenate([rows, rows])
