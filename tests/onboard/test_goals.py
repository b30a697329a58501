"""Targets, stations in fixed axes, and failed actuators. The laws are flown on exact estimates where that is enough."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from aff_ground import fly, montecarlo
from aff_ground.offline.holding import misses_of
from aff_onboard import Estimate, InputError, Mode
from aff_onboard.aids import row_of
from aff_onboard.control import Controller
from aff_onboard.control.axes import motion_of
from aff_onboard.control.goal import Goal
from simulator import Truth, World
from tests.onboard.test_control import ON_STATION
from tests.support import ORBIT, assert_never_confidently_wrong, scenario

TILTED = [0, math.cos(math.radians(30)), 0.5]
CALM = {f"craft__{name}__random_start": None for name in "ABC"}
STRONG = {
    f"{place}{name}{key}": 0.2
    for name in "ABC"
    for place, key in (("craft__", "__thrust_n"), ("formation__craft__", "__control__thrust_n"))
}
ON_TRACK = {"craft__B__position_rtn_m": [0, -100, 0], "craft__B__random_start": None}


def flown_on_truth(flown, **goal):
    """Each epoch's truth and answers, with the truth as the estimate."""
    world, names = World(flown), flown.formation.names
    controllers = [Controller(flown.formation, name) for name in names]
    for controller in controllers if goal else ():
        controller.set_goal(**goal)
    truths, answers = [], []
    for truth, epoch in world:
        states = {
            key: getattr(truth, key) for key in ("position_m", "velocity_m_s", "quaternion_xyzw", "angular_rate_rad_s")
        }
        blank = Estimate.unsolved(truth.time_ns, len(names), 0, [])
        estimate = replace(blank, modes=[Mode.FIXED] * len(names), orbit=truth.orbit, **states)
        answers.append([each.step(estimate, row_of(epoch, craft)) for craft, each in enumerate(controllers)])
        truths.append(truth)
        for craft, answer in enumerate(answers[-1]):
            world.actuate(craft, answer.force_n, answer.torque_n_m)
    return truths, answers


def normal(truth):
    way = np.cross(*truth.position_m[1:] - truth.position_m[0])
    return way / np.linalg.norm(way)


@pytest.mark.parametrize(("target", "epochs"), [(TILTED, 260), ([0, -1, 0], 620)], ids=["30°", "180°"])
def test_a_turn_keeps_the_shape_and_holds_only_once_it_is_made(target, epochs):
    truths, answers = flown_on_truth(
        scenario("interferometer", epochs=epochs, interval_s=10, **CALM, **STRONG), target=target
    )
    off_rad = np.array([np.linalg.norm(normal(truth) - target) for truth in truths])
    held = np.array([[answer.step == "hold" for answer in each] for each in answers])
    assert held[-1].all()
    assert off_rad[held.any(axis=1)].max() < math.radians(1 / 60)
    assert max(np.abs(pdist(truth.position_m) - 1000).max() for truth in truths) < 0.5
    if target == TILTED:  # about the x axis, from which A and B are 500 m
        assert max(abs(normal(truth)[0]) for truth in truths) < 1e-3
        assert 10 * held.all(axis=1).argmax() < 1.5 * 2 * math.sqrt(500 * math.pi / 6 / 8e-4) + 600


def test_stations_in_inertial_axes_are_reached_by_a_turn():
    truths, answers = flown_on_truth(
        scenario("interferometer", epochs=520, interval_s=10, formation__control__axes="inertial", **CALM, **STRONG)
    )
    np.testing.assert_allclose(truths[-1].position_m, [[0, 0, 0], [1000, 0, 0], [500, 866.0254, 0]], atol=0.01)
    assert min(pdist(truth.position_m).min() for truth in truths) > 999
    assert {answer.step for answer in answers[-1]} == {"hold"}


def test_coasting_in_orbit_axes_is_that_of_hills_equations():
    formation = scenario("rendezvous", formation__orbit__central_body={"mu_m3_s2": 4e14, "radius_m": 6.5e6}).formation
    orbit, n = np.array([[7e6, 0, 0], [0, math.sqrt(4e14 / 7e6), 0]]), math.sqrt(4e14 / 7e6**3)
    (x, _, z), (u, v, _) = place_m, rate_m_s = np.array([3.0, -10, 4]), np.array([0.01, 0.02, -0.03])
    inertial_m_s = rate_m_s + np.cross([0, 0, n], place_m)
    motion = motion_of(formation, np.array([[0, 0, 0], place_m]), np.array([[0, 0, 0], inertial_m_s]), orbit)
    hill_m_s2 = 3 * n * n * x + 2 * n * v, -2 * n * u, -n * n * z
    np.testing.assert_allclose(np.diff(motion.coasting_m_s2, axis=0)[0], hill_m_s2, atol=1e-10)


def test_free_axes_keep_the_distance_of_a_pair_that_swings_round():
    """Along the track, a dumbbell is balanced on its end."""
    flown = scenario("rendezvous", epochs=570, interval_s=10, formation__control__axes="free", **ON_TRACK)
    truths, _ = flown_on_truth(flown)
    assert max(abs(np.linalg.norm(truth.position_m[1]) - 100) for truth in truths) < 0.05
    assert max(abs(truth.position_m[1] @ truth.orbit[0]) / 6.878e6 for truth in truths) > 90


def test_a_pair_keeps_its_station_through_an_orbit_with_drag():
    truths, answers = flown_on_truth(scenario("rendezvous", epochs=570, interval_s=10, **ON_TRACK))
    off_m = np.abs([np.linalg.norm(truth.position_m[1]) - 100 for truth in truths])
    assert off_m.max() < 0.01
    assert off_m[-100:].max() < 0.002  # with the drag not taken out, 8 mm
    spent_m_s2 = np.mean([sum(np.abs(answer.force_n).sum() for answer in each) / 12 for each in answers])
    assert 0.9e-6 < spent_m_s2 < 2e-6


def test_a_pair_closes_in_orbit_without_passing_its_station():
    truths, answers = flown_on_truth(scenario("rendezvous", epochs=480, interval_s=10))
    assert min(np.linalg.norm(truth.position_m[1]) for truth in truths) > 99.99
    assert {answer.step for answer in answers[-1]} == {"hold"}


def test_a_shape_that_gravity_pulls_apart_says_what_it_takes():
    _, answers = flown_on_truth(scenario("interferometer", epochs=2, formation__orbit=ORBIT, **CALM))
    assert "N, and thrust_n is 0.002 N" in answers[-1][0].cause


def test_a_station_beyond_the_thrusters_is_refused_with_the_thrust_that_it_needs():
    controller = Controller(scenario("rendezvous").formation, "A")
    with pytest.raises(InputError, match=r"takes 0\.022\d N") as refusal:  # 3 n² × 500 m × 12 kg
        controller.set_goal(stations_m={"B": [1000, 0, 0]})
    assert "it has 0.01 N" in str(refusal.value)
    controller.set_goal(baseline_m=5000)
    with pytest.raises(InputError, match="against gravity"):
        Controller(scenario("rendezvous", formation__craft__B__control__station_m=[0, 0, 2000]).formation, "A")


@pytest.mark.parametrize(
    ("name", "changes", "target", "cause"),
    [
        ("tumble", {}, TILTED, "needs star trackers"),
        ("interferometer", {}, [0, 0, 0], "of any length but 0"),
        ("interferometer", {}, "Vega", "give a direction"),
        ("interferometer", {"formation__craft__C__control__station_m": [500, 1, 0]}, TILTED, "too near a line"),
        ("interferometer", {"formation__orbit": ORBIT}, TILTED, "against gravity"),
        ("rendezvous", {}, TILTED, "turns with the orbit"),
        ("rendezvous", {"formation__control__axes": "free"}, TILTED, "a pair has none"),
    ],
)
def test_a_target_that_cannot_be_flown_is_refused(name, changes, target, cause):
    controller = Controller(scenario(name, **changes).formation, "A")
    with pytest.raises(InputError, match=cause):
        controller.set_goal(target=target)
    assert controller.goal.target is None


def test_a_goal_that_changes_nothing_says_so(caplog):
    controller = Controller(scenario("interferometer").formation, "A")
    tilted_m = Rotation.from_rotvec([0.5236, 0, 0]).apply([500, 866.0254038, 0]).tolist()
    for values, words in (
        ({"stations_m": {"C": tilted_m}}, "only the shape is held"),
        ({"target": [0, 2, 0]}, None),
        ({"target": [0, 7, 0], "baseline_m": 1000}, "the goal that is being flown"),
        ({"baseline_m": 900}, None),
        ({"target": "none"}, None),
    ):
        caplog.clear()
        controller.set_goal(**values)
        assert words in caplog.text if words else not caplog.text
    assert controller.goal.target is None


def test_the_path_difference_is_that_of_the_two_light_paths():
    goal = Goal(stations_m={"A": (0, 0, 0), "B": (3, 0, 0), "C": (0, 4, 0)}, target=(0, 0, 1))
    truth = Truth(0, np.array([[0, 0, 0], [3, 0, 0], [0, 4, 3.0]]), None, np.tile([0, 0, 0, 1.0], (3, 1)), None, None)
    misses = misses_of([truth], goal, "free")
    assert (misses.path_m[0], misses.lying_rad[0]) == pytest.approx((3 - (5 - 3), math.atan(3 / 4)))


def test_a_programme_is_flown_on_the_filters_estimates_and_ends_the_flight():
    programme = [{"name": "near", "target": [0, 1, 0.002], "hold_s": 100}, {"baseline_m": 999, "hold_s": 50}]
    flown = scenario("interferometer", programme=programme, formation__signal__range_sigma_m=0.002, **CALM, **STRONG)
    flight = fly(flown)
    assert_never_confidently_wrong(flight.score)
    assert [(visit.name, round(visit.baseline_m), visit.met) for visit in flight.visits] == [
        ("near", 1000, True),
        ("2", 999, True),
    ]
    assert np.linalg.norm(normal(flight.truths[-1]) - [0, 1, 0.002]) < 2.9e-4
    assert len(flight.truths) < 600
    assert montecarlo(flown.changed({"epochs": 2}), 1, workers=1)[0].summary()["programme"]["missed_seeds"] == [0]
    with pytest.raises(InputError, match=r"programme\[2\]: the stations of A and B are 50 m apart"):
        fly(flown.changed({"programme": [programme[0], {"baseline_m": 50}]}))
    with pytest.raises(InputError, match="no controller here takes goals"):
        fly(scenario("paper", programme=programme))


@pytest.mark.parametrize(
    ("gains", "words"),
    [
        ({"torque_gain": [1, -1, 1]}, "by its gyros, the torque about v is reversed"),
        ({"torque_gain": [1, 1, 0]}, "by its gyros, the torque about w does nothing"),
        ({"thrust_gain": [-1, 1, 1]}, "by its thrust reports, the thrust along u is reversed"),
    ],
)
def test_a_failed_actuator_is_named_and_left_alone(gains, words):
    off = {"craft__B__attitude_rate_rad_s": [0.004, 0.004, 0], "craft__B__position_m": [1001, 0, 0]}
    fault = {"kind": "actuator", "craft": "B", **gains}
    truths, answers = flown_on_truth(scenario("tumble", epochs=120, faults=[fault], **ON_STATION, **off))
    assert (answers[-1][1].step, words in answers[-1][1].cause) == ("safe", True), answers[-1][1].cause
    assert not any(each[0].cause or each[2].cause for each in answers)
    ((key, gain),) = gains.items()
    assert getattr(answers[-1][1], "force_n" if key == "thrust_gain" else "torque_n_m")[np.argmin(gain)] == 0
    assert max(np.linalg.norm(truth.angular_rate_rad_s[1]) for truth in truths) < 0.009


def test_a_bump_a_glitch_and_weak_actuators_are_no_failure():
    faults = [
        {"kind": "actuator", "craft": "B", "torque_gain": [0.5, 0.5, 0.5], "thrust_gain": [0.5, 2, 0.5]},
        {"kind": "gyro_spike", "craft": "B", "at_s": 20, "by_rad": [0.1, 0.1, 0.1]},
        {"kind": "manoeuvre", "craft": "B", "at_s": 60, "duration_s": 12, "by_rad": [0.1, 0.1, 0.1], "by_m": [1, 1, 0]},
        {"kind": "gyro_outage", "craft": "B", "at_s": 100, "duration_s": 40},
    ]
    _, answers = flown_on_truth(scenario("tumble", epochs=150, faults=faults))
    assert not any(answer.cause for each in answers for answer in each)


def test_any_goal_gives_a_failed_actuator_another_try():
    formation, spinning = scenario("tumble").formation, np.array([*[np.nan] * 4, 0.02, 0, 0, 0, 0, 0, 2.0])
    controller = Controller(formation, "A")
    steps = [controller.step(Estimate.of(formation, 2 * k * 10**9, "none"), spinning).step for k in range(20)]
    assert (steps[0], steps[-1]) == ("detumble", "safe")
    controller.set_goal(baseline_m=1000)
    assert controller.step(Estimate.of(formation, 40 * 10**9, "none"), spinning).step == "detumble"
