"""One receiver's satellites as it reports them: now and then, and perhaps on the wrong cables."""

import numpy as np

from aff_onboard.satellites import Sightings, channel_numbers


class Reports:
    def __init__(self, craft: int, swapped: tuple[int, int] | None) -> None:
        """`swapped` are antennas, numbered from 1."""
        self._craft, self._swapped = craft, swapped
        self._unreported_loss = np.empty(0, dtype=np.int64)  # channels that have lost lock since its last packet

    def share(self, sightings: Sightings | None, is_due: bool) -> Sightings | None:
        """Of every epoch, in order."""
        if sightings is None:
            return None
        own: Sightings = sightings[sightings["craft"] == self._craft]
        if self._swapped is not None:
            number = own["antenna"] + 1
            own["antenna"] = np.where(np.isin(number, self._swapped), sum(self._swapped) - number, number) - 1
        numbers = channel_numbers(own)
        self._unreported_loss = np.union1d(self._unreported_loss, numbers[own["lock_lost"]])
        if not is_due or not len(own):
            return None
        own["lock_lost"] = np.isin(numbers, self._unreported_loss)
        self._unreported_loss = np.setdiff1d(self._unreported_loss, numbers)
        return own
