"""Other radios at other distances: the start, against bounds that were worked out apart from the filter."""

import json
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_ground import Flight, fly
from aff_ground.studies.covariance import covariance, trajectory_of
from aff_onboard import Mode, make_estimator
from aff_onboard.estimation.coupled.starting import batch, rivals, start
from aff_onboard.estimation.coupled.starting.seeding import rival_bearings
from aff_onboard.estimation.snapshot import restore_snapshot, take_snapshot
from aff_onboard.live import checkpoint
from benchmarks import designs, hardware
from benchmarks.drawing import drawn, with_imperfect_sensors
from simulator import World, load_scenario
from tests.support import DATA, assert_never_confidently_wrong, fly_spoiled, outside_data, scenario, sized, write_tables

S_BAND = {"wavelength_m": 0.13, "range_sigma_m": 0.5, "phase_sigma_m": 1e-3, "line_bias_sigma_m": 1e-3}
AHEAD_30_KM = {"craft__B__position_m": [29999.910, 63.576, 0], "craft__B__velocity_m_s": [-0.0674, 31.80616, 0]}


def design(number, **changes):
    return load_scenario(DATA / f"designs/{number}.toml").changed(changes)


def assert_quiet(flight, *expected):
    assert_never_confidently_wrong(flight.score)
    assert {event.kind for event in flight.events} <= {"unsolved", "acquired", "fix", *expected}
    assert not any(estimate.warnings for estimate in flight.estimates)


# A plain batch solution of the same epochs fixes these at epochs 5, 4 and 34.
# It is told the bearing's root, though: in 20, a second root 80° away is not ruled out before epoch 8.
@pytest.mark.parametrize(("number", "latest"), [(20, 8), (50, 7), (99, 36)])
@sized("seeds", 2, 20)
def test_a_tracked_pair_fixes_when_a_batch_solution_can(number, latest, seeds):
    for seed in range(seeds):
        flight = fly(design(number, seed=seed, epochs=latest + 8))
        assert_quiet(flight)
        assert flight.score.first_fix_epoch <= latest + 4 * (seeds > 2)


@pytest.mark.parametrize("changes", [AHEAD_30_KM, {"formation__signal": S_BAND}])
def test_cubesats_fix_when_the_covariance_says(changes):
    flown = scenario("cubesats", epochs=30, **changes)
    flight = fly(flown)
    assert_quiet(flight)
    assert abs(flight.score.first_fix_epoch - covariance(trajectory_of(flown), flown.formation).earliest_fix_epoch) <= 2


@sized("seeds", 1, 20)
def test_the_real_orbits_of_grace_fo(seeds):
    for seed in range(seeds):
        flight = fly(
            load_scenario(outside_data("measured") / "grace-fo/far/scenario.toml").changed(
                {"seed": seed, "epochs": 100}
            )
        )
        assert_quiet(flight)
        assert flight.estimates[-1].modes == [Mode.FIXED] * 2


def test_the_first_speed_is_as_unsure_as_the_orbit_makes_it():
    orbital_rate_rad_s = (3.986004415e14 / 6.95e6**3) ** 0.5
    first = fly(design(50, epochs=12, **{"formation.signal.range_sigma_m": 0.01})).estimates[0]
    assert first.velocity_sigma_m_s[1] == pytest.approx(87e3 * orbital_rate_rad_s, rel=0.01)


@pytest.mark.parametrize(("flown", "epochs"), [(design(45), 220), (drawn(20), 40)], ids=["pair", "three"])
def test_far_still_craft_learn_no_more_than_the_bound(flown, epochs):
    flown = flown.changed({"epochs": epochs})
    flight, bound = fly(flown), covariance(trajectory_of(flown), flown.formation, "float")
    assert_quiet(flight)
    ours, least = (each.estimates[-1].position_sigma_m[1, 1:] for each in (flight, bound))
    assert (0.9 * least < ours).all()
    assert flown.formation.names == ("A", "B", "C") or (ours < 1.2 * least).all()


@pytest.mark.parametrize(("seed", "epochs"), [(106, 70), (126, 20)])
def test_an_untracked_craft_is_not_taken_for_itself_upside_down(seed, epochs):
    flight = fly(drawn(seed).changed({"epochs": epochs}))
    assert_quiet(flight)
    assert "too unsure to start from" in flight.estimates[15].causes[0]
    assert (flight.score.first_fix_epoch is not None) == (epochs > 60)


@pytest.mark.parametrize("seed", [1003, 1047])
def test_turning_does_not_make_it_sure_of_the_second_attitude_that_the_phases_fit(seed):
    changes = {"seed": seed, "epochs": 45} | hardware.kinds(seed)["range-biases"][0]
    assert_quiet(fly(load_scenario("nodding").changed(changes)))


def test_coarse_craft_are_found_again_after_a_blackout():
    flight = fly(design(3, epochs=190, faults=[{"kind": "outage", "at_s": 45, "duration_s": 80}]))
    assert_quiet(flight, "lost", "slip")
    assert [flight.mode("B", at_s) for at_s in (44, 124, 189)] == [Mode.FIXED, Mode.NONE, Mode.FIXED]


def test_a_coarse_craft_joins_a_pair_that_keeps_its_fix():
    late = {"kind": "outage", "craft": "C", "duration_s": 25}
    flight = fly(scenario("orbiting", epochs=45, faults=[late], formation__signal=S_BAND | {"range_sigma_m": 1.0}))
    assert_quiet(flight)
    assert (flight.errors.modes[22:, :2] == "fixed").all()
    assert [flight.mode("C", at_s) for at_s in (24, 44)] == [Mode.NONE, Mode.FIXED]


def test_a_pair_starts_while_the_third_craft_is_absent():
    flight = fly(drawn(4).changed({"epochs": 26, "faults": [{"kind": "outage", "craft": "C", "duration_s": 99}]}))
    assert_quiet(flight)
    assert flight.estimates[-1].modes == [Mode.FLOAT, Mode.FLOAT, Mode.NONE]


@pytest.mark.parametrize(
    ("changes", "latest"),
    [
        ({"formation.signal.range_bias_sigma_m": 0.5}, 15),  # with which the ranges alone never give a bearing
        ({"formation.signal.wind_up": True}, 15),
        ({"interval_s": 10}, 3),
    ],
)
def test_turning_starts_a_tracked_pair_despite(changes, latest):
    flight = fly(design(20, epochs=20, **changes))
    assert_quiet(flight)
    assert flight.score.first_fix_epoch <= latest


@pytest.mark.parametrize("cycles", [1, 1000])
@pytest.mark.parametrize(("number", "at", "epochs"), [(3, 12, 75), (20, 1, 20), (20, 2, 20)])
def test_a_slip_before_there_is_a_pose_does_not_mislead_the_start(number, at, epochs, cycles):
    def spoil(k, epoch, estimator):
        epoch.phase_cycles[5] += cycles * (k >= at)

    flight = fly_spoiled(design(number, epochs=epochs), spoil)
    assert_never_confidently_wrong(flight.score)
    assert set(flight.estimates[-1].modes) == {Mode.FIXED}


def test_a_line_of_sight_that_leaves_an_axis_is_no_pull_of_the_ranges():
    assert_quiet(fly(drawn(18).changed({"epochs": 12, "interval_s": 10})))


def test_a_tracker_does_not_make_a_craft_fixed_while_its_bearing_is_vague():
    flight = fly(design(45, epochs=12, **{"formation.signal.line_bias_sigma_m": 0.5}))
    assert Mode.FIXED not in flight.errors.modes


def test_a_start_that_never_ends_keeps_no_more_and_says_why():
    flown = load_scenario(DATA / "cubesats.toml").changed(
        {"epochs": 130, "interval_s": 20, "formation.signal.range_sigma_m": 2}
    )
    estimator, sizes = make_estimator(flown.formation), []
    for _, epoch in World(flown):
        estimate = estimator.step(epoch)
        sizes.append(len(msgpack.packb(take_snapshot(estimator))))
    assert "turning helps" in estimate.causes[1]
    assert sizes[-1] == pytest.approx(sizes[70], abs=16)


@pytest.mark.parametrize(("number", "epochs"), [(3, 38), (99, 16)])
def test_a_checkpoint_at_any_step_of_a_start_carries_on_the_same(number, epochs):
    flown = design(number, epochs=epochs)
    original = make_estimator(flown.formation)
    for _, epoch in World(flown):
        copy = make_estimator(flown.formation)
        restore_snapshot(copy, msgpack.unpackb(msgpack.packb(take_snapshot(original))))
        ours, theirs = original.step(epoch), copy.step(epoch)
        assert (ours.modes, ours.events, ours.causes) == (theirs.modes, theirs.events, theirs.causes)
        assert ours.position_m == pytest.approx(theirs.position_m, abs=1e-6, nan_ok=True)


def test_a_checkpoint_that_holds_averaged_ranges_still_opens():
    flown = design(20, epochs=75)
    (truths, epochs), estimator = zip(*World(flown), strict=True), make_estimator(flown.formation)
    checkpoint.restore(estimator, "A", DATA / "format-1-averaging/A.checkpoint")
    assert estimator.time_ns == epochs[59].time_ns
    flight = Flight(flown, truths[60:], [estimator.step(epoch) for epoch in epochs[60:]])
    assert_never_confidently_wrong(flight.score)
    assert flight.estimates[-1].modes == [Mode.FIXED] * 2


@pytest.mark.parametrize(("number", "note"), [(3, "has no pose until about epoch"), (20, "")])
def test_the_covariance_command_says_when_the_filter_is_slower(aff, tmp_path, number, note):
    flown = design(number, epochs=50)
    write_tables(flown, tmp_path)
    assert aff("init", "--from", DATA / f"designs/{number}.toml", tmp_path / "files")[0] == 0
    command = "covariance", tmp_path / "truth.csv", "--formation", tmp_path / "files/formation.toml"
    told = json.loads(aff(*command, "--json")[1])
    assert (bool(told["filter_note"]), note in told["filter_note"]) == (bool(note), True)
    assert fly(flown).score.first_fix_epoch == pytest.approx(told["filter_fix_epoch"], rel=0.4, abs=2)
    assert note in " ".join(aff(*command)[1].split())


@sized("seeds", 2, 100)
def test_drawn_designs(seeds):
    outcomes = [
        designs.outcome(drawn(seed).changed({"epochs": 50 if seeds == 2 else 400})) for seed in range(2, 2 + seeds)
    ]
    assert not any(found.unsafe_rows for found in outcomes)
    assert np.mean([found.quiet for found in outcomes]) >= 0.98
    assert np.mean([found.prompt for found in outcomes if found.nods]) >= 0.95


def test_a_pair_waits_while_its_turn_fits_a_second_bearing():
    """The two are 58° apart, and fit equally well for some ten epochs."""
    score = fly(with_imperfect_sensors(drawn(403290)).changed({"epochs": 14})).score
    assert (score.unprotected, score.worst_sigmas < 6) == (0, True)


@pytest.mark.parametrize("seed", [1, 1393])
def test_a_pair_that_ranges_have_placed_leaves_the_wrong_one_of_two_bearings(seed):
    """They are 13° apart, and the first ranges are nearer the wrong one."""
    flight = fly(with_imperfect_sensors(drawn(1393)).changed({"epochs": 16, "seed": seed}))
    error_m = np.linalg.norm(flight.errors.error["position_m"][:, 1], axis=1)
    assert error_m[3] > 15
    assert (error_m[-1] < 0.1, flight.estimates[-1].modes) == (True, [Mode.FIXED] * 2)
    assert not [event for event in flight.events if event.kind in {"manoeuvre", "reset"}]


def test_a_rival_bearing_is_weighed_as_the_window_is(monkeypatch):
    """Late trackers are weighed by their gyros' history. Here the rival runs back to the same answer."""
    chi_squares, solve_window = {}, batch.solve_window

    def noted(anchor, window, belief, problem, held):
        solved = solve_window(anchor, window, belief, problem, held)
        chi_squares.setdefault(problem.epoch.time_ns, []).append(solved.chi_square)
        return solved

    monkeypatch.setattr(start, "solve_window", noted)
    monkeypatch.setattr(rivals, "solve_window", noted)
    fly(with_imperfect_sensors(drawn(15003405)).changed({"epochs": 9}))
    own, rival = chi_squares[8 * 10**9]
    assert rival == pytest.approx(own, abs=2)


def test_turning_does_not_place_a_pair_whose_link_is_heard_one_way():
    deaf = {"kind": "outage", "at_s": 0, "duration_s": 12, "receiver": "B"}
    flight = fly(with_imperfect_sensors(drawn(410861)).changed({"epochs": 24, "faults": [deaf]}))
    assert all("too few ranges" in estimate.causes[1] for estimate in flight.estimates[:12])
    assert flight.estimates[-1].modes[1] is not Mode.NONE
    assert_never_confidently_wrong(flight.score)


@pytest.mark.parametrize("seed", [1021000, 1082000, 9100243])
def test_a_near_pair_does_not_take_a_bearing_that_needs_more_speed_than_its_distances_show(seed):
    assert_never_confidently_wrong(fly(drawn(seed).changed({"epochs": 20})).score)


def test_a_window_of_two_epochs_with_one_unbroken_phase_still_gives_bearings_to_try():
    flown = drawn(403290).changed({"epochs": 2})
    model = make_estimator(flown.formation).filter.model
    nodes = []
    for truth, epoch in World(flown):
        pose = model.freedom.at_rest(truth.position_m, Rotation.from_quat(truth.quaternion_xyzw).as_matrix())
        nodes.append(SimpleNamespace(epoch=epoch.without(phases=np.arange(len(model.channels)) > 0), kinematics=pose))
    distances_m = [np.linalg.norm(each.position_m[1]) for each in rival_bearings(model, nodes, pose)]
    assert distances_m == pytest.approx([np.linalg.norm(pose.position_m[1])] * 3)
