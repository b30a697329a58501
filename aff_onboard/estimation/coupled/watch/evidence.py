"""The one test: how likely the data are if just these hypotheses hold.

A trial's filter has every hypothesis's parameters as states, under wide priors. Each narrower model holds some of them
to the file again, and its likelihood is their posterior density there over their prior's (Savage-Dickey). That charges
a hypothesis for every parameter that it fits. The trial's constants are real numbers, so the likelihood is then summed
over their integers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from aff_onboard.arrays import Floats, Ints, Mask
from aff_onboard.estimation.algebra.information import absorb, back_substituted, eigen, invert, triangularise
from aff_onboard.estimation.algebra.lattice import Lattice
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.model.hypothesis import Fitted, Hypothesis
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.state import CONSTANT, POSE, RATE, State

Freed = frozenset[int]  # hypotheses, by their places

_LEAST_CYCLES = 0.02  # of a float integer's sigma: what the file may get wrong without harm
_VAGUE_CYCLES = 3.0  # a sigma beyond this says no less of the integers, and would spoil the arithmetic
_NARROWER = np.array([0.3, 0.1, 0.03])  # shares of a wide prior
_AGAINST_A_HALF_CYCLE = math.log(1e3)  # on any one phase
_SAFE_RISK = 1e-3  # of integers that only sharpen a size in a warning
_MOST_JOINT_INTEGERS = 24  # more are summed craft by craft


def departure(hypothesis: Hypothesis, file: Model, state: State) -> tuple[Floats, Floats]:
    """How far a state is from what the file holds, and the file's sigmas: 0 where it has no such state."""
    if hypothesis.held is not None:
        return hypothesis.held(state)
    value, declared = state.biases[hypothesis.block], file.biases.get(hypothesis.block)
    return value, 0 * value if declared is None else declared.sigma


@dataclass(frozen=True, slots=True)
class _Narrowed:
    log_likelihood: float  # with real constants
    step: Floats  # from the trial's estimate, of its biases and constants
    rows: Floats  # of a root of their covariance


class Evidence:
    def __init__(self, belief: Belief, file: Model, hypotheses: Sequence[Hypothesis], unbroken: Mask) -> None:
        """`unbroken` marks the phases that have never slipped, and so cannot be half a cycle off."""
        self._belief, self._first = belief, belief.columns[RATE].stop
        self._root = belief.root[self._first :, self._first :]
        self._places = [self._columns(hypothesis.block) for hypothesis in hypotheses]
        self._off, self._file_sigma = np.zeros((2, len(self._root)))
        self._wide_sigma = np.ones(len(self._root))
        for hypothesis, own in zip(hypotheses, self._places, strict=True):
            self._off[own], self._file_sigma[own] = departure(hypothesis, file, belief.state)
            self._wide_sigma[own] = belief.model.biases[hypothesis.block].sigma
        self._differences = self._integers(unbroken & belief.ambiguities.tracked)
        self._narrowed = cache(self._narrow)
        self._of_integers = cache(self._log_likelihood_of_integers)
        self._transforms: dict[int, Ints] = {}  # the last decorrelations, which the next lattices start from
        self._of_the_trial = -float(np.log(np.abs(self._root.diagonal())).sum())

    def log_likelihood(self, freed: Freed, of_interest: float = -math.inf) -> float:
        """Over that of the trial's own model. Below what is `of_interest`, only an upper bound."""
        real = self._narrowed(freed).log_likelihood - self._of_the_trial
        sigmas = (np.linalg.svd(rows, compute_uv=False) for _, rows in self._floats(freed))
        bound = real + sum(float(np.log1p(1 / (math.sqrt(math.tau) * each)).sum()) for each in sigmas)
        return bound if bound < of_interest else real + self._of_integers(freed)

    def for_the_integers(self, freed: Freed = frozenset()) -> float:
        """The logarithm of the odds that the constants hold whole cycles; by default, by the file's model."""
        return self._of_integers(freed)

    def fitted(self, freed: Freed) -> Fitted:
        """With the integers held, if they are safe."""
        narrowed, state = self._narrowed(freed), self._belief.state
        step, root, constants = narrowed.step, narrowed.rows, self._columns(CONSTANT)
        for group, (cycles, rows) in enumerate(self._floats(freed)):
            lattice, own = self._lattice(group, rows), self._differences[group]
            if lattice.risk < _SAFE_RISK and lattice.log_likelihood(cycles) > 0:
                miss = lattice.nearest(cycles, 1)[0].integers - own @ (state.constant_m + step[constants])
                by_root, slack = own @ root[constants], rows[:, -len(own) :]
                gain = root @ np.linalg.solve(by_root @ by_root.T + slack**2, by_root).T
                step, root = step + gain @ miss, np.hstack([root - gain @ by_root, gain @ slack])
        biases = {name: value + step[self._columns(name)] for name, value in state.biases.items()}
        state = replace(state, biases=biases, constant_m=state.constant_m + step[constants])
        by_block = {name: root[self._columns(name)] for name in (*biases, CONSTANT)}
        return Fitted(self._belief.model.geometry, state, by_block)

    def _columns(self, block: str) -> slice:
        own = self._belief.columns[block]
        return slice(own.start - self._first, own.stop - self._first)

    def _narrow(self, freed: Freed) -> _Narrowed:
        held = np.zeros(len(self._root), dtype=bool)
        for place, own in enumerate(self._places):
            held[own] = place not in freed
        held &= self._file_sigma < self._wide_sigma
        kept, loosely = ~held | (self._file_sigma > 0), held & (self._file_sigma > 0)
        step = -self._off * ~kept
        factor = triangularise(np.column_stack([self._root[:, kept], -self._root @ step]))
        if loosely.any():  # these rows make the wide prior up to the file's
            weight = np.sqrt(self._file_sigma[loosely] ** -2 - self._wide_sigma[loosely] ** -2)
            rows = np.column_stack([np.eye(len(kept))[np.ix_(loosely, kept)], -self._off[loosely]])
            factor = absorb(factor, rows * weight[:, None])
        covariance_rows = np.zeros((len(kept), len(factor) - 1))
        covariance_rows[kept] = invert(factor[:-1, :-1])
        log_priors = np.log(self._wide_sigma[held]).sum() - np.log(self._file_sigma[loosely]).sum()
        log_likelihood = log_priors - np.log(np.abs(factor.diagonal()[:-1])).sum() - factor[-1, -1] ** 2 / 2
        step = step + covariance_rows @ factor[:-1, -1]
        for own in (self._places[place] for place in freed):
            log_likelihood += self._of_any_size(own, self._off[own] + step[own], covariance_rows[own])
        return _Narrowed(float(log_likelihood), step, covariance_rows)

    def _of_any_size(self, own: slice, estimate: Floats, rows: Floats) -> float:
        """What a hypothesis gains if its prior may as well be narrower, so that no verdict rests on a guess at it."""
        wide = self._wide_sigma[own]
        scaled = rows / wide[:, None]
        variances, ways = eigen(scaled @ scaled.T)
        # Each is the variance of a measurement of zero that narrows the prior to that share.
        pulls = 1 / (_NARROWER[(self._file_sigma[own] / wide).max() < _NARROWER, None] ** -2 - 1)
        totals = variances + pulls
        gains = (np.log((1 + pulls) / totals) - (estimate / wide @ ways) ** 2 / totals).sum(axis=1) / 2
        return float(np.logaddexp.reduce(gains, initial=0.0)) - math.log(len(gains) + 1)

    def _integers(self, chosen: Mask) -> list[Floats]:
        """Matrices that turn the constants into whole numbers of cycles: each channel's less its link's first."""
        belief, channels, own = self._belief, self._belief.model.channels, np.flatnonzero(chosen)
        first = own[np.searchsorted(channels.link[own], channels.link[own])]
        by_constant = belief.state.arcs.partials / belief.constant_wavelength_m
        matrix, crafts = (by_constant[own] - by_constant[first])[own != first], channels.receiver[own[own != first]]
        groups = crafts * (len(matrix) > _MOST_JOINT_INTEGERS)
        return [matrix[groups == group] for group in np.unique(groups)]

    def _floats(self, freed: Freed) -> list[tuple[Floats, Floats]]:
        """The float integers, and roots of their covariances, with the model's curvature on the way to them."""
        belief, narrowed, first, constants = self._belief, self._narrowed(freed), self._first, self._columns(CONSTANT)
        moved = back_substituted(belief.root[:first, :first], belief.root[:first, first:] @ narrowed.step)
        curvature_m = belief.model.geometry.turn_curvature_m(moved[belief.columns[POSE]], belief.distance_m)
        slack = math.hypot(_LEAST_CYCLES, curvature_m / belief.wavelength_m)
        constant_m, rows = belief.state.constant_m + narrowed.step[constants], narrowed.rows[constants]
        return [(own @ constant_m, np.hstack([own @ rows, slack * np.eye(len(own))])) for own in self._differences]

    def _lattice(self, group: int, rows: Floats) -> Lattice:
        ways, sigmas, _ = np.linalg.svd(rows, full_matrices=False)
        lattice = Lattice(ways * np.minimum(sigmas, _VAGUE_CYCLES) ** 2 @ ways.T, self._transforms.get(group))
        self._transforms[group] = lattice.transform
        return lattice

    def _log_likelihood_of_integers(self, freed: Freed) -> float:
        total = 0.0
        for group, (cycles, rows) in enumerate(self._floats(freed)):
            lattice = self._lattice(group, rows)
            whole = lattice.log_likelihood(cycles)
            if whole < 0:  # a tracking loop can lock half a cycle off, and that is no fault of the file's
                by_half = self._differences[group] * self._belief.constant_wavelength_m / 2
                halves = [each for each in by_half.T if each.any()]
                halved = [lattice.log_likelihood(cycles + each) - _AGAINST_A_HALF_CYCLE for each in halves]
                whole = float(np.logaddexp.reduce([whole, *halved]))
            total += whole
        return total
