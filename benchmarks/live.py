"""Real processes on loopback: latency, memory, start-up, and the rate that a whole formation keeps up."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import zmq

from aff_ground.bench.launcher import Launcher
from aff_ground.bench.plan import Plan, with_endpoints
from aff_ground.recording.reader import Recording
from aff_ground.recording.tools import summarise
from aff_onboard import Channels
from aff_onboard.config import to_toml
from aff_onboard.live.process import Stop
from aff_onboard.live.transport import Network
from aff_onboard.messages import observation_body, pack
from benchmarks.timing import Figure
from simulator import World, load_scenario

_NEEDED_HZ, _NEEDED_S = 400, 60
_LOWER_HZ, _HIGHER_HZ, _TRIAL_S = (200,), (600, 1000), 10  # tried briefly, to show how far off the limit is
_MAX_BACKLOG_S = 0.5
_ROUNDS, _ROUND_EPOCHS, _SETTLING_EPOCHS = 5, 300, 100


class _Subject:
    """A process that answers epochs, with this process as its three receivers."""

    def __init__(self, stack: ExitStack, folder: Path, is_filter: bool) -> None:
        scenario = with_endpoints(
            load_scenario("nodding").changed({"epochs": _SETTLING_EPOCHS + _ROUNDS * _ROUND_EPOCHS}), Plan(1)
        )
        formation, channels, context = scenario.formation, Channels(scenario.formation), zmq.Context()
        stack.callback(context.destroy, 0)
        self._packets = iter(
            [
                [
                    [f"obs/{n}".encode(), pack(n, 1, seq, e.time_ns, observation_body(channels, e, i))]
                    for i, n in enumerate("ABC")
                ]
                for seq, (_, e) in enumerate(World(scenario))
            ]
        )
        endpoints = [formation.endpoint(name, "observations") for name in "ABC"]
        self._sources, self._answers = [context.socket(zmq.XPUB) for _ in endpoints], context.socket(zmq.SUB)
        for source, endpoint in zip(self._sources, endpoints, strict=True):
            source.bind(endpoint)
        self._answers.reconnect_ivl = 5
        self._answers.subscribe("")
        self._answers.connect(formation.endpoint("A", "estimates"))
        (folder / "formation.toml").write_text(to_toml(formation))
        command = ["benchmarks.echo", formation.endpoint("A", "estimates"), *endpoints]
        if is_filter:
            command = [
                "aff_ground",
                "--quiet",
                "filter",
                "--formation",
                folder / "formation.toml",
                "--craft",
                "A",
                "--state-dir",
                folder,
            ]
        started_s = time.monotonic()
        self.process = stack.enter_context(subprocess.Popen([sys.executable, "-m", *command]))
        stack.callback(self.process.terminate)
        if is_filter:
            self._answers.recv_multipart()
        self.start_up_s = time.monotonic() - started_s
        for source in self._sources:
            source.recv()
        time.sleep(0.3)
        self.latencies_s(_SETTLING_EPOCHS)

    def latencies_s(self, count: int) -> list[float]:
        """At 100 Hz, from sending an epoch's last packet to receiving its answer."""
        latencies_s, origin_s = [], time.monotonic()
        for k in range(count):
            time.sleep(max(0.0, origin_s + k / 100 - time.monotonic()))
            for source, frames in zip(self._sources, next(self._packets), strict=True):
                sent_s = time.perf_counter()
                source.send_multipart(frames)
            while self._answers.recv_multipart()[0] != b"est/A":
                pass
            latencies_s.append(time.perf_counter() - sent_s)
        return latencies_s


def keeps_up(rate_hz: int, seconds: int) -> bool:
    """Every epoch answered whole by every filter and recorded, with no backlog at the end."""
    scenario = load_scenario("nodding").changed({"epochs": rate_hz * seconds, "interval_s": 1 / rate_hz})
    with tempfile.TemporaryDirectory() as folder:
        with Network() as network, Launcher(network, scenario, Plan(1.0, out=Path(folder)), lambda line: None) as bench:
            times_s: list[float] = []
            bench.observer.on_batch.append(lambda batch: times_s.append(time.monotonic()))
            bench.fly(Stop())
        topics = summarise(Recording(Path(folder)))["topics"]
    recorded = all(topics[f"{kind}/{name}"]["messages"] == scenario.epochs for kind in ("obs", "est") for name in "ABC")
    whole = not any(process.status["deadline_misses"] for process in bench.observer.filters.values())
    return recorded and whole and times_s[-1] - times_s[0] < seconds + _MAX_BACKLOG_S


def measure() -> Iterator[Figure]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        ours, echo = _Subject(stack, folder, True), _Subject(stack, folder, False)
        rounds = np.array([[subject.latencies_s(_ROUND_EPOCHS) for subject in (ours, echo)] for _ in range(_ROUNDS)])
        ours_s, echo_s = np.percentile(rounds, 99, axis=(0, 2))
        yield Figure("p99 latency ÷ echo", ours_s / echo_s, 6, detail=f"{1e3 * ours_s:.2f} ÷ {1e3 * echo_s:.2f} ms")
        yield Figure("filter's memory, MB", psutil.Process(ours.process.pid).memory_info().rss / 1e6, 100)
        yield Figure("start to first status, s", ours.start_up_s)
    kept_hz, trials_hz = (_NEEDED_HZ, _HIGHER_HZ) if keeps_up(_NEEDED_HZ, _NEEDED_S) else (0, _LOWER_HZ)
    for rate_hz in trials_hz:
        if not keeps_up(rate_hz, _TRIAL_S):
            break
        kept_hz = rate_hz
    detail = f"{_NEEDED_HZ} for {_NEEDED_S} s, then {trials_hz} for {_TRIAL_S} s"
    yield Figure("live rate, Hz", kept_hz, least=_NEEDED_HZ, detail=detail)
