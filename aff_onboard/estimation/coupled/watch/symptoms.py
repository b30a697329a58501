"""Signs that a filter's model is wrong, which say nothing of why (Baarda's detection). A false one costs only an
inquiry's time.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from aff_onboard.arrays import Floats
from aff_onboard.epoch import DELTA_V, Epoch
from aff_onboard.estimation.coupled.filter import CoupledFilter
from aff_onboard.estimation.coupled.watch.evidence import departure
from aff_onboard.estimation.coupled.watch.window import Series
from aff_onboard.estimation.model.hypothesis import Hypothesis
from aff_onboard.estimation.model.model import Model

_FALSE_ALARM = 1e-4  # of each test, at each review
_STRETCH_EPOCHS = 16  # errors that follow a turn change their sign within a window
_MANY_LEFT_OUT = 4  # readings of one sensor; a passing fault costs one or two
_NEARLY_ALL = 0.8


def residuals_last(series: Series, model: Model) -> bool:
    """Whether some measurement's residuals keep their sign for a stretch; or the ranges', which are noisy, for the
    window. The motion model's are left out: a real acceleration lasts.
    """
    measured = series.scores[:, 2 * model.freedom.size :]
    ranges, stretches = (
        measured[:, : len(model.channels)],
        np.array_split(measured, len(measured) // _STRETCH_EPOCHS or 1),
    )
    means = np.array([_summed(stretch) for stretch in stretches])
    return _stands_out(_summed(ranges)) or bool(np.square(means).max() > chdtri(1, _FALSE_ALARM / means.size))


def _summed(scores: Floats) -> Floats:
    """Each column, to unit variance."""
    return np.asarray(np.nansum(scores, axis=0) / np.sqrt(np.maximum(np.isfinite(scores).sum(axis=0), 1)))


def _stands_out(scores: Floats) -> bool:
    return len(scores) > 0 and bool(scores @ scores > chdtri(len(scores), _FALSE_ALARM))


def aids_are_left_out(series: Series) -> bool:
    return bool(series.aids_left_out.sum(axis=0).max() >= _MANY_LEFT_OUT)


def surprised(series: Series, epochs: Sequence[Epoch], orbit_in_doubt: bool) -> bool:
    """A manoeuvre beyond the model that a force may have caused: it came with a report of thrust, or it goes on."""
    if not series.manoeuvring.any():
        return False
    thrusting = np.array([(np.abs(epoch.others.get(DELTA_V, 0.0)) > 0).any() for epoch in epochs])
    after_thrust = np.convolve(thrusting, np.ones(_STRETCH_EPOCHS))[: len(thrusting)] > 0
    return bool(
        (series.manoeuvring & after_thrust).any() or (orbit_in_doubt and series.manoeuvring.mean() > _NEARLY_ALL)
    )


def beyond_their_priors(filter_: CoupledFilter, hypotheses: Sequence[Hypothesis]) -> set[str]:
    """The keys of those whose states the filter has, and estimates to be larger than it was told."""
    if filter_.trace is None:
        return set()
    state = filter_.trace.belief.state
    own = (
        each for each in hypotheses if each.block in state.biases and not (filter_.navigated and each.key == "orbit")
    )
    return {each.key for each in own if _stands_out(np.divide(*departure(each, filter_.model, state)))}
