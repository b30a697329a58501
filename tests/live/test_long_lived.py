"""Names, paths, watchdogs and clusters that misbehave. No name here reaches a real resolver."""

import errno
import logging
import os
import re
import shlex
import shutil
import socket
import subprocess
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

from aff_ground.studies import workers
from aff_ground.views.course.observer import Process
from aff_ground.views.live.metrics import _StatusCollector
from aff_onboard.errors import InputError, RunError
from aff_onboard.estimate import Mode
from aff_onboard.live import inbox, watchdog
from aff_onboard.live.transport import Network, Publisher, send_command
from tests.bench import PATIENCE_S
from tests.support import ROOT


@pytest.fixture
def names(monkeypatch):
    """A name server of our own. `silent.invalid` gets no answer while the test lasts."""
    table, over, connect = {}, threading.Event(), zmq.Socket.connect

    def resolve(host):
        if host == "silent.invalid":
            over.wait()
        if host not in table:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return table[host]

    def connect_by_address(self, address):
        assert "invalid" not in address
        return connect(self, address)

    monkeypatch.setattr(socket, "gethostbyname", resolve)
    monkeypatch.setattr(zmq.Socket, "connect", connect_by_address)
    monkeypatch.setattr(inbox, "_LOOK_UP_EVERY_S", 0.0)
    yield table
    over.set()


@pytest.fixture
def supervisor(monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(f"\0aff-long-lived-{os.getpid()}")
        channel.settimeout(PATIENCE_S)
        monkeypatch.setenv("NOTIFY_SOCKET", f"@aff-long-lived-{os.getpid()}")
        yield channel


def until(condition, step):
    give_up_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < give_up_s
        step()


def test_a_named_peer_is_found_and_followed_while_another_name_hangs(bench, names, caplog):
    endpoint = bench.formation.endpoint("A", "observations")
    with Network() as network:
        box = inbox.Inbox(network, "test")
        box.subscribe(endpoint.replace("127.0.0.1", "silent.invalid"), "B", "obs/")
        box.subscribe(endpoint.replace("127.0.0.1", "a.invalid"), "A", "obs/")
        until(lambda: "cannot resolve the host 'a.invalid'" in caplog.text, lambda: list(box.receive(0.02)))
        for address in ("127.0.0.1", "127.0.0.2"):
            with Network() as far:
                publisher = Publisher(far, endpoint.replace("127.0.0.1", address), "A")
                names["a.invalid"] = address
                until(publisher.read_subscriptions, lambda: list(box.receive(0.02)))
        with pytest.raises(RunError, match="name server gave no answer"):
            send_command(network, "tcp://silent.invalid:1", "A", {}, timeout_s=0.01)


def test_a_network_that_is_not_up_yet_is_not_bad_input(names, monkeypatch):
    def unassigned(self, address):
        raise zmq.ZMQError(errno.EADDRNOTAVAIL)

    monkeypatch.setattr(zmq.Socket, "bind", unassigned)
    for host, cause in (("a.invalid", "cannot resolve"), ("127.0.0.1", "does not have that address")):
        with Network() as network, pytest.raises(RunError, match=cause):
            Publisher(network, f"tcp://{host}:5601", "A")


@pytest.mark.parametrize("host", ["own.invalid", "localhost", "127.0.1.1"])
def test_a_name_that_hides_loopback_is_told(names, monkeypatch, caplog, host):
    names[host] = "127.0.1.1"
    monkeypatch.setattr(zmq.Socket, "bind", lambda *_: None)
    with Network() as network:
        Publisher(network, f"tcp://{host}:5601", "A")
    assert ("no other host can reach it" in caplog.text) == (host == "own.invalid")


def test_an_ipc_path_is_taken_only_from_the_dead(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("notes", "@notes"):
        (tmp_path / name).write_text("mine")
    (tmp_path / "link").symlink_to("nowhere")
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind("est")
    with Network() as network:
        for name in ("notes", "@notes", "link"):
            with pytest.raises(InputError, match="is not a socket"):
                Publisher(network, f"ipc://{name}", "A")
        first = Publisher(network, "ipc://est", "A")
        with pytest.raises(InputError, match="already in use"):
            Publisher(network, "ipc://est", "A")
        inbox.Inbox(network, "test").subscribe("ipc://est", "A", "est/")
        assert first.socket.poll(1000 * PATIENCE_S)
    assert (tmp_path / "notes").read_text() == (tmp_path / "@notes").read_text() == "mine"


@pytest.mark.parametrize(
    ("endpoint", "cause"),
    [
        ("ipc://" + "x" * 125, "125 bytes, and a socket's may have 107"),
        ("ipc://" + "é" * 60, "120 bytes"),
        ("ipc://a\0b", "NUL"),
        ("ipc://@", "needs a name"),
        ("ipc://*", "no peer could find"),
        ("tcp://[]:5601", "must name the host"),
    ],
)
def test_an_endpoint_that_zeromq_cannot_use_is_bad_input(tmp_path, monkeypatch, endpoint, cause):
    monkeypatch.chdir(tmp_path)
    with Network() as network:
        with pytest.raises(InputError, match=f"cannot bind .*{cause}"):
            Publisher(network, endpoint, "A")
        with pytest.raises(InputError, match=f"cannot connect to .*{cause}"):
            inbox.Inbox(network, "test").subscribe(endpoint, "A", "obs/")
        with pytest.raises(InputError, match=f"cannot connect to .*{cause}"):
            send_command(network, endpoint, "A", {})


def test_the_watchdog_is_fed_only_while_messages_pass(supervisor, monkeypatch, caplog):
    with Network() as network:
        network.feed_watchdog()
        assert network._watchdog._receiver.poll(1000 * PATIENCE_S)
        monkeypatch.setattr(zmq.Socket, "send", lambda *_: None)  # as if the I/O thread were stuck from here on
        for _ in range(10):
            network.feed_watchdog()
        supervisor.setblocking(False)
        assert supervisor.recv(100) == b"WATCHDOG=1"
        with pytest.raises(BlockingIOError):
            supervisor.recv(100)
    assert "leaving the watchdog unfed" in caplog.text


def test_the_watchdog_is_fed_while_a_stalled_subscriber_is_waited_for(bench, supervisor, monkeypatch):
    monkeypatch.setattr(watchdog, "_FEED_EVERY_S", 0.01)
    endpoint, heard = bench.formation.endpoint("A", "observations"), []
    with Network() as far:
        stalled = inbox.Subscription(far, endpoint, "A", ["obs/"], 1)

        def leave():
            heard.extend(supervisor.recv(100) for _ in range(3))
            stalled.socket.disable_monitor()
            stalled.socket.close()

        with Network() as network:
            publisher = Publisher(network, endpoint, "A", lossless=True)
            assert publisher.socket.poll(1000 * PATIENCE_S)
            while publisher.send([b"obs/A", bytes(100_000)]):
                pass
            publisher.socket.linger = round(1000 * PATIENCE_S)
            (thread := threading.Thread(target=leave)).start()
        thread.join()
    assert heard == [b"WATCHDOG=1"] * 3


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")
@pytest.mark.parametrize(("instance", "craft"), [(r"Deputy\x201", "Deputy 1"), ("s-1", "s-1"), (r"s\x2d1", "s-1")])
def test_the_unit_hands_the_filter_its_crafts_name(tmp_path, instance, craft):
    dump = subprocess.run(
        ["systemd-analyze", "verify", ROOT / "deploy" / f"aff-filter@{instance}.service"],
        env=os.environ | {"SYSTEMD_LOG_LEVEL": "debug"},
        capture_output=True,
        text=True,
    ).stdout
    assert re.search(r"RuntimeDirectory: aff\b", dump)
    line = re.search(r"Command Line: (.*exec aff filter.*)", dump)[1]
    (tmp_path / "aff").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (tmp_path / "aff").chmod(0o755)
    command = [word.replace("\\$", "$").replace("$$", "$") for word in shlex.split(line)]
    words = subprocess.check_output(command, env={"PATH": f"{tmp_path}:/usr/bin"}, text=True).splitlines()
    assert words[words.index("--craft") + 1] == craft
    assert words[words.index("--state-dir") + 1] == f"/var/lib/aff/{instance}"


def test_a_cluster_with_no_workers_is_told_and_a_lost_one_is_one_line(monkeypatch, caplog):
    from distributed import LocalCluster

    monkeypatch.setattr(workers, "_CHECK_EVERY_S", 0.05)
    monkeypatch.setattr(workers, "_SCHEDULER_TIMEOUT_S", 1)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:

        def jobs():
            yield 0, (1,)
            cluster.close()

        with caplog.at_level(logging.WARNING), pytest.raises(RunError, match="lost the Dask scheduler"):
            list(workers.completed(abs, jobs(), None, cluster.scheduler_address))
    assert "has no workers" in caplog.text


def test_a_filters_log_has_the_time_and_its_name(bench):
    (bench.folder / "A.checkpoint").write_text("damaged")
    process = bench.tool("filter", "--craft", "A", "--state-dir", bench.folder)
    process.said("cold start")
    assert re.search(r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z filter A: cold start", process.output, re.MULTILINE)


def test_metrics_keep_unlike_counts_apart_and_give_sigmas_only_for_a_solution():
    counts = {"received": 10, "used": 7, "late": 2, "duplicate": 1, "malformed": 4, "missing": 5, "reconnects": 6}
    filters = {name: Process({"sources": {"B": counts}}, heard_s=np.inf) for name in "AB"} | {"C": Process()}
    sigmas = np.arange(9.0).reshape(3, 3)
    estimate = SimpleNamespace(
        modes=[Mode.FIXED, Mode.NONE, Mode.FIXED], position_sigma_m=sigmas, attitude_sigma_rad=sigmas / 2
    )
    observer = SimpleNamespace(filters=filters, latest=SimpleNamespace(estimates=[estimate]))
    values = {each.name: [sample.value for sample in each.samples] for each in _StatusCollector(observer).collect()}
    assert (values["aff_packets_received"], sum(values["aff_packets_dropped"])) == ([10, 10], 14)
    assert (values["aff_position_sigma_meters"], values["aff_attitude_sigma_radians"]) == ([0, 1, 2], [0, 0.5, 1])
    axes = {each.name: [s.labels.get("axis") for s in each.samples] for each in _StatusCollector(observer).collect()}
    assert (axes["aff_position_sigma_meters"], axes["aff_attitude_sigma_radians"]) == (list("xyz"), list("uvw"))
