"""A trial: a second filter, with every hypothesis free and no integer fixed, on the data as some amendment has them.

The filter that is in trouble cannot be the judge. It leaves out sound readings, and takes a sensor's error for slips.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy.special import chdtri

from aff_onboard.epoch import Epoch
from aff_onboard.estimation.algebra.robust import or_zero, robust_sigma
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS
from aff_onboard.estimation.coupled.filter import CoupledFilter
from aff_onboard.estimation.coupled.watch.amendments import Amendment
from aff_onboard.estimation.coupled.watch.evidence import Evidence
from aff_onboard.estimation.coupled.watch.findings import changed
from aff_onboard.estimation.coupled.watch.signals import lasting_phase_residual_m
from aff_onboard.estimation.coupled.watch.symptoms import residuals_last
from aff_onboard.estimation.coupled.watch.window import Window
from aff_onboard.estimation.model.model import Model, hypotheses
from aff_onboard.estimation.model.state import RATE
from aff_onboard.estimation.model.stored import Stored, prefixed, under
from aff_onboard.formation import Formation

_UNEXPLAINED = GATE_SIGMAS**2  # the chi-square of a measurement that is left out, or of an event
_MISFIT, _PASSING_FAULTS = 1.3, 8  # a chi-square may be this many times its mean, beside a few faults
_BY_CHANCE, _NOISY_PHASES = 1e-3, 1.2  # the second is 4 sigma, for a window of the paper's 4 spare phases
_EVENTS = ("slip", "manoeuvre", "reset")


class Trial(Stored):
    STORED: ClassVar = {key: key for key in ("chi_square", "redundancy", "epochs", "unbroken")}

    def __init__(
        self, formation: Formation, navigated: bool, amendment: Amendment | None = None, of_forces: bool = False
    ) -> None:
        """Once it is `navigated`, the file's orbit no longer matters. A trial `of_forces` frees only theirs: they show
        in millimetres, which the bearings' curvature hides once the sensors are free.
        """
        self.amendment = amendment
        self.file = Model(changed(formation, amendment.changes if amendment else {}))
        declared = hypotheses(self.file.formation, of_forces)
        self.hypotheses = [each for each in declared if not (navigated and each.key == "orbit")]
        freeing = {key: value for each in declared for key, value in each.freed_by.items()}
        self.filter = CoupledFilter(changed(self.file.formation, freeing), fixes=False)
        self.window = Window(self.filter.model.geometry)
        self.chi_square, self.redundancy, self.epochs = 0.0, 0.0, 0
        self.unbroken = np.ones(len(self.file.channels), dtype=bool)

    def save(self) -> dict[str, Any]:
        return super().save() | self.window.save() | prefixed("filter", self.filter.save())

    def restore(self, stored: Mapping[str, Any]) -> None:
        super().restore(stored)
        self.window.restore(stored)
        self.filter.restore(under("filter", stored))

    def unseen(self, epochs: Sequence[Epoch]) -> list[Epoch]:
        last_ns = self.filter.time_ns if self.epochs else None
        return [epoch for epoch in epochs if last_ns is None or epoch.time_ns > last_ns]

    def step(self, epoch: Epoch) -> None:
        if self.amendment is not None:
            epoch = self.amendment.mended(epoch, self.file.channels)
        tracked = self.filter.belief.ambiguities.tracked
        estimate, trace = self.filter.step(epoch), self.filter.trace
        self.window.add(epoch, trace, estimate.events)
        unexplained = np.count_nonzero(np.isfinite(epoch.range_m) & ~estimate.used[0])
        unexplained += sum(event.kind in _EVENTS for event in estimate.events) + 3 * self.window.aids_left_out()
        self.chi_square += _UNEXPLAINED * float(unexplained) + (trace.fit.solution.chi_square if trace else 0.0)
        self.epochs += 1
        if trace is not None:
            self.redundancy += float(
                trace.fit.solution.used.sum() - trace.belief.columns[RATE].stop - trace.opened.sum()
            )
            self.unbroken = self.unbroken & ~(trace.opened & tracked & ~epoch.lock_lost)

    @property
    def fits(self) -> bool:
        """Whether all the hypotheses together explain the data. If not, the cause is none of them."""
        # Noisy aids or phases hardly show in the total, and would pass for a drift or a survey error.
        series = self.window.series()
        aids = series.scores[:, 2 * (self.file.freedom.size + len(self.file.channels)) :]
        squares, counts = np.square(or_zero(aids)).sum(axis=0), np.isfinite(aids).sum(axis=0)
        lasts = residuals_last(series, self.file) or lasting_phase_residual_m(series, of_a_trial=True) > 0
        is_noisy = (squares > _MISFIT * chdtri(np.maximum(counts, 1), _BY_CHANCE)).any()
        is_noisy |= robust_sigma(series.residual_m[1] / series.sigma_m[1]) > _NOISY_PHASES
        return not (is_noisy or lasts) and self.chi_square < _MISFIT * self.redundancy + _PASSING_FAULTS * _UNEXPLAINED

    def evidence(self) -> Evidence | None:
        """None while it has no solution."""
        trace = self.filter.trace
        return None if trace is None else Evidence(trace.belief, self.file, self.hypotheses, self.unbroken)
