"""The simulator under a controller written from the interface page alone."""

import csv

import msgpack
import numpy as np
import pytest
import zmq
from zmq.auth import load_certificate

from aff_ground.bench.processes import free_endpoints
from aff_ground.views.report.review import Review
from aff_onboard.config import to_toml
from aff_onboard.live.security import generate_keys
from aff_onboard.messages import BadPacket, decode_actuation
from simulator import World, load_scenario
from tests.bench import Tap, at

EPOCHS = 16


def frames(k, **changes):
    body = {"v": 1, "craft": "B", "run": 1, "seq": k, "time_ns": k * 10**9, "force_n": [1e-4 * k, 0, 1]}
    return [b"act/B", msgpack.packb(body | {"torque_n_m": [0, -1e-5 * k, 0]} | changes)]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"force_n": [0, 0]}, "force_n must be a list of 3"),
        ({"torque_n_m": [0, True, 0]}, "torque_n_m must be a list of 3"),
        ({"force_n": [0, float("nan"), 0]}, "send zeros"),
        ({"force_n": None, "torque_n_m": None}, "both missing"),
        ({"time_ns": None}, "time_ns is missing"),
        ({"craft": "A"}, "on the topic of B"),
        ({"more": "x" * 5000}, "the limit is"),
    ],
)
def test_a_bad_command_is_refused_with_its_cause(changes, cause):
    with pytest.raises(BadPacket, match=cause):
        decode_actuation("B", frames(1, **changes))


@pytest.mark.slow
def test_a_secured_lockstep_run_is_exact_outlives_its_controller_and_is_recorded(bench, aff):
    bench.use(load_scenario("still").changed({"dynamics": "rigid", "epochs": EPOCHS, "actuator_timeout_s": 2.0}))
    endpoint = next(e for e in free_endpoints(12) if e not in bench.formation.endpoints().values())
    flown = bench.scenario.changed({"formation.craft.B.actuators": endpoint})
    assert flown.formation.fingerprint() == bench.formation.fingerprint()
    bench.scenario_path.write_text(to_toml(flown))
    bench.formation_path.write_text(to_toml(flown.formation))
    generate_keys(keys := bench.folder / "keys", "ABC")
    public, secret = load_certificate(keys / "B.key_secret")

    def tap(endpoint, owner):
        server = load_certificate(keys / f"{owner}.key")[0]
        options = [(zmq.CURVE_SERVERKEY, server), (zmq.CURVE_PUBLICKEY, public), (zmq.CURVE_SECRETKEY, secret)]
        return Tap(bench.context, [endpoint], [""], options)

    controller = bench.context.socket(zmq.XPUB)
    controller.curve_publickey, controller.curve_secretkey, controller.curve_server = public, secret, True
    controller.setsockopt(zmq.XPUB_VERBOSE, 1)
    controller.bind(endpoint)

    def await_listeners(*names):
        waiting = {b"\x01~" + name.encode() for name in names}
        while waiting:
            waiting.discard(controller.recv())

    estimates, truths = (
        tap(flown.formation.endpoint("B", "estimates"), "B"),
        tap(flown.formation.simulator.truth, "ground"),
    )
    recorder = bench.tool("record", "--out", recording := bench.folder / "recording", "--keys", keys)
    for name in "ABC":
        bench.tool("filter", "--craft", name, "--deadline", 60, "--keys", keys)
    estimates.next("status/")
    await_listeners("recorder")
    pace = ("--speed", "max", "--lockstep", "--timeout", 2, "--subscribers", 4, "--paused")
    sim = bench.start("sim", bench.scenario_path, *pace, "--keys", keys)

    def step(count):
        assert aff("command", "step", "--count", count, "--formation", bench.formation_path, "--keys", keys)[0] == 0

    truths.next("sim")
    await_listeners("simulator")
    step(12)
    for k in range(5):
        estimates.next("est/", at(k))
        controller.send_multipart(frames(k))
    estimates.next("est/", at(5))
    while controller.poll(0):  # the notices so far
        controller.recv()
    controller.send_multipart(frames(5, force_n="full"))
    controller.send_multipart([b"act/BC", frames(5)[1]])
    status = truths.next("sim", lambda message: message["epochs"] == 12)
    assert (status["dead_controllers"], status["bad_actuations"]) == (["B"], {"B": 2})
    estimates.next("est/", at(11))
    await_listeners("recorder", "simulator")  # they reconnect after such a silence, and would miss a command meanwhile
    controller.send_multipart(frames(11))
    sim.said("controller B answers again")
    step(EPOCHS - 12)
    for k in range(12, EPOCHS):
        estimates.next("est/", at(k))
        controller.send_multipart(frames(k))
    last = truths.next("truth", at(EPOCHS - 1))
    assert sim.wait() == 0, sim.output
    for line in ("bad message on act/B: force_n", "controller B did not answer the epoch at 5 s", "its thrust is off"):
        assert line in sim.output

    answered, world = [*range(5), *range(11, EPOCHS)], World(flown)
    for k, (truth, _) in enumerate(world):
        states = truth.states(flown.formation.names)
        if k in answered:
            world.actuate(1, (1e-4 * k, 0, 1), (0, -1e-5 * k, 0))
    assert last["states"] == states

    assert recorder.end() == 0
    for _ in range(2):  # the second replaces the first
        assert aff("log", "export", recording, "--out", bench.folder / "tables")[0] == 0
    rows = list(csv.DictReader((bench.folder / "tables/actuators.csv").read_text().splitlines()))
    assert [(float(r["time_s"]), r["craft"], float(r["force_u_n"])) for r in rows] == [
        (k, "B", 1e-4 * k) for k in answered
    ]
    shown = Review(recording, None, None).history.span("Commanded torque")[1][:, 1, 1]
    np.testing.assert_allclose(shown, [-1e-2 * k if k in answered else np.nan for k in range(EPOCHS)])
