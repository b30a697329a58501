"""Attitudes that follow another craft, the formation's centre, or nadir."""

import math

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.errors import InputError
from simulator.motion.starts import orbit_axes
from simulator.scenario import NADIR, Scenario

_CLEAR, _EDGE_ON = math.cos(math.radians(30)), math.cos(math.radians(1))
_U, _V, _W = np.eye(3)


class Pointing:
    """The pointing axis lies on the target. The body's +w, as near as it can, then lies along the orbit's normal or
    +z; or along the radius or +x, for a craft that starts out looking along those.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._names = scenario.formation.names
        self._targets: dict[int, str] = {}
        self._own_axes: dict[int, Floats] = {}
        self._references: dict[int, int] = {}
        for craft, name in enumerate(self._names):
            if (target := scenario.craft[name].points_at) is not None:
                axis = np.array(scenario.craft[name].pointing_axis or scenario.formation.craft[name].boresight or _U)
                axis = axis / np.linalg.norm(axis)
                self._targets[craft], self._own_axes[craft] = target, _triad(axis, _W if abs(axis[2]) < _CLEAR else _V)

    @property
    def crafts(self) -> list[int]:
        return list(self._targets)

    def attitudes(self, position_m: Floats, orbit: Floats | None) -> Floats:
        """(time, each of `crafts`, 3, 3), body to inertial. `orbit` has the first craft's at each time."""
        references = np.eye(3)[None] if orbit is None else orbit_axes(orbit)
        attitudes = []
        for craft, target in self._targets.items():
            if target in self._names:
                line = position_m[:, self._names.index(target)] - position_m[:, craft]
            elif target == NADIR and orbit is not None:
                line = position_m[:, 0] - position_m[:, craft] - orbit[:, 0]
            else:
                line = position_m.mean(axis=1) - position_m[:, craft]
            place = f"scenario: craft.{self._names[craft]}.points_at"
            if (distance_m := np.linalg.norm(line, axis=1, keepdims=True)).min() < 1e-6:
                raise InputError(f"{place}: it is at {target}, so there is no direction to point in")
            line /= distance_m
            chosen = self._references.setdefault(craft, 2 if abs(line[0] @ references[0, 2]) < _CLEAR else 0)
            if np.abs(np.vecdot(line, references[:, chosen])).max() > _EDGE_ON:
                raise InputError(
                    f"{place}: {target} comes within 1° of the direction that sets its roll, where it would have to "
                    "spin round; fly a shorter time, or give the attitudes in a trajectory"
                )
            attitudes.append(_triad(line, references[:, chosen]) @ self._own_axes[craft].T)
        return np.stack(attitudes, axis=1)


def _triad(first: Floats, toward: Floats) -> Floats:
    """Columns: a unit vector, then the two across it, of which the last is nearest `toward`."""
    second = np.cross(toward, first)
    second /= np.linalg.norm(second, axis=-1, keepdims=True)
    return np.stack([first, second, np.cross(first, second)], axis=-1)
