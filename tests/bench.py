"""Real processes on loopback, and receivers and listeners written from the interface page alone."""

import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import msgpack
import zmq

from aff_ground.bench.plan import Plan, with_endpoints
from aff_onboard import Channels
from aff_onboard.config import to_toml
from aff_onboard.messages import observation_body
from simulator import World
from tests.support import scenario

PATIENCE_S = 180  # only ever reached by a failing test, even on a slow and busy machine


class Process:
    def __init__(self, command, **options):
        self.popen = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)
        self.output, self._changed = "", threading.Condition()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.popen.stdout as lines:
            for line in lines:
                with self._changed:
                    self.output += line
                    self._changed.notify_all()

    def said(self, text, times=1):
        with self._changed:
            assert self._changed.wait_for(lambda: self.output.count(text) >= times, PATIENCE_S), self.output

    def wait(self):
        status = self.popen.wait(2 * PATIENCE_S)
        self._reader.join(PATIENCE_S)
        return status

    def end(self, signal_number=signal.SIGTERM):
        self.popen.send_signal(signal_number)
        return self.wait()

    def children(self):
        """Each child's command line, by process id."""
        pids = Path(f"/proc/{self.popen.pid}/task/{self.popen.pid}/children").read_text().split()
        return {int(pid): Path(f"/proc/{pid}/cmdline").read_text().replace("\0", " ") for pid in pids}


class Tap:
    def __init__(self, context, endpoints, topics, options=()):
        self.socket = context.socket(zmq.SUB)
        self.socket.rcvhwm = 0
        for option, value in options:
            self.socket.setsockopt(option, value)
        for topic in topics:
            self.socket.subscribe(topic)
        for endpoint in endpoints:
            self.socket.connect(endpoint)

    def next(self, topic, accept=lambda message: True):
        """The next acceptable message on a topic; those before it are dropped."""
        give_up_s = time.monotonic() + PATIENCE_S
        message = None
        while self.socket.poll(max(0, round(1000 * (give_up_s - time.monotonic())))):
            heard, payload = self.socket.recv_multipart()
            if heard.decode().startswith(topic) and accept(message := msgpack.unpackb(payload)):
                return message
        raise AssertionError(f"nothing acceptable on {topic}; the last was {message}")


class Receivers:
    """Every craft's receiver, sending the scenario's packets when told to."""

    def __init__(self, context, flown, endpoints):
        self.channels, self.epochs = Channels(flown.formation), [epoch for _, epoch in World(flown)]
        self.sockets, self.run = {}, 1
        for name, endpoint in endpoints.items():
            self.sockets[name] = context.socket(zmq.XPUB)
            self.sockets[name].setsockopt(zmq.XPUB_VERBOSE, 1)
            self.sockets[name].bind(endpoint)

    def await_subscribers(self, count=1, crafts=None):
        for name in crafts or self.sockets:
            socket, seen = self.sockets[name], 0
            while seen < count:
                assert socket.poll(1000 * PATIENCE_S)
                seen += socket.recv() in (b"\x01", b"\x01obs/" + name.encode())

    def await_listener(self, listener):
        """By its name: another subscriber's reconnection, after a silence, would pass for it in a count."""
        for socket in self.sockets.values():
            notice = None
            while notice != b"\x01~" + listener.encode():
                assert socket.poll(1000 * PATIENCE_S)
                notice = socket.recv()

    def message(self, name, k):
        body = observation_body(self.channels, self.epochs[k], self.channels.names.index(name))
        return {"v": 1, "craft": name, "run": self.run, "seq": k, "time_ns": self.epochs[k].time_ns, **body}

    def send(self, k, crafts=None, **changes):
        for name in crafts or self.sockets:
            self.send_raw(name, msgpack.packb(self.message(name, k) | changes))

    def send_raw(self, name, *frames):
        self.sockets[name].send_multipart([f"obs/{name}".encode(), *frames])


class Bench:
    def __init__(self, folder):
        self.folder, self.context, self._processes, self._kept = folder, zmq.Context(), [], []
        # libzmq's defaults wait for ever, even at teardown, for a message that a refused peer could never deliver.
        self.context.linger = 0
        self.context.sndtimeo = self.context.rcvtimeo = 1000 * PATIENCE_S
        self.use(scenario("nodding"))

    def use(self, flown):
        """Fly this scenario, on free ports."""
        self.scenario = with_endpoints(flown, Plan(speed=1))
        self.formation = self.scenario.formation
        self.formation_path, self.scenario_path = self.folder / "formation.toml", self.folder / "scenario.toml"
        self.formation_path.write_text(to_toml(self.formation))
        self.scenario_path.write_text(to_toml(self.scenario))

    def start(self, *arguments, **options):
        return self.spawn([sys.executable, "-m", "aff_ground", *arguments], **options)

    def spawn(self, command, **options):
        self._processes.append(Process(list(map(str, command)), **options))
        return self._processes[-1]

    def tool(self, name, *arguments, **options):
        return self.start(name, "--formation", self.formation_path, *arguments, **options)

    def filter(self, craft="A", *arguments, **options):
        """A filter process, and a tap that is known to hear it."""
        process, tap = self.tool("filter", "--craft", craft, *arguments, **options), self.tap("estimates", craft)
        tap.next("status/")
        return process, tap

    def tap(self, role, crafts, topics=("",), options=()):
        self._kept.append(Tap(self.context, [self.formation.endpoint(c, role) for c in crafts], topics, options))
        return self._kept[-1]

    def receivers(self, **endpoints):
        own = {name: self.formation.endpoint(name, "observations") for name in self.formation.names}
        self._kept.append(Receivers(self.context, self.scenario, own | endpoints))
        return self._kept[-1]

    def command(self, endpoint, name, **arguments):
        with self.context.socket(zmq.REQ) as socket:
            socket.connect(endpoint)
            socket.send(msgpack.packb({"v": 1, "command": name, **arguments}))
            assert socket.poll(1000 * PATIENCE_S)
            return msgpack.unpackb(socket.recv())

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in self._processes:
            with suppress(ProcessLookupError):
                process.popen.kill()
            process.wait()
        self.context.destroy(linger=0)


def at(seconds):
    return lambda message: message["time_ns"] == seconds * 10**9


def modes(message):
    return {state["mode"] for state in message["states"].values()}
