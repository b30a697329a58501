import itertools

import numpy as np

from simulator.faults.drawing import random_faults
from simulator.faults.kinds import AID_FAULTS
from tests.support import aids, scenario


def drawn(flown, seeds):
    return [random_faults(flown.formation, 6, 150.0, 1.0, np.random.default_rng(seed)) for seed in range(seeds)]


def manoeuvres_in_outages(runs):
    """The craft that make one."""
    return {
        one.craft
        for faults in runs
        for one, other in itertools.permutations(faults, 2)
        if (one.kind, other.kind) == ("manoeuvre", "outage")
        and max(one.at_s, other.at_s) < min(one.at_s + one.duration_s, other.at_s + other.duration_s)
    }


def test_a_seed_keeps_its_faults_where_there_are_no_aids():
    (faults,) = drawn(scenario("nodding"), 1)
    assert [(fault.kind, round(fault.at_s, 3)) for fault in faults] == [
        ("slip", 4.248),
        ("relock", 48.28),
        ("relock", 13.613),
        ("outlier", 62.198),
        ("manoeuvre", 80.84),
        ("slip", 133.218),
    ]


def test_aids_get_every_passing_fault():
    navigating = scenario(
        "orbiting", formation__craft__A__navigation={"position_sigma_m": 10, "velocity_sigma_m_s": 0.1}
    )
    kinds = {fault.kind for faults in drawn(navigating, 60) for fault in faults}
    assert set(AID_FAULTS) - kinds == {"quaternion_transposed", "quaternion_scalar_first"}
    assert "lost_packet" in kinds


def test_only_a_craft_that_reports_thrust_and_turns_manoeuvres_in_an_outage():
    runs = drawn(scenario("nodding", **aids("A", "gyro", "thrust"), **aids("B", "gyro")), 400)
    assert manoeuvres_in_outages(runs) == {"A"}
    hit = {(fault.craft, AID_FAULTS[fault.kind]) for faults in runs for fault in faults if fault.kind in AID_FAULTS}
    assert hit == {("A", "gyro"), ("A", "thrust"), ("B", "gyro")}


def test_a_pair_turns_without_its_tracker_only_if_a_gyro_feels_it():
    pair = scenario("rendezvous", formation__craft__B__gyro=None, formation__craft__B__control=None).formation
    turned_blind = {
        one.craft
        for seed in range(600)
        for one, other in itertools.permutations(random_faults(pair, 6, 40.0, 1.0, np.random.default_rng(seed)), 2)
        if (one.kind, other.kind, one.craft) == ("manoeuvre", "tracker_blind", other.craft)
        and other.at_s < one.at_s < other.at_s + other.duration_s
    }
    assert turned_blind == {"A"}
