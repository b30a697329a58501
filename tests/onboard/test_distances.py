"""Distances and their sigmas: against sampled errors, against the truth, and through a message."""

import msgpack
import numpy as np
import pytest

from aff_ground import fly
from aff_ground.offline.scoring import Score
from aff_onboard import Channels, Estimate, InputError
from aff_onboard.messages import BadPacket, decode_estimate, estimate_body
from benchmarks.drawing import drawn
from simulator import load_scenario
from tests.support import DATA, scenario

FORMATION = scenario("paper").formation
PLACES_M = np.array([[0.0, 0, 0], [300, 400, 0], [0, 400, 300]])
ROOT_M = np.random.default_rng(0).normal(scale=0.01, size=(9, 4)) * (np.arange(9) > 2)[:, None]


def sent(estimate):
    return msgpack.unpackb(msgpack.packb({"time_ns": 0} | estimate_body(FORMATION.names, estimate)))


def test_a_joint_covariance_gives_the_scatter_of_sampled_distances():
    estimate = Estimate.of(FORMATION, 0, "float", position_m=PLACES_M, position_covariance_m2=ROOT_M @ ROOT_M.T)
    drawn_m = PLACES_M + (np.random.default_rng(1).normal(size=(40_000, 4)) @ ROOT_M.T).reshape(-1, 3, 3)
    body = sent(estimate)
    assert [(entry["craft"], entry["other"]) for entry in body["distances"]] == [("A", "B"), ("A", "C"), ("B", "C")]
    assert [entry["distance_m"] for entry in body["distances"]] == pytest.approx([500, 500, 300 * 2**0.5])
    scatter_m = [np.linalg.norm(drawn_m[:, i] - drawn_m[:, j], axis=1).std() for i, j in ((0, 1), (0, 2), (1, 2))]
    assert [entry["sigma_m"] for entry in body["distances"]] == pytest.approx(scatter_m, rel=0.02)
    assert body["states"]["C"]["position_sigma_m"] == pytest.approx(drawn_m[:, 2].std(axis=0), rel=0.02)
    sampled = np.corrcoef(drawn_m[:, 2].T)[[0, 0, 1], [1, 2, 2]]
    assert body["states"]["C"]["position_correlation"] == pytest.approx(sampled, abs=0.02)
    again = sent(decode_estimate(Channels(FORMATION), body))
    assert again["distances"] == body["distances"]
    assert again["states"]["C"]["position_correlation"] == pytest.approx(sampled, abs=0.02)


@pytest.mark.parametrize(
    ("given", "modes", "sigmas_m"),
    [
        ({"position_sigma_m": 0.1}, "float", [None] * 3),
        ({"distance_sigma_m": 0.2}, "float", [0.2] * 3),
        ({"distance_sigma_m": 0.2}, ["float", "none", "float"], [None, 0.2, None]),
        ({"position_covariance_m2": np.multiply.outer([0, 4, 9], np.eye(3))}, "float", [2, 3, None]),
    ],
)
def test_no_sigma_is_made_up(given, modes, sigmas_m):
    entries = sent(Estimate.of(FORMATION, 0, modes, position_m=PLACES_M, **given))["distances"]
    assert [entry["sigma_m"] for entry in entries] == sigmas_m
    assert [entry["distance_m"] for entry in entries[:2]] == [500 if modes == "float" else None, 500]


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [(np.eye(3), "has the shape"), (np.triu(np.ones((9, 9))), "root"), (-np.eye(9), "positive")],
)
def test_what_is_no_covariance_is_refused(covariance, cause):
    with pytest.raises(InputError, match=cause):
        Estimate.of(FORMATION, 0, "float", position_m=PLACES_M, position_covariance_m2=covariance)


def test_an_outside_filter_need_send_only_positions():
    states = {
        name: {"mode": "range", "position_m": place_m, "quaternion_xyzw": None}
        for name, place_m in zip("ABC", PLACES_M.tolist(), strict=True)
    }
    distance_m, sigma_m = decode_estimate(Channels(FORMATION), {"time_ns": 0, "states": states}).distances_m()
    assert (distance_m[0].tolist(), np.isnan(sigma_m).all()) == ([0, 500, 500], True)
    with pytest.raises(BadPacket):
        decode_estimate(Channels(FORMATION), {"time_ns": 0, "states": states, "distances": [{"craft": "Z"}]})


@pytest.mark.parametrize(("name", "estimator"), [("paper", "coupled"), ("paper", "rtg"), ("orbiting", "coupled")])
def test_each_pairs_errors_match_its_sigma(name, estimator):
    flown = scenario(name, epochs=1)
    ratios = [fly(flown.changed({"seed": seed}), estimator).errors.ratio("distance_m")[0] for seed in range(40)]
    assert np.sqrt(np.mean(np.square(ratios), axis=0))[[1, 2, 2], [0, 0, 1]] == pytest.approx([1] * 3, abs=0.35)


def test_a_distance_stays_sharp_and_true_while_the_bearing_is_loose():
    flown, total = load_scenario(DATA / "designs/45.toml"), Score()  # 60 km apart, and still
    for seed in range(24):
        total.merge(fly(flown.changed({"seed": seed, "epochs": 4})).score)
    assert total.rms_error(None, "position_m") > 100
    assert total.rms_error(None, "distance_m") < flown.formation.signal.range_sigma_m
    assert 0.6 < total.rms_ratio(None, "distance_m") < 1.4


@pytest.mark.campaign
def test_distances_over_drawn_designs():
    total = Score()
    for seed in range(200):
        total.merge(fly(drawn(seed).changed({"epochs": 80})).score)
    for key in ("distance_m", "bearing_rad"):
        ratios = {mode: round(total.rms_ratio(mode, key), 2) for mode in ("range", "float", "fixed")}
        print(key, ratios)
        assert all(0.7 < ratio < 1.15 for ratio in ratios.values())
    print(f"worst distance: {total.worst_distance_sigmas:.1f} sigma")
    assert total.worst_distance_sigmas < 6
