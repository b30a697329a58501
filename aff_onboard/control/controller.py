"""One craft's controller: a plain object with no socket, file or clock."""

import math

import numpy as np

from aff_onboard import aids
from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.control import guidance, laws
from aff_onboard.control.answer import Answer, Step
from aff_onboard.control.goal import Goal
from aff_onboard.epoch import DELTA_V, TURN
from aff_onboard.estimate import Estimate, Mode
from aff_onboard.estimation.algebra.rotations import matrices_of_quaternions
from aff_onboard.formation import Formation

_TURN_LAG_S, _PUSH_LAG_S = 8.0, 25.0  # in which a wrong rate decays. Shorter ones would spend fuel on noise
_LEAST_LAG_EPOCHS = 4  # a command acts an epoch late, on a rate that is half an epoch old
_STOPPED_S = 20.0  # the tumble is over once this much full torque would end it
_STOPPING_RAD = 1.0  # never turn too fast to stop within this, or a search would overshoot a beam
_FLOAT_PATIENCE_S = 200.0  # unbiased ranges fix the integers by averaging, and a slip mends sooner still
_ON_STATION_M, _ON_TARGET_RAD = 0.01, math.radians(1 / 60)  # the mission's limits
_EARLIEST_SHARE = 0.995  # of its last span, after which a gyro's next report may come
_TRUSTED = (Mode.FLOAT, Mode.FIXED)
_STILL = np.zeros(3)


class Controller:
    def __init__(self, formation: Formation, craft: str) -> None:
        self.formation, self._index = formation, formation.index(craft)
        self.goal = Goal.of(formation)
        body = formation.craft[craft].control
        assert body is not None  # or there would be no goal
        self._body, self._inertia_kg_m2 = body, body.inertia_matrix_kg_m2
        self._acceleration_m_s2 = body.thrust_n / body.mass_kg
        self._acceleration_rad_s2 = body.torque_n_m / float(np.linalg.eigvalsh(self._inertia_kg_m2)[-1])
        self._others = np.arange(len(formation.names)) != self._index
        self._start_over()

    def _start_over(self) -> None:
        self._tumbling, self._time_s, self._interval_s, self._unfixed_s = True, -math.inf, math.inf, 0.0
        self._drift_m_s = _STILL  # in body axes: the last trusted velocity, carried on by the aids
        self._nodded_rad = _STILL  # by the gyros, since a warning first asked for turning
        self._last: Answer | None = None
        self._next_turn_s = -math.inf  # about when its gyros will report again

    def set_goal(self, **values: object) -> None:
        """`baseline_m=990`, or `stations_m={"B": [990, 0, 0]}`. Raises InputError, and then keeps the old goal."""
        self.goal = self.goal.changed(values).checked(self.formation)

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
        self._keep_time(estimate)
        doubt = f"the filter warns: {estimate.warnings[0].cause}" if estimate.warnings else ""
        rate_rad_s = row[aids.PLACES[TURN]] / row[aids.SPAN]
        if estimate.modes[self._index] in _TRUSTED and not doubt:  # the filter knows the gyros' biases
            rate_rad_s = estimate.angular_rate_rad_s[self._index]
        self._tumbling &= not math.hypot(*rate_rad_s) < _STOPPED_S * self._acceleration_rad_s2
        attitude = matrices_of_quaternions(estimate.quaternion_xyzw[[self._index]])[0]

        step, turn_rad = (Step.SAFE, self._nod_in_place(estimate, row)) if doubt else self._aim(estimate, attitude)
        if not doubt:
            self._nodded_rad = _STILL
        if doubt or not all(mode in _TRUSTED for mode in estimate.modes):
            force_n = self._brake(row)
        else:
            force_n, off_m = self._push(estimate, attitude)
            if step is Step.FACE and estimate.modes[self._index] is Mode.FIXED:
                arrived = off_m < _ON_STATION_M and math.hypot(*turn_rad) < _ON_TARGET_RAD
                step = Step.HOLD if arrived else Step.MOVE
        torque_n_m = self._turn(turn_rad, rate_rad_s)
        return Answer(
            laws.limited(force_n, self._body.thrust_n), laws.limited(torque_n_m, self._body.torque_n_m), step, doubt
        )

    def _keep_time(self, estimate: Estimate) -> None:
        time_s = estimate.time_ns / NS_PER_S
        if time_s <= self._time_s:  # a new run
            self._start_over()
        self._time_s, elapsed_s = time_s, time_s - self._time_s
        self._interval_s = min(self._interval_s, elapsed_s)
        unfixed = estimate.modes[self._index] in (Mode.RANGE, Mode.FLOAT) and math.isfinite(elapsed_s)
        self._unfixed_s = self._unfixed_s + elapsed_s if unfixed else 0.0

    def _lag_s(self, least_s: float) -> float:
        return max(least_s, _LEAST_LAG_EPOCHS * self._interval_s) if math.isfinite(self._interval_s) else least_s

    def _aim(self, estimate: Estimate, attitude: Floats) -> tuple[Step, Floats]:
        """The step, and the turn that it asks for, in body axes."""
        if self._tumbling:
            return Step.DETUMBLE, _STILL
        to_others_m = (estimate.position_m[self._others] - estimate.position_m[self._index]) @ attitude
        to_others_m = to_others_m[np.isfinite(to_others_m[:, 0])]
        if not len(to_others_m):
            heard = None if estimate.bearings is None else guidance.search_rad(estimate.bearings[self._index])
            return Step.SEARCH, guidance.sweep_rad(self._time_s, self._acceleration_rad_s2) if heard is None else heard
        turn_rad = guidance.facing_rad(to_others_m.mean(axis=0), up=attitude[2])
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

    def _turn(self, turn_rad: Floats, rate_rad_s: Floats) -> Floats:
        lag_s = self._lag_s(_TURN_LAG_S)
        wanted_rad_s = laws.closing_rate(laws.limited(turn_rad, _STOPPING_RAD), self._acceleration_rad_s2, lag_s)
        return laws.torque_n_m(self._inertia_kg_m2, rate_rad_s, wanted_rad_s, lag_s)

    def _push(self, estimate: Estimate, attitude: Floats) -> tuple[Floats, float]:
        """The force toward the station, and how far off that is."""
        own, others, lag_s = self._index, self._others, self._lag_s(_PUSH_LAG_S)
        position_m, least_m = estimate.position_m, self.formation.control.least_distance_m
        off_m = guidance.off_station_m(position_m, np.array(list(self.goal.stations_m.values())))[own]
        velocity_m_s = guidance.deforming_m_s(position_m, estimate.velocity_m_s)
        wanted_m_s = laws.closing_rate(off_m, self._acceleration_m_s2, lag_s)
        to_others_m = position_m[others] - position_m[own]
        wanted_m_s = laws.kept_apart_m_s(
            wanted_m_s, to_others_m, velocity_m_s[others], least_m, self._acceleration_m_s2, lag_s
        )
        self._drift_m_s = velocity_m_s[own] @ attitude
        return self._body.mass_kg * (wanted_m_s @ attitude - self._drift_m_s) / lag_s, math.hypot(*off_m)

    def _brake(self, row: Floats) -> Floats:
        """With no estimate to trust, take off the speed that the craft last had, so that it coasts into nothing."""
        drift_m_s = guidance.carried_m_s(self._drift_m_s, row[aids.PLACES[TURN]], row[aids.PLACES[DELTA_V]])
        if not np.isfinite(drift_m_s).all():  # a push that is not measured would never be seen to end
            return _STILL
        self._drift_m_s = drift_m_s
        return -self._body.mass_kg * drift_m_s / self._lag_s(_PUSH_LAG_S)
