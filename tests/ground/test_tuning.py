import json

import numpy as np
import pytest

from aff_ground.offline.scoring import Score, errors_of
from aff_ground.receivers.tuning.tune import tune
from aff_ground.recording.sources import load_truth
from aff_ground.studies.smoother import smoothed
from aff_ground.tables.poses import Poses
from aff_onboard import Mode, load_formation, make_estimator
from aff_onboard.config import to_toml
from benchmarks import aids as benchmark
from benchmarks.real_errors import outcome
from simulator import World
from tests.support import ORBIT, ROOT, aids, outside_data, scenario, write_tables

REAL = {
    "range_sigma_m": 0.003,
    "range_correlated_sigma_m": 0.01,
    "range_correlated_time_s": 15,
    "phase_sigma_m": 3e-5,
    "phase_correlated_sigma_m": 1e-4,
    "phase_correlated_time_s": 20,
}


def tuned(aff, folder, flown, *more):
    write_tables(flown, folder)
    (folder / "formation.toml").write_text(to_toml(flown.formation))
    return aff(
        "tune",
        folder / "observations.csv",
        "--formation",
        folder / "formation.toml",
        "--out",
        folder / "tuned.toml",
        *more,
    )


@pytest.mark.slow
@pytest.mark.parametrize("with_truth", [False, True])
def test_it_finds_the_errors_that_were_simulated(aff, tmp_path, with_truth):
    flown = scenario("nodding", epochs=300, errors=REAL, formation__signal__phase_sigma_m=1e-4)
    status, out, _ = tuned(aff, tmp_path, flown, "--json", *["--truth", tmp_path / "truth.csv"] * with_truth)
    formation = load_formation(tmp_path / "tuned.toml")
    assert status == 0
    for key, value in REAL.items():
        assert getattr(formation.signal, key) == pytest.approx(value, rel=0.7 if "time" in key else 0.35), key
    assert formation.motion.angular_acceleration_rad_s2 == pytest.approx(1e-3, rel=0.25)  # 0.25 rad × (2π ÷ 100 s)²
    ranges = json.loads(out)["fits"]["range"]
    assert ranges["modelled_m"] == pytest.approx(ranges["measured_m"], rel=0.2)


@pytest.mark.parametrize("recorded", [False, True])
def test_it_keeps_the_truth_of_only_the_epochs_that_it_reads(tmp_path, recorded):
    write_tables(scenario("nodding", epochs=20), tmp_path)
    source, names = ROOT / "tests/data/format-1/recording" if recorded else tmp_path, ("A", "B", "C")
    whole = load_truth(source, names)
    kept = load_truth(source, names, only_ns=np.array([-5 * 10**9, *whole.time_ns[[2, 7]]]))
    assert kept.time_ns.tolist() == whole.time_ns[[2, 7]].tolist()
    for key, values in whole.fields.items():
        np.testing.assert_array_equal(kept.fields[key], values[[2, 7]])
    assert len(load_truth(source, names, only_ns=np.array([-5 * 10**9]))) == 0


def test_it_finds_nothing_in_white_noise():
    flown = scenario("nodding", epochs=120)
    signal = tune(flown.formation, [epoch for _, epoch in World(flown)], None).formation.signal
    assert (signal.range_sigma_m, signal.phase_sigma_m) == pytest.approx((0.01, 1e-5), rel=0.1)
    assert signal.range_correlated_sigma_m == signal.phase_correlated_sigma_m == signal.range_bias_sigma_m == 0


def test_measured_line_biases_let_the_next_start_fix_at_once():
    flown = scenario("nodding", epochs=200, errors__line_bias_sigma_m=0.5)
    epochs = [epoch for _, epoch in World(flown)]
    estimator = make_estimator(tune(flown.formation, epochs, None).formation)
    last = [estimator.step(epoch) for epoch in epochs[:30]][-1]
    assert (last.modes, last.warnings) == ([Mode.FIXED] * 3, [])


@pytest.mark.parametrize(
    ("changes", "status", "cause"),
    [({"epochs": 20}, 2, "only 20 epochs"), ({"epochs": 60, "craft__B__swapped_receivers": [1, 2]}, 1, "swapped")],
)
def test_it_refuses_what_it_cannot_tune(aff, tmp_path, changes, status, cause):
    result = tuned(aff, tmp_path, scenario("nodding", **changes))
    assert (result[0], cause in result[2], (tmp_path / "tuned.toml").exists()) == (status, True, False)


@pytest.mark.slow
def test_real_errors_fix_once_tuned_and_warn_until_then():
    score, _, wrong_untuned, warned_at, unprotected_after = outcome(
        outside_data("measured") / "gps-errors/errors.csv", 0
    )
    assert (score.wrong_fixes, score.unprotected, wrong_untuned, unprotected_after) == (0, 0, 0, 0)
    assert score.first_fix_epoch < 200
    assert warned_at < 60


@pytest.mark.slow
def test_it_finds_the_aids_noise_and_leaves_gravity_out_of_the_process_noise():
    coarse = {f"formation__craft__{name}__gyro": {"noise_rad_s": 1e-5} for name in "ABC"}
    real = {"tracker_sigma_rad": [4e-5, 1e-5, 2e-5], "gyro_noise_rad_s": 2e-5}
    flown = scenario("nodding", epochs=150, errors=real, formation__orbit=ORBIT, **aids("ABC") | coarse)
    formation = tune(flown.formation, [epoch for _, epoch in World(flown)], None).formation
    trackers = np.mean([craft.star_tracker.sigma_rad for craft in formation.craft.values()], axis=0)
    assert trackers == pytest.approx(real["tracker_sigma_rad"], rel=0.25)
    assert np.mean([craft.gyro.noise_rad_s for craft in formation.craft.values()]) == pytest.approx(2e-5, rel=0.3)
    assert formation.motion.acceleration_m_s2 < 1e-4  # gravity's difference over 1 km is 1e-3


def tuned_aids(kind, seed, epochs):
    flown = benchmark.scenario_of(kind, seed).changed({"epochs": epochs})
    return flown, tune(flown.formation, [epoch for _, epoch in World(flown)], None).formation


def test_a_wrong_orbit_leaves_the_trackers_mounting_and_a_quiet_gyro_its_noise():
    _, formation = tuned_aids("orbit-3-s-off", 3, 100)
    assert [craft.star_tracker.alignment_sigma_rad for craft in formation.craft.values()] == [1e-4] * 2
    assert [craft.gyro.noise_rad_s for craft in formation.craft.values()] == pytest.approx([1e-6] * 2, rel=0.25)


@pytest.mark.slow
def test_a_gyros_scale_is_written_down_and_not_taken_for_motion():
    flown, formation = tuned_aids("gyro-scale", 2, 70)
    assert formation.craft["A"].gyro.scale_sigma == pytest.approx(abs(flown.craft["A"].gyro_scale), rel=0.2)
    assert formation.motion.acceleration_m_s2 <= 1e-6


def test_a_trackers_latency_is_written_down():
    flown, formation = tuned_aids("late-trackers", 2, 60)
    assert formation.craft["B"].star_tracker.latency_s == pytest.approx(flown.craft["B"].tracker_latency_s, abs=0.003)


def test_smoothing_in_pieces_changes_little_and_reports_its_progress():
    flown, seen = scenario("nodding", epochs=90), []
    truths, epochs = zip(*World(flown), strict=True)

    def track(epochs, label):
        for epoch in epochs:
            seen.append(label)
            yield epoch

    solution = smoothed(flown.formation, epochs, pieces=3, track=track)
    score = Score()
    score.add(errors_of(flown.formation, solution.poses, Poses.of(flown.formation.names, truths)))
    assert (score.fixed_share, seen) == (1, ["smoothing"] * 90)
    assert score.worst_sigmas < 5
    assert np.flatnonzero(~solution.tied).tolist() == [0, 30, 60]
