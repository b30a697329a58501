"""OEM and AEM. The values marked Orekit are what Orekit 13.1.9 made of the same input."""

import re
from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_ground.recording.reader import Recorded
from aff_ground.recording.tools import write_recording
from aff_ground.tables.poses import read_poses
from aff_onboard import make_estimator
from aff_onboard.config import to_toml
from aff_onboard.messages import estimate_body, pack
from simulator import World
from simulator.motion.tabulated import Tabulated
from simulator.tables.trajectory import read_trajectory
from tests.simulator.test_rounding import BURN, EARTH, circles, flown, gains_m_s
from tests.support import DATA, outside_data, scenario

NOON = "2021-07-17T12:00:"
NOON_NS = int(datetime(2021, 7, 17, 12, tzinfo=UTC).timestamp()) * 10**9
STATE = "5335.7178 2248.2997 4059.1077 -3.403061 -2.853925 6.055050"
POINT_MASS = {"mu_m3_s2": EARTH, "radius_m": 6.378e6}
SPIN_RAD_S = np.array([0.01, 0.02, -0.015])


def message(kind, *segments, version=1, **keywords):
    usual = {"OBJECT_NAME": "A", "CENTER_NAME": "EARTH", "TIME_SYSTEM": "UTC"}
    if kind == "OEM":
        usual |= {"REF_FRAME": "EME2000"}
    else:
        usual |= {"REF_FRAME_A": "EME2000", "REF_FRAME_B": "SC_BODY_1", "ATTITUDE_TYPE": "QUATERNION"}
        usual |= {"ATTITUDE_DIR": "A2B", "QUATERNION_TYPE": "LAST"} if version == 1 else {}
    lines = [f"CCSDS_{kind}_VERS = {version}.0", "ORIGINATOR = TEST"]
    for rows in segments:
        lines += [
            "META_START",
            *(f"{key} = {value}" for key, value in (usual | keywords).items() if value),
            "META_STOP",
        ]
        lines += rows if kind == "OEM" else ["DATA_START", *rows, "DATA_STOP"]
    return "\n".join(lines) + "\n"


def twice(numbers):
    return [f"{NOON}00 {numbers}", f"{NOON}01 {numbers}"]


def dated(time_s, values, form=".15f"):
    return [
        f"2021-198T12:{int(t // 60):02d}:{t % 60:06.3f} " + " ".join(format(value, form) for value in row)
        for t, row in zip(time_s, values, strict=True)
    ]


def spinning(time_s):
    return Rotation.from_rotvec([0.3, 0.2, 1.0]) * Rotation.from_rotvec(np.outer(time_s, SPIN_RAD_S))


@pytest.fixture
def imported(tmp_path, aff):
    """The table's path, or with `refused`, the message."""

    def run(*texts, options=(), refused=False):
        paths = [tmp_path / f"{number}.txt" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        status, _, run.said = aff("ccsds", "import", *paths, "--out", tmp_path / "trajectory.csv", *options)
        assert status == 2 * refused, run.said
        return run.said if refused else tmp_path / "trajectory.csv"

    return run


def numbers_of(path):
    """A message's keywords, data lines and covariances, read without the product."""
    text = path.read_text()
    data = np.array([line.split()[1:] for line in re.findall(r"^\d{4}-.*", text, re.MULTILINE)], dtype=float)
    matrices = []
    for block in re.findall(r"COV_REF_FRAME.*\n((?:[-\d].*\n){6})", text):
        lower = np.zeros((6, 6))
        lower[np.tril_indices(6)] = block.split()
        matrices.append(lower + np.tril(lower, -1).T)
    return dict(re.findall(r"^(\w+) = (.*)", text, re.MULTILINE)), data, np.array(matrices)


@pytest.mark.parametrize("options", [(), ("--epoch", "2016-12-31T23:43:15Z")], ids=["undated", "over a leap second"])
def test_a_trajectory_comes_back_within_a_micrometre(tmp_path, aff, options):
    assert aff("ccsds", "export", BURN, "--out", tmp_path / "out", *options)[0] == 0
    files = sorted((tmp_path / "out").iterdir())
    assert [path.name for path in files] == ["A.aem", "A.oem", "B.aem", "B.oem"]
    assert ("2016-12-31T23:59:60.000" in files[1].read_text()) == bool(options)
    assert aff("ccsds", "import", *files, "--out", tmp_path / "back.csv")[0] == 0
    given, back = read_poses(BURN), read_poses(tmp_path / "back.csv")
    assert (back.time_ns - given.time_ns == (1483227795 * 10**9 if options else 0)).all()
    for key in ("position_m", "velocity_m_s", "angular_rate_rad_s"):
        assert np.abs(back.fields[key] - given.fields[key]).max() < 1e-8
    assert np.abs(np.vecdot(back.fields["quaternion_xyzw"], given.fields["quaternion_xyzw"])) == pytest.approx(
        1, abs=1e-9
    )
    keywords, data, _ = numbers_of(files[3])
    assert [keywords[key] for key in ("CENTER_NAME", "TIME_SYSTEM")] == ["EARTH", "UTC" if options else "TAI"]
    assert data[:, :3] == pytest.approx(given.fields["position_m"][:, 1] / 1e3, rel=1e-15)


def test_an_exported_attitude_is_the_one_that_orekit_reads(tmp_path, aff):
    """Orekit took these numbers, under these keywords, for the same body axes and body rates."""
    rows = [f"{t},A,{t},2,3,1,0,0,-0.5,0.5,-0.7,0.1,0.0084,-0.0112,0.006" for t in (0, 1)]
    (tmp_path / "t.csv").write_text("\n".join([BURN.read_text().splitlines()[0], *rows]))
    assert aff("ccsds", "export", tmp_path / "t.csv", "--out", tmp_path)[0] == 0
    keywords, data, _ = numbers_of(tmp_path / "A.aem")
    form = [keywords[key] for key in ("REF_FRAME_A", "REF_FRAME_B", "ATTITUDE_DIR", "ATTITUDE_TYPE", "QUATERNION_TYPE")]
    assert form == ["EME2000", "SC_BODY_1", "A2B", "QUATERNION/DERIVATIVE", "LAST"]
    assert data[0] == pytest.approx([-0.5, 0.5, -0.7, 0.1, -0.002, -0.002, 0.001, 0.007])


@pytest.mark.parametrize(
    ("keywords", "numbers", "body_axes", "rate_rad_s"),
    [  # Orekit
        (
            {"ATTITUDE_DIR": "B2A", "ATTITUDE_TYPE": "QUATERNION/DERIVATIVE", "QUATERNION_TYPE": "FIRST"},
            "0.1 0.5 -0.5 0.7 0.007 0.002 0.002 -0.001",
            [[-0.48, -0.64, 0.6], [-0.36, -0.48, -0.8]],
            [0.0084, -0.0112, 0.006],
        ),
        (
            {"ATTITUDE_TYPE": "EULER_ANGLE", "EULER_ROT_SEQ": "312"},
            "-26.78 46.26 144.1",
            [[-0.5322791, 0.7431834, -0.4054102], [0.3115154, 0.617231, 0.7224846]],
            None,
        ),
        (
            {"ATTITUDE_DIR": "B2A", "ATTITUDE_TYPE": "EULER_ANGLE", "EULER_ROT_SEQ": "313"},
            "-26.78 46.26 144.1",
            [[-0.5404951, -0.7758204, -0.325527], [0.7269044, -0.2357834, -0.6449932]],
            None,
        ),
        (
            {"version": 2, "ATTITUDE_TYPE": "QUATERNION/ANGVEL", "ANGVEL_FRAME": "REF_FRAME_B"},
            "0.1 0.5 -0.5 0.7 0.1 0.2 0.3",
            [[0, -0.6, -0.8], [0.8, 0.48, -0.36]],
            [0.001745329, 0.003490659, 0.005235988],
        ),
        (
            {"version": 2, "ATTITUDE_TYPE": "EULER_ANGLE", "EULER_ROT_SEQ": "ZYX", "REF_FRAME_B": "sc body 1"},
            "-26.78 46.26 144.1",
            [[0.617231, -0.3115154, -0.7224846], [0.013229, -0.9140391, 0.4054102]],
            None,
        ),
        (  # the first, with its frames exchanged
            {"REF_FRAME_A": "SC_BODY_1", "REF_FRAME_B": "EME2000", "QUATERNION_TYPE": "FIRST"},
            "0.1 0.5 -0.5 0.7",
            [[-0.48, -0.64, 0.6], [-0.36, -0.48, -0.8]],
            None,
        ),
    ],
)
def test_every_form_of_attitude_is_read_as_orekit_reads_it(imported, keywords, numbers, body_axes, rate_rad_s):
    attitude = message("AEM", *([line] for line in twice(numbers)), **keywords)
    (rows,) = read_trajectory(imported(message("OEM", twice(STATE)), attitude), ("A",))
    assert Rotation.from_quat(rows.quaternion_xyzw[0]).as_matrix().T[:2] == pytest.approx(np.array(body_axes), abs=1e-7)
    assert rows.rate_rad_s is None if rate_rad_s is None else rows.rate_rad_s[0] == pytest.approx(rate_rad_s, abs=1e-9)


@pytest.mark.parametrize(
    ("frame", "position_m", "velocity_m_s"),
    [  # Orekit, in GCRF
        ("EME2000", [5335717.6321, 2248299.1881, 4059108.2042], [-3403.0616898, -2853.9249593, 6055.0496315]),
        ("MOD", [5354970.9779, 2222548.7612, 4047919.729], [-3404.0891063, -2837.5287655, 6062.1737242]),
        ("TOD", [5354703.8451, 2222971.1116, 4048041.1894], [-3404.0744853, -2837.6644659, 6062.1184234]),
        ("TEME", [5354853.2251, 2222611.8048, 4048040.8848], [-3404.2651817, -2837.4348612, 6062.1188146]),
    ],
)
def test_frames_are_turned_as_orekit_turns_them(imported, frame, position_m, velocity_m_s):
    other = message("OEM", twice(STATE), OBJECT_NAME="B", REF_FRAME="GCRF")
    attitude = message("AEM", twice("0 0 0 1"), REF_FRAME_A=frame)
    rows, _ = read_trajectory(imported(message("OEM", twice(STATE), REF_FRAME=frame), other, attitude), ("A", "B"))
    assert rows.position_m[0] == pytest.approx(position_m, abs=1e-3, rel=0)
    assert rows.velocity_m_s[0] == pytest.approx(velocity_m_s, abs=2e-6, rel=0)
    in_body_m = Rotation.from_quat(rows.quaternion_xyzw[0]).apply(rows.position_m[0], inverse=True)
    assert in_body_m == pytest.approx([5335717.8, 2248299.7, 4059107.7], abs=1e-6, rel=0)


@pytest.mark.parametrize(
    ("system", "noon"),
    [("UTC", "00:00"), ("TAI", "00:37"), ("GPS", "00:18"), ("TT", "01:09.184"), ("TDB", "01:09.183654")],  # Orekit
)
def test_time_systems_meet_in_unix_time(imported, system, noon):
    lines = [f"2021-07-17T{hour}:{noon} {STATE}" for hour in (12, 13)]
    poses = read_poses(imported(message("OEM", lines, TIME_SYSTEM=system)))
    assert abs(poses.time_ns[0] - NOON_NS) <= (30_000 if system == "TDB" else 0)  # Orekit's series for TDB is short
    assert np.diff(poses.time_ns) == 3600 * 10**9


@pytest.mark.parametrize("form", [".15f", ".6f"])
def test_files_on_different_times_fly_as_one(imported, form):
    grids_s, texts = [np.arange(0, 601, 60.0), np.arange(0, 601, 25.0)], []
    for craft, (name, time_s) in enumerate(zip("AB", grids_s, strict=True)):
        texts.append(message("OEM", dated(time_s, circles(EARTH, 7e6, time_s)[craft] / 1e3, form), OBJECT_NAME=name))
        turns_s = np.arange(0, 603, 3.0) + 0.37 * craft
        texts.append(message("AEM", dated(turns_s, spinning(turns_s).as_quat(), form), OBJECT_NAME=name.lower()))
    path, time_s = imported(*texts), np.arange(599.0)
    exact = circles(EARTH, 7e6, time_s + 1)
    table = Tabulated(flown(path, exact[0][0], POINT_MASS, NOON_NS // 10**9 + 1), relative=True)
    assert np.abs(table.positions_m(time_s)[:, 1] - (exact[1] - exact[0])[:, :3]).max() < (
        1e-6 if form == ".15f" else 2e-3
    )
    assert np.abs(table.attitudes(time_s)[:, 1] - spinning(time_s + 1).as_matrix()).max() < 3e-6
    assert not table.thrust_m_s(time_s).any()


@pytest.mark.parametrize("in_one_segment", [False, True])
def test_an_impulse_becomes_a_short_burn(imported, in_one_segment):
    time_s = np.arange(0, 101, 10.0)
    before, after = (
        np.c_[100 + speed * (time_s - 50), np.zeros((11, 2)), np.full(11, speed), np.zeros((11, 2))] / 1e3
        for speed in (0.0123, 0.0623)
    )
    parts = dated(time_s[:6], before[:6]), dated(time_s[5:], after[5:])
    moving = message("OEM", *([parts[0] + parts[1]] if in_one_segment else parts), OBJECT_NAME="B")
    path = imported(message("OEM", dated(time_s, 0 * before)), moving)
    table = Tabulated(flown(path, start_s=NOON_NS // 10**9).changed({"epochs": 100}), relative=True)
    assert gains_m_s(table, np.array([0, 49.5, 50.5, 100]))[:, 1] == pytest.approx([0, 0.05, 0], abs=1e-9)
    assert table.positions_m(np.array([45.0, 55]))[:, 1, 0] == pytest.approx([100 - 5 * 0.0123, 100 + 5 * 0.0623])


def test_rates_that_contradict_the_attitudes_are_not_used(imported):
    time_s = np.arange(2.0)
    lines = dated(time_s, np.c_[spinning(time_s).as_quat(), [SPIN_RAD_S] * 2])  # radians, where degrees belong
    attitude = message("AEM", lines, version=2, ATTITUDE_TYPE="QUATERNION/ANGVEL", ANGVEL_FRAME="SC_BODY_1")
    assert read_trajectory(imported(message("OEM", twice(STATE)), attitude), ("A",))[0].rate_rad_s is None
    assert "rates contradict its attitudes" in imported.said


OEM, AEM = message("OEM", twice(STATE)), message("AEM", twice("0 0 0 1"))


@pytest.mark.parametrize(
    "saved",
    [
        OEM.replace("\n", "\r\n").encode("utf-16"),
        ("\ufeff" + OEM.replace("\n", " \r\r")).encode(),
        ("From the café\n" + OEM.lower().replace("= a\n", "= A\n").replace(" ", "\xa0\t")).encode("cp1252"),
        OEM.replace("5335.7178", "+5.3357178D+03").replace(" -", " −").replace("12:00:00", "12:00:00.0Z").encode(),
    ],
)
def test_a_file_may_be_saved_in_any_way(imported, saved):
    poses = read_poses(imported(saved))
    assert (poses.time_ns[0], poses.fields["position_m"][0, 0, 0]) == (NOON_NS, 5335717.8)
    assert poses.fields["velocity_m_s"][0, 0, 0] == -3403.061


@pytest.mark.parametrize(
    ("texts", "complaint"),
    [
        (['<?xml version="1.0"?>' + "<oem>" * 2000], "is XML, and aff reads only KVN"),
        (["CCSDS_OPM_VERS = 2.0\n"], "a CCSDS OPM, and aff reads only OEM and AEM"),
        (["time_s,craft\n"], "does not begin with CCSDS_OEM_VERS"),
        ([OEM.replace("6.055050", "6" * 60_000)], "line 9: longer than the limit"),
        ([OEM.replace("6.055050", "6,055050")], "line 9: '6,055050' is not a number; use a decimal point"),
        ([OEM[:-10]], "line 10: 5 numbers after the date"),
        ([OEM, AEM.replace("DATA_STOP", "")], "ends before its DATA_STOP"),
        ([OEM.replace("12:00:01", "11:00:01")], "line 10: dated before the line above it"),
        ([OEM.replace("12:00:01", "23:59:60")], "is no time of that day in UTC"),
        ([OEM.replace("EME2000", "ITRF2014")], "REF_FRAME = ITRF2014: turns with the body"),
        ([OEM.replace("EME2000", "MCI"), AEM], "cannot turn these axes to EME2000"),
        ([OEM, OEM.replace("= A", "= B").replace("EARTH", "MOON")], "no ephemeris to join two centres"),
        ([OEM, OEM.replace("5335.7178", "5335.8178")], "differs by 100 m from the one at"),
        ([OEM, AEM.replace("QUATERNION_TYPE = LAST", "")], "has no QUATERNION_TYPE"),
        ([OEM, AEM.replace("0 1", "0 2")], "the quaternion's length is 2"),
        ([OEM, AEM.replace("OBJECT_NAME = A", "OBJECT_NAME = B")], "B has an attitude but no orbit"),
        ([OEM, AEM.replace("T12", "T13")], "share fewer than two times.*A's AEM runs from 2021-07-17T13"),
        ([OEM.replace("12:00:01", "12:30:00"), AEM], "too coarse for the other files' times"),
        ([OEM.replace("= A", "= =SUM(1)")], "give it one with --name"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused_with_its_cause(imported, tmp_path, texts, complaint):
    assert re.search(complaint, imported(*texts, refused=True))
    assert not (tmp_path / "trajectory.csv").exists()


def test_a_craft_may_be_renamed(imported):
    texts = (text.replace("NAME = A", "NAME = ISS (ZARYA)") for text in (OEM, AEM))
    assert read_poses(imported(*texts, options=("--name", "ISS (ZARYA)=ISS"))).names == ("ISS",)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("OEMExample1", "no line of any segment lies between its USEABLE_START_TIME"),
        ("OEMExample2", "TIME_SYSTEM = MRT: counts from an event"),
        ("OEMExample3", "MARS GLOBAL SURVEYOR at 5 times"),
        ("OEMExample5", "ISS at 49 times from 2017-04-11T22:31:43.121856"),
        ("AEMExample01", "has an attitude but no orbit"),
        ("AEMExample02", "has an attitude but no orbit"),
        ("AEMExample04", "has an attitude but no orbit"),
        ("AEMExample05", "lie outside its USEABLE_START_TIME"),
        ("AEMExample08", "between STARTRACKER_2 and GTOD"),
        ("AEMExample12", "ITRF-93: turns with the body"),
    ],
)
def test_orekits_examples(tmp_path, aff, name, words):
    status, out, error = aff("ccsds", "import", outside_data("ccsds") / f"{name}.txt", "--out", tmp_path / "t.csv")
    assert words in (error if status == 2 else out)


def test_no_ones_file_is_replaced(imported, tmp_path, aff):
    imported(OEM)
    assert aff("ccsds", "export", imported(OEM.replace("EME2000", "ICRF")), "--out", tmp_path)[0] == 0
    assert numbers_of(tmp_path / "A.oem")[0]["REF_FRAME"] == "GCRF"
    assert aff("ccsds", "export", BURN, "--out", tmp_path)[0] == 0
    (tmp_path / "B.aem").write_text(AEM)
    before = (tmp_path / "A.oem").read_text()
    assert "B.aem: exists" in aff("ccsds", "export", BURN, "--out", tmp_path, "--frame", "ICRF")[2]
    assert ((tmp_path / "A.oem").read_text(), (tmp_path / "B.aem").read_text()) == (before, AEM)
    (tmp_path / "trajectory.csv").write_text(BURN.read_text())
    assert "is not a trajectory table that aff wrote" in imported(OEM, refused=True)


def test_a_recordings_covariance_is_that_of_the_states_written(tmp_path, aff):
    flight = scenario("cubesats", epochs=8, errors={"orbit_position_sigma_m": 2e4})
    estimator, (truths, epochs) = make_estimator(flight.formation, covariance=True), zip(*World(flight), strict=True)
    estimates = [estimator.step(epoch) for epoch in epochs]
    estimates[3].withdraw(1, "lost")
    bodies = [(e.time_ns, estimate_body("AB", e)) for e in estimates]
    packets = [Recorded("est/B", [b"est/B", pack("B", 0, k, t, body)], t) for k, (t, body) in enumerate(bodies)]
    write_recording(packets, to_toml(flight.formation), tmp_path / "flight")

    assert aff("ccsds", "export", tmp_path / "flight", "--out", tmp_path, "--relative")[0] == 0
    keywords, data, covariance = numbers_of(tmp_path / "B.oem")
    assert (keywords["CENTER_NAME"], len(data), (tmp_path / "B.oem").read_text().count("META_START")) == ("A", 7, 2)
    assert data[-1, :3] * 1e3 == pytest.approx(estimates[-1].position_m[1])
    assert covariance[-1, :3, :3] * 1e6 == pytest.approx(estimates[-1].pose_covariance[1, :3, :3])
    assert np.sqrt(np.diag(covariance[-1])[3:]) * 1e3 == pytest.approx(estimates[-1].velocity_sigma_m_s[1])

    assert aff("ccsds", "export", tmp_path / "flight", "--out", tmp_path)[0] == 0
    keywords, data, covariance = numbers_of(tmp_path / "B.oem")
    error_km = data[-1, :3] - (truths[-1].orbit[0] + truths[-1].position_m[1]) / 1e3
    assert keywords["CENTER_NAME"] == "EARTH"
    assert 0.01 < error_km @ np.linalg.solve(covariance[-1, :3, :3], error_km) < 14


def test_the_array_frame_is_not_passed_off_as_inertial(tmp_path, aff):
    status, _, said = aff("ccsds", "export", DATA / "format-1/recording", "--out", tmp_path)
    keywords = numbers_of(tmp_path / "B.oem")[0]
    assert (status, keywords["CENTER_NAME"], keywords["REF_FRAME"]) == (0, "A", "AFF_FORMATION")
    assert "not tied to the stars" in said
    status, _, said = aff("ccsds", "export", DATA / "format-1/recording", "--out", tmp_path, "--frame", "EME2000")
    assert (status, "array frame, which turns" in said) == (2, True)


def test_a_simulated_folder_is_exported_in_its_orbit(tmp_path, aff):
    assert aff("simulate", "cubesats", "--epochs", 3, "--out", tmp_path / "flight")[0] == 0
    assert aff("ccsds", "export", tmp_path / "flight", "--out", tmp_path)[0] == 0
    assert numbers_of(tmp_path / "B.oem")[1][0] == pytest.approx([0.1, -7078.137, 0, 7.5043, 0.10602e-3, 0], abs=1e-8)
    (tmp_path / "flight/scenario.toml").unlink()
    assert "does not hold the first craft's orbit" in aff("ccsds", "export", tmp_path / "flight", "--out", tmp_path)[2]
    assert numbers_of(tmp_path / "B.oem")[0]["CENTER_NAME"] == "A"
