"""The receivers' tracking loops: what faults and weak signals do to sound measurements."""

from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.epoch import Epoch
from simulator.faults.kinds import Fault


@dataclass(slots=True, eq=False)
class _Running:
    fault: Fault
    channels: Mask
    started: bool = False
    held: Floats | None = None  # the values that a frozen channel repeats


class Tracking:
    def __init__(self, count: int, random: np.random.Generator) -> None:
        self._random = random
        self._faults: list[_Running] = []
        self._slipped_cycles = np.zeros(count)
        self._lost, self._unflagged = np.zeros((2, count), dtype=bool)

    def add(self, fault: Fault, chosen: Mask) -> None:
        self._faults.append(_Running(fault, chosen))

    def spoil(self, epoch: Epoch, time_s: float, phase_noise_cycles: Floats, weak: Mask | None) -> None:
        """`weak` marks the channels that are outside a beam, or too faint to track."""
        absent = np.zeros_like(self._lost) if weak is None else weak.copy()
        due = [running for running in self._faults if running.fault.at_s <= time_s + 1e-9]
        for running in due:
            self._apply(running, epoch, time_s - running.fault.at_s + 1e-9, phase_noise_cycles, absent)
        if (back := self._lost & ~absent).any():
            self._relock(back)
            epoch.lock_lost |= back & ~self._unflagged
            self._unflagged &= absent
        self._lost = absent
        epoch.phase_cycles += self._slipped_cycles
        for running in due:
            if running.fault.kind == "frozen" and running in self._faults:
                if running.held is None:
                    running.held = np.array([epoch.range_m, epoch.phase_cycles])[:, running.channels]
                epoch.range_m[running.channels], epoch.phase_cycles[running.channels] = running.held
        epoch.range_m[absent] = epoch.phase_cycles[absent] = np.nan
        epoch.lock_lost[absent] = False

    def _apply(self, running: _Running, epoch: Epoch, age_s: float, phase_noise_cycles: Floats, absent: Mask) -> None:
        fault, chosen, starting = running.fault, running.channels, not running.started
        running.started, lasting = True, starting or age_s < (fault.duration_s or 0.0)
        if not lasting:
            self._faults.remove(running)
        if fault.kind == "slip" and (starting or (not lasting and fault.duration_s)):
            self._slipped_cycles[chosen] += (fault.cycles or 0.0) * (1 if starting else -1)
            epoch.lock_lost |= chosen & bool(fault.flagged)
        elif fault.kind == "relock" and lasting:
            if starting:
                self._relock(chosen)
                epoch.lock_lost |= chosen & (fault.flagged is not False)
            factor = (fault.noise_factor or 1.0) ** (1 - min(1.0, age_s / (fault.duration_s or np.inf)))
            epoch.phase_cycles[chosen] += (factor - 1) * phase_noise_cycles[chosen]
        elif fault.kind == "outlier" and lasting:
            epoch.range_m[chosen] += fault.size_m or 0.0
        elif fault.kind == "outage" and lasting:
            absent |= chosen
            self._unflagged |= chosen & (fault.flagged is False)

    def _relock(self, chosen: Mask) -> None:
        self._slipped_cycles[chosen] += self._random.integers(-1000, 1000, chosen.sum())
