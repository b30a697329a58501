"""Craft with the paper's rear antennas, at any attitude."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_ground import fly
from aff_onboard import Mode
from tests.support import assert_never_confidently_wrong, scenario, sized

FRONT, REAR = {"axis": [1, 0, 0]}, {"axis": [-1, 0, 0]}
ANTENNAS = {
    "transmitters": [[0.5, 0.5, -0.5], [-0.5, 0.5, -0.5]],
    "receivers": [[0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0.5, -0.5, -0.5], [-0.5, -0.5, 0.5]],
    "transmitter_beams": [FRONT, REAR],
    "receiver_beams": [FRONT, FRONT, FRONT, REAR],
    "boresight": None,
}


def flight(seed, attitudes, epochs):
    turned = {f"craft__{name}__attitude_rad": list(angles) for name, angles in attitudes.items()}
    antennas = {f"formation__craft__{name}": ANTENNAS for name in "ABC"}
    return fly(scenario("nodding", seed=seed, epochs=epochs, **antennas, **turned))


@sized("seeds", 12, 24)
def test_a_start_at_any_attitude_never_ends_on_the_mirror(seeds):
    fixed = 0
    for seed in range(seeds):
        flown = flight(seed, {"B": Rotation.random(rng=seed).as_euler("ZYX").tolist()}, 30)
        assert_never_confidently_wrong(flown.score)
        fixed += flown.estimates[-1].modes == [Mode.FIXED] * 3
    assert fixed >= seeds / 6  # a third of all attitudes have both of the others in front


def test_an_unsolved_craft_says_where_it_hears_the_others():
    estimate = flight(0, {"B": [-0.5, 0.0, 0.0]}, 1).estimates[0]  # B faces away
    assert estimate.modes == [Mode.NONE] * 3
    assert estimate.bearings[1, 0] == pytest.approx([-1, 0, 0])
    assert estimate.bearings[0, 1] == pytest.approx([np.cos(np.pi / 6), -np.sin(np.pi / 6), 0], abs=0.05)


def test_averaged_ranges_do_not_vouch_for_a_turn_that_is_barely_seen():
    for seed in range(6):  # C hears A on its rear receiver alone
        flown = flight(seed, {"C": [-0.3, 0.1 * seed, 0.0]}, 25)
        assert_never_confidently_wrong(flown.score)
