"""Orbits and trajectory tables, against flights made with Basilisk 2.12.1."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_ground.tables.aids import read_aids
from aff_ground.tables.poses import read_poses
from aff_onboard.config import to_toml
from aff_onboard.epoch import DELTA_V
from aff_onboard.errors import InputError
from simulator import Scenario, World, load_scenario
from tests.support import DATA, scenario

BURN = DATA / "basilisk/pair-burn.csv"


def orbit_of(poses):
    first = poses.truth(0)
    state = {key: getattr(first, key)[0].tolist() for key in ("position_m", "velocity_m_s")}
    return state | {"time_ns": first.time_ns}


def tabulated(tmp_path, lines, **changes):
    (tmp_path / "mine.csv").write_text("\n".join(lines) + "\n")
    formation = scenario("cubesats", formation__orbit=orbit_of(read_poses(BURN))).formation
    flown = Scenario(formation=formation, trajectory="mine.csv", epochs=31, errors={"thrust_error_share": 0})
    (tmp_path / "mine.toml").write_text(to_toml(flown))
    return load_scenario(tmp_path / "mine.toml").changed(changes)


@pytest.mark.parametrize("interval_s", [5, 593])
def test_one_orbit_ends_within_a_centimetre_of_basilisks(interval_s):
    poses = read_poses(DATA / "basilisk/ellipse-ends.csv")
    place_m, speed_m_s = (poses.fields[k] - poses.fields[k][:, :1] for k in ("position_m", "velocity_m_s"))
    craft = {
        name: {"position_m": place_m[0, i].tolist(), "velocity_m_s": speed_m_s[0, i].tolist()}
        for i, name in enumerate("ABC")
    }
    timing = {"interval_s": interval_s, "epochs": 5930 // interval_s + 1}
    flight = list(World(scenario("line", formation__orbit=orbit_of(poses), craft=craft, **timing)))
    assert np.abs(flight[len(flight) // 2][0].position_m - place_m[1]).max() < 1e-4
    assert np.abs(flight[-1][0].position_m - place_m[2]).max() < 1e-4
    assert not np.any([epoch.others[DELTA_V] for _, epoch in flight[1:]])


@pytest.mark.parametrize("step", [1, 2])
def test_a_table_is_flown_through_its_rows_and_only_its_burn_is_thrust(tmp_path, step):
    header, *rows = BURN.read_text().splitlines()
    flown = tabulated(tmp_path, [header, *(row for row in rows if int(row.split(",")[0]) % step == 0)])
    truths, epochs = zip(*World(flown), strict=True)
    given = read_poses(BURN).fields
    place_m = given["position_m"] - given["position_m"][:, :1]
    assert np.abs([truth.position_m for truth in truths] - place_m).max() < (1e-6 if step == 1 else 1e-3)
    attitude = Rotation.from_quat(np.concatenate([truth.quaternion_xyzw for truth in truths]))
    assert (attitude.inv() * Rotation.from_quat(given["quaternion_xyzw"].reshape(-1, 4))).magnitude().max() < 1e-7
    gained_m_s = np.array([epoch.others[DELTA_V] for epoch in epochs[1:]])
    assert np.linalg.norm(gained_m_s.sum(axis=0), axis=1) == pytest.approx([0, 1 * 4 / 250], abs=1e-6)
    assert not gained_m_s[:9].any()
    assert not gained_m_s[17:].any()


def test_a_table_needs_no_velocities_rates_or_order(tmp_path):
    header, *rows = [";".join(c[:5] + c[8:12]) for c in (line.split(",") for line in BURN.read_text().splitlines())]
    bare = list(World(tabulated(tmp_path, [header, *(row.replace(".", ",") for row in reversed(rows))])))
    given = read_poses(BURN).fields
    assert bare[3][0].velocity_m_s[1] == pytest.approx(np.diff(given["velocity_m_s"][3], axis=0)[0], abs=1e-5)
    assert bare[3][0].angular_rate_rad_s == pytest.approx(given["angular_rate_rad_s"][3], abs=1e-8)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"epochs": 32}, "too short: A's rows run from 990 to 1020 s.*set epochs to 31 or fewer"),
        ({"start_time_ns": 0}, "too short.*change start_time_ns"),
        ({"formation.orbit.time_ns": 0}, "km from where formation.orbit puts it"),
        ({"trajectory": str(DATA / "basilisk/ellipse-ends.csv"), "start_time_ns": 0}, "too coarse"),
    ],
)
def test_a_table_that_cannot_be_flown_says_why(tmp_path, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        World(tabulated(tmp_path, BURN.read_text().splitlines(), **changes))


def test_simulate_leaves_a_folder_that_can_be_moved_and_flown_again(tmp_path, aff):
    flown = tabulated(tmp_path, BURN.read_text().splitlines())
    assert aff("simulate", tmp_path / "mine.toml", "--out", tmp_path / "first")[0] == 0
    (tmp_path / "mine.csv").unlink()
    moved = (tmp_path / "first").rename(tmp_path / "moved")
    tables = {path: path.read_bytes() for path in moved.glob("*.csv")}
    assert aff("simulate", moved / "scenario.toml", "--out", moved)[0] == 0
    assert {path: path.read_bytes() for path in moved.glob("*.csv")} == tables
    assert len(read_aids(moved / "aids.csv", flown.formation).time_ns) == 2 * len(read_poses(moved / "truth.csv")) == 62
    (moved / "aids.csv").write_text("my own")
    assert aff("simulate", "line", "--out", moved)[0] == 2
    assert (moved / "aids.csv").read_text() == "my own"
