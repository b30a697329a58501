"""A navigation fix: a craft's own position and velocity about the central body."""

from dataclasses import replace

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.epoch import ORBIT_POSITION, ORBIT_VELOCITY, Epoch
from aff_onboard.estimation.model import gravity, orbit_error
from aff_onboard.estimation.model.declarations import Measurement, Point, Rows
from aff_onboard.estimation.model.forces.orbit import ORBIT, REFERENCE, reference_at
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import POSE, RATE
from aff_onboard.formation import Formation

_KEYS = ORBIT_POSITION, ORBIT_VELOCITY


class Navigation(Measurement):
    name = "navigation"

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return bool(formation.crafts_with(cls.name))

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        formation, freedom = geometry.formation, geometry.freedom
        assert formation.orbit is not None
        self.crafts, self._given = formation.crafts_with(self.name), gravity.ReferenceOrbit(formation.orbit)
        sensors = [craft.navigation for craft in formation.craft.values() if craft.navigation]
        self.sigma = np.repeat([(own.position_sigma_m, own.velocity_sigma_m_s) for own in sensors], 3)
        placed = np.eye(freedom.free.size).reshape(freedom.craft_count, 6, -1)[self.crafts, :3].take(freedom.index, 2)
        self._by_motion = {
            POSE: np.hstack([placed, 0 * placed]).reshape(-1, freedom.size),
            RATE: np.hstack([0 * placed, placed]).reshape(-1, freedom.size),
        }

    def fixes(self, epoch: Epoch) -> Floats:
        """(sensor, position or velocity, axis); NaN where it gave none."""
        nothing = np.full((self.geometry.freedom.craft_count, 3), np.nan)
        return np.stack([epoch.others.get(key, nothing)[self.crafts] for key in _KEYS], axis=1)

    def linearise(self, at: Point) -> Rows:
        """The miss is taken as an orbit's error, which is as true at a thousand kilometres as at a metre."""
        reference, pose = reference_at(self.geometry, at, self._given)[REFERENCE], at.state.kinematics
        by_error, fixes = orbit_error.inertial_from_error(reference), self.fixes(at.epoch)
        fixes -= np.stack([pose.position_m, pose.rates[:, :3]], axis=1)[self.crafts]
        residual = fixes.reshape(-1, 6).copy()
        for row in np.flatnonzero(np.isfinite(residual).any(axis=1)):
            error = orbit_error.error_between(reference, np.where(np.isnan(fixes[row]), reference, fixes[row]))
            residual[row] = 0 * residual[row] + by_error @ (error - at.state.biases[ORBIT])
        return Rows(residual.ravel(), self._by_motion | {ORBIT: np.tile(by_error, (len(fixes), 1))}, self.sigma)

    def sources(self, rows: Mask) -> list[tuple[str, str]]:
        return [(self.geometry.channels.names[craft], self.name) for craft in self._crafts_of(rows)]

    def without(self, epoch: Epoch, rows: Mask) -> Epoch:
        """A fix that is wrong along one axis is not trusted along the others."""
        wrong = np.isin(np.arange(self.geometry.freedom.craft_count), self._crafts_of(rows))[:, None]
        kept = {key: np.where(wrong, np.nan, epoch.others[key]) for key in _KEYS if key in epoch.others}
        return replace(epoch, others=epoch.others | kept)

    def _crafts_of(self, rows: Mask) -> list[int]:
        return [craft for craft, own in zip(self.crafts, rows.reshape(-1, 6), strict=True) if own.any()]
