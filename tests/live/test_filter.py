import math
import os
import signal
import socket
import threading
import time

import pytest

from aff_ground.bench.processes import free_endpoints
from aff_onboard import make_estimator
from aff_onboard.live import checkpoint
from aff_onboard.live.assembly import Assembler
from aff_onboard.live.inbox import SILENCE_S, Subscription
from aff_onboard.live.service import FilterService
from aff_onboard.live.transport import Network
from tests.bench import PATIENCE_S, at, modes
from tests.live.test_peers import running
from tests.support import scenario


def started(bench, *arguments):
    receivers = bench.receivers()
    process, tap = bench.filter("A", *arguments)
    receivers.await_subscribers()
    return receivers, process, tap


def fly(receivers, tap, epochs):
    for k in epochs:
        receivers.send(k)
    return tap.next("est/", lambda message: message["time_ns"] == receivers.epochs[epochs[-1]].time_ns)


def counters(tap, name, **least):
    return tap.next("status/", lambda m: all(m["sources"][name][k] >= v for k, v in least.items()))["sources"][name]


def test_messages_keep_to_the_interface_with_unix_time_tags(bench):
    bench.use(scenario("nodding", start_time_ns=1_900_000_000_123_456_789))
    process, tap = bench.filter()  # before any receiver exists
    status = tap.next("status/")
    assert (status["v"], status["craft"], status["time_ns"], status["mode"]) == (1, "A", None, "none")
    receivers = bench.receivers()
    receivers.await_subscribers()
    receivers.send(0, channels=[])
    states = tap.next("est/")["states"]
    assert [(state["mode"], set(state)) for state in states.values()] == [("none", {"mode", "cause"})] * 3
    estimate = fly(receivers, tap, range(1, 25))
    assert (estimate["seq"], estimate["time_ns"], modes(estimate)) == (24, 1_900_000_024_123_456_789, {"fixed"})
    assert estimate["states"]["B"].keys() >= {
        *("position_m", "position_sigma_m", "velocity_m_s", "quaternion_xyzw", "attitude_sigma_rad"),
        *("angular_rate_rad_s", "clock_m", "clock_sigma_m"),
    }
    status = tap.next("status/", lambda message: message["epochs"] == 25)
    assert 0 < status["latency_s"]["p50"] <= status["latency_s"]["p99"]
    assert process.end() == 0


def test_bad_packets_are_counted_and_logged_and_the_next_good_one_is_used(bench):
    receivers, process, tap = started(bench)
    for _ in range(50):
        receivers.send_raw("B", b"\xc1")
    receivers.send_raw("B", b"", b"")
    receivers.send(0, "B", v=9)
    receivers.send(0, "B", padding=bytes(1 << 20))
    receivers.send(0, "B", channels=[{"transmitter": "A", "rx_antenna": 1, "range_m": math.nan}])
    assert modes(fly(receivers, tap, range(20))) == {"fixed"}
    count = counters(tap, "B", used=20)
    assert [count[kind] for kind in ("malformed", "version", "oversized", "not_finite")] == [51, 1, 1, 1]

    receivers.send_raw("B", bytes(17 << 20))  # libzmq drops the connection for good
    receivers.await_subscribers(crafts="B")
    assert len(fly(receivers, tap, [20])["used"]) == 3
    assert counters(tap, "B", oversized=2)
    process.end()
    assert "range_m is nan" in process.output
    assert process.output.count("(malformed)") < 5


def test_late_duplicate_missing_and_wild_packets(bench):
    receivers, _, tap = started(bench, "--deadline", 1)
    fly(receivers, tap, range(20))
    receivers.send(20, "AB")
    assert sorted(tap.next("est/", at(20))["used"]) == ["A", "B"]
    receivers.send(20, "BC")
    receivers.send(21, "A", time_ns=10**18)
    assert counters(tap, "A", wild=1)
    assert modes(fly(receivers, tap, range(22, 31))) == {"fixed"}
    status = tap.next("status/", at(30))
    assert (status["sources"]["C"]["late"], status["sources"]["B"]["duplicate"], status["sources"]["B"]["lost"]) == (
        1,
        1,
        1,
    )
    assert (status["deadline_misses"], status["cold_starts"]) == (1, 0)


def test_a_restarted_source_keeps_the_fix_and_a_reset_drops_it(bench):
    receivers, _, tap = started(bench)
    fly(receivers, tap, range(20))
    receivers.run = 2
    assert modes(fly(receivers, tap, [20])) == {"fixed"}
    assert counters(tap, "A", restarts=1)
    endpoint = bench.formation.endpoint("A", "commands")
    assert bench.command(endpoint, "fly")["ok"] is False
    assert bench.command(endpoint, "reset")["ok"] is True
    assert modes(fly(receivers, tap, [21])) == {"range"}


def test_what_a_reset_dropped_is_gone_from_the_disk_when_it_answers(bench):
    fixed, state = make_estimator(bench.formation), bench.folder / "state"
    for epoch in bench.receivers().epochs[:20]:
        fixed.step(epoch)
    earlier = checkpoint.CheckpointFile(state, "A")
    earlier.save(checkpoint.encode(fixed, "A"))
    earlier.close()
    with Network("A") as network:
        service = FilterService(network, lambda: make_estimator(bench.formation), "A", state_dir=state)
        assert service._restored
        service._checkpoints.save(checkpoint.encode(fixed, "A"))  # still on its way to the disk
        service._reset({})
        assert not service._checkpoints.busy
        assert not earlier.path.exists()


def test_housekeeping_that_is_nearly_due_follows_an_answer(bench, monkeypatch):
    for name in ("_HOUSEKEEPING_S", "_EARLY_S"):  # so it is always nearly due, and never due
        monkeypatch.setattr(f"aff_onboard.live.service.{name}", 10 * PATIENCE_S)
    monkeypatch.setattr(Assembler, "wait_s", lambda self, now_s: 0.01)  # or it would not see the request to stop
    receivers, tap = bench.receivers(), bench.tap("estimates", "A")
    with Network("A") as network, running(FilterService(network, lambda: make_estimator(bench.formation), "A").run):
        receivers.await_subscribers()
        tap.next("status/")
        for k in range(3):
            fly(receivers, tap, [k])
            assert tap.next("status/")["epochs"] == k + 1


def test_after_kill_9_the_fix_is_back_within_five_epochs(bench):
    bench.use(scenario("still"))
    state = bench.folder / "state"
    receivers, process, tap = started(bench, "--state-dir", state)
    assert modes(fly(receivers, tap, range(210))) == {"fixed"}
    for _ in range(3):  # a second's worth
        tap.next("status/")
    process.end(signal.SIGKILL)
    process, tap = bench.filter("A", "--state-dir", state)
    receivers.await_subscribers()
    receivers.send(229, "A")  # it joins in the middle of an epoch
    assert modes(fly(receivers, tap, [230])) == {"fixed"}
    assert process.end() == 0

    process, tap = bench.filter("A", "--state-dir", state)
    receivers.await_subscribers()
    assert modes(fly(receivers, tap, [0])) == {"range"}
    process.said("the checkpoint is stale")
    process.end()

    (state / "A.checkpoint").write_bytes(b"AFFCKPT\n" + bytes(100))
    bench.filter("A", "--state-dir", state)[0].said("is damaged")


class Relay:
    """A TCP link whose open connections can go dead without closing."""

    def __init__(self, listen_port, target_port):
        self.server, self.target_port = socket.create_server(("127.0.0.1", listen_port)), target_port
        self.sockets, self.dead = [], set()
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        try:
            while True:
                pair = self.server.accept()[0], socket.create_connection(("127.0.0.1", self.target_port))
                self.sockets += pair
                for source, sink in (pair, pair[::-1]):
                    threading.Thread(target=self.pump, args=(source, sink), daemon=True).start()
        except OSError:
            return

    def pump(self, source, sink):
        try:
            while data := source.recv(65536):
                if source not in self.dead:
                    sink.sendall(data)
        except OSError:
            return


def test_a_link_that_goes_silent_without_closing_comes_back(bench):
    (hidden,) = free_endpoints(1)
    relay = Relay(
        *(int(endpoint.rpartition(":")[2]) for endpoint in (bench.formation.endpoint("C", "observations"), hidden))
    )
    receivers = bench.receivers(C=hidden)
    _, tap = bench.filter()
    receivers.await_subscribers()
    fly(receivers, tap, range(20))
    relay.dead.update(relay.sockets)
    assert sorted(fly(receivers, tap, [20])["used"]) == ["A", "B"]
    receivers.await_subscribers()  # every link was silent, so every one is made again
    assert sorted(fly(receivers, tap, [21])["used"]) == ["A", "B", "C"]
    for each in (relay.server, *relay.sockets):
        each.close()


@pytest.mark.slow
@pytest.mark.parametrize("command", ["filter", "record", "sim"])
def test_systemd_hears_ready_watchdog_and_a_clean_stop(bench, command):
    arguments = {"filter": ["--craft", "A"], "record": ["--out", bench.folder / "r"], "sim": []}[command]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as supervisor:
        supervisor.bind(name := f"\0aff-test-{os.getpid()}")
        supervisor.settimeout(PATIENCE_S)
        process = bench.tool(command, *arguments, env=os.environ | {"NOTIFY_SOCKET": "@" + name[1:]})
        assert [supervisor.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        assert process.end() == 0


def test_a_source_that_restarts_is_not_cut_off_for_its_silence_before(bench):
    receivers = bench.receivers()
    with Network() as network:
        subscription = Subscription(network, bench.formation.endpoint("A", "observations"), "A", ["obs/A"], 8)
        receivers.await_subscribers(crafts="A")
        receivers.send(0, "A")
        assert subscription.socket.poll(1000 * PATIENCE_S)
        assert subscription.receive(time.monotonic())
        receivers.sockets["A"].close()
        for _ in ("connected", "disconnected", "retried"):
            assert subscription.monitor.poll(1000 * PATIENCE_S)
            subscription.read_monitor()
        subscription.socket.disable_monitor()
        while subscription.monitor.poll(0):
            subscription.read_monitor()
        subscription.tend(time.monotonic() + SILENCE_S + 1)
        assert subscription.reconnects == 0
