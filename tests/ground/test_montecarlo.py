import json
import signal

import numpy as np
import pytest
from distributed import LocalCluster

from aff_ground import fly, montecarlo
from aff_ground.studies.montecarlo import rate_bound
from aff_ground.studies.stanford import EDGES
from benchmarks import integrity
from tests.support import scenario

SHORT = scenario("paper", epochs=16)
SWEEP = {"formation.signal.range_sigma_m": [0.01, 0.02]}


@pytest.mark.slow
def test_every_way_of_running_gives_the_same_results():
    here = montecarlo(SHORT, 4, SWEEP, workers=1)
    assert montecarlo(SHORT, 4, SWEEP, workers=2) == here
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        assert montecarlo(SHORT, 4, SWEEP, scheduler=cluster.scheduler_address) == here
    (alone,) = montecarlo(SHORT.changed({"formation.signal.range_sigma_m": 0.02}), range(3, 4), workers=1)
    assert alone.scores[3] == here[1].scores[3]
    sharp, blunt = (case.summary()["modes"]["range"]["position_m"]["rms"] for case in here)
    assert blunt == pytest.approx(2 * sharp, rel=0.05)


def test_an_interrupted_campaign_resumes(tmp_path):
    journal, counts = tmp_path / "runs.jsonl", []

    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        montecarlo(SHORT, 6, journal=journal, workers=2, on_progress=interrupt)
    journal.write_text(journal.read_text()[:-20])  # and its last line was cut
    resumed = montecarlo(SHORT, 6, journal=journal, workers=1, on_progress=lambda done, total: counts.append(done))
    assert counts == [2, 3, 4, 5, 6]
    assert resumed == montecarlo(SHORT, 6, workers=1)


def test_the_command_prints_json_and_refuses_a_bad_sweep(aff, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    status, output, _ = aff("montecarlo", "--seeds", 2, "--epochs", 5, "--workers", 1, "--json")
    assert (status, json.loads(output)[0]["never_fixed"], json.loads(output)[0]["fix_s"]["median"]) == (0, 2, None)
    status, _, error = aff("montecarlo", "--sweep", "errors.range_sigma=1,2")
    assert (status, "did you mean 'range_sigma_m'?" in error) == (2, True)


def test_the_stanford_counts_are_a_histogram_of_the_flights():
    overconfident = SHORT.changed({"errors.range_bias_sigma_m": 0.03})
    (case,) = montecarlo(overconfident, 2, workers=1)
    flights = [fly(overconfident.changed({"seed": seed})) for seed in range(2)]
    pairs = [pair for flight in flights for pair in zip(flight.estimates, flight.truths, strict=True)]
    error_m = np.ravel([np.linalg.norm(ours.position_m - true.position_m, axis=1)[1:] for ours, true in pairs])
    level_m = np.ravel([ours.position_protection_m[1:] for ours, _ in pairs])  # A is the origin
    assert np.array_equal(case.stanford.grid("position_m"), np.histogram2d(level_m, error_m, [EDGES, EDGES])[0])
    assert case.stanford.beyond["position_m"] == (error_m > level_m).sum() > 0
    assert case.summary()["unprotected_seeds"] == [seed for seed in range(2) if flights[seed].score.unprotected]


def test_the_campaign_over_designs_resumes(capsys, monkeypatch, tmp_path):
    seeds = []

    def short(seed):
        seeds.append(seed)
        return fly(SHORT.changed({"seed": seed}))

    monkeypatch.setitem(integrity.CAMPAIGNS, "designs", short)
    integrity.main("designs", 2, 0, 1, journal := str(tmp_path / "runs.jsonl"))
    capsys.readouterr()
    assert integrity.main("designs", 2, 1, 1, journal) == 0
    resumed = capsys.readouterr().out
    assert seeds == [0, 1, 2]
    integrity.main("designs", 2, 1, 1)
    assert capsys.readouterr().out == resumed


def test_a_journal_with_no_stanford_counts_resumes(tmp_path):
    (whole,) = montecarlo(SHORT, 2, journal=(journal := tmp_path / "runs.jsonl"), workers=1)
    header, first, _ = journal.read_text().splitlines()
    del (old := json.loads(first))["score"]["stanford"]
    journal.write_text(f"{header}\n{json.dumps(old)}\n")
    (resumed,) = montecarlo(SHORT, 2, journal=journal, workers=1)
    assert (resumed.scores, resumed.stanford.runs) == (whole.scores, 1)


def test_the_diagram_replaces_only_a_diagram(aff, monkeypatch, tmp_path):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    command = ["montecarlo", "--seeds", 1, "--epochs", 3, "--workers", 1, "--stanford", picture := tmp_path / "s.png"]
    assert "beyond a protection level in 0 runs" in aff(*command)[1]
    assert (aff(*command)[0], picture.read_bytes()[:4]) == (0, b"\x89PNG")
    picture.write_bytes(b"\x89PNG of my own")
    assert (aff(*command)[0], picture.read_bytes()) == (2, b"\x89PNG of my own")


def test_the_confidence_bound_is_clopper_pearsons():
    assert rate_bound(0, 1000) == pytest.approx(1 - 0.05 ** (1 / 1000))
    assert rate_bound(1, 10) == pytest.approx(0.3942, abs=1e-4)
