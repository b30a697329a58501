"""The account of an epoch: what was used, what was left out, and by how much it was off."""

from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, some
from aff_onboard.estimate import Event
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.fixing import Resolved
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.declarations import Measurement
from aff_onboard.estimation.model.health import channel_event
from aff_onboard.estimation.model.model import Model


@dataclass(slots=True)
class Trace:
    """How an epoch was used, for a smoother to use it likewise."""

    belief: Belief
    fit: Fit
    opened: Mask  # the phases that began a new arc


def outlier_events(model: Model, fit: Fit) -> list[Event]:
    events = []
    for c in np.flatnonzero(fit.rejected[0]) if some(fit.rejected) else ():
        events.append(channel_event(model.channels, "outlier", c, f"{fit.residual_m[0, c]:+.3g} m"))
    for aid in model.aids:
        events += left_out_events(aid, fit.others_rejected[aid.name])
    return events


def left_out_events(aid: Measurement, rows: Mask) -> list[Event]:
    return [Event("outlier", craft, f"{source}: left out") for craft, source in aid.sources(rows)] if some(rows) else []


def shown_residuals_m(first: Fit, fit: Fit, resolved: Resolved) -> Floats:
    """A phase that slipped shows its jump, and one that is left out how far it is off the integers."""
    if fit is first and every(fit.used) and not resolved.off_m:
        return fit.residual_m
    residual_m = np.where(first.rejected & fit.used, first.residual_m, fit.residual_m)
    residual_m[fit.used == fit.rejected] = np.nan  # neither: not measured
    for channel, off_m in resolved.off_m.items():
        residual_m[1, channel] = off_m
    return residual_m
