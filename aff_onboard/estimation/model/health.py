"""What each channel's own history says about trusting it."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Mask, largest, some
from aff_onboard.channels import Channels
from aff_onboard.epoch import QUATERNION, Epoch
from aff_onboard.estimate import Event
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.stored import Stored

_MAX_NOISE_FACTOR = 100.0  # the most that `relock_noise_factor` may be
_LEAST_CHECKED_SIGMAS = 1e-2  # a smaller score is a new arc's, whose constant took up the whole residual
# A widened sigma follows the square root of its residuals' spread ÷ 1.1, so that sound ones shrink it; each epoch by
# at most √2 up and 0.8 down, which forgives a relock's factor of 20 in 14 epochs.
_SOUND_SPREAD, _MAX_SPREAD, _NOISE_DECAY = 1.1, 2.0, 0.8
# With 12 residuals, their spread is under a quarter of the true one 3 times in a million; so go straight to 4 times it.
_MANY_RESIDUALS, _SPREAD_MARGIN, _FASTEST_DECAY = 12, 4.0, 0.3


def channel_event(channels: Channels, kind: str, channel: int | np.integer, cause: str) -> Event:
    return Event(kind, channels.keys[channel][0], f"{channels.label(int(channel))}: {cause}")


class Health(Stored):
    STORED: ClassVar = {
        key: f"_{key}" for key in ("previous", "ever_locked", "frozen", "noise_factor", "previous_quaternions")
    }

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, channel_count = geometry, len(geometry.channels)
        self._ever_locked = np.zeros(channel_count, dtype=bool)
        self._previous = np.full((2, channel_count), np.nan)  # ranges and phases
        self._previous_quaternions = np.full((geometry.freedom.craft_count, 4), np.nan)
        self._frozen = np.zeros(channel_count, dtype=bool)
        self._frozen_trackers = np.zeros(geometry.freedom.craft_count, dtype=bool)
        self._noise_factor = np.ones(channel_count)  # on each phase sigma

    @property
    def frozen_trackers(self) -> Mask:
        return self._frozen_trackers

    def take_frozen_trackers(self, other: "Health") -> None:
        """From a filter that has already seen the next epoch, so that a start is not made on a stale reading."""
        self._frozen_trackers = other._frozen_trackers
        self._previous_quaternions = np.where(other._frozen_trackers[:, None], other._previous_quaternions, np.nan)

    def without_frozen(self, epoch: Epoch) -> tuple[Epoch, list[Event]]:
        """The epoch, less the measurements of channels and star trackers that have stopped updating."""
        epoch, events = self._without_frozen_channels(epoch)
        if (quaternions := epoch.others.get(QUATERNION)) is None:
            return epoch, events
        same = (np.abs(quaternions) == self._previous_quaternions).all(axis=1)
        self._previous_quaternions = np.where(np.isnan(quaternions), self._previous_quaternions, np.abs(quaternions))
        was_frozen, self._frozen_trackers = self._frozen_trackers, same
        if not some(same):
            return epoch, events
        names = self._geometry.channels.names
        events += [
            Event("frozen", names[c], "star tracker: repeats its last value")
            for c in np.flatnonzero(same & ~was_frozen)
        ]
        return replace(epoch, others=epoch.others | {QUATERNION: np.where(same[:, None], np.nan, quaternions)}), events

    def _without_frozen_channels(self, epoch: Epoch) -> tuple[Epoch, list[Event]]:
        values = np.array([epoch.range_m, epoch.phase_cycles])
        same = self._repeated(values)
        was_frozen, self._frozen, self._previous = self._frozen, same[1], values
        if not some(same):
            return epoch, []
        newly = np.flatnonzero(same[1] & ~was_frozen)
        range_m, phase_cycles = np.where(same, np.nan, values)
        events = [channel_event(self._geometry.channels, "frozen", c, "repeats its last value") for c in newly]
        return replace(epoch, range_m=range_m, phase_cycles=phase_cycles), events

    def _repeated(self, values: Floats) -> Mask:
        """Measurements that repeat to the last digit while others between the same two craft have changed."""
        same: Mask = values == self._previous
        if some(same):
            changed, pair = np.isfinite(values - self._previous) & ~same, self._geometry.pair
            same &= np.array([np.isin(pair, pair[row]) for row in changed])
        return same

    def sigmas_m(self, epoch: Epoch) -> Floats:
        """A row of range sigmas and a row of phase sigmas, with the noisy phases' widened."""
        sigma_m = epoch.sigmas_m(self._geometry.nominal_sigma_m)
        return np.array((sigma_m[0], sigma_m[1] * self._noise_factor)) if self.doubts_any() else sigma_m

    def doubts_any(self) -> bool:
        return largest(self._noise_factor) > 1

    def note_locks(self, locked: Mask) -> None:
        """A tracking loop that has lost lock and found it again is noisy for a while."""
        if some(locked):
            least = np.where(locked & self._ever_locked, self._geometry.formation.signal.relock_noise_factor, 1.0)
            self._noise_factor, self._ever_locked = np.maximum(self._noise_factor, least), self._ever_locked | locked

    def note_flags(self, epoch: Epoch) -> None:
        """The same, for an estimator that goes by the receivers' flags alone."""
        self.note_locks(np.isfinite(epoch.phase_cycles) & (epoch.lock_lost | ~self._ever_locked))

    def learn_noise(self, score: Floats, used: Mask | bool = True) -> None:
        """Forgive the doubted phases as their residuals settle."""
        if self.doubts_any():
            size, doubted = np.abs(score) * used, self._noise_factor > 1
            change = np.where(doubted, _forgiveness(size[doubted & (size > _LEAST_CHECKED_SIGMAS)]), 1.0)
            self._noise_factor = np.clip(self._noise_factor * change, 1, _MAX_NOISE_FACTOR)


def _forgiveness(size: Floats) -> float:
    """The doubted phases are forgiven together, since each alone is checked too weakly to show its noise."""
    spread = float(np.sqrt(np.mean(size**2))) if len(size) else 1.0
    change: float = max(_NOISE_DECAY, min(spread / _SOUND_SPREAD, _MAX_SPREAD) ** 0.5)
    return min(change, max(_FASTEST_DECAY, _SPREAD_MARGIN * spread)) if len(size) >= _MANY_RESIDUALS else change
