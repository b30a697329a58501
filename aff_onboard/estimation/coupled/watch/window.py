"""The last epochs' measurements, and what a filter made of them."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats, Mask
from aff_onboard.epoch import QUATERNION, Epoch
from aff_onboard.estimate import Event
from aff_onboard.estimation.coupled.account import Trace
from aff_onboard.estimation.model.declarations import PHASE, RANGE
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.stored import prefixed, under

EPOCHS = 64  # long enough to tell a correlated error from white, and short enough to see a change soon
SENSORS = ("star_tracker", "gyro", "navigation")  # whose readings may be left out
_SOURCES = {sensor.replace("_", " "): place for place, sensor in enumerate(SENSORS)}  # as events call them


@dataclass(frozen=True, slots=True)
class Series:
    """Arrays of (epoch, channel), NaN where there is none. Sigmas and residuals have the ranges', then the phases'."""

    time_s: Floats  # from the first epoch
    range_m: Floats
    phase_m: Floats
    sigma_m: Floats  # as the file or the packet declares
    residual_m: Floats  # scaled to the size of the measurement's own error, most of which the estimate absorbs
    broken: Mask  # the phase may have slipped since the epoch before
    scores: Floats  # (epoch, row): each residual over its sigma, of the motion model and every measurement
    aids_left_out: Mask  # (epoch, kind of sensor, craft)
    manoeuvring: Mask  # for each epoch

    def only(self, channels: Mask) -> "Series":
        """As if the other channels had not been measured."""
        kept = np.where(channels, 1.0, np.nan)
        return replace(
            self, range_m=self.range_m * kept, phase_m=self.phase_m * kept, residual_m=self.residual_m * kept
        )


class _Entry(NamedTuple):
    epoch: Epoch
    score: Floats  # of every row that the filter has; empty without a solution
    used: Mask
    weight_m: Floats
    opened: Mask
    left_out: Mask
    manoeuvring: bool


class Window:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._entries: deque[_Entry] = deque(maxlen=EPOCHS)
        self._none_left_out = np.zeros((len(SENSORS), geometry.freedom.craft_count), dtype=bool)
        self._unsolved = np.zeros(0), np.zeros(0, dtype=bool), np.zeros(geometry.nominal_sigma_m.shape)
        self._none_opened = np.zeros(len(geometry.channels), dtype=bool)
        first = 2 * geometry.freedom.size  # the motion model's rows come before the radio's
        self._radio = slice(first, first + geometry.nominal_sigma_m.size)

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def epochs(self) -> list[Epoch]:
        return [entry.epoch for entry in self._entries]

    def add(self, epoch: Epoch, trace: Trace | None, events: list[Event]) -> None:
        left_out = self._left_out(events) if events and epoch.others else self._none_left_out
        if trace is None or not trace.fit.problem.coasted:
            self._entries.append(_Entry(epoch.copy(), *self._unsolved, self._none_opened, left_out, False))
            return
        fit = trace.fit
        assert (fit.rows[RANGE].start, fit.rows[PHASE].stop) == (self._radio.start, self._radio.stop)
        made = fit.solution.score, fit.solution.used, fit.sigma_m, trace.opened
        self._entries.append(_Entry(epoch.copy(), *made, left_out, fit.problem.transition.manoeuvring))

    def _left_out(self, events: list[Event]) -> Mask:
        left_out = self._none_left_out.copy()
        for event in events:
            if event.kind in ("outlier", "frozen") and (source := event.cause.partition(":")[0]) in _SOURCES:
                left_out[_SOURCES[source], self._geometry.channels.names.index(event.craft)] = True
        return left_out

    def aids_left_out(self) -> int:
        """At the last epoch."""
        return int(self._entries[-1].left_out.sum())

    def forget_residuals(self) -> None:
        """They were another model's."""
        entries = (_Entry(e.epoch, *self._unsolved, e.opened, self._none_left_out, False) for e in self._entries)
        self._entries = deque(entries, EPOCHS)

    def series(self) -> Series:
        epochs, scores, geometry = self.epochs, self._scores(), self._geometry
        weight_m = np.array([entry.weight_m for entry in self._entries])
        return Series(
            np.array([epoch.time_ns - epochs[0].time_ns for epoch in epochs]) / NS_PER_S,
            np.array([epoch.range_m for epoch in epochs]),
            np.array([epoch.phase_cycles for epoch in epochs]) * geometry.channels.wavelength_m,
            np.array([epoch.sigmas_m(geometry.nominal_sigma_m) for epoch in epochs]).swapaxes(0, 1),
            (scores[:, self._radio].reshape(weight_m.shape) * weight_m).swapaxes(0, 1),
            np.array([entry.opened | entry.epoch.lock_lost for entry in self._entries]),
            scores,
            np.array([entry.left_out for entry in self._entries]),
            np.array([entry.manoeuvring for entry in self._entries]),
        )

    def _scores(self) -> Floats:
        scores = np.full((len(self), max(self._radio.stop, *(len(entry.score) for entry in self._entries))), np.nan)
        for row, entry in zip(scores, self._entries, strict=True):
            np.copyto(row[: len(entry.score)], entry.score, where=entry.used)
        return scores

    def save(self) -> dict[str, Any]:
        if not (epochs := self.epochs):
            return {}
        shapes = {key: value for epoch in epochs for key, value in epoch.others.items()}
        others = {key: np.array([e.others.get(key, np.nan * like) for e in epochs]) for key, like in shapes.items()}
        saved = {key: np.array([getattr(entry, key) for entry in self._entries]) for key in _Entry._fields[3:]}
        saved |= {"rows": np.array([epoch.rows() for epoch in epochs]), "scores": self._scores()}
        saved |= {f"has {key}": np.array([key in epoch.others for epoch in epochs]) for key in others}
        saved["time_ns"] = np.array([epoch.time_ns for epoch in epochs])
        return prefixed("window", saved | prefixed("other", others))

    def restore(self, stored: Mapping[str, Any]) -> None:
        own = self._migrated(stored) if "window_time_ns" in stored else under("window", stored)
        self._entries.clear()
        for k, time_ns in enumerate(own.get("time_ns", ())):
            others = {key: values[k] for key, values in under("other", own).items() if own[f"has {key}"][k]}
            epoch, score = replace(Epoch.from_rows(int(time_ns), own["rows"][k]), others=others), own["scores"][k]
            self._entries.append(_Entry(epoch, score, np.isfinite(score), *(own[key][k] for key in _Entry._fields[3:])))

    def _migrated(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """As a window was first stored: with the radio's scores alone, and of the aids only the quaternions."""
        old = {key.removeprefix("window_"): value for key, value in stored.items()}
        count, measured, aids = len(old["time_ns"]), old["measured"], old["aids"]
        scores = np.full((count, self._radio.stop), np.nan)
        scores[:, self._radio] = np.where(old["used"], old["score"], np.nan).reshape(count, -1)
        left_out = np.zeros((count, *self._none_left_out.shape), dtype=bool)
        left_out[:, :2] = aids[..., 4:].swapaxes(1, 2) > 0
        sigma_m = np.where(old["sigma_m"] == self._geometry.nominal_sigma_m, np.nan, old["sigma_m"])
        return {key: old[key] for key in ("time_ns", "weight_m", "opened")} | {
            "rows": np.hstack([measured[:, :2], sigma_m, np.nan * measured[:, :1], measured[:, 2:]]),
            "scores": scores,
            "left_out": left_out,
            "manoeuvring": np.zeros(count, dtype=bool),
            f"other/{QUATERNION}": aids[..., :4],
            f"has {QUATERNION}": np.isfinite(aids[..., 0]).any(axis=1),
        }
