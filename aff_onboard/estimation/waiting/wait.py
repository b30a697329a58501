"""Finding each craft's `waiting_for`, from an epoch and the estimate that was made of it."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats, Mask, every, some
from aff_onboard.channels import key_on
from aff_onboard.epoch import Epoch
from aff_onboard.estimate import Estimate, Mode
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.terms.line_bias import FREE_SIGMA_CYCLES, are_free
from aff_onboard.estimation.waiting import wording
from aff_onboard.estimation.waiting.forecast import Forecast

_FLOORS = ("range_bias_sigma_m", "range_correlated_sigma_m", "phase_correlated_sigma_m", "antenna_sigma_m")
_BEGINNING_EPOCHS = 3  # a phase counts from its second epoch, or its third if the start is made again
_RESTING_INTERVALS = 2.5  # a slower receiver is between its own epochs for no longer


@dataclass(slots=True)
class _Craft:
    """Since it was last fixed."""

    forecast: Forecast = field(default_factory=Forecast)
    text: str = ""
    silent_s: float = math.inf
    interval_s: float = 0.0  # between its receivers' last two epochs
    unused_epochs: float = 0  # in a row, with phases measured and none used


class Wait:
    def __init__(self, geometry: Geometry, floors: Collection[str] = _FLOORS, learns_line_biases: bool = True) -> None:
        """`floors` are the keys of `signal` for the lasting errors that the estimator models."""
        formation, self._channels = geometry.formation, geometry.channels
        self._floors = [
            key_on(band, key)
            for band, own in enumerate((formation.signal, *formation.signal.more_bands))
            for key in floors
            if getattr(own, key, None)
        ]
        self._free, self._learns_line_biases = are_free(formation), learns_line_biases
        self._without_integers = {
            craft: (wording.NO_RECEIVERS, wording.ONE_RECEIVER, wording.NO_TRANSMITTER)[min(len(own.receivers), 2)]
            for craft, own in enumerate(formation.craft.values())
            if len(own.receivers) < 2 or not self._channels.count_at[craft]
        }
        self._crafts: dict[int, _Craft] = {}
        self._time_ns: int | None = None
        self._held_back = False

    def explain(self, epoch: Epoch, estimate: Estimate, shortfalls: Callable[[], Floats]) -> dict[int, str]:
        """By craft. `shortfalls` gives the resolver's, and is asked only every few epochs."""
        last_ns, self._time_ns, modes = self._time_ns, epoch.time_ns, estimate.modes
        if modes.count(Mode.FIXED) == len(modes):
            self._crafts, self._held_back = {}, False
            return {}
        dt_s = 0.0 if last_ns is None else (epoch.time_ns - last_ns) / NS_PER_S
        self._note_events(estimate)
        texts, once = {}, _once(shortfalls)
        for craft, mode in enumerate(modes):
            if mode is Mode.FIXED:
                self._crafts.pop(craft, None)
                continue
            text = self._without_integers.get(craft) or self._follow(craft, epoch, estimate, dt_s, once)
            if mode is Mode.RANGE or mode is Mode.FLOAT:
                texts[craft] = text
        return texts

    def save(self) -> dict[str, Any]:
        crafts = self._crafts
        rows = [(i, c.silent_s, c.interval_s, c.unused_epochs, *astuple(c.forecast)) for i, c in crafts.items()]
        return {
            "waiting_ns": self._time_ns,
            "waiting_held_back": self._held_back,
            "waiting_rows": np.array(rows, dtype=float),
            "waiting_texts": "\n".join(craft.text for craft in crafts.values()),
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        if "waiting_rows" in stored:
            self._time_ns, self._held_back = stored["waiting_ns"], stored["waiting_held_back"]
            rows = zip(stored["waiting_rows"].tolist(), stored["waiting_texts"].split("\n"), strict=False)
            self._crafts = {int(row[0]): _Craft(Forecast(*row[4:]), text, *row[1:4]) for row, text in rows}

    def _note_events(self, estimate: Estimate) -> None:
        for event in estimate.events:
            if event.kind in ("unfixed", "fix"):
                self._held_back = event.kind == "unfixed"
                for own in self._crafts.values():  # either shows that the last sample is out of date
                    own.forecast.due_epoch = 0
            elif event.kind == "reset":
                for craft, own in self._crafts.items():
                    if event.craft in ("", self._channels.names[craft]):
                        own.forecast = Forecast()

    def _follow(
        self, craft: int, epoch: Epoch, estimate: Estimate, dt_s: float, shortfalls: Callable[[], Floats]
    ) -> str:
        state, own = self._crafts.get(craft) or _Craft(), self._channels.received_by[craft]
        self._crafts[craft], heard = state, np.isfinite(epoch.phase_cycles[own])
        state.silent_s += dt_s
        if not some(heard) and not some(np.isfinite(epoch.range_m[own])):
            if state.silent_s > _RESTING_INTERVALS * state.interval_s:
                state.text = wording.NOTHING_MEASURED
            return state.text
        since_s, state.silent_s = state.silent_s if state.silent_s < math.inf else dt_s, 0.0
        # An outage is no interval: it may only grow step by step.
        state.interval_s = min(since_s, _RESTING_INTERVALS * state.interval_s or since_s)
        if not some(heard):
            state.forecast, state.unused_epochs, state.text = Forecast(), 0, wording.NO_PHASE
            return state.text
        # The first epoch of all has no interval, and counts for as much as the second.
        state.forecast.count_epoch(since_s if state.forecast.age_s else since_s * (1 + state.forecast.epochs))
        if some(estimate.used[1, own]):
            state.unused_epochs, state.text = 0, self._with_phases(craft, state.forecast, heard, estimate, shortfalls)
        else:
            state.unused_epochs = 0 if estimate.modes[craft] is Mode.NONE else state.unused_epochs + 1
            lasting = wording.LOSING_LOCK if some(epoch.lock_lost[own]) else wording.NOT_TAKEN_UP
            state.text = wording.JUST_BEGUN if state.unused_epochs <= _BEGINNING_EPOCHS else lasting
        return state.text

    def _with_phases(
        self, craft: int, forecast: Forecast, heard: Mask, estimate: Estimate, shortfalls: Callable[[], Floats]
    ) -> str:
        own, sigma_cycles = self._channels.received_by[craft], estimate.integer_sigma_cycles[craft]
        if self._free and not self._learns_line_biases:
            return wording.NEVER_WITH_FREE_BIASES
        missing: list[str] = []
        if not every(used := estimate.used[1, own]):
            if left_out := self._labels(own, heard & ~used):
                return wording.left_out(left_out)
            missing = self._labels(own, ~heard)
            if not sigma_cycles:  # no integer is open, so no wait would help
                return wording.too_few_phases(missing)
        if self._free and sigma_cycles > FREE_SIGMA_CYCLES / 10:
            return wording.also_missing(wording.FREE_BIASES, missing)
        if forecast.is_due:
            forecast.add(float(shortfalls()[craft]), bool(self._floors))
        if forecast.shortfall > 1:
            text = wording.unsure(forecast, self._floors)
        elif self._held_back:
            text = wording.HELD_BACK
        else:
            text = wording.CONTRADICTED if estimate.warnings else wording.NO_CANDIDATE
        return wording.also_missing(text, missing)

    def _labels(self, own: slice, chosen: Mask) -> list[str]:
        return [self._channels.label(own.start + c) for c in np.flatnonzero(chosen)]


def _once(work: Callable[[], Floats]) -> Callable[[], Floats]:
    done: list[Floats] = []

    def result() -> Floats:
        if not done:
            done.append(work())
        return done[0]

    return result
