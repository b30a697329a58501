"""Real sensors, and the true cause when the file denies what one does."""

import numpy as np
import pytest

from aff_ground import Flight, batch, covariance, fly, solve
from aff_ground.offline.scoring import errors_of
from aff_ground.studies.covariance import trajectory_of
from aff_ground.tables.poses import Poses, read_poses
from aff_onboard import Mode, load_formation, make_estimator
from aff_onboard.epoch import TURN
from aff_onboard.estimation.algebra.lattice import Lattice
from aff_onboard.estimation.model import registry
from aff_onboard.estimation.model.hypothesis import Hypothesis
from aff_onboard.estimation.model.terms.range_drift import RANGE_DRIFT, RangeDrift
from aff_onboard.estimation.snapshot import restore_snapshot, take_snapshot
from benchmarks import aids
from simulator import World
from tests.support import assert_never_confidently_wrong, campaign, outside_data, scenario, sized

EVERY = [f"craft.{name}.{{}}" for name in "ABC"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seconds", "keys", "words"),
    [
        ("orbit-of-date", 300, [], ""),
        ("orbit-3-s-off", 300, [], ""),
        ("trackers-own-clock", 60, [], ""),
        ("late-trackers", 50, [key.format("star_tracker.latency_s") for key in EVERY], "0.25 s older"),
        ("tracker-askew", 60, ["craft.B.star_tracker.mounting_xyzw"], "mounted 0.5"),
        ("tracker-turned", 20, ["craft.B.star_tracker.mounting_xyzw"], "90° off, about the body's [1, 0, 0]"),
        ("gyro-scale", 60, [key.format("gyro.scale_sigma") for key in EVERY], ", +0.10%"),
        ("gyro-warming", 100, [key.format("gyro.bias_time_s") for key in EVERY], "drifts"),
        ("thrust-reversed", 115, ["craft.B.thrust.error_share"], "not its exhaust's"),
    ],
)
def test_an_independent_stream_has_its_right_result(name, seconds, keys, words):
    folder, estimates = outside_data("aids") / name, []
    formation = load_formation(folder / "formation.toml")
    for estimate in solve(folder / "observations.csv", formation, aids=folder / "aids.csv"):
        estimates.append(estimate)
        if estimate.time_ns - estimates[0].time_ns >= seconds * 1e9:
            break
    poses = Poses.of(formation.names, estimates)
    errors = errors_of(formation, poses, read_poses(folder / "truth.csv", formation.names).at(poses.time_ns))
    warned = next((k for k, estimate in enumerate(estimates) if estimate.warnings), 0)
    assert not (errors.wrong_fix | errors.unprotected)[warned:].any()
    assert [warning.key for warning in estimates[-1].warnings] == keys
    assert all(words in warning.cause for warning in estimates[-1].warnings)
    assert {warning.key for each in estimates for warning in each.warnings} <= {"", *keys}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed", "seconds"),
    [
        ("orbit-minutes-off", 0, 38),
        ("late-trackers", 2, 20),
        ("tracker-askew", 105, 45),  # craft that barely turn, whose trackers once all took the blame
        ("tracker-turned", 3, 20),  # a pair, and about the line of sight: only the gyro shows it
        ("gyro-scale", 3, 75),
    ],
)
def test_a_denied_error_is_named_and_nothing_else_is(kind, seed, seconds):
    flight = fly(aids.scenario_of(kind, seed).changed({"epochs": seconds}))
    outcome = aids.judged(flight, aids.kinds(seed)[kind]._replace(must_be_named=True), seconds - 2)
    assert (outcome.right, outcome.innocent) == (True, False)
    assert_never_confidently_wrong(outcome.settled)


@sized("seeds", 3, 40)
@pytest.mark.parametrize("kind", ["trackers-own-clock", *(kind for kind in aids.kinds(0) if "declared" in kind)])
def test_a_declared_error_has_true_sigmas(kind, seeds):
    score, fixes = campaign(aids.scenario_of(kind, 0).changed({"epochs": 15}), seeds)
    assert_never_confidently_wrong(score)
    assert max(fixes) < 14
    assert score.rms_ratio("fixed", "attitude_rad") == pytest.approx(1, abs=1 / seeds**0.5)


def test_smoother_and_covariance_model_the_sensors_too():
    changes = {
        key: value
        for kind in ("latency", "mounting", "scale", "wander")
        for key, value in aids.kinds(0)[f"declared-{kind}"].changes.items()
    }
    flown = aids.scenario_of("clean", 0).changed(changes | {"epochs": 25})
    (truths, epochs), last = zip(*World(flown), strict=True), fly(flown).estimates[-1]
    smoothed = batch(epochs, flown.formation)
    assert Flight(flown, truths, smoothed).score.worst_sigmas < 4
    for other in (smoothed[-1], covariance(trajectory_of(flown), flown.formation).estimates[-1]):
        assert other.attitude_sigma_rad == pytest.approx(last.attitude_sigma_rad, rel=0.2)


def test_rivals_are_listed_with_no_key_and_no_remedy():
    """For craft that turn steadily, a tracker that is late is one that is askew."""
    flown = aids.scenario_of("clean", 1).changed({"epochs": 28, "craft.B.attitude_rate_rad_s": [0, 0, 0.02]})
    (warning,) = fly(flown.changed({"craft.B.tracker_latency_s": 0.5})).estimates[-1].warnings
    assert (warning.key, warning.needs_turning) == ("", True)
    assert "B's star tracker's mounting" in warning.cause
    assert "B's star tracker's latency" in warning.cause


def test_a_cause_that_is_not_declared_is_not_blamed_on_another():
    flown = aids.scenario_of("clean", 2).changed({"epochs": 34, "errors.gyro_noise_rad_s": 3e-4})
    warnings = [warning for estimate in fly(flown).estimates for warning in estimate.warnings]
    assert warnings
    assert all(warning.key in ("", *(key.format("gyro") for key in EVERY)) for warning in warnings)


@pytest.mark.parametrize(("key", "size_m"), [("antenna_sigma_m", 0.003), ("range_bias_sigma_m", 0.1)])
def test_a_wrong_survey_and_gross_range_biases_are_named(key, size_m):
    flight = fly(scenario("nodding", epochs=19, seed=1, errors={key: size_m}))
    assert [warning.key for warning in flight.estimates[-1].warnings] == [f"signal.{key}"]


def test_a_lone_tracker_is_left_out_from_the_first_epoch():
    flight = fly(aids.scenario_of("clean", 0).changed({"epochs": 8, "craft.C.tracker_turned_rad": [0, 0.6, 0.3]}))
    assert_never_confidently_wrong(flight.score)
    assert Mode.NONE not in flight.estimates[0].modes
    assert {(event.kind, event.craft) for event in flight.events if "tracker" in event.cause} == {("outlier", "C")}


@pytest.mark.slow
def test_an_outlier_that_placed_its_craft_does_not_outvote_the_sound_readings():
    flight = fly(scenario("orbiting", seed=4002748, epochs=150, random_faults=6))
    assert np.nanmax(np.abs(flight.errors.ratio("attitude_rad"))) < 6
    assert not any(warning.key.startswith("signal") for each in flight.estimates for warning in each.warnings)


@pytest.mark.parametrize("at_s", [0, 1])
def test_of_a_trackers_first_two_readings_either_may_be_the_outlier(at_s):
    outlier = {"kind": "tracker_outlier", "craft": "C", "at_s": at_s, "by_rad": [0, 0, 0.02]}
    flight = fly(scenario("orbiting", epochs=10, faults=[outlier]))
    assert np.nanmax(np.abs(flight.errors.ratio("attitude_rad")[1:])) < 5
    assert flight.estimates[-1].modes == [Mode.FIXED] * 3


def test_a_new_cause_costs_one_declaration(monkeypatch):
    class Suspected(RangeDrift):
        @classmethod
        def hypotheses(cls, formation):
            freed_by = {"signal.range_drift_m_s": 0.005}
            yield Hypothesis("mine", "", "drift", RANGE_DRIFT, freed_by, lambda m_s: f"{np.ptp(m_s):.1g} m/s")

    monkeypatch.setattr("aff_onboard.estimation.coupled.watch.signals._DRIFT_SIGMAS", np.inf)
    monkeypatch.setattr("aff_onboard.estimation.coupled.watch.signals.RangeErrors.correlation", lambda *_: None)
    monkeypatch.setattr(
        "aff_onboard.estimation.model.model.TERMS",
        [Suspected if kind is RangeDrift else kind for kind in registry.TERMS],
    )
    last = fly(scenario("nodding", epochs=40, craft__B__range_drift_m_s=0.002)).estimates[-1]
    assert [(warning.key, warning.cause) for warning in last.warnings] == [("mine", "0.002 m/s")]


@pytest.mark.slow
def test_a_checkpoint_keeps_an_open_inquiry():
    flown = aids.scenario_of("tracker-turned", 0).changed({"epochs": 20})
    epochs, original, copy = [e for _, e in World(flown)], *(make_estimator(flown.formation) for _ in "12")
    for epoch in epochs[:16]:
        original.step(epoch)
    restore_snapshot(copy, snapshot := take_snapshot(original))
    assert any(key.startswith("inquiry/1/") for key in snapshot)
    for epoch in epochs[16:]:
        ours, theirs = original.step(epoch), copy.step(epoch)
        assert ours.warnings == theirs.warnings
        assert ours.position_m == pytest.approx(theirs.position_m, abs=1e-6)
    assert ours.warnings


@pytest.mark.slow
def test_an_inquiry_into_a_thrust_tries_the_sensors_only_once_they_are_in_doubt():
    misfire = {"kind": "misfire", "craft": "B", "at_s": 18, "by_m_s": [0.005, 0, 0]}
    flown = scenario("orbiting", epochs=75, faults=[misfire])
    epochs, original, copy = [e for _, e in World(flown)], *(make_estimator(flown.formation) for _ in "12")
    for epoch in epochs[:34]:
        original.step(epoch)
    restore_snapshot(copy, snapshot := take_snapshot(original))
    assert (snapshot["inquiry/0/epochs"], snapshot["inquiry/1/epochs"]) == (0, 34)
    for epoch in epochs[34:]:
        epoch.others[TURN][2] += 3e-3  # C's gyro is biased from here on
        ours, theirs = original.step(epoch), copy.step(epoch)
        assert ours.warnings == theirs.warnings
    assert take_snapshot(copy)["inquiry/0/epochs"] >= 64
    assert ours.warnings
    assert all(warning.key == "" or warning.key.startswith("craft.C.gyro") for warning in ours.warnings)


@pytest.mark.parametrize("sigmas", [(0.05, 0.08), (0.3, 0.1), (3.0, 2.0)])
def test_the_integers_likelihood_is_the_sum_over_the_lattice(sigmas):
    root, floats = np.array([[1.0, 0.0], [2.2, 1.0]]) * sigmas, np.array([0.1, 0.25])
    grid = np.stack(np.meshgrid(*[np.arange(-60, 61)] * 2), axis=-1).reshape(-1, 2)
    summed = np.exp(-np.square(np.linalg.solve(root, (floats - grid).T)).sum(axis=0) / 2).sum() / (
        2 * np.pi * np.prod(sigmas)
    )
    assert Lattice(root @ root.T).log_likelihood(floats) == pytest.approx(np.log(summed), abs=0.05)
