"""Slips that pass the gate, because the present redundancy cannot tell them from motion.

With a link gone or noisy, one phase's half cycle looks like a turn. During a manoeuvre, so does a whole cycle on both
of a receiver's phases. The fit then says how far the phase seems to have jumped, if only vaguely. Where that is nearer
to a slip than to none, the craft may be hiding one, and those phases start new arcs.
"""

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.declarations import PHASE
from aff_onboard.estimation.model.geometry import Geometry

# A little under halfway to the least slip, since a real turn of a tenth of a cycle may work against it.
_ONE_PHASE_CYCLES, _ONE_RECEIVER_CYCLES = 0.2, 0.4
_MOST_SIGMA_CYCLES = 1e3  # a phase that is predicted worse has a new constant already


def hidden_slips(geometry: Geometry, fit: Fit, validated: Mask) -> tuple[Mask, Floats]:
    """The fixed phases that may have slipped, and their apparent jumps in metres."""
    rows, used, wavelength_m = fit.rows[PHASE], fit.used[1], geometry.formation.signal.wavelength_m
    weight, residual = used * wavelength_m / fit.sigma_m[1], fit.solution.residual[rows]
    # Each hypothesis is a column: one cycle on one phase, then on all of one receiver's.
    patterns = np.hstack([np.eye(len(used)), geometry.rx_antennas]) * used[:, None]
    ways = patterns * weight[:, None]
    absorbed = ways.T @ fit.solution.influence[rows]
    information = np.maximum(np.vecdot(ways.T, ways.T) - np.vecdot(absorbed, absorbed), 0.0)
    seen = information > _MOST_SIGMA_CYCLES**-2
    jump_cycles = np.divide(residual @ ways, information, out=np.zeros(len(seen)), where=seen)
    least_cycles = np.repeat([_ONE_PHASE_CYCLES, _ONE_RECEIVER_CYCLES], [len(used), geometry.rx_antennas.shape[1]])
    suspect = (np.abs(jump_cycles) > least_cycles) & (validated @ patterns > 0)
    by_channel = patterns * (suspect * jump_cycles)
    largest = np.take_along_axis(by_channel, np.abs(by_channel).argmax(axis=1)[:, None], axis=1)[:, 0]
    return largest != 0, largest * wavelength_m
