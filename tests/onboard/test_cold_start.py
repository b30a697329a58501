import numpy as np
import pytest

from aff_ground import fly
from aff_onboard import InputError, Mode, make_estimator
from simulator import World
from tests.support import scenario, worst_sigmas


def turned(seed, spread_rad, **changes):
    random = np.random.default_rng(seed)
    facing = {"A": np.pi / 6, "B": 5 * np.pi / 6, "C": -np.pi / 2}
    for name, yaw_rad in facing.items():
        yaw, pitch = random.uniform(-spread_rad, spread_rad, 2).tolist()
        changes[f"craft__{name}__attitude_rad"] = [yaw_rad + yaw, pitch, random.uniform(-np.pi, np.pi)]
    return scenario("still", seed=seed, epochs=2, **changes)


@pytest.mark.parametrize("seed", range(15))
def test_any_attitude_on_the_boresight_side_is_found_from_ranges(seed):
    flight = fly(turned(seed, 0.6))
    assert flight.estimates[0].modes == [Mode.RANGE] * 3
    assert worst_sigmas(flight.errors) < 5


@pytest.mark.parametrize("seed", range(10))
def test_antennas_out_of_one_plane_need_no_boresight(seed):
    changes = {f"formation__craft__{name}__boresight": None for name in "ABC"}
    receivers = [[0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0.5, -0.5, -0.5], [-0.5, 0.5, -0.5]]
    flight = fly(turned(seed, np.pi, **changes, **{f"formation__craft__{n}__receivers": receivers for n in "ABC"}))
    assert flight.estimates[0].modes == [Mode.RANGE] * 3
    assert worst_sigmas(flight.errors) < 5


@pytest.mark.parametrize("estimator", ["coupled", "rtg"])
def test_a_mirror_image_that_nothing_decides_gives_no_solution(estimator):
    flight = fly(scenario("still", epochs=5, formation__craft__B__boresight=None), estimator)
    assert {mode for estimate in flight.estimates for mode in estimate.modes} == {Mode.NONE}
    assert "two poses of B" in flight.events[0].cause


def test_the_boresight_picks_the_side():
    facing_away = {"craft__A__attitude_rad": [np.pi / 6 + np.pi, 0, 0], "formation__craft__A__boresight": [-1, 0, 0]}
    assert worst_sigmas(fly(scenario("still", epochs=3, **facing_away)).errors) < 5


def test_ranges_in_the_wrong_unit_give_no_solution():
    flown = scenario("still", epochs=1)
    ((_, epoch),) = World(flown)
    epoch.range_m *= 3.2808
    assert make_estimator(flown.formation).step(epoch).modes == [Mode.NONE] * 3


def test_time_must_advance():
    flown = scenario("still", epochs=1)
    ((_, epoch),), estimator = World(flown), make_estimator(flown.formation)
    estimator.step(epoch)
    with pytest.raises(InputError, match="must advance"):
        estimator.step(epoch)
