import json
import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_ground import batch, best_manoeuvre, compare_layouts, covariance, fly, reproduce_paper, solve
from aff_ground.offline.scoring import Score, errors_of
from aff_ground.studies.covariance import trajectory_of
from aff_ground.studies.paper_plots import draw
from aff_ground.tables.poses import Poses, read_poses
from aff_onboard import InputError, RunError, load_formation
from aff_onboard.arrays import rms
from simulator import World, load_scenario
from tests.support import SAMPLES, assert_never_confidently_wrong, scenario, sized, worst_sigmas

# Recomputed apart from this project: each value, and half a unit of its last digit unless it comes from random draws.
RECOMPUTED = {
    "SNR (Eq. 6)": ([1354.5], 0.05),
    "range sigma (Eq. 7), mm": ([1.565], 5e-4),
    "phase sigma (Eq. 8), µm": ([1.175], 5e-4),
    "range sigma at Ps/Pn = 0.001, mm": ([3.35], 5e-3),
    "phase sigma at Ps/Pn = 0.001, µm": ([2.5], 0.05),
    "self-signal α (Eq. 20)": ([3.39e4], 50),
    "self-signal SNR": ([108.7], 0.05),
    "self-signal range sigma, mm": ([19.5], 0.05),
    "self-signal phase sigma, µm": ([14.6], 0.05),
    "slew time (Eq. 19), s": ([1023], 0.5),
    "ranges only: yaw and pitch, rad": ([0.0115], 5e-5),
    "ranges only: roll, rad": ([0.0153], 5e-5),
    "ranges only: largest correlation": ([-0.7319], 5e-5),
    "double differences: gain in lengths, %": ([21.8], 0.05),
    "double differences: gain in angles, %": ([29.3], 0.05),
    "Fig. 2 slope, median": ([-2.0], 0.05),
    "Fig. 2 slope, over random offsets": ([-2.9, -1.6], 0.4),
    "Table 3 case 1: angles, 1e-5 rad": ([36, 212], 1),
    "Table 3 case 1: coordinates, mm": ([4.72, 4.83], 0.01),
    "Table 3 case 2: angles, 1e-5 rad": ([13, 57], 1),
    "Table 3 case 2: coordinates, mm": ([4.62, 4.65], 0.01),
    "Table 3 case 3: angles, 1e-5 rad": ([1.47, 1.59], 0.01),
    "Table 3 case 3: coordinates, mm": ([4.53, 4.57], 0.01),
    "exact integers: distance, mm": ([4.0], 0.05),
    "exact integers: clock, mm": ([3.3], 0.05),
    "exact integers: angles, ″": ([2.4, 3.7], 0.05),
    "line bias that allows 1 arcmin, mm": ([0.18], 0.005),
}


def errors_in(formation, estimates, truth):
    poses = Poses.of(formation.names, estimates)
    return errors_of(formation, poses, truth.at(poses.time_ns))


@pytest.mark.slow
def test_the_papers_figures(tmp_path):
    study = reproduce_paper()
    expected = {name: pytest.approx(values, abs=tolerance) for name, (values, tolerance) in RECOMPUTED.items()}
    assert {figure.name: list(figure.ours) for figure in study.figures} == expected
    assert sum(bool(figure.disagreement) for figure in study.figures) == 4
    assert 2e-3 < rms(study.fig_4_m[9]) < 3e-3  # III.B.2: a couple of millimetres after 4 to 10 epochs
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in draw(study, tmp_path))


def test_the_link_budget_and_slew_time_take_the_users_values(aff):
    budget = json.loads(aff("link", "--power-w", 0.004, "--distance-m", 500, "--receiver-gain", 4, "--json")[1])
    assert budget["snr"] == pytest.approx(1354.5 * 2 * 2 * 2, rel=1e-4)
    assert json.loads(aff("slew", "--mass-kg", 1000, "--json")[1])["time_s"] == pytest.approx(2 * 1023.3, rel=1e-4)
    assert aff("link", "--power-w", -1)[0] == aff("link", "--remedy", "hope")[0] == 2


@pytest.mark.parametrize(("name", "bound"), [("slew", 9), ("still", 134)])
def test_the_earliest_fix_is_the_independent_bound(aff, tmp_path, name, bound):
    options = [
        "--formation",
        SAMPLES / name / "formation.toml",
        "--data",
        "float",
        "--out",
        tmp_path / "s.csv",
        "--json",
    ]
    assert json.loads(aff("covariance", SAMPLES / name / "truth.csv", *options)[1])["earliest_fix_epoch"] + 1 == bound
    assert set(read_poses(tmp_path / "s.csv").modes.ravel()) == {"float"}


def test_with_ranges_each_epoch_stands_alone():
    first, *_, last = covariance(SAMPLES / "still/truth.csv", SAMPLES / "still/formation.toml", "range").estimates
    assert last.attitude_sigma_rad == pytest.approx(first.attitude_sigma_rad, rel=1e-3)


@pytest.mark.campaign  # fewer flights cannot measure a tenth
def test_monte_carlo_errors_lie_within_a_tenth_of_the_covariance():
    flown = scenario("nodding", epochs=20)
    flights = [fly(flown.changed({"seed": seed})).errors for seed in range(150)]
    for data, epoch in (("range", 0), ("float", 3), ("fixed", 19)):
        formal = covariance(trajectory_of(flown), flown.formation, data).estimates[epoch]
        for quantity, sigma in (("position_m", formal.position_sigma_m), ("attitude_rad", formal.attitude_sigma_rad)):
            assert rms([errors.error[quantity][epoch] for errors in flights]) == pytest.approx(
                rms(sigma[sigma > 0]), rel=0.1
            )


def test_the_smoother_and_the_filter_agree_at_the_last_epoch():
    sample = SAMPLES / "clock-jump"
    inputs = sample / "observations.csv", load_formation(sample / "formation.toml")
    smoothed, filtered = batch(*inputs), list(solve(*inputs))
    turn = Rotation.from_quat(smoothed[-1].quaternion_xyzw).inv() * Rotation.from_quat(filtered[-1].quaternion_xyzw)
    assert (np.abs(turn.as_rotvec()) < 0.3 * filtered[-1].attitude_sigma_rad).all()
    assert (np.abs(smoothed[-1].position_m - filtered[-1].position_m) <= 0.1 * filtered[-1].position_sigma_m).all()
    assert smoothed[-1].attitude_sigma_rad == pytest.approx(filtered[-1].attitude_sigma_rad, rel=0.05)
    assert smoothed[0].modes == ["fixed"] * 3


@sized("seeds", 6, 12)
def test_the_smoother_is_honest_through_faults(seeds):
    score = Score()
    for seed in range(seeds):
        flown = scenario("nodding", seed=seed, epochs=80, random_faults=3)
        score.add(
            errors_in(flown.formation, batch([e for _, e in World(flown)], flown.formation), trajectory_of(flown))
        )
    assert_never_confidently_wrong(score)
    assert 0.8 < score.rms_ratio("fixed", "attitude_rad") < 1.2
    assert score.fixed_share > 0.9


def test_the_smoother_reads_a_recording(aff, tmp_path):
    assert aff("batch", SAMPLES.parent / "format-1/recording", "--out", tmp_path / "best.csv")[0] == 0
    assert set(read_poses(tmp_path / "best.csv").modes.ravel()) == {"fixed"}


def test_the_three_step_solution_improves_case_by_case():
    flown = scenario("nodding", epochs=8, interval_s=14, errors__line_bias_sigma_m=0)
    epochs, sigmas = [epoch for _, epoch in World(flown)], []
    for method in ("range", "double", "case1", "case2", "case3"):
        errors = errors_in(flown.formation, batch(epochs, flown.formation, method), trajectory_of(flown))
        assert worst_sigmas(errors) < 4.5
        sigmas.append(rms(errors.sigma["attitude_rad"]))
    assert sigmas == sorted(sigmas, reverse=True)
    assert sigmas[-1] == pytest.approx(1.53e-5, rel=0.1)  # Table 3


def test_the_papers_methods_refuse_what_they_cannot_do():
    formation = load_formation(SAMPLES / "rolling/formation.toml")
    with pytest.raises(RunError, match="do not fit this method"):
        batch(SAMPLES / "cycle-slip/observations.csv", formation, "case1")
    with pytest.raises(RunError, match="cannot fix the integers"):
        batch([epoch for _, epoch in World(scenario("still", epochs=4))], formation, "case3")


def test_masts_that_double_the_baselines_halve_the_attitude_errors():
    layouts = {layout.name: layout for layout in compare_layouts(load_scenario("paper"))}
    assert layouts["masts"].fixed_attitude_rad == pytest.approx(layouts["as given"].fixed_attitude_rad / 2, rel=0.05)
    assert layouts["fourth on a mast"].earliest_fix_s < layouts["as given"].earliest_fix_s


@pytest.mark.parametrize(
    ("name", "changes"), [("tumble", {}), ("paper", {"formation__craft__A__line_biases_m": [0, 1e-3, 2e-3]})]
)
def test_a_receiver_can_be_added_to_craft_with_beams_or_known_line_biases(name, changes):
    layouts = {layout.name: layout for layout in compare_layouts(scenario(name, epochs=3, **changes))}
    assert layouts["fourth on a mast"].fixed_attitude_rad < layouts["as given"].fixed_attitude_rad


@pytest.mark.slow
@sized(("seeds", "generations"), (1, 3), (5, 12))
def test_the_best_manoeuvre_fixes_within_100_s_and_comes_back(seeds, generations):
    best = best_manoeuvre(load_scenario("still"), seeds=seeds, generations=generations)
    assert best.median_fix_s <= 100
    first, *_, last = (truth for truth, _ in World(best.scenario))
    assert np.abs(np.vecdot(first.quaternion_xyzw, last.quaternion_xyzw)) == pytest.approx(1, abs=1e-9)
    assert last.angular_rate_rad_s == pytest.approx(0, abs=1e-5)
    with pytest.raises(InputError, match="outside the beam"):
        best_manoeuvre(load_scenario("still"), math.radians(20))
