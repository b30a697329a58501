"""Trajectory tables as other tools write them: rounded, round another body, or damaged."""

import logging
import re
import tracemalloc

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from aff_ground import fly
from aff_ground.offline.scoring import Score
from aff_ground.tables.aids import read_aids
from aff_ground.tables.observations import read_observations
from aff_ground.tables.poses import Poses, read_poses
from aff_onboard.errors import InputError
from benchmarks.orbits import scenario_of
from simulator import Scenario, World
from simulator.motion.tabulated import Tabulated
from simulator.tables.trajectory import read_trajectory
from tests.support import DATA, outside_data, scenario

BURN = DATA / "basilisk/pair-burn.csv"  # B gains 1 N × 4 s ÷ 250 kg, from its tenth second
HEADER = "time_s,craft,x_m,y_m,z_m,vx_m_s,vy_m_s,vz_m_s,qx,qy,qz,qw,rate_u_rad_s,rate_v_rad_s,rate_w_rad_s"
EARTH, MOON, MARS, SUN = 3.986004415e14, 4.9028001e12, 4.2828376e13, 1.32712440e20


def rewritten(source, path, position=".7f", velocity=".8f", quaternion=".10f", rate=".10f", time="", more=("", "")):
    """A format of None leaves those columns out."""
    formats = [position] * 3 + [velocity] * 3 + [quaternion] * 4 + [rate] * 3
    header, *rows = (line.split(",") for line in source.read_text().splitlines())
    lines = [",".join(header[:2] + [c for c, f in zip(header[2:], formats, strict=True) if f]) + more[0]]
    for row in rows:
        cells = [format(float(c), f) for c, f in zip(row[2:], formats, strict=True) if f]
        lines.append(",".join([format(float(row[0]), time), row[1], *cells]) + more[1])
    path.write_text("\n".join(lines) + "\n")
    return path


def written(path, time_s, states, spin_rad_s=(0.01, 0.02, -0.015)):
    turn = Rotation.from_rotvec([0.3, 0.2, 1.0]) * Rotation.from_rotvec(np.outer(time_s, spin_rad_s))
    rows = (
        ",".join(map(str, [t, name, *state[k].tolist(), *quaternion, *spin_rad_s]))
        for k, (t, quaternion) in enumerate(zip(time_s.tolist(), turn.as_quat().tolist(), strict=True))
        for name, state in zip("AB", states, strict=True)
    )
    path.write_text("\n".join([HEADER, *rows]) + "\n")
    return path


def circles(mu_m3_s2, radius_m, time_s):
    """Two craft 100 m apart on one circle."""
    rate_rad_s = (mu_m3_s2 / radius_m**3) ** 0.5
    axes = Rotation.from_rotvec([0.4, 0.5, 0.6]).as_matrix()[:2]
    angles = [rate_rad_s * time_s + lead_m / radius_m for lead_m in (0, 100)]
    return [
        radius_m * np.hstack([np.c_[np.cos(a), np.sin(a)] @ axes, rate_rad_s * np.c_[-np.sin(a), np.cos(a)] @ axes])
        for a in angles
    ]


def flown(path, first=None, body="earth", start_s=0):
    orbit = None
    if first is not None:
        orbit = {"position_m": list(first[:3]), "velocity_m_s": list(first[3:]), "central_body": body}
        orbit["time_ns"] = start_s * 10**9
    formation = scenario("cubesats", formation__orbit=orbit).formation
    return Scenario(formation=formation, trajectory=str(path), epochs=31, start_time_ns=start_s * 10**9)


def burning(path):
    return flown(path, [float(cell) for cell in BURN.read_text().splitlines()[1].split(",")[2:8]], start_s=990)


def gains_m_s(table, time_s):
    return np.linalg.norm(np.diff(table.thrust_m_s(time_s), axis=0), axis=2)


@pytest.mark.parametrize(
    ("position", "velocity"), [(".3f", ".8f"), (".3f", ".6f"), (".3f", ".3f"), (".3f", None), (".9e", ".9e")]
)
def test_a_rounded_table_keeps_its_burn_and_gains_no_other(tmp_path, position, velocity):
    table = Tabulated(burning(rewritten(BURN, tmp_path / "mm.csv", position, velocity)), relative=True)
    time_s, place_m = np.arange(31.0), read_poses(BURN).fields["position_m"]
    assert np.abs(table.positions_m(time_s) - (place_m - place_m[:, :1])).max() < 1e-3
    gained_m_s = gains_m_s(table, time_s)
    assert gained_m_s[9:15, 1].sum() == pytest.approx(0.016, rel=0.03)
    assert gained_m_s.sum() - gained_m_s[9:15, 1].sum() < 3e-4  # as it stands, the table would have 0.03 m/s


def test_a_table_rounded_to_a_millimetre_flies_with_no_false_event(tmp_path):
    nodding = scenario("cubesats", epochs=40)
    poses = Poses.of(("A", "B"), [truth for truth, _ in World(nodding)])
    keys = ("position_m", "velocity_m_s", "quaternion_xyzw", "angular_rate_rad_s")
    values = np.concatenate([poses.fields[key] for key in keys], axis=2).tolist()
    rows = [",".join(map(str, [t, name, *values[t][craft]])) for t in range(40) for craft, name in enumerate("AB")]
    (exact := tmp_path / "exact.csv").write_text("\n".join([HEADER, *rows]))
    raw = rewritten(exact, tmp_path / "raw.csv", ".3f", ".6f", more=(",rounding_m", ",0"))
    assert "manoeuvre" in {event.kind for event in fly(nodding.changed({"trajectory": str(raw)})).events}
    rounded = rewritten(exact, tmp_path / "mm.csv", ".3f", ".6f", ".6f", ".6f")
    for seed in range(3):
        flight = fly(nodding.changed({"trajectory": str(rounded), "seed": seed}))
        assert {event.kind for event in flight.events} == {"acquired", "fix"}
        assert flight.score.worst_sigmas < 4.5


@pytest.mark.campaign
@pytest.mark.parametrize("name", ["deep-space", "pair-in-orbit", "ellipse-in-orbit", "through-a-line"])
@pytest.mark.parametrize("formats", [(".3f", ".6f"), (".3f", ".3f", ".6f", ".6f")])
def test_basilisks_flights_at_a_millimetre(tmp_path, name, formats):
    source, total = outside_data("trajectories") / f"{name}.csv", Score()
    rounded = {"trajectory": str(rewritten(source, tmp_path / "mm.csv", *formats)), "epochs": 1190}
    for seed in range(5):
        flight = fly(scenario_of(source).changed(rounded | {"seed": seed}))
        assert {event.kind for event in flight.events} == {"acquired", "fix"}
        total.merge(flight.score)
    assert 0.7 < total.rms_ratio("fixed", "position_m") < 1.2
    assert (total.wrong_fixes, total.unprotected) == (0, 0)


def test_round_numbers_that_are_exact_are_flown_through(tmp_path):
    time_s = np.arange(31.0)
    pushed = np.c_[100 + 0.001 * time_s**2, np.zeros((31, 2)), 0.002 * time_s, np.zeros((31, 2))]
    exact = written(tmp_path / "exact.csv", time_s, [np.zeros((31, 6)), pushed])
    for velocity in (".3f", None):
        table = Tabulated(flown(rewritten(exact, tmp_path / f"{velocity}.csv", ".3f", velocity)), relative=True)
        assert table.positions_m(time_s)[:, 1] == pytest.approx(pushed[:, :3], abs=1e-12)


def test_a_slow_drift_is_not_a_staircase(tmp_path):
    time_s = np.arange(200.0)
    drifting = np.c_[100 + 7e-5 * time_s, np.zeros((200, 2)), np.full(200, 7e-5), np.zeros((200, 2))]
    exact = written(tmp_path / "exact.csv", time_s, [np.zeros((200, 6)), drifting])
    table = Tabulated(flown(rewritten(exact, tmp_path / "mm.csv", ".3f", ".3f")), relative=True)
    assert not table.thrust_m_s(time_s).any()
    assert np.abs(table.positions_m(time_s)[:, 1] - drifting[:, :3]).max() < 1e-4


@pytest.mark.parametrize("velocity", [".8f", None])
def test_rounded_times_do_not_come_between_craft(tmp_path, velocity):
    time_s, body = np.arange(120) / 3, {"mu_m3_s2": EARTH, "radius_m": 6.378e6}
    states = circles(EARTH, 7e6, time_s)
    path = rewritten(
        written(tmp_path / "exact.csv", time_s, states), tmp_path / "ms.csv", velocity=velocity, time=".3f"
    )
    table = Tabulated(flown(path, states[0][0], body), relative=True)
    assert np.abs(table.positions_m(time_s)[:, 1] - (states[1] - states[0])[:, :3]).max() < 1e-4
    gained_m_s = np.diff(table.thrust_m_s(time_s), axis=0)
    assert np.abs(gained_m_s).max() < 1e-4  # 0.3 ms at 7.5 km/s would be some metres a second
    assert np.abs(gained_m_s[:, 1] - gained_m_s[:, 0]).max() < 1e-6


def test_a_force_on_all_the_craft_does_not_come_between_them(tmp_path):
    def slope(t, state):
        return [
            *state[3:],
            *(-EARTH * state[:3] / np.linalg.norm(state[:3]) ** 3 + 1e-4 * np.sin(t / 40 + np.arange(3))),
        ]

    time_s, starts = np.arange(300.0), circles(EARTH, 7e6, np.zeros(1))
    states = [
        solve_ivp(slope, (0, 299), s[0], "DOP853", time_s, rtol=1e-13, atol=1e-10, max_step=10).y.T for s in starts
    ]
    path = rewritten(written(tmp_path / "exact.csv", time_s, states), tmp_path / "mm.csv", ".3f", ".3f")
    gained_m_s = Tabulated(flown(path, starts[0][0], {"mu_m3_s2": EARTH, "radius_m": 6.378e6}), True).thrust_m_s(time_s)
    assert gained_m_s[200, 0] == pytest.approx(4e-3 * (np.cos(np.arange(3)) - np.cos(5 + np.arange(3))), abs=5e-4)
    assert np.abs(np.diff(gained_m_s[:, 1] - gained_m_s[:, 0], axis=0)).max() < 1e-6


@pytest.mark.parametrize("rate", [".4f", None])
def test_rounded_quaternions_turn_steadily(tmp_path, rate):
    time_s, spin_rad_s = np.arange(400) / 10, (0.01234, 0.02345, -0.01567)
    exact = written(
        tmp_path / "exact.csv", time_s, [np.zeros((400, 6)), np.ones((400, 6)) * [9, 0, 0, 0, 0, 0]], spin_rad_s
    )
    table = Tabulated(flown(rewritten(exact, tmp_path / "q.csv", quaternion=".5f", rate=rate)), relative=True)
    turn = Rotation.from_matrix(table.attitudes(time_s)[:, 1])
    assert np.abs((turn[:-1].inv() * turn[1:]).as_rotvec() * 10 - spin_rad_s).max() < 3e-6  # unsmoothed, 3e-4


def test_rounding_too_coarse_to_assume_is_named(tmp_path, caplog):
    Tabulated(burning(rewritten(BURN, tmp_path / "dm.csv", ".1f")), relative=True)
    assert "positions seem rounded to 0.1 m" in caplog.text
    stated = rewritten(BURN, tmp_path / "stated.csv", ".1f", more=(",rounding_m", ",0.1"))
    assert gains_m_s(Tabulated(burning(stated), True), np.arange(31.0)).sum() == pytest.approx(0.016, rel=1e-3)


@pytest.mark.parametrize(
    ("mu_m3_s2", "radius_m", "filed", "complaint"),
    [
        (MOON, 1.9e6, (EARTH, 7e6, "earth"), 'round the Moon, but.* round the Earth.*central_body = "moon"'),
        (MARS, 9e6, (MARS, 9e6, "earth"), 'round Mars, but.* round the Earth.*central_body = "mars"'),
        (EARTH, 7e6, (EARTH, 7e6, "moon"), 'round the Earth, but.* round the Moon.*central_body = "earth"'),
    ],
)
def test_a_table_round_another_body_is_named(tmp_path, caplog, mu_m3_s2, radius_m, filed, complaint):
    path = written(tmp_path / "t.csv", np.arange(31.0), circles(mu_m3_s2, radius_m, np.arange(31.0)))
    Tabulated(flown(path, circles(*filed[:2], np.zeros(1))[0][0], filed[2]), relative=True)
    (warning,) = caplog.messages
    assert re.search(complaint, warning)


@pytest.mark.parametrize(
    ("mu_m3_s2", "radius_m", "offset_m", "words"),
    [
        (EARTH, 7e6, 0, 'add an [orbit] with central_body = "earth"'),
        (SUN, 1.5e11, 0, "round the Sun, but the formation has no [orbit]"),
        (4.5e5, 5e4, 0, "round a body of 4.5e+05 m³/s²"),
        (MOON, 1.9e6, 2e8, "accelerate alike throughout, by 1.4 m/s²"),
    ],
)
def test_gravity_with_no_orbit_is_named(tmp_path, caplog, mu_m3_s2, radius_m, offset_m, words):
    states = [s + np.repeat([offset_m, 0], 3) for s in circles(mu_m3_s2, radius_m, np.arange(31.0))]
    Tabulated(flown(written(tmp_path / "t.csv", np.arange(31.0), states)), relative=True)
    (warning,) = (record.message for record in caplog.records if record.levelno == logging.WARNING)
    assert words in warning
    assert "is reported as thrust" in warning


def test_the_right_body_and_a_wheeling_pair_pass_without_a_word(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    time_s = np.arange(31.0)
    Tabulated(burning(BURN), relative=True)
    wheeling = circles(10.0, 100.0, time_s)[0]
    Tabulated(flown(written(tmp_path / "wheel.csv", time_s, [wheeling, -wheeling])), relative=True)
    assert not caplog.text


READERS = {
    "trajectory": (HEADER, "{},A,1,2,3,0,0,0,0,0,0,1,0,0,0", lambda path, _: read_trajectory(path, ("A",))),
    "poses": (HEADER, "{},A,1,2,3,0,0,0,0,0,0,1,0,0,0", lambda path, _: read_poses(path)),
    "aids": ("time_s,craft,qx,qy,qz,qw", "{},A,0,0,0,1", read_aids),
    "observations": ("time_s,receiver,range_m,rx_antenna,transmitter", "{},A,100.{}13,1,B", read_observations),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("column", "cell"), [(0, "1" * 60_000), (1, "x" * 60_000), (2, "1" * 60_000 + "x")], ids=["time", "name", "number"]
)
def test_a_very_long_cell_is_refused_by_its_line(tmp_path, reader, column, cell):
    header, row, read = READERS[reader]
    rows = [row.format(k, k).split(",") for k in range(500)]
    rows[300][column] = cell
    (path := tmp_path / "long.csv").write_text("\n".join([header, *map(",".join, rows)]) + "\n")
    formation = scenario("cubesats").formation
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"line 302: \w+: '.{40}' begins a cell of 6000\d characters"):
            read(path, formation)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()
