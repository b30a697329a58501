"""What the pages work out: residual statistics, pooling, event marks, and what a report says first."""

import shutil

import numpy as np
import pytest
from scipy.signal import lfilter

from aff_ground.offline.scoring import errors_of
from aff_ground.tables.poses import read_poses
from aff_ground.views.course.history import History
from aff_ground.views.course.markers import MAX_MARKERS, Marker, thinned
from aff_ground.views.course.residuals import ResidualStatistics
from tests.support import DATA, SAMPLES

RECORDING = DATA / "format-1/recording"


def test_residual_statistics_find_a_bias_and_a_correlation_through_gaps_and_batches():
    random = np.random.default_rng(1)
    residual_m = random.normal(size=(20_000, 2, 1))
    residual_m[:, 0] = 5 + lfilter([0.6], [1, -0.8], residual_m[:, 0], axis=0)  # unit variance; 0.8 ** lag
    used = random.random(residual_m.shape) > 0.2
    residual_m[~used] = 1e3
    statistics = ResidualStatistics(1)
    for part in np.split(np.arange(20_000), [1, 8, *range(30, 3000, 30)]):
        statistics.add(residual_m[part], used[part])
    assert statistics.mean_m[:, 0] == pytest.approx([5, 0], abs=0.07)
    assert statistics.rms_m[:, 0] == pytest.approx([26**0.5, 1], abs=0.07)
    assert statistics.autocorrelation(0, 0)[:6] == pytest.approx(0.8 ** np.arange(6), abs=0.04)
    assert np.abs(statistics.autocorrelation(1, 0)[1:]).max() < 0.04
    shares, edges_m = statistics.histogram(0, 0)
    assert shares @ (edges_m[1:] + edges_m[:-1]) / 2 == pytest.approx(5, abs=0.1)


def test_pooling_keeps_a_spike_of_either_sign():
    one = read_poses(RECORDING / "estimates.csv")
    poses = one.at(np.full(5000, one.time_ns[-1]))
    poses.time_ns[:] = np.arange(5000) * 10**9
    poses.fields["clock_m"][:, 1], poses.fields["clock_m"][[777, 4001], 1, 0] = 0, (-7, 3)
    history = History(poses.names, [], rolling=False)
    history.add(poses, errors_of(None, poses, poses), None)
    low, high = history.span("Clock")
    assert (len(low) <= 1500, low[:, 1].min(), high[:, 1].max()) == (True, -7, 3)


def test_a_rare_event_keeps_its_mark_among_common_ones():
    markers = thinned([Marker(float(k), "reset" if k == 4321 else "outlier", "", 1) for k in range(9000)])
    assert (len(markers) <= MAX_MARKERS, sum(marker.events for marker in markers)) == (True, 9000)
    assert Marker(4321.0, "reset", "", 1) in markers


@pytest.mark.slow
def test_a_report_names_its_seed_but_not_that_of_another_formations_scenario(aff, tmp_path):
    run = shutil.copytree(RECORDING, tmp_path / "run")
    lines = [line for line in (run / "scenario.toml").read_text().splitlines() if not line.startswith("seed")]
    (run / "scenario.toml").write_text("\n".join(["seed = 4711", *lines]))
    aff("report", run, "--out", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert all(words in page for words in ("<dd>4711</dd>", "<dd>aff ", "A, B, C (as recorded)", "arcsec &lt;= 60"))
    (run / "scenario.toml").write_text("\n".join([*lines, "[formation.craft.Z]"]))
    aff("report", run, "--out", tmp_path / "other.html")
    assert "<dt>seed" not in (tmp_path / "other.html").read_text()


def test_a_run_that_never_solved_leads_with_why(aff, tmp_path):
    still = SAMPLES / "still"
    header, *rows = (still / "observations.csv").read_text().splitlines()[:100]
    receiver = header.split(",").index("receiver")
    (tmp_path / "o.csv").write_text("\n".join([header, *(row for row in rows if row.split(",")[receiver] == "A")]))
    options = ["--formation", still / "formation.toml", "--truth", still / "truth.csv", "--out", tmp_path / "r.html"]
    _, said, _ = aff("report", tmp_path / "o.csv", *options)
    page = (tmp_path / "r.html").read_text()
    assert "No craft was ever solved</h1><p>At the end: " in page
    assert ("truth" in page, "No craft was ever solved" in said) == (False, True)


def test_a_report_goes_alone_to_standard_output(aff):
    _, page, said = aff("report", RECORDING / "estimates.csv", "--out", "-")
    assert (page[:15], page[-7:], "requirement" in said) == ("<!DOCTYPE html>", "</html>", True)
