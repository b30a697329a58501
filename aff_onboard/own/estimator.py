"""A user's estimator, in the place of ours."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from aff_onboard.estimate import STATE_WIDTHS, Estimate, Mode
from aff_onboard.formation import Formation
from aff_onboard.own.parts import Part, Source, name_of

_UNIT_TOLERANCE = 1e-3  # of a quaternion's length


class OwnEstimator:
    """It has no state that we could store, so it always starts cold."""

    time_ns: int | None = None

    def __init__(self, formation: Formation, source: Source) -> None:
        self.name, self.formation = name_of(source), formation
        self._part = Part("estimator", source, formation)
        blank = Estimate.unsolved(0, len(formation.names), len(Channels(formation)), [])
        self._shapes = {key: getattr(blank, key).shape for key in (*STATE_WIDTHS, "residual_m", "used", "validated")}

    def step(self, epoch: Epoch) -> Estimate:
        estimate: Estimate = self._part.step(epoch.time_ns, epoch.copy())  # controllers read the aids after it
        if cause := self._fault(estimate, epoch):
            raise self._part.refusal(epoch.time_ns, cause)
        return estimate

    def _fault(self, estimate: Estimate, epoch: Epoch) -> str:
        if not isinstance(estimate, Estimate):
            return f"returned a {type(estimate).__name__}: return `Estimate.of(formation, epoch.time_ns, mode, ...)`"
        if estimate.time_ns != epoch.time_ns:
            return f"returned an estimate for {estimate.time_ns} ns: give it the epoch's time_ns"
        if len(estimate.modes) != len(self.formation.names) or not all(isinstance(m, Mode) for m in estimate.modes):
            return f"returned the modes {estimate.modes!r}: give a `Mode` for each craft"
        for key, shape in self._shapes.items():
            if getattr(getattr(estimate, key), "shape", None) != shape:
                return f"returned a {key} that is no array of the shape {shape}"
        lengths = np.linalg.norm(estimate.quaternion_xyzw, axis=1)
        for craft, name in enumerate(self.formation.names):
            if estimate.modes[craft] is not Mode.NONE and not np.isfinite(estimate.position_m[craft]).all():
                return f"gave {name} the position_m {estimate.position_m[craft]}: give numbers, or the mode `none`"
            if abs(lengths[craft] - 1) > _UNIT_TOLERANCE:
                return f"gave {name} a quaternion_xyzw of length {lengths[craft]:.6g}, not 1"
        return ""

    def resume(self) -> None:
        pass

    def save(self) -> dict[str, Any]:
        return {}

    def restore(self, stored: Mapping[str, Any]) -> None:
        raise ValueError(f"{self.name} cannot be restored")
