"""What comes out of an estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from aff_onboard.arrays import Floats, Mask, filled
from aff_onboard.channels import Channels
from aff_onboard.errors import InputError, suggestion
from aff_onboard.formation import Formation


class Mode(StrEnum):
    NONE = "none"
    RANGE = "range"
    FLOAT = "float"
    FIXED = "fixed"
    COAST = "coast"


@dataclass(frozen=True, slots=True)
class Event:
    """Something the estimator did or found, with its cause."""

    kind: str
    craft: str
    cause: str


@dataclass(frozen=True, slots=True)
class FileWarning:
    """The data contradict the formation file. `craft` and `key` are empty where no single one is at fault."""

    craft: str
    key: str  # dotted, as in `signal.range_sigma_m`
    cause: str
    needs_turning: bool = False  # the filter cannot settle it while the craft are still


# The numbers that an estimate holds for each craft, and how many of each (0 for a scalar).
STATE_WIDTHS = {
    "position_m": 3,
    "position_sigma_m": 3,
    "velocity_m_s": 3,
    "velocity_sigma_m_s": 3,
    "quaternion_xyzw": 4,
    "attitude_sigma_rad": 3,
    "angular_rate_rad_s": 3,
    "angular_rate_sigma_rad_s": 3,
    "clock_m": 0,
    "clock_sigma_m": 0,
    "position_protection_m": 0,
    "attitude_protection_rad": 0,
    "integer_sigma_cycles": 0,
}


@dataclass(slots=True)
class Estimate:
    """A row for each craft, in the formation's order; NaN in mode `none`.

    Position and velocity are in the array frame; angular rate and attitude sigmas are about the body axes.
    `residual_m` and `used` have a row of ranges and a row of phases, in the order of `Channels`.
    """

    time_ns: int
    modes: list[Mode]
    position_m: Floats
    position_sigma_m: Floats
    velocity_m_s: Floats
    velocity_sigma_m_s: Floats
    quaternion_xyzw: Floats
    attitude_sigma_rad: Floats
    angular_rate_rad_s: Floats
    angular_rate_sigma_rad_s: Floats
    clock_m: Floats
    clock_sigma_m: Floats
    position_protection_m: Floats
    attitude_protection_rad: Floats
    integer_sigma_cycles: Floats  # of the craft's least known open integer; 0 if none is open
    residual_m: Floats
    used: Mask
    validated: Mask  # the phases that a fixed integer ties to another
    events: list[Event] = field(default_factory=list)
    warnings: list[FileWarning] = field(default_factory=list)  # for as long as they hold
    causes: dict[int, str] = field(default_factory=dict)  # by craft: why its mode is `none`
    # (craft, other craft, 3): while a craft's mode is `none`, roughly where it hears each other one, in its body
    # frame; NaN where it does not. Only craft with `receiver_beams` have these.
    bearings: Floats | None = None
    pose_covariance: Floats | None = None  # on request, (craft, 6, 6): position, then attitude about the body axes
    waiting_for: dict[int, str] = field(default_factory=dict)  # by craft in mode `range` or `float`: why not `fixed`
    orbit: Floats | None = None  # with an [orbit]: a row of the first craft's position, and one of its velocity

    @classmethod
    def unsolved(cls, time_ns: int, craft_count: int, channel_count: int, events: list[Event], cause: str = "") -> Self:
        blank = {k: np.full((craft_count, n) if n else craft_count, np.nan) for k, n in STATE_WIDTHS.items()}
        return cls(
            time_ns,
            [Mode.NONE] * craft_count,
            residual_m=np.full((2, channel_count), np.nan),
            used=np.zeros((2, channel_count), dtype=bool),
            validated=np.zeros(channel_count, dtype=bool),
            events=events,
            causes=dict.fromkeys(range(craft_count), cause),
            warnings=[],
            bearings=None,
            pose_covariance=None,
            waiting_for={},
            orbit=None,
            **blank,
        )

    @classmethod
    def of(
        cls, formation: Formation, time_ns: int, mode: str | Sequence[str], cause: str = "", **states: ArrayLike
    ) -> Self:
        """From the few state keys that an estimator has; the others are NaN. Raises InputError.

        `mode` and each state may be given once for all craft. `cause` says why any is in mode `none`.
        """
        count = len(formation.names)
        estimate = cls.unsolved(int(time_ns), count, len(Channels(formation)), [], cause)
        modes = [mode] * count if isinstance(mode, str) else list(mode)
        if len(modes) != count or not set(modes) <= set(Mode):
            raise InputError(f"mode is {mode!r}: give one of {', '.join(Mode)}, or a list of {count} of them")
        for key, values in states.items():
            if key not in STATE_WIDTHS:
                raise InputError(f"an estimate has no {key}; {suggestion(key, STATE_WIDTHS)}")
            setattr(estimate, key, filled(key, values, getattr(estimate, key).shape))
        estimate.modes, estimate.causes = [Mode(each) for each in modes], {}
        for craft in range(count):
            if estimate.modes[craft] is Mode.NONE:
                estimate.withdraw(craft, cause)
        return estimate

    def withdraw(self, craft: int, cause: str = "") -> None:
        """Put one craft in mode `none`."""
        self.modes[craft], self.causes[craft] = Mode.NONE, cause
        self.waiting_for.pop(craft, None)
        for key in STATE_WIDTHS:
            getattr(self, key)[craft] = np.nan
        if self.pose_covariance is not None:
            self.pose_covariance[craft] = np.nan
