"""Distance and bearing, orbit axes, the formation's plane, verdicts and `aff compare`."""

import csv
import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from aff_ground import fly
from aff_ground.offline.scoring import Score, errors_of
from aff_ground.offline.simulating import write_flight
from aff_ground.offline.solving import solve, write_solution
from aff_ground.tables.orbit_axes import orbit_axes, sigmas_along
from aff_ground.tables.poses import Poses, PoseWriter, read_poses
from aff_ground.views.plots.plane import plane_of
from aff_ground.views.report.judging import headline, judged
from aff_ground.views.report.page import report_html
from aff_ground.views.report.requirements import Requirement
from aff_ground.views.report.review import Review
from aff_ground.views.text.display import score_view
from aff_onboard import Estimate
from benchmarks.drawing import drawn
from simulator import load_scenario
from tests.support import DATA, scenario

RECORDING = DATA / "format-1/recording"
POSITION = ["x_m", "y_m", "z_m"]


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def write(path, rows, columns=None):
    with path.open("w") as file:
        table = csv.DictWriter(file, columns or list(rows[0]), extrasaction="ignore")
        table.writeheader()
        table.writerows(rows)
    return path


def flown_folder(folder, flown):
    write_flight(flown, folder)
    write_solution(solve(folder, flown.formation), flown.formation, folder / "estimates.csv", None, None)
    return folder


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    return flown_folder(tmp_path_factory.mktemp("paper"), scenario("paper", epochs=20))


@pytest.fixture(scope="module")
def s_band(tmp_path_factory):
    flown = load_scenario(DATA / "designs/20.toml").changed({"epochs": 15})
    return flown_folder(tmp_path_factory.mktemp("s-band"), flown)


def users_table(paper, path, sigma_m=0.01, keep=lambda row: True):
    """The truth, with B 3 cm further along x; and only positions and their sigmas."""
    rows = [row for row in rows_of(paper / "truth.csv") if keep(row)]
    for row in rows:
        row["x_m"] = float(row["x_m"]) + 0.03 * (row["craft"] == "B")
        row |= {f"sigma_{axis}": sigma_m for axis in POSITION}
    return write(path, rows, ["time_s", "craft", *POSITION, *(f"sigma_{axis}" for axis in POSITION)])


def test_an_error_splits_into_distance_and_bearing():
    formation = scenario("pair").formation
    true, estimated = (
        Poses.of(("A", "B"), [Estimate.of(formation, 0, ["fixed", "float"], position_m=[[0, 0, 0], place_m])])
        for place_m in ([600, 800, 0], 1000.5 * np.array([0.6 * np.cos(0.01), 0.8 * np.cos(0.01), np.sin(0.01)]))
    )
    (score := Score()).add(errors_of(formation, estimated, true))
    assert [score.rms_error("float", key) for key in ("distance_m", "bearing_rad")] == pytest.approx([0.5, 0.01])
    assert np.isnan([score.rms_error("fixed", "distance_m"), score.rms_ratio("float", "distance_m")]).all()


def test_a_score_from_an_older_journal_joins_in():
    (total := Score()).merge(Score(1, 0, {"fixed": 1}, sums={"fixed/position_m": [4.0, 36.0, 16.0]}))
    assert (total.rms_error("fixed", "position_m"), total.rms_ratio("fixed", "position_m")) == (3, 2)


def test_solve_writes_the_distances_and_a_sorted_table_keeps_them(aff, paper, tmp_path):
    assert aff("solve", paper, "--out", tmp_path / "e.csv", "--distances", tmp_path / "d.csv")[0] == 0
    rows, true_m = rows_of(tmp_path / "d.csv"), read_poses(paper / "truth.csv").fields["position_m"]
    assert list(rows[0]) == ["time_s", "craft", "other", "distance_m", "sigma_m"]
    distance_m, sigma_m = (np.array([float(row[key]) for row in rows]) for key in ("distance_m", "sigma_m"))
    assert (np.abs(distance_m - np.concatenate([pdist(each) for each in true_m])) < 4 * sigma_m).all()
    assert sigma_m[-3:].max() < 0.002
    backwards = read_poses(write(tmp_path / "sorted.csv", rows_of(tmp_path / "e.csv")[::-1]))
    assert (backwards.names, backwards.fields["distance_sigma_m"][-1, 0, 1]) == (("C", "B", "A"), sigma_m[-1])


def test_orbit_axes_have_true_sigmas_or_say_that_they_have_none(tmp_path):
    # The radial axis is (1, 1, 0) ÷ √2 and the track (−1, 1, 0) ÷ √2. The covariance is 1 m, 1 mm and 2 m along them.
    formation, turn = scenario("cubesats").formation, Rotation.from_euler("z", 45, degrees=True).as_matrix()
    covariance_m2 = [np.zeros((3, 3)), turn @ np.diag([1, 1e-6, 4]) @ turn.T]
    estimate = Estimate.of(
        formation, 0, "float", position_m=[[0, 0, 0], [-70, 70, 0]], position_covariance_m2=covariance_m2
    )
    estimate.orbit = np.array([[5e6, 5e6, 0], [-5e3, 5e3, 0]])
    with PoseWriter(tmp_path / "e.csv", formation.names, estimates=True) as table:
        table.write(Poses.of(formation.names, [estimate]))
    rows = rows_of(tmp_path / "e.csv")
    written_m = [float(rows[1][f"sigma_{axis}_m"]) for axis in ("radial", "along_track", "cross_track")]
    band_mm = Review(tmp_path / "e.csv", None, None).history.series["Position error in orbit axes/band"][0, 1]
    assert (written_m, band_mm) == (pytest.approx([1, 1e-3, 2]), pytest.approx([3000, 3, 6000]))
    older = write(tmp_path / "older.csv", rows, [column for column in rows[0] if "correlation" not in column])
    review = Review(older, None, older)
    assert not review.history.has("Position error in orbit axes", "band")
    assert "since these estimates hold no covariance" in report_html(review, [])


@pytest.mark.parametrize("count", [2, 3, 5])
@pytest.mark.parametrize("orbit_axes", [None, np.eye(3)[[2, 0, 1]]])
def test_a_flat_formation_is_never_drawn_edge_on(count, orbit_axes):
    random = np.random.default_rng(count)
    for turn in Rotation.random(30, rng=random):
        position_m = turn.apply(random.normal(size=(count, 3)) * [100, 100, 0])
        axes = plane_of(list("ABCDE"), position_m, orbit_axes).axes
        assert axes @ axes.T == pytest.approx(np.eye(2))
        assert (pdist(position_m @ axes.T) > 0.85 * pdist(position_m)).all()


def test_the_usual_planes_keep_their_axes():
    flat_m = np.array([[0.0, 0, 0], [1000, 0, 0], [500, 900, 0]])
    assert plane_of(list("ABC"), flat_m).labels == ("x", "y")
    assert plane_of(list("AB"), flat_m[:2], np.eye(3)[[1, 0, 2]]).labels == ("along-track", "radial")


def verdict(source, *required, truth=None):
    """Whose the limits are, the heading's colour, and the measures that fail."""
    review = Review(source, None, truth)
    whose, results = judged(review, [Requirement.parse(text) for text in required])
    return whose, headline(review, results, whose)[1], [r.requirement.split()[0] for r in results if r.fails]


def test_a_sound_coarse_design_is_no_failure_by_the_papers_limits(aff, s_band, tmp_path):
    status, said, _ = aff("report", s_band, "--out", tmp_path / "r.html", "--junit", tmp_path / "j.xml")
    assert (status, "outside the paper's limits" in said, "FAIL" in said) == (0, True, False)
    assert "<h1 class='open'>" in (tmp_path / "r.html").read_text()
    cases = ElementTree.parse(tmp_path / "j.xml").findall("testsuite/testcase")
    assert {part.tag for case in cases for part in case} == {"skipped", "system-out"}
    score = Review(s_band, None, None).score
    assert (score.meets_mission, score_view(score).renderables[1].style) == (False, "yellow")


def test_a_scenarios_own_limits_come_before_the_papers(s_band, tmp_path):
    own = shutil.copytree(s_band, tmp_path / "own")
    text = (own / "scenario.toml").read_text().replace("require = []", "")
    (own / "scenario.toml").write_text(f'require = ["position_m=1e-5", "distance_m=1", "latency_s=1"]\n{text}')
    assert verdict(own) == ("the scenario's", "bad", ["position_m"])
    assert verdict(own, "distance_m=1") == ("your", "good", [])


def test_errors_beyond_their_sigmas_fail_whatever_the_limits(aff, s_band, tmp_path):
    rows = rows_of(s_band / "truth.csv")
    rows[-1]["z_m"] = float(rows[-1]["z_m"]) + 10
    _, style, failed = verdict(s_band, truth=(truth := write(tmp_path / "t.csv", rows)))
    assert (style, {"unprotected", "worst_sigmas"} <= set(failed)) == ("bad", True)
    status, said, _ = aff("report", s_band, "--truth", truth, "--require", "fix_s=100", "--out", tmp_path / "r.html")
    assert (status, "Verdict: FAIL" in said) == (0, True)  # only the limits that were asked for set the status


def test_a_report_of_positions_alone_says_what_it_cannot_judge(aff, paper, tmp_path):
    mine = users_table(paper, tmp_path / "mine.csv")
    said = aff("report", mine, "--truth", paper, "--out", tmp_path / "r.html")[1]
    assert ("Verdict: not judged" in said, "give no modes, attitude, clocks" in said) == (True, True)
    assert verdict(mine, "unprotected=0", truth=paper) == ("your", "bad", ["unprotected"])


def compared(aff, *arguments):
    status, output, error = aff("compare", *arguments, "--json")
    assert status == 0, error
    return json.loads(output)


@pytest.mark.parametrize("with_origin", [True, False])
def test_a_users_table_is_compared_on_the_epochs_that_it_shares(aff, paper, tmp_path, with_origin):
    def keep(row):
        return float(row["time_s"]) >= 15 and (with_origin or row["craft"] != "A")

    result = compared(aff, paper, users_table(paper, tmp_path / "mine.csv", keep=keep))
    ours, theirs = result["sources"]
    assert (result["shared_epochs"], ours["epochs"], theirs["epochs"]) == (5, 20, 5)
    # Three coordinates are free in the array frame, and one of them is 3 cm off.
    assert theirs["shared"]["position_m"] == pytest.approx({"rms": 0.03 / 3**0.5, "sigma": 0.01, "ratio": 3**0.5})
    assert [theirs["shared"]["attitude_rad"]["rms"], theirs["unprotected"], theirs["fix_s"]] == [None] * 3
    tables = (rows_of(paper / name)[45:] for name in ("estimates.csv", "truth.csv"))
    off_m = [[float(e[key]) - float(t[key]) for key in POSITION] for e, t in zip(*tables, strict=True)]
    assert ours["shared"]["position_m"]["rms"] == pytest.approx((np.square(off_m).sum() / 15) ** 0.5)
    assert {"attitude", "protection levels"} < set(theirs["lacks"])


@pytest.mark.parametrize(("sigma_m", "faults", "worst"), [(0.001, 1, 30), (0, 0, None), ("", 0, None)])
def test_false_or_missing_sigmas_hide_no_error(aff, paper, tmp_path, sigma_m, faults, worst):
    theirs = compared(aff, paper, users_table(paper, tmp_path / "mine.csv", sigma_m))["sources"][1]
    assert (len(theirs["faults"]), theirs["worst_sigmas"]) == (faults, pytest.approx(worst))
    assert theirs["shared"]["position_m"]["rms"] == pytest.approx(0.03 / 3**0.5)


def test_sources_with_no_epoch_in_common_are_said_to_be_unlike(aff, paper, tmp_path):
    halves = [
        users_table(paper, tmp_path / f"{k}.csv", keep=lambda row, k=k: float(row["time_s"]) % 2 == k) for k in (0, 1)
    ]
    result = compared(aff, *halves, "--truth", paper / "truth.csv")
    assert (result["shared_epochs"], "not alike" in result["notes"][-1]) == (0, True)
    assert result["sources"][1]["shared"]["position_m"]["rms"] == pytest.approx(0.03 / 3**0.5)


def test_other_flights_and_craft_are_refused(aff, paper, s_band, tmp_path):
    write_flight(scenario("paper", epochs=2, seed=99), other := tmp_path / "other")
    rows = rows_of(paper / "estimates.csv")
    late = write(tmp_path / "late.csv", [row | {"time_s": float(row["time_s"]) + 1e3} for row in rows])
    km = write(tmp_path / "km.csv", [row | {key: float(row[key]) / 1e3 for key in POSITION} for row in rows])
    for arguments, cause in (
        ([paper, other], "different flights: their true clocks differ"),
        ([paper / "estimates.csv", other], "its clocks are typically"),
        ([paper, s_band], "different craft: A, B, C, and A, B"),
        ([paper, s_band / "estimates.csv"], "different craft"),
        ([paper, late], "shares no time_s"),
        ([paper, km], "its positions are typically"),
        ([paper, paper / "observations.csv"], "`aff solve` makes estimates"),
        ([late, km], "give --truth"),
        ([paper], "two sources"),
    ):
        status, _, error = aff("compare", *arguments)
        assert (status, cause in error) == (2, True), error


def test_an_old_recording_is_compared_and_names_stay_text(aff, tmp_path):
    named = shutil.copy(RECORDING / "estimates.csv", tmp_path / "<img src=x>[red].csv")
    status, said, _ = aff("compare", RECORDING, named, "--out", tmp_path / "c.html")
    assert (status, "<img src=x>[red].csv gives no distance sigmas" in said) == (0, True)
    assert "<img src=x>" not in (tmp_path / "c.html").read_text()


@pytest.mark.campaign
def test_errors_in_orbit_axes_match_their_sigmas():
    ratios = []
    for flown in (drawn(seed).changed({"epochs": 60}) for seed in range(200)):
        if flown.formation.orbit is not None:
            poses = Poses.of(flown.formation.names, (flight := fly(flown)).estimates).fields
            axes = orbit_axes(poses["orbit"])
            sigma_m = sigmas_along(axes, poses["position_sigma_m"], poses["position_correlation"])
            ratios.append(np.matvec(axes, flight.errors.error["position_m"])[:, 1] / sigma_m[:, 1])
    print(len(ratios), "designs:", rms := np.sqrt(np.nanmean(np.square(ratios), axis=(0, 1))))
    assert ((rms > 0.5) & (rms < 1.2)).all()


@pytest.mark.parametrize(("name", "wrong"), [("orbiting", 1), ("nodding", 0)])
def test_a_swung_bearing_is_a_wrong_fix_where_a_tracker_holds_the_attitude(name, wrong):
    flight = fly(scenario(name, epochs=25))
    flight.estimates[-1].position_m[2] += [0, 0, 5]  # 5 mrad, which a cycle's slip gives
    formation = flight.scenario.formation
    estimated, true = (Poses.of(formation.names, rows) for rows in (flight.estimates, flight.truths))
    assert errors_of(formation, estimated, true).wrong_fix.sum() == wrong


@pytest.mark.parametrize(("sigma_m", "wrong"), [(0.1, 1), (3.0, 0)])
def test_with_no_correlations_a_bearing_is_judged_by_the_sigmas_that_there_are(sigma_m, wrong):
    flight = fly(scenario("orbiting", epochs=25))
    formation = flight.scenario.formation
    estimated, true = (Poses.of(formation.names, rows) for rows in (flight.estimates, flight.truths))
    estimated.fields["position_correlation"][:] = np.nan
    estimated.fields["position_m"][-1, 2, 2] += 5
    estimated.fields["position_sigma_m"][-1, 2] = sigma_m
    assert errors_of(formation, estimated, true).wrong_fix.sum() == wrong
