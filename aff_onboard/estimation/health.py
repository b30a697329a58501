"""What each channel's own history says about trusting it."""

import numpy as np

from aff_onboard.arrays import Floats, Mask, largest, some
from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from aff_onboard.estimate import Event
from aff_onboard.estimation.geometry import Geometry

_NOISE_DECAY = 0.8  # for each epoch
_MAX_NOISE_FACTOR = 100.0
NOISY_SIGMAS = 3.5


def channel_event(channels: Channels, kind: str, channel: int | np.integer, cause: str) -> Event:
    return Event(kind, channels.keys[channel][0], f"{channels.label(int(channel))}: {cause}")


class Health:
    def __init__(self, geometry: Geometry) -> None:
        self._channels, self._pair, channel_count = geometry.channels, geometry.pair, len(geometry.channels)
        self._relock_noise_factor = geometry.formation.signal.relock_noise_factor
        self.ever_locked = np.zeros(channel_count, dtype=bool)
        self.previous = np.full((2, channel_count), np.nan)  # ranges and phases
        self.frozen = np.zeros(channel_count, dtype=bool)
        self.noise_factor = np.ones(channel_count)  # on each phase sigma
        self.silent_s = np.zeros(channel_count)  # since each phase was last heard

    def without_frozen(self, epoch: Epoch, events: list[Event]) -> Floats:
        """The epoch's ranges and phases, with NaN for those of a channel that has stopped updating."""
        values = np.array([epoch.range_m, epoch.phase_cycles])
        same = self._find_frozen(values)
        was_frozen, self.frozen = self.frozen, same[1]
        if not some(same):
            return values
        newly = np.flatnonzero(same[1] & ~was_frozen)
        events += [channel_event(self._channels, "frozen", c, "repeats its last value") for c in newly]
        return np.where(same, np.nan, values)

    def _find_frozen(self, values: Floats) -> Mask:
        """Measurements that repeat to the last digit while others between the same two craft have changed."""
        same: Mask = values == self.previous
        previous, self.previous = self.previous, values.copy()
        if some(same):
            changed = np.isfinite(values - previous) & ~same
            same &= np.array([np.isin(self._pair, self._pair[row]) for row in changed])
        return same

    @property
    def doubts_any(self) -> bool:
        return largest(self.noise_factor) > 1

    def locked(self, channels: Mask) -> None:
        """A tracking loop that has lost lock and found it again is noisy for a while."""
        again = channels & self.ever_locked
        self.noise_factor[again] = np.maximum(self.noise_factor[again], self._relock_noise_factor)
        self.ever_locked = self.ever_locked | channels

    def learn_noise(self, score: Floats) -> None:
        """Weigh down a phase whose residuals are large, if short of the gate, and forgive it gradually.

        The doubted phases are forgiven together, since each alone is checked too weakly to show its noise.
        """
        size = np.abs(score)
        if self.doubts_any:
            doubted = self.noise_factor > 1
            checked = size[doubted & (size > 1e-2)]
            spread = float(np.sqrt(np.mean(checked**2))) if len(checked) else 1.0
            change = max(_NOISE_DECAY, min(spread / 1.1, 2.0) ** 0.5)
            # Many residuals, all far smaller than allowed for, are evidence enough to hurry.
            self.noise_factor[doubted] *= min(change, max(0.3, 4 * spread)) if len(checked) >= 12 else change
        self.noise_factor = np.clip(
            self.noise_factor * np.where(size > NOISY_SIGMAS, size / 2, 1), 1, _MAX_NOISE_FACTOR
        )
