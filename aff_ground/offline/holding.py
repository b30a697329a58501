"""How well a formation holds its stations, judged by the truth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from aff_ground.offline.scoring import ARCSEC_PER_RAD, MISSION_ATTITUDE_RAD, MISSION_POSITION_M
from aff_ground.tables.poses import Poses
from aff_onboard.arrays import NS_PER_S, Floats

HOLDING_S = 600


@dataclass(frozen=True, slots=True)
class Holding:
    distance_m: float  # RMS, of the worst pair
    pointing_rad: float  # RMS, of the worst craft's +u from the centre

    @property
    def met(self) -> bool:
        return self.distance_m <= MISSION_POSITION_M and self.pointing_rad <= MISSION_ATTITUDE_RAD

    def verdict(self) -> str:
        errors = f"distances {1e3 * self.distance_m:.1f} mm, pointing {ARCSEC_PER_RAD * self.pointing_rad:.0f}″ RMS"
        return f"Holding, over the last {HOLDING_S} s: {'met' if self.met else 'MISSED'}; {errors}"


class Hold:
    """The last `HOLDING_S` of the truth, in constant memory."""

    def __init__(self) -> None:
        self._rows: dict[int, tuple[Floats, Floats]] = {}

    def add(self, time_ns: int, position_m: Floats, quaternion_xyzw: Floats) -> None:
        self._rows[time_ns] = position_m, quaternion_xyzw
        while (first_ns := next(iter(self._rows))) < time_ns - HOLDING_S * NS_PER_S:
            del self._rows[first_ns]

    def extend(self, truth: Poses) -> None:
        for row in zip(
            truth.time_ns.tolist(), truth.fields["position_m"], truth.fields["quaternion_xyzw"], strict=True
        ):
            self.add(*row)

    def against(self, stations_m: Mapping[str, Sequence[float]]) -> Holding:
        if not self._rows:
            return Holding(np.nan, np.nan)
        position_m, quaternions = map(np.array, zip(*self._rows.values(), strict=True))
        off_m = np.array([pdist(row) for row in position_m]) - pdist(list(stations_m.values()))
        u = Rotation.from_quat(quaternions.reshape(-1, 4)).apply([1, 0, 0]).reshape(position_m.shape)
        inward_m = position_m.mean(axis=1, keepdims=True) - position_m
        off_rad = np.arctan2(np.linalg.norm(np.cross(u, inward_m), axis=2), np.vecdot(u, inward_m))
        return Holding(*(float(np.sqrt(np.mean(off**2, axis=0)).max()) for off in (off_m, off_rad)))
