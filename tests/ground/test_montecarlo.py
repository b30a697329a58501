import json
import signal

import pytest
from distributed import LocalCluster

from aff_ground import montecarlo
from aff_ground.studies.montecarlo import rate_bound
from tests.support import scenario

SHORT = scenario("paper", epochs=16)
SWEEP = {"formation.signal.range_sigma_m": [0.01, 0.02]}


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


def test_the_confidence_bound_is_clopper_pearsons():
    assert rate_bound(0, 1000) == pytest.approx(1 - 0.05 ** (1 / 1000))
    assert rate_bound(1, 10) == pytest.approx(0.3942, abs=1e-4)
