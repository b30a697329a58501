"""One craft's OEM and AEM, as text."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from aff_ground.tables.kinds import Kind
from aff_onboard.arrays import Floats, Ints

_SIGNATURE = "COMMENT Written by aff ccsds export"


@dataclass(frozen=True, slots=True)
class Metadata:
    name: str
    center: str
    frame: str
    time_system: str
    dates: Sequence[str]  # of every epoch


def _is_exported(path: Path) -> bool:
    with path.open("rb") as file:
        return file.readline(64).startswith(b"CCSDS_") and file.readline(64) == f"{_SIGNATURE}\n".encode()


MESSAGE = Kind("a CCSDS message", _is_exported, "a CCSDS message")


def oem(
    meta: Metadata, stretches: Sequence[Ints], states: Floats, covariance: Floats | None, notes: Sequence[str]
) -> str:
    """`states` is (epoch, 6) in metres and seconds, and `covariance` (epoch, 6, 6) likewise. A stretch is a segment."""
    lines = _header("OEM", "2.0", notes)
    for rows in stretches:
        interpolation = {"INTERPOLATION": "LAGRANGE", "INTERPOLATION_DEGREE": min(7, len(rows) - 1)}
        frame = {"REF_FRAME": meta.frame}
        lines += _metadata(meta, rows, frame, interpolation if len(rows) > 1 else {})
        lines += [f"{meta.dates[row]} {_numbers(states[row], -3)}" for row in rows]
        if covariance is not None and len(known := rows[np.isfinite(covariance[rows]).all(axis=(1, 2))]):
            lines += ["", "COVARIANCE_START"]
            for row in known:
                lines += [f"EPOCH = {meta.dates[row]}", f"COV_REF_FRAME = {meta.frame}"]
                lines += [_numbers(covariance[row, index, : index + 1], -6) for index in range(6)]
            lines.append("COVARIANCE_STOP")
    return "\n".join([*lines, ""])


def aem(
    meta: Metadata, stretches: Sequence[Ints], quaternion_xyzw: Floats, rate_rad_s: Floats, notes: Sequence[str]
) -> str:
    """Rates go as the quaternion's derivative, the one form that every version and tool reads alike."""
    lines = _header("AEM", "1.0", notes)
    for rows in stretches:
        values, rate = quaternion_xyzw[rows], rate_rad_s[rows]
        # With one sign throughout, a tool may interpolate the four numbers as they stand.
        values = values * np.cumprod(np.append(1, np.where(np.vecdot(values[1:], values[:-1]) < 0, -1, 1)))[:, None]
        if with_rates := bool(np.isfinite(rate).all()):
            vector, scalar = values[:, :3], values[:, 3:]
            change = np.column_stack([scalar * rate + np.cross(vector, rate), -np.vecdot(vector, rate)]) / 2
            values = np.hstack([values, change])
        frames = {"REF_FRAME_A": meta.frame, "REF_FRAME_B": "SC_BODY_1", "ATTITUDE_DIR": "A2B"}
        form: dict[str, object] = {
            "ATTITUDE_TYPE": "QUATERNION" + "/DERIVATIVE" * with_rates,
            "QUATERNION_TYPE": "LAST",
        }
        if len(rows) > 1:
            form |= {"INTERPOLATION_METHOD": "LAGRANGE", "INTERPOLATION_DEGREE": min(3, len(rows) - 1)}
        lines += [*_metadata(meta, rows, frames, form), "DATA_START"]
        lines += [f"{meta.dates[row]} {_numbers(own)}" for row, own in zip(rows, values, strict=True)]
        lines.append("DATA_STOP")
    return "\n".join([*lines, ""])


def _header(kind: str, version: str, notes: Sequence[str]) -> list[str]:
    comments = [f"COMMENT {note}" for note in notes]
    created = f"CREATION_DATE = {datetime.now(UTC):%Y-%m-%dT%H:%M:%S}"
    return [f"CCSDS_{kind}_VERS = {version}", _SIGNATURE, *comments, created, "ORIGINATOR = AFF"]


def _metadata(meta: Metadata, rows: Ints, frames: Mapping[str, object], form: Mapping[str, object]) -> Iterator[str]:
    keywords = {"OBJECT_NAME": meta.name, "OBJECT_ID": meta.name, "CENTER_NAME": meta.center, **frames}
    keywords |= {"TIME_SYSTEM": meta.time_system, "START_TIME": meta.dates[rows[0]], "STOP_TIME": meta.dates[rows[-1]]}
    yield from ("", "META_START")
    yield from (f"{keyword} = {value}" for keyword, value in {**keywords, **form}.items())
    yield from ("META_STOP", "")


def _numbers(values: Floats, power: int = 0) -> str:
    """Times ten to the `power`. The standard's 16 digits hold a micrometre up to 1e10 m; beyond that there are 17."""
    parts = (f"{value + 0.0:.{15 + (abs(value) >= 1e9)}e}".split("e") for value in values.tolist())
    return " ".join(f"{digits}e{int(exponent) + power * bool(float(digits)):+03d}" for digits, exponent in parts)
