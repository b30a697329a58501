import ast
import signal
import sys

import pytest

from simulator.live.pacing import Pacer
from tests.bench import at, modes
from tests.support import ROOT, SAMPLES, scenario


def test_epoch_0_waits_for_a_late_subscriber_and_nothing_is_dropped_at_max(bench):
    process = bench.start("sim", bench.scenario_path, "--speed", "max", "--epochs", 3000, "--subscribers", 1)
    process.said("waiting for subscribers")
    tap = bench.tap("observations", "ABC")
    assert [tap.next("obs/B")["seq"] for _ in range(3000)] == list(range(3000))
    assert process.wait() == 0


def test_pause_step_and_resume(bench, aff):
    process = bench.start("sim", bench.scenario_path, "--speed", 50, "--epochs", 10**6, "--subscribers", 1, "--paused")
    tap, endpoint = bench.tap("observations", "ABC"), bench.formation.simulator.commands
    assert bench.command(endpoint, "step", count=0)["ok"] is False
    assert bench.command(endpoint, "step", count=3) == {"v": 1, "ok": True, "epochs": 0}
    tap.next("obs/A", at(2))
    assert bench.command(endpoint, "status")["epochs"] == 3
    assert aff("command", "resume", "--formation", bench.formation_path)[0] == 0
    tap.next("obs/A", at(10))
    sent = bench.command(endpoint, "pause")["epochs"]
    status = bench.command(endpoint, "status")
    assert (status["epochs"], status["paused"], sorted(status["jitter_s"])) == (sent, True, ["max", "p50", "p99"])
    assert process.end() == 0


@pytest.mark.slow
def test_lockstep_names_a_dead_filter_and_carries_on(bench):
    filters = {name: bench.filter(name, "--deadline", 60) for name in "ABC"}
    sim = bench.start(
        "sim", bench.scenario_path, "--speed", "max", "--lockstep", "--timeout", 2, "--subscribers", 3, "--paused"
    )
    endpoint = bench.formation.simulator.commands
    bench.command(endpoint, "step", count=20)
    assert modes(filters["C"][1].next("est/", at(19))) == {"fixed"}
    filters["C"][0].end(signal.SIGKILL)
    bench.command(endpoint, "resume")
    assert sim.wait() == 1
    assert "filter C did not answer" in sim.output
    assert filters["A"][1].next("est/", at(119))["seq"] == 119


def test_pacing_does_not_drift_and_counts_overruns():
    now_s, sent_s = [0.0], []

    def idle(seconds):
        now_s[0] += seconds + 0.003 * (seconds > 0)  # every wait overshoots

    pacer = Pacer(2.0, idle, clock=lambda: now_s[0])
    for k in range(1000):
        assert pacer.wait(k, 1.0, lambda: False)
        sent_s.append(now_s[0])
        now_s[0] += 1.6 if k == 10 else 0.01
    assert 0 <= sent_s[-1] - 999 / 2 < 0.002
    assert pacer.overruns == 2


def test_the_example_driver_feeds_a_filter(bench):
    driver = ROOT / "docs/examples/driver.py"
    imported = {node.names[0].name for node in ast.walk(ast.parse(driver.read_text())) if isinstance(node, ast.Import)}
    assert imported - sys.stdlib_module_names == {"zmq", "msgpack"}
    bench.use(scenario("paper"))
    _, tap = bench.filter("A", "--deadline", 60)
    for name in "ABC":
        bench.spawn(
            [
                sys.executable,
                driver,
                name,
                bench.formation.endpoint(name, "observations"),
                SAMPLES / "slew/observations.csv",
            ]
        )
    last = tap.next("est/", at(29))
    assert (last["seq"], modes(last)) == (29, {"fixed"})


def test_check_listens_to_a_live_driver(bench):
    receivers = bench.receivers()
    check = bench.tool("check", "--craft", "B", "--seconds", 2)
    receivers.await_subscribers(crafts="B")
    for k in range(40):
        receivers.epochs[k].phase_cycles *= -1
        receivers.send(k, "B", **({"v": "1"} if k == 5 else {}))
    assert check.wait() == 1
    words = " ".join(check.output.split())
    assert "sign is reversed" in words
    assert "1 bad packets; packet 6: v is '1'" in words


def test_faults_and_signal_errors_can_be_injected_in_flight(bench, aff):
    _, tap = bench.filter("A", "--deadline", 60)
    bench.start("sim", bench.scenario_path, "--speed", "max", "--subscribers", 1, "--paused")
    endpoint, formation = bench.formation.simulator.commands, ["--formation", bench.formation_path]
    bench.command(endpoint, "step", count=30)
    tap.next("est/", at(29))
    assert (
        aff("command", "inject", "kind=slip", "cycles=2", "receiver=B", "rx_antenna=1", "transmitter=C", *formation)[0]
        == 0
    )
    status, _, error = aff("command", "inject", "kind=slip", "cycles=1", "reciever=B", *formation)
    assert (status, "did you mean 'receiver'?" in error) == (2, True)
    bench.command(endpoint, "step")
    answer = tap.next("est/", at(30))
    assert (answer["events"][0]["kind"], answer["events"][0]["cause"][:8]) == ("slip", "C.1>B.1:")
    assert abs(answer["residuals"]["phase_m"][9] - 0.02) < 1e-3

    assert aff("command", "set", "link.power_w=1e-12", *formation)[0] == 0
    assert aff("command", "set", "seed=3", *formation)[0] == 2
    bench.command(endpoint, "step")
    assert modes(tap.next("est/", at(31))) == {"coast"}
