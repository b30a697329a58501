import numpy as np
import pytest

from aff_ground.tables.observations import read_observations
from aff_onboard import InputError
from simulator import World
from tests.support import scenario, write_tables

QUIET = {f"errors__{key}": 0 for key in ("range_sigma_m", "phase_sigma_m", "line_bias_sigma_m")}
B = slice(6, 12)  # its channels


def rows(name="still", epochs=6, **changes):
    """(epoch, row, channel)"""
    return np.array([epoch.rows() for _, epoch in World(scenario(name, epochs=epochs, **changes))])


@pytest.mark.parametrize(("kind", "row", "unit_m"), [("range", 0, 1), ("phase", 1, 0.01)])
def test_correlated_errors_have_their_size_and_time_and_leave_the_rest_alone(kind, row, unit_m):
    keys = {f"errors__{kind}_correlated_sigma_m": 0.02, f"errors__{kind}_correlated_time_s": 4}
    errors = (rows(epochs=1000, **keys) - rows(epochs=1000))[:, :2]
    assert not errors[:, 1 - row].any()
    error_m = errors[:, row] * unit_m
    assert error_m.std() == pytest.approx(0.02, rel=0.05)
    assert np.mean(error_m[4:] * error_m[:-4]) / error_m.var() == pytest.approx(np.exp(-1), abs=0.05)


def test_a_survey_error_moves_range_and_phase_alike():
    change = rows(errors__antenna_sigma_m=0.002) - rows()
    assert change[:, 0] == pytest.approx(0.01 * change[:, 1], abs=1e-9)
    assert 0.001 < change[:, 0].std() < 0.006


def test_the_real_wavelength_and_known_line_biases_are_in_the_phases():
    values = rows(errors__wavelength_m=0.02, formation__craft__B__line_biases_m=[0, 0.005, 0.012], **QUIET)
    cycles = (values[:, 1] - values[:, 0] / 0.02)[:, 6:9]
    assert (cycles[:, 1:] - cycles[:, :1]) % 1 == pytest.approx(np.tile([0.25, 0.6], (6, 1)), abs=1e-6)


def test_a_clock_that_is_ahead_samples_early():
    flown = {"craft__B__velocity_m_s": [10, 0, 0], "errors__clock_offset_m": 3e5}
    clock_m = next(iter(World(scenario("still", **flown))))[0].clock_m[1]
    change = (rows(**flown) - rows(errors__own_clock_sampling=False, **flown))[0, 0]
    assert change[6:9] == pytest.approx([-10 * clock_m / 299_792_458] * 3, rel=1e-3)
    assert not change[:6].any()


def test_a_range_drift_enters_as_a_clock_does():
    change = (rows(craft__B__range_drift_m_s=0.002) - rows())[5]
    assert change[0] == pytest.approx(0.01 * np.repeat([-1, 0, 1, 1, 0, -1], 3), abs=1e-9)
    assert not change[1].any()


def test_swapped_receivers_and_wrong_tags():
    clean = rows(epochs=8)[:, :2]
    assert np.array_equal(rows(craft__B__swapped_receivers=[1, 2])[:, :2, B], clean[:6, :, [7, 6, 8, 10, 9, 11]])
    wrong = rows(craft__B__tag_error_epochs=2, craft__C__tag_error_epochs=-1)[:, :2]
    assert np.array_equal(wrong[..., :6], clean[:6, :, :6])
    assert np.array_equal(wrong[..., B], clean[2:, :, B])
    assert np.array_equal(wrong[1:, :, 12:], clean[:5, :, 12:])
    with pytest.raises(InputError, match="swapped_receivers: give two of its 3"):
        scenario("still", craft__B__swapped_receivers=[1, 4])


def test_a_slow_receiver_keeps_a_loss_of_lock_for_its_next_report():
    values = rows(craft__B__every=3, faults=[{"kind": "relock", "receiver": "B", "at_s": 1}])
    assert np.flatnonzero(np.isfinite(values[:, 0, 6])).tolist() == [0, 3]
    assert np.flatnonzero(values[:, -1, 6]).tolist() == [3]


def test_a_late_sample_has_its_own_tag_in_a_table_and_is_read_back_as_an_offset(tmp_path):
    flown = scenario("still", epochs=3, craft__B__sample_offset_s=0.002, craft__C__every=2)
    write_tables(flown, tmp_path)
    assert "\n1.002,B," in (tmp_path / "observations.csv").read_text()
    read = read_observations(tmp_path / "observations.csv", flown.formation)
    for (_, made), epoch in zip(World(flown), read, strict=True):
        assert epoch.time_ns == made.time_ns
        assert epoch.offsets_s() == pytest.approx(np.repeat([0, 0.002, 0], 6))
        assert epoch.range_m == pytest.approx(made.range_m, nan_ok=True)
