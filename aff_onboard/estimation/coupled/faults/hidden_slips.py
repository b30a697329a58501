"""Slips that pass the gate, because the present redundancy cannot tell them from motion.

With a link gone or noisy, one phase's half cycle looks like a turn. During a manoeuvre, so does a whole cycle on both
of a receiver's phases. The fit then says how far the phase seems to have jumped, if only vaguely. Where that is nearer
to a slip than to none, the craft may be hiding one, and those phases start new arcs.
"""

import numpy as np

from aff_onboard.arrays import Floats, Mask, largest, some
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.declarations import PHASE
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.motion import stray_s2
from aff_onboard.estimation.model.state import POSE

# A little under halfway to the least slip, since a real turn of a tenth of a cycle may work against it.
_ONE_PHASE_CYCLES, _WHOLE_CYCLES = 0.2, 0.4
CHECKED_SIGMA_CYCLES = 0.25  # a phase keeps its count over a gap only if a cycle's slip would stand out by 4 sigma
_MOST_SIGMA_CYCLES = 1e3  # a phase that is predicted worse has a new constant already
# Doubting a float phase as readily would leave no arc long enough to fix. So its jump must stand out, and its craft
# must be vague from having been partly heard.
_STANDING_OUT_SIGMAS = 2.0


def hidden_slips(geometry: Geometry, fit: Fit, validated: Mask, partly_heard: Mask) -> tuple[Mask, Floats]:
    """The phases that may have slipped, alone or with the rest of their receiver; and their jumps in metres."""
    count, wavelength_m = len(validated), geometry.channels.wavelength_m
    patterns = _slip_patterns(geometry, fit)
    jump_cycles, sigma_cycles = _apparent_jumps_cycles(geometry, fit, patterns)
    least_cycles = np.repeat([_ONE_PHASE_CYCLES, _WHOLE_CYCLES], [count, geometry.rx_antennas.shape[1]])
    stands_out = (np.abs(jump_cycles) > _STANDING_OUT_SIGMAS * sigma_cycles) & (
        partly_heard[geometry.channels.receiver] @ patterns > 0
    )
    suspect = (np.abs(jump_cycles) > least_cycles) & ((validated @ patterns > 0) | stands_out)
    if not some(suspect):
        return np.zeros(count, dtype=bool), np.zeros(count)
    by_channel = patterns * (suspect * jump_cycles)
    jump_m = by_channel[np.arange(count), np.abs(by_channel).argmax(axis=1)] * wavelength_m
    # A slip on a float phase of the same craft would show on the others too, and must not be the one that is kept.
    receiver = geometry.channels.receiver
    beside = fit.used[1] & ~validated & np.isin(receiver, receiver[jump_m != 0])
    return (jump_m != 0) | beside, np.where(jump_m != 0, jump_m, jump_cycles[:count] * wavelength_m)


def could_hide_a_slip(geometry: Geometry, acceleration: Floats, silent_s: Floats) -> Mask:
    """Whether the free coordinates' unmodelled motion could, in each channel's silence."""
    stray_m = largest(acceleration * geometry.metres_per_unit) * stray_s2(silent_s)
    return np.asarray(stray_m > CHECKED_SIGMA_CYCLES * geometry.least_wavelength_m)


def slips_in_a_gap(geometry: Geometry, fit: Fit, validated: Mask, before: Kinematics) -> Mask:
    """The fixed phases that may have slipped in a gap: a jump shows on them, or one of a cycle would not stand out.

    A craft that is just where it was `before`, or was predicted to be, is spared: it would have had to turn by just as
    much as hides the slip, and about no other axis.
    """
    patterns, freedom = _slip_patterns(geometry, fit), geometry.freedom
    jump_cycles, sigma_cycles = _apparent_jumps_cycles(geometry, fit, patterns)
    doubted = (sigma_cycles > CHECKED_SIGMA_CYCLES) | (np.abs(jump_cycles) > _WHOLE_CYCLES)
    after = freedom.moved(fit.point.state.kinematics, fit.solution.step[fit.columns[POSE]])
    turn_rad = [freedom.worst_angle(np.abs(freedom.difference(after, pose))) for pose in (before, fit.problem.start)]
    turned = geometry.lever_m * np.minimum(*turn_rad) > CHECKED_SIGMA_CYCLES * geometry.least_wavelength_m
    return np.asarray(validated & (patterns @ doubted > 0) & turned[geometry.channels.receiver])


def hides_a_craft_slip(geometry: Geometry, fit: Fit) -> bool:
    """One cycle on all that a craft receives spares the integers, but moves its distances by half a wavelength.

    The jump must stand out. Just after the distances were released it is mostly noise, and would release them for ever.
    """
    patterns = (geometry.channels.receiver[:, None] == np.arange(len(geometry.formation.craft))) & fit.used[1, :, None]
    jump_cycles, sigma_cycles = _apparent_jumps_cycles(geometry, fit, 1.0 * patterns)
    return some(np.abs(jump_cycles) > np.maximum(_WHOLE_CYCLES, _STANDING_OUT_SIGMAS * sigma_cycles))


def _slip_patterns(geometry: Geometry, fit: Fit) -> Floats:
    """A column for each phase, and one for each receiver."""
    return np.asarray(np.hstack([np.eye(len(geometry.channels)), geometry.rx_antennas]) * fit.used[1, :, None])


def _apparent_jumps_cycles(geometry: Geometry, fit: Fit, patterns: Floats) -> tuple[Floats, Floats]:
    """For each column, the least-squares size of a common jump on its phases, had the fit allowed one; its sigma."""
    rows = fit.rows[PHASE]
    ways = patterns * (geometry.channels.wavelength_m / fit.sigma_m[1])[:, None]
    absorbed = ways.T @ fit.solution.influence[rows]
    information = np.vecdot(ways.T, ways.T) - np.vecdot(absorbed, absorbed)
    variance = 1 / np.maximum(information, _MOST_SIGMA_CYCLES**-2)
    return (fit.solution.residual[rows] @ ways) * variance * (variance < _MOST_SIGMA_CYCLES**2 / 2), np.sqrt(variance)
