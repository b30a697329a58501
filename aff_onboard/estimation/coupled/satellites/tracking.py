"""The satellites' channels from one epoch to the next: their arcs, their lasting errors and their weights."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aff_onboard.arrays import NS_PER_S, Mask, some
from aff_onboard.estimate import Event
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.satellites.antennas import Antennas
from aff_onboard.estimation.coupled.satellites.arcs import SatelliteArcs
from aff_onboard.estimation.coupled.satellites.errors import LastingErrors
from aff_onboard.estimation.coupled.satellites.fixing import Fix
from aff_onboard.estimation.coupled.satellites.noise import NoiseScales
from aff_onboard.estimation.coupled.satellites.place import OwnPlace
from aff_onboard.estimation.coupled.satellites.view import Shared, View, sky_of
from aff_onboard.estimation.model.model import Model
from aff_onboard.satellites import Sightings, antenna_numbers, channel_numbers, label

_LONGEST_SILENCE_NS = 120 * NS_PER_S  # of a whole receiver, whose flags were not seen meanwhile


class Tracking:
    view: View  # these three are of the epoch in hand
    shared: Shared
    opened: Mask  # the view's phases that begin an arc

    def __init__(self, model: Model, antennas: Antennas, noise: NoiseScales) -> None:
        self._formation, self._antennas, self._noise = model.formation, antennas, noise
        self.arcs, self.errors = SatelliteArcs.none(), LastingErrors(model, antennas.count)

    def save(self) -> dict[str, Any]:
        return self.arcs.save() | self.errors.save()

    def restore(self, stored: Mapping[str, Any]) -> None:
        self.arcs = SatelliteArcs.restored(stored)
        self.errors.restore(stored)

    def follow(self, belief: Belief, view: View, reported: Sightings, time_ns: int) -> tuple[Belief, list[Event]]:
        """An arc ends when its receiver says so, or reports without it."""
        self.view, self.shared, self._time_ns = view, Shared.of(view), time_ns
        arcs, flagged = self.arcs, view.sightings["lock_lost"]
        arc = arcs.find(view.channel)
        kept = np.zeros(len(arcs.channel), dtype=bool)
        kept[arc[(arc >= 0) & np.isfinite(view.sightings["phase_cycles"]) & ~flagged]] = True
        ended = time_ns - arcs.heard_ns > _LONGEST_SILENCE_NS
        if some(~kept):
            ended |= ~kept & np.isin(antenna_numbers(arcs.channel), antenna_numbers(channel_numbers(reported)))
        self.arcs = arcs.heard(kept, time_ns)
        self.opened, self.validated_before = np.zeros(len(arc), dtype=bool), self.validated()
        belief = self.errors.follow(belief, view.sightings["satellite"][self.shared.rows], self.shared.signal, time_ns)
        return self._renewed(belief, ended), self.events("slip", flagged & (arc >= 0), "lock lost")

    def reopen(self, belief: Belief, chosen: Mask) -> Belief:
        """Give these of the view's phases new arcs."""
        return self._renewed(belief, np.isin(self.arcs.channel, self.view.channel[chosen]))

    def hold(self, belief: Belief, fix: Fix) -> Belief:
        arcs, belief = self.arcs.regrown(belief, fix.order)
        self.arcs, belief = arcs.holding(belief, fix.arcs, fix.integers)
        return belief

    def with_sky(self, belief: Belief, own: OwnPlace, oriented: Mask) -> Belief:
        """Ready for an update."""
        sky, signals = None, self._formation.satellites
        if len(self.shared.rows):
            parts = self.view, self.shared, self.arcs, self.errors, self._antennas
            sky = sky_of(*parts, own, oriented, signals, self._noise.factors)
        return replace(belief, state=replace(belief.state, sky=sky))

    def validated(self) -> Mask:
        """For each of the view's phases."""
        return np.asarray(np.append(self.arcs.validated, False)[self.arcs.find(self.view.channel)])

    def on_old_loops(self, chosen: Mask, used: Mask) -> Mask:
        """Of these phases, those whose past counts: they close a loop with others that were used and are not new."""
        if not some(chosen := chosen & ~self.opened):
            return chosen
        old = np.isin(self.arcs.channel, self.view.channel[used & ~self.opened])
        return chosen & np.isin(self.view.channel, self.arcs.channel[self.arcs.on_loops(old)])

    def release_strained(self, posterior: Belief) -> tuple[Belief, list[Event]]:
        """A phase that drifts off its integer passes the gate, since its lasting error takes up the drift."""
        phases = self.errors.phases
        size = np.abs(posterior.state.biases[phases.name]).reshape(len(phases.keys), phases.width)
        if not some(strained := size.max(axis=1, initial=0.0) > GATE_SIGMAS):
            return posterior, []
        chosen = np.isin(self.view.signal, phases.keys[strained])
        self.arcs, posterior = self.arcs.without(posterior, np.isin(self.arcs.channel, self.view.channel[chosen]))
        return phases.keeping(posterior, ~strained), self.events("slip", chosen, "has drifted off its integer")

    def events(self, kind: str, chosen: Mask, cause: str) -> list[Event]:
        names = self._formation.names
        sightings = self.view.sightings[chosen] if some(chosen) else ()
        return [Event(kind, names[each["craft"]], f"{label(names, each)}: {cause}") for each in sightings]

    def _renewed(self, belief: Belief, ended: Mask) -> Belief:
        arcs, belief = self.arcs.without(belief, ended)
        view, phased = self.view, np.isfinite(self.view.sightings["phase_cycles"])
        if some(new := phased & (arcs.find(view.channel) < 0)):
            arcs, belief = arcs.adding(belief, view.channel[phased], view.cycles[phased], self._time_ns)
        self.arcs, self.opened = arcs, self.opened | new
        return belief
