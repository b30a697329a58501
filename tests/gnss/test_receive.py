"""`aff gnss receive`, through pseudo-terminals, loopback sockets and files."""

import logging
import os
import re
import shlex
import shutil
import signal
import subprocess

import numpy as np
import pytest

from aff_ground.gnss.ephemerides import Ephemerides
from aff_ground.gnss.gathering import Gatherer
from aff_ground.gnss.ports import News
from aff_ground.gnss.stream import Stream
from aff_onboard import Channels
from aff_onboard.messages import decode_observations
from tests.bench import PATIENCE_S
from tests.gnss.sky import BASE_M, ROVER_M, SKY, START_S, START_UNIX_S, Epoch, distance_m, measure
from tests.gnss.writers import NMEA, OTHER_MESSAGE, navigation, rawx, rinex_3, subframes, ubx_log
from tests.support import ROOT

BASE, ROVER = ([rawx(epoch) for epoch in measure(place_m, range(5))] for place_m in (BASE_M, ROVER_M))


def driver(bench, craft, *arguments):
    return bench.start("gnss", "receive", *arguments, "--craft", craft, "--formation", bench.formation_path)


def packet(bench, tap):
    """The next one, as a filter would read it."""
    assert tap.socket.poll(1000 * PATIENCE_S)
    frames = tap.socket.recv_multipart()
    return decode_observations(Channels(bench.formation), "AB".index(frames[0].decode()[-1]), frames)


def second_of(heard):
    return heard.time_ns / 10**9 - START_UNIX_S


def assert_true_to(sightings, place_m):
    assert len(sightings) == 2 * len(SKY)
    distances_m = [distance_m(sent_m, place_m) for sent_m in sightings["satellite_m"]]
    assert sightings["range_m"] == pytest.approx(distances_m, abs=1e-3)


@pytest.mark.parametrize(("kind", "absent"), [("serial", "is the receiver plugged in"), ("tcp", "nothing listens")])
def test_a_receiver_that_comes_late_goes_and_comes_back(pair, link, kind, absent):
    bench, port = pair(), link(kind)
    tap, process = bench.tap("observations", "B"), driver(bench, "B", port.source, "--subscribers", 1)
    process.said(absent)
    port.plug()
    process.said("opened")
    port.write(NMEA + ROVER[0])
    process.said("no ephemeris yet")
    port.write(subframes(SKY) + ROVER[1] + NMEA + ROVER[2] + ROVER[3][:50])
    first, second = packet(bench, tap), packet(bench, tap)
    assert [(second_of(each), each.seq) for each in (first, second)] == [(1, 0), (2, 1)]
    assert_true_to(second.satellites, ROVER_M)
    process.said("publishing GPS 1C 2L, Galileo 1C 7Q, QZSS 1C 2L")
    port.unplug()
    process.said("it has gone")
    port.plug()
    process.said("opened", 2)
    port.write(ROVER[4])
    third = packet(bench, tap)
    assert (second_of(third), third.run, third.satellites["lock_lost"].any()) == (4, first.run, False)
    port.write(rawx(measure(ROVER_M, [-100])[0]))
    again = packet(bench, tap)
    assert (second_of(again), again.run != first.run, again.satellites["lock_lost"].all()) == (-100, True, True)
    assert process.end(signal.SIGINT if kind == "tcp" else signal.SIGTERM) == 0
    assert process.output.endswith("sent 4 epochs\n")


@pytest.mark.slow
@pytest.mark.parametrize("speed", ["max", "50"])
def test_two_drivers_that_play_files_keep_in_step(pair, speed):
    bench = pair()
    (bench.folder / "a").write_bytes(ubx_log(measure(BASE_M, range(60)), SKY))
    (bench.folder / "b").write_text(rinex_3(measure(ROVER_M, range(40, 60))))
    (bench.folder / "nav").write_text(navigation(SKY))
    options = "--speed", speed, "--subscribers", 1
    rover = driver(bench, "B", bench.folder / "b", "--nav", bench.folder / "nav", *options)
    base = driver(bench, "A", bench.folder / "a", *options)
    for each in (base, rover):
        each.said("waiting for subscribers")
    # A socket each, since one for both would take their queues in turn, whatever order the packets came in.
    of_base, of_rover = (bench.tap("observations", name) for name in "AB")
    eleventh = [packet(bench, of_rover) for _ in range(11)][-1]
    already = [of_base.socket.recv_multipart() for _ in range(60) if of_base.socket.poll(0)]
    assert (second_of(eleventh), len(already) > 30) == (50, True)
    assert_true_to(eleventh.satellites, ROVER_M)
    assert (base.wait(), rover.wait()) == (0, 0)
    assert (base.output.endswith("sent 60 epochs\n"), rover.output.endswith("sent 20 epochs\n")) == (True, True)


@pytest.mark.slow
def test_a_driver_says_that_it_plays_on_without_the_other(pair):
    bench = pair()
    (bench.folder / "a").write_bytes(ubx_log(measure(BASE_M, range(3)), SKY))
    process = driver(bench, "A", bench.folder / "a", "--speed", "max", "--subscribers", 0)
    assert process.wait() == 0
    assert "no driver for B" in process.output


def opened(antenna=0, ephemerides=None, bands=None):
    stream = Stream("port", (0, antenna), Ephemerides() if ephemerides is None else ephemerides, bands or {})
    list(stream.hear(News(antenna), 0.0))
    return stream


def feed(gatherer, stream, antenna, data, now_s):
    for time_ns, measurements in stream.hear(News(antenna, data), now_s):
        gatherer.add(antenna, time_ns, measurements, now_s)
    return [sightings for _, sightings in gatherer.take(now_s)]


CAUSES = {
    "no bytes come": b"",
    "is --baud the receiver's rate": np.random.default_rng(0).bytes(500),
    "only NMEA sentences": NMEA,
    "seem to be RTCM 3": b"\xd3\x00\x13\x3e\xd0" * 5,
    "no raw measurements": OTHER_MESSAGE,
    "does not know the time": rawx(Epoch(5.0), week=0),
    "tracks no GPS": rawx(Epoch(START_S)),
    "no navigation message comes": b"".join(map(rawx, measure(BASE_M, range(20), sky=SKY[:1]))),
}


@pytest.mark.parametrize("cause", CAUSES)
def test_it_says_once_why_it_waits(caplog, cause):
    stream = opened()
    with caplog.at_level(logging.WARNING):
        for now_s in (1.0, 6.0):
            assert feed(Gatherer([stream]), stream, 0, CAUSES[cause], now_s) == []
            stream.check(now_s + 4)
    assert caplog.text.count(cause) == 1


def test_a_crafts_antennas_make_one_packet_and_a_late_one_keeps_its_slip():
    ephemerides = Ephemerides()
    gatherer = Gatherer(streams := [opened(antenna, ephemerides) for antenna in range(2)])
    assert feed(gatherer, streams[0], 0, subframes(SKY) + BASE[0], 0.0) == []
    (both,) = feed(gatherer, streams[1], 1, ROVER[0], 0.1)
    assert_true_to(both[both["antenna"] == 0], BASE_M)
    assert_true_to(both[both["antenna"] == 1], ROVER_M)
    feed(gatherer, streams[0], 0, BASE[1], 1.0)
    ((_, alone),) = gatherer.take(1.3)
    assert set(alone["antenna"]) == {0}
    (slipped,) = measure(ROVER_M, [1])
    slipped.heard["G05"]["1C"].lli = 1
    assert feed(gatherer, streams[1], 1, rawx(slipped) + ROVER[2], 2.0) == []
    (both,) = feed(gatherer, streams[0], 0, BASE[2], 2.0)
    assert both[both["lock_lost"]][["antenna", "satellite", "band"]].tolist() == [(1, 5, 1)]


@pytest.mark.parametrize(("bands", "sent"), [({}, {1, 2}), ({"G": "5"}, {1, 5}), ({"G": "1"}, {1})])
def test_the_second_band_can_be_named(bands, sent):
    stream, epochs = opened(bands=bands), measure(BASE_M, [0], sky=SKY[:2], codes={"G": ("1C", "2L", "5Q")})
    (sightings,) = feed(Gatherer([stream]), stream, 0, ubx_log(epochs, SKY), 0.0)
    assert set(sightings["band"]) == sent


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["gone.ubx"], "gone.ubx: No such file"),
        (["udp://127.0.0.1:9"], "is no source"),
        (["tcp://127.0.0.1"], "is no source"),
        (["."], "neither a serial port nor a file"),
        (["log", "other", "third"], "none for antenna 3"),
        (["log", "log"], "given twice"),
        (["log", "port0"], "give all ports, or all files"),
        (["port0", "--speed", "2"], "--speed is for files"),
        (["log", "--band", "G7"], "give one of G1, G2, G5"),
        (["log"], "there is no ephemeris"),
    ],
)
def test_refusals(aff, pair, link, monkeypatch, arguments, cause):
    bench = pair("[[0, 0, 0], [1, 0, 0]]")
    monkeypatch.chdir(bench.folder)
    link("serial")
    (bench.folder / "log").write_bytes(BASE[0])
    status, _, error = aff("gnss", "receive", *arguments, "--craft", "A", "--formation", bench.formation_path)
    assert (status, cause in error) == (2, True), error


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")
def test_the_unit_verifies_and_hands_the_driver_its_sources(tmp_path):
    command = ["systemd-analyze", "verify", ROOT / "deploy/aff-gnss@s-1.service"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, "aff-" in result.stderr) == (0, False), result.stderr
    dump = subprocess.check_output(command, env=os.environ | {"SYSTEMD_LOG_LEVEL": "debug"}, stderr=subprocess.STDOUT)
    line = re.search(r"Command Line: (.*exec aff gnss.*)", dump.decode())[1]
    (tmp_path / "aff").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (tmp_path / "aff").chmod(0o755)
    environment = {"PATH": f"{tmp_path}:/usr/bin", "SOURCE": "left right", "OPTIONS": "--baud 9600"}
    words = [word.replace("\\$", "$").replace("$$", "$") for word in shlex.split(line)]
    words = subprocess.check_output(words, env=environment, text=True).splitlines()
    assert words[:6] == ["gnss", "receive", "left", "right", "--baud", "9600"]
    assert words[words.index("--craft") + 1] == "s-1"
