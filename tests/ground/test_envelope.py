import json

import numpy as np
import pytest

from aff_ground.offline.untested import untested_in
from aff_onboard import make_estimator
from aff_onboard.envelope import untested_distances, untested_values
from aff_onboard.live.assembly import Assembled
from aff_onboard.live.notices import UNTESTED
from aff_onboard.live.service import FilterService
from aff_onboard.live.transport import Network
from simulator.scenario import built_in_scenarios
from tests.support import scenario, solved_sample

TINY = [[0.05, 0.05, 0.05], [0.05, -0.05, 0.05], [0.05, -0.05, -0.05]]


@pytest.mark.parametrize(
    ("changes", "found"),
    [
        ({"signal__range_sigma_m": 0.104}, []),
        ({"signal__range_sigma_m": 0.5}, ["signal.range_sigma_m, 0.5 m, is 50 cycles (tested: 0.8 to 10)"]),
        ({"signal__range_sigma_m": 3}, ["signal.range_sigma_m is 3 m (tested: 0.01 to 1)"]),
        ({"signal__phase_sigma_m": 2e-4}, ["signal.phase_sigma_m, 0.0002 m, is 0.02 cycles (tested: 0.001 to 0.015)"]),
        ({"signal__wavelength_m": 0.005}, ["signal.wavelength_m is 0.005 m (tested: 0.008 to 0.14)"]),
        ({"craft__B__receivers": TINY}, ["the span of craft.B.receivers is 0.1 m (tested: 0.25 to 2)"]),
        ({"craft__B__receivers": TINY[:1]}, []),
    ],
)
def test_each_value_is_named_with_its_range(changes, found):
    flown = scenario("still", **{f"formation__{key}": value for key, value in changes.items()})
    assert untested_values(flown.formation) == found


def test_distances_are_judged_at_both_ends_and_only_where_known():
    position_m = np.zeros((2, 3, 3))
    position_m[:, 1, 0], position_m[:, 2] = (5, 1e6), np.nan
    found = untested_distances("ABC", position_m)
    assert found == [f"the distance from A to B is {size} m (tested: 20 to 20000)" for size in (5, 1000000)]
    assert untested_distances("AB", np.array([[0, 0, 0], [2e5, 0, 0]])) == []


def test_of_the_built_in_scenarios_only_the_flat_floor_is_outside():
    assert [name for name in built_in_scenarios() if untested_in(scenario(name))] == ["flat-floor"]


def test_each_command_says_it_once_beside_its_data(aff, tmp_path):
    assert aff("simulate", "flat-floor", "--epochs", 12, "--out", tmp_path)[0] == 0
    table, formation = tmp_path / "observations.csv", ("--formation", tmp_path / "formation.toml")
    for command in (
        ("solve", table, *formation, "--out", "-"),
        ("check", table, *formation, "--json"),
        ("covariance", tmp_path / "truth.csv", *formation, "--json"),
        ("montecarlo", "flat-floor", "--epochs", 3, "--seeds", 1, "--workers", 1, "--sweep", "speed=1,2", "--json"),
    ):
        status, out, error = aff(*command)
        assert (status, error.count(UNTESTED), error.count("the distance from A to C is 6.")) == (0, 1, 1), command
        assert out.startswith("time_s") if command[0] == "solve" else json.loads(out)


def test_a_filter_says_it_at_its_first_solution_and_not_in_its_estimates(bench, caplog, monkeypatch):
    monkeypatch.setattr("aff_onboard.envelope.FARTHEST_OF_THREE_M", 100.0)
    estimator, estimates = make_estimator(bench.formation), solved_sample("still")[0][:3]
    monkeypatch.setattr(type(estimator), "step", lambda _, epoch: estimates[epoch.time_ns // 10**9])
    with Network("A") as network:
        service = FilterService(network, lambda: estimator, "A")
        for estimate in estimates:
            service._answer(Assembled(estimate.time_ns, {}, 0.0, 0.0))
        assert "warnings" not in service._status()
    (notice,) = (line for line in caplog.messages if line.startswith(UNTESTED))
    assert notice.endswith("(tested: 20 to 100); fly it with `aff montecarlo` first")
