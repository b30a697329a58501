"""How receivers report what they measured: how often, on which cable, and under which tag."""

from collections import deque
from dataclasses import replace

import numpy as np

from aff_onboard.arrays import NS_PER_S
from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from simulator.scenario import Scenario
from simulator.truth import Truth


class Reporting:
    def __init__(self, scenario: Scenario, channels: Channels) -> None:
        self._channels, self._flights = channels, [scenario.craft[name] for name in channels.names]
        self._start_ns, self._interval_ns = scenario.start_time_ns, round(scenario.interval_s * NS_PER_S)
        shifts = [0, *(flight.tag_error_epochs for flight in self._flights)]
        self._ahead = max(shifts)
        self._measured: deque[tuple[Truth, Epoch]] = deque(maxlen=self._ahead - min(shifts) + 1)
        self._cable = np.arange(len(channels))
        for craft, flight in enumerate(self._flights):
            if flight.swapped_receivers is not None:
                one, other = (
                    np.flatnonzero((channels.receiver == craft) & (channels.rx_antenna == number - 1))
                    for number in flight.swapped_receivers
                )
                self._cable[one], self._cable[other] = other, one
        self._plain = not any(f.tag_error_epochs or f.every > 1 or f.swapped_receivers for f in self._flights)
        self._unreported_loss = np.zeros(len(channels), dtype=bool)

    def report(self, truth: Truth, epoch: Epoch) -> tuple[Truth, Epoch] | None:
        """The next epoch as reported. None while a receiver whose tags are early has yet to measure its share."""
        if self._plain:
            return truth, epoch
        self._measured.append((truth, epoch))
        if (now := len(self._measured) - 1 - self._ahead) < 0:
            return None
        truth, values = self._measured[now][0], Epoch.empty(0, len(self._channels)).rows()
        for craft, (flight, own) in enumerate(zip(self._flights, self._channels.received_by, strict=True)):
            if now + flight.tag_error_epochs >= 0:
                rows = self._measured[now + flight.tag_error_epochs][1].rows()[:, self._cable[own]]
                self._unreported_loss[own] |= rows[-1] == 1
                if self._is_due(craft, truth.time_ns):
                    values[:-1, own], values[-1, own] = rows[:-1], self._unreported_loss[own]
                    self._unreported_loss[own] = False
        return truth, Epoch.from_rows(truth.time_ns, values)

    def packets(self, epoch: Epoch) -> dict[int, Epoch]:
        """For each craft that reports now, its share of the epoch under its own tag."""
        shares = {}
        for craft, flight in enumerate(self._flights):
            if self._channels.count_at[craft] and self._is_due(craft, epoch.time_ns):
                shares[craft] = epoch
                if flight.sample_offset_s and epoch.time_offset_s is not None:
                    offset_s = epoch.time_offset_s - flight.sample_offset_s
                    shares[craft] = replace(
                        epoch,
                        time_ns=epoch.time_ns + round(flight.sample_offset_s * NS_PER_S),
                        time_offset_s=np.where(offset_s == 0, np.nan, offset_s),
                    )
        return shares

    def _is_due(self, craft: int, time_ns: int) -> bool:
        return (time_ns - self._start_ns) // self._interval_ns % self._flights[craft].every == 0
