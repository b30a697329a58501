"""Further carriers between the craft."""

import numpy as np
import pytest

from aff_ground import covariance, fly, solve
from aff_ground.studies.covariance import trajectory_of
from aff_onboard import InputError
from tests.support import assert_never_confidently_wrong, campaign, scenario, sized, write_tables


def with_second(wavelength_m, **changes):
    return scenario("two-carriers", formation__signal__more_bands=[{"wavelength_m": wavelength_m}], **changes)


@sized("seeds", 12, 200)
def test_still_craft_with_range_biases_fix_at_once(seeds):
    score, fixes = campaign(scenario("two-carriers", epochs=10), seeds)
    assert max(fixes) <= 5
    assert_never_confidently_wrong(score)
    assert score.rms_ratio("fixed", "attitude_rad") == pytest.approx(1, abs=0.25)


def test_one_carrier_alone_does_not():
    assert fly(scenario("two-carriers", formation__signal__more_bands=[])).score.first_fix_epoch is None


@pytest.mark.parametrize(("gigahertz", "fixes"), [(8.4, True), (26, True), (28, False), (32, False)])
def test_the_covariance_shows_which_second_carrier_helps(gigahertz, fixes):
    """The answers are from an independent linear analysis."""
    flown = with_second(0.299792458 / gigahertz, epochs=8)
    assert (covariance(trajectory_of(flown), flown.formation, "float").earliest_fix_epoch is not None) == fixes


def test_a_slip_on_one_band_is_named_and_mended():
    where = {"receiver": "B", "rx_antenna": 2, "transmitter": "A", "band": 2}
    flight = fly(scenario("two-carriers", epochs=20, faults=[{"kind": "slip", "at_s": 10, "cycles": 1} | where]))
    assert [event.cause.partition(":")[0] for event in flight.estimates[10].events if event.kind == "slip"] == [
        "A.1>B.2/2"
    ]
    assert set(flight.estimates[-1].modes) == {"fixed"}
    assert_never_confidently_wrong(flight.score)


def test_a_table_keeps_the_bands(tmp_path):
    write_tables(flown := scenario("two-carriers", epochs=6), tmp_path)
    *_, last = solve(tmp_path / "observations.csv", flown.formation)
    assert np.abs(last.position_m - fly(flown).estimates[-1].position_m).max() < 1e-6
    with pytest.raises(InputError, match="band"):
        list(solve(tmp_path / "observations.csv", scenario("still").formation))
