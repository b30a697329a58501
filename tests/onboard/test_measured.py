import pytest

from benchmarks.measured import mean_errors
from tests.support import outside_data, sized


@pytest.mark.slow
@sized("trial", "murp-16", "murp-17")
def test_real_ranges_uncalibrated(trial):
    position_m, heading_deg, solved = mean_errors(outside_data("measured") / trial)
    assert position_m <= 0.42
    assert heading_deg <= 8
    assert solved > 0.98


@pytest.mark.campaign
def test_real_ranges_calibrated_on_the_other_trial():
    position_m, _, solved = mean_errors(outside_data("measured") / "murp-16", outside_data("measured") / "murp-17")
    assert position_m <= 0.24
    assert solved > 0.97
