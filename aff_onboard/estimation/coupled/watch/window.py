"""The last epochs' measurements, and what the filter made of them."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats, Mask
from aff_onboard.epoch import QUATERNION, Epoch
from aff_onboard.estimate import Event
from aff_onboard.estimation.coupled.account import Trace
from aff_onboard.estimation.model.geometry import Geometry

EPOCHS = 64  # long enough to tell a correlated error from white, and short enough to see a change soon
_KEYS = tuple(
    f"window_{name}" for name in ("time_ns", "measured", "sigma_m", "score", "weight_m", "used", "opened", "aids")
)


@dataclass(frozen=True, slots=True)
class Series:
    """Arrays of (epoch, channel), NaN where there is none. Sigmas and residuals have the ranges', then the phases'."""

    time_s: Floats  # from the first epoch
    range_m: Floats
    phase_m: Floats
    sigma_m: Floats  # as the file or the packet declares
    residual_m: Floats  # scaled to the size of the measurement's own error, most of which the estimate absorbs
    broken: Mask  # the phase may have slipped since the epoch before
    quaternion_xyzw: Floats  # (epoch, craft, 4)
    aids_left_out: Mask  # (epoch, star tracker or gyro, craft)


class Window:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._epochs: deque[tuple[Any, ...]] = deque(maxlen=EPOCHS)
        nothing = np.zeros(geometry.nominal_sigma_m.shape)
        self._no_aids = np.hstack(
            [np.full((geometry.freedom.craft_count, 4), np.nan), np.zeros((geometry.freedom.craft_count, 2))]
        )
        self._unsolved = nothing, nothing, nothing > 0, nothing[0] > 0

    def __len__(self) -> int:
        return len(self._epochs)

    def add(self, epoch: Epoch, trace: Trace | None, events: list[Event]) -> None:
        made = self._unsolved
        if trace is not None and trace.fit.problem.coasted:
            made = trace.fit.score, trace.fit.sigma_m, trace.fit.used, trace.opened
        measured = np.array((epoch.range_m, epoch.phase_cycles, epoch.lock_lost))
        self._epochs.append(
            (
                epoch.time_ns,
                measured,
                epoch.sigmas_m(self._geometry.nominal_sigma_m),
                *made,
                self._aids(epoch, events) if epoch.others else self._no_aids,
            )
        )

    def _aids(self, epoch: Epoch, events: list[Event]) -> Floats:
        """For each craft: its quaternion, and whether its tracker and its gyro were left out."""
        aids = self._no_aids.copy()
        aids[:, :4] = epoch.others.get(QUATERNION, np.nan)
        for event in events:
            if event.kind in ("outlier", "frozen") and (source := event.cause.partition(":")[0]) in (
                "star tracker",
                "gyro",
            ):
                aids[self._geometry.channels.names.index(event.craft), 4 + (source == "gyro")] = 1
        return aids

    def forget_residuals(self) -> None:
        """They were another model's."""
        self._epochs = deque(((*epoch[:3], *self._unsolved[:3], *epoch[-2:]) for epoch in self._epochs), EPOCHS)

    def series(self) -> Series:
        time_ns, measured, sigma_m, score, weight_m, used, opened, aids = self.save().values()
        return Series(
            (time_ns - time_ns[0]) / NS_PER_S,
            measured[:, 0],
            measured[:, 1] * self._geometry.formation.signal.wavelength_m,
            sigma_m.swapaxes(0, 1),
            np.where(used, score * weight_m, np.nan).swapaxes(0, 1),
            opened | (measured[:, 2] > 0),
            aids[..., :4],
            aids[..., 4:].swapaxes(1, 2) > 0,
        )

    def save(self) -> dict[str, Any]:
        return dict(zip(_KEYS, map(np.array, zip(*self._epochs, strict=True)), strict=False))

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._epochs = deque(zip(*(stored.get(key, ()) for key in _KEYS), strict=True), EPOCHS)
