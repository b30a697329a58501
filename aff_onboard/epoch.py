"""What goes into an estimator: one instant's measurements."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from aff_onboard.arrays import Floats, Mask, every
from aff_onboard.errors import InputError
from aff_onboard.satellites import Sightings

MAX_RANGE_M = 1e12
MAX_PHASE_CYCLES = 1e14
MAX_TIME_NS = 2**63 - 1

# The aids, as keys of `Epoch.others`. Each has a row for every craft, NaN where it has none; any key may be absent.
QUATERNION, TURN, DELTA_V = "quaternion_xyzw", "turn_rad", "delta_v_m_s"
ORBIT_POSITION, ORBIT_VELOCITY = "orbit_position_m", "orbit_velocity_m_s"  # a navigation fix; either may come alone
AID_WIDTHS = {QUATERNION: 4, TURN: 3, DELTA_V: 3, ORBIT_POSITION: 3, ORBIT_VELOCITY: 3}
# One value for each craft: the time that its turn and its change of velocity cover, back from the epoch. Where it is
# absent or NaN, that is the time since the epoch before.
AID_SPAN = "aid_span_s"
TRACKER_AGE = "tracker_age_s"  # likewise, how long before the epoch its quaternion was tagged; by default 0


def _or_nominal(own_sigma_m: Floats | None, nominal_m: Floats) -> Floats:
    return nominal_m if own_sigma_m is None else np.where(np.isfinite(own_sigma_m), own_sigma_m, nominal_m)


@dataclass(slots=True)
class Epoch:
    """One value for each channel, in the order of `Channels`. NaN is a missing measurement."""

    time_ns: int
    range_m: Floats
    phase_cycles: Floats
    lock_lost: Mask
    range_sigma_m: Floats | None = None  # where these are None or NaN, the formation file's apply
    phase_sigma_m: Floats | None = None
    time_offset_s: Floats | None = None  # when the channel was sampled, after `time_ns`
    others: dict[str, Floats] = field(default_factory=dict)  # further kinds of measurement, by their declared names
    satellites: Sightings | None = None  # a row of `SIGHTING` for each satellite's channel, in any order

    @classmethod
    def empty(cls, time_ns: int, channel_count: int) -> Self:
        missing = np.full((2, channel_count), np.nan)
        return cls(time_ns, missing[0], missing[1], np.zeros(channel_count, dtype=bool))

    @classmethod
    def from_rows(cls, time_ns: int, values: Floats) -> Self:
        """From a row for each of the fields, in order, but with lock_lost (as 1) last."""
        if every(np.isnan(values[2:5])):
            return cls(time_ns, values[0], values[1], values[5] == 1)
        return cls(time_ns, values[0], values[1], values[5] == 1, values[2], values[3], values[4])

    def copy(self) -> "Epoch":
        """For keeping, since a caller may fill the same arrays with its next epoch."""
        optional = (self.range_sigma_m, self.phase_sigma_m, self.time_offset_s)
        range_sigma_m, phase_sigma_m, offset_s = (None if row is None else row.copy() for row in optional)
        measured = self.range_m.copy(), self.phase_cycles.copy(), self.lock_lost.copy()
        others = {key: value.copy() for key, value in self.others.items()}
        satellites = None if self.satellites is None else self.satellites.copy()
        return Epoch(self.time_ns, *measured, range_sigma_m, phase_sigma_m, offset_s, others, satellites)

    def rows(self) -> Floats:
        optional = (self.range_sigma_m, self.phase_sigma_m, self.time_offset_s)
        filled = (np.full(len(self.range_m), np.nan) if row is None else row for row in optional)
        return np.array([self.range_m, self.phase_cycles, *filled, self.lock_lost])

    def sigmas_m(self, nominal_m: Floats) -> Floats:
        """A row of range sigmas and a row of phase sigmas: `nominal_m` itself, if the epoch has none of its own."""
        if self.range_sigma_m is None and self.phase_sigma_m is None:
            return nominal_m
        return np.array([_or_nominal(self.range_sigma_m, nominal_m[0]), _or_nominal(self.phase_sigma_m, nominal_m[1])])

    def without(self, ranges: Mask | bool = False, phases: Mask | bool = False) -> "Epoch":
        range_m, phase_cycles = np.where(ranges, np.nan, self.range_m), np.where(phases, np.nan, self.phase_cycles)
        return replace(self, range_m=range_m, phase_cycles=phase_cycles)

    def aid_spans_s(self, craft_count: int, dt_s: float) -> Floats:
        span_s = self.others.get(AID_SPAN)
        return np.full(craft_count, dt_s) if span_s is None else np.where(span_s > 0, span_s, dt_s)

    def offsets_s(self) -> Floats | None:
        """None if every channel was sampled at the epoch's time."""
        offset_s = None if self.time_offset_s is None else np.nan_to_num(self.time_offset_s)
        return offset_s if offset_s is not None and offset_s.any() else None

    def require_after(self, time_ns: int | None) -> None:
        if time_ns is not None and self.time_ns <= time_ns:
            raise InputError(f"epochs must advance in time, but {self.time_ns} ns follows {time_ns} ns")
