"""Telling from its content whether a file is one that a command wrote, in this release or an earlier one."""

import struct
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from aff_ground.tables.formats import require_format
from aff_onboard.errors import InputError

_HEAD_BYTES = 1 << 14
_MAX_TOML_BYTES = 1 << 26
_POSE = b"time_s,craft,x_m,y_m,z_m,qx,qy,qz,qw,clock_m,"
_CHANNEL = b"time_s,receiver,rx_antenna,transmitter,tx_antenna,"
_AIDS = b"time_s,craft,qx,qy,qz,qw,turn_u_rad,turn_v_rad,turn_w_rad,"
_AIDS += b"delta_v_u_m_s,delta_v_v_m_s,delta_v_w_m_s,aid_span_s"
_FIX = b",orbit_x_m,orbit_y_m,orbit_z_m,orbit_vx_m_s,orbit_vy_m_s,orbit_vz_m_s"
_FIGURE_PIXELS = struct.pack(">II", 832, 572)
STANFORD_TITLE = "aff: Stanford diagram"  # in the PNG's metadata


@dataclass(frozen=True, slots=True)
class Kind:
    name: str
    matches: Callable[[Path], bool]
    format: str = "CSV"

    def require_replaceable(self, path: Path) -> None:
        """An empty file, a pipe and a device hold nothing to lose."""
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file to write")
        if path.is_file() and path.stat().st_size and not self.matches(path):
            raise InputError(
                f"{path}: exists, and is not {self.name} that aff wrote; move it, or choose another output"
            )
        require_format(path, self.format)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _begins(*starts: bytes) -> Callable[[Path], bool]:
    return lambda path: _head(path).startswith(starts)


def _generated_toml(path: Path) -> dict[str, Any]:
    """Empty for a file with a comment or a layout of its own: a person has worked on that."""
    try:
        text = path.read_text(encoding="utf-8") if path.stat().st_size <= _MAX_TOML_BYTES else ""
        table = tomllib.loads(text)
    except ValueError:
        return {}
    return table if tomli_w.dumps(table) == text else {}


def _is_formation(path: Path) -> bool:
    return "craft" in (table := _generated_toml(path)) and "formation" not in table


def _is_calibration(path: Path) -> bool:
    return {"format"} <= _generated_toml(path).keys() <= {"format", "range", "phase", "more_bands"}


def _is_page(path: Path) -> bool:
    head = _head(path)
    return head.startswith(b"<!DOCTYPE html><html lang='en'><head>") and b"<link rel='icon' href='data:,'>" in head


def _is_verdict(path: Path) -> bool:
    return b"<testsuites" in (head := _head(path)) and b'classname="aff' in head


def _is_figure(path: Path) -> bool:
    return (head := _head(path)).startswith(b"\x89PNG") and head[16:24] == _FIGURE_PIXELS and b"Matplotlib" in head


def _is_stanford(path: Path) -> bool:
    return (head := _head(path)).startswith(b"\x89PNG") and STANFORD_TITLE.encode() in head


ESTIMATES = Kind("an estimates table", _begins(_POSE + b"mode,yaw_rad,pitch_rad,roll_rad,sigma_x_m,"))
TRUTH = Kind("a truth table", _begins(_POSE + b"vx_m_s,vy_m_s,vz_m_s,rate_u_rad_s,rate_v_rad_s,rate_w_rad_s\n"))
OBSERVATIONS = Kind(
    "an observations table", _begins(_CHANNEL + b"range_m,phase_cycles,lock_lost,range_sigma_m,phase_sigma_m")
)
AIDS = Kind("an aids table", _begins(_AIDS + b"\n", _AIDS + _FIX + b"\n"))
ACTUATORS = Kind("an actuators table", _begins(b"time_s,craft,force_u_n,"))
RESIDUALS = Kind("a residuals table", _begins(_CHANNEL + b"range_residual_m,"))
EVENTS = Kind("an events table", _begins(b"time_s,event,craft,cause\n"))
DISTANCES = Kind("a distances table", _begins(b"time_s,craft,other,distance_m,sigma_m\n"))
FORMATION = Kind("a formation file", _is_formation, "TOML")
SCENARIO = Kind("a scenario file", lambda path: "formation" in _generated_toml(path), "TOML")
CALIBRATION = Kind("a calibration file", _is_calibration, "TOML")
REPORT = Kind("a report", lambda path: _is_page(path) or _is_verdict(path), "HTML")
VERDICT = Kind("a report", REPORT.matches, "XML")
FIGURE = Kind("a figure", _is_figure, "PNG")
STANFORD = Kind("a Stanford diagram", _is_stanford, "PNG")
