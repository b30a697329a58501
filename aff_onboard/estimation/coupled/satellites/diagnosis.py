"""When an epoch with satellites does not fit: was it noise, slips, an aid, or a manoeuvre?

What still fails the gate when the craft may have gone anywhere is the measurements' own fault. The rest is put down to
the gentlest manoeuvre that explains it; and, if slips or an aid would explain it too, to those as well.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from aff_onboard.arrays import Floats, Mask, some
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS
from aff_onboard.estimation.coupled.faults.manoeuvres import ORDINARY_SIGMAS, STRAYS
from aff_onboard.estimation.coupled.satellites.noise import PHASES, RANGES
from aff_onboard.estimation.coupled.satellites.view import Shared, View
from aff_onboard.estimation.coupled.update import Fit
from aff_onboard.estimation.model.measurements.satellites import Satellites
from aff_onboard.estimation.model.motion import straying_m_s2

_FEW_SATELLITES = 2  # more slips at once may pass for other slips and a move
_FEW_RANGES_SHARE = 0.3
_LEAST_SLIP_CYCLES = 0.25  # a phase that is off by less is an outlier, and keeps its arc
_OFF_A_HALF_CYCLES = 0.15
_CHECKED_SIGMAS = GATE_SIGMAS + 2  # a slip of this size passes the gate 2 times in 100


class Outcome:
    """What a fit made of the satellites' channels. Arrays have a row for the view's ranges and one for its phases."""

    def __init__(self, fit: Fit, view: View, shared: Shared) -> None:
        self.fit, self._view, self._shared = fit, view, shared
        self.used, self.rejected = np.zeros((2, 2, len(view.channel)), dtype=bool)
        if (sky := fit.point.state.sky) is not None:
            self.used[:, shared.rows] = fit.solution.used[fit.rows[Satellites.name]].reshape(2, -1)
            self.rejected[:, shared.rows] = np.isfinite(sky.measured_m).reshape(2, -1)
            self.rejected &= ~self.used
        self.doubts_aids = any(some(rows) for name, rows in fit.others_rejected.items() if name != Satellites.name)

    @property
    def is_routine(self) -> bool:
        """Nothing is amiss but a few range outliers."""
        return self.is_sound and not (some(self.rejected[1]) or some(self.fit.rejected[1]) or self.doubts_aids)

    @property
    def is_sound(self) -> bool:
        """Nor that, but perhaps some phases and aids too."""
        return self.fit.converged and self.fit.obeys_motion() and not self.rejects_many_ranges

    @property
    def rejects_many_ranges(self) -> bool:
        return bool(
            np.count_nonzero(self.rejected[0]) > _FEW_RANGES_SHARE * np.count_nonzero(self.used[0] | self.rejected[0])
        )

    @property
    def faults(self) -> int:
        """Beside the ranges'."""
        aids = sum(some(rows) for name, rows in self.fit.others_rejected.items() if name != Satellites.name)
        return int(np.count_nonzero(self.rejected[1]) + np.count_nonzero(self.fit.rejected[1]) + aids)

    def residuals_m(self) -> Floats:
        """About the mean of the antennas that have the signal; NaN where it was not offered."""
        residual_m, by_signal = np.full(self.used.shape, np.nan), self._shared.by_signal
        if (sky := self.fit.point.state.sky) is not None:
            offered = (self.used | self.rejected)[:, self._shared.rows]
            own_m = (self.fit.solution.residual[self.fit.rows[Satellites.name]] * sky.sigma_m).reshape(2, -1) * offered
            own_m -= (own_m @ by_signal / np.maximum(offered @ by_signal, 1)) @ by_signal.T
            residual_m[:, self._shared.rows] = np.where(offered, own_m, np.nan)
        return residual_m

    def jumps_cycles(self) -> Floats:
        """For each rejected phase, how far its signal's antennas disagree; 0 for the others."""
        view, residual_m = self._view, self.residuals_m()[1]
        apart_m = np.where(view.signal[:, None] == view.signal, np.abs(residual_m[:, None] - residual_m), 0.0)
        return np.asarray(np.fmax.reduce(apart_m, axis=1, initial=0.0) / view.wavelength_m * self.rejected[1])

    def slipped(self) -> Mask:
        return np.asarray(self.jumps_cycles() > _LEAST_SLIP_CYCLES) if some(self.rejected[1]) else self.rejected[1]

    def satellites_in(self, chosen: Mask) -> int:
        return len(set(self._view.sightings["satellite"][chosen].tolist()))

    def names_its_slips(self) -> bool:
        """Whether they are few enough, and near enough to half cycles, for the other phases to be trusted."""
        slipped = self.slipped()
        off_cycles = np.abs((self.jumps_cycles()[slipped] + 0.25) % 0.5 - 0.25)
        count = self.satellites_in(slipped)
        return count <= 1 or (count <= _FEW_SATELLITES and bool(off_cycles.max() < _OFF_A_HALF_CYCLES))

    def unchecked(self) -> Mask:
        """The phases on which a cycle's slip could have passed the gate: on one band, or on all of a satellite's.

        The second is much the harder to see, since the bands then agree but for what the ionosphere could do.
        """
        unchecked, rows = np.zeros(self.used.shape[1], dtype=bool), self._shared.rows
        if (sky := self.fit.point.state.sky) is None:
            return unchecked
        view, solution, block = self._view, self.fit.solution, self.fit.rows[Satellites.name]
        phases = slice(block.start + len(rows), block.stop)
        cycle = view.wavelength_m[rows] / sky.sigma_m[len(rows) :] * self.used[1, rows]  # in each phase's sigmas
        satellite, antenna = view.sightings["satellite"][rows], view.antenna[rows]
        together = ((satellite[:, None] == satellite) & (antenna[:, None] == antenna)) * cycle
        absorbed = together.dot(solution.influence[phases])
        of_all_bands = np.vecdot(together, together) - np.vecdot(absorbed, absorbed)
        jumped = np.abs(together.dot(solution.residual[phases])) > of_all_bands / 2
        unchecked[rows] = jumped | (np.minimum(cycle**2 * solution.variance[phases], of_all_bands) < _CHECKED_SIGMAS**2)
        return np.asarray(unchecked & self.used[1])


@dataclass(frozen=True, slots=True)
class Diagnosis:
    manoeuvre_m_s2: float
    slipped: Mask  # of the view's phases
    slipped_radio: Mask
    faulty_aids: dict[str, Mask]
    named: bool = True  # else every phase is taken to have slipped


def diagnose(
    first: Outcome, refit: Callable[[float], Outcome], present_m_s2: float, wavelength_m: float
) -> Diagnosis | int:
    """Or else which noise, `RANGES` or `PHASES`, is larger than its sigma."""
    refit, per_stray = cache(refit), straying_m_s2(wavelength_m, first.fit.problem.transition.dt_s)
    levels = [stray * per_stray for stray in STRAYS if stray * per_stray > present_m_s2]
    loose = refit(levels[-1]) if levels else first
    if loose.rejects_many_ranges:
        return RANGES
    if loose.satellites_in(loose.rejected[1]) > _FEW_SATELLITES and not some(loose.slipped()):
        return PHASES

    def explains(trial: Outcome) -> bool:
        return trial.is_sound and trial.faults <= loose.faults and trial.fit.moves_within(ORDINARY_SIGMAS)

    level, best = present_m_s2, first
    if not (first.is_sound and first.faults <= loose.faults) and levels:
        level = next((level for level in levels if explains(refit(level))), levels[-1])
        best = refit(level)
    slipped, aids = best.slipped(), best.fit.others_rejected
    if first.is_sound and first.names_its_slips():
        slipped = slipped | first.slipped()
        aids = {name: rows | first.fit.others_rejected[name] for name, rows in aids.items()}
    radio = best.fit.rejected[1] | first.fit.rejected[1]
    if radio.sum() > 1:  # a link's slip and a move look alike to it, and the satellites bring its integers back
        radio = radio | first.fit.used[1]
    named = best.names_its_slips()
    aids = {name: rows for name, rows in aids.items() if name != Satellites.name}
    return Diagnosis(level, slipped if named else first.used[1] | first.rejected[1], radio, aids, named)
