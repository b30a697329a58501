"""Peers that are revoked, misnamed or misconfigured: each is told apart, with its true cause."""

import json
import shutil
import threading
from contextlib import contextmanager

import msgpack
import pytest
import zmq
from mcap.reader import make_reader

from aff_ground.receivers.streams import check_stream
from aff_ground.recording.reader import Recording
from aff_ground.recording.recorder import record
from aff_ground.recording.replay import ReplayOptions, replay
from aff_ground.views.course.observer import Observer
from aff_onboard import InputError, make_estimator
from aff_onboard.errors import RunError
from aff_onboard.live import inbox
from aff_onboard.live.process import Stop
from aff_onboard.live.security import GROUND, Keys, generate_keys
from aff_onboard.live.service import FilterService
from aff_onboard.live.transport import CommandServer, Network, Publisher, send_command
from simulator import World, load_scenario
from simulator.live.broadcast import Broadcast
from simulator.live.controllers import Controllers
from tests.live.test_long_lived import until
from tests.support import DATA


@pytest.fixture
def keys(tmp_path):
    generate_keys(tmp_path / "keys", "ABC")
    return tmp_path / "keys"


@contextmanager
def running(work):
    thread = threading.Thread(target=work, args=(stop := Stop(),))
    thread.start()
    try:
        yield
    finally:
        stop.request()
        thread.join()


def test_a_revoked_craft_is_silent_and_the_rest_go_on(bench, aff, keys, caplog):
    (keys / "C.key").unlink()
    with Network("A", keys) as onboard, Network(keys=keys) as ground, Network(keys=keys) as replaying:
        service = FilterService(onboard, lambda: make_estimator(bench.formation), "A", deadline_s=0.01)
        observer = Observer(ground, bench.formation, "monitor")
        with running(service.run):
            until(lambda: not observer.filters["A"].silent, lambda: observer.listen(0.02))
            options = ReplayOptions(speed=1e6, to_ns=0, subscribers=1)
            assert replay(replaying, DATA / "format-1/recording", bench.formation, options, Stop()) == 3  # with truth
            until(lambda: observer.filters["A"].answered_ns == 0, lambda: observer.listen(0.02))
            until(lambda: service._status()["sources"]["B"]["received"], lambda: observer.listen(0.02))
    assert "revoked" in service._status()["sources"]["C"]["cause"]
    assert caplog.text.count("taking C as silent") == 3  # once for each

    options = ["--formation", bench.formation_path, "--keys", keys]
    status, output, _ = aff("check", *options, "--craft", "C", "--seconds", 0.01, "--json")
    assert (status, json.loads(output)[0]["check"], "revoked" in output, "bound" in output) == (1, "connection", 1, 0)
    for command, expected in ((["filter"], 2), (["command", "reset"], 1)):
        status, _, log = aff(*command, *options, "--craft", "C")
        assert (status, "the key of C is revoked" in log.splitlines()[-1]) == (expected, True)
    assert "C stays revoked" in aff("keygen", "--formation", bench.formation_path, "--out", keys)[2]
    assert not (keys / "C.key").exists()


def test_no_two_names_share_a_key_or_a_file_on_any_disk(tmp_path):
    names = ["ground", "Ground", "A", "a", "A.key", "A.key_secret", "metrics.token"]
    assert len({stem.casefold() for stem in generate_keys(tmp_path, names)}) == len(names) + 1
    assert generate_keys(tmp_path, reversed(names)) == []
    assert len({Keys(tmp_path).pair(name) for name in (*names, GROUND)}) == len(names) + 1
    for path in (*tmp_path.glob("ground@*"), *tmp_path.glob("a@*")):
        path.unlink()
    assert [name for name in (*names, GROUND) if Keys(tmp_path).lack(name)] == ["ground", "a"]


def test_an_earlier_folder_still_serves_a_craft_named_ground_with_a_warning(tmp_path, caplog):
    for name in ("ground", "Ground"):
        public, secret = (key.decode() for key in zmq.curve_keypair())
        (tmp_path / f"{name}.key").write_text(certificate := f'curve\n    public-key = "{public}"\n')
        (tmp_path / f"{name}.key_secret").write_text(f'{certificate}    secret-key = "{secret}"\n')
    earlier = Keys(tmp_path)
    assert earlier.pair("ground") == earlier.pair(GROUND) != earlier.pair("Ground")
    assert caplog.text.count("shares the ground's key") == 1
    assert len(generate_keys(tmp_path, ["ground", "Ground"])) == 1
    assert Keys(tmp_path).pair("ground") != Keys(tmp_path).pair(GROUND) == earlier.pair(GROUND)


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("keyless driver", "it does not use CURVE keys"),
        ("keyless filter", "give --keys"),
        ("revoked filter", "it refuses this process's key"),
        ("another key", "the cause is not known"),
        ("no publisher", "PUB or an XPUB"),
    ],
)
def test_a_failed_handshake_has_its_cause_and_is_no_bad_packet(bench, keys, monkeypatch, caplog, case, cause):
    monkeypatch.setattr(inbox, "_VAGUE_S", 0.0)
    other = shutil.copytree(keys, bench.folder / "other")
    for path in other.glob("A.key" if case == "revoked filter" else "B.*"):
        path.unlink()
    generate_keys(other, "B")
    ours, theirs = {"keyless driver": (keys, None), "keyless filter": (None, keys), "no publisher": (None, None)}.get(
        case, (keys, other)
    )
    endpoint = bench.formation.endpoint("B", "observations")
    with Network("A", ours) as network:
        service = FilterService(network, lambda: make_estimator(bench.formation), "A")

        def source():
            return service._status()["sources"]["B"]

        with Network("B", theirs) as far:
            CommandServer(far, endpoint, "B", {}) if case == "no publisher" else Publisher(far, endpoint, "B")
            until(lambda: cause in source().get("cause", ""), lambda: service._receive(0.02))
        until(lambda: "cause" not in source(), lambda: service._receive(0.02))  # the peer has gone
    assert (source()["oversized"], source()["malformed"], source()["handshake_failures"] > 0) == (0, 0, True)
    assert any("cannot hear B" in line and cause in line for line in caplog.messages)


def test_a_command_that_cannot_arrive_says_why(bench, keys):
    endpoint = bench.formation.endpoint("A", "commands")
    with Network("A", keys) as far, Network() as network:
        CommandServer(far, endpoint, "A", {})
        with pytest.raises(RunError, match=r"give --keys|it uses no keys"):
            send_command(network, endpoint, "A", {"command": "status"}, timeout_s=0.5)
        with pytest.raises(InputError, match="the limit is 65536"):
            send_command(network, endpoint, "A", {"command": "x" * 70_000})


def test_a_huge_actuator_frame_is_counted(bench, caplog):
    endpoint = f"ipc://{bench.folder}/act"
    bench.use(load_scenario("still").changed({"dynamics": "rigid"}))
    flown = bench.scenario.changed({"formation.craft.B.actuators": endpoint})
    controller = bench.context.socket(zmq.XPUB)
    controller.bind(endpoint)
    with Network() as network:
        broadcast = Broadcast(network, flown.formation, Stop(), lossless=False)
        controllers = Controllers(broadcast, World(flown), Stop(), None)
        assert controller.recv() == b"\x01act/B"
        controller.send_multipart([b"act/B", bytes(20_000_000)])
        until(lambda: controllers.bad_messages == {"B": 1}, lambda: broadcast.idle(0.02))
    assert "bad packet from B (oversized)" in caplog.text


def test_a_driver_cannot_pass_for_another_in_a_recording(bench, aff, caplog):
    receivers, folder = bench.receivers(), bench.folder / "recording"
    claimed = [b"obs/B", b"obs/CD", b"est/C", b"truth"]
    with running(lambda stop: record(bench.formation, folder, 10**8, 1e3, None, stop)):
        receivers.await_listener("recorder")
        receivers.send(0, "AC")
        receivers.sockets["C"].send_multipart([b"temperature", msgpack.packb(receivers.message("C", 0))])
        for topic in claimed:
            receivers.sockets["C"].send_multipart([topic, msgpack.packb(receivers.message("B", 0))])
        until(lambda: folder.exists() and len(list(Recording(folder))) == 7, lambda: threading.Event().wait(0.05))
    assert "bad packet from C (malformed): the topic 'obs/B' does not belong" in caplog.text
    for socket in receivers.sockets.values():
        socket.close()

    repaired = bench.folder / "repaired"
    assert aff("log", "repair", folder, "--out", repaired)[0] == 0
    assert [message.frames[0] for message in Recording(repaired) if message.intruder == "obs/C"] == claimed
    with (repaired / "aff-000001.mcap").open("rb") as file:
        topics = {channel.topic for channel in make_reader(file).get_summary().channels.values()}
    assert topics == {"obs/A", "obs/C", "temperature", "bad/obs/C"}
    summary = json.loads(aff("log", "info", repaired, "--json")[1])
    assert (summary["topics"].keys(), summary["topics"]["bad/obs/C"]["bad"]) == (topics, 4)
    status, _, log = aff("log", "export", repaired, "--out", bench.folder / "tables")
    assert (status, "4 bad messages are not used: the endpoint of obs/C" in log) == (0, True)
    rows = (bench.folder / "tables/observations.csv").read_text().splitlines()[1:]
    assert {row.split(",")[1] for row in rows} == {"A", "C"}
    findings = {(f.craft, f.check): f.text for f in check_stream(repaired, bench.formation, None, 0, None, Stop)}
    assert (findings["B", "packets"], findings["C", "schema"][:13]) == ("none came", "4 bad packets")
    elsewhere = bench.scenario.changed(
        {f"formation.craft.{name}.observations": f"ipc://{bench.folder}/{name}" for name in "ABC"}
    )
    with Network() as network:
        assert replay(network, repaired, elsewhere.formation, ReplayOptions(subscribers=0), Stop()) == 2


def test_a_subscriber_is_given_nothing_under_anothers_topic(bench):
    endpoint, heard, bad = bench.formation.endpoint("C", "estimates"), [], []
    with Network() as network:
        publisher, box = Publisher(network, endpoint, "C"), inbox.Inbox(network, "test")
        box.subscribe(endpoint, "C", "").on_bad = bad.append
        until(publisher.read_subscriptions, lambda: list(box.receive(0.02)))
        for topic in ("est/B", "status/CD", "sim", "~test", "est/C"):
            publisher.publish(topic, 0, {})
        until(lambda: heard, lambda: heard.extend(frames[0] for _, frames in box.receive(0.02)))
    assert (heard, len(bad)) == ([b"est/C"], 4)
