"""Fixing the integers that can be validated, and leaving out a phase that is off them."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Mask, some
from aff_onboard.estimate import Event
from aff_onboard.estimation.algebra.information import first_of_inverse
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.integers.ambiguities import Ambiguities
from aff_onboard.estimation.integers.line_biases import free_integer
from aff_onboard.estimation.integers.resolution import (
    Fix,
    FloatSolution,
    Misfit,
    Resolver,
    is_sharp,
    resting_on_integers,
    sighting_variance_rad2,
)
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.health import channel_event
from aff_onboard.estimation.model.stored import Stored
from aff_onboard.estimation.model.terms.line_bias import free_bands

NO_INTEGERS_FIT = "no integers fit the float solution"
# Epochs in a row that a float solution may refute every integer. Right integers are refused once in 1,000, but much
# alike from one epoch to the next. It doubles each time, so that a lasting cause does not reset for ever.
_FIRST_PATIENCE, _MAX_PATIENCE = 10, 10_000
_RELOCK_WITHIN_CYCLES = 0.1  # three sigma of a noisy relock


@dataclass(slots=True)
class Resolved:
    belief: Belief
    motion_root: Floats  # as a fit's, but with the new integers held
    open_sigma_cycles: Floats  # for each craft, of its least known open integer
    off_m: dict[int, float] = field(default_factory=dict)  # by channel: how far one left out is off the integers
    events: list[Event] = field(default_factory=list)
    hopeless: bool = False  # the float solution has refuted every integer for so long that it must be wrong itself


class Fixer(Stored):
    STORED: ClassVar = {key: f"_{key}" for key in ("left_out", "halved", "refusals", "patience", "trusts_line_biases")}

    def __init__(self, geometry: Geometry, fixes: bool = True) -> None:
        self._fixes = fixes
        self._geometry, self._channels, self._resolver = geometry, geometry.channels, Resolver(geometry)
        self._left_out = np.zeros(len(self._channels), dtype=bool)
        self._halved = self._left_out.copy()  # seen to jump by half a cycle, and not validated since
        self._refusals, self._patience = 0, _FIRST_PATIENCE
        self._held_back = False
        free = free_bands(geometry.formation)
        self._free = bool(free.any())
        self._trusts_line_biases = bool(free.all())  # else once a fix has borne out the file's

    def note_slips(self, slipped: Mask, jump_m: Floats) -> None:
        cycles = jump_m / self._channels.wavelength_m
        self._halved = self._halved | (slipped & (np.abs(cycles % 1 - 0.5) < _RELOCK_WITHIN_CYCLES))

    def resolve(self, belief: Belief, motion_root: Floats, used: Mask, ranges_are_biased: bool) -> Resolved:
        """`used` marks this epoch's phases. Averaged ranges lead to wrong integers if they are biased."""
        off_m: dict[int, float] = {}
        events: list[Event] = []
        given, refuted = belief, False
        while len((ambiguities := belief.ambiguities).open):
            solution = belief.float_solution()
            if not self._fixes:
                break
            variance_rad2 = sighting_variance_rad2(
                self._geometry, solution.attitude_variance_rad2, solution.bearing_variance_rad2
            )
            fixed = resting_on_integers(self._geometry, ambiguities.validated & used, variance_rad2)
            sharp = is_sharp(self._geometry, variance_rad2)[self._channels.receiver]
            if self._free and (datum := self._datum(ambiguities, solution, used & sharp)) is not None:
                belief = belief.holding(datum)
                continue
            self._trusts_line_biases |= some(ambiguities.validated)
            decision, refuted = self._resolver.decide(
                ambiguities, solution, fixed, self._trusts_line_biases, self._halved
            )
            if isinstance(decision, Fix):
                if not fixed[decision.differences.craft].all():
                    events += self._hold_back(ranges_are_biased)
                    if ranges_are_biased:
                        break
                belief, self._trusts_line_biases = belief.holding(decision), True
                events += decision.events(self._channels.names)
                self._left_out = self._left_out & ~belief.ambiguities.validated
                self._halved = self._halved & ~belief.ambiguities.validated
            elif isinstance(decision, Misfit):
                belief, channel = (
                    belief.dropping(ambiguities.group == decision.group),
                    ambiguities.leader[decision.group],
                )
                events += self._leave_out(channel, decision.cycles)
                off_m[int(channel)] = decision.cycles * float(self._channels.wavelength_m[channel])
            else:
                break
        if belief is not given:
            motion_root = first_of_inverse(belief.root, len(motion_root))
        sigma_cycles = np.zeros(len(self._channels.names))
        if len(ambiguities.open):
            sigma_cycles = ambiguities.open_sigma_cycles(solution.constant_rows)
        return Resolved(belief, motion_root, sigma_cycles, off_m, events, self._is_hopeless(refuted))

    def _datum(self, ambiguities: Ambiguities, solution: FloatSolution, ready: Mask) -> Fix | None:
        """Once turning has shown a free line bias, let it take up one link's whole cycles. Until then each channel
        needs a constant of its own, to hold the model's curvature.
        """
        if (index := free_integer(ambiguities, solution.constant_rows, ready)) is None:
            return None
        chosen = ambiguities.open.take(np.array([index]))
        nearest = np.rint(solution.cycles[chosen.group] - solution.cycles[chosen.reference])
        return Fix(chosen, nearest.astype(np.int64), 0.0)

    def _hold_back(self, held_back: bool) -> list[Event]:
        is_new, self._held_back = held_back and not self._held_back, held_back
        return [Event("unfixed", "", "the ranges are more biased than range_bias_sigma_m allows")] * is_new

    def _leave_out(self, channel: int, cycles: float) -> list[Event]:
        is_new, self._left_out[channel] = not self._left_out[channel], True
        return [channel_event(self._channels, "left_out", channel, f"{cycles:+.2f} cycles off the integers")] * is_new

    def _is_hopeless(self, refuted: bool) -> bool:
        self._refusals = self._refusals + 1 if refuted else 0
        if self._refusals < self._patience:
            return False
        self._refusals, self._patience = 0, min(2 * self._patience, _MAX_PATIENCE)
        return True
