"""When an epoch does not fit: was it the channels, or a manoeuvre beyond the motion model?

Where both would explain it, both are assumed. That can cost a fix; guessing could keep a wrong one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Mask
from aff_onboard.estimation.update import Fit

# How far the antennas may have strayed from their predicted places, in wavelengths, 1 sigma.
_STRAYS = (0.01, 0.03, 0.1, 0.3, 1.0, 10.0, 100.0, 1e4)
_SLIP_SAFE_STRAY = 0.1  # up to here a half cycle still stands out
_FEW_PHASES = 3


@dataclass(frozen=True, slots=True)
class Diagnosis:
    faulty_phases: Mask
    surprise_m_s2: float  # the acceleration to add to the motion model's


def is_routine(fit: Fit) -> bool:
    """Nothing is amiss but a few range outliers."""
    return _is_sound(fit) and not fit.rejected[1].any()


def diagnose(fit: Fit, refit: Callable[[float], Fit], wavelength_m: float, dt_s: float, present: float) -> Diagnosis:
    """`fit` was made with the `present` surprise; `refit` makes it again with another."""
    per_stray = wavelength_m * np.sqrt(3 / dt_s**3)
    levels = [stray * per_stray for stray in _STRAYS if stray * per_stray > present]
    faulty = fit.rejected[1]
    sound = _is_sound(fit)
    slips = sound and (faulty.sum() == 1 or _are_half_cycles(fit, wavelength_m))

    if levels and is_routine(refit(levels[-1])):
        level = next(level for level in levels if is_routine(refit(level)))
        return Diagnosis(faulty & slips, level)
    if slips or (sound and faulty.sum() <= _FEW_PHASES):
        return Diagnosis(faulty, present)
    for level in (level for level in levels if level <= 1.01 * _SLIP_SAFE_STRAY * per_stray):
        gentle = refit(level)
        if _is_sound(gentle) and (gentle.rejected[1].sum() <= _FEW_PHASES or _are_half_cycles(gentle, wavelength_m)):
            return Diagnosis(gentle.rejected[1], level)
    # Faults and a manoeuvre together: only the ranges can be trusted to say how large the manoeuvre was.
    level = next((level for level in levels if level >= 0.99 * per_stray and _is_sound(refit(level))), present)
    return Diagnosis(faulty if sound else faulty | fit.used[1], level)


def _is_sound(fit: Fit) -> bool:
    outliers = int(np.count_nonzero(fit.rejected[0]))
    return fit.converged and fit.obeys_motion and (outliers <= 2 or outliers <= 0.2 * int(fit.used[0].sum()))


def _are_half_cycles(fit: Fit, wavelength_m: float) -> bool:
    """Every rejected phase is off by a whole number of half cycles, as after a slip, and some number is not zero."""
    residual_m, score = fit.residual_m[1, fit.rejected[1]], fit.score[1, fit.rejected[1]]
    halves = np.rint(2 * residual_m / wavelength_m)
    miss_m = np.abs(residual_m - halves * wavelength_m / 2)
    return bool(halves.any() and (miss_m * np.abs(score) <= 4 * np.abs(residual_m)).all())
