"""One live receiver: its bytes as epochs, and in the log, whatever keeps it from giving any."""

import logging
import math
from collections.abc import Iterator, Mapping

from aff_ground.gnss import codes, ubx
from aff_ground.gnss.channels import Antenna
from aff_ground.gnss.ephemerides import Ephemerides
from aff_ground.gnss.ephemeris import Ephemeris
from aff_ground.gnss.files import SWITCH_ON, is_nmea, stream_format
from aff_ground.gnss.grid import Grid
from aff_ground.gnss.ports import News
from aff_ground.gnss.records import Measurements
from aff_onboard.satellites import Sightings, satellite_name

_QUIET_S, _QUIET_INTERVALS, _LONGEST_INTERVAL_S = 3.0, 2.5, 30.0
_FADING = 0.95  # of the longest recent interval, at each epoch: a receiver may log only now and then
_REPEAT_S = 60.0
_SAMPLE = 1 << 14  # bytes by which to tell what a stream is
_SUBFRAME_EPOCHS = 15  # by when a receiver that passes on navigation messages will have done so

log = logging.getLogger(__name__)


class Stream:
    def __init__(
        self, source: str, place: tuple[int, int], ephemerides: Ephemerides, second_bands: Mapping[str, str]
    ) -> None:
        self._source, self._ephemerides, self._second_bands = source, ephemerides, second_bands
        self.antenna, self._decoder, self._grid = Antenna(*place, ephemerides), ubx.Decoder(set()), Grid()
        self._tally: codes.Tally = {}
        self.is_open, self._publishing = False, ""
        self._told_s: dict[str, float] = {}  # by line, since it last began to publish
        self._epochs, self._epoch_s, self._interval_s = 0, math.inf, 0.0
        self._since_s, self._sample, self._whole, self._timeless = 0.0, b"", 0, 0  # of the spell with no epoch

    def hear(self, news: News, now_s: float) -> Iterator[tuple[int, Measurements]]:
        """Epochs, with their round GPS times."""
        if news.trouble:
            self.is_open = False
            self._wait(f"{news.trouble} (trying again)", now_s)
        elif not news.data:
            self._tell("opened", now_s, logging.INFO)
            self.is_open, self._tally = True, {}  # it may have been set up anew
            self._decoder.interrupt()
            self._begin_spell(now_s)
        self._sample = (self._sample + news.data)[-_SAMPLE:]
        for record in self._decoder.feed(news.data):
            if isinstance(record, Ephemeris):
                self._ephemerides.add(record)
                continue
            self._interval_s = max(min(now_s - self._epoch_s, _LONGEST_INTERVAL_S), _FADING * self._interval_s)
            self._epochs, self._epoch_s = self._epochs + 1, now_s
            self._begin_spell(now_s)
            codes.count(self._tally, record.readings)
            yield self._grid.rounded(record.tag_ns), record

    def sightings(self, measurements: Measurements, time_ns: int, now_s: float) -> Sightings:
        antenna = self.antenna
        antenna.signals = codes.choose([self._tally], self._second_bands, as_good=0)[0]
        antenna.without_ephemeris.clear()
        antenna.unhealthy.clear()
        if not len(sightings := antenna.sightings(measurements, time_ns)):
            self._wait(self._why_empty(), now_s)
        elif self._publishing != (signals := codes.described(antenna.signals)):
            self._publishing, self._told_s = signals, {}
            names = " ".join(map(satellite_name, sorted(set(sightings["satellite"].tolist()))))
            log.info("%s: publishing %s; so far from %s", self._source, signals, names)
        return sightings

    def pass_over(self, measurements: Measurements, now_s: float) -> None:
        self.antenna.pass_over(measurements)
        self._tell("left out an epoch that came after a later one, or too long after the other antennas'", now_s)

    def check(self, now_s: float) -> None:
        """For the working loop to call, bytes or none."""
        if self.is_open and now_s - self._since_s > max(_QUIET_S, _QUIET_INTERVALS * self._interval_s):
            self._wait(self._why_no_epoch(), now_s)
            self._begin_spell(now_s)

    def _begin_spell(self, now_s: float) -> None:
        self._since_s, self._sample = now_s, b""
        self._whole, self._timeless = self._decoder.framer.whole, self._decoder.timeless

    def _wait(self, cause: str, now_s: float) -> None:
        self._publishing = ""
        self._tell(f"waiting: {cause}", now_s)

    def _tell(self, line: str, now_s: float, level: int = logging.WARNING) -> None:
        if now_s - self._told_s.get(line, -math.inf) > _REPEAT_S:
            self._told_s[line] = now_s
            log.log(level, "%s: %s", self._source, line)

    def _why_no_epoch(self) -> str:
        if not self._sample:
            return "no bytes come; is the receiver powered, and is its output on this port?"
        if self._decoder.timeless > self._timeless:
            return "the receiver does not know the time yet; its antenna needs open sky"
        if self._decoder.framer.whole > self._whole:
            return f"u-blox messages come, but no raw measurements; {SWITCH_ON}"
        if name := stream_format(self._sample):
            return f"the bytes seem to be {name}, and only u-blox's own messages are read live"
        if is_nmea(self._sample):
            return f"only NMEA sentences come, which have no ranges or phases; {SWITCH_ON}"
        return "bytes come, but no u-blox message; on a serial port, is --baud the receiver's rate?"

    def _why_empty(self) -> str:
        if self.antenna.without_ephemeris and not self._decoder.subframes and self._epochs > _SUBFRAME_EPOCHS:
            return f"no ephemeris yet, and no navigation message comes; {SWITCH_ON}, or give --nav"
        if self.antenna.without_ephemeris:
            return "no ephemeris yet; a satellite takes half a minute to send its own"
        if self.antenna.unhealthy:
            return "all the satellites that it tracks are marked unhealthy"
        return "the receiver tracks no GPS, Galileo or QZSS satellite; its antenna needs open sky"
