"""What each channel's own history says about trusting it."""

import numpy as np

from aff_onboard.arrays import Floats, Mask

_RELOCK_NOISE = 10.0  # a tracking loop that has just locked is this much noisier
_NOISE_DECAY = 0.85  # for each epoch
_NOISY_SIGMAS = 3.5


class Health:
    def __init__(self, channel_count: int) -> None:
        self.previous = np.full((2, channel_count), np.nan)  # ranges and phases
        self.frozen = np.zeros(channel_count, dtype=bool)
        self.noise_factor = np.ones(channel_count)  # on each phase sigma
        self.silent_s = np.zeros(channel_count)  # since each phase was last heard

    def find_frozen(self, values: Floats) -> Mask:
        """Measurements that repeat to the last digit while most of their kind have changed."""
        same: Mask = values == self.previous
        previous, self.previous = self.previous, values
        if same.any():
            changed = np.isfinite(values - previous) & ~same
            same &= (changed.sum(axis=1) > same.sum(axis=1))[:, None]
        return same

    def distrust(self, relocked: Mask) -> None:
        self.noise_factor[relocked] = np.maximum(self.noise_factor[relocked], _RELOCK_NOISE)

    def learn_noise(self, score: Floats) -> None:
        """Weigh down a phase whose residuals are large, if short of the gate, and forgive it gradually."""
        size = np.abs(score)
        factor = self.noise_factor * np.where(size > 2, 1.0, _NOISE_DECAY)
        self.noise_factor = np.clip(np.where(size > _NOISY_SIGMAS, factor * size / 2, factor), 1.0, 10 * _RELOCK_NOISE)
