"""How far each craft has turned since its star tracker's reading: by its gyro, or else by its estimated rates."""

from dataclasses import dataclass, replace

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats, Ints, Mask, every
from aff_onboard.epoch import AID_SPAN, TURN
from aff_onboard.estimation.algebra.robust import or_zero
from aff_onboard.estimation.model.declarations import Point
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.measurements.gyro import Gyro
from aff_onboard.estimation.model.motion import START_RATE_RAD_S, stray_s2
from aff_onboard.estimation.model.state import PREVIOUS_RATE, RATE

# In `State.carried`: each gyro's last three mean rates, oldest first, each with its span and the time of its end.
_RATES, _SPANS, _ENDS = "gyro_rates_rad_s", "gyro_spans_s", "gyro_ends_ns"
_JERK_MARGIN = 1.5  # the last jerk stands for the next


@dataclass(slots=True)
class Turn:
    """A row for each craft, in the frame's axes."""

    turn_rad: Floats
    by_age: Floats  # its partial by the reading's age: the rate at that time
    by_rates: dict[str, Floats]  # by block, one number for each craft
    sigma_rad: Floats  # of what it leaves out
    felt: Mask  # it was measured in the body's axes, and so turns with the attitude

    def where(self, chosen: Mask, other: "Turn") -> "Turn":
        """This one, which must not depend on the rates, for the chosen craft; and the other for the rest."""
        return Turn(
            np.where(chosen[:, None], self.turn_rad, other.turn_rad),
            np.where(chosen[:, None], self.by_age, other.by_age),
            {block: by_rate * ~chosen for block, by_rate in other.by_rates.items()},
            np.where(chosen, self.sigma_rad, other.sigma_rad),
            np.where(chosen, self.felt, other.felt),
        )


class Lateness:
    def __init__(self, geometry: Geometry, crafts: Ints, unsure_s: Floats) -> None:
        """`unsure_s` is the prior on each reading's age."""
        self._geometry, self._crafts, self._unsure_s = geometry, crafts, unsure_s
        names, tables = geometry.formation.names, geometry.formation.craft
        gyros = [tables[names[craft]].gyro for craft in crafts]
        self._noise_rad_s = np.array([gyro.noise_rad_s if gyro else np.nan for gyro in gyros])
        self._gyro = Gyro(geometry) if Gyro.applies(geometry.formation) else None

    def carried(self, at: Point | None) -> dict[str, Floats]:
        count = len(self._crafts)
        if at is None:
            ends_ns = np.zeros((count, 3), dtype=np.int64)
            return {_RATES: np.full((count, 3, 3), np.nan), _SPANS: np.ones((count, 3)), _ENDS: ends_ns}
        kept, epoch = {key: at.state.carried[key] for key in (_RATES, _SPANS, _ENDS)}, at.epoch
        if TURN not in epoch.others or at.transition is None:
            return kept
        span_s = epoch.aid_spans_s(self._geometry.freedom.craft_count, at.transition.dt_s).take(self._crafts)
        rate_rad_s = epoch.others[TURN].take(self._crafts, axis=0) / span_s[:, None]
        is_new = np.isfinite(rate_rad_s[:, 0] + self._noise_rad_s) & (kept[_ENDS][:, -1] != epoch.time_ns)
        for key, newest in ((_RATES, rate_rad_s), (_SPANS, span_s), (_ENDS, np.full(count, epoch.time_ns))):
            kept[key] = kept[key].copy()
            kept[key][is_new] = np.concatenate([kept[key][:, 1:], newest[:, None]], axis=1)[is_new]
        return kept

    def since(self, at: Point, age_s: Floats) -> Turn:
        felt, modelled = self._by_gyros(at, age_s), self.by_rates(at, age_s)
        if not at.epoch.others:  # a covariance analysis, in which the craft turn smoothly and every gyro reads
            felt = replace(modelled, by_rates={}, sigma_rad=self._noise_rad_s * np.sqrt(np.abs(age_s)))
        return felt.where(felt.sigma_rad < modelled.sigma_rad, modelled)

    def _by_gyros(self, at: Point, age_s: Floats) -> Turn:
        """The rate runs straight through the last two means, and their bend from the third says how well. NaN for a
        craft that has no such three up to this epoch.
        """
        kept = self.carried(at)
        rates_rad_s, span_s = kept[_RATES], kept[_SPANS][:, -1]
        middle_s = (kept[_ENDS] - at.epoch.time_ns) / NS_PER_S - kept[_SPANS] / 2
        apart_s = np.maximum(np.diff(middle_s), np.finfo(float).eps)
        earlier_rad_s2, slope_rad_s2 = (np.diff(rates_rad_s, axis=1) / apart_s[..., None]).swapaxes(0, 1)
        jerk_rad_s3 = np.linalg.norm(slope_rad_s2 - earlier_rad_s2, axis=1) / apart_s.mean(axis=1) / 3**0.5
        now_rad_s = rates_rad_s[:, -1] + slope_rad_s2 * (span_s / 2)[:, None]
        if self._gyro is not None:  # the sum of its errors is well known by now, if not each of them
            now_rad_s = now_rad_s - self._gyro.rate_errors_rad_s(at).take(self._crafts, axis=0)
        frame_from_body, age = at.state.kinematics.array_from_body.take(self._crafts, axis=0), age_s[:, None]
        # A parabola through three attitudes is off by this, as an interpolation is (Lagrange).
        bend_rad = _JERK_MARGIN * jerk_rad_s3 * age_s * (age_s - span_s) * (age_s - span_s - kept[_SPANS][:, -2]) / 6
        noise_rad = self._noise_rad_s * np.sqrt(span_s) * np.abs(age_s / span_s) * np.maximum(np.abs(age_s / span_s), 1)
        return Turn(
            np.matvec(frame_from_body, now_rad_s * age - slope_rad_s2 * age**2 / 2),
            np.matvec(frame_from_body, now_rad_s - slope_rad_s2 * age),
            {},
            np.where(kept[_ENDS][:, -1] == at.epoch.time_ns, np.hypot(bend_rad, noise_rad), np.nan),
            np.ones(len(age_s), dtype=bool),
        )

    def by_rates(self, at: Point, age_s: Floats) -> Turn:
        """With the acceleration of the last step, and the motion model's noise."""
        freedom, transition, crafts = self._geometry.freedom, at.transition, self._crafts
        dt_s, tied = 1.0, np.zeros(len(crafts), dtype=bool)
        acceleration = np.full(len(crafts), self._geometry.formation.motion.angular_acceleration_rad_s2)
        if transition is not None:
            dt_s, acceleration = transition.dt_s, freedom.worst_angle(transition.acceleration)[crafts]
            tied = ~tied if transition.fresh is None else ~np.isin(crafts, freedom.craft_of[transition.fresh])
        rate_rad_s = at.state.kinematics.rates[crafts, 3:]
        change_rad_s, within_s = rate_rad_s - at.previous.rates[crafts, 3:], np.clip(age_s, -dt_s, dt_s)
        by_change = within_s * (age_s - within_s / 2) / dt_s
        modelled = Turn(
            rate_rad_s * age_s[:, None] - change_rad_s * by_change[:, None],
            rate_rad_s - change_rad_s * (within_s / dt_s)[:, None],
            {RATE: age_s - by_change, PREVIOUS_RATE: by_change},
            acceleration * stray_s2(np.hypot(age_s, self._unsure_s)),
            np.zeros(len(crafts), dtype=bool),
        )
        return modelled if every(tied) else self._at_a_start(at, age_s, acceleration).where(~tied, modelled)

    def _at_a_start(self, at: Point, age_s: Floats, acceleration: Floats) -> Turn:
        """A craft that has just been placed has no rate yet, but for its gyro's last reading."""
        count, crafts = self._geometry.freedom.craft_count, self._crafts
        span_s = at.epoch.others.get(AID_SPAN, np.full(count, np.nan)).take(crafts)
        rate_rad_s = at.epoch.others.get(TURN, np.full((count, 3), np.nan)).take(crafts, axis=0) / span_s[:, None]
        unsure_rad_s = np.where(np.isnan(rate_rad_s[:, 0]), START_RATE_RAD_S, acceleration * (span_s + np.abs(age_s)))
        return Turn(
            np.matvec(at.state.kinematics.array_from_body[crafts], or_zero(rate_rad_s) * age_s[:, None]),
            np.zeros((len(crafts), 3)),
            {},
            np.hypot(unsure_rad_s * age_s, START_RATE_RAD_S * self._unsure_s),
            np.ones(len(crafts), dtype=bool),
        )
