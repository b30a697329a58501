"""The channels of a formation, in the one order that every array of measurements uses."""

import numpy as np

from aff_onboard.errors import InputError, suggestion
from aff_onboard.formation import Formation

ChannelKey = tuple[str, int, str, int]  # receiver, rx_antenna, transmitter, tx_antenna


class Channels:
    """Every receiving antenna paired with every other craft's transmitting antennas.

    Ordered by receiving craft, transmitting craft, transmitting antenna, receiving antenna.
    A link is one transmitting antenna as heard by all the antennas of one craft.
    """

    def __init__(self, formation: Formation) -> None:
        self.formation = formation
        self.names = formation.names
        crafts = list(formation.craft.values())
        rows = [
            (r, j, t, i)
            for r, receiver in enumerate(crafts)
            for t, transmitter in enumerate(crafts)
            if t != r
            for i in range(len(transmitter.transmitters))
            for j in range(len(receiver.receivers))
        ]
        self.receiver, self.rx_antenna, self.transmitter, self.tx_antenna = np.array(rows, dtype=np.int64).T.copy()
        self.link = np.cumsum(self.rx_antenna == 0) - 1
        self.rx_body_m = np.array([crafts[r].receivers[j] for r, j, _, _ in rows])
        self.tx_body_m = np.array([crafts[t].transmitters[i] for _, _, t, i in rows])
        self.keys: list[ChannelKey] = [(self.names[r], j + 1, self.names[t], i + 1) for r, j, t, i in rows]
        self.index_of = {key: index for index, key in enumerate(self.keys)}
        bounds = np.searchsorted(self.receiver, np.arange(len(crafts) + 1)).tolist()
        self.received_by = [slice(bounds[i], bounds[i + 1]) for i in range(len(crafts))]
        self.count_at = np.diff(bounds)
        craft = np.arange(len(crafts))
        # +1 for the receiving craft and -1 for the transmitting one: how clocks enter Eq. 12.
        self.incidence = (self.receiver[:, None] == craft).astype(float) - (self.transmitter[:, None] == craft)
        self.touches = self.incidence != 0

    def __len__(self) -> int:
        return len(self.keys)

    def label(self, index: int) -> str:
        receiver, rx_antenna, transmitter, tx_antenna = self.keys[index]
        return f"{transmitter}.{tx_antenna}>{receiver}.{rx_antenna}"

    def find(self, key: ChannelKey) -> int:
        """The index of a channel. Raises InputError, saying why the formation has no such channel."""
        if key in self.index_of:
            return self.index_of[key]
        receiver, rx_antenna, transmitter, tx_antenna = key
        for role, name in (("receiver", receiver), ("transmitter", transmitter)):
            if name not in self.names:
                raise InputError(f"{role} {name!r} is not in the formation; {suggestion(str(name), self.names)}")
        if receiver == transmitter:
            raise InputError(f"craft {receiver} cannot measure its own transmitter")
        count = len(self.formation.craft[receiver].receivers)
        if rx_antenna not in range(1, count + 1):
            raise InputError(f"rx_antenna {rx_antenna!r}: {receiver} has {count} receivers, numbered from 1")
        count = len(self.formation.craft[transmitter].transmitters)
        raise InputError(f"tx_antenna {tx_antenna!r}: {transmitter} has {count} transmitters, numbered from 1")
