"""The estimated biases against the file's priors.

Integers that do not fit, and a filter that keeps starting over, have several causes that look alike. So the filter
goes on with all of them as states under wide priors, and whichever then stands out is named.
"""

import math

import numpy as np
from scipy.special import chdtri

from aff_onboard.arrays import Floats
from aff_onboard.estimate import FileWarning
from aff_onboard.estimation.algebra.information import invert
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.state import CONSTANT
from aff_onboard.estimation.model.terms.correlated import CORRELATED_PHASE
from aff_onboard.estimation.model.terms.line_bias import LINE_BIAS
from aff_onboard.estimation.model.terms.range_bias import RANGE_BIAS
from aff_onboard.estimation.model.terms.wavelength import WAVELENGTH_ERROR
from aff_onboard.formation import Signal

_FALSE_ALARM = 1e-7  # for each block, at each review
_TOLERATED = 1.5  # a prior is a guess, and this much more costs little
_WAVELENGTH_SHARE = 3e-3  # a wavelength rounded to two or three figures
_MEASURED_CYCLES = 0.1  # with a larger sigma, a line bias cannot be told from the next integer's


def wide_priors(signal: Signal, range_bias_m: float) -> dict[str, float]:
    return {
        "line_bias_sigma_m": signal.wavelength_m,
        "wavelength_sigma_m": _WAVELENGTH_SHARE * signal.wavelength_m,
        "range_bias_sigma_m": range_bias_m,
    }


def beyond_its_prior(belief: Belief) -> str | None:
    """The formation key of a bias whose estimate is too large for its own prior."""
    for name, bias in belief.model.biases.items():
        if bias.key and _stands_out(belief.state.biases[name] / (_TOLERATED * bias.sigma)):
            return bias.key
    return None


def named(file: Model, belief: Belief) -> tuple[list[FileWarning], bool]:
    """What stands out in a belief with wide priors; and whether every line bias has now been measured."""
    signal, root, values = file.formation.signal, invert(belief.root), belief.state.biases
    warnings, measured = _line_biases(file, belief, root)

    def against_file(name: str, declared: float) -> bool:
        rows = root[belief.columns[name]]
        covariance = rows @ rows.T + (_TOLERATED * declared) ** 2 * np.eye(len(rows))
        return _stands_out(np.linalg.solve(np.linalg.cholesky(covariance), values[name]).astype(np.float64))

    if against_file(WAVELENGTH_ERROR, signal.wavelength_sigma_m):
        cause = (
            f"the phases fit a wavelength of {signal.wavelength_m + values[WAVELENGTH_ERROR][0]:.6g} m; give it in full"
        )
        warnings.append(FileWarning("", "signal.wavelength_m", cause))
    if against_file(RANGE_BIAS, signal.range_bias_sigma_m):
        cause = f"the ranges have biases of {math.sqrt(np.mean(values[RANGE_BIAS] ** 2)):.2g} m RMS; declare them"
        warnings.append(FileWarning("", "signal.range_bias_sigma_m", cause))
    if CORRELATED_PHASE in values:
        size_m = math.sqrt(np.mean(values[CORRELATED_PHASE] ** 2))
        if size_m > _TOLERATED * signal.phase_correlated_sigma_m + signal.phase_sigma_m / 2:
            cause = f"the phases have lasting errors of {size_m:.2g} m or more; `aff tune` measures them"
            warnings.append(FileWarning("", "signal.phase_correlated_sigma_m", cause))
    return warnings, measured


def _line_biases(file: Model, belief: Belief, root: Floats) -> tuple[list[FileWarning], bool]:
    """Each is known only with a link's constants, and only as its distance from a whole cycle."""
    channels, signal, ambiguities = file.channels, file.formation.signal, belief.ambiguities
    by_state = np.zeros((len(channels), len(root)))
    by_state[:, belief.columns[LINE_BIAS]] = file.geometry.line_partials
    by_state[:, belief.columns[CONSTANT]] = ambiguities.arcs.partials
    delay_m = (
        file.geometry.line_partials @ belief.state.biases[LINE_BIAS]
        + ambiguities.arcs.partials @ belief.state.constant_m
    )
    first = np.searchsorted(channels.link, channels.link)
    cycles = ((delay_m - delay_m[first]) / signal.wavelength_m + 0.5) % 1 - 0.5
    sigma_cycles = np.linalg.norm((by_state - by_state[first]) @ root, axis=1) / signal.wavelength_m
    others = (channels.rx_antenna > 0) & ambiguities.tracked & ambiguities.tracked[first]
    measured = others & (sigma_cycles < _MEASURED_CYCLES)
    score = cycles / np.hypot(sigma_cycles, _TOLERATED * signal.line_bias_sigma_m / signal.wavelength_m + 1e-12)
    warnings = []
    for craft, name in enumerate(channels.names):
        own = np.flatnonzero(measured & (channels.receiver == craft))
        own = own[np.unique(channels.rx_antenna[own], return_index=True)[1]]  # one link's, since all share them
        if len(own) and _stands_out(score[own]):
            sizes = ", ".join(
                f"{1e3 * cycles[c] * signal.wavelength_m:+.2g} mm on receiver {channels.rx_antenna[c] + 1}" for c in own
            )
            cause = (
                f"its line biases are {sizes}, beside any whole cycles; declare a wavelength or more, or run `aff tune`"
            )
            warnings.append(FileWarning(name, "signal.line_bias_sigma_m", cause))
    return warnings, bool(others.any() and (sigma_cycles[others] < _MEASURED_CYCLES / 4).all())


def _stands_out(scores: Floats) -> bool:
    return len(scores) > 0 and bool(scores @ scores > chdtri(len(scores), _FALSE_ALARM))
