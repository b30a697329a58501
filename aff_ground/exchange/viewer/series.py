"""The numbers that a viewer plots, as JSON with a schema."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from aff_ground.offline.scoring import PROTECTIONS, SIGMAS, errors_of
from aff_ground.tables.poses import SAME_TIME_NS, Poses
from aff_onboard.arrays import Floats
from aff_onboard.formation import Formation

_AXES = {"position_m": "xyz", "velocity_m_s": "xyz", "attitude_rad": "uvw", "angular_rate_rad_s": "uvw"}


class Series:
    """For a craft at an epoch: its `mode`, and its `sigma`, `protection` and, with truth, `error` of each quantity."""

    def __init__(self, formation: Formation | None, estimates: Poses, truth: Poses | None) -> None:
        self._modes = estimates.modes
        self._groups: dict[str, dict[str, Floats]] = {
            "sigma": {quantity: estimates.fields[key] for quantity, key in SIGMAS.items()},
            "protection": {quantity: estimates.fields[key] for quantity, key in PROTECTIONS.items()},
        }
        if truth is not None:
            errors = errors_of(formation, estimates, truth.at(estimates.time_ns, SAME_TIME_NS))
            self._groups["error"] = {quantity: errors.error[quantity] for quantity in SIGMAS}
            self._groups["error_length"] = {
                key: size[..., None] for key, (size, _) in errors.against_protection.items()
            }

    def schema(self) -> dict[str, Any]:
        number = {"type": "number"}
        groups = {
            group: _object(
                {q: _object(dict.fromkeys(_AXES[q], number)) if v.shape[2] > 1 else number for q, v in own.items()}
            )
            for group, own in self._groups.items()
        }
        return {"title": "aff.Accuracy", **_object({"mode": {"type": "string"}, **groups})}

    def message(self, row: int, craft: int) -> dict[str, Any]:
        """JSON has no NaN, so what is not known is left out."""
        groups = {group: dict(_known(own, row, craft)) for group, own in self._groups.items()}
        return {"mode": str(self._modes[row, craft]), **groups}


def _known(group: dict[str, Floats], row: int, craft: int) -> Iterator[tuple[str, Any]]:
    for quantity, values in group.items():
        if len(own := np.ravel(values[row, craft]).tolist()) > 1:
            yield (
                quantity,
                {axis: value for axis, value in zip(_AXES[quantity], own, strict=True) if math.isfinite(value)},
            )
        elif math.isfinite(own[0]):
            yield quantity, own[0]


def _object(properties: dict[str, Any]) -> dict[str, Any]:
    return {"type": "object", "properties": properties}
