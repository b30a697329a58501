"""The channels of a formation, in the one order that every array of measurements uses."""

import re

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.errors import InputError, suggestion
from aff_onboard.formation import Formation
from aff_onboard.signals import Band, Signal

ChannelKey = tuple[str, int, str, int]  # receiver, rx_antenna, transmitter, tx_antenna


def signal_on(signal: Signal, band: int) -> Signal:
    """That of a radio with only this band, counted from 0."""
    own = {key: signal.of_each_band(key)[band] for key in Band.model_fields}
    own["wavelength_sigma_m"] = signal.wavelength_sigma_m * (own["wavelength_m"] / signal.wavelength_m)
    return signal.model_copy(update=own | {"more_bands": ()})


def key_on(band: int, key: str) -> str:
    """A band's key in the formation file, as messages name it."""
    return f"signal.more_bands[{band}].{key}" if band else f"signal.{key}"


class Channels:
    """Every receiving antenna paired with every other craft's transmitting antennas, on each band.

    Ordered by receiving craft, transmitting craft, transmitting antenna, band, receiving antenna.
    A link is one transmitting antenna on one band, as heard by all the antennas of one craft.
    """

    def __init__(self, formation: Formation) -> None:
        self.formation = formation
        self.names = formation.names
        crafts = list(formation.craft.values())
        self.band_count = 1 + len(formation.signal.more_bands)
        rows = [
            (r, j, t, i, band)
            for r, receiver in enumerate(crafts)
            for t, transmitter in enumerate(crafts)
            if t != r
            for i in range(len(transmitter.transmitters))
            for band in range(self.band_count)
            for j in range(len(receiver.receivers))
        ]
        columns = np.array(rows, dtype=np.int64).reshape(-1, 5).T.copy()
        self.receiver, self.rx_antenna, self.transmitter, self.tx_antenna, self.band = columns  # each from 0
        self.wavelength_m = self.of_band("wavelength_m")
        self.link = np.cumsum(self.rx_antenna == 0) - 1
        # The bands share their geometry: these numbers are alike for links, and channels, between the same antennas.
        self.sight = self.link // self.band_count
        self.path = np.searchsorted(self.sight, self.sight) + self.rx_antenna  # the index of its channel on band 1
        self.rx_body_m = np.array([crafts[r].receivers[j] for r, j, *_ in rows]).reshape(-1, 3)
        self.tx_body_m = np.array([crafts[t].transmitters[i] for _, _, t, i, _ in rows]).reshape(-1, 3)
        self.keys: list[ChannelKey] = [(self.names[r], j + 1, self.names[t], i + 1) for r, j, t, i, _ in rows]
        self.index_of = {key: index for index, key in enumerate(self.keys) if not rows[index][-1]}  # on band 1
        bounds = np.searchsorted(self.receiver, np.arange(len(crafts) + 1)).tolist()
        self.received_by = [slice(bounds[i], bounds[i + 1]) for i in range(len(crafts))]
        self.count_at = np.diff(bounds)
        craft = np.arange(len(crafts))
        # +1 for the receiving craft and -1 for the transmitting one: how clocks enter Eq. 12.
        self.incidence = (self.receiver[:, None] == craft).astype(float) - (self.transmitter[:, None] == craft)
        self.touches = self.incidence != 0

    def __len__(self) -> int:
        return len(self.keys)

    def of_band(self, key: str) -> Floats:
        """For each channel, its band's value of a key of `[signal]`."""
        return np.array(self.formation.signal.of_each_band(key))[self.band]

    def on_any_band(self, chosen: Mask) -> Mask:
        """The chosen channels, and the others between the same antennas."""
        return chosen if self.band_count == 1 else np.bincount(self.path, chosen, len(self))[self.path] > 0

    def known_line_bias_m(self) -> Floats:
        """For each channel. `line_biases_m` is band 1's: a delay that is known only within its cycle fits no other."""
        lines_m = [craft.line_biases_m or (0.0,) * len(craft.receivers) for craft in self.formation.craft.values()]
        known_m = [lines_m[r][j] for r, j in zip(self.receiver, self.rx_antenna, strict=True)]
        return np.where(self.band == 0, known_m, 0.0)

    def on_band(self, band: int) -> str:
        """Words for a message, if there is more than one band."""
        return f" on band {band + 1}" if self.band_count > 1 else ""

    def label(self, index: int) -> str:
        receiver, rx_antenna, transmitter, tx_antenna = self.keys[index]
        band = f"/{self.band[index] + 1}" if self.band_count > 1 else ""
        return f"{transmitter}.{tx_antenna}>{receiver}.{rx_antenna}{band}"

    def find(self, key: ChannelKey, band: int = 1) -> int:
        """The index of a channel. Raises InputError, saying why the formation has no such channel."""
        if key in self.index_of:
            if band == 1:
                return self.index_of[key]
            if not 1 <= band <= self.band_count:
                raise InputError(f"band {band}: the formation has {self.band_count}; add it to [[signal.more_bands]]")
            return self.index_of[key] + (band - 1) * len(self.formation.craft[key[0]].receivers)
        receiver, rx_antenna, transmitter, tx_antenna = key
        for role, name in (("receiver", receiver), ("transmitter", transmitter)):
            if name not in self.names:
                hint = suggestion(str(name), self.names)
                if role == "transmitter" and self.formation.has_satellites:
                    hint += "; a satellite's channel needs its place"
                elif role == "transmitter" and re.fullmatch(r"[A-Z]\d\d", str(name)):
                    hint += "; satellites are heard by satellite_antennas, and it has none"
                raise InputError(f"{role} {name!r} is not in the formation; {hint}")
        if receiver == transmitter:
            raise InputError(f"craft {receiver} cannot measure its own transmitter")
        count = len(self.formation.craft[receiver].receivers)
        if rx_antenna not in range(1, count + 1):
            raise InputError(f"rx_antenna {rx_antenna!r}: {receiver} has {count} receivers, numbered from 1")
        count = len(self.formation.craft[transmitter].transmitters)
        raise InputError(f"tx_antenna {tx_antenna!r}: {transmitter} has {count} transmitters, numbered from 1")
