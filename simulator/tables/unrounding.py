"""Taking the rounding out of a trajectory's rows, which would otherwise be flown as jerks.

A rounded number says only that the true one is within half a step. Where the rows are rough by no more than that, they
are replaced by the path of least thrust within those bounds. Rows that show no such roughness are left as they are.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import NS_PER_S, Floats, Ints, Mask
from simulator.tables.least_thrust import corrections
from simulator.tables.rounding import steps_of, time_step_s
from simulator.tables.trajectory import Rows

# Rounder numbers than these are more likely typed than rounded, and smoothing would move them too far to go unasked.
COARSEST_M, COARSEST_M_S, COARSEST_RAD, COARSEST_RAD_S = 0.01, 0.01, 1e-3, 1e-3
RAD_PER_QUATERNION_STEP = 4.0  # four components, each off by half a step, turn a craft by up to two steps
FINEST = 1e-7  # in metres or radians, and a tenth of it for their rates: steps this fine are flown as they are
_QUIET = 1e-6  # roughness below this is no thrust
_HALF = 0.51  # of a step, and a little for another tool's arithmetic
_ORDER = 5  # of the differences that show roughness where there are no rates
_COMMON_SHARE = 0.25  # of the gaps: rounding roughens more than this, and the edges of burns fewer

# From a craft's times and (row, position or velocity, axis): what gravity adds to `gained` and `early`.
Pull = Callable[[Ints, Floats], tuple[Floats, Floats]]

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class _Motion:
    """Of a position or an attitude, with `gained` and `early` as in `least_thrust`."""

    time_ns: Ints
    gained: Floats
    early: Floats
    steps: Floats  # (row, value or rate, axis); 0 where a number is exact
    has_rates: bool

    @property
    def gap_s(self) -> Floats:
        return np.diff(self.time_ns) / NS_PER_S

    def roughness(self) -> tuple[Floats, Floats, Floats]:
        """What smooth motion leaves near 0; and the most of it that the values' steps, and the rates', could cause."""
        gap_s, (value, rate) = self.gap_s[:, None], _HALF * self.steps.swapaxes(0, 1)
        if self.has_rates:
            return self.early, value[:-1] + value[1:], gap_s * (rate[:-1] + rate[1:]) / 2
        if len(self.time_ns) <= _ORDER:
            return np.zeros((0, 3)), np.zeros((0, 3)), np.zeros((0, 3))
        speed = np.cumsum(self.gained, axis=0) - self.gained / 2
        place = np.cumsum(np.vstack([np.zeros(3), self.early + gap_s * speed]), axis=0)
        time_s = sliding_window_view(np.append(0, np.cumsum(gap_s)), _ORDER + 1)
        weights = 1 / (time_s[:, :, None] - time_s[:, None] + np.eye(_ORDER + 1)).prod(axis=2)
        weights = (2 * weights / np.abs(weights).sum(axis=1, keepdims=True))[:, None]
        rough = np.vecdot(weights, sliding_window_view(place, _ORDER + 1, axis=0))
        return rough, np.vecdot(np.abs(weights), sliding_window_view(value, _ORDER + 1, axis=0)), np.zeros_like(rough)

    def rough_within(self, rates_too: bool) -> Mask:
        rough, by_values, by_rates = self.roughness()
        within = (np.abs(rough) <= by_values + by_rates * rates_too + _QUIET).all(axis=1)
        return np.asarray(within & (np.linalg.norm(rough, axis=1) > _QUIET))

    def shows_rounding(self) -> bool:
        value, rate = self.steps.max(axis=(0, 2))
        if value > 1.5 * FINEST and self.rough_within(rates_too=False).any():
            return True
        return bool(rate > 0.15 * FINEST) and _is_common(self.rough_within(rates_too=True))

    def with_rounded_times(self, rates: Floats, step_s: float) -> "_Motion":
        """A row that is early or late is off by its rates times that."""
        changes = np.stack([rates, np.gradient(rates, np.append(0, np.cumsum(self.gap_s)), axis=0)], axis=1)
        return replace(self, steps=self.steps + np.abs(changes) * step_s)

    def rounding_of_times_s(self, rates: Floats) -> float:
        """The times' step, if it explains roughness that the other steps do not; or else 0."""
        rough, by_values, by_rates = self.roughness()
        if len(rough) < 2 or not 0 < (step_s := time_step_s(self.time_ns)) <= np.median(self.gap_s) / 10:
            return 0.0
        beyond = (np.abs(rough) > by_values + by_rates + _QUIET).any(axis=1)
        # An error of one row comes and goes, where a force would carry on.
        alternates = np.vdot(rough[1:], rough[:-1]) < -0.25 * np.vdot(rough, rough)
        explained = beyond & self.with_rounded_times(rates, step_s).rough_within(rates_too=True)
        return step_s if alternates and _is_common(explained) else 0.0

    def less(self, other: "_Motion") -> "_Motion":
        both = self.has_rates and other.has_rates
        return _Motion(
            self.time_ns, self.gained - other.gained, self.early - other.early, self.steps + other.steps, both
        )

    def corrections(self) -> Floats:
        bounds = _HALF * np.maximum(self.steps, [[FINEST], [FINEST / 10]])
        if not self.has_rates:  # those in hand came from the rounded values, and may change as far as any is in doubt
            doubt = np.abs(self.early).max(axis=1) / self.gap_s + bounds[1:, 0].max(axis=1) / self.gap_s
            bounds[:, 1] += 10 * sliding_window_view(np.pad(doubt, 3, "edge"), 6).max(axis=1, keepdims=True)
        return corrections(self.gap_s, self.gained, self.early, bounds)


def unrounded(
    path: Path, names: Sequence[str], tables: Sequence[Rows], states: Sequence[Floats], pull: Pull
) -> list[Rows]:
    """`states` are each craft's (row, position or velocity, axis), with velocities made up if it has none."""
    moving = [_translation(rows, own, pull) for rows, own in zip(tables, states, strict=True)]
    late_s = [motion.rounding_of_times_s(own[:, 1]) for motion, own in zip(moving, states, strict=True)]
    together = [np.array_equal(rows.time_ns, tables[0].time_ns) for rows in tables]
    shared_s = max(step_s for step_s, shares in zip(late_s, together, strict=True) if shares)
    late_s = [shared_s if shares else step_s for step_s, shares in zip(late_s, together, strict=True)]
    mended, found = list(tables), dict[str, float]()
    first, follow = np.zeros_like(states[0]), False
    for craft, (motion, own, step_s) in enumerate(zip(moving, states, late_s, strict=True)):
        if step_s or motion.shows_rounding():
            if follow and together[craft]:
                relative = motion.less(moving[0]).with_rounded_times(own[:, 1] - states[0][:, 1], step_s)
                change = first + relative.corrections()
            else:
                change = motion.with_rounded_times(own[:, 1], step_s).corrections()
            if not craft:
                # What moves all the craft alike, as forces that the model lacks do, must not come between them.
                gained_m_s = np.linalg.norm(motion.gained + np.diff(change[:, 1], axis=0), axis=1)
                first, follow = change, bool(step_s or np.median(gained_m_s / motion.gap_s) > FINEST)
            position_m, velocity_m_s = (own + change).swapaxes(0, 1)
            mended[craft] = replace(tables[craft], position_m=position_m, velocity_m_s=velocity_m_s)
            _note(found, {"positions to %g m": motion.steps[:, 0].max(), "times to %g s": step_s})
            _note(found, {"velocities to %g m/s": motion.steps[:, 1].max()})
        else:
            _warn_if_too_coarse(path, names[craft], tables[craft], motion)
        mended[craft] = _with_smooth_attitude(mended[craft], step_s, found)
    if found:
        listed = ", ".join(words % step for words, step in found.items())
        _say(logging.INFO, f"{path}: rounded ({listed}); flying the path of least thrust within that rounding")
    return mended


def found_steps(values: Floats, coarsest: float) -> Floats:
    """0 for numbers so round that they are taken as exact."""
    steps = steps_of(values)
    return steps if steps.min() < 1.5 * coarsest else np.zeros_like(steps)


def _steps(
    values: Floats, stated: Floats | None, rates: Floats | None, stated_rate: Floats | None, most: float
) -> Floats:
    steps = np.zeros((len(values), 2, 3))
    steps[:, 0] = values if stated is None else stated
    if rates is not None:  # a slow craft's may all have been rounded to 0
        steps[:, 1] = np.minimum(steps_of(rates), most) if stated_rate is None else stated_rate
    return steps


def _translation(rows: Rows, states: Floats, pull: Pull) -> _Motion:
    gap_s, (position_m, velocity_m_s) = np.diff(rows.time_ns)[:, None] / NS_PER_S, states.swapaxes(0, 1)
    pulled_m_s, pulled_m = pull(rows.time_ns, states)
    early_m = np.diff(position_m, axis=0) - gap_s * (velocity_m_s[:-1] + velocity_m_s[1:]) / 2 - pulled_m
    found_m = found_steps(rows.position_m, COARSEST_M)
    steps = _steps(found_m, rows.rounding_m, rows.velocity_m_s, rows.rounding_m_s, COARSEST_M_S)
    if rows.rounding_m is not None and rows.rounding_m_s is None and not rows.rounding_m.any():
        steps[:] = 0
    return _Motion(
        rows.time_ns, np.diff(velocity_m_s, axis=0) - pulled_m_s, early_m, steps, rows.velocity_m_s is not None
    )


def _with_smooth_attitude(rows: Rows, late_s: float, found: dict[str, float]) -> Rows:
    """In inertial axes, where small turns add as positions do."""
    attitude, gap_s = Rotation.from_quat(rows.quaternion_xyzw), np.diff(rows.time_ns)[:, None] / NS_PER_S
    turn_rad = (attitude[1:] * attitude[:-1].inv()).as_rotvec()
    if rows.rate_rad_s is None:
        mean_rad_s = np.pad(turn_rad / gap_s, ((1, 1), (0, 0)), "edge")
        rate_rad_s, coning_rad = (mean_rad_s[:-1] + mean_rad_s[1:]) / 2, np.zeros(3)
    else:
        rate_rad_s = attitude.apply(rows.rate_rad_s)
        coning_rad = gap_s**2 / 12 * np.cross(rate_rad_s[1:], rate_rad_s[:-1])
    early_rad = turn_rad - gap_s * (rate_rad_s[:-1] + rate_rad_s[1:]) / 2 - coning_rad
    found_rad = RAD_PER_QUATERNION_STEP * found_steps(rows.quaternion_xyzw, COARSEST_RAD).max(axis=1, keepdims=True)
    steps = _steps(found_rad, rows.rounding_rad, rows.rate_rad_s, rows.rounding_rad_s, COARSEST_RAD_S)
    rate_step_rad_s = steps[:, 1].max()
    steps[:, 1] = np.linalg.norm(steps[:, 1], axis=1, keepdims=True)  # the body's axes are not these
    motion = _Motion(rows.time_ns, np.diff(rate_rad_s, axis=0), early_rad, steps, rows.rate_rad_s is not None)
    late_s = late_s or motion.rounding_of_times_s(rate_rad_s)
    if not (motion := motion.with_rounded_times(rate_rad_s, late_s)).shows_rounding():
        return rows
    change = motion.corrections()
    attitude = Rotation.from_rotvec(change[:, 0].copy()) * attitude
    body_rad_s = None if rows.rate_rad_s is None else attitude.apply(rate_rad_s + change[:, 1], inverse=True)
    _note(found, {"attitudes to %g rad": steps[:, 0].max(), "rates to %g rad/s": rate_step_rad_s})
    _note(found, {"times to %g s": late_s})
    return replace(rows, quaternion_xyzw=attitude.as_quat(), rate_rad_s=body_rad_s)


def _warn_if_too_coarse(path: Path, name: str, rows: Rows, motion: _Motion) -> None:
    if rows.rounding_m is None and not motion.steps[:, 0].any():
        steps = np.stack([steps_of(rows.position_m), motion.steps[:, 1]], axis=1)
        if _is_common(replace(motion, steps=steps).rough_within(rates_too=False)):
            step_m = steps[:, 0].max()
            _say(
                logging.WARNING,
                f"{path}: {name}'s positions seem rounded to {step_m:g} m, which is flown as jerks; write more digits, "
                f"or add a column rounding_m: {step_m:g} to have them smoothed, or 0 if they are exact",
            )


def _is_common(gaps: Mask) -> bool:
    return bool(gaps.sum() > max(_COMMON_SHARE * len(gaps), 2))


def _note(found: dict[str, float], steps: dict[str, float]) -> None:
    found |= {
        words: max(float(f"{step:.2g}"), found.get(words, 0)) for words, step in steps.items() if step > FINEST / 5
    }


@lru_cache(maxsize=32)  # once, however often a campaign flies the table
def _say(level: int, words: str) -> None:
    log.log(level, "%s", words)
