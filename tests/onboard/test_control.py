"""The reference controller: its parts against known answers, and the loop against the truth."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from aff_ground import fly, montecarlo
from aff_ground.offline.holding import Hold
from aff_onboard import Estimate, FileWarning, InputError, Mode
from aff_onboard.control import Controller, guidance, shape
from aff_onboard.control.goal import Goal
from simulator import Truth
from tests.support import assert_never_confidently_wrong, scenario

FORMATION = scenario("tumble").formation
STATIONS_M = np.array([craft.control.station_m for craft in FORMATION.craft.values()])
ON_STATION = {f"craft__{name}__random_start": None for name in "ABC"} | {
    f"craft__{name}__attitude_rad": [math.radians(yaw), 0, 0] for name, yaw in zip("ABC", (30, 150, -90), strict=True)
}


def steps_of(flight, name):
    return list(dict.fromkeys(answers[name].step for answers in flight.answers))


def exact(time_s, position_m, velocity_m_s):
    """An estimate with no error, of craft whose body axes are the frame's."""
    blank = Estimate.unsolved(round(time_s * 1e9), 3, 0, [])
    known = {"quaternion_xyzw": np.tile([0.0, 0, 0, 1], (3, 1)), "angular_rate_rad_s": np.zeros((3, 3))}
    return replace(blank, modes=[Mode.FIXED] * 3, position_m=position_m, velocity_m_s=velocity_m_s, **known)


def aids_row(turn_rad=(0, 0, 0), delta_v_m_s=(0, 0, 0)):
    return np.array([*[np.nan] * 4, *turn_rad, *delta_v_m_s, 2.0])


@pytest.mark.slow
def test_from_a_tumble_to_a_held_triangle():
    flight = fly(scenario("tumble", seed=2, epochs=1200))
    assert_never_confidently_wrong(flight.score)
    assert all(steps_of(flight, name) == ["detumble", "search", "face", "move", "hold"] for name in "ABC")
    for truth in flight.truths[-300:]:
        assert np.abs(pdist(truth.position_m) - 1000).max() < 0.01
        inward = truth.position_m.mean(axis=0) - truth.position_m
        u = Rotation.from_quat(truth.quaternion_xyzw).apply([1, 0, 0])
        assert np.linalg.norm(u - inward / np.linalg.norm(inward, axis=1)[:, None], axis=1).max() < 2.9e-4
    assert max(np.abs(answer.force_n).max() for answers in flight.answers for answer in answers.values()) <= 2e-3


@pytest.mark.slow
def test_still_craft_with_biased_ranges_nod_until_they_fix():
    flight = fly(scenario("tumble", epochs=320, formation__signal__range_bias_sigma_m=0.01, **ON_STATION))
    assert_never_confidently_wrong(flight.score)
    assert all("nod" in steps_of(flight, name) for name in "ABC")
    assert flight.estimates[-1].modes == [Mode.FIXED] * 3


@pytest.mark.slow
def test_a_warning_that_needs_turning_gets_a_nod_in_place():
    flight = fly(scenario("tumble", epochs=300, errors__range_bias_sigma_m=0.015, **ON_STATION))
    asked = [k for k, estimate in enumerate(flight.estimates) if any(w.needs_turning for w in estimate.warnings)]
    assert {flight.answers[k]["A"].step for k in asked} == {"safe"}
    assert np.linalg.norm(flight.truths[asked[-1]].angular_rate_rad_s[0]) > 1e-3
    assert flight.estimates[-1].modes == [Mode.FIXED] * 3
    settled = flight.estimates[-1].warnings[0]
    assert (settled.key, settled.needs_turning) == ("signal.range_bias_sigma_m", False)


def test_an_epoch_of_other_crafts_aids_gets_the_last_answer_again():
    controller = Controller(FORMATION, "A")
    first = controller.step(Estimate.unsolved(0, 3, 0, []), aids_row((0.1, 0, 0)))
    between, overdue = (controller.step(Estimate.unsolved(ms * 10**6, 3, 0, []), None) for ms in (370, 2000))
    assert first.torque_n_m[0] == between.torque_n_m[0] < overdue.torque_n_m[0] == 0


def test_a_long_nod_stays_in_place_and_takes_no_thrust():
    controller, attitude, rate_rad_s, off_rad = Controller(FORMATION, "A"), Rotation.identity(), np.zeros(3), []
    for time_s in range(0, 6000, 2):
        estimate = Estimate.unsolved(time_s * 10**9, 3, 0, [])
        estimate.warnings = [FileWarning("", "", "biases are being measured", needs_turning=True)]
        answer = controller.step(estimate, aids_row(2 * rate_rad_s))
        assert not answer.force_n.any()
        rate_rad_s = rate_rad_s + 2 * answer.torque_n_m / 41.67
        off_rad.append((attitude := attitude * Rotation.from_rotvec(2 * rate_rad_s)).magnitude())
    assert 0.2 < min(off_rad[500:]) < max(off_rad) < 0.35


def test_monte_carlo_closes_the_loop_and_judges_the_hold():
    drifting = scenario("tumble", epochs=20, craft__B__position_m=[1001, 0, 0], **ON_STATION)
    holding = montecarlo(drifting, 1, workers=1)[0].summary()["holding"]
    assert (holding["missed_seeds"], holding["worst_distance_m"]) == ([0], pytest.approx(1, abs=0.01))


def test_a_hold_is_judged_on_its_last_600_s():
    hold, facing = Hold(), Rotation.from_euler("Z", [[30], [150], [-89]], degrees=True).as_quat()
    for time_s in range(0, 1000, 10):
        hold.add(Truth(time_s * 10**9, STATIONS_M * (2 if time_s < 390 else 1.00002), None, facing, None, None))
    holding = hold.against(Goal.of(FORMATION))
    assert (holding.distance_m, holding.pointing_rad) == pytest.approx((0.02, math.radians(1)), rel=1e-4)
    assert not holding.met


def test_a_rigid_motion_of_the_formation_is_no_error():
    turn, stations_m = Rotation.from_rotvec([2.0, -1.0, 0.5]), STATIONS_M - STATIONS_M.mean(axis=0)
    np.testing.assert_allclose(
        shape.fitted(position_m := turn.apply(stations_m), stations_m), turn.as_matrix(), atol=1e-9
    )
    np.testing.assert_allclose(shape.deforming(position_m, np.cross([1e-5, 2e-5, -1e-5], position_m)), 0, atol=1e-12)


@pytest.mark.parametrize("way", [(1, 0, 0), (-1, 0, 0), (0.3, -2, 1), (-5, 0.1, 0)])
def test_the_turn_toward_a_direction(way):
    turned = Rotation.from_rotvec(guidance.turn_toward_rad(np.array(way, dtype=float))).apply([1, 0, 0])
    np.testing.assert_allclose(turned, way / np.linalg.norm(way), atol=1e-12)


def test_a_craft_that_hears_nobody_sweeps_the_sky_without_thrust():
    controller, attitude, rate_rad_s, seen = Controller(FORMATION, "A"), Rotation.identity(), np.zeros(3), []
    for time_s in range(0, 12_000, 10):
        row = aids_row(2 * rate_rad_s)
        answer = controller.step(Estimate.unsolved(time_s * 10**9, 3, 0, []), row)
        assert (answer.step, answer.force_n.any()) == ("search", False)
        rate_rad_s = rate_rad_s + 10 * answer.torque_n_m / 41.67
        attitude *= Rotation.from_rotvec(10 * rate_rad_s)
        seen.append(attitude.apply([1, 0, 0]))
    everywhere = Rotation.random(200, rng=1).apply([1, 0, 0])
    assert (everywhere @ np.transpose(seen)).max(axis=1).min() > math.cos(math.radians(60))


@pytest.mark.parametrize(("least_m", "nearest_m"), [(0, (0, 5)), (9, (8.9, 9.5))])
def test_craft_that_close_on_each_other_keep_the_least_distance(least_m, nearest_m):
    """A and B start in each other's places, but for a little, in a shape that no turn makes right."""
    stations = {
        f"formation__craft__{n}__control__station_m": [x, 0, 0] for n, x in zip("ABC", (0, 10, 100), strict=True)
    }
    formation = scenario("tumble", formation__control__least_distance_m=least_m, **stations).formation
    controllers = [Controller(formation, name) for name in "ABC"]
    position_m, velocity_m_s, apart_m = np.array([[12.0, 1, 0], [0, -1, 0], [100, 0, 0]]), np.zeros((3, 3)), []
    for time_s in range(0, 4000, 10):
        estimate = exact(time_s, position_m, velocity_m_s)
        velocity_m_s = velocity_m_s + 10 / 250 * np.array([c.step(estimate, None).force_n for c in controllers])
        position_m = position_m + 10 * velocity_m_s
        apart_m.append(pdist(position_m).min())
    assert nearest_m[0] < min(apart_m) < nearest_m[1]


@pytest.mark.parametrize("trouble", ["warning", "none"])
def test_without_an_estimate_to_trust_a_craft_takes_off_its_speed(trouble):
    controller, outward_m_s = Controller(FORMATION, "A"), 1e-6 * (STATIONS_M - STATIONS_M.mean(axis=0))
    controller.step(exact(0, STATIONS_M, outward_m_s), aids_row())
    velocity_m_s, gained_m_s = outward_m_s[0], np.zeros(3)
    for time_s in range(2, 400, 2):
        estimate = Estimate.unsolved(time_s * 10**9, 3, 0, [])
        if trouble == "warning":  # and far from the truth
            estimate = exact(time_s, 2 * STATIONS_M, np.zeros((3, 3)))
            estimate.warnings = [FileWarning("B", "receivers", "two are swapped")]
        answer = controller.step(estimate, aids_row(delta_v_m_s=gained_m_s))
        velocity_m_s = velocity_m_s + (gained_m_s := 2 * answer.force_n / 250)
    assert np.abs(velocity_m_s).max() < 1e-7
    if trouble == "warning":
        assert (answer.step, answer.torque_n_m.any(), "two are swapped" in answer.cause) == ("safe", False, True)
    assert not controller.step(replace(estimate, time_ns=10**12), None).force_n.any()


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({}, "either baseline_m or stations_m"),
        ({"baseline_m": 50}, "A and B are 50 m apart"),
        ({"baseline_m": math.nan}, "finite"),
        ({"baseline": 990}, "did you mean 'baseline_m'"),
        ({"stations_m": {"D": [0, 0, 500]}}, "those of A, B, C"),
    ],
)
def test_a_bad_goal_is_refused_and_the_old_one_kept(values, cause):
    controller = Controller(FORMATION, "A")
    with pytest.raises(InputError, match=cause):
        controller.set_goal(**values)
    assert controller.goal.stations_m["B"] == (1000, 0, 0)


def test_control_keys_are_checked_and_leave_the_fingerprint_alone():
    changed = scenario("tumble", formation__control__least_distance_m=5, formation__craft__A__control=None).formation
    assert changed.fingerprint() == FORMATION.fingerprint()
    with pytest.raises(InputError, match=r"craft\.A\.control: missing"):
        Controller(changed, "B")
    with pytest.raises(InputError, match="least_distance_m"):
        scenario("tumble", formation__control__least_distance_m=2000)
    with pytest.raises(InputError, match="principal moment"):
        scenario("tumble", formation__craft__A__control__inertia_kg_m2=[[1, 0, 0], [0, 1, 0], [0, 0, 0]])
