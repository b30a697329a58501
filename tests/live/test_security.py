import shutil
import stat
import subprocess
from contextlib import suppress

import msgpack
import pytest
import zmq
from zmq.auth import load_certificate

from aff_onboard import InputError, load_formation
from aff_onboard.errors import RunError
from aff_onboard.live.transport import Network, Publisher, send_command
from tests.bench import PATIENCE_S
from tests.support import ROOT


def curve(server_public, pair):
    return [(zmq.CURVE_SERVERKEY, server_public), (zmq.CURVE_PUBLICKEY, pair[0]), (zmq.CURVE_SECRETKEY, pair[1])]


@pytest.fixture
def keys(bench, aff):
    assert aff("keygen", "--formation", bench.formation_path, "--out", bench.folder / "keys")[0] == 0
    return bench.folder / "keys"


def test_keys_are_private_and_never_overwritten(bench, aff, keys):
    secret = (keys / "A.key_secret").read_text()
    aff("keygen", "--formation", bench.formation_path, "--out", keys)
    assert (keys / "A.key_secret").read_text() == secret
    assert stat.S_IMODE((keys / "A.key_secret").stat().st_mode) == 0o600


@pytest.mark.slow
def test_a_whole_run_works_with_keys(bench, keys):
    run = bench.start("run", "--speed", "max", "--lockstep", "--keys", keys, "--out", bench.folder / "run")
    assert run.wait() == 0, run.output


def test_an_unknown_key_gets_nothing_in_or_out(bench, keys):
    server, stranger = load_certificate(keys / "A.key")[0], zmq.curve_keypair()
    impostor = bench.context.socket(zmq.XPUB)
    impostor.curve_publickey, impostor.curve_secretkey, impostor.curve_server = *stranger, True
    monitors = [impostor.get_monitor_socket(zmq.EVENT_DISCONNECTED)]
    impostor.bind(bench.formation.endpoint("B", "observations"))
    bench.tool("filter", "--craft", "A", "--keys", keys)
    friend = bench.tap("estimates", "A", options=curve(server, load_certificate(keys / "ground.key_secret")))
    friend.next("status/")

    outsiders = [impostor]
    for kind, role in ((zmq.SUB, "estimates"), (zmq.REQ, "commands")):
        for options in (curve(server, stranger), []):
            outsiders.append(socket := bench.context.socket(kind))
            for option, value in options:
                socket.setsockopt(option, value)
            monitors.append(socket.get_monitor_socket(zmq.EVENT_DISCONNECTED))
            socket.connect(bench.formation.endpoint("A", role))
            if kind == zmq.SUB:
                socket.subscribe("")
            else:
                with suppress(zmq.Again):  # it was refused already
                    socket.send(msgpack.packb({"v": 1, "command": "reset"}), zmq.DONTWAIT)
    assert all(monitor.poll(1000 * PATIENCE_S) for monitor in monitors)
    for socket in outsiders:
        socket.disable_monitor()
    impostor.send_multipart([b"obs/B", b"junk"])
    since_s = friend.next("status/")["uptime_s"]
    status = friend.next("status/", lambda message: message["uptime_s"] > since_s + 1)
    assert not any(socket.poll(0) for socket in outsiders)
    assert (status["cold_starts"], status["sources"]["B"]["malformed"]) == (0, 0)


def test_a_command_to_a_peer_that_refuses_the_connection_times_out(bench, monkeypatch):
    monkeypatch.setattr(zmq.Socket, "connect", lambda *_: None)  # libzmq leaves a refused socket with no peer at all
    endpoint = bench.formation.endpoint("A", "commands")
    with Network() as network, pytest.raises(RunError, match="no answer"):
        send_command(network, endpoint, "A", {"command": "reset"}, timeout_s=0.1)


def test_binding_beyond_loopback_needs_keys_or_insecure(monkeypatch):
    bound = []
    monkeypatch.setattr(zmq.Socket, "bind", lambda self, address: bound.append(address))
    for endpoint in ("tcp://0.0.0.0:5601", "tcp://*:5601", "tcp://[::]:5601"):
        with Network() as network, pytest.raises(InputError, match=r"beyond loopback.*--insecure"):
            Publisher(network, endpoint, "A")
    with Network(insecure=True) as network:
        Publisher(network, "tcp://0.0.0.0:5601", "A")
    assert bound == ["tcp://0.0.0.0:5601"]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")
def test_the_systemd_units_verify():
    units = ["aff-filter@A.service", "aff-control@A.service", "aff-record.service", "aff-sim.service"]
    result = subprocess.run(
        ["systemd-analyze", "verify", *(ROOT / "deploy" / unit for unit in units)], capture_output=True, text=True
    )
    assert (result.returncode, "aff-" in result.stderr) == (0, False), result.stderr


def test_the_containers_formation_is_the_papers():
    built_in = load_formation(ROOT / "simulator/formations/ds3.toml")
    assert load_formation(ROOT / "deploy/formation.toml").fingerprint() == built_in.fingerprint()
