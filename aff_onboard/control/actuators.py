"""Watching one craft's thrusters and torques, by its own sensors."""

import math

import numpy as np

from aff_onboard import aids
from aff_onboard.arrays import Floats
from aff_onboard.control.answer import Answer
from aff_onboard.control.response import Response
from aff_onboard.epoch import DELTA_V, TURN
from aff_onboard.estimation.algebra.rotations import cross
from aff_onboard.formation import Craft

_UNKNOWN = np.full(3, np.nan)


class Actuators:
    def __init__(self, craft: Craft) -> None:
        assert craft.control is not None
        self._body, self._gyro, self._inertia_kg_m2 = craft.control, craft.gyro, craft.control.inertia_matrix_kg_m2
        self.thrust, self.torque = Response(self._body.thrust_n), Response(self._body.torque_n_m)
        self._rate_rad_s = _UNKNOWN

    def check(self, last: Answer, span_s: float, row: Floats, estimated: tuple[Floats, Floats] | None) -> None:
        """`span_s` is since the last answer, or NaN after a gap. `estimated` has a trusted rate and its sigmas."""
        rate_rad_s, sigmas_rad_s = estimated or (_UNKNOWN, _UNKNOWN)
        sigma_rad_s = float(sigmas_rad_s.max())
        if self._gyro is not None:
            rate_rad_s = row[aids.PLACES[TURN]] / row[aids.SPAN]
            sigma_rad_s = self._gyro.noise_rad_s / math.sqrt(row[aids.SPAN])
        inertia = self._inertia_kg_m2  # Euler's equations give the torque that acted
        torque_n_m = inertia @ (rate_rad_s - self._rate_rad_s) / span_s + cross(rate_rad_s, inertia @ rate_rad_s)
        self.torque.add(last.torque_n_m, torque_n_m, span_s, math.sqrt(2) * inertia.max() * sigma_rad_s)
        self.thrust.add(last.force_n, self._body.mass_kg * row[aids.PLACES[DELTA_V]] / span_s, span_s, 0.0)
        self._rate_rad_s = rate_rad_s

    @property
    def failure(self) -> str:
        """Empty while all is well."""
        faults = []
        if self.torque.failed:
            sensor = "the estimate" if self._gyro is None else "its gyros"
            faults.append(f"by {sensor}, {' and '.join(self.torque.described('the torque about'))}")
        if self.thrust.failed:
            faults.append(f"by its thrust reports, {' and '.join(self.thrust.described('the thrust along'))}")
        remedy = ". It is no longer commanded: check it and that sensor, then send the goal again to retry"
        return f"an actuator has failed: {'; '.join(faults)}{remedy}" if faults else ""
