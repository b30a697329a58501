"""Benches that differ from their formation files."""

import numpy as np
import pytest

from aff_ground import batch, covariance, fly, solve
from aff_ground.offline.scoring import errors_of
from aff_ground.studies.covariance import trajectory_of
from aff_ground.tables.poses import Poses, read_poses
from aff_onboard import Mode, load_formation, make_estimator
from aff_onboard.estimation import ignored_keys
from aff_onboard.estimation.snapshot import restore_snapshot, take_snapshot
from benchmarks import hardware
from simulator import World, load_scenario
from tests.support import DATA, assert_never_confidently_wrong, campaign, fly_spoiled, outside_data, scenario

CORRELATED = {"range_sigma_m": 0.002, "range_correlated_sigma_m": 0.01, "phase_correlated_sigma_m": 5e-5}


def solved_stream(name, **signal):
    folder = outside_data("hardware") / name
    formation = load_formation(folder / "formation.toml")
    formation = formation.model_copy(update={"signal": formation.signal.model_copy(update=signal)})
    estimates = list(solve(folder / "observations.csv", formation))
    poses = Poses.of(formation.names, estimates)
    return estimates, errors_of(formation, poses, read_poses(folder / "truth.csv", formation.names).at(poses.time_ns))


@pytest.mark.slow
@pytest.mark.parametrize("kind", hardware.kinds(0))
def test_each_kind_of_bench_is_named_or_solved(kind):
    score, named, bad_after_warning = hardware.outcome(kind, 1)
    assert (named, score.wrong_fixes, bad_after_warning) == (True, 0, False)


def test_late_tags_are_found_while_an_inquiry_is_open():
    flown = scenario("nodding", seed=1006, epochs=26, craft__B__tag_error_epochs=3)
    assert [(w.craft, w.key) for w in fly(flown).estimates[-1].warnings] == [("B", "")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "craft", "key", "size"),
    [
        ("denied-cables", "B", "signal.line_bias_sigma_m", "mm on receiver 2"),
        ("a-second-off", "C", "", "1 s early"),
        ("swapped-cables", "B", "craft.B.receivers", "1 and 2"),
        ("wrong-wavelength", "", "signal.wavelength_m", "0.009993"),  # c ÷ 30 GHz
        ("range-drifts-from-phase", "B", "signal.range_drift_m_s", "+2 mm/s"),
        ("understated-noise", "", "signal.range_sigma_m", "by 0.01 m"),
    ],
)
def test_an_independent_streams_fault_is_named_with_its_size(name, craft, key, size):
    estimates, errors = solved_stream(name)
    assert any((w.craft, w.key) == (craft, key) and size in w.cause for w in estimates[-1].warnings)
    assert not errors.wrong_fix.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "signal", "last_mode"),
    [
        ("declared-cables", {}, Mode.FIXED),
        ("cautious-range-bias", {"range_bias_sigma_m": 0.2}, Mode.FLOAT),
        ("surveyed-wrongly", {"antenna_sigma_m": 0.002}, Mode.FIXED),
        ("different-rates", {}, Mode.FIXED),
        ("own-clocks", {}, Mode.FIXED),
        ("through-a-line", {}, Mode.FIXED),
    ],
)
def test_an_independent_stream_has_true_sigmas(name, signal, last_mode):
    estimates, errors = solved_stream(name, **signal)
    assert not (errors.wrong_fix | errors.unprotected).any()
    assert np.nanmax(np.abs(errors.ratio("attitude_rad"))) < 4.5
    assert not [
        e for each in estimates for e in each.events if e.kind in ("reset", "slip") and name != "through-a-line"
    ]
    assert not any(estimate.warnings or estimate.position_m[2, 1] <= 0 for estimate in estimates)
    assert last_mode in estimates[-1].modes


@pytest.mark.slow
def test_correlated_errors_give_true_sigmas_in_filter_smoother_and_covariance():
    flown = scenario("nodding", epochs=110, formation__signal=CORRELATED)
    score, fixes = campaign(flown, 6)
    assert_never_confidently_wrong(score)
    assert np.median(fixes) < 100
    assert score.rms_ratio("float", "attitude_rad") == pytest.approx(1, abs=0.35)
    flight = fly(flown)
    planned = covariance(trajectory_of(flown), flown.formation, "fixed").estimates[-1]
    smoothed = batch([epoch for _, epoch in World(flown)], flown.formation)[-1]
    for last in (planned, smoothed):
        assert last.attitude_sigma_rad == pytest.approx(flight.estimates[-1].attitude_sigma_rad, rel=0.25)


def test_a_later_start_uses_the_line_biases_that_were_learnt():
    blackout = {"kind": "outage", "at_s": 120, "duration_s": 60}
    flight = fly(scenario("nodding", epochs=205, faults=[blackout], formation__signal__line_bias_sigma_m=0.5))
    assert_never_confidently_wrong(flight.score)
    assert flight.score.first_fix_epoch > 60
    assert flight.estimates[179].modes == [Mode.NONE] * 3
    assert flight.estimates[-1].modes == [Mode.FIXED] * 3


def test_a_warning_lapses_when_the_data_agree_again():
    def spoil(k, epoch, estimator):
        epoch.range_m += np.random.default_rng(k).normal(0, 0.04 * (k < 40), 18)

    warned = [bool(estimate.warnings) for estimate in fly_spoiled(scenario("nodding", epochs=280), spoil).estimates]
    assert all(warned[20:100])
    assert not warned[-1]


def test_a_checkpoint_keeps_the_warning_and_the_wider_model():
    flown = scenario("nodding", epochs=60, errors__line_bias_sigma_m=0.5)
    epochs, original, copy = (
        [e for _, e in World(flown)],
        make_estimator(flown.formation),
        make_estimator(flown.formation),
    )
    for epoch in epochs[:40]:
        original.step(epoch)
    restore_snapshot(copy, take_snapshot(original))
    for epoch in epochs[40:]:
        ours, theirs = original.step(epoch), copy.step(epoch)
        assert ours.warnings == theirs.warnings != []
        assert ours.quaternion_xyzw == pytest.approx(theirs.quaternion_xyzw, abs=1e-11)


def test_coarse_ranges_are_averaged_until_they_give_a_pose():
    flown = load_scenario(DATA / "cubesats.toml").changed({"epochs": 110})
    flight = fly(flown)
    assert "noise and biases" in flight.estimates[50].causes[1]
    assert flight.estimates[-1].modes == [Mode.FLOAT] * 2
    assert_never_confidently_wrong(flight.score)


def test_a_start_with_a_receiver_missing_is_made_only_where_the_rest_suffices():
    silent = {"kind": "outage", "duration_s": 100, "receiver": "B", "rx_antenna": 1}
    four, three = (
        campaign(scenario(name, epochs=35, faults=[silent]), 2)[0] for name in ("known-roll-pair", "nodding")
    )
    assert_never_confidently_wrong(four)
    assert "none" not in four.mode_counts
    assert three.mode_counts.keys() == {"none"}  # averaged ranges would settle on a twin 0.47 rad away


def test_none_always_has_a_cause():
    for estimator in ("coupled", "rtg"):
        flight = fly(
            scenario("nodding", epochs=90, faults=[{"kind": "outage", "at_s": 5, "duration_s": 80, "craft": "C"}]),
            estimator,
        )
        causes = [e.causes.get(i) for e in flight.estimates for i, mode in enumerate(e.modes) if mode is Mode.NONE]
        assert causes
        assert all(causes)


def test_a_discredited_pose_does_not_choose_between_mirror_images():
    flight = fly(scenario("nodding", seed=911189, epochs=150, random_faults=6))
    assert not flight.errors.wrong_fix.any()
    assert flight.estimates[-1].modes == [Mode.FIXED] * 3


def test_rtg_says_which_keys_it_ignores():
    formation = scenario("nodding", formation__signal=CORRELATED).formation
    assert ignored_keys(formation, "rtg") == ["signal.range_correlated_sigma_m", "signal.phase_correlated_sigma_m"]
    assert ignored_keys(formation, "coupled") == []
