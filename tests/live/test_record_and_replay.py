import resource
import signal

import msgpack
import pytest

from aff_ground import solve
from aff_ground.recording import reproduction
from aff_ground.recording.reader import Recording
from aff_ground.recording.replay import ReplayOptions, replay
from aff_ground.recording.sources import load_estimates
from aff_ground.recording.writer import RecordingWriter
from aff_onboard.live.process import Stop
from aff_onboard.live.transport import Network
from aff_onboard.messages import epoch_of
from tests.bench import at, modes
from tests.support import DATA, SAMPLES, scenario


def recorder_of(bench, receivers, tap, *arguments, **options):
    recorder = bench.tool("record", "--out", bench.folder / "recording", *arguments, **options)
    receivers.await_listener("recorder")
    tap.next("status/", lambda message: "recorder" in message["listeners"])
    return recorder


@pytest.mark.slow
def test_solve_reproduces_a_live_run_with_losses_a_reset_and_a_crash(bench, aff):
    receivers, state, recording = bench.receivers(), bench.folder / "state", bench.folder / "recording"
    process, tap = bench.filter("B", "--deadline", 0.2, "--state-dir", state)
    receivers.await_subscribers()
    for k in range(4):  # before the recorder starts
        receivers.send(k)
    tap.next("est/", at(3))
    recorder = recorder_of(bench, receivers, tap, "--rotate-mb", 0.02)
    receivers.send_raw("A", b"\xc1 not a packet")
    for k in range(4, 90):
        receivers.send(k, "AB" if k in (9, 30) else "ABC")
        tap.next("est/", at(k))
        if k == 30:
            receivers.send(k, "C")  # too late for the filter, but recorded
        if k == 40:
            bench.command(bench.formation.endpoint("B", "commands"), "reset")
        if k == 70:
            tap.next("status/")
            process.end(signal.SIGKILL)
            process, tap = bench.filter("B", "--deadline", 0.2, "--state-dir", state)
            receivers.await_listener("filter/B")
            tap.next("status/", lambda message: "recorder" in message["listeners"])
    assert (process.end(), recorder.end()) == (0, 0)

    assert len(Recording(recording).files) > 3
    assert [b"obs/A", b"\xc1 not a packet"] in [message.frames for message in Recording(recording)]
    status, _, log = aff("solve", recording, "--formation", bench.formation_path, "--out", bench.folder / "again.csv")
    assert (status, "86 epochs" in log, "skipped 1 bad messages on obs/A" in log) == (0, True, True)
    assert aff("diff", recording, bench.folder / "again.csv", "--tolerance", 1e-9)[0] == 0
    assert aff("solve", recording, "--fresh", "--out", bench.folder / "fresh.csv")[0] == 0
    assert aff("diff", recording, bench.folder / "fresh.csv")[0] == 1


def test_kill_9_loses_at_most_the_last_second(bench):
    receivers = bench.receivers()
    _, tap = bench.filter()
    receivers.await_subscribers()
    recorder = recorder_of(bench, receivers, tap, "--rotate-s", 0.4)
    for k in range(50):
        receivers.send(k)
    tap.next("est/", at(49))
    since_s = tap.next("status/")["uptime_s"]
    tap.next("status/", lambda message: message["uptime_s"] > since_s + 1)
    recorder.end(signal.SIGKILL)
    recording = Recording(bench.folder / "recording")
    assert sum(message.topic == "est/A" for message in recording) == 50
    assert len(recording.files) > 1


def test_a_full_disk_is_a_clear_error_and_leaves_a_readable_recording(bench):
    recorder = bench.tool("record", "--out", bench.folder / "recording")
    resource.prlimit(recorder.popen.pid, resource.RLIMIT_FSIZE, (400_000, 400_000))
    bench.start("sim", bench.scenario_path, "--speed", "max", "--epochs", 10**6, "--subscribers", 1)
    assert recorder.wait() == 1
    assert recorder.output.count("\n") == 1
    assert "aff-000001.mcap: File too large; recording stopped" in recorder.output
    sequence = [message.topic for message in Recording(bench.folder / "recording")]
    assert sequence.count("obs/A") > 100


@pytest.mark.slow
@pytest.mark.parametrize("source", [SAMPLES / "slew/observations.csv", DATA / "format-1/recording"])
def test_a_looped_or_repeated_replay_is_a_new_run_each_time(bench, source):
    bench.use(scenario("paper"))
    _, tap = bench.filter("A", "--deadline", 60)
    options = [source, "--speed", "max", "--subscribers", 1, "--from", 2, "--to", 27]
    assert bench.tool("replay", *options).wait() == 0
    looping = bench.tool("replay", *options, "--loop")
    passes = [[tap.next("est/") for _ in range(26)] for _ in range(4)]
    assert looping.end() == 0
    for answers in passes:
        assert [message["time_ns"] // 10**9 for message in answers] == list(range(2, 28))
        assert (modes(answers[0]), modes(answers[-1])) == ({"range"}, {"fixed"})
        assert answers[-1]["states"] == passes[0][-1]["states"]


def test_a_replay_keeps_its_schedule_across_files_and_past_a_wild_tag(bench, monkeypatch):
    seconds = [*range(40), *range(50, 90)]
    with RecordingWriter(bench.folder / "r", "", max_bytes=1) as writer:
        for seq, second in enumerate(seconds):
            for name in "ABC":
                time_ns = 10**18 if (seq, name) == (20, "B") else second * 10**9
                message = {"v": 1, "craft": name, "run": 1, "seq": seq, "time_ns": time_ns, "channels": []}
                writer.add([f"obs/{name}".encode(), msgpack.packb(message)], 0)
    due_s = []
    monkeypatch.setattr("simulator.live.pacing.Pacer.wait", lambda self, time_s, *_: due_s.append(time_s) or True)
    with Network() as network:
        assert replay(network, bench.folder / "r", bench.formation, ReplayOptions(subscribers=0), Stop()) == 240
    assert due_s == seconds


def test_a_replay_can_be_stopped_while_it_reads(bench, monkeypatch):
    stop = Stop()

    def stopped_midway(*_):
        stop.request()
        raise AssertionError("it read on")

    monkeypatch.setattr("aff_ground.recording.replay.read_observations", stopped_midway)
    with Network() as network:
        assert replay(network, SAMPLES / "slew/observations.csv", bench.formation, ReplayOptions(), stop) == 0


def test_reproduction_gives_the_estimator_the_aids_that_the_live_filter_had(bench, monkeypatch):
    bench.use(scenario("nodding", formation__craft__A__thrust={"error_share": 0.05}))
    receivers = bench.receivers()
    process, tap = bench.filter("B")
    receivers.await_subscribers()
    receivers.send(0)  # the first span rests on this packet, which is not recorded
    tap.next("est/", at(0))
    recorder = recorder_of(bench, receivers, tap)
    for k in (1, 2, 4):
        receivers.send(k, "A", delta_v_m_s=[1e-5, 0, 0])
        receivers.send(k, "BC")
        assert tap.next("est/", at(k))["aid_spans_s"] == {"A": 1.0}
    tap.next("status/")
    assert (process.end(), recorder.end()) == (0, 0)

    made = []
    monkeypatch.setattr(reproduction, "epoch_of", lambda *given: made.append(epoch_of(*given)) or made[-1])
    again = list(solve(bench.folder / "recording", bench.formation))
    assert [(e.others["aid_span_s"][0], e.others["delta_v_m_s"][0, 0]) for e in made] == [(1.0, 1e-5)] * 3
    live = load_estimates(bench.folder / "recording").fields["position_m"]
    assert [estimate.position_m.tolist() for estimate in again] == live.tolist()
