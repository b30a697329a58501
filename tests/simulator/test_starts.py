"""Scenarios as people think of them: elements, orbit axes, pointing, and the files that `aff init` writes."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_onboard import InputError
from aff_onboard.orbit import Orbit
from simulator import World, built_in_scenarios, load_scenario
from tests.support import ROOT, scenario

EXAMPLE = ROOT / "docs/examples/leader-follower.toml"


def example(**changes):
    return load_scenario(EXAMPLE).changed({key.replace("__", "."): value for key, value in changes.items()})


def in_orbit_axes(truth):
    radial, across = truth.orbit[0], np.cross(*truth.orbit)
    return np.array([axis / np.linalg.norm(axis) for axis in (radial, np.cross(across, radial), across)])


def test_elements_give_vallados_state():
    """Fundamentals of Astrodynamics and Applications, example 2-6."""
    angles = {"inclination_deg": 87.87, "raan_deg": 227.89, "argument_of_periapsis_deg": 53.38}
    elements = {"semi_major_axis_m": 11067790 / (1 - 0.83285**2), "eccentricity": 0.83285, **angles}
    body = {"mu_m3_s2": 3.986004418e14, "radius_m": 1e6}  # the example's periapsis is inside the Earth
    orbit = Orbit.model_validate({"elements": elements | {"true_anomaly_deg": 92.335}, "central_body": body})
    assert orbit.position_m == pytest.approx((6525368, 6861532, 6449119), abs=1)
    assert orbit.velocity_m_s == pytest.approx((4902.279, 5533.140, -1975.710), abs=2e-3)


def test_a_mean_anomaly_solves_keplers_equation():
    """The same book's example 2-1: 235.4° at an eccentricity of 0.4 is an eccentric anomaly of 220.512074767°."""
    orbit = Orbit.model_validate(
        {"elements": {"semi_major_axis_m": 2e7, "eccentricity": 0.4, "mean_anomaly_deg": 235.4}}
    )
    angle = np.radians(220.512074767)
    assert orbit.position_m == pytest.approx(
        (2e7 * (np.cos(angle) - 0.4), 2e7 * 0.84**0.5 * np.sin(angle), 0), abs=0.01
    )


def test_an_element_can_be_set_and_swept():
    higher = example(formation__orbit__elements__altitude_m=700e3).formation.orbit
    assert np.linalg.norm(higher.position_m) == pytest.approx(7078136.3)
    assert higher.elements.inclination_deg == 97.6


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"formation__orbit__elements__altitude_m": 550}, "is the size in km"),
        ({"formation__orbit__elements__eccentricity": 1.2}, "orbit.elements.eccentricity"),
        ({"formation__orbit__elements__inclination_rad": 1}, "did you mean 'inclination_deg'"),
        ({"formation__orbit__position_m": [7e6, 0, 0]}, "not both"),
        ({"formation__orbit": None}, r"position_rtn_m: the formation has no \[orbit\]"),
        ({"craft__follower__position_m": [1, 2, 3]}, "takes the place of position_m"),
        ({"craft__leader__position_rtn_m": [1, 2, 3]}, "the first craft is the origin"),
        ({"craft__leader__points_at": "folower"}, "did you mean 'follower'"),
        ({"craft__leader__pointing_axis": [0, 0, 0]}, "must be a direction"),
    ],
)
def test_mistakes_are_named(changes, words):
    with pytest.raises(InputError, match=words):
        example(**changes)


@pytest.mark.parametrize("dynamics", ["scripted", "rigid"])
def test_a_start_in_orbit_axes_is_what_those_axes_see(dynamics):
    start = {"position_rtn_m": [30, -200, 50], "velocity_rtn_m_s": [0.01, -0.02, 0.03], "nod": None}
    changes = {"formation__orbit__elements__true_anomaly_deg": 50, "formation__orbit__elements__eccentricity": 0.01}
    flown = example(epochs=2, interval_s=0.01, dynamics=dynamics, craft__follower=start, **changes)
    first_m, second_m = (in_orbit_axes(truth) @ truth.position_m[1] for truth, _ in World(flown))
    np.testing.assert_allclose(first_m, [30, -200, 50], atol=1e-8)
    np.testing.assert_allclose((second_m - first_m) / 0.01, [0.01, -0.02, 0.03], atol=2e-6)


def test_craft_keep_pointing_through_an_orbit():
    nadir = {"points_at": "nadir", "pointing_axis": [0, 0, -2], "nod": None}
    for truth, _ in World(example(epochs=300, interval_s=20, craft__follower=nadir)):
        leader, follower = Rotation.from_quat(truth.quaternion_xyzw)
        line_m, down_m = truth.position_m[1], -truth.orbit[0] - truth.position_m[1]
        np.testing.assert_allclose(leader.apply([1, 0, 0]), line_m / np.linalg.norm(line_m), atol=1e-9)
        np.testing.assert_allclose(leader.apply([0, 0, 1]), in_orbit_axes(truth)[2], atol=0.01)
        np.testing.assert_allclose(follower.apply([0, 0, -1]), down_m / np.linalg.norm(down_m), atol=1e-9)
        assert truth.angular_rate_rad_s[0, 2] == pytest.approx(1.095e-3, rel=0.02)  # the mean motion at 550 km


def test_a_rigid_body_starts_as_a_script_does():
    changes = {"epochs": 1, "craft__follower__nod": None, "craft__follower__attitude_rad": [0.1, 0.2, 0.3]}
    ((scripted, _),), ((rigid, _),) = World(example(**changes)), World(example(dynamics="rigid", **changes))
    np.testing.assert_allclose(rigid.quaternion_xyzw, scripted.quaternion_xyzw, atol=1e-9)
    np.testing.assert_allclose(rigid.angular_rate_rad_s, scripted.angular_rate_rad_s, atol=1e-8)


def test_pointing_at_the_centre_needs_no_orbit():
    flown = scenario("still", epochs=1, craft__A={"points_at": "centre", "attitude_rad": [0, 0, 0]})
    ((truth, _),) = World(flown)
    inward_m = truth.position_m.mean(axis=0)
    np.testing.assert_allclose(
        Rotation.from_quat(truth.quaternion_xyzw[0]).apply([np.linalg.norm(inward_m), 0, 0]), inward_m
    )


@pytest.mark.parametrize("name", [*built_in_scenarios(), EXAMPLE])
def test_init_writes_short_files_that_say_the_same(name, aff, tmp_path):
    assert aff("init", tmp_path, "--from", name)[0] == 0
    original = load_scenario(name)
    assert load_scenario(tmp_path / "scenario.toml") == original
    lines = (tmp_path / "formation.toml").read_text().splitlines()
    assert len(lines) <= 25 + 15 * len(original.craft)
    assert sum("#" in line for line in lines) >= 3
