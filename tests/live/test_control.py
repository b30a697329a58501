"""Controllers as processes: a closed loop through kills and a new goal."""

import json
import os
import re
import signal

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from aff_ground import fly
from aff_ground.tables.poses import read_poses
from aff_onboard.config import read_toml
from aff_onboard.control import Controller
from aff_onboard.live.control_service import ControlService
from aff_onboard.live.transport import Network, Publisher
from tests.onboard.test_control import ON_STATION
from tests.onboard.test_goals import CALM, STRONG
from tests.support import scenario

QUICK = ON_STATION | {"interval_s": 5, "actuator_timeout_s": 20, "formation__signal__range_sigma_m": 0.002}
QUICK |= {"formation__signal__line_bias_sigma_m": 2e-5}


@pytest.mark.slow
def test_a_held_formation_outlives_kills_and_takes_a_new_goal(bench, aff):
    bench.use(flown := scenario("tumble", epochs=260, **QUICK))
    out = bench.folder / "out"
    run = bench.start("run", bench.scenario_path, "--own-endpoints", "--speed", "max", "--paused", "--out", out)
    acts, simulator = bench.tap("actuators", "ABC"), bench.formation.simulator.commands
    for name in "ABC":
        acts.next(f"control/{name}", lambda message: "simulator" in message["listeners"])
    bench.command(simulator, "step", count=50)
    assert acts.next("act/B", lambda message: message["time_ns"] == 245 * 10**9)["step"] == "hold"

    assert "must be farther" in aff("command", "goal", "baseline_m=10", "--formation", bench.formation_path)[2]
    assert aff("command", "goal", "baseline_m=999.9", "--formation", bench.formation_path)[0] == 0
    before = acts.next("control/B", lambda message: message["goal"]["serial"] > 0)
    for pid, line in run.children().items():
        if (" control " in line and "--craft B" in line) or (" filter " in line and "--craft C" in line):
            os.kill(pid, signal.SIGKILL)
    after = acts.next("control/B", lambda m: m["run"] != before["run"] and "simulator" in m["listeners"])
    assert after["goal"] == before["goal"]
    bench.command(simulator, "resume")

    assert run.wait() == 0, run.output
    for line in ("controller B died", "filter C died", "5/5 within 1 cm", "over the last 600 s: met"):
        assert line in run.output
    position_m = read_poses(out / "truth.csv").fields["position_m"]
    assert np.abs(pdist(position_m[-1]) - 999.9).max() < 0.005
    # Until the goal, processes in lockstep flew just what one process does.
    alone = fly(flown.changed({"epochs": 50}))
    np.testing.assert_allclose(position_m[49], alone.truths[-1].position_m, atol=1e-8, rtol=0)


def test_a_goal_outlasts_every_controller_and_reaches_one_that_was_down(bench):
    bench.use(scenario("tumble"))

    def start(name):
        process = bench.tool("control", "--craft", name, "--state-dir", bench.folder / name)
        return process, bench.tap("actuators", name)

    first, _ = start("A")
    goals = bench.formation.endpoint("A", "goals")
    assert bench.command(goals, "goal", values={"stations_m": {"C": [500, 700, 0]}})["ok"]
    assert not bench.command(goals, "goal", values=7)["ok"]
    first.end(signal.SIGKILL)
    (bench.folder / "B").mkdir()
    (bench.folder / "B/B.goal.toml").write_text("[goal\n")
    start("A")
    late, tap = start("B")
    tap.next("control/B", lambda message: message["goal"]["stations_m"]["C"] == [500, 700, 0])
    late.said("flying the formation file's stations")


def test_a_goal_is_on_disk_before_anyone_is_told_of_it(bench, monkeypatch):
    bench.use(scenario("tumble"))
    path, told_and_stored = bench.folder / "A.goal.toml", []

    def publish(self, topic, time_ns, body):
        told_and_stored.append((body["goal"]["serial"], path.exists() and read_toml(path)["goal"]["serial"]))

    monkeypatch.setattr(Publisher, "publish", publish)
    with Network("A") as network:
        service = ControlService(network, Controller(bench.formation, "A"), "A", bench.folder)
        for baseline_m in (990, 980):
            service._take_goal({"values": {"baseline_m": baseline_m}})
    assert told_and_stored == [(1, 1), (2, 2)]


@pytest.mark.slow
def test_a_programme_is_sent_to_live_controllers_and_reported(bench):
    programme = [{"name": "Vega", "target": [0, 1, 1e-4], "hold_s": 30}]
    sharp = {"formation__signal__range_sigma_m": 0.001, "formation__signal__line_bias_sigma_m": 2e-5}
    bench.use(scenario("interferometer", programme=programme, **sharp, **CALM, **STRONG))
    run = bench.start("run", bench.scenario_path, "--speed", "max")
    assert run.wait() == 0, run.output
    assert re.search(r"Vega +1000 +\d+ .* met", run.output)
    assert "programme: done" in run.output


def test_a_live_controller_says_when_a_goal_changes_nothing(bench, aff):
    bench.use(scenario("interferometer"))
    bench.tool("control", "--craft", "A")
    bench.tap("actuators", "A").next("control/A")
    command = "command", "goal", "target=[0,3,4]", "--formation", bench.formation_path, "--craft", "A"
    first, again = (json.loads(aff(*command)[1]) for _ in range(2))
    assert (first["changed"], first["goal"]["target"]) == (True, pytest.approx([0, 0.6, 0.8]))
    assert (again["changed"], "changes nothing" in again["note"]) == (False, True)
