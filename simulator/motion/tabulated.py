"""Motion from a user's table: smooth between its rows, and with the thrust that it implies."""

import math
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PPoly, make_interp_spline
from scipy.spatial.transform import Rotation, RotationSpline

from aff_onboard.arrays import NS_PER_S, Floats, Ints
from aff_onboard.errors import InputError
from simulator.motion import attraction
from simulator.motion.gravity import Gravity
from simulator.motion.orbit import filed_state, real_state
from simulator.scenario import ORBIT_ERRORS, Scenario
from simulator.tables import unrounding
from simulator.tables.cells import format_time
from simulator.tables.trajectory import Rows, read_trajectory

_WORST_M, _WORST_RAD = 0.01, 1e-3  # of interpolation: beyond these, what is flown is not the user's flight
_WIDEST_TURN_RAD = 1.0  # between rows; nearer half a turn, even its direction is in doubt
_WIDEST_ORBIT_GAP_S = 120.0  # with more, the error of gravity's sum between rows would pass for thrust
_SAME_ORBIT_M, _SAME_ORBIT_SIGMAS = 1e4, 5  # beyond both, the file's orbit is not the table's
# Less than this is rounding, or another tool's constants of gravity, and is not reported as thrust.
_QUIET_M, _QUIET_M_S, _QUIET_M_S2 = 1e-6, 2e-7, 2e-7


class Turning:
    """Cubic in the rotation vector from each row, with the rows' body rates at both ends."""

    def __init__(self, time_s: Floats, attitude: Rotation, rate_rad_s: Floats) -> None:
        self._time_s, self._attitude, self._gap_s = time_s, attitude, np.diff(time_s)[:, None]
        self._turn = turn = (attitude[:-1].inv() * attitude[1:]).as_rotvec()
        angle = np.maximum(np.linalg.norm(turn, axis=1, keepdims=True), 1e-3)
        across = np.cross(turn, rate_rad_s[1:])
        arriving = rate_rad_s[1:] + across / 2 + (1 - angle / 2 / np.tan(angle / 2)) / angle**2 * np.cross(turn, across)
        self._slopes = rate_rad_s[:-1] * self._gap_s, arriving * self._gap_s

    def __call__(self, time_s: Floats) -> Rotation:
        row = np.clip(np.searchsorted(self._time_s, time_s) - 1, 0, len(self._turn) - 1)
        s = (time_s - self._time_s[row])[:, None] / self._gap_s[row]
        bend = s * (1 - s) * ((1 - s) * self._slopes[0][row] - s * self._slopes[1][row])
        return self._attitude[row] * Rotation.from_rotvec(s * s * (3 - 2 * s) * self._turn[row] + bend)


class Tabulated:
    """Times are from the scenario's start. `relative` takes the first craft as the origin."""

    def __init__(self, scenario: Scenario, relative: bool) -> None:
        self._path, self._scenario = Path(scenario.trajectory or ""), scenario
        self._names = scenario.formation.names
        tables = read_trajectory(self._path, self._names)
        self._require_cover(tables)
        times_s = [(rows.time_ns - scenario.start_time_ns) / NS_PER_S for rows in tables]
        self._time_s = time_s = times_s[0]
        own_states = [_states(own_s, rows, own_s) for own_s, rows in zip(times_s, tables, strict=True)]
        warned = attraction.check_body(self._path, scenario.formation, times_s, own_states)
        self._as_written = own_states[0]
        mended = unrounding.unrounded(self._path, self._names, tables, own_states, self._own_pull)
        self._turning = [self._attitudes(*each) for each in zip(self._names, times_s, mended, strict=True)]
        self._clocks = [(time_s, rows.clock_m) for time_s, rows in zip(times_s, tables, strict=True)]
        states = np.stack([_states(own_s, rows, time_s) for own_s, rows in zip(times_s, mended, strict=True)], axis=2)
        seen = states - states[:, :, :1] if relative else states
        self._positions = CubicHermiteSpline(time_s, seen[:, 0], seen[:, 1])
        self._require_fine(seen)
        self.centred = False  # its origin is the central body's centre, so it gives the real orbit itself
        self._first_orbit = states[:, :, 0]
        self._thrust = self._unexplained(states).antiderivative()
        if not warned:
            thrust_m_s2 = np.diff(self._thrust(time_s), axis=0) / np.diff(time_s)[:, None, None]
            attraction.check_thrust(self._path, scenario.formation, thrust_m_s2)

    def positions_m(self, time_s: Floats) -> Floats:
        return np.asarray(self._positions(time_s))

    def attitudes(self, time_s: Floats) -> Floats:
        return np.stack([turning(time_s).as_matrix() for turning in self._turning], axis=1)

    def thrust_m_s(self, time_s: Floats) -> Floats:
        return np.asarray(self._thrust(time_s))

    def first_orbit(self, time_s: Floats) -> Floats:
        """(time, position or velocity, axis): the first craft's, about the central body."""
        return np.asarray(self._first_spline(time_s))

    @cached_property
    def _first_spline(self) -> Any:
        """A cubic would cut the orbit's corners by metres."""
        if len(self._time_s) > 5:
            return make_interp_spline(self._time_s, self._first_orbit, k=5)
        assert self._scenario.formation.orbit is not None
        pull = Gravity(self._scenario.formation.orbit).acceleration_m_s2(self._first_orbit[:, 0])
        return CubicHermiteSpline(self._time_s, self._first_orbit, np.stack([self._first_orbit[:, 1], pull], axis=1))

    def clocks_m(self, time_s: float) -> Floats:
        """NaN for a craft whose rows have none."""
        return np.array([np.nan if m is None else np.interp(time_s, own_s, m[:, 0]) for own_s, m in self._clocks])

    def _require_cover(self, tables: tuple[Rows, ...]) -> None:
        start_ns, step_ns = self._scenario.start_time_ns, round(self._scenario.interval_s * NS_PER_S)
        end_ns = start_ns + (self._scenario.epochs - 1) * step_ns
        for name, rows in zip(self._names, tables, strict=True):
            first_ns, last_ns = int(rows.time_ns[0]), int(rows.time_ns[-1])
            if len(rows.time_ns) < 2:
                raise InputError(f"{self._path}: too short: {name} has one row, and motion needs two or more")
            if first_ns > start_ns or last_ns < end_ns:
                remedy = f"set epochs to {(last_ns - start_ns) // step_ns + 1} or fewer"
                raise InputError(
                    f"{self._path}: too short: {name}'s rows run from {format_time(first_ns)} to "
                    f"{format_time(last_ns)} s, and the scenario from {format_time(start_ns)} to "
                    f"{format_time(end_ns)} s; {remedy if first_ns <= start_ns <= last_ns else 'change start_time_ns'}"
                )

    def _too_coarse(self, name: str, time_s: float, cause: str) -> InputError:
        when = format_time(self._scenario.start_time_ns + round(time_s * NS_PER_S))
        return InputError(f"{self._path}: too coarse: near {when} s, {name} {cause}; write rows more often")

    def _attitudes(self, name: str, time_s: Floats, rows: Rows) -> Turning:
        attitude, rate = Rotation.from_quat(rows.quaternion_xyzw), rows.rate_rad_s
        turn_rad = (attitude[:-1].inv() * attitude[1:]).magnitude()
        if rate is not None:
            turn_rad = np.maximum(turn_rad, np.linalg.norm(rate[1:], axis=1) * np.diff(time_s))
        for row in np.flatnonzero((turn_rad > _WIDEST_TURN_RAD) & self._flown(time_s[:-1], time_s[1:]))[:1]:
            cause = f"turns by {turn_rad[row]:.2g} rad between rows" + " (if its rates are in rad/s)" * (
                rate is not None
            )
            raise self._too_coarse(name, time_s[row], cause)
        rate = RotationSpline(time_s, attitude)(time_s, 1) if rate is None else rate
        if len(time_s) > 2:
            guess = Turning(time_s[::2], attitude[::2], rate[::2])(time_s[1:-1:2])
            self._require_near(name, time_s, (guess.inv() * attitude[1:-1:2]).magnitude(), _WORST_RAD, "rad")
        return Turning(time_s, attitude, rate)

    def _require_fine(self, states: Floats) -> None:
        if len(time_s := self._time_s) > 2:
            guess_m = CubicHermiteSpline(time_s[::2], states[::2, 0], states[::2, 1])(time_s[1:-1:2])
            for name, miss_m in zip(self._names, np.linalg.norm(guess_m - states[1:-1:2, 0], axis=2).T, strict=True):
                self._require_near(name, time_s, miss_m, _WORST_M, "m")

    def _require_near(self, name: str, time_s: Floats, miss: Floats, limit: float, unit: str) -> None:
        """`miss` is of every other row, as foretold by its neighbours. With all the rows a cubic errs by 1/16 of it."""
        for row in np.flatnonzero((miss / 16 > limit) & self._flown(time_s[:-2:2], time_s[2::2]))[:1]:
            cause = f"is uncertain by {miss[row] / 16:.2g} {unit} between rows (the limit is {limit:g})"
            raise self._too_coarse(name, time_s[2 * row + 1], cause)

    def _flown(self, from_s: Floats, until_s: Floats) -> np.ndarray:
        return (until_s > 0) & (from_s < (self._scenario.epochs - 1) * self._scenario.interval_s)

    def _unexplained(self, states: Floats) -> PPoly:
        """The acceleration, linear between rows, that gives each row's position and velocity where gravity does not."""
        gap_s = np.diff(self._time_s)[:, None, None]
        gained_m_s = np.diff(states[:, 1], axis=0)
        early_m = np.diff(states[:, 0], axis=0) - gap_s * (states[:-1, 1] + states[1:, 1]) / 2
        if self._scenario.formation.orbit is not None:
            pulled_m_s, pulled_m = self._pull(states)
            gained_m_s, early_m = gained_m_s - pulled_m_s, early_m - pulled_m
        quiet_m_s = _QUIET_M_S + _QUIET_M_S2 * gap_s
        uneven = np.linalg.norm(early_m, axis=2, keepdims=True) > _QUIET_M + quiet_m_s * gap_s / 2
        firing = uneven | (np.linalg.norm(gained_m_s, axis=2, keepdims=True) > quiet_m_s)
        jerk = -12 * early_m / gap_s**3
        return PPoly(np.array([jerk, gained_m_s / gap_s - jerk * gap_s / 2]) * firing, self._time_s)

    def _pull(self, states: Floats) -> tuple[Floats, Floats]:
        """What gravity adds between rows, to the velocity and to the position beyond the mean velocity's share."""
        time_s, orbit = self._time_s, self._scenario.formation.orbit
        assert orbit is not None
        gap_s = np.diff(time_s)
        for row in np.flatnonzero((gap_s > _WIDEST_ORBIT_GAP_S) & self._flown(time_s[:-1], time_s[1:]))[:1]:
            cause = f"has {gap_s[row]:g} s between rows, and an orbit allows {_WIDEST_ORBIT_GAP_S:g}"
            raise self._too_coarse(self._names[0], time_s[row], cause)
        gravity, (row, row_ns) = Gravity(orbit), self._start_row()
        self.centred = not gravity.body.holds(states[row, 0, 0])
        if self.centred:
            self._require_same_orbit(math.dist(filed_state(orbit, row_ns)[0], states[row, 0, 0]), orbit.sigmas[0])
            return _gravity_sums(gravity, time_s, states)
        falling = self._falling_origin(gravity, states[row, :, 0], time_s)
        self._first_orbit = (falling + states)[:, :, 0]
        return _tidal_sums(gravity, time_s, states, falling)

    def _own_pull(self, time_ns: Ints, states: Floats) -> tuple[Floats, Floats]:
        """The same for one craft's rows as they were written."""
        if (orbit := self._scenario.formation.orbit) is None:
            return np.zeros(3), np.zeros(3)
        gravity, first = Gravity(orbit), self._as_written[self._start_row()[0]]
        time_s = (time_ns - self._scenario.start_time_ns) / NS_PER_S
        if gravity.body.holds(first[0]):
            sums = _tidal_sums(gravity, time_s, states[:, :, None], self._falling_origin(gravity, first, time_s))
        else:
            sums = _gravity_sums(gravity, time_s, states[:, :, None])
        return sums[0][:, 0], sums[1][:, 0]

    def _start_row(self) -> tuple[int, int]:
        """The first craft's last row that is not after the start, and its time."""
        row = max(0, int(np.searchsorted(self._time_s, 0, side="right")) - 1)
        return row, self._scenario.start_time_ns + round(self._time_s[row] * NS_PER_S)

    def _falling_origin(self, gravity: Gravity, first: Floats, time_s: Floats) -> Floats:
        """An origin other than the body's centre is taken to fall freely. `first` is the state in the start's row."""
        row, row_ns = self._start_row()
        origin, since_s = real_state(self._scenario, row_ns) - first, time_s - self._time_s[row]
        parts_s = since_s[since_s < 0][::-1], since_s[since_s > 0]
        before, after = (gravity.coast(origin, np.append(0, part_s))[1:] for part_s in parts_s)
        return np.concatenate([before[::-1], origin[None][: int(0 in since_s)], after])[:, :, None]

    def _require_same_orbit(self, apart_m: float, sigma_m: float) -> None:
        if apart_m > max(_SAME_ORBIT_M, _SAME_ORBIT_SIGMAS * sigma_m):
            raise InputError(
                f"{self._path}: {self._names[0]} starts {apart_m / 1e3:.0f} km from where formation.orbit puts it; "
                "give the orbit the time, position and velocity of one of its rows, or a larger position_sigma_m"
            )
        for key in ORBIT_ERRORS:
            if np.any(getattr(self._scenario.errors, key)):
                raise InputError(
                    f"scenario: errors.{key}: {self._path} is the real orbit; change formation.orbit instead"
                )


def _states(own_s: Floats, rows: Rows, time_s: Floats) -> Floats:
    """(time, position or velocity, axis) at the first craft's times, which need not be this craft's."""
    velocity_m_s = rows.velocity_m_s
    if velocity_m_s is None or not np.array_equal(own_s, time_s):
        spline = make_interp_spline(own_s, rows.position_m - rows.position_m[0], k=min(5, len(own_s) - 1))
        return np.stack([spline(time_s) + rows.position_m[0], spline(time_s, 1)], axis=1)
    return np.stack([rows.position_m, velocity_m_s], axis=1)


def _tidal_sums(gravity: Gravity, time_s: Floats, states: Floats, origin: Floats) -> tuple[Floats, Floats]:
    own, origins = _gravity_sums(gravity, time_s, origin + states), _gravity_sums(gravity, time_s, origin)
    return own[0] - origins[0], own[1] - origins[1]


def _gravity_sums(gravity: Gravity, time_s: Floats, states: Floats) -> tuple[Floats, Floats]:
    gravity_m_s2 = gravity.acceleration_m_s2
    nodes, weights = np.polynomial.legendre.leggauss(4)
    share, gap_s = (nodes + 1) / 2, np.diff(time_s)
    path_m = CubicHermiteSpline(time_s, states[:, 0], states[:, 1])(time_s[:-1] + np.outer(share, gap_s))
    gap_s, ends = gap_s[:, None, None], gravity_m_s2(states[:, 0])
    # A cubic cuts the orbit's corner; gravity at the rows gives the quartic term that it lacks.
    lacking = (ends[:-1] + ends[1:]) / 2 - np.tensordot(weights / 2, gravity_m_s2(path_m), 1)
    pull = gravity_m_s2(path_m + np.multiply.outer((share * (1 - share)) ** 2, lacking * gap_s**2 / 2))
    return gap_s * np.tensordot(weights / 2, pull, 1), gap_s**2 * np.tensordot(-nodes * weights / 4, pull, 1)
