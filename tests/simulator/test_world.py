import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_ground.tables.poses import read_poses
from aff_onboard import InputError
from simulator import World, built_in_scenarios, load_scenario
from tests.support import SAMPLES, scenario

QUIET = {f"errors__{key}": 0 for key in ("range_sigma_m", "phase_sigma_m", "line_bias_sigma_m")}


def test_the_papers_slew_matches_an_independent_generators_truth():
    theirs = read_poses(SAMPLES / "slew/truth.csv").fields["quaternion_xyzw"]
    ours = np.array([truth.quaternion_xyzw for truth, _ in World(scenario("paper"))])
    assert np.abs(np.vecdot(ours, theirs)) == pytest.approx(1, abs=1e-9)


def test_a_range_is_the_distance_plus_the_receivers_clock_less_the_transmitters():
    level = {f"craft__{name}__attitude_rad": [0, 0, 0] for name in "AB"}
    ((truth, epoch),) = World(scenario("still", epochs=1, **QUIET, **level))
    assert epoch.range_m[0] == pytest.approx(np.hypot(1000, 1) - truth.clock_m[1], abs=1e-9)  # B to A's receiver 1
    whole = np.diff(epoch.phase_cycles[:3] - epoch.range_m[:3] / 0.01)
    assert whole == pytest.approx(np.rint(whole), abs=1e-6)


def test_noise_has_the_stated_size():
    noisy, quiet = ([e.range_m for _, e in World(scenario("still", **changes))] for changes in ({}, QUIET))
    assert np.std(np.subtract(noisy, quiet)) == pytest.approx(0.01, rel=0.05)


def test_a_seed_gives_one_flight_however_long():
    short, long, other = (list(World(scenario("paper", **c))) for c in ({"epochs": 5}, {"epochs": 50}, {"seed": 2}))
    assert np.array_equal(short[4][1].phase_cycles, long[4][1].phase_cycles)
    assert not np.array_equal(short[4][1].phase_cycles, other[4][1].phase_cycles)


def test_a_full_torque_slew_out_and_back_takes_the_time_of_eq_19():
    out, back = {"by_rad": [0, 0, np.pi / 2]}, {"at_s": 511.7, "by_rad": [0, 0, -np.pi / 2]}
    truths = [truth for truth, _ in World(scenario("still", epochs=1030, craft__A__slews=[out, back]))]
    start = Rotation.from_quat(truths[0].quaternion_xyzw[0])
    turned = [(start.inv() * Rotation.from_quat(truth.quaternion_xyzw[0])).magnitude() for truth in truths]
    assert max(turned) == pytest.approx(np.pi / 2, abs=1e-4)
    assert turned[1022] > 1e-6 > turned[1024]
    assert truths[100].angular_rate_rad_s[0] == pytest.approx([0, 0, 100 * 1e-3 / 41.667], abs=1e-7)


def test_a_burn_beyond_the_thrusters_is_refused():
    with pytest.raises(InputError, match=r"craft\.B\.moves: .* times what the thrusters give"):
        World(scenario("still", craft__B__moves=[{"by_m": [-900, 0, 0], "duration_s": 60}]))


def test_truth_that_contradicts_a_known_value_is_refused():
    with pytest.raises(InputError, match=r"craft\.A: at 0 s its position contradicts"):
        World(scenario("still", formation__craft__A__known={"x_m": 5}))


@pytest.mark.parametrize("name", built_in_scenarios())
def test_every_built_in_scenario_starts(name):
    flown = load_scenario(name)
    assert next(iter(World(flown)))[1].time_ns == flown.start_time_ns


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('epocs = 3\n[formation]\nfile = "ds3"', "unknown key 'epocs'; did you mean 'epochs'?"),
        ('[formation]\nfile = "ds3"\n[craft.A]\nposition_m = [0, 0, 0]', "craft.B: missing"),
        ('[formation]\nfile = "nowhere.toml"', "nowhere.toml: no such file"),
    ],
)
def test_a_bad_scenario_gets_one_line(aff, tmp_path, text, complaint):
    (tmp_path / "s.toml").write_text(text)
    status, _, error = aff("sim", tmp_path / "s.toml")
    assert (status, error.count("\n")) == (2, 1)
    assert complaint in error
