"""One craft's controller: a plain object with no socket, file or clock."""

import logging
import math

import numpy as np

from aff_onboard import aids
from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.control import arrival, guidance, laws
from aff_onboard.control.actuators import Actuators
from aff_onboard.control.answer import Answer, Step
from aff_onboard.control.axes import motion_of
from aff_onboard.control.goal import Goal
from aff_onboard.control.keeping import Keeper, Push
from aff_onboard.epoch import DELTA_V, TURN
from aff_onboard.estimate import Estimate, Mode
from aff_onboard.estimation.algebra.rotations import matrices_of_quaternions
from aff_onboard.estimation.model.gravity import ReferenceOrbit
from aff_onboard.formation import Formation

WARNED = "the filter warns: "
_TURN_LAG_S, _PUSH_LAG_S = 8.0, 25.0  # in which a wrong rate decays. Shorter ones would spend fuel on noise
_ORBIT_PUSH_LAG_S = 45.0  # where the filter has to allow for drag, its velocities are noisier
_LEAST_LAG_EPOCHS = 4  # a command acts an epoch late, on a rate that is half an epoch old
_STOPPED_S = 20.0  # the tumble is over once this much full torque would end it
_STOPPING_RAD = 1.0  # never turn too fast to stop within this, or a search would overshoot a beam
_FLOAT_PATIENCE_S = 200.0  # unbiased ranges fix the integers by averaging, and a slip mends sooner still
_GAP_INTERVALS = 1.5  # after a longer wait, the last command may have timed out
_EARLIEST_SHARE = 0.995  # of its last span, after which a gyro's next report may come
_TRUSTED = (Mode.FLOAT, Mode.FIXED)
_STILL = np.zeros(3)

log = logging.getLogger(__name__)


class Controller:
    def __init__(self, formation: Formation, craft: str) -> None:
        self.formation, self._index = formation, formation.index(craft)
        self._goal = Goal.of(formation).checked(formation)
        body = formation.craft[craft].control
        assert body is not None  # or there would be no goal
        self._body, self._inertia_kg_m2 = body, body.inertia_matrix_kg_m2
        self._acceleration_rad_s2 = body.torque_n_m / float(np.linalg.eigvalsh(self._inertia_kg_m2)[-1])
        self._push_lag_s = _PUSH_LAG_S if formation.orbit is None else _ORBIT_PUSH_LAG_S
        self._others = np.arange(len(formation.names)) != self._index
        self._filed_orbit = None if formation.orbit is None else ReferenceOrbit(formation.orbit)
        self._start_over()

    def _start_over(self) -> None:
        self._tumbling, self._time_s, self._interval_s, self._unfixed_s = True, -math.inf, math.inf, 0.0
        self._drift_m_s = _STILL  # in body axes: the last trusted velocity, carried on by the aids
        self._nodded_rad = _STILL  # by the gyros, since a warning first asked for turning
        self._last: Answer | None = None
        self._next_turn_s = -math.inf  # about when its gyros will report again
        self._keeper, self._arrived = Keeper(self.formation, self._index), False
        self._actuators = Actuators(self.formation.craft[self.formation.names[self._index]])

    @property
    def goal(self) -> Goal:
        return self._goal

    @goal.setter
    def goal(self, goal: Goal) -> None:
        """Any goal, even the same, gives a failed actuator another try."""
        self._arrived &= bool(goal.unchanged_from(self._goal, self.formation))
        self._goal, self._actuators = goal, Actuators(self.formation.craft[self.formation.names[self._index]])

    def set_goal(self, **values: object) -> None:
        """`baseline_m=990`, `stations_m={"B": [990, 0, 0]}`, `target=[0, 1, 1]`. Raises InputError, and then keeps the
        old goal.
        """
        before, self.goal = self.goal, self.goal.changed(values, self.formation)
        if note := self.goal.unchanged_from(before, self.formation):
            log.warning("goal: %s", note)

    def step(self, estimate: Estimate, own_aids: Floats | None) -> Answer:
        """Answer one estimate. `own_aids` is this craft's row of `aff_onboard.aids` at that epoch."""
        row = np.full(aids.ROW_WIDTH, np.nan) if own_aids is None else own_aids
        time_s, has_turn = estimate.time_ns / NS_PER_S, math.isfinite(row[aids.PLACES[TURN].start])
        is_between = not has_turn and self._time_s < time_s < self._next_turn_s
        if self._last is not None and is_between and not np.isfinite(estimate.residual_m).any():
            return self._last  # another craft's aids, on their own clock, are no reason to let go
        if has_turn:
            self._next_turn_s = time_s + _EARLIEST_SHARE * row[aids.SPAN]
        self._last = self._answer(estimate, row)
        return self._last

    def _answer(self, estimate: Estimate, row: Floats) -> Answer:
        own, span_s = self._index, self._keep_time(estimate)
        doubt = WARNED + estimate.warnings[0].cause if estimate.warnings else ""
        is_trusted = estimate.modes[own] in _TRUSTED and not doubt  # then the filter knows the gyros' biases
        rate_rad_s = estimate.angular_rate_rad_s[own] if is_trusted else row[aids.PLACES[TURN]] / row[aids.SPAN]
        self._tumbling &= not math.hypot(*rate_rad_s) < _STOPPED_S * self._acceleration_rad_s2
        if self._last is not None:
            estimated = (rate_rad_s, estimate.angular_rate_sigma_rad_s[own]) if is_trusted else None
            self._actuators.check(self._last, span_s, row, estimated)
        failure, attitudes = self._actuators.failure, matrices_of_quaternions(estimate.quaternion_xyzw)

        is_steered = not (failure or doubt) and all(mode in _TRUSTED for mode in estimate.modes)
        push = self._push(estimate, attitudes[own]) if is_steered else None
        if failure or doubt:
            step, turn_rad = Step.SAFE, _STILL if failure else self._nod_in_place(estimate, row)
        else:
            step, turn_rad = self._aim(estimate, attitudes[own], attitudes[own, 2] if push is None else push.up)
            self._nodded_rad = _STILL
        if push is not None and step is Step.FACE and estimate.modes[own] is Mode.FIXED:
            arrived = arrival.meets(self.goal, estimate.position_m, push.turn_rad, attitudes, self._arrived)
            step = Step.HOLD if arrived else Step.MOVE
        self._arrived = step is Step.HOLD

        force_n = self._brake(row) if push is None else self._body.mass_kg * push.acceleration_m_s2
        torque_n_m = self._turn(turn_rad, rate_rad_s, _STILL if push is None else push.spin_rad_s)
        return Answer(
            _STILL if self._actuators.thrust.failed else laws.within_each_axis(force_n, self._body.thrust_n),
            laws.limited(self._actuators.torque.healthy(torque_n_m), self._body.torque_n_m),
            step,
            failure or doubt or self._shortfall(push),
        )

    def _keep_time(self, estimate: Estimate) -> float:
        """The time for which the last answer has acted; NaN after a gap."""
        time_s = estimate.time_ns / NS_PER_S
        if time_s <= self._time_s:  # a new run
            self._start_over()
        self._time_s, elapsed_s = time_s, time_s - self._time_s
        self._interval_s = min(self._interval_s, elapsed_s)
        unfixed = estimate.modes[self._index] in (Mode.RANGE, Mode.FLOAT) and math.isfinite(elapsed_s)
        self._unfixed_s = self._unfixed_s + elapsed_s if unfixed else 0.0
        if elapsed_s <= _GAP_INTERVALS * self._interval_s < math.inf:
            return elapsed_s
        self._keeper.let_go()
        return math.nan

    def _lag_s(self, least_s: float) -> float:
        return max(least_s, _LEAST_LAG_EPOCHS * self._interval_s) if math.isfinite(self._interval_s) else least_s

    def _aim(self, estimate: Estimate, attitude: Floats, up: Floats) -> tuple[Step, Floats]:
        """The step, and the turn that it asks for, in body axes."""
        if self._tumbling:
            return Step.DETUMBLE, _STILL
        to_others_m = (estimate.position_m[self._others] - estimate.position_m[self._index]) @ attitude
        to_others_m = to_others_m[np.isfinite(to_others_m[:, 0])]
        if not len(to_others_m):
            heard = None if estimate.bearings is None else guidance.search_rad(estimate.bearings[self._index])
            return Step.SEARCH, guidance.sweep_rad(self._time_s, self._acceleration_rad_s2) if heard is None else heard
        turn_rad = guidance.facing_rad(to_others_m.mean(axis=0), up)
        if self._unfixed_s > _FLOAT_PATIENCE_S:
            return Step.NOD, turn_rad + guidance.nod_rad(self._time_s, self._acceleration_rad_s2)
        return Step.FACE, turn_rad

    def _nod_in_place(self, estimate: Estimate, row: Floats) -> Floats:
        """Under a warning: no turn, unless only turning can settle it. Then nod, on the gyros alone."""
        turn_rad = row[aids.PLACES[TURN]]
        if self._tumbling or not any(w.needs_turning for w in estimate.warnings) or not np.isfinite(turn_rad).all():
            return _STILL
        self._nodded_rad = guidance.turned_on_rad(self._nodded_rad, turn_rad)
        return guidance.nod_rad(self._time_s, self._acceleration_rad_s2) - self._nodded_rad

    def _turn(self, turn_rad: Floats, rate_rad_s: Floats, following_rad_s: Floats) -> Floats:
        lag_s = self._lag_s(_TURN_LAG_S)
        wanted_rad_s = laws.closing_rate(laws.limited(turn_rad, _STOPPING_RAD), self._acceleration_rad_s2, lag_s)
        return laws.torque_n_m(self._inertia_kg_m2, rate_rad_s, following_rad_s + wanted_rad_s, lag_s)

    def _push(self, estimate: Estimate, attitude: Floats) -> Push:
        orbit = estimate.orbit
        if orbit is None and self._filed_orbit is not None:  # another estimator may publish none
            orbit = self._filed_orbit.at(estimate.time_ns).reshape(2, 3)
        motion = motion_of(self.formation, estimate.position_m, estimate.velocity_m_s, orbit)
        push = self._keeper.push(self._time_s, motion, attitude, self.goal, self._lag_s(self._push_lag_s))
        self._drift_m_s = push.drift_m_s
        return push

    def _shortfall(self, push: Push | None) -> str:
        needed_n = 0.0 if push is None else self._body.mass_kg * np.abs(push.coasting_m_s2).max()
        if not needed_n > self._body.thrust_n:
            return ""
        remedy = ""
        if self.formation.orbit is not None and self.formation.control.axes == "free":
            remedy = '; a free shape swings in orbit, so hold one along the track with control.axes = "orbit"'
        return f"gravity and the motion take {needed_n:.2g} N, and thrust_n is {self._body.thrust_n:g} N{remedy}"

    def _brake(self, row: Floats) -> Floats:
        """With no estimate to trust, take off the speed that the craft last had, so that it coasts into nothing."""
        self._keeper.let_go()
        drift_m_s = guidance.carried_m_s(self._drift_m_s, row[aids.PLACES[TURN]], row[aids.PLACES[DELTA_V]])
        if not np.isfinite(drift_m_s).all():  # a push that is not measured would never be seen to end
            return _STILL
        self._drift_m_s = drift_m_s
        return laws.limited(-self._body.mass_kg * drift_m_s / self._lag_s(self._push_lag_s), self._body.thrust_n)
