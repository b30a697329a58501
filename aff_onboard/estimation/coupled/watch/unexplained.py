"""What to say when no hypothesis explains the data: what was seen, and that its cause is not known."""

import itertools

from aff_onboard.estimate import FileWarning
from aff_onboard.estimation.coupled.watch import signals
from aff_onboard.estimation.coupled.watch.findings import Finding
from aff_onboard.estimation.coupled.watch.trial import Trial
from aff_onboard.estimation.coupled.watch.window import SENSORS, Series

_MOSTLY, _LEAST_READINGS = 0.5, 32  # longer than a passing fault
_MARGIN = 3.0  # on lasting residuals, since the estimate takes up most of an error
_NOT_WATCHED = "wind_up, the aids' noise and [motion] are not tested"

NO_FIT = FileWarning("", "", f"the data contradict the file, and no cause that is tested fits them; {_NOT_WATCHED}")
NO_INTEGERS = Finding(
    [FileWarning("", "", "no integers fit, and the cause is not known yet; turning would show it", needs_turning=True)],
    lapses=True,
)
STARTING_OVER = Finding(
    [FileWarning("", "", f"the filter keeps starting over, and the cause is not known; {_NOT_WATCHED}")], lapses=True
)


def mostly_left_out(trial: Trial) -> Finding | None:
    """Sensors that even a trial does without."""
    series, warnings = trial.window.series(), []
    epochs = len(series.time_s)
    for craft, counts in zip(trial.file.channels.names, series.aids_left_out.sum(axis=0).T, strict=True):
        if epochs < _LEAST_READINGS or not (aids := list(itertools.compress(SENSORS, counts > _MOSTLY * epochs))):
            continue
        if len(aids) == 1:
            cause = f"{counts.max()} of its last {epochs} readings were left out, and the cause is not known"
            warnings.append(
                FileWarning(craft, f"craft.{craft}.{aids[0]}", f"{cause}; check its axes, units and sigmas")
            )
        else:
            cause = (
                f"its {' and '.join(aids).replace('_', ' ')} are mostly left out, and which is at fault is not known"
            )
            warnings.append(FileWarning(craft, "", cause))
    return Finding(warnings, lapses=True) if warnings else None


def lasting_phase_errors(trial: Trial, filtered: Series | None) -> Finding | None:
    """Those that the trial shows, though its every bias is free; and the filter too, if its series is given."""
    size_m = signals.lasting_phase_residual_m(trial.window.series(), of_a_trial=True) if trial.epochs else 0.0
    if not size_m or (filtered is not None and not signals.lasting_phase_residual_m(filtered)):
        return None
    key = "signal.phase_correlated_sigma_m"
    declared_m = max(trial.file.formation.signal.of_each_band("phase_correlated_sigma_m"))
    warning = FileWarning(
        "", key, f"the phases have lasting errors of {size_m:.2g} m or more; `aff tune` measures them"
    )
    return Finding([warning], {key: _MARGIN * max(size_m, declared_m)})
