"""What one hidden fault could do, which the protection levels must allow for."""

import numpy as np
import pytest

from aff_ground import fly
from aff_onboard import Mode, make_estimator
from aff_onboard.config import validate
from aff_onboard.estimation.snapshot import restore_snapshot, take_snapshot
from benchmarks.integrity import faulty
from benchmarks.layouts import AIDS
from simulator import Scenario, World
from tests.support import scenario, with_the_early_faults_of

OUTAGE = {"kind": "outage", "at_s": 29.5, "duration_s": 15}


def pair(yaw_rad, **changes):
    """Two tracked craft that face each other, 1 km apart along this bearing."""
    place_m = [1e3 * np.cos(yaw_rad), 1e3 * np.sin(yaw_rad), 0]
    table = scenario("known-roll-pair").model_dump() | changes
    table["formation"]["frame"] = "inertial"
    for craft in table["formation"]["craft"].values():
        craft |= AIDS | {"known": {}}
    table["craft"]["A"] |= {"attitude_rad": [yaw_rad, 0, 0]}
    table["craft"]["B"] |= {"attitude_rad": [yaw_rad + np.pi, 0, 0], "position_m": place_m}
    return validate(Scenario, table, "pair")


def test_a_level_does_not_depend_on_how_the_frames_axes_lie():
    along_x, oblique = (fly(pair(yaw_rad, epochs=60)).estimates[-1] for yaw_rad in (0, 0.8))
    assert along_x.modes == oblique.modes == [Mode.FIXED] * 2
    assert oblique.position_protection_m[1] == pytest.approx(along_x.position_protection_m[1], rel=2e-3)


def test_a_level_does_not_fall_when_the_measurements_stop():
    levels_m = [e.position_protection_m[1] for e in fly(pair(0.8, epochs=40, faults=[OUTAGE])).estimates[29:]]
    assert (np.diff(levels_m) > 0).all()


def test_a_burn_too_late_to_show_before_an_outage_stays_within_the_level():
    burn = {"kind": "misfire", "at_s": 28.5, "craft": "B", "by_m_s": [0, 0, 0.05]}
    flight = fly(pair(0, epochs=44, faults=[burn, OUTAGE]))
    assert np.abs(flight.errors.ratio("position_m")[-1, 1]).max() > 10  # it has passed unseen
    assert flight.score.unprotected == 0


def test_a_coasting_level_outlasts_a_checkpoint():
    flown = scenario("nodding", epochs=36, faults=[OUTAGE])
    *earlier, last = (epoch for _, epoch in World(flown))
    original, copy = make_estimator(flown.formation), make_estimator(flown.formation)
    for epoch in earlier:
        original.step(epoch)
    restore_snapshot(copy, take_snapshot(original))
    assert copy.step(last).position_protection_m == pytest.approx(original.step(last).position_protection_m)


def test_a_lone_craft_with_two_antennas_has_a_level_though_no_coordinate_is_filtered():
    table = scenario("gps-bench", epochs=10).model_dump()
    table["formation"]["craft"]["A"]["satellite_antennas"] = [[0, 0, 0], [1, 0, 0]]
    del table["formation"]["craft"]["B"], table["craft"]["B"]
    assert np.isfinite(fly(validate(Scenario, table, "lone")).estimates[-1].attitude_protection_rad).all()


def test_a_manoeuvre_that_ends_as_an_outage_begins_stays_within_the_level():
    score = fly(scenario("nodding", epochs=150, random_faults=6, seed=16007141)).score
    assert (score.unprotected, score.worst_sigmas > 10) == (0, True)


@pytest.mark.parametrize(
    ("seed", "epochs"),
    [
        pytest.param(16001207, 121, id="a turn with a shift, as phases relock"),
        pytest.param(16003585, 150, id="a shift across oblique lines of sight"),
        pytest.param(13002778, 5, id="a slip of a whole link, in a start"),
        pytest.param(16006793, 2, id="an outlier that reverses a bearing"),
    ],
)
def test_a_fault_that_passes_the_gate_stays_within_the_level(seed, epochs):
    score = with_the_early_faults_of(faulty(seed), epochs).score
    assert (score.unprotected, score.worst_sigmas > 8) == (0, True)
