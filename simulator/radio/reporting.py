"""How receivers report what they measured: how often, on which cable, and under which tag."""

from collections import deque
from dataclasses import replace

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats, Mask
from aff_onboard.channels import Channels
from aff_onboard.epoch import AID_SPAN, ORBIT_POSITION, ORBIT_VELOCITY, QUATERNION, TURN, Epoch
from aff_onboard.formation import AIDS
from aff_onboard.satellites import together
from simulator.aids.sensors import Trackers
from simulator.faults.kinds import Fault
from simulator.motion.gravity import Gravity
from simulator.satellites.reports import Reports
from simulator.scenario import Scenario
from simulator.truth import Truth


class Reporting:
    def __init__(self, scenario: Scenario, channels: Channels, trackers: Trackers) -> None:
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
        self._reports = [
            Reports(index, None if craft.receivers else self._flights[index].swapped_receivers)
            for index, craft in enumerate(channels.formation.craft.values())
            if craft.satellite_antennas
        ]
        self._plain = not any(f.tag_error_epochs or f.every > 1 or f.swapped_receivers for f in self._flights)
        self._unreported_loss = np.zeros(len(channels), dtype=bool)
        self._aided = {craft for aid in AIDS for craft in channels.formation.crafts_with(aid)}
        self._losses: list[Fault] = []
        self.tracker_offsets_ns = np.array([round(flight.tracker_offset_s * NS_PER_S) for flight in self._flights])
        orbit = scenario.formation.orbit
        self._trackers, self._gravity = trackers, None if orbit is None else Gravity(orbit)

    def lose(self, fault: Fault) -> None:
        self._losses.append(fault)

    def will_report(self, count: int) -> Mask:
        """The craft that put what they measure at this epoch into a packet."""
        return np.array([(count - flight.tag_error_epochs) % flight.every == 0 for flight in self._flights])

    def report(self, truth: Truth, epoch: Epoch) -> tuple[Truth, Epoch] | None:
        """The next epoch as reported. None while a receiver whose tags are early has yet to measure its share."""
        reported = (truth, epoch) if self._plain else self._rearranged(truth, epoch)
        if reported is not None:
            self.drop_lost(reported[1])
        return reported

    def drop_lost(self, epoch: Epoch) -> None:
        for craft, own in enumerate(self._channels.received_by if self._losses else ()):
            if self._is_lost(craft, epoch.time_ns):
                epoch.range_m[own], epoch.phase_cycles[own], epoch.lock_lost[own] = np.nan, np.nan, False
                for values in epoch.others.values():
                    values[craft] = np.nan
                if epoch.satellites is not None:
                    kept = epoch.satellites[epoch.satellites["craft"] != craft]
                    epoch.satellites = kept if len(kept) else None

    def offset_ns(self, time_ns: int) -> int:
        """After the radio's last epoch: 0, unless this is an epoch of aids alone."""
        return (time_ns - self._start_ns) % self._interval_ns

    def _rearranged(self, truth: Truth, epoch: Epoch) -> tuple[Truth, Epoch] | None:
        self._measured.append((truth, epoch))
        if (now := len(self._measured) - 1 - self._ahead) < 0:
            return None
        truth, values = self._measured[now][0], Epoch.empty(0, len(self._channels)).rows()
        others = {key: np.full_like(aid, np.nan) for key, aid in epoch.others.items()}
        sighted = []
        for craft, (flight, own) in enumerate(zip(self._flights, self._channels.received_by, strict=True)):
            if now + flight.tag_error_epochs >= 0:
                for key, aid in self._measured[now + flight.tag_error_epochs][1].others.items():
                    others[key][craft] = aid[craft]
                rows = self._measured[now + flight.tag_error_epochs][1].rows()[:, self._cable[own]]
                self._unreported_loss[own] |= rows[-1] == 1
                if self._is_due(craft, truth.time_ns):
                    values[:-1, own], values[-1, own] = rows[:-1], self._unreported_loss[own]
                    self._unreported_loss[own] = False
                if self._reports:
                    measured = self._measured[now + flight.tag_error_epochs][1].satellites
                    sighted.append(self._reports[craft].share(measured, self._is_due(craft, truth.time_ns)))
        satellites = together([share for share in sighted if share is not None])
        return truth, replace(Epoch.from_rows(truth.time_ns, values), others=others, satellites=satellites)

    def packets(self, epoch: Epoch) -> dict[int, Epoch]:
        """For each craft that reports now, its share of the epoch under its own tag."""
        shares, offset_ns = {}, self.offset_ns(epoch.time_ns)
        for craft, flight in enumerate(self._flights):
            sends = self._channels.count_at[craft] or craft in self._aided or bool(self._reports)
            if offset_ns:
                sends = self.tracker_offsets_ns[craft] == offset_ns
            if sends and self._is_due(craft, epoch.time_ns) and not self._is_lost(craft, epoch.time_ns):
                shares[craft] = epoch
                if flight.sample_offset_s and (epoch.time_offset_s is not None or (self._reports and not offset_ns)):
                    shares[craft] = self._under_own_tag(epoch, craft, flight.sample_offset_s)
        return shares

    def _under_own_tag(self, epoch: Epoch, craft: int, late_s: float) -> Epoch:
        share = replace(
            epoch, time_ns=epoch.time_ns + round(late_s * NS_PER_S), others=self._later(epoch.others, craft, late_s)
        )
        if epoch.time_offset_s is not None:
            share.time_offset_s = np.where(epoch.time_offset_s == late_s, np.nan, epoch.time_offset_s - late_s)
        if epoch.satellites is not None:
            share.satellites = epoch.satellites[epoch.satellites["craft"] == craft]
            share.satellites["time_offset_s"] = np.nan
        return share

    def _is_lost(self, craft: int, time_ns: int) -> bool:
        return any(
            loss.craft in (None, self._channels.names[craft])
            and 0
            <= time_ns - self._start_ns - round(loss.at_s * NS_PER_S)
            < round((loss.duration_s or 0) * NS_PER_S or self._interval_ns)
            for loss in self._losses
        )

    def _is_due(self, craft: int, time_ns: int) -> bool:
        return (time_ns - self._start_ns) // self._interval_ns % self._flights[craft].every == 0

    def _later(self, others: dict[str, Floats], craft: int, late_s: float) -> dict[str, Floats]:
        """A packet's quaternion and fix are for its own tag, so they go on at the gyro's rate and under gravity."""

        def has(*keys: str) -> bool:
            return all(key in others and np.isfinite(others[key][craft]).all() for key in keys)

        later = {key: values.copy() for key, values in others.items()}
        if has(QUATERNION, TURN):
            own = np.arange(len(self._flights)) == craft
            turn_rad = others[TURN][craft] * late_s / others[AID_SPAN][craft]
            later[QUATERNION][craft] = self._trackers.turned(others[QUATERNION][craft], own, turn_rad)
        if self._gravity is not None and has(ORBIT_POSITION, ORBIT_VELOCITY):
            gained_m_s = self._gravity.acceleration_m_s2(others[ORBIT_POSITION][craft]) * late_s
            later[ORBIT_POSITION][craft] += (others[ORBIT_VELOCITY][craft] + gained_m_s / 2) * late_s
            later[ORBIT_VELOCITY][craft] += gained_m_s
        return later
