"""`aff gnss receive`: a craft's receivers, or their files, published as its observations."""

import logging
import math
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from queue import Empty

from aff_ground.gnss import codes, ports
from aff_ground.gnss.extra import rtklib
from aff_ground.gnss.files import read_navigation
from aff_ground.gnss.gathering import Gatherer
from aff_ground.gnss.playing import Player
from aff_ground.gnss.receivers import Receiver, place_in
from aff_ground.gnss.session import Session
from aff_ground.gnss.spool import Spool
from aff_ground.gnss.stream import Stream
from aff_ground.gnss.times import unix_of_gps
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation, SimulatorEndpoints
from aff_onboard.live.process import Stop, notify_supervisor
from aff_onboard.live.transport import Network
from aff_onboard.messages import OBS, new_run, satellite_entries
from aff_onboard.satellites import Sightings
from simulator.live.broadcast import DRIVER, Broadcast

_TICK_S = 0.05
_JOIN_S = 0.5  # for subscribers that are already trying to connect

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Options:
    navigation: Sequence[Path] = ()
    baud: int = 115_200
    bands: Sequence[str] = ()  # second bands, such as G5
    speed: float | None = None  # of files
    subscribers: int | None = None


class _Outlet:
    """The craft's observations endpoint."""

    def __init__(self, network: Network, formation: Formation, craft: str, stop: Stop, lossless: bool) -> None:
        others = [name for name in formation.names if name != craft]
        without_truth = formation.model_copy(update={"simulator": SimulatorEndpoints()})
        if revocation := network.revocation(craft):
            raise InputError(f"{revocation}; nothing runs as {craft} without it")
        self.broadcast = Broadcast(network, without_truth, stop, lossless, others, DRIVER + craft)
        self._publisher, self._topic = self.broadcast.receivers[craft], OBS + craft
        self._last_ns, self.sent = 0, 0

    def send(self, time_ns: int, sightings: Sightings) -> None:
        if time_ns <= self._last_ns:  # or the filters would take all that follows for late
            self._publisher.run = new_run()
        body = {"channels": satellite_entries(sightings)}
        self.broadcast.deliver(self._publisher, partial(self._publisher.publish, self._topic, time_ns, body))
        self._last_ns, self.sent = time_ns, self.sent + 1


def receive(
    network: Network, formation: Formation, craft: str, sources: Sequence[str], options: Options, stop: Stop
) -> int:
    """Until stopped, or to the end of files. Returns the number of epochs sent."""
    rtklib()
    receivers = [Receiver(craft, antenna + 1) for antenna in range(len(sources))]
    places = {receiver: place_in(formation, receiver) for receiver in receivers}
    openers = [opener for source in sources if (opener := ports.opener_of(source, options.baud)) is not None]
    if len(set(sources)) < len(sources):
        raise InputError("a source is given twice; each antenna needs its own")
    if 0 < len(openers) < len(sources):
        path = next(source for source in sources if ports.opener_of(source, options.baud) is None)
        raise InputError(f"{path}: is not a port, as the other sources are; give all ports, or all files")
    if openers and options.speed is not None:
        raise InputError("--speed is for files; a port's epochs are sent as they come")
    outlet = _Outlet(network, formation, craft, stop, lossless=options.speed == math.inf)
    if openers:
        _relay(outlet, dict(zip(sources, places.values(), strict=True)), openers, options, stop)
    else:
        _play(outlet, formation, dict(zip(receivers, map(Path, sources), strict=True)), options, stop)
    notify_supervisor("STOPPING=1")
    return outlet.sent


def _relay(
    outlet: _Outlet, places: Mapping[str, tuple[int, int]], openers: list[ports.Opener], options: Options, stop: Stop
) -> None:
    bands, ephemerides = codes.second_bands_named(options.bands), read_navigation(options.navigation)
    streams = [Stream(source, place, ephemerides, bands) for source, place in places.items()]
    gatherer, broadcast = Gatherer(streams), outlet.broadcast
    if options.subscribers is not None:
        broadcast.wait_for_subscribers(options.subscribers)
    else:
        notify_supervisor("READY=1")
        until_s = time.monotonic() + _JOIN_S
        while time.monotonic() < until_s and not stop:
            broadcast.idle(_TICK_S)
    with ports.reading(openers) as inbox:
        while not stop:
            with suppress(Empty):
                news, now_s = inbox.get(timeout=_TICK_S), time.monotonic()
                for time_ns, measurements in streams[news.antenna].hear(news, now_s):
                    gatherer.add(news.antenna, time_ns, measurements, now_s)
            for time_ns, sightings in gatherer.take(now_s := time.monotonic()):
                outlet.send(unix_of_gps(time_ns), sightings)
                ephemerides.forget_before(time_ns)
            for stream in streams:
                stream.check(now_s)
            broadcast.idle(0.0)


def _play(outlet: _Outlet, formation: Formation, files: Mapping[Receiver, Path], options: Options, stop: Stop) -> None:
    bands, craft = codes.second_bands_named(options.bands), next(iter(files)).craft
    with tempfile.TemporaryFile() as store:

        def read() -> Session:
            ephemerides = read_navigation(options.navigation)
            return Session(
                {each: Spool([path], ephemerides, store) for each, path in files.items()}, ephemerides, bands
            )

        if (session := stop.unless_stopped(read)) is None:
            return
        player: Player | None = None
        for time_ns, sightings in session.epochs({each: place_in(formation, each) for each in files}):
            if player is None:  # only now, so that a file of no use is refused at once
                outlet.broadcast.wait_for_subscribers(options.subscribers)
                player = Player(outlet.broadcast, formation, craft, options.speed or 1.0, stop)
            player.wait(time_ns)
            if stop:
                return
            outlet.send(time_ns, sightings)
    outlet.broadcast.finish()
    for line in session.summary():
        log.info("%s", line)
