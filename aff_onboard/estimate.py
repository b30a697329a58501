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
from aff_onboard.satellites import Sightings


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
CORRELATED_AXES = (0, 0, 1), (1, 2, 2)  # of a position's three correlations: x with y, x with z, and y with z
_ROUNDING = 1e-6  # of a correlation, in a covariance that a user worked out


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
    # With an [orbit] or satellites: rows of the first craft's position from the body's centre, and of its velocity.
    orbit: Floats | None = None
    # (3 × craft, 3 × craft), NaN where unknown. It is linear: `position_sigma_m` may also allow for curvature.
    position_covariance_m2: Floats | None = None
    # (2, craft, other): distances and their sigmas, where the positions and their covariance do not tell all; else NaN.
    stated_distances_m: Floats | None = None
    satellites: Sightings | None = None  # a row of `SIGHTING_RESIDUAL` for each satellite's channel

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
            position_covariance_m2=None,
            stated_distances_m=None,
            satellites=None,
            **blank,
        )

    @classmethod
    def of(
        cls,
        formation: Formation,
        time_ns: int,
        mode: str | Sequence[str],
        cause: str = "",
        *,
        position_covariance_m2: ArrayLike | None = None,
        distance_sigma_m: ArrayLike | None = None,
        **states: ArrayLike,
    ) -> Self:
        """From the few state keys that an estimator has; the others are NaN. Raises InputError.

        `mode` and each state may be given once for all craft. `cause` says why any is in mode `none`.
        `position_covariance_m2` is joint, (3 × craft, 3 × craft), or each craft's own, (craft, 3, 3). It gives the
        sigmas of the distances, unless `distance_sigma_m` does, for each (craft, other) or once for all.
        """
        count = len(formation.names)
        estimate = cls.unsolved(int(time_ns), count, len(Channels(formation)), [], cause)
        modes = [mode] * count if isinstance(mode, str) else list(mode)
        if len(modes) != count or not set(modes) <= set(Mode):
            raise InputError(f"mode is {mode!r}: give one of {', '.join(Mode)}, or a list of {count} of them")
        keys = [*STATE_WIDTHS, "position_covariance_m2", "distance_sigma_m"]
        for key, values in states.items():
            if key not in STATE_WIDTHS:
                raise InputError(f"an estimate has no {key}; {suggestion(key, keys)}")
            setattr(estimate, key, filled(key, values, getattr(estimate, key).shape))
        if position_covariance_m2 is not None:
            estimate.position_covariance_m2 = joint_m2 = _checked_covariance(position_covariance_m2, count)
            if "position_sigma_m" not in states:
                estimate.position_sigma_m = np.sqrt(joint_m2.diagonal()).reshape(count, 3)
        if distance_sigma_m is not None:
            sigma_m = filled("distance_sigma_m", distance_sigma_m, (count, count))
            estimate.stated_distances_m = np.array([np.full_like(sigma_m, np.nan), np.fmax(sigma_m, sigma_m.T)])
        estimate.modes, estimate.causes = [Mode(each) for each in modes], {}
        for craft in range(count):
            if estimate.modes[craft] is Mode.NONE:
                estimate.withdraw(craft, cause)
        return estimate

    def distances_m(self) -> tuple[Floats, Floats]:
        """The distance between each (craft, other), and its sigma; NaN where unknown.

        They are worked out on request, which spares a filter's step the time.
        """
        return distances_of(self.position_m, self.position_covariance_m2, self.stated_distances_m)

    def withdraw(self, craft: int, cause: str = "") -> None:
        """Put one craft in mode `none`."""
        self.modes[craft], self.causes[craft] = Mode.NONE, cause
        self.waiting_for.pop(craft, None)
        for key in STATE_WIDTHS:
            getattr(self, key)[craft] = np.nan
        if self.pose_covariance is not None:
            self.pose_covariance[craft] = np.nan
        if self.position_covariance_m2 is not None:
            own = slice(3 * craft, 3 * craft + 3)
            self.position_covariance_m2[own] = self.position_covariance_m2[:, own] = np.nan


def distances_of(
    position_m: Floats, covariance_m2: Floats | None = None, stated_m: Floats | None = None
) -> tuple[Floats, Floats]:
    """Distances and their sigmas, from the fields of an estimate, or of a stack of them."""
    baseline_m = position_m[..., None, :, :] - position_m[..., None, :]
    squared_m2 = np.vecdot(baseline_m, baseline_m)
    distance_m = np.sqrt(squared_m2)
    if covariance_m2 is None:
        sigma_m = np.full_like(distance_m, np.nan)
    else:
        # The baseline's covariance is P₁₁ + P₂₂ − P₁₂ − P₂₁. This is one craft's half of it, along the baseline.
        blocks_m2 = _blocks(covariance_m2)
        own_m2 = np.einsum("...ccab->...cab", blocks_m2)[..., None, :, :]
        half_m4 = np.vecdot(baseline_m, np.matvec(own_m2 - blocks_m2, baseline_m))
        sigma_m = np.sqrt(np.abs(half_m4 + half_m4.swapaxes(-1, -2)) / np.where(squared_m2 > 0, squared_m2, np.nan))
    if stated_m is not None:
        is_stated = np.isfinite(stated_m) & (squared_m2 > 0)[..., None, :, :]  # not of a craft that has no position
        np.copyto(distance_m, stated_m[..., 0, :, :], where=is_stated[..., 0, :, :])
        np.copyto(sigma_m, stated_m[..., 1, :, :], where=is_stated[..., 1, :, :])
    return distance_m, sigma_m


def correlations_of(sigma_m: Floats, covariance_m2: Floats) -> Floats:
    """Each craft's three, from the joint covariance. A known coordinate has none, so 0."""
    one, other = CORRELATED_AXES
    products_m2 = sigma_m.take(one, axis=-1) * sigma_m.take(other, axis=-1)
    own_m2: Floats = np.einsum("...ccab->...cab", _blocks(covariance_m2))[..., one, other]
    return own_m2 / np.where(products_m2 == 0, np.inf, products_m2)


def covariances_of(sigma_m: Floats, correlations: Floats) -> Floats:
    """Each craft's own, (..., 3, 3)."""
    one, other = CORRELATED_AXES
    matrix = np.ones((*sigma_m.shape, 3))
    matrix[..., one, other] = matrix[..., other, one] = correlations
    return matrix * sigma_m[..., None] * sigma_m[..., None, :]


def joint_covariance(own_m2: Floats) -> Floats:
    """From each craft's own. How two craft's errors go together is unknown, unless one of them has none."""
    count, exact = len(own_m2), ~own_m2.any(axis=(1, 2))
    joint_m2 = np.full((3 * count, 3 * count), np.nan)
    blocks_m2, each = _blocks(joint_m2), np.arange(count)
    blocks_m2[exact] = blocks_m2[:, exact] = 0.0
    blocks_m2[each, each] = own_m2
    return joint_m2


def _blocks(covariance_m2: Floats) -> Floats:
    """A view, as (..., craft, other, 3, 3)."""
    count = covariance_m2.shape[-1] // 3
    return covariance_m2.reshape(*covariance_m2.shape[:-2], count, 3, count, 3).swapaxes(-3, -2)


def _checked_covariance(given_m2: ArrayLike, count: int) -> Floats:
    name, shapes = "position_covariance_m2", ((3 * count, 3 * count), (count, 3, 3))
    try:
        matrix_m2 = np.array(given_m2, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, in the shape {shapes[0]} or {shapes[1]}") from None
    if matrix_m2.shape not in shapes:
        raise InputError(f"{name} has the shape {matrix_m2.shape}, not {shapes[0]} or {shapes[1]}")
    known_m2 = np.nan_to_num(matrix_m2, posinf=0.0)
    sigma_m = np.sqrt(np.abs(np.einsum("...aa->...a", known_m2)))
    scaled = known_m2 / np.maximum(sigma_m[..., None] * sigma_m[..., None, :], 1e-30)
    if np.abs(scaled - scaled.mT).max() > _ROUNDING or np.linalg.eigvalsh(scaled).min() < -_ROUNDING:
        raise InputError(f"{name} is not symmetric and positive semidefinite; give the covariance, not a root of it")
    return joint_covariance(matrix_m2) if matrix_m2.ndim == 3 else matrix_m2
