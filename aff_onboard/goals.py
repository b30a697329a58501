"""A change of goal, as a command or a scenario's programme asks for it."""

import math
from typing import Any, Literal

from pydantic import ValidationError, field_validator

from aff_onboard.config import Positive, Section, Vector


class Request(Section):
    baseline_m: Positive | None = None
    stations_m: dict[str, Vector] | None = None
    target: Vector | Literal["none"] | None = None  # an inertial direction

    @field_validator("target", mode="wrap")
    @classmethod
    def _check_target(cls, given: Any, read: Any) -> Any:
        try:
            if (target := read(given)) in (None, "none") or math.hypot(*target):
                return target
        except ValidationError:
            pass
        raise ValueError('give a direction as [x, y, z], of any length but 0; or "none"')
