"""The craft's satellite receivers: their clocks, the satellites that they track, and what they report."""

import logging

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.epoch import Epoch
from aff_onboard.satellites import LIGHT_M_S, Sightings
from simulator.faults.kinds import Fault
from simulator.radio.tracking import Tracking
from simulator.satellites.channels import SkyChannels
from simulator.satellites.errors import SignalErrors, strength_db_hz
from simulator.satellites.settings import MOST_CLOCK_OFFSET_S
from simulator.satellites.view import Antennas, View, Viewer
from simulator.scenario import Scenario

_STREAM = 7  # of the seed's, after the world's and the orbit's

log = logging.getLogger(__name__)


class Receivers:
    def __init__(self, scenario: Scenario) -> None:
        random = np.random.default_rng(np.random.SeedSequence(scenario.seed, spawn_key=(_STREAM,)))
        sky_random, error_random, lock_random, self._random = random.spawn(4)
        self._sky, self._interval_s, count = scenario.satellites, scenario.interval_s, len(scenario.craft)
        self.channels = channels = SkyChannels(scenario.formation, self._sky)
        self.viewer = Viewer(scenario, channels, sky_random)
        self.errors = SignalErrors(scenario, channels, error_random)
        self._tracking = Tracking(len(channels), lock_random)
        self._clock_s = self._sky.clock_offset_s * self._random.uniform(-1, 1, count)
        self._drift_m_s, self._jumped_s = self._sky.clock_drift_m_s * self._random.normal(size=count), np.zeros(count)
        self._tracked = np.zeros((len(channels.craft_of), len(channels.names)), dtype=bool)
        self._systems = [channels.system_of == system for system in range(len(self._sky.bands))]
        self._waiting: list[tuple[Fault, Mask]] = []
        offset_s = self.viewer.offset_s[channels.antenna]
        self._blank = channels.blank.copy()
        self._blank["time_offset_s"] = np.where(offset_s, offset_s, np.nan)

    def add(self, fault: Fault, chosen: Mask) -> None:
        self._waiting.append((fault, chosen))

    def jump_clock(self, craft: int, size_m: float) -> None:
        self._jumped_s[craft] += size_m / LIGHT_M_S

    def measure(self, antennas: Antennas, k: int, time_s: float) -> Sightings | None:
        """Epoch `k` of the block, which is `time_s` from the start. None if nothing is heard."""
        channels, clock_s = self.channels, self._read_clocks_s()[self.channels.craft_of]
        view, place_m = self.viewer.view(antennas, k, time_s, clock_s), antennas.motion[k, 0]
        self._track(view)
        self._start_faults(view, time_s)
        # The atmosphere is between the craft as they are at one instant, whenever each samples it.
        place_m = place_m - antennas.motion[k, 1] * self.viewer.offset_s[:, None]
        path_m = view.distance_m + LIGHT_M_S * clock_s[:, None]
        range_m, cycles, noise_cycles = self.errors.added_to(path_m, view, place_m - place_m[0])
        every = Epoch(0, range_m, cycles, np.zeros(len(channels), dtype=bool))
        self._tracking.spoil(every, time_s, noise_cycles, ~self._tracked[channels.antenna, channels.satellite])
        if not len(heard := np.flatnonzero(np.isfinite(every.range_m))):
            return None
        sightings, pair = self._blank[heard], (channels.antenna[heard], channels.satellite[heard])
        for key in ("range_m", "phase_cycles", "lock_lost"):
            sightings[key] = getattr(every, key)[heard]
        sightings["satellite_m"] = view.satellite_m[pair] + self.errors.ephemeris_m[pair[1]]
        sightings["strength_db_hz"] = strength_db_hz(view.sine[pair])
        return sightings

    def _read_clocks_s(self) -> Floats:
        """Then let them run on to the next epoch. As real ones do, each steps back when it is a millisecond off."""
        now_s, step_s = self._clock_s + self._jumped_s, self._interval_s
        walk_m = self._sky.clock_walk_m * step_s**0.5 * self._random.normal(size=len(now_s))
        self._clock_s = np.fmod(self._clock_s + (self._drift_m_s * step_s + walk_m) / LIGHT_M_S, MOST_CLOCK_OFFSET_S)
        return np.asarray(now_s)

    def _track(self, view: View) -> None:
        """A satellite keeps its channel until it sets, and a free channel takes the highest that has none."""
        most, claim = self._sky.tracking_channels, np.where(view.visible, view.sine + 2 * self._tracked, -np.inf)
        self._tracked = view.visible.copy()
        for system in self._systems:
            if view.visible[:, system].sum(axis=1).max() > most:
                self._tracked[:, system] &= (-claim[:, system]).argsort(axis=1).argsort(axis=1) < most

    def _start_faults(self, view: View, time_s: float) -> None:
        channels, waiting, self._waiting = self.channels, self._waiting, []
        for fault, chosen in waiting:
            if fault.at_s > time_s + 1e-9:
                self._waiting.append((fault, chosen))
                continue
            heard = chosen & self._tracked[channels.antenna, channels.satellite]
            if not heard.any():
                log.warning("the %s at %g s is on no satellite in view; choose one with `highest`", fault.kind, time_s)
            if fault.ranks:
                in_view = np.unique(channels.satellite[heard])
                in_view = in_view[np.argsort(-view.sine[channels.antenna[chosen.argmax()], in_view])]
                named = in_view[np.minimum(fault.ranks, len(in_view)) - 1] if len(in_view) else in_view
                chosen = chosen & np.isin(channels.satellite, named)
            self._tracking.add(fault, chosen)
