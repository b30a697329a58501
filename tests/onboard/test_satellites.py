"""The coupled filter on simulated satellites."""

import numpy as np
import pytest

from aff_ground import fly
from aff_onboard import Mode, make_estimator
from aff_onboard.estimation.snapshot import restore_snapshot, take_snapshot
from simulator import World
from tests.support import assert_never_confidently_wrong, campaign, scenario, sized

ON_B = {"receiver": "B", "transmitter": "satellites"}


def events(flight, kind):
    return [event.cause for estimate in flight.estimates for event in estimate.events if event.kind == kind]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gps-pair", "gps-bench", "gps-cubesats"])
@sized("seeds", 3, 100)
def test_it_fixes_promptly_with_true_sigmas(name, seeds):
    score, fixes = campaign(scenario(name, epochs=40), seeds)
    assert np.median(fixes) <= 10
    assert_never_confidently_wrong(score)
    assert 0.5 < score.rms_ratio("fixed", "position_m") < 1.4


@pytest.mark.parametrize(("ahead_m", "interval_s"), [(1000, 1), (10_000, 30)])
@sized("seeds", 3, 200)
def test_random_faults_in_orbit(ahead_m, interval_s, seeds):
    flown = scenario(
        "gps-pair", epochs=60, interval_s=interval_s, random_faults=6, craft__B__position_rtn_m=[0, ahead_m, 0]
    )
    score, _ = campaign(flown, seeds)
    assert (score.wrong_fixes, score.unprotected) == (0, 0)
    assert score.fixed_share > 0.3


def test_a_slip_names_its_satellite_and_the_fix_holds():
    fault = {"kind": "slip", "at_s": 10, "cycles": 1, "highest": 3, "band": 1} | ON_B
    flight = fly(scenario("gps-pair", epochs=15, faults=[fault]))
    assert len({cause[:3] for cause in events(flight, "slip")}) == 1
    assert all(estimate.modes[1] == "fixed" for estimate in flight.estimates[5:])
    assert_never_confidently_wrong(flight.score)


def test_an_outage_coasts_and_then_fixes_again():
    flight = fly(scenario("gps-pair", epochs=30, faults=[{"kind": "outage", "at_s": 10, "duration_s": 10} | ON_B]))
    assert [flight.estimates[k].modes[1] for k in (9, 15, 29)] == ["fixed", "coast", "fixed"]
    assert_never_confidently_wrong(flight.score)


@pytest.mark.parametrize(
    "real", [{"phase_sigma_m": 3e-3, "range_sigma_m": 0.5}, {"ionosphere_gradient": 5e-6}], ids=["noise", "ionosphere"]
)
def test_errors_larger_than_the_file_says_do_not_fix_wrongly(real):
    flown = scenario("gps-pair", epochs=60, satellites=real, craft__B__position_rtn_m=[0, 5000, 0])
    score, _ = campaign(flown, 3)
    assert (score.wrong_fixes, score.unprotected) == (0, 0)


def test_one_frequency_fixes_later_and_rightly():
    score, fixes = campaign(scenario("gps-pair", epochs=150, satellites={"gps_bands": [1], "galileo_bands": [1]}), 1)
    assert max(fixes) < 150
    assert_never_confidently_wrong(score)


def test_in_orbit_it_gives_the_first_crafts_own_orbit():
    flight = fly(scenario("gps-pair", epochs=30, errors__orbit_position_sigma_m=5000))
    assert np.linalg.norm(flight.estimates[-1].orbit[0] - flight.truths[-1].orbit[0]) < 10


def test_a_gyro_on_the_ground_sharpens_the_attitude():
    gyro = {"formation__craft__B__gyro": {"noise_rad_s": 1e-6, "bias_sigma_rad_s": 1e-6}}
    aided, bare = (fly(scenario("gps-bench", epochs=60, **changes)) for changes in (gyro, {}))
    assert (aided.estimates[-1].attitude_sigma_rad[1] < bare.estimates[-1].attitude_sigma_rad[1]).all()
    assert_never_confidently_wrong(aided.score)
    assert not events(aided, "outlier")


@pytest.mark.parametrize("name", ["gps-pair", "gps-bench", "gps-cubesats"])
@pytest.mark.parametrize("saved_at", [1, 12])
def test_a_checkpoint_goes_on_as_if_nothing_had_happened(name, saved_at):
    flown = scenario(name, epochs=saved_at + 4)
    epochs = [epoch for _, epoch in World(flown)]
    first, second = make_estimator(flown.formation), make_estimator(flown.formation)
    for epoch in epochs[:saved_at]:
        first.step(epoch)
    restore_snapshot(second, take_snapshot(first))
    for epoch in epochs[saved_at:]:
        kept, resumed = first.step(epoch), second.step(epoch)
        assert list(resumed.modes) == list(kept.modes)
        assert resumed.position_m == pytest.approx(kept.position_m, abs=1e-9)
        assert resumed.position_protection_m == pytest.approx(kept.position_protection_m, rel=1e-6)


@pytest.mark.parametrize("seed", [7000014, 7000072, 7000407, 7000549])
def test_a_start_that_blames_the_wrong_satellite_for_an_outlier_does_not_last(seed):
    faults = World(scenario("gps-pair", seed=seed, epochs=150, random_faults=6)).faults
    first = [fault.model_dump() for fault in faults if fault.at_s == 0]
    flight = fly(scenario("gps-pair", seed=seed, epochs=8, faults=first))
    assert (flight.score.wrong_fixes, flight.score.unprotected) == (0, 0)
    assert flight.estimates[-1].modes[1] is Mode.FIXED


def test_a_slip_on_both_bands_in_a_gap_is_not_taken_for_a_manoeuvre():
    far = {"interval_s": 10, "craft__B__position_rtn_m": [0, 10000, 0]}
    score = fly(scenario("gps-pair", seed=7000138, epochs=150, random_faults=6, **far)).score
    assert (score.wrong_fixes, score.unprotected) == (0, 0)
    assert score.fixed_share > 0.5
