"""Several receivers' files as one run of epochs, and the reasons why they may not make one."""

import heapq
import itertools
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from aff_ground.gnss import codes
from aff_ground.gnss.channels import Antenna
from aff_ground.gnss.ephemerides import Ephemerides
from aff_ground.gnss.grid import Grid
from aff_ground.gnss.receivers import Receiver, labels_of
from aff_ground.gnss.records import OTHER_SYSTEMS
from aff_ground.gnss.spool import Spool
from aff_ground.gnss.times import span_shown, unix_of_gps
from aff_onboard.arrays import NS_PER_S
from aff_onboard.errors import InputError
from aff_onboard.satellites import BANDS, SIGHTING, Sightings, satellite_name


class Session:
    """With several receivers, it spans the time from the first epoch that two of them share to the last."""

    def __init__(
        self, spools: Mapping[Receiver, Spool], ephemerides: Ephemerides, second_bands: Mapping[str, str] | None = None
    ) -> None:
        """`second_bands` is given, even if empty, where other receivers are out of sight."""
        self._spools, self._ephemerides, self._labels = spools, ephemerides, labels_of(spools)
        tallies = [spool.tally for spool in spools.values()]
        chosen = codes.choose(tallies, {}) if second_bands is None else codes.choose(tallies, second_bands, as_good=0)
        self._signals = dict(zip(spools, chosen, strict=True))
        self._times_ns = {
            each: np.fromiter(map(Grid().rounded, map(int, spool.tags_ns)), np.int64) for each, spool in spools.items()
        }
        self._company = min(2, len(spools))
        logged_ns, counts = np.unique(np.concatenate([*map(np.unique, self._times_ns.values())]), return_counts=True)
        shared_ns = logged_ns[counts >= self._company]
        if not all(np.isin(times_ns, shared_ns).any() for times_ns in self._times_ns.values()):
            spans = (f"{self._labels[r]} logs {span_shown(int(t[0]), int(t[-1]))}" for r, t in self._times_ns.items())
            raise InputError(
                f"the receivers have no epoch in common: {'; '.join(spans)} (GPS time). "
                "Give files that were logged together, at the same seconds"
            )
        self._span_ns = int(shared_ns[0]), int(shared_ns[-1])
        if not ephemerides:
            raise InputError(
                "there is no ephemeris: give --nav FILE, a RINEX navigation file for "
                f"{span_shown(*self._span_ns)}. A u-blox log has its own only with half a minute of UBX-RXM-SFRBX"
            )
        self._antennas: dict[Receiver, Antenna] = {}
        self._sent: Counter[Receiver] = Counter()
        self._used: dict[Receiver, set[int]] = {}

    @property
    def interval_s(self) -> float:
        """The usual one of the receiver that logs most often."""
        usual_ns = [np.median(np.diff(times_ns)) for times_ns in self._times_ns.values() if len(times_ns) > 1]
        return float(min(usual_ns, default=NS_PER_S) / NS_PER_S)

    def epochs(self, places: Mapping[Receiver, tuple[int, int]]) -> Iterator[tuple[int, Sightings]]:
        """Unix times, and these receivers' sightings. Raises InputError at the end if they were of no use."""
        self._antennas = {receiver: Antenna(*place, self._ephemerides) for receiver, place in places.items()}
        self._sent, self._used, accompanied = Counter(), {receiver: set() for receiver in places}, set()
        merged = heapq.merge(*map(self._of, places), key=lambda item: item[0])
        for time_ns, group in itertools.groupby(merged, key=lambda item: item[0]):
            parts = {receiver: sightings for _, receiver, sightings in group}
            heard = {receiver: set((s["satellite"] * BANDS + s["band"]).tolist()) for receiver, s in parts.items()}
            for receiver, own in heard.items():
                self._sent[receiver] += 1
                self._used[receiver] |= {channel // BANDS for channel in own}
                if sum(not own.isdisjoint(other) for other in heard.values()) >= self._company:
                    accompanied.add(receiver)
            yield time_ns, np.concatenate(list(parts.values()), dtype=SIGHTING)
        for receiver in places:
            if not self._sent[receiver]:
                raise InputError(f"{self._labels[receiver]}: {self._why_silent(self._antennas[receiver])}")
        if len(accompanied) < len(places):
            heard_by = "; ".join(map(self._heard_by, places))
            raise InputError(f"the receivers have no satellite in common, at one time and band: {heard_by}")

    def summary(self) -> list[str]:
        """Of the last run through `epochs`."""
        lines, left_out = [f"{span_shown(*self._span_ns)}, GPS time"], []
        for receiver, spool in self._spools.items():
            label, sent, used = self._labels[receiver], self._sent[receiver], self._used[receiver]
            signals = [s for s in self._signals[receiver] if s[0] in {satellite_name(number)[0] for number in used}]
            lines.append(f"{label}: {sent} epochs, {len(used)} satellites; {codes.described(signals)}")
            outside = int((self._times_ns[receiver].clip(*self._span_ns) != self._times_ns[receiver]).sum())
            counts = {
                "before or after the others' time": outside,
                "with no usable satellite, or no time of their own": len(spool.tags_ns) - outside - sent,
                "given twice": spool.repeated,
            }
            left_out += [f"{count} epoch(s) of {label} {why}" for why, count in counts.items() if count]
        antennas, spools = self._antennas.values(), self._spools.values()
        logged = {signal for spool in spools for signal in spool.tally}
        if unused := logged.difference(*self._signals.values()):
            left_out.append(f"{codes.described(unused)}: a system has two bands, with one code on each")
        for why, names in {
            "only GPS, Galileo and QZSS are used": {OTHER_SYSTEMS[s] for spool in spools for s in spool.other_systems},
            "no ephemeris, for some or all of the time": {name for a in antennas for name in a.without_ephemeris},
            "marked unhealthy": {name for antenna in antennas for name in antenna.unhealthy},
        }.items():
            left_out += [f"{', '.join(sorted(names))}: {why}"] * bool(names)
        return lines + [f"left out: {line}" for line in left_out]

    def _of(self, receiver: Receiver) -> Iterator[tuple[int, Receiver, Sightings]]:
        antenna, last_ns = self._antennas[receiver], 0
        antenna.signals = self._signals[receiver]
        for time_ns, measurements in zip(map(int, self._times_ns[receiver]), self._spools[receiver], strict=True):
            if not self._span_ns[0] <= time_ns <= self._span_ns[1] or (unix_ns := unix_of_gps(time_ns)) <= last_ns:
                antenna.pass_over(measurements)
            elif len(sightings := antenna.sightings(measurements, time_ns)):
                yield (last_ns := unix_ns), receiver, sightings

    def _heard_by(self, receiver: Receiver) -> str:
        names = " ".join(map(satellite_name, sorted(self._used[receiver])))
        return f"{self._labels[receiver]} has {codes.described(self._signals[receiver])} from {names}"

    def _why_silent(self, antenna: Antenna) -> str:
        if antenna.without_ephemeris:
            return (
                f"no ephemeris fits its satellites ({' '.join(sorted(antenna.without_ephemeris)[:4])} …) at "
                f"{span_shown(*self._span_ns)}; those given are for {span_shown(*self._ephemerides.span_ns())}. "
                "Give --nav a file of that day and those systems"
            )
        if antenna.unhealthy:
            return f"all its satellites are marked unhealthy: {' '.join(sorted(antenna.unhealthy))}"
        return f"has no range of GPS, Galileo or QZSS in {span_shown(*self._span_ns)}"
