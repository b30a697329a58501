"""Aids that contradict the formation file."""

import itertools
from collections.abc import Callable

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimate import FileWarning
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.coupled.watch.findings import Finding
from aff_onboard.estimation.coupled.watch.window import Series
from aff_onboard.estimation.model.forces.thrust import doubt_of
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.start.cold_start import cold_start
from aff_onboard.estimation.start.obstacles import NoSolution
from aff_onboard.estimation.start.sides import Sides
from aff_onboard.estimation.start.tracked import Tracked
from aff_onboard.formation import Formation

_EPOCHS = 3  # a wrong reading fits one epoch's ranges by chance now and then, but not three
_MOSTLY, _LEAST_READINGS = 0.5, 32  # longer than a passing fault
# What is wrong with a quaternion, and how to put it right.
_MISREADINGS: dict[str, Callable[[Floats], Floats]] = {
    "is transposed: it must turn body vectors into inertial ones": lambda q: q * [-1, -1, -1, 1],
    "has its scalar first: it must be last": lambda q: np.roll(q, -1, axis=1),
    "is transposed, and has its scalar first": lambda q: np.roll(q, -1, axis=1) * [-1, -1, -1, 1],
}


def misread_quaternions(geometry: Geometry, series: Series, sigma_m: Floats) -> Finding | None:
    """Another convention, on one tracker or on all, under which the ranges fit, if they do not as they are."""
    names, tracked = geometry.channels.names, geometry.formation.crafts_with("star_tracker")
    whole = np.flatnonzero(
        np.isfinite(series.quaternion_xyzw[:, tracked]).all(axis=(1, 2)) & np.isfinite(series.range_m).any(axis=1)
    )
    if not tracked or len(whole) < _EPOCHS:
        return None

    def fits(crafts: list[int], mend: Callable[[Floats], Floats]) -> bool:
        for k in whole[np.linspace(0, len(whole) - 1, _EPOCHS).astype(int)]:
            quaternions = series.quaternion_xyzw[k].copy()
            quaternions[crafts] = mend(quaternions[crafts])
            try:
                fix = cold_start(
                    geometry,
                    series.range_m[k],
                    sigma_m,
                    Sides.from_boresights(geometry),
                    tracked=Tracked.of(geometry, quaternions),
                )
            except NoSolution:
                return False
            if not fix.solved.all() or (fix.solution.used != np.isfinite(series.range_m[k])).any():
                return False
        return True

    if fits([], np.copy):
        return None
    for crafts, (wrong, mend) in itertools.product([tracked, *([craft] for craft in tracked)], _MISREADINGS.items()):
        if fits(crafts, mend):
            cause = f"the ranges fit only if its quaternion {wrong}"
            return Finding(
                [FileWarning(names[c], f"craft.{names[c]}.star_tracker", cause) for c in crafts], blocks=True
            )
    return None


def misfired(formation: Formation, fit: Fit) -> str | None:
    """The key of a thruster whose report, doubted during a manoeuvre, proved far more wrong than its prior allows."""
    for name, craft in formation.craft.items() if fit.problem.transition.manoeuvring else ():
        if (column := fit.columns.get(doubt_of(name))) is not None and craft.thrust and craft.thrust.error_share:
            sigma = np.linalg.norm(fit.solution.covariance_root(column.start)[0])
            if abs(fit.solution.step[column.start]) > GATE_SIGMAS * np.hypot(sigma, craft.thrust.error_share):
                return f"craft.{name}.thrust.error_share"
    return None


def mostly_left_out(geometry: Geometry, series: Series) -> Finding | None:
    """Sensors that the filter is doing without."""
    warnings = []
    for (aid, craft), count in zip(
        itertools.product(("star_tracker", "gyro"), geometry.channels.names),
        series.aids_left_out.sum(axis=0).ravel(),
        strict=True,
    ):
        if len(series.time_s) >= _LEAST_READINGS and count > _MOSTLY * len(series.time_s):
            cause = f"{count} of its last {len(series.time_s)} readings were left out; check its axes, units and sigmas"
            warnings.append(FileWarning(craft, f"craft.{craft}.{aid}", cause))
    return Finding(warnings) if warnings else None
