"""Calibrated multipath: each antenna's repeatable error towards the direction of the other (docs/calibration.md).

Multipath differs with the carrier, so each band has its own maps. On one that has none, every direction is unmapped.
"""

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.calibration import ErrorMap
from aff_onboard.epoch import Epoch
from aff_onboard.estimation.algebra.rotations import cross
from aff_onboard.estimation.model.declarations import PHASE, RANGE, Effect, Point, Term
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import POSE
from aff_onboard.formation import Formation

# Mapped directions lie within 0.75 of a width of any sampled one, where the nearness is exp(−0.75² ÷ 2) = 0.75.
_MAPPED_NEARNESS = 0.7


class _Multipath(Term):
    """An error map, laid out by (end, channel, direction) to be evaluated for all channels at once."""

    @classmethod
    def _maps(cls, formation: Formation) -> dict[int, ErrorMap]:
        """By band."""
        maps = [] if formation.calibration is None else formation.calibration.of_each_band(cls.affects[0])
        return {band: error_map for band, error_map in enumerate(maps) if error_map is not None}

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return bool(cls._maps(formation))

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        channels, maps = geometry.channels, self._maps(geometry.formation)
        roughest = max(maps.values(), key=lambda error_map: error_map.unmapped_sigma_m)
        of_each = [maps.get(band, roughest) for band in range(channels.band_count)]
        self._unmapped_sigma_m = np.array([each.unmapped_sigma_m for each in of_each])[channels.band]
        self._sharpness = np.array([each.width_rad**-2 for each in of_each])[channels.band, None]
        self._mapped = np.isin(channels.band, list(maps))
        antennas = [(band, antenna) for band, error_map in maps.items() for antenna in error_map.antennas]
        most = max((len(antenna.weights_m) for _, antenna in antennas), default=1)
        self._directions, self._weights_m = np.zeros((2, len(channels), most, 3)), np.zeros((2, len(channels), most))
        for band, antenna in antennas:
            end = int(antenna.role == "transmitter")
            number = (channels.rx_antenna, channels.tx_antenna)[end]
            own = (geometry.ends[end] == channels.names.index(antenna.craft)) & (number == antenna.antenna - 1)
            own &= channels.band == band
            self._directions[end, own, : len(antenna.weights_m)] = antenna.directions
            self._weights_m[end, own, : len(antenna.weights_m)] = antenna.weights_m

    def effect(self, at: Point) -> Effect:
        kinematics, direction = at.state.kinematics, at.paths.direction
        attitudes = kinematics.array_from_body[self.geometry.ends]
        outward_body = np.vecmat(np.stack([-direction, direction]), attitudes)
        nearness = np.exp(self._sharpness * (np.matvec(self._directions, outward_body) - 1))
        terms_m = self._weights_m * nearness

        slope_m = np.matvec(attitudes, self._sharpness * np.vecmat(terms_m, self._directions))  # by `outward`
        sideways_m = slope_m[1] - slope_m[0] - direction * np.vecdot(slope_m[1] - slope_m[0], direction)[:, None]
        by_position = sideways_m / at.paths.distance_m[:, None]
        by_pose = self.geometry.partials(
            kinematics, by_position, cross(direction, slope_m) + cross(at.paths.arm_m, by_position)
        )
        unmapped = np.clip(1 - self._mapped * nearness.max(axis=2) / _MAPPED_NEARNESS, 0, 1)
        return Effect(
            terms_m.sum(axis=(0, 2)), {POSE: by_pose}, self._unmapped_sigma_m * np.sqrt((unmapped**2).sum(axis=0))
        )


class RangeMultipath(_Multipath):
    affects = (RANGE,)

    def uncorrected_sigma_m(self, epoch: Epoch) -> Floats:
        return np.asarray(np.sqrt(2) * self._unmapped_sigma_m)  # at both ends


class PhaseMultipath(_Multipath):
    affects = (PHASE,)
