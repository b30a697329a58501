"""Time tags that are far off. These tests need no pose, and nothing else can be judged until the tags are right."""

import itertools

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.estimate import FileWarning
from aff_onboard.estimation.algebra.robust import column_medians, robust_sigma
from aff_onboard.estimation.coupled.watch.findings import Finding
from aff_onboard.estimation.coupled.watch.window import Series
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.formation import Formation

_MAX_LAG_EPOCHS = 20  # covers the 18 s between GPS time and UTC at 1 Hz
_STALE_DAYS = 30  # by then drag has moved a low orbit by half a radian
_LEAST_OVERLAP = 12
_CLEAR_FACTOR = 5.0  # the right lag cancels the clocks' walk, which is hundreds of times a phase's noise


def stale_orbit(formation: Formation, first_ns: int) -> Finding | None:
    """One that is so far from the first epoch is most likely on another time scale."""
    if (
        formation.orbit is None
        or (age_days := abs(first_ns - formation.orbit.time_ns) / NS_PER_S / 86400) <= _STALE_DAYS
    ):
        return None
    cause = f"its time_ns is {age_days:.0f} days from the data's time tags; give a recent state, on the same time scale"
    return Finding([FileWarning("", "orbit", cause)])


def late_tags(geometry: Geometry, series: Series) -> Finding | None:
    """Two craft's phases of each other hold the same clocks with opposite signs, if they were sampled together."""
    names, receiver, transmitter = geometry.channels.names, *geometry.ends
    bends_m = np.diff(series.phase_m, 2, axis=0)  # motion is smooth, so what is left is the clocks' walk
    one_way_m = {
        (r, t): column_medians(bends_m[:, own].T)[0]
        for r, t in itertools.permutations(range(len(names)), 2)
        if (own := (receiver == r) & (transmitter == t)).any()
    }
    lags = {(r, t): _lag(heard_m, one_way_m[t, r]) for (r, t), heard_m in one_way_m.items() if (t, r) in one_way_m}
    for craft in reversed(range(len(names))):  # of a pair, the first keeps the time
        own_lags = {lag for (r, _), lag in lags.items() if r == craft}
        if len(own_lags) == 1 and (lag := own_lags.pop()):
            late_s = lag * float(np.median(np.diff(series.time_s)))
            cause = f"its time tags are {abs(late_s):.3g} s {'early' if lag > 0 else 'late'}; correct its driver's time"
            return Finding([FileWarning(names[craft], "", cause)], late_s={names[craft]: late_s})
    return None


def _lag(own_m: Floats, other_m: Floats) -> int:
    """By how many epochs the first series runs ahead of the second; 0 unless that is clear."""
    sizes_m = {}
    for lag in range(-_MAX_LAG_EPOCHS, _MAX_LAG_EPOCHS + 1):
        if (count := len(own_m) - abs(lag)) >= _LEAST_OVERLAP:
            sums_m = own_m[max(-lag, 0) :][:count] + other_m[max(lag, 0) :][:count]
            if np.isfinite(sums_m).sum() >= _LEAST_OVERLAP:
                sizes_m[lag] = robust_sigma(sums_m)
    best = min(sizes_m, key=sizes_m.__getitem__, default=0)
    return best if best and _CLEAR_FACTOR * sizes_m[best] < sizes_m.get(0, 0.0) else 0
