"""The checks that span epochs, and the part of the protection levels that allows for a fault."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.coupled.faults.detection import Contradiction
from aff_onboard.estimation.coupled.faults.motion_monitor import MotionMonitor
from aff_onboard.estimation.coupled.faults.protection import HiddenErrors
from aff_onboard.estimation.coupled.faults.range_monitor import RangeMonitor
from aff_onboard.estimation.coupled.faults.separation import Separation
from aff_onboard.estimation.coupled.faults.steadiness import Steadiness
from aff_onboard.estimation.coupled.faults.unchecked import UncheckedReadings
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.stored import Stored


class Monitors:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._steadiness, self.trackers = geometry, Steadiness(), UncheckedReadings(geometry)
        self.forget()

    def forget(self) -> None:
        """The sums that belong to an estimate which is given up."""
        self.ranges, self.motion = RangeMonitor(self._geometry), MotionMonitor(self._geometry)
        self.hidden, self._separation = HiddenErrors(self._geometry), Separation(self._geometry)

    def hidden_error(self) -> Floats:
        """For each craft's position and attitude, the most that a fault could add unseen."""
        return np.asarray(np.maximum(self.hidden.error, self._separation.error))

    def save(self) -> dict[str, Any]:
        return {key: value for part in self._parts() for key, value in part.save().items()}

    def restore(self, stored: Mapping[str, Any]) -> None:
        for part in self._parts():
            part.restore(stored)

    def _parts(self) -> tuple[Stored, ...]:
        return (
            self.ranges,
            self.motion,
            self.hidden,
            self.hidden.drift,
            self._separation,
            self._steadiness,
            self.trackers,
        )

    def check_trackers(self, first: Fit, fit: Fit) -> None:
        """Take an epoch's first fit and its last. Raises Contradiction."""
        if (craft := self.trackers.disputed(first, fit)) is not None:
            name = self._geometry.formation.names[craft]
            raise Contradiction(
                f"{name}'s star tracker disagrees with an attitude that nothing could check", tracker=craft
            )

    def check_ranges(self, fit: Fit, validated: Mask, steady: bool) -> None:
        """A `steady` epoch differs from the last only by its noise. Raises Contradiction."""
        if not (as_before := self._steadiness.repeats(steady)):
            self.hidden.add(fit, validated)
            self._separation.add(fit, validated)
        self.ranges.add(fit, as_before)
        if (coordinate := self.ranges.pulled()) is not None:
            freedom = self._geometry.freedom
            part = "attitude" if freedom.is_angle[coordinate] else "position"
            name = self._geometry.formation.names[freedom.craft_of[coordinate]]
            raise Contradiction(f"the ranges have come to disagree with {name}'s {part}", keeps_line_biases=False)
