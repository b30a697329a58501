"""Gyros: the craft's inertial turn since its last packet, times a scale, plus a bias.

The array frame may turn itself, so its rate is then a state. The Earth's rate is known.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats, some
from aff_onboard.epoch import DELTA_V, TURN, Epoch
from aff_onboard.estimation.algebra.robust import or_zero
from aff_onboard.estimation.algebra.rotations import matrices_of, rotation_vectors_of, skew, turn_jacobian
from aff_onboard.estimation.model.declarations import Point, Rows, Transition
from aff_onboard.estimation.model.earth import SPIN_RAD_S
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.hypothesis import Changes, Hypothesis, wide
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.measurements.aid import Aid
from aff_onboard.estimation.model.motion import stray_s2
from aff_onboard.estimation.model.state import POSE, PREVIOUS_POSE, RATE, WIDE_ANGLE_RAD, Bias
from aff_onboard.formation import Formation

FRAME_RATE = "frame_rate_rad_s"
_FRAME_RATE_RAD_S = 2e-3  # twice a low orbit's
_AT_REST = np.zeros(3)
_SAME_SPAN = 0.01  # of the step; the rest of a turn is made up at the predicted rate
_MAX_TURN_RAD = 2.0  # a rotation vector says nothing of whole turns
_SINCE = "gyro_since_s"  # from when a ramp counts
# What a file may have denied: a bias, a scale, and a ramp, as a share of the noise in each second.
_BIASED_RAD_S, _MOST_BIASED_RAD_S, _SCALE, _MOST_SCALE, _RAMP_PER_S = 1e-3, 0.03, 0.01, 0.1, 0.5
_BIASED_NOISES = 10.0
_WARMING_S = 1000.0  # how long a drift is taken to go on

_ByErrors = Callable[[Floats], dict[str, Floats]]


def _wandering(key: str, own: Any, ramp_rad_s2: Floats) -> Changes:
    """No ramp lasts for ever, so the filter lets the bias wander as fast."""
    sigma_rad_s = max(own.bias_sigma_rad_s, float(np.abs(ramp_rad_s2).max()) * _WARMING_S)
    return {f"{key}.bias_sigma_rad_s": sigma_rad_s, f"{key}.bias_time_s": min(own.bias_time_s or np.inf, _WARMING_S)}


class Gyro(Aid):
    name, reading = "gyro", TURN

    @classmethod
    def hypotheses(cls, formation: Formation) -> Iterator[Hypothesis]:
        for name, key, own in cls.each(formation):
            # Where the frame's own rate is a state, a wide bias would leave that vague, and its partials untrue.
            biased_rad_s = _BIASED_RAD_S if formation.frame == "inertial" else _BIASED_NOISES * own.noise_rad_s
            yield Hypothesis(
                f"{key}.bias_sigma_rad_s",
                name,
                "gyro's bias",
                f"{cls.name} {name}",
                {f"{key}.bias_sigma_rad_s": wide(biased_rad_s, own.bias_sigma_rad_s, _MOST_BIASED_RAD_S)},
                lambda bias_rad_s: f"its bias is {np.abs(bias_rad_s).max():.2g} rad/s; declare that much",
                needs_turning=False,
            )
            yield Hypothesis(
                f"{key}.scale_sigma",
                name,
                "gyro's scale",
                f"{cls.name} scale {name}",
                {f"{key}.scale_sigma": wide(_SCALE, own.scale_sigma, _MOST_SCALE)},
                lambda scale: f"its scale is off by {', '.join(f'{s:+.2%}' for s in scale)}; declare that much",
            )
            yield Hypothesis(
                f"{key}.bias_time_s",
                name,
                "gyro's drift",
                f"{cls.name} ramp {name}",
                {f"{key}.bias_ramp_rad_s2": wide(_RAMP_PER_S * own.noise_rad_s, own.bias_ramp_rad_s2)},
                lambda ramp: f"its bias drifts by {np.abs(ramp).max():.2g} rad/s²; let it wander, or run `aff tune`",
                needs_turning=False,
                adopted_by=partial(_wandering, key, own),
            )

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self._offsets = self.declare("", "bias_sigma_rad_s", time_key="bias_time_s")
        self._scales, self._ramps = self.declare("scale", "scale_sigma"), self.declare("ramp", "bias_ramp_rad_s2")
        self._noise_rad_s = np.array([sensor.noise_rad_s for sensor in self.sensors])
        self._frame_turns = geometry.formation.frame == "array"
        self._frame_rad_s = np.array([0.0, 0.0, SPIN_RAD_S]) if geometry.formation.frame == "earth" else _AT_REST
        if self._frame_turns:
            self.biases += (Bias(FRAME_RATE, np.full(3, _FRAME_RATE_RAD_S), walks=True),)

    def linearise(self, at: Point) -> Rows:
        """A turn over just this step ties the two attitudes. Over any other span, it is taken as the present rate."""
        freedom, transition = self.geometry.freedom, at.transition
        dt_s = 1.0 if transition is None else transition.dt_s
        span_s = at.epoch.aid_spans_s(freedom.craft_count, dt_s).take(self.crafts)
        turn_rad, by_errors = self._corrected(at, span_s)
        frame_rad_s = at.state.biases.get(FRAME_RATE, self._frame_rad_s)
        rows = self._as_turn(at, turn_rad * (dt_s / span_s)[:, None], by_errors, frame_rad_s, dt_s)
        if transition is None:
            rows.sigma = np.full(len(rows.sigma), WIDE_ANGLE_RAD)
            return rows
        as_rate = (np.abs(span_s - dt_s) > _SAME_SPAN * dt_s) | (np.abs(turn_rad).max(axis=1) > _MAX_TURN_RAD)
        if transition.fresh is not None:
            as_rate |= np.isin(self.crafts, freedom.craft_of[transition.fresh])
        if some(as_rate):
            rate_rows = self._as_rate(at, transition, turn_rad, by_errors, frame_rad_s, span_s)
            rows = rows.replaced(np.repeat(as_rate, 3), rate_rows)
        if self._frame_turns:  # it accelerates within the step, as the craft do
            rows.shared = {
                "frame swing": rows.partials[FRAME_RATE]
                * self._frame_rad_s2(at.previous, transition)
                * np.sqrt(dt_s / 3)
            }
        return rows

    def _corrected(self, at: Point, span_s: Floats) -> tuple[Floats, _ByErrors]:
        """Each turn less the sensor's errors; and what gives the rows' partials by those, from theirs by a bias."""
        read_rad = self.readings(at.epoch)
        turn_rad, more = read_rad - self._offsets.values(at) * span_s[:, None], []
        if self._ramps.biases:
            elapsed_s = (at.epoch.time_ns / NS_PER_S - self.carried(at)[_SINCE] - span_s / 2)[:, None]
            turn_rad = turn_rad - self._ramps.values(at) * elapsed_s * span_s[:, None]
            more.append((self._ramps, elapsed_s[:, None]))
        if self._scales.biases:
            # A covariance analysis has no reading, and takes the rate that is modelled.
            freedom, pose = self.geometry.freedom, at.state.kinematics
            rate_rad_s = np.matvec(freedom.body_from_angles(pose), pose.rates[:, 3:]).take(self.crafts, axis=0)
            more.append((self._scales, np.where(np.isnan(read_rad), rate_rad_s, read_rad / span_s[:, None])[:, None]))
            turn_rad = turn_rad - self._scales.values(at) * read_rad

        def by_errors(by_bias: Floats) -> dict[str, Floats]:
            partials = self._offsets.partials(by_bias)
            for errors, factor in more:
                partials |= errors.partials(by_bias * factor)
            return partials

        return turn_rad, by_errors

    def rate_errors_rad_s(self, at: Point) -> Floats:
        """For every craft, what its errors as estimated add to its reading; NaN where it has none."""
        count = self.geometry.freedom.craft_count
        span_s = at.epoch.aid_spans_s(count, 1.0 if at.transition is None else at.transition.dt_s).take(self.crafts)
        errors_rad_s = np.full((count, 3), np.nan)
        errors_rad_s[self.crafts] = (self.readings(at.epoch) - self._corrected(at, span_s)[0]) / span_s[:, None]
        return errors_rad_s

    def carried(self, at: Point | None) -> dict[str, Floats]:
        if not self._ramps.biases:
            return {}
        if at is None:
            return {_SINCE: np.full(1, np.nan)}
        return {_SINCE: np.nan_to_num(at.state.carried[_SINCE], nan=at.epoch.time_ns / NS_PER_S)}

    def _as_turn(self, at: Point, turn_rad: Floats, by_errors: _ByErrors, frame_rad_s: Floats, dt_s: float) -> Rows:
        new, by_turns = at.state.kinematics, self.geometry.by_turns
        body_from_new = new.array_from_body.take(self.crafts, axis=0).swapaxes(1, 2)
        at_rest = frame_rad_s is _AT_REST
        body_from_old = body_from_new if at_rest else body_from_new @ matrices_of(-dt_s * frame_rad_s[None])
        residual_rad = rotation_vectors_of(
            body_from_old @ at.previous.array_from_body.take(self.crafts, axis=0) @ matrices_of(turn_rad)
        )
        slope = turn_jacobian(residual_rad)
        partials = {
            POSE: by_turns(new, self.crafts, slope @ body_from_new),
            PREVIOUS_POSE: by_turns(at.previous, self.crafts, -slope @ body_from_old),
            **by_errors(dt_s * turn_jacobian(turn_rad - residual_rad)),
        }
        if self._frame_turns:
            partials[FRAME_RATE] = dt_s * (slope @ body_from_new @ turn_jacobian(dt_s * frame_rad_s)).reshape(-1, 3)
        return Rows(residual_rad.ravel(), partials, (self._noise_rad_s * dt_s**0.5).repeat(3))

    def _as_rate(
        self,
        at: Point,
        transition: Transition,
        turn_rad: Floats,
        by_errors: _ByErrors,
        frame_rad_s: Floats,
        span_s: Floats,
    ) -> Rows:
        freedom, new, by_turns = self.geometry.freedom, at.state.kinematics, self.geometry.by_turns
        rate_rad_s = np.matvec(freedom.axes(new), new.rates[:, 3:])[self.crafts] + frame_rad_s
        by_rate = new.array_from_body[self.crafts].swapaxes(1, 2) * span_s[:, None, None]
        partials = {
            RATE: by_turns(new, self.crafts, by_rate),
            POSE: by_turns(new, self.crafts, by_rate @ skew(rate_rad_s)),
            **by_errors(span_s[:, None, None] * np.eye(3)),
        }
        if self._frame_turns:
            partials[FRAME_RATE] = by_rate.reshape(-1, 3)
        # The rate has changed since the middle of the span.
        changed_rad = freedom.worst_angle(transition.acceleration)[self.crafts] * stray_s2(span_s)
        sigma_rad = np.hypot(self._noise_rad_s * np.sqrt(span_s), changed_rad)
        return Rows((turn_rad - np.matvec(by_rate, rate_rad_s)).ravel(), partials, np.repeat(sigma_rad, 3))

    def random_walk(self, epoch: Epoch, previous: Kinematics, transition: Transition) -> dict[str, Floats]:
        if not self._frame_turns:
            return {}
        gained_m_s = np.linalg.norm(or_zero(epoch.others.get(DELTA_V, np.zeros(3))))
        walk_rad_s = self._frame_rad_s2(previous, transition) * np.sqrt(transition.dt_s)
        return {FRAME_RATE: np.full(3, np.hypot(walk_rad_s, gained_m_s / self._size_m(previous)))}

    def _frame_rad_s2(self, pose: Kinematics, transition: Transition) -> float:
        """Two craft's accelerations, at either end of the frame's shortest side."""
        linear_m_s2 = self.geometry.freedom.worst_position(transition.acceleration).max()
        return float(
            np.sqrt(2) * max(linear_m_s2, self.geometry.formation.motion.acceleration_m_s2) / self._size_m(pose)
        )

    def _size_m(self, pose: Kinematics) -> float:
        position_m = pose.position_m
        sides_m = [float(np.linalg.norm(position_m[1] - position_m[0]))]
        if self.geometry.formation.uses_array_frame and len(position_m) > 2:
            sides_m.append(abs(position_m[2, 1]))
        return max(min(sides_m), self.geometry.lever_m)
