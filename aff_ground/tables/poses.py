"""The truth and estimates tables: a row for each craft at each epoch."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from scipy.spatial.transform import Rotation

from aff_ground.tables.local_axes import LOCAL_COLUMNS, local_fields
from aff_ground.tables.orbit_axes import orbit_axes, sigmas_along
from aff_ground.tables.writer import TableWriter, cells_of
from aff_onboard.arrays import Floats, Ints, Mask
from aff_onboard.errors import InputError, suggestion
from aff_onboard.estimate import STATE_WIDTHS, Estimate, Mode, correlations_of, distances_of
from simulator.tables.cells import Cells, convert, format_time
from simulator.tables.reader import read_blocks
from simulator.truth import TRUTH_WIDTHS, Truth

# The columns of each field. The interface's own come first.
COLUMNS = {
    "position_m": ("x_m", "y_m", "z_m"),
    "quaternion_xyzw": ("qx", "qy", "qz", "qw"),
    "clock_m": ("clock_m",),
    "position_sigma_m": ("sigma_x_m", "sigma_y_m", "sigma_z_m"),
    "attitude_sigma_rad": ("sigma_u_rad", "sigma_v_rad", "sigma_w_rad"),
    "clock_sigma_m": ("sigma_clock_m",),
    "velocity_m_s": ("vx_m_s", "vy_m_s", "vz_m_s"),
    "angular_rate_rad_s": ("rate_u_rad_s", "rate_v_rad_s", "rate_w_rad_s"),
    "velocity_sigma_m_s": ("sigma_vx_m_s", "sigma_vy_m_s", "sigma_vz_m_s"),
    "angular_rate_sigma_rad_s": ("sigma_rate_u_rad_s", "sigma_rate_v_rad_s", "sigma_rate_w_rad_s"),
    "position_protection_m": ("protection_m",),
    "attitude_protection_rad": ("protection_rad",),
    "integer_sigma_cycles": ("sigma_integer_cycles",),
}
# What an estimates table has further, so that it gives true sigmas along any axis, the orbit's among them.
_FURTHER = {
    "position_correlation": ("correlation_xy", "correlation_xz", "correlation_yz"),
    "orbit": ("origin_x_m", "origin_y_m", "origin_z_m", "origin_vx_m_s", "origin_vy_m_s", "origin_vz_m_s"),
}
_ORBIT_SIGMAS = ("sigma_radial_m", "sigma_along_track_m", "sigma_cross_track_m")  # for users; never read back
_PAIRS = {"distance_m": "distance_{}_m", "distance_sigma_m": "sigma_distance_{}_m"}  # a column for each craft, from 1
_MOST_CRAFT = 65
SAME_TIME_NS = 10_000  # another program's time tags may have passed through a double
_POSE = ("position_m", "quaternion_xyzw", "clock_m")
_BATCH_EPOCHS = 256

Row = TypeVar("Row")


@dataclass(frozen=True, slots=True)
class Poses:
    """Truth or estimates over time. Fields are (epoch, craft, width), NaN where absent; truth has empty modes."""

    names: tuple[str, ...]
    time_ns: Ints
    modes: np.ndarray
    fields: dict[str, Floats]

    def __post_init__(self) -> None:
        widths = {key: len(columns) for key, columns in _FURTHER.items()} | dict.fromkeys(_PAIRS, len(self.names))
        for key in widths.keys() - self.fields.keys():
            self.fields[key] = np.full((len(self.time_ns), len(self.names), widths[key]), np.nan)

    @classmethod
    def of(cls, names: tuple[str, ...], rows: Sequence[Estimate] | Sequence[Truth]) -> Self:
        shape = (len(rows), len(names))
        fields = {
            key: np.concatenate([getattr(row, key) for row in rows]).reshape(*shape, len(columns))
            if rows and hasattr(rows[0], key)
            else np.full((*shape, len(columns)), np.nan)
            for key, columns in COLUMNS.items()
        }
        if estimates := [row for row in rows if isinstance(row, Estimate)]:
            fields |= _further_fields(estimates, fields["position_m"], fields["position_sigma_m"])
        modes = np.array([getattr(row, "modes", [""] * len(names)) for row in rows], dtype="U5").reshape(shape)
        return cls(names, np.array([row.time_ns for row in rows], dtype=np.int64), modes, fields)

    @classmethod
    def joined(cls, names: tuple[str, ...], parts: "Sequence[Poses]") -> Self:
        parts = parts or [cls.of(names, [])]
        fields = {key: np.concatenate([part.fields[key] for part in parts]) for key in parts[0].fields}
        return cls(names, np.concatenate([p.time_ns for p in parts]), np.concatenate([p.modes for p in parts]), fields)

    def __len__(self) -> int:
        return len(self.time_ns)

    @property
    def distance_m(self) -> Floats:
        """(epoch, craft, other): as the estimator gave it, or else between the positions."""
        given_m, between_m = self.fields["distance_m"], distances_of(self.fields["position_m"])[0]
        return np.where(np.isnan(given_m + between_m), between_m, given_m)

    def of_craft(self, names: tuple[str, ...]) -> "Poses":
        """The same, with the craft in this order."""
        order = [self.names.index(name) for name in names]
        fields = {key: v[:, order][..., order] if key in _PAIRS else v[:, order] for key, v in self.fields.items()}
        return Poses(names, self.time_ns, self.modes[:, order], fields)

    def last(self) -> "Poses":
        return Poses(self.names, self.time_ns[-1:], self.modes[-1:], {k: v[-1:] for k, v in self.fields.items()})

    def has(self, time_ns: Ints, within_ns: int = 0) -> Mask:
        return _rows_at(self.time_ns, time_ns, within_ns) >= 0

    def at(self, time_ns: Ints, within_ns: int = 0) -> "Poses":
        """The rows at these times; NaN where there is none."""
        rows = _rows_at(self.time_ns, time_ns, within_ns)
        fields = {k: np.concatenate([v, np.full((1, *v.shape[1:]), np.nan)])[rows] for k, v in self.fields.items()}
        return Poses(self.names, time_ns, np.vstack([self.modes, [""] * len(self.names)])[rows], fields)

    def truth(self, row: int) -> Truth:
        values = {k: self.fields[k][row] if width else self.fields[k][row, :, 0] for k, width in TRUTH_WIDTHS.items()}
        return Truth(int(self.time_ns[row]), **values)


def _rows_at(known_ns: Ints, time_ns: Ints, within_ns: int) -> Ints:
    """For each time, its place among those known, or -1."""
    order = np.argsort(known_ns, kind="stable")
    rows: Ints = np.append(order, -1)[np.searchsorted(known_ns[order], time_ns - within_ns)]
    rows[np.append(known_ns, 0)[rows] > time_ns + within_ns] = -1
    return rows


def among(time_ns: Ints, others_ns: Ints) -> Mask:
    """Which times are the same as one of the others, but for rounding."""
    return _rows_at(others_ns, time_ns, SAME_TIME_NS) >= 0


def _further_fields(estimates: list[Estimate], position_m: Floats, sigma_m: Floats) -> dict[str, Floats]:
    count = position_m.shape[1]

    def stacked(key: str, *shape: int) -> Floats:
        unknown = np.full(shape, np.nan)
        return np.array([unknown if (own := getattr(estimate, key)) is None else own for estimate in estimates])

    covariance_m2 = stacked("position_covariance_m2", 3 * count, 3 * count)
    distances_m = distances_of(position_m, covariance_m2, stacked("stated_distances_m", 2, count, count))
    return {
        "position_correlation": correlations_of(sigma_m, covariance_m2),
        "orbit": stacked("orbit", 2, 3).reshape(-1, 1, 6).repeat(count, axis=1),
        **dict(zip(_PAIRS, distances_m, strict=True)),
    }


def euler_rad(quaternion_xyzw: Floats) -> Floats:
    """Yaw, pitch and roll; NaN where the quaternion is."""
    angles, known = np.full((*quaternion_xyzw.shape[:-1], 3), np.nan), np.isfinite(quaternion_xyzw).all(axis=-1)
    if known.any():
        angles[known] = Rotation.from_quat(quaternion_xyzw[known]).as_euler("ZYX", suppress_warnings=True)
    return angles


class PoseWriter(TableWriter):
    def __init__(self, path: Path, names: tuple[str, ...], estimates: bool, on_earth: bool = False) -> None:
        """Estimates that are `on_earth`, in its frame, are given in local axes too."""
        self._names, self._estimates, self._on_earth = names, estimates, estimates and on_earth
        self._rest = [
            key for key in COLUMNS if key not in _POSE and key in (STATE_WIDTHS if estimates else TRUTH_WIDTHS)
        ]
        middle = ["mode", "yaw_rad", "pitch_rad", "roll_rad"] if estimates else []
        last = [*_columns(_FURTHER), *_pair_columns(len(names)), *_ORBIT_SIGMAS] if estimates else []
        last += itertools.chain(*LOCAL_COLUMNS.values()) if self._on_earth else []
        super().__init__(path, ["time_s", "craft", *_columns(_POSE), *middle, *_columns(self._rest), *last])

    def write(self, poses: Poses) -> None:
        if not len(poses):
            return
        rest = [poses.fields[key] for key in self._rest]
        if self._estimates:
            fields = poses.fields
            rest = [euler_rad(fields["quaternion_xyzw"]), *rest, *(fields[key] for key in (*_FURTHER, *_PAIRS))]
            axes = orbit_axes(fields["orbit"] * (np.nan if self._on_earth else 1))  # an Earth-fixed track is no orbit
            rest.append(sigmas_along(axes, fields["position_sigma_m"], fields["position_correlation"]))
            rest += local_fields(fields).values() if self._on_earth else []
        left, right = (
            cells_of(np.concatenate(parts, axis=2).reshape(poses.modes.size, -1))
            for parts in ([poses.fields[key] for key in _POSE], rest)
        )
        starts = (f"{time_s},{name}" for time_s in map(format_time, poses.time_ns.tolist()) for name in self._names)
        modes = (f",{mode}," if self._estimates else "," for mode in poses.modes.ravel().tolist())
        self.write_lines(f"{a},{b}{c}{d}" for a, b, c, d in zip(starts, left, modes, right, strict=True))


def in_batches(rows: Iterable[Row], size: int = _BATCH_EPOCHS) -> Iterator[list[Row]]:
    remaining = iter(rows)
    return iter(lambda: list(itertools.islice(remaining, size)), [])


def batched(names: tuple[str, ...], rows: Iterable[Estimate] | Iterable[Truth]) -> Iterator[Poses]:
    parts: Iterator[list[Any]] = in_batches(rows)
    return (Poses.of(names, part) for part in parts)


def read_poses(
    path: Path, names: tuple[str, ...] | None = None, needs_attitude: bool = True, only_ns: Ints | None = None
) -> Poses:
    """A truth or estimates table, in time order. With no names, the craft are taken as the table gives them.

    With `only_ns`, the rows at other times take no memory.
    """
    numeric, paired = _columns(COLUMNS | _FURTHER), _pair_columns(_MOST_CRAFT)
    cells, known = Cells(["time_s", *numeric, *paired]), list(names or ())

    def craft_index(name: str) -> int:
        if name not in known:
            if names is not None or not name or len(known) >= _MOST_CRAFT:
                raise ValueError(f"is not one of the craft; {suggestion(name, known)}")
            known.append(name)
        return known.index(name)

    def mode_of(cell: str) -> str:
        if cell.lower() not in list(Mode):
            raise ValueError(f"is no mode; {suggestion(cell, Mode)}")
        return cell.lower()

    parts, needed = [], 7 if needs_attitude else 3
    for block in read_blocks(path, ("time_s", "craft", *numeric[:needed]), ("mode", *numeric[needed:], *paired)):
        if 0 < len(lacking := [column for column in numeric[3:7] if column not in block.columns]) < 4:
            raise InputError(f"{path}: no column {lacking[0]}; a quaternion needs qx, qy, qz and qw")
        paired = _pair_columns(sum(column in block.columns for column in paired[: len(paired) // 2]))
        values = np.column_stack([cells.numbers(block, column) for column in (*numeric, *paired)])
        for row in np.flatnonzero(np.abs(np.linalg.norm(values[:, 3:7], axis=1) - 1) > 1e-5)[:1]:
            raise block.error(row, "qx, qy, qz, qw: not of unit length; was the quaternion rounded?")
        modes = convert(block, "mode", mode_of) if "mode" in block.columns else [""] * len(values)
        part = cells.times_ns(block), convert(block, "craft", craft_index), block.lines, modes, values
        wanted = slice(None) if only_ns is None else among(np.asarray(part[0]), only_ns)
        parts.append([np.asarray(column)[wanted] for column in part])
    row_time_ns, craft, line, row_mode, row_values = (np.concatenate(column) for column in zip(*parts, strict=True))

    time_ns, epoch = np.unique(row_time_ns, return_inverse=True)
    table, mode_table = (
        np.full((len(time_ns), len(known), row_values.shape[1]), np.nan),
        np.full((len(time_ns), len(known)), "", "U5"),
    )
    table[epoch, craft], mode_table[epoch, craft] = row_values, row_mode
    kept = table[epoch, craft]
    for row in np.flatnonzero(((kept != row_values) & ~(np.isnan(kept) & np.isnan(row_values))).any(axis=1))[:1]:
        time_s = format_time(int(row_time_ns[row]))
        raise InputError(
            f"{path}: line {line[row]}: {known[craft[row]]} at {time_s} s has other values on a later line"
        )
    *split, pairs_m = np.split(table, np.cumsum([len(columns) for columns in (COLUMNS | _FURTHER).values()]), axis=2)
    fields = dict(zip(COLUMNS | _FURTHER, split, strict=True)) | _pair_fields(*np.split(pairs_m, 2, axis=2))
    return Poses(tuple(known), time_ns, mode_table, fields)


def _pair_fields(distance_m: Floats, sigma_m: Floats) -> dict[str, Floats]:
    """Rows may have been sorted, so a craft's number is found from the column in which its distance is 0."""
    if not (is_own := (distance_m == 0).any(axis=0)).any():
        return {}
    numbers, found = is_own.argmax(axis=1), is_own.sum(axis=1) == 1
    both_m = (np.where(found & found[:, None], each_m[..., numbers], np.nan) for each_m in (distance_m, sigma_m))
    return dict(zip(_PAIRS, both_m, strict=True))


def _pair_columns(count: int) -> list[str]:
    return [column.format(number) for column in _PAIRS.values() for number in range(1, count + 1)]


def _columns(keys: Iterable[str]) -> list[str]:
    return [column for key in keys for column in (COLUMNS | _FURTHER)[key]]
