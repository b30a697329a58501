"""The words of `waiting_for`: each gives a cause, and then what would help."""

import math
from collections.abc import Sequence

from aff_onboard.estimation.waiting.forecast import Forecast

NO_RECEIVERS = "it has no receivers, so no integers of its own; only a craft with two or more can be fixed"
ONE_RECEIVER = "it has one receiver, so no integers of its own; only a craft with two or more can be fixed"
NO_TRANSMITTER = "no other craft transmits, so it has no integers of its own; give one of them a transmitter"
NOTHING_MEASURED = "nothing is coming from its receivers; if that lasts, check them and its link to this filter"
NO_PHASE = "its receivers give ranges but no phase; check that they track the carrier"
JUST_BEGUN = "its phases have only just begun; they count from the next epoch"
LOSING_LOCK = "its phases keep losing lock; they must stay locked from one epoch to the next"
NOT_TAKEN_UP = "its phases are measured but not in use, as the filter has no steady solution yet; see its events"
HELD_BACK = "the fix is held back, as the ranges are more biased than signal.range_bias_sigma_m allows; run aff tune"
NO_CANDIDATE = "its integers are sharp enough, but no one set of them stands out yet; more data or turning would help"
CONTRADICTED = "its integers are sharp enough, but the data contradict the formation file; see the warning"
FREE_BIASES = "its line biases are unknown, and pass for integers; it needs turning to tell them apart"
NEVER_WITH_FREE_BIASES = (
    "its line biases are unknown, and rtg cannot tell them from integers; use the estimator coupled"
)
_NAMED_CHANNELS = 3


def too_few_phases(missing: Sequence[str]) -> str:
    return f"no phase is measured on {_listed(missing)}, and the rest are not enough; bring those channels back"


def left_out(channels: Sequence[str]) -> str:
    return f"the phase on {_listed(channels)} is left out, being new or a misfit; if that lasts, run aff check"


def also_missing(text: str, missing: Sequence[str]) -> str:
    return f"{text} (no phase is measured on {_listed(missing)})" if missing else text


def unsure(forecast: Forecast, floors: Sequence[str]) -> str:
    """`floors` are the keys that declare lasting errors."""
    cause = "its integers are still too unsure"
    if forecast.stalled and floors:
        return f"{cause}, and lasting errors ({', '.join(floors)}) put a floor under averaging; it needs turning"
    if forecast.stalled:
        return f"{cause}, and that is not improving; it needs turning"
    if not forecast.step_s:
        return f"{cause}; turning would help"
    return f"{cause}: {_duration(forecast.step_s)} more at this rate; turning would shorten it"


def _duration(time_s: float) -> str:
    if math.isinf(time_s):
        return "days"
    size_s, unit = next(each for each in ((3600, "h"), (60, "min"), (1, "s")) if time_s >= each[0])
    return f"about {time_s / size_s:g} {unit}"


def _listed(labels: Sequence[str]) -> str:
    more = len(labels) - _NAMED_CHANNELS
    return ", ".join(labels[:_NAMED_CHANNELS]) + f" and {more} more" * (more > 0)
