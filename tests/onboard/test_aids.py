"""Star trackers, gyros and reported thrust; the inertial frame; and orbits."""

import numpy as np
import pytest

from aff_ground import Flight, batch, covariance, fly, solve
from aff_ground.offline.scoring import errors_of
from aff_ground.studies.covariance import trajectory_of
from aff_ground.tables.poses import Poses, read_poses
from aff_onboard import InputError, Mode, load_formation, make_estimator
from aff_onboard.estimation.snapshot import restore_snapshot, take_snapshot
from simulator import Scenario, World
from tests.support import ORBIT, aids, assert_never_confidently_wrong, campaign, outside_data, scenario

ALL, GYROS = aids("ABC"), aids("ABC", "gyro", "thrust")
IN_ORBIT = ALL | {"formation__orbit": ORBIT, "formation__motion__acceleration_m_s2": 1e-6}
FIXED = [Mode.FIXED] * 3


def pair_of(flown):
    """Without its third craft, and with the other two facing each other."""
    table = flown.model_dump()
    del table["craft"]["C"], table["formation"]["craft"]["C"]
    table["craft"]["A"]["attitude_rad"], table["craft"]["B"]["attitude_rad"] = (0.0, 0.0, 0.0), (np.pi, 0.0, 0.0)
    return Scenario.model_validate(table)


def flown(*faults, epochs=50, changes=ALL):
    flight = fly(scenario("nodding", epochs=epochs, faults=[{"at_s": 30} | fault for fault in faults], **changes))
    assert_never_confidently_wrong(flight.score)
    return flight


def kinds(flight):
    return {event.kind for event in flight.events} - {"acquired", "fix"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pair", "line"])
def test_basilisks_orbits(name):
    folder = outside_data("orbits") / name
    formation = load_formation(folder / "formation.toml")
    estimates = list(solve(folder / "observations.csv", formation, aids=folder / "aids.csv"))
    poses = Poses.of(formation.names, estimates)
    errors = errors_of(formation, poses, read_poses(folder / "truth.csv", formation.names).at(poses.time_ns))
    assert set(estimates[-1].modes) == {Mode.FIXED}
    assert not (errors.wrong_fix | errors.unprotected).any()
    assert not {"manoeuvre", "reset"} & {event.kind for estimate in estimates for event in estimate.events}


@pytest.mark.slow
@pytest.mark.parametrize("changes", [ALL, GYROS, IN_ORBIT, aids("B")], ids=["all", "gyros", "orbit", "one craft"])
def test_errors_match_their_sigmas(changes):
    moves = {"craft__A__moves": [{"at_s": 15, "by_m": [0.03, 0.02, 0.04]}], "craft__A__thrust_n": 1}
    score, fixes = campaign(
        scenario("nodding", epochs=30, **changes, **(moves if "formation__craft__A__thrust" in changes else {})), 8
    )
    assert_never_confidently_wrong(score)
    assert max(fixes) < 16
    for quantity in ("position_m", "attitude_rad"):
        assert score.rms_ratio("fixed", quantity) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize(("pair", "bound"), [(False, 35), (True, 76)])
def test_time_to_fix_is_near_the_independent_bound(pair, bound):
    still = scenario("still", epochs=round(1.35 * bound), **aids("ABC", "star_tracker"))
    still = pair_of(still) if pair else still
    planned = covariance(trajectory_of(still), still.formation, "float").earliest_fix_epoch + 1
    assert planned == pytest.approx(bound, rel=0.1)
    assert np.median(campaign(still, 3)[1]) + 1 <= 1.3 * planned


@pytest.mark.parametrize("changes", [ALL, GYROS], ids=["all", "gyros"])
@pytest.mark.parametrize("fault", [{"kind": "lost_packet"}, {"kind": "outage", "duration_s": 0.5, "flagged": False}])
def test_the_fix_outlasts_a_lost_epoch(changes, fault):
    assert all(estimate.modes == FIXED for estimate in flown(fault, epochs=36, changes=changes).estimates[31:])


def test_an_outage_in_orbit_is_coasted_through():
    flight = flown({"kind": "outage", "at_s": 200, "duration_s": 120}, epochs=322, changes=IN_ORBIT)
    error_m = flight.errors.error["position_m"][:, 1:]
    assert flight.estimates[319].modes == [Mode.COAST] * 3
    assert np.abs(error_m[319] - error_m[199]).max() < 0.02
    assert flight.estimates[-1].modes == FIXED


@pytest.mark.parametrize("changes", [ALL, GYROS], ids=["all", "gyros"])
@pytest.mark.parametrize("antenna", [1, 2, 3])
def test_a_gyro_tells_a_slip_from_a_turn(changes, antenna):
    turn = {"kind": "manoeuvre", "at_s": 27, "duration_s": 6, "craft": "B", "by_rad": [0.1, -0.2, 0.1]}
    flight = flown(turn, {"kind": "slip", "cycles": 1, "receiver": "B", "rx_antenna": antenna}, changes=changes)
    assert kinds(flight) == {"slip"}
    assert all(estimate.modes == FIXED for estimate in flight.estimates[31:])


@pytest.mark.parametrize(
    ("fault", "events"),
    [
        ({"kind": "tracker_blind", "duration_s": 10}, set()),
        ({"kind": "quaternion_sign", "craft": "B", "duration_s": 5}, set()),
        ({"kind": "gyro_outage", "duration_s": 10}, set()),
        ({"kind": "tracker_frozen", "craft": "B", "duration_s": 10}, {"frozen"}),
        ({"kind": "tracker_outlier", "craft": "C", "by_rad": [0.001, 0.3, 0]}, {"outlier"}),
        ({"kind": "gyro_spike", "craft": "A", "by_rad": [0, 0.002, 0.03]}, {"outlier"}),
    ],
    ids=lambda value: value["kind"] if isinstance(value, dict) else "",
)
def test_a_faulty_aid_costs_no_fix(fault, events):
    flight = flown(fault)
    assert kinds(flight) == events
    assert all(estimate.modes == FIXED for estimate in flight.estimates[20:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "words"), [("quaternion_transposed", "transposed"), ("quaternion_scalar_first", "scalar first")]
)
@pytest.mark.parametrize("where", [{"craft": "B"}, {}])
def test_a_misread_quaternion_is_named(kind, words, where):
    last = fly(scenario("nodding", epochs=18, faults=[{"kind": kind, "duration_s": 100} | where], **ALL)).estimates[-1]
    assert [w.key for w in last.warnings] == [f"craft.{name}.star_tracker" for name in where.values() or "ABC"]
    assert words in last.warnings[0].cause


def test_a_thruster_that_did_not_fire_is_named_and_costs_no_fix():
    flight = flown({"kind": "misfire", "craft": "B", "by_m_s": [0.016, 0, 0.002], "duration_s": 4})
    assert [warning.key for warning in flight.estimates[-1].warnings] == ["craft.B.thrust.error_share"]
    assert all(estimate.modes == FIXED for estimate in flight.estimates[20:])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_misfire_that_only_the_bearings_show_is_found_and_undone(seed):
    misfire = {"kind": "misfire", "craft": "C", "at_s": 60, "by_m_s": [0, 0, 0.003]}  # square to the formation's plane
    flight = fly(scenario("still", epochs=100, seed=seed, faults=[misfire], **IN_ORBIT))
    found_s = [k for k, estimate in enumerate(flight.estimates) if any(e.kind == "manoeuvre" for e in estimate.events)]
    assert 60 < found_s[0] < 80
    assert not flight.errors.unprotected.any()
    assert np.nanmax(np.abs(flight.errors.ratio("velocity_m_s")[80:])) < 4


def test_trackers_settle_mirror_images_and_place_a_single_antenna():
    table = scenario("nodding", **ALL).model_dump()
    for craft in table["formation"]["craft"].values():
        craft["boresight"] = None
    table["formation"]["craft"]["C"] |= {"receivers": [(0.5, 0, 0)], "transmitters": [(0.5, 0, 0)]}
    score, _ = campaign(scenario("nodding").model_validate(table | {"epochs": 40}), 3)
    assert_never_confidently_wrong(score)
    assert "none" not in score.mode_counts


def test_the_papers_batch_methods_say_why_they_cannot_work_in_the_inertial_frame():
    flying = scenario("orbiting", epochs=2)
    with pytest.raises(InputError, match="uses no aids, which the inertial frame needs"):
        batch([epoch for _, epoch in World(flying)], flying.formation, "range")


def test_aids_are_checkpointed_and_smoothed():
    flying = scenario("nodding", epochs=30, **IN_ORBIT)
    (truths, epochs), original, copy = (
        zip(*World(flying), strict=True),
        *(make_estimator(flying.formation) for _ in "12"),
    )
    for epoch in epochs[:-1]:
        original.step(epoch)
    restore_snapshot(copy, take_snapshot(original))
    assert copy.step(epochs[-1]).position_m == pytest.approx(original.step(epochs[-1]).position_m, abs=1e-9)
    smoothed = Flight(flying, truths, batch(epochs, flying.formation))
    assert smoothed.score.worst_sigmas < 5
    assert smoothed.estimates[0].position_sigma_m.max() < 0.15  # the trackers' mounting; one epoch's ranges give 4 m


@pytest.mark.parametrize(
    ("changes", "estimator", "cause"),
    [
        (GYROS, "rtg", "cannot use craft.A.gyro"),
        (GYROS | {"formation__frame": "inertial"}, "coupled", "needs a star_tracker"),
        ({"formation__orbit": ORBIT}, "coupled", 'needs frame = "inertial"'),
    ],
)
def test_what_cannot_work_is_refused(changes, estimator, cause):
    with pytest.raises(InputError, match=cause):
        make_estimator(scenario("nodding", **changes).formation, estimator)


def test_antennas_that_face_away_leave_no_blind_turn_where_trackers_read():
    """The radio alone cannot see the whole formation turn. Taken for blind, at 10 s its phases weighed as 0.25 mm."""
    flight = fly(scenario("interferometer", epochs=82, programme=[], seed=1))
    assert not any(estimate.warnings for estimate in flight.estimates)
    assert np.sqrt(np.nanmean([estimate.residual_m[1] ** 2 for estimate in flight.estimates[4:]])) < 1e-5
