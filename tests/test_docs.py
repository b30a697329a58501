"""The manual's commands, as a new user would type them."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest

from aff_ground.bench.processes import free_endpoints
from aff_ground.tables.poses import read_poses
from aff_onboard import load_formation
from aff_onboard.calibration import Calibration
from simulator import load_scenario
from tests.gnss.sky import BASE_M, ROVER_M, SKY, measure
from tests.gnss.writers import navigation, rinex_3
from tests.support import DATA, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def shell(bench, script):
    """Background processes of the script end with it."""
    script = f"set -e; trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{script}"
    process = bench.spawn(["bash", "-c", script], cwd=bench.folder / "user", env=ENVIRONMENT)
    assert process.wait() == 0, process.output
    return process.output


@pytest.mark.acceptance
def test_the_walk_through(bench):
    (folder := bench.folder / "user").mkdir()
    first, *rest, _, _ = blocks("docs/walkthrough.md", "sh")
    assert "Mission (1 cm, 1 arcmin): met" in shell(bench, first)
    formation = (folder / "formation.toml").read_text()
    ports = dict(zip(re.findall(r"tcp://[\d.:]+", formation), free_endpoints(11), strict=True))

    def on_free_ports(text):  # the test must not count on the default ones
        return re.sub(r"tcp://[\d.:]+", lambda match: ports[match[0]], text)

    (folder / "formation.toml").write_text(on_free_ports(formation))
    (folder / "driver.py").write_text((ROOT / "docs/examples/driver.py").read_text())
    *outputs, with_driver = (shell(bench, on_free_ports(script)) for script in rest)
    output = "".join(outputs)
    assert "signal.line_bias_sigma_m" in output or "signal.range_correlated_sigma_m" in output
    assert "Mission (1 cm, 1 arcmin): met" in with_driver
    assert "sent 60 epochs" in output
    assert "replayed 240 messages" in output


@pytest.mark.acceptance
def test_a_mission_goes_from_its_numbers_to_a_verdict(bench):
    (folder := bench.folder / "user").mkdir()
    shutil.copy(ROOT / "docs/examples/mission.toml", folder)
    link, design, flown = (shell(bench, script) for script in blocks("docs/mission.md", "sh"))
    assert re.search(r"range_sigma_m +0\.17", link)
    assert int(re.search(r"filter_fix_epoch +(\d+)", design)[1]) < 10
    assert "Verdict: PASS" in flown
    assert "wrong fixes in 0 runs" in flown
    assert "distance_m" in (folder / "mission.html").read_text()


@pytest.mark.acceptance
def test_the_walk_throughs_receivers_give_their_baseline(bench):
    (folder := bench.folder / "user").mkdir()
    for name, place_m in (("base.obs", BASE_M), ("rover.obs", ROVER_M)):
        (folder / name).write_text(rinex_3(measure(place_m, range(90))))
    (folder / "base.nav").write_text(navigation(SKY))
    shell(bench, blocks("docs/walkthrough.md", "sh")[-2])
    poses = read_poses(folder / "survey.csv")
    assert poses.modes[-1, 1] == "fixed"
    assert poses.fields["position_m"][-1, 1] == pytest.approx(np.subtract(ROVER_M, BASE_M), abs=0.02)
    assert "<h2>Satellites" in (folder / "survey.html").read_text()


@pytest.mark.acceptance
def test_the_walk_throughs_controller_stops_a_drift(bench):
    (folder := bench.folder / "user").mkdir()
    scenario = (ROOT / "docs/examples/drift.toml").read_text()
    places = load_scenario(ROOT / "docs/examples/drift.toml").formation.endpoints()
    ports = dict(zip(places.values(), free_endpoints(len(places)), strict=True))
    (folder / "drift.toml").write_text(scenario)
    (folder / "controller.py").write_text(source := (ROOT / "docs/examples/controller.py").read_text())
    assert set(re.findall(r"^(?:import|from) (\w+)", source, re.MULTILINE)) == {"secrets", "sys", "msgpack", "zmq"}
    script = blocks("docs/walkthrough.md", "sh")[-1]
    script = script.replace("aff run", "aff run " + " ".join(f"--set formation.{k}={v}" for k, v in places.items()))
    shell(bench, re.sub(r"tcp://[\d.:]+", lambda match: ports[match[0]], script))
    speed_m_s = np.linalg.norm(read_poses(folder / "drift/truth.csv").fields["velocity_m_s"][:, 2], axis=1)
    assert speed_m_s[0] == pytest.approx(1e-3)
    assert speed_m_s[-20:].max() < 1e-4


@pytest.mark.acceptance
def test_the_readmes_commands(bench):
    (bench.folder / "user").mkdir()
    make, others = blocks("README.md", "sh")
    for target, command in (("run", "aff run"), ("test", "pytest")):
        assert f"make {target}" in make
        assert (
            command
            in subprocess.run(["make", "-n", target], cwd=ROOT, capture_output=True, text=True, check=True).stdout
        )
    assert "wrote report.html" in shell(bench, others)


@pytest.mark.acceptance
def test_the_commands_for_ones_own_parts(bench):
    shutil.copytree(ROOT / "docs/examples", bench.folder / "user")
    output = shell(bench, blocks("docs/own-parts.md", "sh")[0])
    assert "damper:Damper" in output
    assert "ekf.csv" in output


def test_the_python_example(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(blocks("docs/interface.md", "python")[0], {})
    assert "met; all fixed" in capsys.readouterr().out


@pytest.mark.slow
def test_the_control_example(capsys):
    exec(blocks("docs/control.md", "python")[0], {})
    assert capsys.readouterr().out == "move\n"


def test_the_calibration_example_is_a_calibration():
    assert Calibration.model_validate(tomllib.loads(blocks("docs/calibration.md", "toml")[0])).range.width_rad == 0.3


def test_stored_files_of_format_1_still_open():
    stored = DATA / "format-1"
    formation = load_formation(stored / "recording/formation.toml", stored / "calibration.toml")
    assert formation.calibration.range.antennas[0].weights_m == (0.004, -0.002)
    assert load_scenario(stored / "recording/scenario.toml").craft["B"].position_m == (1000, 0, 0)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_help_loads_no_numerical_library():
    script = "import sys, aff_ground.cli; print({'numpy', 'scipy', 'pydantic', 'zmq'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "set()\n"
    )


def test_the_wheel_holds_the_built_in_files(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    names = zipfile.ZipFile(next(tmp_path.glob("aff_onboard-*.whl"))).namelist()
    assert {
        "simulator/scenarios/paper.toml",
        "simulator/formations/ds3.toml",
        "simulator/templates/scenario.toml",
    } <= set(names)
