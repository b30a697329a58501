"""Relative motion in orbit: each craft's gravity less the first craft's, along an orbit that is itself estimated.

The state is the orbit's error (`orbit_error`) about a reference. Each time update moves the reference to the estimate.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.epoch import DELTA_V, Epoch
from aff_onboard.estimation.algebra.robust import or_zero
from aff_onboard.estimation.model import gravity, orbit_error
from aff_onboard.estimation.model.declarations import Effect, Force, Point, Push
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.hypothesis import Hypothesis
from aff_onboard.estimation.model.state import PREVIOUS_POSE, PREVIOUS_RATE, Bias, Drift, State
from aff_onboard.formation import Formation

ORBIT = "orbit error"
REFERENCE, REFERENCE_NS = "orbit_reference", "orbit_reference_ns"  # in `State.carried`; NaN until the first epoch
_MOST_STEPS = 1000  # after a longer gap the craft start afresh, so accuracy no longer matters
_LONGEST_RAD = 12.0  # of orbit in one time update: after a longer gap, the orbit is only aged
_WRONG_SHARE = 0.1  # of the radius, for an orbit that is plainly wrong: a minute and a half along a low one


def orbit_of(state: State) -> Floats | None:
    """The first craft's, as estimated: a row of position and a row of velocity."""
    if REFERENCE not in state.carried or np.isnan(state.carried[REFERENCE][0, 0]):
        return None
    error = state.biases[ORBIT]
    return orbit_error.corrected(state.carried[REFERENCE], error) if error.any() else state.carried[REFERENCE]


class DifferentialGravity(Force):
    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return formation.orbit is not None

    @classmethod
    def hypotheses(cls, formation: Formation) -> Iterator[Hypothesis]:
        if (orbit := formation.orbit) is None:
            return
        given = gravity.ReferenceOrbit(orbit)

        def held(state: State) -> tuple[Floats, Floats]:
            time_ns, estimated = int(state.carried[REFERENCE_NS][0]), orbit_of(state)
            assert orbit is not None and estimated is not None
            expected = given.at(time_ns).reshape(2, 3)
            root = orbit_error.aged(orbit.body, expected, given.age_s(time_ns), orbit.sigmas, orbit.states_its_sigmas)
            return orbit_error.error_between(expected, estimated), np.linalg.norm(root, axis=1)

        def words(error: Floats) -> str:
            radial_km, along_km, cross_km = error[:3] / 1e3
            return (
                f"the craft move as if the orbit were {along_km:+.3g} km off along the track, {cross_km:+.3g} km "
                f"across it and {radial_km:+.3g} km up; check its time_ns, axes and central_body"
            )

        sizes = math.hypot(*orbit.position_m), math.hypot(*orbit.velocity_m_s)
        wide = {
            f"orbit.{key}": max(_WRONG_SHARE * size, sigma)
            for key, size, sigma in zip(("position_sigma_m", "velocity_sigma_m_s"), sizes, orbit.sigmas, strict=True)
        }
        yield Hypothesis("orbit", "", "orbit", ORBIT, wide, words, held=held, needs_turning=False)

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        orbit, freedom = geometry.formation.orbit, geometry.freedom
        assert orbit is not None
        self._body, self._given, self._sigmas = orbit.body, gravity.ReferenceOrbit(orbit), orbit.sigmas
        self.biases = (Bias(ORBIT, np.repeat(orbit.sigmas, 3), key="orbit", walks=True),)
        self._stated = orbit.states_its_sigmas
        self._reports_thrust = 0 in geometry.formation.crafts_with("thrust")
        # (craft, axis, free coordinate): 1 where that is the coordinate.
        self._placed = np.eye(freedom.free.size).reshape(freedom.craft_count, 6, -1)[:, :3].take(freedom.index, 2)
        # An epoch asks for each several times.
        self._last_flight: tuple[Any, Any] = None, None
        self._last_push: tuple[Any, Any] = None, None

    def carried(self, at: Point | None) -> dict[str, Floats]:
        if at is None:
            return {REFERENCE: np.full((2, 3), np.nan), REFERENCE_NS: np.zeros(1, dtype=np.int64)}
        return reference_at(self.geometry, at, self._given)

    def carried_on(self, epoch: Epoch, before: State) -> dict[str, Floats]:
        return {REFERENCE: self._flown(epoch, before)[0], REFERENCE_NS: np.array([epoch.time_ns])}

    def propagation(self, epoch: Epoch, before: State, carried: dict[str, Floats]) -> dict[str, Drift]:
        orbit, transition, noise = self._flown(epoch, before)
        reference = carried[REFERENCE]
        error = 0.0 if reference is orbit else orbit_error.error_between(reference, orbit)
        return {ORBIT: Drift(transition, noise, error - np.dot(transition, before.biases[ORBIT]))}

    def _flown(self, epoch: Epoch, before: State) -> tuple[Floats, Floats | float, Floats]:
        """The estimate at the epoch; its error's transition; and a root of what the way adds to it."""
        key = epoch.time_ns, before.carried[REFERENCE].tobytes(), before.biases[ORBIT].tobytes()
        if key != self._last_flight[0]:
            self._last_flight = key, self._fly(epoch, before)
        flight: tuple[Floats, Floats | float, Floats] = self._last_flight[1]
        return flight

    def _fly(self, epoch: Epoch, before: State) -> tuple[Floats, Floats | float, Floats]:
        body, start = self._body, orbit_of(before)
        if start is None:
            orbit = self._given.at(epoch.time_ns).reshape(2, 3)
            return (
                orbit,
                0.0,
                orbit_error.aged(body, orbit, self._given.age_s(epoch.time_ns), self._sigmas, self._stated),
            )
        span_s = (epoch.time_ns - int(before.carried[REFERENCE_NS][0])) / NS_PER_S
        if abs(span_s) * gravity.rate_rad_s(body, start[0]) > _LONGEST_RAD:
            orbit = gravity.Fall(body, start).after(span_s)
            return orbit, 1.0, orbit_error.aged(body, orbit, span_s, self._sigmas)
        orbit, transition, noise = orbit_error.flown(body, start, span_s)
        if self._reports_thrust and DELTA_V in epoch.others and (gain_m_s := or_zero(epoch.others[DELTA_V][0])).any():
            # Its whole size counts as noise too, which covers a lasting error, and an attitude that is not known.
            by_gain = np.vstack([np.eye(3) * span_s / 2, np.eye(3)])
            orbit = orbit + (by_gain @ before.kinematics.array_from_body[0] @ gain_m_s).reshape(2, 3)
            noise = np.hstack([noise, by_gain * np.linalg.norm(gain_m_s)])
        error_from_inertial = np.linalg.inv(orbit_error.inertial_from_error(orbit))
        transition = error_from_inertial @ transition @ orbit_error.inertial_from_error(start)
        return orbit, transition, error_from_inertial @ noise

    def push(self, at: Point, dt_s: float) -> Push:
        previous, reference, error = at.previous, self.carried(at)[REFERENCE], at.state.biases[ORBIT]
        key = dt_s, previous.coordinates.tobytes(), previous.rates.tobytes(), reference.tobytes(), error.tobytes()
        if key != self._last_push[0]:
            orbit = orbit_error.corrected(reference, error) if error.any() else reference
            self._last_push = key, self._push(orbit, previous.position_m, previous.rates[:, :3], dt_s)
        push: Push = self._last_push[1]
        return push

    def _push(self, orbit: Floats, position_m: Floats, velocity_m_s: Floats, dt_s: float) -> Push:
        """From each craft's place and velocity a step before the first has this orbit."""
        body, before = self._body, gravity.Fall(self._body, orbit).after(-dt_s)
        start_m, start_m_s = before[0] + position_m, before[1] + velocity_m_s
        bend_m, gain_m_s, transitions = np.zeros_like(start_m), np.zeros_like(start_m), np.eye(6)
        longest_s = gravity.FINE_STEP_RAD / max(gravity.rate_rad_s(body, end[0]) for end in (before, orbit))
        count = min(math.ceil(dt_s / longest_s), _MOST_STEPS)
        step_s = min(dt_s / count, longest_s)
        for k in range(count):
            now_m, now_m_s = start_m + start_m_s * (k * step_s) + bend_m, start_m_s + gain_m_s
            more_m, more_m_s = gravity.changes(body, now_m, now_m_s, step_s)
            bend_m, gain_m_s = bend_m + gain_m_s * step_s + more_m, gain_m_s + more_m_s
            middle_m = now_m + now_m_s * (step_s / 2) + more_m / 4
            transitions = gravity.step_transitions(body, middle_m, step_s) @ transitions
        # An error of the orbit moves every craft alike, and then shows as the difference between their transitions.
        by_orbit = (transitions - transitions[0]) @ np.linalg.solve(
            transitions[0], orbit_error.inertial_from_error(orbit)
        )
        by_own = transitions - np.eye(6) - np.eye(6, k=3) * dt_s  # a straight line is the motion model's own
        by_state = np.concatenate([by_own[..., :3] @ self._placed, by_own[..., 3:] @ self._placed, by_orbit], axis=2)
        size, to_rows = self.geometry.freedom.size, self._placed.reshape(-1, self.geometry.freedom.size).T

        def effect(change: Floats, partials: Floats) -> Effect:
            rows = to_rows @ partials.reshape(-1, partials.shape[2])
            blocks = {PREVIOUS_POSE: rows[:, :size], PREVIOUS_RATE: rows[:, size:-6], ORBIT: rows[:, -6:]}
            return Effect(to_rows @ (change - change[0]).ravel(), blocks)

        mean_rate = dt_s / 2
        return Push(
            effect(bend_m - mean_rate * gain_m_s, by_state[:, :3] - mean_rate * by_state[:, 3:]),
            effect(gain_m_s, by_state[:, 3:]),
        )


def reference_at(geometry: Geometry, at: Point, given: gravity.ReferenceOrbit) -> dict[str, Floats]:
    """The reference that the point carries. Where there was no time update, it is flown to the epoch as it is."""
    assert geometry.formation.orbit is not None
    reference, time_ns = at.state.carried[REFERENCE], at.epoch.time_ns
    if math.isnan(reference.item(0)):
        reference = given.at(time_ns).reshape(2, 3)
    elif span_ns := time_ns - int(at.state.carried[REFERENCE_NS][0]):
        reference = gravity.Fall(geometry.formation.orbit.body, reference).after(span_ns / NS_PER_S)
    return {REFERENCE: reference, REFERENCE_NS: np.array([time_ns])}
