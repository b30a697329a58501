"""The request and the reply of outside dynamics, as docs/interface.md gives them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.errors import printable
from aff_onboard.messages import VERSION, Message

_WIDTHS = {"position_m": 3, "velocity_m_s": 3, "quaternion_xyzw": 4, "angular_rate_rad_s": 3}  # as a `rigid` state
_LARGEST = 1e13  # beyond the solar system, in metres
_UNIT_TOLERANCE = 1e-3  # of a quaternion's length: an integrator's drift passes, and is taken out
_NEAREST_M = 1e-3


class Dynamics(Protocol):
    def step(self, request: Message) -> Message: ...


class BadReply(Exception):
    """Its text follows the program's name."""


def request_of(time_ns: int, commands: Mapping[str, Sequence[float]], seed: int | None = None) -> Message:
    """Each command is a force and then a torque."""
    by_craft = {name: {"force_n": list(row[:3]), "torque_n_m": list(row[3:])} for name, row in commands.items()}
    return {"v": VERSION, "time_ns": time_ns, "commands": by_craft} | ({} if seed is None else {"seed": seed})


def states_of(reply: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """A row of 13 for each craft; and what its thrusters gave, or NaN where the reply does not say."""
    if not isinstance(reply, Mapping):
        raise BadReply(f"replied with a {type(reply).__name__}, and not a map of v and states")
    if reply.get("error") is not None:
        raise BadReply(f"ended the flight: {printable(str(reply['error']))}")
    if reply.get("v", VERSION) != VERSION:
        raise BadReply(f"replied with v = {printable(repr(reply['v']), 20)}, and this release reads v = {VERSION}")
    if not isinstance(states := reply.get("states"), Mapping):
        raise BadReply("replied with neither an error nor states, which is a map by craft")
    rows, gained_m_s = [], np.full((len(names), 3), np.nan)
    for craft, name in enumerate(names):
        if not isinstance(state := states.get(name), Mapping):
            given = printable(", ".join(map(str, states)), 100) or "none"
            raise BadReply(f"gave no map of {name}'s state; its craft are {given}, the formation's {', '.join(names)}")
        rows.append(row := [part for key, width in _WIDTHS.items() for part in _vector(name, state, key, width)])
        if abs((length := math.hypot(*row[6:10])) - 1) > _UNIT_TOLERANCE:
            raise BadReply(f"gave {name} a quaternion_xyzw of length {length:.6g}, not 1")
        row[6:10] = [part / length for part in row[6:10]]
        if state.get("delta_v_m_s") is not None:
            gained_m_s[craft] = _vector(name, state, "delta_v_m_s", 3)
    for (name, row), (other, other_row) in itertools.combinations(zip(names, rows, strict=True), 2):
        if math.dist(row[:3], other_row[:3]) < _NEAREST_M:
            raise BadReply(f"put {name} and {other} in one place")
    return np.array(rows), gained_m_s


def _vector(name: str, state: Mapping[str, Any], key: str, width: int) -> list[float]:
    if (given := state.get(key)) is None:
        raise BadReply(f"gave {name} no {key}")
    values = given.tolist() if isinstance(given, np.ndarray) else given
    is_list = isinstance(values, list | tuple) and len(values) == width
    if not is_list or not all(isinstance(v, int | float | np.number) and not isinstance(v, bool) for v in values):
        raise BadReply(f"gave {name} the {key} {printable(repr(values), 80)}, which is no flat list of {width} numbers")
    if not all(abs(value) < _LARGEST for value in values):
        raise BadReply(f"gave {name} the {key} {printable(repr(values), 80)}: has its integration diverged?")
    return [float(value) for value in values]
