"""A user's own estimator, controller and dynamics, in the API and in campaigns."""

import shutil
import sys

import numpy as np
import pytest

from aff_ground import fly, montecarlo
from aff_onboard import Estimate, InputError, Mode, RunError, make_estimator
from aff_onboard.control import Answer
from tests.support import ROOT, scenario

FORMATION = scenario("paper").formation


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The user's, with the examples in it."""
    for name in ("ekf", "damper", "dynamics"):
        shutil.copy(ROOT / f"docs/examples/{name}.py", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    yield tmp_path
    for path in tmp_path.glob("*.py"):
        if getattr(sys.modules.get(path.stem), "__file__", None) == str(path):
            del sys.modules[path.stem]


def test_an_estimate_and_an_answer_from_a_few_fields():
    estimate = Estimate.of(FORMATION, 5, ["range", "none", "fixed"], "unheard", position_m=np.eye(3), clock_sigma_m=2)
    assert (estimate.modes, estimate.causes) == ([Mode.RANGE, Mode.NONE, Mode.FIXED], {1: "unheard"})
    np.testing.assert_equal(estimate.clock_sigma_m, [2, np.nan, 2])
    assert estimate.position_m[2].tolist() == [0, 0, 1]
    assert Answer(torque_n_m=(1, 2, 3)).force_n.tolist() == [0, 0, 0]
    for build, words in (
        (lambda: Estimate.of(FORMATION, 0, "good"), "give one of none, range"),
        (lambda: Estimate.of(FORMATION, 0, "range", position=[0] * 3), "did you mean 'position_m'"),
        (lambda: Estimate.of(FORMATION, 0, "range", position_m=np.zeros(9)), r"shape \(9,\), not \(3, 3\)"),
        (lambda: Answer([1, 2]), "force_n has the shape"),
    ):
        with pytest.raises(InputError, match=words):
            build()


def test_the_example_ekf_is_scored_beside_ours(folder, aff):
    assert aff("simulate", "orbiting", "--epochs", 40, "--out", "flight")[0] == 0
    assert aff("solve", "flight", "--estimator", "ekf:Ekf", "--out", "ekf.csv")[0] == 0
    status, scores, _ = aff("compare", "flight", "ekf.csv")
    assert status == 0
    assert "ekf.csv" in scores
    (case,) = montecarlo(scenario("orbiting", epochs=40), 4, estimator="ekf.py:Ekf", workers=1)
    assert case.summary()["estimator"] == "ekf.py:Ekf"
    assert 0.5 < case.summary()["modes"]["range"]["position_m"]["ratio"] < 2


def test_a_controller_and_dynamics_of_ones_own_close_the_loop(folder):
    flight = fly(scenario("tumble", epochs=100), controller="damper:Damper", dynamics="dynamics:Triangle")
    first, last = (np.abs(flight.truths[k].angular_rate_rad_s).max() for k in (0, -1))
    assert last < 1e-4 < 1e-3 < first
    assert flight.answers[-1]["C"].step == "damping"


def test_a_campaign_names_its_parts_and_resumes_only_their_own_runs(folder, aff):
    command = "montecarlo", "tumble", "--epochs", 3, "--seeds", 2, "--workers", 1, "--journal", "runs.jsonl"
    assert "built-in" in aff(*command)[1]
    for runs, edit in ((4, ""), (4, ""), (6, "# tuned\n")):
        with (folder / "damper.py").open("a") as file:
            file.write(edit)
        assert "damper:Damper" in aff(*command, "--controller", "damper:Damper")[1]
        assert len((folder / "runs.jsonl").read_text().splitlines()) == 1 + runs


def test_a_dask_worker_needs_none_of_the_users_files(folder, tmp_path_factory):
    from distributed import LocalCluster

    (folder / "gains.py").write_text("LAG_S = 30.0\n")
    (folder / "damper.py").write_text((folder / "damper.py").read_text() + "\nfrom gains import LAG_S\n")
    parts = {"controller": "damper:Damper", "dynamics": "dynamics:Triangle"}
    with pytest.MonkeyPatch.context() as elsewhere:
        elsewhere.chdir(tmp_path_factory.mktemp("worker"))
        cluster = LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1")
    with cluster:
        there = montecarlo(scenario("tumble", epochs=12), 2, scheduler=cluster.scheduler_address, **parts)
    assert repr(there[0].summary()) == repr(
        montecarlo(scenario("tumble", epochs=12), 2, workers=1, **parts)[0].summary()
    )


@pytest.mark.parametrize(
    ("name", "source", "words"),
    [
        ("mine.py", "", "write MODULE:NAME"),
        ("absent:Mine", "", "has no absent.py"),
        ("mine:Mien", "class Mine: ...", "did you mean 'Mine'"),
        ("mine:Mine", "\nimport nowhere", r"could not be imported: ModuleNotFoundError.*\(mine.py, line 2\)"),
        ("mine:Mine", "class Mine: ...", "could not be made: TypeError"),
        ("mine:Mine", "def Mine(formation): return 7", "a int, which has no method `step`"),
        ("json:Mine", "", "another module named json"),
    ],
)
def test_a_part_that_cannot_be_made_says_why(folder, name, source, words):
    (folder / ("json.py" if name.startswith("json") else "mine.py")).write_text(source)
    with pytest.raises(InputError, match=words):
        make_estimator(FORMATION, name)


def stepping(step):
    return lambda *_: type("Mine", (), {"step": staticmethod(step)})()


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"estimator": stepping(lambda epoch: 1 / 0)}, r"failed at 0 s: ZeroDivisionError.*\(test_own_parts.py, line"),
        ({"estimator": stepping(lambda epoch: {})}, "returned a dict"),
        ({"estimator": stepping(lambda epoch: Estimate.of(FORMATION, 7, "none"))}, "the epoch's time_ns"),
        ({"estimator": stepping(lambda e: Estimate.of(FORMATION, e.time_ns, "fixed"))}, "or the mode `none`"),
        ({"controller": stepping(lambda *_: None)}, "returned a NoneType"),
        ({"controller": stepping(lambda *_: Answer([np.nan] * 3))}, "gave A the force_n"),
        ({"dynamics": stepping(lambda request: sys.exit("bye"))}, "SystemExit: bye"),
    ],
)
def test_a_part_that_fails_in_flight_says_where(parts, words):
    with pytest.raises(RunError, match=words):
        fly(scenario("still", dynamics="rigid", epochs=2), **parts)


def test_requests_that_cannot_be_met_are_refused():
    with pytest.raises(InputError, match="nothing can push a scripted craft"):
        fly("paper", controller=stepping(None))
    with pytest.raises(InputError, match="or give workers=1"):
        montecarlo(scenario("paper"), 2, estimator=stepping(lambda epoch: None), workers=2)
    with pytest.raises(InputError, match="one flight at a time"):
        montecarlo(scenario("paper", dynamics="ipc://nowhere"), 2, workers=2)
