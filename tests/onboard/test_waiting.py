import itertools
import re

import numpy as np
import pytest

from aff_ground import fly
from aff_onboard import Mode, make_estimator
from aff_onboard.estimation.algebra.lattice import Lattice
from aff_onboard.estimation.integers.resolution import Resolver
from aff_onboard.estimation.snapshot import restore_snapshot, take_snapshot
from aff_onboard.estimation.waiting import wording
from aff_onboard.estimation.waiting.forecast import Forecast
from simulator import World
from tests.support import scenario

BOTH = pytest.mark.parametrize("name", ["coupled", "rtg"])


def texts(flown, name="coupled", spoil=lambda k, epoch: None, craft=0):
    """One craft's, at each epoch."""
    estimator, found = make_estimator(flown.formation, name), []
    for k, (_, epoch) in enumerate(World(flown)):
        spoil(k, epoch)
        estimate = estimator.step(epoch)
        waiting = [c for c, mode in enumerate(estimate.modes) if mode in (Mode.RANGE, Mode.FLOAT)]
        assert [c for c, text in estimate.waiting_for.items() if text] == waiting
        found.append(estimate.waiting_for.get(craft))
    return found


def forecast_s(text):
    number, unit = re.search(r"about (\d+) (s|min) more", text).groups()
    return int(number) * (60 if unit == "min" else 1)


def test_the_shortfall_is_the_factor_that_brings_the_risk_within_bounds():
    root = np.random.default_rng(0).normal(size=(6, 6))
    factor = Lattice(covariance := root @ root.T).shortfall(1e-6)
    assert Lattice(covariance / factor**2).risk <= 1e-6 < Lattice(covariance / (0.99 * factor) ** 2).risk


@pytest.mark.parametrize("power", [0.5, 1.5])
def test_a_power_of_time_is_forecast_in_steps_that_only_fall(power):
    forecast, steps_s = Forecast(), []
    for age_s in range(1, 900):
        forecast.count_epoch(1.0)
        if forecast.is_due:
            forecast.add((1000 / age_s) ** power, has_floor=False)
        if age_s > 60:
            steps_s.append(forecast.step_s)
            assert 0.5 < forecast.step_s / (1000 - age_s) < 2
    assert steps_s == sorted(steps_s, reverse=True)


def test_still_craft_are_told_about_how_long_it_takes():
    said = texts(scenario("still", epochs=150))
    fix = said.index(None)
    assert all(1 / 3 < forecast_s(said[k]) / (fix - k) < 3 for k in (20, 40, 60, 80))
    assert len(list(itertools.groupby(said[10:fix]))) <= 8


@BOTH
def test_it_is_worked_out_only_now_and_then_and_never_once_fixed(name, monkeypatch):
    calls, real, epochs = [], Resolver.shortfalls, []
    monkeypatch.setattr(Resolver, "shortfalls", lambda *given: calls.append(epochs[-1]) or real(*given))
    said = texts(scenario("paper", epochs=40), name, lambda k, _: epochs.append(k))
    assert said[-1] is None
    assert len(set(calls)) <= 2 + said.index(None) / 2
    assert max(calls) < 35


@BOTH
def test_a_floor_under_averaging_needs_turning(name):
    said = texts(scenario("still", epochs=70, formation__signal__range_bias_sigma_m=0.005), name)
    assert said[-1].endswith("(signal.range_bias_sigma_m) put a floor under averaging; it needs turning")


@pytest.mark.parametrize(("name", "text"), [("coupled", wording.FREE_BIASES), ("rtg", wording.NEVER_WITH_FREE_BIASES)])
def test_free_line_biases(name, text):
    assert texts(scenario("still", epochs=8, formation__signal__line_bias_sigma_m=0.01), name)[-1] == text


@pytest.mark.parametrize(("receivers", "text"), [([], wording.NO_RECEIVERS), ([[0.5, 0, 0]], wording.ONE_RECEIVER)])
def test_a_craft_with_no_integers_of_its_own(receivers, text):
    known = {"formation__craft__A__known": {"clock_m": 0}, "formation__craft__B__known": {"clock_m": 0}}
    flown = scenario("pair", epochs=4, formation__craft__B__receivers=receivers, **known)
    assert texts(flown, craft=1)[-1] == text


@BOTH
@pytest.mark.parametrize(
    ("key", "channels", "value", "words"),
    [
        ("phase_cycles", slice(None), np.nan, wording.NO_PHASE),
        ("lock_lost", slice(None), True, wording.LOSING_LOCK),
        ("phase_cycles", [1, 2, 4, 5], np.nan, "B.1>A.2, B.1>A.3, C.1>A.2 and 1 more, and the rest are not enough"),
        ("phase_cycles", [1], np.nan, "(no phase is measured on B.1>A.2)"),
    ],
)
def test_what_the_receivers_do_not_give(name, key, channels, value, words):
    def spoil(k, epoch):
        getattr(epoch, key)[channels] = value

    assert words in texts(scenario("still", epochs=6), name, spoil)[-1]


def test_a_slower_craft_keeps_its_words_between_its_own_epochs_and_a_silent_one_does_not():
    def spoil(k, epoch):
        if k % 3 or k > 15:
            epoch.range_m[:6] = epoch.phase_cycles[:6] = np.nan

    said = texts(scenario("still", epochs=26), spoil=spoil)
    assert all("too unsure" in text for text in said[9:18])
    assert said[-1] == wording.NOTHING_MEASURED


def test_a_phase_that_is_half_a_cycle_off_is_named():
    def spoil(k, epoch):
        epoch.phase_cycles[1] += 0.5

    said = texts(scenario("nodding", epochs=20), spoil=spoil)
    assert wording.left_out(["B.1>A.2"]) in said


def test_a_fix_that_is_held_back(monkeypatch):
    monkeypatch.setattr(
        "aff_onboard.estimation.coupled.faults.range_monitor.RangeMonitor.ranges_are_biased", lambda _: True
    )
    assert texts(scenario("paper", epochs=16))[-1] == wording.HELD_BACK


def test_sharp_integers_of_which_no_set_stands_out(monkeypatch):
    monkeypatch.setattr(Resolver, "decide", lambda *_: (None, False))
    assert texts(scenario("paper", epochs=16))[-1] == wording.NO_CANDIDATE


def test_a_state_stored_without_it_still_opens():
    flown = scenario("still", epochs=12)
    epochs, (first, second) = [epoch for _, epoch in World(flown)], (make_estimator(flown.formation) for _ in "12")
    for epoch in epochs[:-1]:
        first.step(epoch)
    restore_snapshot(second, {k: v for k, v in take_snapshot(first).items() if not k.startswith("waiting")})
    assert "too unsure" in second.step(epochs[-1]).waiting_for[0]


def test_a_craft_that_is_withdrawn_waits_for_nothing():
    estimate = fly(scenario("still", epochs=2)).estimates[-1]
    estimate.withdraw(1)
    assert list(estimate.waiting_for) == [0, 2]
