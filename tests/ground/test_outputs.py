import shutil
import subprocess
import sys

import pytest

from aff_ground.recording.folder import MANIFEST
from aff_ground.tables import kinds
from aff_ground.tables.poses import read_poses
from aff_ground.views.report.review import Review
from aff_onboard import InputError, load_formation
from simulator import load_scenario
from tests.support import DATA, SAMPLES

RECORDING, SLEW = DATA / "format-1/recording", SAMPLES / "slew"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("command", [["run"], ["log", "export", RECORDING]])
@pytest.mark.parametrize("name", ["truth.csv", "formation.toml", "observations.csv"])
def test_a_folder_with_a_users_file_is_left_as_it_is(aff, tmp_path, command, name):
    shutil.copy(SLEW / name, tmp_path)
    status, _, error = aff(*command, "--out", tmp_path)
    assert (status, name in error, contents(tmp_path)) == (2, True, {name: (SLEW / name).read_bytes()})


@pytest.mark.parametrize("earlier_release", [False, True])
def test_an_earlier_export_is_replaced_as_a_set_unless_it_was_edited(aff, tmp_path, earlier_release):
    out, table = tmp_path / "out", [SLEW / "observations.csv", "--formation", SLEW / "formation.toml"]
    assert aff("log", "import", *table, "--out", tmp_path / "slew")[0] == 0
    assert aff("log", "export", RECORDING, "--out", out)[0] == 0
    if earlier_release:
        (out / MANIFEST).unlink()
    assert aff("log", "export", tmp_path / "slew", "--out", out)[0] == 0
    assert contents(out).keys() == {MANIFEST, "observations.csv", "formation.toml"}
    assert load_formation(out / "formation.toml") == load_formation(SLEW / "formation.toml")
    with (out / "observations.csv").open("a") as file:
        file.write("# checked by hand\n")
    assert aff("log", "export", RECORDING, "--out", out)[0] == 2


def test_a_run_replaces_its_earlier_files_and_can_be_exported_in_place(aff, tmp_path):
    assert aff("log", "export", RECORDING, "--out", tmp_path)[0] == 0
    assert aff("run", "pair", "--epochs", 3, "--speed", "max", "--out", tmp_path)[0] == 0
    assert not (tmp_path / "observations.csv").exists()
    assert load_formation(tmp_path / "formation.toml").names == read_poses(tmp_path / "truth.csv").names == ("A", "B")
    assert aff("log", "export", tmp_path, "--out", tmp_path)[0] == 0
    assert load_scenario(tmp_path / "scenario.toml").epochs == 3
    assert "already holds a recording" in aff("log", "export", RECORDING, "--out", tmp_path)[2]
    assert "other craft" in aff("record", "--formation", "ds3", "--out", tmp_path)[2]


@pytest.mark.parametrize(
    "command", ["solve", "batch", "tune", "calibrate", "report", "manoeuvre", "covariance", "paper"]
)
@pytest.mark.parametrize("original", ["truth.csv", "formation.toml"])
def test_no_command_replaces_a_file_of_another_kind(aff, tmp_path, command, original):
    (out := tmp_path / "fig-2.png").write_bytes(precious := (SLEW / original).read_bytes())
    arguments = {"manoeuvre": [], "paper": [], "covariance": [RECORDING, "--formation", "ds3"]}.get(
        command, [RECORDING]
    )
    status, _, error = aff(command, *arguments, "--out", tmp_path if command == "paper" else out)
    assert (status, "that aff wrote" in error, out.read_bytes()) == (2, True, precious)


def test_an_earlier_releases_files_are_known():
    assert kinds.ESTIMATES.matches(RECORDING / "estimates.csv")
    assert kinds.FORMATION.matches(RECORDING / "formation.toml")
    assert kinds.SCENARIO.matches(RECORDING / "scenario.toml")


@pytest.mark.slow
def test_outputs_can_be_written_again_or_piped(aff, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "e.csv.partial").write_text("mine")
    for _ in range(2):
        assert aff("solve", RECORDING, "--out", "e.csv", "--residuals", "r.csv", "--events", "v.csv")[0] == 0
        assert aff("report", RECORDING, "--junit", "j.xml")[0] == 0
    assert (tmp_path / "e.csv.partial").read_text() == "mine"
    assert aff("solve", RECORDING, "--out", "-")[:2] == (0, (tmp_path / "e.csv").read_text())
    status, output, error = aff("batch", RECORDING, "--method", "range", "--out", "-")
    assert (status, output[:7], "Sigmas" in output, "Sigmas" in error) == (0, "time_s,", False, True)
    assert "two outputs" in aff("solve", RECORDING, "--out", "-", "--events", "-")[2]
    assert "writes a folder" in aff("log", "export", RECORDING, "--out", "-")[2]
    assert not (tmp_path / "-").exists()


def test_init_takes_a_trajectory_along(aff, tmp_path):
    flown = tmp_path / "flown"
    assert aff("simulate", "nodding", "--epochs", 9, "--out", flown)[0] == 0
    (flown / "own.toml").write_text('epochs = 5\ntrajectory = "truth.csv"\nformation = { file = "ds3" }\n')
    assert aff("init", tmp_path / "new", "--from", flown / "own.toml")[0] == 0
    flown.rename(tmp_path / "gone")
    moved = (tmp_path / "new").rename(tmp_path / "moved")
    assert load_scenario(moved / "scenario.toml").trajectory == str(moved / "trajectory.csv")


def test_version_and_grouped_help(aff):
    assert aff("--version")[1].startswith("aff 0.")
    assert ("Start here:" in (text := aff("-h")[1]), "Other commands" in text) == (True, False)
    assert "--out" in aff("log", "export", "-h")[1]


def test_a_users_own_simulator_is_named(tmp_path):
    (tmp_path / "simulator.py").write_text("raise SystemExit('must not be run')")
    code = "from aff_ground import fly"
    error = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True).stderr
    assert "simulator.py hides the `simulator` package" in error.splitlines()[-1]


@pytest.mark.parametrize(
    ("units", "refusal"),
    [
        ("s,,m,m,m,,,,,m", None),
        (",,,,,-,-,-,-,", None),
        ("[s],name,(m),Metres,m,-,-,-,1,m", None),
        ("s,,km,m,m,,,,,m", "line 2: the units row gives x_m in 'km'"),
        ("ms,,m,m,m,,,,,m", "time_s in 'ms'"),
        ("s,,m,m,m,deg,,,,m", "qx in 'deg'"),
        ("s,A,1,2,3,0,0,0,1,4", "'s' is not a number"),
    ],
)
def test_a_units_row_must_give_the_columns_own(tmp_path, units, refusal):
    (path := tmp_path / "t.csv").write_text(
        f"time_s,craft,x_m,y_m,z_m,qx,qy,qz,qw,clock_m\n{units}\n0,A,1,2,3,0,0,0,1,4\n"
    )
    if refusal is None:
        assert read_poses(path).fields["position_m"].tolist() == [[[1, 2, 3]]]
    else:
        with pytest.raises(InputError, match=refusal):
            read_poses(path)


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (["solve", RECORDING, "--out", "e.parquet"], "name it e.csv"),
        (["solve", RECORDING, "--out", "e.OEM"], "aff ccsds export"),
        (["solve", RECORDING, "--out", "e.csv", "--distances", "d.csv.gz"], "name it d.csv, and compress"),
        (["batch", RECORDING, "--out", "e.xlsx"], "name it e.csv"),
        (["tune", RECORDING, "--out", "f.json"], "name it f.toml"),
        (["report", RECORDING, "--out", "r.pdf"], "name it r.html"),
        (["report", RECORDING, "--junit", "j.html"], "name it j.xml"),
        (["compare", RECORDING, RECORDING, "--out", "c.csv"], "name it c.html"),
        (["montecarlo", "--stanford", "s.svg"], "name it s.png"),
        (["montecarlo", "--journal", "j.csv"], "name it j.json"),
        (["simulate", "--out", "flight.mcap"], "is a folder; name it flight"),
    ],
)
def test_a_name_that_promises_another_format_is_refused(aff, tmp_path, monkeypatch, arguments, remedy):
    monkeypatch.chdir(tmp_path)
    status, _, error = aff(*arguments)
    assert (status, remedy in error, contents(tmp_path)) == (2, True, {})


def test_a_folder_of_tables_is_a_source_with_its_formation_aids_and_truth(aff, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert aff("simulate", "cubesats", "--epochs", 6, "--out", "f")[0] == 0
    named = "f/observations.csv", "--formation", "f/formation.toml", "--aids", "f/aids.csv"
    for command in ("solve", "batch"):
        assert aff(command, "f", "--out", "-")[:2] == (0, aff(command, *named, "--out", "-")[1])
    assert aff("check", "f")[:2] == aff("check", *named)[:2]
    assert Review(tmp_path / "f", None, None).score.rms_error("fixed", "position_m") < 1
    assert "is an input" in aff("tune", "f", "--out", "f/formation.toml")[2]
    assert "`aff solve` makes one" in aff("diff", "f", "f")[2]
    outputs = "--out", "f/estimates.csv", "--residuals", "r.dat", "--events", "/dev/null", "--distances", "d"
    assert (aff("solve", "f", *outputs)[0], aff("diff", "f", "f/estimates.csv")[0]) == (0, 0)
    (tmp_path / "f/formation.toml").unlink()
    assert "holds no formation.toml; give --formation" in aff("solve", "f", "--out", "e.txt")[2]
    assert "neither observations.csv nor a recording" in aff("solve", ".", "--out", "e.txt")[2]
