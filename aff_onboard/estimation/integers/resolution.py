"""Deciding which integers to fix. The paper leaves this step out.

A set of integers is accepted only if all of these hold:

1. its covariance alone puts the chance of a wrong answer within its share of `wrong_fix_risk`;
2. the best candidate agrees with the float solution (chi-square);
3. the second best is less likely by the same odds;
4. so, allowing for their rarity, is every candidate with one channel half a cycle off, or with two that were
   seen to jump so;
5. for the first fix of all, it could not be mere chance, with line biases that the file denies.

The possible constants lie on a thin, curved shell, of which a covariance knows only the tangent plane; on that plane
the right integers can look impossible. So candidates are gathered from a thickened plane, and each is then scored
on the shell itself.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from aff_onboard.arrays import Floats, Ints, Mask
from aff_onboard.estimate import Event
from aff_onboard.estimation.algebra.lattice import Candidate, Lattice, SearchTooLong, least_risk
from aff_onboard.estimation.integers.ambiguities import Ambiguities, Differences
from aff_onboard.estimation.integers.line_biases import bear_out_the_file
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.terms.line_bias import free_bands

REFUSAL_RATE = 1e-3  # of right integers, by the chi-square test
HALF_CYCLE_PRIOR = 1e-4  # that a given channel is half a cycle off just when the fix is due
_MAX_HALVED = 2  # at once, of those seen to jump so; with three, half of a craft's phases might be anything
_SHARP_CYCLES = 0.025  # an antenna's sigma; 1 arcmin for the paper's craft
_MAX_JOINT_INTEGERS = 24  # more are searched craft by craft only
_MAX_CANDIDATES = 12  # with so many near the float solution, the best cannot win by the odds
_GATHERING_MARGIN = 10.0  # in chi-square, since scoring on the shell moves a candidate's norm
_LEAST_RISK = 1e-15  # the least that `wrong_fix_risk` may be, and that a message claims
# Sigmas across the plane, in units of its gap to the shell: to gather candidates, and for the curvature of past
# epochs, which scoring on this epoch's shell cannot undo.
_GATHERING_GAPS, LASTING_GAPS = 2.0, 0.2


@dataclass(frozen=True, slots=True)
class FloatSolution:
    """The groups' constants and the pose errors, as rows of one covariance root."""

    cycles: Floats
    constant_rows: Floats  # in cycles
    pose_rows: Floats
    attitude_variance_rad2: Floats  # each craft's, summed over its axes
    bearing_variance_rad2: float  # of the lines of sight, at worst
    curvature_cycles: Callable[[Floats], Floats]  # by how much a pose step changes each group's phase beyond the linear


@dataclass(frozen=True, slots=True)
class Fix:
    differences: Differences
    integers: Ints
    risk: float

    def events(self, names: tuple[str, ...]) -> list[Event]:
        crafts, counts = np.unique(self.differences.craft, return_counts=True)
        causes = (
            f"{count} of its integers validated, at a risk below {max(self.risk, _LEAST_RISK):.1e}" for count in counts
        )
        return [Event("fix", names[craft], cause) for craft, cause in zip(crafts, causes, strict=True)]


@dataclass(frozen=True, slots=True)
class Misfit:
    """A group whose constant is well known, and no whole number of cycles from the rest of its link."""

    group: int
    cycles: float


class _Refuted:
    """A set that is ready to be fixed, and that no integers fit."""


class Resolver:
    def __init__(self, geometry: Geometry) -> None:
        channels, formation = geometry.channels, geometry.formation
        self._risk_per_integer = formation.integrity.wrong_fix_risk / max(1, (channels.rx_antenna > 0).sum())
        self._receiver, self._line_partials = channels.receiver, geometry.line_partials
        sigmas_m, wavelengths_m = map(formation.signal.of_each_band, ("line_bias_sigma_m", "wavelength_m"))
        self._line_sigma_cycles = float(np.divide(sigmas_m, wavelengths_m)[~free_bands(formation)].max(initial=0.0))
        self._lever_cycles, self._path = geometry.lever_m / channels.wavelength_m, channels.path

    def decide(
        self,
        ambiguities: Ambiguities,
        solution: FloatSolution,
        fixed: Mask,
        trusts_line_biases: bool = True,
        halved: Mask | None = None,
    ) -> tuple[Fix | Misfit | None, bool]:
        """The next thing to do, given which craft are fixed; and whether a set was ready that no integers fit.

        The `halved` channels are as likely as not to be half a cycle off.
        """
        refuted = False
        gap_cycles2 = self._gap_cycles2(ambiguities, solution)
        for subset in _subsets(ambiguities.open, fixed):
            search = _Search(subset, solution, gap_cycles2)
            lone = np.flatnonzero(search.selector.any(axis=0) & (ambiguities.size == 1))
            try:
                decision = self._judge(
                    subset, search, lone, lone[:0] if halved is None else lone[halved[ambiguities.leader[lone]]]
                )
            except (SearchTooLong, np.linalg.LinAlgError):
                continue
            if isinstance(decision, Fix) and not trusts_line_biases:
                by_line = search.selector @ self._line_partials[ambiguities.leader]
                if refuted or not search.bears_out(decision.integers, by_line, self._line_sigma_cycles):
                    continue
            if isinstance(decision, Fix | Misfit):
                return decision, refuted
            refuted = refuted or decision is not None
        return None, refuted

    def shortfalls(self, ambiguities: Ambiguities, solution: FloatSolution) -> Floats:
        """For each craft, the factor by which its integers' sigmas must yet shrink to pass the first test, alone or
        with the others'. Infinite if it has none open, or they are too vague to tell.
        """
        factors = np.full(len(solution.attitude_variance_rad2), np.inf)
        gap_cycles2 = self._gap_cycles2(ambiguities, solution)
        for subset in _subsets(ambiguities.open, np.zeros(len(factors), dtype=bool)):
            with suppress(ValueError, ArithmeticError):  # LinAlgError is a ValueError
                lattice = Lattice(_Search(subset, solution, gap_cycles2).covariance)
                factor = lattice.shortfall(self._risk_per_integer * len(subset))
                factors[subset.craft] = np.minimum(factors[subset.craft], factor)
        return factors

    def _gap_cycles2(self, ambiguities: Ambiguities, solution: FloatSolution) -> Floats:
        """The groups' gaps, as a covariance. Between the same antennas, the bands have one gap in metres."""
        leader, path = ambiguities.leader, self._path[ambiguities.leader]
        variance_rad2 = solution.attitude_variance_rad2 + solution.bearing_variance_rad2
        gap_cycles = self._lever_cycles[leader] * variance_rad2[self._receiver[leader]]
        return np.asarray(np.outer(gap_cycles, gap_cycles) * (path[:, None] == path))

    def _judge(
        self, subset: Differences, search: "_Search", lone: Ints, halved: Ints
    ) -> Fix | Misfit | _Refuted | None:
        budget = self._risk_per_integer * len(subset)
        if least_risk(search.covariance) > budget or (risk := search.decorrelate()) > budget:
            return None
        gate = float(chdtri(len(subset), REFUSAL_RATE))
        margin = -2 * math.log(budget)
        found = search.candidates(search.floats, gate + margin)
        best = found[0].squared_norm if found else math.inf
        within = best + max(0.0, margin + 2 * math.log(HALF_CYCLE_PRIOR)) if best < gate else gate
        halves = itertools.chain(
            search.half_off(_combinations(halved), best + margin if best < gate else gate),
            search.half_off(([group] for group in lone), within),
        )
        if best < gate:
            if (len(found) > 1 and found[1].squared_norm < best + margin) or next(halves, None) is not None:
                return None
            return Fix(subset, found[0].integers, risk)
        if len(subset) == 1 and len(lone) == 1:
            return Misfit(
                int(lone[0]), float(search.selector[0, lone[0]] * (search.floats[0] - round(search.floats[0])))
            )
        if not found and (half := next(halves, None)) is not None:
            return Misfit(half, 0.5)
        return None if found else _Refuted()


class _Search:
    """Integer candidates for one subset, scored on the curved model."""

    def __init__(self, subset: Differences, solution: FloatSolution, gap_cycles2: Floats) -> None:
        self._solution = solution
        identity = np.eye(len(solution.cycles))
        self.selector = identity[subset.group] - identity[subset.reference]
        self.floats = self.selector @ solution.cycles
        # Differences before products: what a link's constants share may be unknown to 1e6 m.
        self._rows = self.selector @ solution.constant_rows
        self._gap = self.selector @ gap_cycles2 @ self.selector.T
        self.covariance = self._rows @ self._rows.T + LASTING_GAPS**2 * self._gap

    def decorrelate(self) -> float:
        """Make ready to search, and return the risk that the covariance implies."""
        thin = Lattice(self.covariance)
        thickened = self.covariance + _GATHERING_GAPS**2 * self._gap
        self._lattice = Lattice(thickened, thin.transform)
        self._pose_gain = np.linalg.solve(thickened, self._rows @ self._solution.pose_rows.T).T
        self._weight = np.linalg.inv(self.covariance).astype(np.float64)
        return thin.risk

    def candidates(self, floats: Floats, within: float) -> list[Candidate]:
        gathered = self._lattice.nearest(floats, _MAX_CANDIDATES, within + _GATHERING_MARGIN)
        if len(gathered) == _MAX_CANDIDATES:
            raise SearchTooLong
        scored = []
        for candidate in gathered:
            miss = self._miss(floats, candidate.integers)
            scored.append(Candidate(candidate.integers, float(miss @ self._weight @ miss)))
        return sorted((c for c in scored if c.squared_norm < within), key=lambda c: c.squared_norm)

    def half_off(self, choices: Iterable[list[int]], within: float) -> Iterator[int]:
        """A group from each choice of groups that, were they half a cycle off, would leave a candidate."""
        for groups in choices:
            if self.candidates(self.floats + self.selector[:, groups].sum(axis=1) / 2, within):
                yield int(groups[0])

    def bears_out(self, integers: Ints, by_line: Floats, line_sigma_cycles: float) -> bool:
        return bear_out_the_file(by_line, self._weight, self._miss(self.floats, integers), line_sigma_cycles)

    def _miss(self, floats: Floats, integers: Ints) -> Floats:
        miss = straight_miss = floats - integers
        for _ in range(2):
            miss = straight_miss - self.selector @ self._solution.curvature_cycles(-self._pose_gain @ miss)
        return miss


def _combinations(groups: Ints) -> Iterator[list[int]]:
    for count in range(1, _MAX_HALVED + 1):
        yield from map(list, itertools.combinations(groups.tolist(), count))


def _subsets(integers: Differences, fixed: Mask) -> Iterator[Differences]:
    """All at once; else craft by craft; and one by one on a craft that is fixed without them."""
    crafts = np.unique(integers.craft)
    if len(crafts) > 1 and len(integers) <= _MAX_JOINT_INTEGERS:
        yield integers
    for craft in crafts:
        own = integers.take(integers.craft == craft)
        yield own
        if fixed[craft] and len(own) > 1:
            yield from (own.take(np.array([i])) for i in range(len(own)))


def resting_on_integers(geometry: Geometry, usable: Mask, attitude_variance_rad2: Floats) -> Mask:
    """The craft to call fixed, given the channels that are both validated and measured.

    A craft is fixed when it has all of one band's; or some, and an attitude as sharp as only integers can make it.
    """
    channels = geometry.channels
    bands, crafts = channels.band_count, len(channels.names)
    by_band = np.bincount(channels.band * crafts + channels.receiver, usable, bands * crafts).reshape(bands, crafts)
    count = by_band.max(axis=0) * bands
    return np.asarray((count > 0) & ((count == channels.count_at) | is_sharp(geometry, attitude_variance_rad2)))


def sighting_variance_rad2(geometry: Geometry, attitude_variance_rad2: Floats, bearing_variance_rad2: float) -> Floats:
    """Of where each craft sees the others. An attitude that is tracked or known is sharp whatever the integers are, so
    there it is the bearing that they must sharpen.
    """
    return np.asarray(np.maximum(attitude_variance_rad2, bearing_variance_rad2 * geometry.attitude_is_given))


def is_sharp(geometry: Geometry, attitude_variance_rad2: Floats) -> Mask:
    return np.asarray(attitude_variance_rad2 < (_SHARP_CYCLES * geometry.least_wavelength_m / geometry.lever_m) ** 2)
