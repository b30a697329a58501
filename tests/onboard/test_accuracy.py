"""Small versions of the campaigns in docs/figures.md."""

import numpy as np
import pytest

from aff_ground import fly
from aff_onboard import Mode, make_estimator
from simulator import World
from tests.support import ARCSEC, campaign, scenario, sized

JOSTLED = {"errors__acceleration_m_s2": 1e-4, "errors__angular_acceleration_rad_s2": 1e-4}


def assert_honest(score, quantities=("position_m", "attitude_rad", "clock_m"), modes=("range", "float", "fixed")):
    ratios = {(mode, quantity): score.rms_ratio(mode, quantity) for mode in modes for quantity in quantities}
    assert all(0.8 < ratio < 1.2 for ratio in ratios.values()), ratios
    assert (score.wrong_fixes, score.unprotected) == (0, 0)


@sized("seeds", 20, 60)
def test_a_slew_fixes_early_and_honestly(seeds):
    score, fixes = campaign(scenario("paper"), seeds)
    assert np.median(fixes) <= 11
    assert max(fixes) <= 20
    assert score.rms_error("fixed", "attitude_rad") < 30 * ARCSEC
    assert score.rms_error("fixed", "position_m") < 2e-3
    assert_honest(score)


@pytest.mark.slow
@sized("seeds", 6, 20)
def test_a_still_formation_fixes_by_averaging_ranges(seeds):
    score, fixes = campaign(scenario("still", epochs=180), seeds)
    assert 120 < np.median(fixes) <= 160
    assert score.rms_error("fixed", "attitude_rad") < 30 * ARCSEC
    assert score.rms_error("fixed", "position_m") < 2e-3
    assert_honest(score, modes=("float", "fixed"))


@sized("seeds", 4, 10)
def test_rates_are_honest_when_the_craft_are_jostled_as_the_model_says(seeds):
    score, _ = campaign(scenario("still", epochs=170, **JOSTLED), seeds)
    assert_honest(score, ("velocity_m_s", "angular_rate_rad_s"), ("float", "fixed"))


@sized("seeds", 10, 25)
def test_rtg_fixes_later_and_as_honestly(seeds):
    score, fixes = campaign(scenario("paper", epochs=45), seeds, "rtg")
    assert max(fixes) < 45
    assert score.rms_error("fixed", "attitude_rad") < 30 * ARCSEC
    assert_honest(score)


def test_ranges_alone_stay_in_range_mode():
    flown = scenario("still", epochs=20)
    estimator = make_estimator(flown.formation)
    for _, epoch in World(flown):
        epoch.phase_cycles[:] = np.nan
        assert estimator.step(epoch).modes == [Mode.RANGE] * 3


def table_2(**changes):
    still = {"craft__B__velocity_m_s": [0, 0, 0], "craft__C__velocity_m_s": [0, 0, 0]}
    exact = {"craft__C__position_m": [500, 866, 0], "formation__signal__line_bias_sigma_m": 0}
    return scenario("still", **still, **exact, **changes)


def assert_one_epoch_figures(estimate, attitude_tolerance):
    assert estimate.modes == [Mode.FIXED] * 3
    assert estimate.position_sigma_m[1, 0] == pytest.approx(4.0e-3, abs=1e-4)  # B's x is the distance from A
    assert estimate.clock_sigma_m[1:] == pytest.approx(3.3e-3, abs=1e-4)
    extremes = np.array([estimate.attitude_sigma_rad.min(), estimate.attitude_sigma_rad.max()]) / ARCSEC
    assert extremes == pytest.approx([2.4, 3.7], rel=attitude_tolerance)


def test_exact_integers_and_one_epoch_give_the_recomputed_figures():
    flown = table_2(epochs=2000)
    estimator, epochs = make_estimator(flown.formation), [epoch for _, epoch in World(flown)]
    for epoch in epochs[:220]:
        estimator.step(epoch)
    estimator.resume()  # after so long a gap only the integers are left
    assert_one_epoch_figures(estimator.step(epochs[-1]), 0.03)


def test_rtg_gives_the_papers_figures():
    flight = fly(table_2(epochs=220, formation__motion__angular_acceleration_rad_s2=2e-3), "rtg")
    assert_one_epoch_figures(flight.estimates[-1], 0.12)
