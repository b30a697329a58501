"""The default estimator: the coupled filter, under a watch on the formation file that it was given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.epoch import Epoch
from aff_onboard.estimate import Estimate, Event
from aff_onboard.estimation.coupled.filter import CoupledFilter
from aff_onboard.estimation.coupled.watch.watch import FileWatch
from aff_onboard.estimation.integers.resolution import Resolver
from aff_onboard.estimation.waiting.wait import Wait
from aff_onboard.formation import Formation


class CoupledEstimator:
    name = "coupled"

    def __init__(self, formation: Formation, covariance: bool = False) -> None:
        self.formation = formation
        self.filter = CoupledFilter(formation, covariance)
        self._watch = FileWatch(self.filter.model)
        self._wait = Wait(self.filter.model.geometry)
        self.time_ns: int | None = None

    def step(self, epoch: Epoch) -> Estimate:
        """Take one epoch, later than the last, and return the estimate at its time."""
        epoch.require_after(self.time_ns)
        last_ns, self.time_ns = self.time_ns, epoch.time_ns
        estimate = self.filter.step(self._watch.corrected(epoch))
        if self._watch.changes_the_model(epoch, estimate, self.filter):
            self.filter = self.filter.successor(self._watch.working_formation(), last_ns)
            self._wait = Wait(self.filter.model.geometry)
            estimate = self.filter.step(self._watch.corrected(epoch))
            estimate.events.insert(0, Event("reset", "", self._watch.change()))
        elif self._watch.widened_a_prior:
            self.filter = self.filter.with_wider_priors(self._watch.working_formation())
        estimate = self._watch.annotated(estimate)
        if estimate.causes:
            estimate.bearings = self.filter.bearings(epoch)
        estimate.waiting_for = self._wait.explain(epoch, estimate, self._shortfalls)
        return estimate

    def resume(self) -> None:
        self.filter.resume()

    def save(self) -> dict[str, Any]:
        return self.filter.save() | self._watch.save() | self._wait.save()

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._watch.restore(stored)
        if (working := self._watch.working_formation()) != self.formation:
            self.filter = self.filter.successor(working, None)
            self._wait = Wait(self.filter.model.geometry)
        self.filter.restore(stored)
        self._wait.restore(stored)
        self.time_ns = self.filter.time_ns

    def _shortfalls(self) -> Floats:
        trace = self.filter.trace
        if trace is None or not len(trace.belief.ambiguities.open):
            return np.full(len(self.formation.craft), np.inf)
        return Resolver(self.filter.model.geometry).shortfalls(trace.belief.ambiguities, trace.belief.float_solution())
