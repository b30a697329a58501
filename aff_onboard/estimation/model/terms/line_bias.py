"""Line biases: each receiver's phase delay, counted from receiver 1, whichever transmitter it hears.

A prior much under a cycle tells a line bias from an integer. A wider one cannot, and only their sum can be learnt
(the paper's IV.F). Such biases are *free*: they get a prior that says nothing, so that each may take up the whole
cycles of one link.
"""

from collections.abc import Iterator

import numpy as np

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


def are_free(formation: Formation) -> bool:
    return formation.signal.line_bias_sigma_m > _MAX_TOLD_CYCLES * formation.signal.wavelength_m


def _sizes(fitted: Fitted, file: Formation) -> list[FileWarning]:
    """Each is known only with a link's constants, and only as its distance from a whole cycle."""
    channels, by_line, by_constant = fitted.geometry.channels, fitted.geometry.line_partials, fitted.state.arcs.partials
    first, wavelength_m = np.searchsorted(channels.link, channels.link), file.signal.wavelength_m
    delay_m = by_line @ fitted.state.biases[LINE_BIAS] + by_constant @ fitted.state.constant_m
    rows_m = by_line @ fitted.rows[LINE_BIAS] + by_constant @ fitted.rows[CONSTANT]
    bias_m = ((delay_m - delay_m[first]) / wavelength_m + 0.5) % 1 * wavelength_m - wavelength_m / 2
    sigma_m, tracked = np.linalg.norm(rows_m - rows_m[first], axis=1), by_constant.sum(axis=1) > 0
    measured = (channels.rx_antenna > 0) & tracked & tracked[first] & (sigma_m < _MEASURED_CYCLES * wavelength_m)
    stands_out, warnings = np.abs(bias_m) > GATE_SIGMAS * np.hypot(sigma_m, file.signal.line_bias_sigma_m), []
    for craft, name in enumerate(channels.names):
        own = np.flatnonzero(measured & (channels.receiver == craft))
        own = own[np.unique(channels.rx_antenna[own], return_index=True)[1]]  # one link's, since all share them
        if stands_out[own].any():
            sizes = ", ".join(f"{1e3 * bias_m[c]:+.2g} mm on receiver {channels.rx_antenna[c] + 1}" for c in own)
            warnings.append(FileWarning(name, _KEY, f"its line biases are {sizes}, beside any whole cycles; {_REMEDY}"))
    unmeasured = f"no integers fit with line biases this small, and turning would measure them; {_REMEDY}"
    return warnings or [FileWarning("", _KEY, unmeasured, needs_turning=True)]


class LineBias(Term):
    affects = (PHASE,)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return formation.signal.line_bias_sigma_m > 0

    @classmethod
    def hypotheses(cls, formation: Formation) -> Iterator[Hypothesis]:
        if not are_free(formation) and any(len(craft.receivers) > 1 for craft in formation.craft.values()):
            freed_by = {_KEY: formation.signal.wavelength_m}
            yield Hypothesis(_KEY, "", "line biases", LINE_BIAS, freed_by, lambda _: _REMEDY, warnings=_sizes)

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        signal, self._partials = geometry.formation.signal, geometry.line_partials
        sigma_m, time_s = signal.line_bias_sigma_m, signal.line_bias_time_s
        if are_free(geometry.formation):
            wider = max(1.0, FREE_SIGMA_CYCLES * signal.wavelength_m / sigma_m)
            sigma_m, time_s = sigma_m * wider, time_s and time_s * wider**2  # it still wanders at the stated rate
        self.biases = (Bias(LINE_BIAS, np.full(self._partials.shape[1], sigma_m), time_s, key=_KEY),)

    def effect(self, at: Point) -> Effect:
        return Effect(self._partials.dot(at.state.biases[LINE_BIAS]), {LINE_BIAS: self._partials})


class KnownLineBias(Term):
    affects = (PHASE,)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return any(craft.line_biases_m for craft in formation.craft.values())

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        crafts = geometry.formation.craft.values()
        known_m = np.concatenate([craft.line_biases_m or np.zeros(len(craft.receivers)) for craft in crafts])
        self._effect = Effect(geometry.rx_antennas @ known_m)

    def effect(self, at: Point) -> Effect:
        return self._effect
