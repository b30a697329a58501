"""The trajectory table: the truth columns, in any inertial frame."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from aff_onboard.arrays import Floats, Ints
from aff_onboard.errors import InputError, suggestion
from simulator.tables.cells import Cells, convert, format_time
from simulator.tables.reader import read_blocks

_POSE = ("x_m", "y_m", "z_m", "qx", "qy", "qz", "qw")
# For values whose digits do not show it: the step to which position, velocity, attitude and rate were rounded.
ROUNDING = ("rounding_m", "rounding_m_s", "rounding_rad", "rounding_rad_s")
_OPTIONAL = ("vx_m_s", "vy_m_s", "vz_m_s", "rate_u_rad_s", "rate_v_rad_s", "rate_w_rad_s", "clock_m", *ROUNDING)
_NUMERIC = (*_POSE, *_OPTIONAL)
_GROUPS = (slice(7, 10), slice(10, 13), *(slice(column, column + 1) for column in range(13, 18)))
_UNIT_LENGTH = 1e-5  # as in a truth table


@dataclass(frozen=True, slots=True)
class Rows:
    """One craft's rows, in time order."""

    time_ns: Ints
    position_m: Floats
    quaternion_xyzw: Floats
    velocity_m_s: Floats | None
    rate_rad_s: Floats | None
    clock_m: Floats | None
    rounding_m: Floats | None = None
    rounding_m_s: Floats | None = None
    rounding_rad: Floats | None = None
    rounding_rad_s: Floats | None = None


def read_trajectory(path: Path, names: tuple[str, ...]) -> tuple[Rows, ...]:
    """For each of the names; other craft in the table are left out. Raises InputError."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return _read.__wrapped__(path, names, ())  # for the reader's own message
    return _read(path, names, (status.st_ino, status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=2)  # a campaign flies one table many times
def _read(path: Path, names: tuple[str, ...], version: tuple[int, ...]) -> tuple[Rows, ...]:
    cells, parts = Cells(["time_s", *_NUMERIC]), []
    found: dict[str, int] = {}

    def craft_index(name: str) -> int:
        return found.setdefault(name, len(found))

    for block in read_blocks(path, ("time_s", "craft", *_POSE), _OPTIONAL):
        values = np.column_stack([cells.numbers(block, column) for column in _NUMERIC])
        for row, column in np.argwhere(np.isnan(values[:, :7]))[:1]:
            raise block.error(row, f"{_POSE[column]}: missing, and every row needs a position and an attitude")
        for row in np.flatnonzero(np.abs(np.linalg.norm(values[:, 3:7], axis=1) - 1) > _UNIT_LENGTH)[:1]:
            raise block.error(row, "qx, qy, qz, qw: not of unit length; was the quaternion rounded?")
        for row, column in np.argwhere(values[:, -len(ROUNDING) :] < 0)[:1]:
            raise block.error(row, f"{ROUNDING[column]}: below 0; give the step of the rounding, or 0 for none")
        parts.append((cells.times_ns(block), convert(block, "craft", craft_index), block.lines, values))
    time_ns, craft, line, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    for name in names:
        if name not in found:
            raise InputError(f"{path}: no rows for craft {name!r}; {suggestion(name, sorted(found))}")
    chosen = {name: craft == found[name] for name in names}
    return tuple(_rows(path, name, time_ns[own], line[own], values[own]) for name, own in chosen.items())


def _rows(path: Path, name: str, time_ns: Ints, line: Ints, values: Floats) -> Rows:
    times_ns, first, which = np.unique(time_ns, return_index=True, return_inverse=True)
    kept = values[first]
    for row in np.flatnonzero(~np.isclose(kept[which], values, 0, 0, equal_nan=True).all(axis=1))[:1]:
        when = format_time(int(time_ns[row]))
        raise InputError(f"{path}: line {line[row]}: {name} at {when} s has other values on an earlier line")
    optional: list[Floats | None] = []
    for group in _GROUPS:
        missing = np.isnan(kept[:, group])
        if missing.any() and not missing.all():
            row, column = np.argwhere(missing)[0]
            raise InputError(
                f"{path}: line {line[first[row]]}: {_NUMERIC[group][column]}: missing; "
                f"give {', '.join(_NUMERIC[group])} in all of {name}'s rows, or in none"
            )
        optional.append(None if missing.all() else kept[:, group])
    return Rows(times_ns, kept[:, :3], kept[:, 3:7], *optional)
