"""Outside dynamics, an outside filter and a user's own parts, as processes."""

import os
import sys
import threading

import msgpack
import numpy as np
import pytest
import zmq
from zmq.auth import load_certificate

from aff_ground import fly
from aff_ground.bench.processes import free_endpoints
from aff_ground.offline.holding import Hold
from aff_ground.recording.reader import Recording
from aff_ground.recording.tools import summarise
from aff_ground.tables.poses import read_poses
from aff_onboard import RunError
from aff_onboard.control.goal import Goal
from simulator import World
from tests.simulator.test_outside import Coasting
from tests.support import ROOT, scenario

EXAMPLES = ROOT / "docs/examples"


def serve(socket, program, count):
    for _ in range(count):
        reply = program.step(msgpack.unpackb(socket.recv()))
        socket.send(msgpack.packb(reply, default=np.ndarray.tolist))


@pytest.mark.slow
def test_a_program_and_a_controller_of_ones_own_fly_live_as_in_one_process(bench, monkeypatch):
    (endpoint,) = free_endpoints(1)
    bench.use(flown := scenario("tumble", epochs=30, dynamics=endpoint))
    bench.spawn([sys.executable, EXAMPLES / "dynamics.py", endpoint])
    (bench.folder / "loud.py").write_text((EXAMPLES / "damper.py").read_text() + "print('my gains are set')\n")
    run = bench.start("run", bench.scenario_path, "--controller", "loud:Damper", "--speed", "max", "--out", "out",
                      "--epochs", 30, cwd=bench.folder)  # fmt: skip
    assert run.wait() == 0, run.output
    assert "controller B: my gains are set" in run.output
    assert "damping" in run.output
    monkeypatch.setattr("sys.path", list(sys.path))
    alone = fly(flown, controller=f"{EXAMPLES}/damper.py:Damper")  # which starts the same program again
    live = read_poses(bench.folder / "out/truth.csv").fields["angular_rate_rad_s"]
    np.testing.assert_allclose(live, [truth.angular_rate_rad_s for truth in alone.truths], atol=1e-9)


@pytest.mark.slow
def test_a_program_with_keys_is_waited_for_and_its_death_leaves_the_recording(bench, aff):
    (endpoint,), keys, out = free_endpoints(1), bench.folder / "keys", bench.folder / "out"
    bench.use(scenario("still", dynamics=endpoint))
    aff("keygen", "--formation", bench.formation_path, "--out", keys)
    run = bench.start("run", bench.scenario_path, "--speed", "max", "--lockstep", "--out", out, "--keys", keys)
    run.said("nothing listens there")
    with bench.context.socket(zmq.REP) as socket:
        socket.curve_publickey, socket.curve_secretkey = load_certificate(keys / "ground.key_secret")
        socket.curve_server = True
        socket.bind(endpoint)
        serve(socket, Coasting(), 5)
        socket.recv()
    assert run.wait() == 1
    assert f"at 5 s of the flight, the dynamics at {endpoint} closed its connection" in " ".join(run.output.split())
    assert summarise(Recording(out))["topics"]["est/B"]["messages"] == len(read_poses(out / "estimates.csv")) == 5


@pytest.mark.parametrize(
    ("kind", "words"),
    [(zmq.REP, "connected, but gives no reply"), (zmq.PUB, "must be a REP socket"), (None, "nothing listens there")],
)
def test_a_program_that_never_answers_is_given_up_with_the_cause(bench, kind, words):
    (endpoint,) = free_endpoints(1)
    with bench.context.socket(kind or zmq.REP) as socket:
        if kind is not None:
            socket.bind(endpoint)
        with pytest.raises(RunError, match=f"dynamics_timeout_s, 1 s: .*{words}"):
            list(World(scenario("still", dynamics=endpoint, dynamics_timeout_s=1)))


def test_a_reply_that_is_not_messagepack(bench):
    (endpoint,) = free_endpoints(1)
    with bench.context.socket(zmq.REP) as socket:
        socket.bind(endpoint)
        (program := threading.Thread(target=lambda: (socket.recv(), socket.send(b'{"v": 1}')))).start()
        with pytest.raises(RunError, match="not one MessagePack map"):
            list(World(scenario("still", dynamics=endpoint)))
        program.join()


@pytest.mark.slow
def test_an_outside_filter_is_asked_for_by_name_and_needs_only_estimates(bench):
    bench.use(scenario("paper", epochs=12))
    run = bench.start("run", bench.scenario_path, "--external-filter", "B", "--speed", "max", "--lockstep",
                      "--epochs", 12, "--out", bench.folder / "out")  # fmt: skip
    run.said("your filter B to bind")
    with bench.context.socket(zmq.PUB) as socket:
        socket.bind(bench.formation.endpoint("B", "estimates"))
        run.said("to subscribe to obs/A")
        tap = bench.tap("observations", "ABC")
        for seq in range(12):
            states = {name: {"mode": "range", "position_m": [seq, 0, 0]} for name in "ABC"}
            header = {"v": 1, "craft": "B", "run": 1, "seq": seq, "time_ns": tap.next("obs/B")["time_ns"]}
            socket.send_multipart([b"est/B", msgpack.packb(header | {"states": states})])
        assert run.wait() == 0, run.output
    assert read_poses(bench.folder / "out/estimates.csv").fields["position_m"][:, 1, 0].tolist() == list(range(12))


@pytest.mark.slow
def test_a_fault_in_ones_own_estimator_ends_the_run_with_its_line(bench):
    step = "    def step(self, epoch):\n"
    source = (EXAMPLES / "ekf.py").read_text().replace(step, f"{step}        assert epoch.time_ns < 3e9, 'too late'\n")
    (bench.folder / "mine.py").write_text(source)
    run = bench.start("run", "orbiting", "--estimator", "mine:Ekf", "--speed", "max", cwd=bench.folder)
    assert run.wait() == 1
    assert "estimator mine:Ekf failed at 3 s: AssertionError: too late (mine.py, line" in run.output
    assert "restarting" not in run.output


@pytest.mark.acceptance
def test_the_tumble_ends_holding_with_basilisk_as_the_world(bench):
    if not (python := os.environ.get("AFF_BASILISK_PYTHON")):
        pytest.skip("set AFF_BASILISK_PYTHON to a Python that has bsk, msgpack and pyzmq")
    (endpoint,), hold = free_endpoints(1), Hold()
    bench.spawn([python, EXAMPLES / "basilisk_bridge.py", endpoint])
    flight = fly(scenario("tumble", dynamics=endpoint))
    for truth in flight.truths:
        hold.add(truth)
    assert hold.against(Goal.of(flight.scenario.formation)).met
    assert (flight.score.wrong_fixes, flight.score.unprotected) == (0, 0)
    assert {answer.step for answer in flight.answers[-1].values()} == {"hold"}
