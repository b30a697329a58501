"""Relative motion in orbit: each craft's gravity less the first craft's."""

import math

import numpy as np

from aff_onboard.arrays import NS_PER_S
from aff_onboard.estimation.model import gravity
from aff_onboard.estimation.model.declarations import Effect, Force, Point, Push
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import PREVIOUS_POSE, PREVIOUS_RATE
from aff_onboard.formation import Formation

_MOST_STEPS = 1000  # after a longer gap the craft start afresh, so accuracy no longer matters


class DifferentialGravity(Force):
    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return formation.orbit is not None

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        assert geometry.formation.orbit is not None
        self._reference, freedom = gravity.ReferenceOrbit(geometry.formation.orbit), geometry.freedom
        axis = freedom.index % 6
        self._same_craft = (
            (freedom.craft_of[:, None] == freedom.craft_of) & ~freedom.is_angle & ~freedom.is_angle[:, None]
        )
        self._axes = np.ix_(axis % 3, axis % 3)

    def push(self, at: Point, dt_s: float) -> Push:
        reference = self._reference.at(at.epoch.time_ns - round(dt_s * NS_PER_S))
        start_m, start_m_s = reference[:3] + at.previous.position_m, reference[3:] + at.previous.rates[:, :3]
        bend_m, gain_m_s, transition = np.zeros_like(start_m), np.zeros_like(start_m), np.eye(6)
        count = min(math.ceil(dt_s / gravity.MAX_STEP_S), _MOST_STEPS)
        step_s = min(dt_s / count, gravity.MAX_STEP_S)
        for k in range(count):
            position_m, velocity_m_s = start_m + start_m_s * (k * step_s) + bend_m, start_m_s + gain_m_s
            more_m, more_m_s = gravity.changes(position_m, velocity_m_s, step_s)
            bend_m, gain_m_s = bend_m + gain_m_s * step_s + more_m, gain_m_s + more_m_s
            slope = np.eye(6, k=3) * step_s
            slope[3:, :3] = gravity.gradient_s2(position_m[0] + velocity_m_s[0] * (step_s / 2)) * step_s
            transition = transition + slope @ (transition + slope @ (transition / 2 + slope @ transition / 6))
        transition -= np.eye(6) + np.eye(6, k=3) * dt_s  # a straight line is the motion model's own

        def effect(change: np.ndarray, by_state: np.ndarray) -> Effect:
            value = np.hstack([change - change[0], np.zeros_like(change)]).take(self.geometry.freedom.index)
            by_pose, by_rate = (part[self._axes] * self._same_craft for part in (by_state[:, :3], by_state[:, 3:]))
            return Effect(value, {PREVIOUS_POSE: by_pose, PREVIOUS_RATE: by_rate})

        mean_rate = dt_s / 2
        return Push(
            effect(bend_m - mean_rate * gain_m_s, transition[:3] - mean_rate * transition[3:]),
            effect(gain_m_s, transition[3:]),
        )
