import os
import re
import select
import signal
import socket

import pytest

from aff_ground.bench.processes import free_endpoints
from aff_ground.offline.comparison import compare
from aff_ground.recording.sources import load_estimates
from aff_ground.tables.poses import read_poses
from aff_onboard.errors import RunError
from tests.bench import PATIENCE_S, at, modes
from tests.support import scenario


def assert_all_end(pids):
    for pid in pids:
        try:
            handle = os.pidfd_open(pid)
        except ProcessLookupError:
            continue
        assert select.select([handle], [], [], PATIENCE_S)[0]
        os.close(handle)


def assert_solve_gives_the_same(aff, tmp_path, estimator):
    out = tmp_path / "run"
    assert aff("log", "export", out, "--out", tmp_path / "tables")[0] == 0
    table, solved = tmp_path / "tables/observations.csv", tmp_path / "solved.csv"
    assert aff("solve", table, "--formation", out / "formation.toml", "--estimator", estimator, "--out", solved)[0] == 0
    live = load_estimates(out / "estimates.csv")
    assert list(dict.fromkeys(live.modes[:, 0])) == ["range", "float", "fixed"]
    assert all(difference.within for difference in compare(live, load_estimates(solved), 1e-9))


@pytest.mark.slow
def test_three_live_filters_give_what_solve_gives(bench, aff, tmp_path):
    run = bench.start("run", "--speed", "max", "--epochs", 45, "--out", tmp_path / "run")
    assert run.wait() == 0, run.output
    assert "Mission (1 cm, 1 arcmin): met" in run.output
    assert max(len(line) for line in run.output.splitlines() if "Endpoints" not in line) <= 80
    assert len(read_poses(tmp_path / "run/truth.csv")) == 45
    assert_solve_gives_the_same(aff, tmp_path, "coupled")


@pytest.mark.slow
def test_rtg_flies_until_it_has_fixed_and_a_scenarios_own_limits_are_judged(bench, aff, tmp_path):
    limits = 'require=["fix_s=20", "wrong_fixes=0"]'
    run = bench.start("run", "--estimator", "rtg", "--speed", "max", "--set", limits, "--out", tmp_path / "run")
    assert run.wait() == 1
    words = " ".join(run.output.split())
    assert "Mission (1 cm, 1 arcmin): met; all fixed at epoch 3" in words
    assert re.search(r"fix_s <= 20 3\d MISSED wrong_fixes <= 0 0 met", words)
    assert_solve_gives_the_same(aff, tmp_path, "rtg")


def test_a_missed_mission_is_exit_status_1(bench):
    run = bench.start("run", "--speed", "max", "--set", "formation.signal.phase_sigma_m=1e-3")
    assert run.wait() == 1
    assert "Mission" in run.output


def test_no_process_outlives_a_killed_launcher(bench):
    run = bench.start("run", "nodding", "--epochs", 100_000)
    run.said("t = ")
    children = run.children()
    assert len(children) == 4
    assert {os.sched_getscheduler(pid) for pid in children} == {os.sched_getscheduler(0) or os.SCHED_BATCH}
    assert run.end(signal.SIGKILL) == -signal.SIGKILL
    assert_all_end(children)


@pytest.mark.slow
def test_a_killed_filter_is_restarted_and_fixed_again_while_the_others_go_on(bench, aff, tmp_path):
    bench.use(scenario("still", epochs=100_000))
    run = bench.start("run", bench.scenario_path, "--own-endpoints", "--speed", 100, "--out", tmp_path / "run")
    victim, other = bench.tap("estimates", "B"), bench.tap("estimates", "A")
    before = victim.next("est/", lambda message: modes(message) == {"fixed"})
    for _ in range(3):  # a checkpoint goes with each status
        victim.next("status/")
    os.kill(next(pid for pid, command in run.children().items() if "--craft B" in command), signal.SIGKILL)
    after = victim.next("est/", lambda message: message["run"] != before["run"] and modes(message) == {"fixed"})
    assert after["seq"] < 100  # from cold it takes over 130
    steady = other.next("est/", lambda message: message["time_ns"] > after["time_ns"] + 10**11)
    assert steady["seq"] == steady["time_ns"] // 10**9
    children = run.children()
    assert (len(children), run.end(signal.SIGINT)) == (5, 0)
    assert_all_end(children)
    assert "filter B died" in run.output


@pytest.mark.slow
def test_an_external_filter_and_receiver_take_their_places(bench):
    bench.use(scenario("paper"))
    receiver = bench.start("sim", bench.scenario_path, "--external", "A", "--external", "B", "--speed", 20,
                           "--subscribers", 3, "--set", f"formation.simulator.truth=ipc://{bench.folder}/t",
                           "--set", f"formation.simulator.commands=ipc://{bench.folder}/c")  # fmt: skip
    _, tap = bench.filter("B", "--deadline", 60)
    run = bench.start(
        "run", bench.scenario_path, "--external-receiver", "C", "--external-filter", "B", "--speed", "max"
    )
    last = tap.next("est/", at(29))
    assert (modes(last), sorted(last["used"])) == ({"fixed"}, ["A", "B", "C"])
    assert receiver.wait() == 0
    run.said("Mission")


def test_an_endpoint_in_use_says_so(bench):
    endpoint = bench.formation.endpoint("A", "estimates")
    with socket.create_server(("127.0.0.1", int(endpoint.rpartition(":")[2]))):
        process = bench.tool("filter", "--craft", "A")
        assert process.wait() == 2
    assert f"{endpoint} is already in use" in process.output


def test_an_earlier_run_is_not_overwritten(aff, tmp_path):
    (tmp_path / "aff-000001.mcap").touch()
    status, _, error = aff("run", "--out", tmp_path)
    assert status == 2
    assert "already holds a recording" in error


def test_two_benches_cannot_pick_the_same_port(monkeypatch):
    (taken,) = free_endpoints(1)
    monkeypatch.setattr("random.SystemRandom.sample", lambda *_: [int(taken.rpartition(":")[2])])
    with pytest.raises(RunError, match="no free port"):
        free_endpoints(1)


@pytest.mark.slow
def test_near_tags_and_a_slow_receiver_are_flown_live_and_reproduced(bench, aff, tmp_path):
    out, settings = tmp_path / "run", ["--set=craft.B.sample_offset_s=1e-6", "--set=craft.C.every=2"]
    run = bench.start("run", "still", "--speed", "max", "--lockstep", "--epochs", 21, "--out", out, *settings)
    assert run.wait() == 0, run.output
    assert load_estimates(out).time_ns.tolist() == [second * 10**9 for second in range(21)]
    for options in ((), ("--fresh",)):
        assert aff("solve", out, *options, "--out", tmp_path / "again.csv")[0] == 0
        assert aff("diff", out, tmp_path / "again.csv")[0] == 0


@pytest.mark.slow
def test_a_tracker_on_its_own_clock_and_fixes_fly_live(bench, aff, tmp_path):
    changes = (
        "craft.B.tracker_offset_s=0.37",
        "formation.craft.A.navigation={position_sigma_m=10,velocity_sigma_m_s=0.1}",
    )
    flags = [f"--set={change}" for change in changes]
    run = bench.start("run", "cubesats", *flags, "--speed", "max", "--epochs", 6, "--out", tmp_path / "run")
    assert run.wait() == 0, run.output
    times_ns = sorted([k * 10**9 for k in range(6)] + [k * 10**9 + 370_000_000 for k in range(5)])
    assert read_poses(tmp_path / "run/truth.csv").time_ns.tolist() == times_ns
    assert load_estimates(tmp_path / "run/estimates.csv").time_ns.tolist() == times_ns
    assert "orbit_position_m came 6 times" in " ".join(aff("check", tmp_path / "run")[1].split())
