"""Line biases: each receiver's phase delay on each band, counted from receiver 1, whichever transmitter it hears.

A prior much under a cycle tells a line bias from an integer. A wider one cannot, and only their sum can be learnt
(the paper's IV.F). Such biases are *free*: they get a prior that says nothing, so that each may take up the whole
cycles of one link.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from aff_onboard.arrays import Mask
from aff_onboard.estimate import FileWarning
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS
from aff_onboard.estimation.model.declarations import PHASE, Effect, Point, Term
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.hypothesis import Fitted, Hypothesis
from aff_onboard.estimation.model.state import CONSTANT, Bias
from aff_onboard.formation import Formation

LINE_BIAS = "line_bias_m"
FREE_SIGMA_CYCLES = 1e4  # far beyond the 30 cycles that the vaguest attitude puts into a difference
# Beyond this, rounding one difference between receivers goes wrong over 1e-10 of the time however well the attitude is
# known, and little of the risk is left for the attitude's own error.
_MAX_TOLD_CYCLES = 0.075
_MEASURED_CYCLES = 0.1  # with a larger sigma, a line bias cannot be told from the next integer's
_KEY, _REMEDY = "signal.line_bias_sigma_m", "declare a wavelength or more, or run `aff tune`"


def free_bands(formation: Formation) -> Mask:
    sigma_m, wavelength_m = np.array([formation.signal.of_each_band(k) for k in ("line_bias_sigma_m", "wavelength_m")])
    return np.asarray(sigma_m > _MAX_TOLD_CYCLES * wavelength_m)


def are_free(formation: Formation) -> bool:
    """On any band."""
    return bool(free_bands(formation).any())


def _sizes(fitted: Fitted, file: Formation) -> list[FileWarning]:
    """Each is known only with a link's constants, and only as its distance from a whole cycle."""
    channels, by_line, by_constant = fitted.geometry.channels, fitted.geometry.line_partials, fitted.state.arcs.partials
    first, wavelength_m = np.searchsorted(channels.link, channels.link), channels.wavelength_m
    delay_m = by_line @ fitted.state.biases[LINE_BIAS] + by_constant @ fitted.state.constant_m
    rows_m = by_line @ fitted.rows[LINE_BIAS] + by_constant @ fitted.rows[CONSTANT]
    bias_m = ((delay_m - delay_m[first]) / wavelength_m + 0.5) % 1 * wavelength_m - wavelength_m / 2
    sigma_m, tracked = np.linalg.norm(rows_m - rows_m[first], axis=1), by_constant.sum(axis=1) > 0
    measured = (channels.rx_antenna > 0) & tracked & tracked[first] & (sigma_m < _MEASURED_CYCLES * wavelength_m)
    declared_m = np.array(file.signal.of_each_band("line_bias_sigma_m"))[channels.band]
    stands_out, warnings = np.abs(bias_m) > GATE_SIGMAS * np.hypot(sigma_m, declared_m), []
    for (craft, name), band in itertools.product(enumerate(channels.names), range(channels.band_count)):
        own = np.flatnonzero(measured & (channels.receiver == craft) & (channels.band == band))
        own = own[np.unique(channels.rx_antenna[own], return_index=True)[1]]  # one link's, since all share them
        if stands_out[own].any():
            sizes = ", ".join(f"{1e3 * bias_m[c]:+.2g} mm on receiver {channels.rx_antenna[c] + 1}" for c in own)
            cause = f"its line biases{channels.on_band(band)} are {sizes}, beside any whole cycles; {_REMEDY}"
            warnings.append(FileWarning(name, _KEY, cause))
    unmeasured = f"no integers fit with line biases this small, and turning would measure them; {_REMEDY}"
    return warnings or [FileWarning("", _KEY, unmeasured, needs_turning=True)]


class LineBias(Term):
    affects = (PHASE,)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return any(formation.signal.of_each_band("line_bias_sigma_m"))

    @classmethod
    def hypotheses(cls, formation: Formation) -> Iterator[Hypothesis]:
        if not free_bands(formation).all() and any(len(craft.receivers) > 1 for craft in formation.craft.values()):
            freed_by = {_KEY: max(formation.signal.of_each_band("wavelength_m"))}
            yield Hypothesis(_KEY, "", "line biases", LINE_BIAS, freed_by, lambda _: _REMEDY, warnings=_sizes)

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        signal, self._partials = geometry.formation.signal, geometry.line_partials
        sigma_m, wavelength_m = geometry.priors_m("line_bias_sigma_m"), np.array(signal.of_each_band("wavelength_m"))
        wider = np.maximum(1.0, free_bands(geometry.formation) * FREE_SIGMA_CYCLES * wavelength_m / sigma_m)
        # A free one still wanders at the stated rate.
        band, slower = geometry.line_band, wider[geometry.line_band] ** 2 if np.ptp(wider) else float(wider[0]) ** 2
        time_s = None if signal.line_bias_time_s is None else signal.line_bias_time_s * slower
        self.biases = (Bias(LINE_BIAS, (sigma_m * wider)[band], time_s, key=_KEY),)

    def effect(self, at: Point) -> Effect:
        return Effect(self._partials.dot(at.state.biases[LINE_BIAS]), {LINE_BIAS: self._partials})


class KnownLineBias(Term):
    affects = (PHASE,)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return any(craft.line_biases_m for craft in formation.craft.values())

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self._effect = Effect(geometry.channels.known_line_bias_m())

    def effect(self, at: Point) -> Effect:
        return self._effect
