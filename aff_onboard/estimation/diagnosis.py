"""When an epoch does not fit: was it the channels, or a manoeuvre beyond the motion model?

Where both would explain it, both are assumed. That can cost a fix; guessing could keep a wrong one.
"""

from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
from scipy.special import chdtri

from aff_onboard.arrays import Floats, Ints, Mask, some
from aff_onboard.estimation.dynamics import hides_slips
from aff_onboard.estimation.integer_search import Lattice, SearchTooLong
from aff_onboard.estimation.update import Fit

# How far the antennas may have strayed from their predicted places, in wavelengths, 1 sigma.
_STRAYS = (0.01, 0.03, 0.1, 0.3, 1.0, 10.0, 100.0, 1e4)
_FEW_PHASES = 3
_TOO_MANY_JUMPS = 64  # sets that fit: so many mean that the prediction is too vague to tell
_MAX_SLIP_SEARCH = 48  # phases; with more, there are enough to check each by the others


class Refit(Protocol):
    def __call__(self, surprise_m_s2: float, with_phases: bool = True) -> Fit: ...


@dataclass(frozen=True, slots=True)
class Diagnosis:
    faulty_phases: Mask
    jump_m: Floats  # of each phase
    surprise_m_s2: float  # the acceleration to add to the motion model's


def is_routine(fit: Fit) -> bool:
    """Nothing is amiss but a few range outliers."""
    if not some(fit.rejected):
        return fit.converged and fit.obeys_motion
    return _is_sound(fit) and not some(fit.rejected[1])


def diagnose(fit: Fit, refit: Refit, antennas: Floats, wavelength_m: float, dt_s: float, present: float) -> Diagnosis:
    """`fit` was made with the `present` surprise; `refit` makes it again with another.

    `antennas` has a column for each receiver, marking its channels.
    """
    refit, per_stray = cache(refit), wavelength_m * np.sqrt(3 / dt_s**3)
    levels = [stray * per_stray for stray in _STRAYS if stray * per_stray > present]
    faulty, jump_m, sound, outliers = fit.rejected[1], fit.residual_m[1], _is_sound(fit), fit.rejected[0].sum()
    slips = sound and faulty.sum() == 1
    if not slips and (heard := fit.used[1] | faulty).any():
        predicted = refit(present, with_phases=False)
        if _is_sound(predicted) and (found_m := _slips(predicted, heard, antennas, wavelength_m)) is not None:
            faulty, jump_m, slips, outliers = found_m != 0, found_m, True, predicted.rejected[0].sum()
        else:
            slips = sound and _are_half_cycles(fit, wavelength_m)

    def explains(level: float) -> bool:
        trial = refit(level)
        return is_routine(trial) and not (
            trial.rejected[0].sum() > outliers if slips else _outvotes_ranges(trial, refit, level)
        )

    def by_ranges() -> float:
        """With faults and a manoeuvre together, only the ranges can be trusted to say how large the manoeuvre was."""
        wide_levels = (level for level in levels if level >= 0.99 * per_stray)
        return next((level for level in wide_levels if _is_sound(refit(level, with_phases=False))), present)

    def or_a_manoeuvre(phases: Mask, jump_m: Floats, level: float) -> Diagnosis:
        """Several jumps can mimic motion, so allow also for a manoeuvre that needs fewer."""
        if (np.rint(2 * jump_m[phases] / wavelength_m) % 2).sum() > _FEW_PHASES:  # any motion is near some half cycles
            return Diagnosis(phases | fit.used[1], jump_m, by_ranges())
        if phases.sum() > 1 and levels:
            best = min(levels, key=lambda level: _faults(refit(level)))
            if _faults(refit(best)) < phases.sum():
                return Diagnosis(phases | refit(best).rejected[1], jump_m, max(best, level))
        return Diagnosis(phases, jump_m, level)

    if levels and explains(levels[-1]):
        return Diagnosis(faulty & slips, jump_m, next(level for level in levels if explains(level)))
    if slips or (sound and 0 < faulty.sum() <= _FEW_PHASES):
        return or_a_manoeuvre(faulty, jump_m, present)
    for level in (level for level in levels if not hides_slips(level, wavelength_m, dt_s)):
        gentle = refit(level)
        if 0 < _faults(gentle) <= _FEW_PHASES or (_is_sound(gentle) and _are_half_cycles(gentle, wavelength_m)):
            return or_a_manoeuvre(gentle.rejected[1], gentle.residual_m[1], level)
    return Diagnosis(faulty if sound and some(faulty) else faulty | fit.used[1], jump_m, by_ranges())


def _outvotes_ranges(fit: Fit, refit: Refit, surprise_m_s2: float) -> bool:
    """Whether the phases have cast out ranges that fit without them, as slips that pass for a turn would."""
    outliers = fit.rejected[0].sum()
    return bool(outliers and outliers > refit(surprise_m_s2, with_phases=False).rejected[0].sum())


def _faults(fit: Fit) -> float:
    """How many phases a fit must leave out; infinite if that is not enough."""
    return float(fit.rejected[1].sum()) if _is_sound(fit) else np.inf


def _is_sound(fit: Fit) -> bool:
    outliers = int(np.count_nonzero(fit.rejected[0]))
    return fit.converged and fit.obeys_motion and (outliers <= 2 or outliers <= 0.2 * int(fit.used[0].sum()))


def _slips(predicted: Fit, heard: Mask, antennas: Floats, wavelength_m: float) -> Floats | None:
    """The fewest half-cycle jumps, in metres, that bring the phases into line with a fit made without them.

    Several slips at once can mimic a turn or a move so well that no single residual points at them.
    """
    influence = predicted.solution.influence[-len(heard) :] * (2 * predicted.sigma_m[1] / wavelength_m)[:, None]
    chosen = heard & (np.vecdot(influence, influence) < 100)  # a new constant takes up any jump
    if not 0 < chosen.sum() <= _MAX_SLIP_SEARCH:
        return None
    covariance = influence[chosen] @ influence[chosen].T + np.diag(
        (2 * predicted.sigma_m[1, chosen] / wavelength_m) ** 2
    )
    halves = 2 * predicted.residual_m[1, chosen] / wavelength_m
    gate = float(chdtri(len(halves), 1e-4))
    try:
        jumps = [candidate.integers for candidate in Lattice(covariance).nearest(halves, _TOO_MANY_JUMPS, gate)]
        if len(jumps) == _TOO_MANY_JUMPS:
            raise SearchTooLong
    except SearchTooLong:
        jumps = _jumps_of_one_antenna(halves, covariance, antennas[chosen], gate)
    except np.linalg.LinAlgError:
        return None
    jump_m = np.zeros(len(heard))
    jump_m[chosen] = min(jumps, key=lambda jump: int(np.count_nonzero(jump)), default=0) * wavelength_m / 2
    return jump_m if jump_m.any() else None


def _jumps_of_one_antenna(halves: Floats, covariance: Floats, antennas: Floats, gate: float) -> list[Ints]:
    """Where the prediction is too vague for a search: the one slip that no other phase shows, since it is a turn."""
    weight, antennas = np.linalg.inv(covariance), antennas[:, antennas.any(axis=0)].T
    sizes = np.rint(antennas @ weight @ halves / np.vecdot(antennas @ weight, antennas))
    jumps = (antennas * sizes[:, None]).astype(np.int64)
    return list(jumps[np.vecdot((halves - jumps) @ weight, halves - jumps) < gate])


def _are_half_cycles(fit: Fit, wavelength_m: float) -> bool:
    """Every rejected phase is off by a whole number of half cycles, as after a slip, and some number is not zero."""
    residual_m, score = fit.residual_m[1, fit.rejected[1]], fit.score[1, fit.rejected[1]]
    halves = np.rint(2 * residual_m / wavelength_m)
    miss_m = np.abs(residual_m - halves * wavelength_m / 2)
    return bool(halves.any() and (miss_m * np.abs(score) <= 4 * np.abs(residual_m)).all())
