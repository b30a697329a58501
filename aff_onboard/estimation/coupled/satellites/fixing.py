"""Deciding which of the satellites' double differences to fix, one pair of antennas at a time.

The tests are the radio's: the risk that the covariance alone gives; the best candidate's chi-square; and the odds
against the second best, and against any candidate with one phase half a cycle off. A set that fails is tried without
its lowest satellites (partial fixing), and, if no integers fit it, without each in turn.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from aff_onboard.arrays import Floats, Ints, Mask, some
from aff_onboard.estimation.algebra.lattice import Lattice, SearchTooLong, least_risk
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.satellites.arcs import SatelliteArcs
from aff_onboard.estimation.coupled.satellites.view import View
from aff_onboard.estimation.integers.resolution import HALF_CYCLE_PRIOR, REFUSAL_RATE
from aff_onboard.estimation.model.measurements.satellites import CYCLES
from aff_onboard.satellites import PER_SYSTEM

LEAST_DIFFERENCES = 4  # between satellites: three place an antenna, and one more checks them
_MOST_INTEGERS = 40  # in one search

TOO_FEW = "too few satellites' phases are shared: a fix needs five, and one more for each further system"
TOO_VAGUE = "the float ambiguities are still too uncertain; time, more satellites or a second frequency will help"
RIVALS = "two sets of integers fit the phases almost equally well"
NONE_FIT = "no integers fit the float ambiguities; the cause is not known, but multipath or the ionosphere is likely"


@dataclass(frozen=True, slots=True)
class Fix:
    order: Ints  # of all the arcs, for a tree that leaves these open:
    arcs: Ints
    integers: Floats
    risk: float


def differences(satellite: Ints) -> int:
    """How many independent ones these satellites give. Each system has a clock of its own."""
    numbers = set(satellite.tolist())
    return len(numbers) - len({number // PER_SYSTEM for number in numbers})


def common(view: View, chosen: Mask, antennas: tuple[int, int]) -> Mask:
    """Of these channels, those of the two antennas whose signal both have."""
    one, other = (chosen & (view.antenna == antenna) for antenna in antennas)
    alike = view.signal[:, None] == view.signal
    return np.asarray((one & (alike @ other)) | (other & (alike @ one)))


class IntegerSearch:
    def __init__(self, arcs: SatelliteArcs, posterior: Belief, view: View, used: Mask, risk: float) -> None:
        """`used` marks the view's phases that were."""
        self._arcs, self._view, self._used, self._risk = arcs, view, used, risk
        self._arc, self._cycles = arcs.find(view.channel), posterior.state.biases[CYCLES]
        self._rows = posterior.covariance_rows(CYCLES)

    def decide(self, antennas: tuple[int, int]) -> Fix | str:
        """Or why there is none; empty if nothing is left to fix."""
        satellite, shared = self._view.sightings["satellite"], common(self._view, self._used, antennas)
        held = common(self._view, shared & self._arcs.validated[self._arc], antennas)
        if not some(pending := shared & ~held):
            return "" if some(shared) else TOO_FEW
        highest_first = list(dict.fromkeys(satellite[pending].tolist()))
        reasons: list[str] = []
        for chosen in _subsets(highest_first, reasons, differences(satellite[held]) >= LEAST_DIFFERENCES):
            channels = pending & np.isin(satellite, chosen)
            if differences(satellite[held | channels]) >= LEAST_DIFFERENCES:
                if isinstance(outcome := self._judge(self._arc[channels]), Fix):
                    return outcome
                reasons.append(outcome)
        return next((reason for reason in (NONE_FIT, RIVALS, TOO_VAGUE) if reason in reasons), TOO_FEW)

    def _judge(self, chosen: Ints) -> Fix | str:
        arcs = self._arcs
        order = np.append(np.flatnonzero(arcs.validated), chosen[~arcs.validated[chosen]])
        closing, loops = arcs.loops(order.tolist())
        is_open = loops[:, arcs.open].any(axis=1)
        closing, loops = closing[is_open], loops[is_open]
        floats, rows = loops[:, arcs.open] @ self._cycles, loops[:, arcs.open] @ self._rows
        if not 0 < len(floats) <= _MOST_INTEGERS or least_risk(covariance := rows @ rows.T) > self._risk:
            return TOO_VAGUE
        gate, margin = float(chdtri(len(floats), REFUSAL_RATE)), -2 * math.log(self._risk)
        try:
            if (lattice := Lattice(covariance)).risk > self._risk:
                return TOO_VAGUE
            found = lattice.nearest(floats, 2, gate + margin)
            if not found or (best := found[0].squared_norm) > gate:
                return NONE_FIT
            within = best + max(0.0, margin + 2 * math.log(HALF_CYCLE_PRIOR))
            halves = np.unique(np.abs(loops[:, chosen]), axis=1).T / 2
            if (len(found) > 1 and found[1].squared_norm < best + margin) or any(
                lattice.nearest(floats + half, 1, within) for half in halves if half.any()
            ):
                return RIVALS
        except (SearchTooLong, np.linalg.LinAlgError):
            return TOO_VAGUE
        rest = np.setdiff1d(np.arange(len(arcs.channel)), order)
        return Fix(np.append(order, rest), closing, found[0].integers.astype(float), lattice.risk)


def _subsets(satellites: list[int], reasons: list[str], tied: bool) -> Iterator[list[int]]:
    """`reasons` grows as each one fails. Between antennas that are `tied` already, each satellite stands alone."""
    if tied:
        yield from ([satellite] for satellite in satellites)
        return
    for count in range(len(satellites), 0, -1):
        yield satellites[:count]
        if reasons and reasons[-1] == NONE_FIT and reasons.count(NONE_FIT) == 1:
            yield from (satellites[:k] + satellites[k + 1 : count] for k in range(count - 1))
