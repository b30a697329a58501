"""Learning a formation file's error model from a few minutes of data."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aff_ground.receivers.tuning import variogram
from aff_ground.receivers.tuning.aids import with_aids
from aff_ground.receivers.tuning.causes import with_causes
from aff_ground.receivers.tuning.errors import LEAST_EPOCHS, measurement_errors
from aff_ground.receivers.tuning.priors import changed, changed_on, with_line_biases, with_motion, with_range_biases
from aff_ground.receivers.tuning.variogram import ErrorFit, Variogram
from aff_ground.studies.progress import Track, untracked
from aff_ground.studies.smoother import Smoothed, smoothed
from aff_ground.tables.poses import SAME_TIME_NS, Poses
from aff_onboard.arrays import NS_PER_S
from aff_onboard.channels import Channels, signal_on
from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError, RunError
from aff_onboard.estimate import Mode
from aff_onboard.estimation.model.declarations import PHASE, RANGE
from aff_onboard.estimation.model.model import Model
from aff_onboard.formation import AIDS, Formation

MOST_MEASUREMENTS = 100_000  # of each kind, which bounds the time and the memory
_PIECE_MEASUREMENTS = 27_000  # that the smoother holds at once: 25 minutes of the paper's


@dataclass(frozen=True, slots=True)
class Tuning:
    formation: Formation
    fits: dict[str, ErrorFit]  # by kind of measurement, as `range` or, with several bands, `range on band 2`
    notes: list[str]  # what could not be learnt, and why


def tune(formation: Formation, epochs: Sequence[Epoch], truth: Poses | None, track: Track = untracked) -> Tuning:
    if len(epochs) < LEAST_EPOCHS:
        raise InputError(f"only {len(epochs)} epochs; tuning needs {LEAST_EPOCHS}, and a few minutes are better")
    time_s, notes = (np.array([epoch.time_ns for epoch in epochs]) - epochs[0].time_ns) / NS_PER_S, list[str]()
    tuned, channels, fits = formation, Channels(formation), dict[tuple[str, int], ErrorFit]()
    only = [np.where(channels.band == band, 1.0, np.nan) for band in range(channels.band_count)]
    locks = np.cumsum([epoch.lock_lost for epoch in epochs], axis=0).astype(np.int64)

    # Range less phase shows the ranges' errors with no pose, so the solution can already allow for them.
    apart_m = np.array([epoch.range_m - epoch.phase_cycles * channels.wavelength_m for epoch in epochs])
    by_clock = np.broadcast_to(channels.incidence, (*apart_m.shape, len(formation.craft)))
    for band, own in enumerate(only):
        if (measured := variogram.measure(time_s, apart_m * own, locks, by_clock)) is not None:  # a drift is a clock's
            fits[RANGE, band] = _fit(measured, RANGE, fits)
    tuned = _with_fits(tuned, fits)
    pieces = math.ceil(len(epochs) / max(_PIECE_MEASUREMENTS // len(channels), 2 * LEAST_EPOCHS))
    solution = smoothed(_generous(tuned, fits), epochs, pieces, track)
    tuned = with_causes(tuned, solution, notes)
    _require_solved(solution)
    poses, solution = solution.poses, replace(solution, estimates=[])
    best = poses if truth is None else truth.at(poses.time_ns, SAME_TIME_NS)
    errors = measurement_errors(tuned, epochs, best, solution)

    everything = errors.by_pose, errors.by_clock
    kinds = (RANGE, errors.range_m, 0 * locks), (PHASE, errors.phase_m, solution.arcs)
    for (kind, on_all_m, arc), (band, own) in itertools.product(kinds, enumerate(only)):
        if (kind, band) not in fits and np.isfinite(error_m := on_all_m * own).any():
            # Even a truth system is coarser than a phase, so it counts only where there is no channel to spare.
            measured = (
                None if kind == RANGE and truth is not None else variogram.measure(time_s, error_m, arc, *everything)
            )
            if measured is None and truth is not None:
                measured = variogram.measure(time_s, error_m, arc, errors.by_clock)
            if measured is None:
                notes.append(
                    f"the {kind}s{channels.on_band(band)} have none to spare, so their errors are left as they were; "
                    "--truth would show them"
                )
            else:
                fits[kind, band] = _fit(measured, kind, fits)
    tuned, sigma_m = _with_fits(tuned, fits), 0.0 if truth is not None else _attitude_sigma_m(tuned, poses)
    for band in range(channels.band_count):
        tuned = with_range_biases(tuned, band, errors, sigma_m, time_s[-1], notes)
        tuned = with_line_biases(tuned, band, errors, sigma_m, solution, notes)
    if any(map(formation.crafts_with, AIDS)) and any(w.needs_turning and not w.key for w in solution.warnings):
        notes.append("[motion] and the aids are left as they were, since they would only take up that error")
    else:
        tuned = with_aids(with_motion(tuned, errors, time_s), epochs, notes, track)
    named = {kind + channels.on_band(band): fit for (kind, band), fit in fits.items()}
    return Tuning(tuned, named, list(dict.fromkeys(notes)))


def _with_fits(formation: Formation, fits: dict[tuple[str, int], ErrorFit]) -> Formation:
    for (kind, band), fit in fits.items():
        values = {f"{kind}_sigma_m": max(fit.white_m, 1e-9), f"{kind}_correlated_sigma_m": fit.correlated_m}
        formation = changed_on(formation, band, **values)
        if fit.correlated_m:
            formation = changed(formation, "signal", **{f"{kind}_correlated_time_s": fit.time_s})
    return formation


def _fit(measured: Variogram, kind: str, fits: dict[tuple[str, int], ErrorFit]) -> ErrorFit:
    """The bands share a correlation time: that of the first to show one."""
    times_s = (fit.time_s for (other, _), fit in fits.items() if other == kind and fit.correlated_m)
    return variogram.fit(measured, next(times_s, None))


def _generous(formation: Formation, fits: dict[tuple[str, int], ErrorFit]) -> Formation:
    """For a first solution: what correlates the ranges may well bias them, and do the same to the phases."""
    for (_, band), ranges in fits.items():
        if ranges.correlated_m:
            signal = signal_on(formation.signal, band)
            formation = changed_on(
                formation,
                band,
                range_bias_sigma_m=max(signal.range_bias_sigma_m, ranges.correlated_m),
                phase_correlated_sigma_m=max(signal.phase_correlated_sigma_m, signal.phase_sigma_m),
            )
    return formation


def _require_solved(solution: Smoothed) -> None:
    if (solution.poses.modes != Mode.NONE).all(axis=1).sum() < LEAST_EPOCHS / 2:
        cause = next((c for estimate in reversed(solution.estimates) for c in estimate.causes.values()), "")
        raise RunError(f"too few epochs could be solved to tune on: {cause}")


def _attitude_sigma_m(formation: Formation, poses: Poses) -> float:
    """What the solution's own uncertainty puts into a difference between receivers."""
    return (
        float(np.nanmedian(np.linalg.norm(poses.fields["attitude_sigma_rad"], axis=2).max(axis=1)))
        * Model(formation).geometry.lever_m
    )
