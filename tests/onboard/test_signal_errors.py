import numpy as np
import pytest

from aff_ground import fly
from aff_onboard import Mode
from simulator import World
from tests.support import assert_never_confidently_wrong, campaign, scenario, sized, write_tables

BEAMS = {"gain": 6.83, "beam_half_angle_rad": 0.8}
ROLLING = {
    f"craft__{name}__attitude_rate_rad_s": [0, 0, rate] for name, rate in zip("ABC", (0.03, -0.02, 0.04), strict=True)
}


def assert_honest(score, low=0.7, high=1.3):
    assert_never_confidently_wrong(score)
    assert low < score.rms_ratio("fixed", "attitude_rad") < high
    assert low < score.rms_ratio("fixed", "position_m") < high


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["coupled", "rtg"])
@sized("seeds", 3, 10)
def test_range_biases_hold_back_the_fix_of_a_still_formation(estimator, seeds):
    biased = scenario("still", formation__signal__range_bias_sigma_m=0.01)
    score, fixes = campaign(biased, seeds if estimator == "coupled" else seeds // 3, estimator)
    assert_never_confidently_wrong(score)
    assert min(fixes) == np.inf


@pytest.mark.slow
@sized("seeds", 12, 25)
def test_with_range_biases_rotation_still_gives_the_fix(seeds):
    score, fixes = campaign(scenario("nodding", epochs=50, formation__signal__range_bias_sigma_m=0.01), seeds)
    assert_honest(score)
    assert max(fixes) < 40


@pytest.mark.slow
@sized("seeds", 3, 8)
def test_range_biases_that_the_file_denies_are_noticed(seeds):
    flights = [fly(scenario("still", seed=seed, errors__range_bias_sigma_m=0.01)) for seed in range(seeds)]
    assert sum(flight.score.wrong_fixes for flight in flights) == 0


@sized("seeds", 1, 3)
def test_drifting_biases_are_followed_with_true_sigmas(seeds):
    drift = {"line_bias_time_s": 300, "range_bias_time_s": 300, "range_bias_sigma_m": 0.005}
    assert_honest(campaign(scenario("nodding", epochs=1500, formation__signal=drift), seeds)[0])


def test_a_full_roll_of_the_receiver_winds_the_phase_up_by_one_cycle():
    table = scenario("known-roll-pair").model_dump()
    for name, flight in table["craft"].items():
        flight.update(nod=None, velocity_m_s=[0, 0, 0], attitude_rate_rad_s=[0, 0, 2 * np.pi / 50 * (name == "A")])
    rolling = scenario(
        "known-roll-pair", epochs=51, craft=table["craft"], formation__craft__A__known={"roll_rad": None}
    )
    plain, wound = (
        np.array([e.phase_cycles for _, e in World(rolling.changed({"errors.wind_up": on}))]) for on in (False, True)
    )
    # A rolls right-handed about +x: against the way of B's signal as its receiver, and with its own as transmitter.
    assert (wound - plain)[50] - (wound - plain)[0] == pytest.approx(-1, abs=1e-6)


@pytest.mark.slow
@sized("seeds", 6, 12)
def test_wind_up_is_harmless_only_when_the_filter_knows_of_it(seeds):
    rolling = scenario("nodding", epochs=200, errors__wind_up=True, **ROLLING)
    assert_honest(campaign(rolling.changed({"formation.signal.wind_up": True}), seeds)[0], 0.6, 1.4)
    assert campaign(rolling, 2)[0].worst_sigmas > 6


def test_noise_follows_the_beam_and_channels_drop_out_of_it():
    wide = {"craft__A__nod": {"amplitude_rad": [0.9, 0.2, 0.2], "period_s": [240, 113, 131]}}
    flown = scenario("nodding", epochs=150, link=BEAMS | {"power_w": 1e-6}, **wide)
    epochs = [epoch for _, epoch in World(flown)]
    sigmas_m = np.array([epoch.range_sigma_m[0] for epoch in epochs])
    assert sigmas_m[0] == pytest.approx(1.565e-3 * 1000**0.5 / 6.83, rel=0.01)
    assert np.isnan(epochs[60].range_m[0])
    assert any(epoch.lock_lost[0] for epoch in epochs)
    score, _ = campaign(flown, 5)
    assert_never_confidently_wrong(score)
    assert score.fixed_share > 0.3


@pytest.mark.parametrize(
    ("remedy", "range_sigma_m"),
    [("none", 19.5e-3), ("cancellation", 0.658e-3), ("frequency", 1.197e-3), ("multiplex", 0.397e-3)],
)
@sized("seeds", 10, 20)
def test_self_signal_and_its_remedies(remedy, range_sigma_m, seeds):
    flown = scenario("nodding", epochs=30, link={"gain": 6.83, "leakage": 1e-6, "remedy": remedy})
    assert next(iter(World(flown)))[1].range_sigma_m[0] == pytest.approx(range_sigma_m, rel=0.01)
    assert_honest(campaign(flown, seeds)[0])


@pytest.mark.slow
@pytest.mark.parametrize(("slot_s", "estimator"), [(1e-3, "coupled"), (0.1, "coupled"), (1e-3, "rtg")])
@sized("seeds", 6, 12)
def test_craft_that_sample_at_different_instants(slot_s, estimator, seeds):
    link = {"remedy": "multiplex", "slot_s": slot_s}
    noise = {"errors__range_sigma_m": 0.01, "errors__phase_sigma_m": 1e-5, "formation__signal__clock_drift_m_s": 0.1}
    score, fixes = campaign(scenario("nodding", epochs=60, link=link, **noise), seeds, estimator)
    assert_honest(score, 0.6, 1.4)
    assert max(fixes) < 60


@pytest.mark.slow
def test_a_calibration_learnt_on_one_run_makes_another_honest(aff, bench, tmp_path):
    multipath = {"multipath": {"range_m": 0.02, "phase_m": 1e-4, "period_rad": 2.0}, "errors__line_bias_sigma_m": 0}
    bench.use(scenario("nodding", epochs=1500, **multipath))
    write_tables(bench.scenario, tmp_path)
    status, output, _ = aff("calibrate", tmp_path / "observations.csv", "--formation", bench.formation_path,
                            "--truth", tmp_path / "truth.csv", "--out", tmp_path / "map.toml")  # fmt: skip
    assert status == 0, output
    other = bench.scenario.changed({"epochs": 200, "seed": 9})
    assert fly(other).score.worst_sigmas > 6
    flight = fly(other.changed({"formation.calibration": str(tmp_path / "map.toml")}))
    assert_never_confidently_wrong(flight.score)
    assert flight.estimates[-1].modes == [Mode.FIXED] * 3
