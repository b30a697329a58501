"""Channels that are sampled away from the epoch's time: meanwhile the craft move, and the clocks drift and wander."""

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.epoch import Epoch
from aff_onboard.estimation.model.declarations import PHASE, RANGE, Effect, Point, Term
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import POSE, RATE, Bias

CLOCK_DRIFT = "clock_drift_m_s"


class SamplingInstant(Term):
    affects = (RANGE, PHASE)

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self._signal = geometry.formation.signal
        if self._signal.clock_drift_m_s:
            self.biases = (
                Bias(
                    CLOCK_DRIFT,
                    np.full(geometry.freedom.craft_count, self._signal.clock_drift_m_s),
                    key="signal.clock_drift_m_s",
                ),
            )

    def effect(self, at: Point) -> Effect | None:
        if (offset_s := at.epoch.offsets_s()) is None:
            return None
        geometry, now = self.geometry, at.paths
        value_m, by_pose = np.zeros_like(now.distance_m), now.partials.copy()
        for offset in np.unique(offset_s[offset_s != 0]):
            then, sampled = geometry.paths(geometry.freedom.coasted(at.state.kinematics, offset)), offset_s == offset
            value_m[sampled], by_pose[sampled] = (then.distance_m - now.distance_m)[sampled], then.partials[sampled]
        partials = {POSE: by_pose - now.partials, RATE: offset_s[:, None] * by_pose}
        if CLOCK_DRIFT in at.state.biases:
            partials[CLOCK_DRIFT] = offset_s[:, None] * geometry.channels.incidence
            value_m += partials[CLOCK_DRIFT] @ at.state.biases[CLOCK_DRIFT]
        unmodelled_m = geometry.acceleration_m_s2 * np.abs(offset_s) ** 1.5  # white acceleration, integrated twice
        return Effect(value_m, partials, unmodelled_m, {"clock wander": self._wander(offset_s)})

    def uncorrected_sigma_m(self, epoch: Epoch) -> Floats | float:
        if (offset_s := epoch.offsets_s()) is None:
            return 0.0
        one_clock_m2 = self._signal.clock_walk_m**2 * np.abs(offset_s) + (self._signal.clock_drift_m_s * offset_s) ** 2
        sigma_m: Floats = np.sqrt(2 * one_clock_m2)
        return sigma_m

    def _wander(self, offset_s: Floats) -> Floats:
        """Each clock is a random walk, so two instants on one side of the epoch share the way to the nearer."""
        instants_s = np.unique(offset_s[offset_s != 0])
        shared_s = np.minimum.outer(np.abs(instants_s), np.abs(instants_s)) * (np.outer(instants_s, instants_s) > 0)
        variances, ways = np.linalg.eigh(self._signal.clock_walk_m**2 * shared_s)
        by_instant = (offset_s[:, None] == instants_s) @ (ways * np.sqrt(np.abs(variances)))
        partials: Floats = self.geometry.channels.incidence[:, :, None] * by_instant[:, None]
        return partials.reshape(len(offset_s), -1)
