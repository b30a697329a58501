"""The first craft's orbit as an estimate."""

import numpy as np
import pytest

from aff_ground import Flight, batch, covariance, fly
from aff_ground.studies.covariance import trajectory_of
from aff_onboard import Mode, load_formation, make_estimator
from aff_onboard.epoch import ORBIT_POSITION
from aff_onboard.estimation.model import gravity, orbit_error
from aff_onboard.live import checkpoint
from aff_onboard.orbit import Orbit
from benchmarks import aids, long_orbits
from simulator import World, load_scenario
from simulator.motion.gravity import Gravity
from tests.support import DATA, ORBIT, assert_never_confidently_wrong, fly_spoiled, outside_data, sized

PAIR = aids.scenario_of("clean", 3)
NAVIGATION = {"position_sigma_m": 10, "velocity_sigma_m_s": 0.1}
DAY_NS = 86400 * 10**9


def orbit_errors_m(flight):
    pairs = zip(flight.estimates, flight.truths, strict=True)
    return np.array([np.linalg.norm(estimate.orbit[0] - truth.orbit[0]) for estimate, truth in pairs])


@pytest.mark.parametrize("days", [0.3, -2])
def test_an_old_orbit_is_flown_to_within_what_its_age_allows_for(days):
    orbit = Orbit(**ORBIT)
    ours = gravity.ReferenceOrbit(orbit).at(round(days * DAY_NS)).reshape(2, 3)
    theirs = Gravity(orbit).coast(np.array([orbit.position_m, orbit.velocity_m_s]), np.array([days * 86400]))[0]
    sigma = np.linalg.norm(orbit_error.aged(orbit.body, ours, days * 86400, (1.0, 1e-3)), axis=1)
    assert (np.abs(orbit_error.error_between(ours, theirs)) < sigma).all()


def test_no_age_takes_more_steps_than_a_day(monkeypatch):
    steps, step = [], gravity._changes
    monkeypatch.setattr(gravity, "_changes", lambda *given: steps.append(1) or step(*given))
    for days in (0.6, 29, 20_000):
        steps.clear()
        gravity.ReferenceOrbit(Orbit(**ORBIT)).at(round(days * DAY_NS))
        assert len(steps) < 2000


def test_an_error_along_the_track_stays_on_it():
    circle = np.array([[7e6, 0, 0], [0, 7500, 0]])
    quarter_on = orbit_error.corrected(circle, np.array([0, 7e6 * np.pi / 2, 0, 0, 0, 0]))
    assert quarter_on == pytest.approx(np.array([[0, 7e6, 0], [-7500, 0, 0]]), abs=1e-6)
    assert orbit_error.error_between(circle, quarter_on) == pytest.approx([0, 7e6 * np.pi / 2, 0, 0, 0, 0], abs=1e-6)


def test_the_radio_finds_an_orbit_that_is_far_off():
    flight = fly(
        PAIR.changed(
            {
                "epochs": 60,
                "formation.orbit.position_sigma_m": 2e6,
                "errors.orbit_position_sigma_m": 0,
                "errors.orbit_velocity_sigma_m_s": 0,
                "errors.orbit_late_s": 300,
            }
        )
    )
    assert_never_confidently_wrong(flight.score)
    assert orbit_errors_m(flight)[-1] < orbit_errors_m(flight)[0] / 10


def test_an_orbit_on_another_time_scale_is_named_and_ends_nothing():
    formation = PAIR.changed({"formation.orbit.time_ns": -20_000 * DAY_NS}).formation
    estimate = make_estimator(formation).step(next(iter(World(PAIR)))[1])
    assert [(w.key, "20000 days" in w.cause) for w in estimate.warnings] == [("orbit", True)]
    assert Mode.NONE not in estimate.modes


@pytest.mark.parametrize("craft", "AB")
def test_a_navigation_fix_takes_the_place_of_a_wrong_orbit(craft):
    changes = {f"formation.craft.{craft}.navigation": NAVIGATION, f"craft.{craft}.navigation_every": 10}
    flight = fly(PAIR.changed(changes | {"epochs": 25, "errors.orbit_late_s": 900}))
    assert_never_confidently_wrong(flight.score)
    assert orbit_errors_m(flight).max() < 60
    assert not flight.estimates[-1].warnings


@pytest.mark.parametrize(
    ("factor", "words"), [(1.1, "navigation: left out"), (1e-3, "inside the Earth"), (0, "inside")]
)
def test_one_wrong_fix_is_left_out(factor, words):
    def spoil(k, epoch, estimator):
        epoch.others[ORBIT_POSITION] *= factor if k == 10 else 1

    flight = fly_spoiled(PAIR.changed({"epochs": 13, "formation.craft.A.navigation": NAVIGATION}), spoil)
    assert [words in event.cause for event in flight.estimates[10].events] == [True]
    assert orbit_errors_m(flight).max() < 60


def test_the_first_crafts_thrust_moves_its_orbit():
    move = {"craft.A.moves": [{"at_s": 5, "duration_s": 60, "by_m": [0, 30, 0]}], "craft.A.thrust_n": 100}
    flight = fly(PAIR.changed(move | {"epochs": 35, "formation.orbit.position_sigma_m": 0.01}))
    assert orbit_errors_m(flight)[-1] < 2  # of the 14 m that it has moved


def test_smoother_and_covariance_allow_for_the_orbit_as_the_filter_does():
    flown = PAIR.changed({"epochs": 40, "errors.orbit_late_s": 3})
    (truths, epochs), last = zip(*World(flown), strict=True), fly(flown).estimates[-1]
    smoothed = batch(epochs, flown.formation)
    assert Flight(flown, truths, smoothed).score.worst_sigmas < 4
    for other in (smoothed[-1], covariance(trajectory_of(flown), flown.formation).estimates[-1]):
        assert other.position_sigma_m == pytest.approx(last.position_sigma_m, rel=0.15)
        assert other.velocity_sigma_m_s == pytest.approx(last.velocity_sigma_m_s, rel=0.3)


def test_real_forces_and_an_orbit_eleven_hours_old():
    flight = fly(load_scenario(outside_data("measured") / "grace-fo/stale/scenario.toml").changed({"epochs": 400}))
    assert flight.score.worst_sigmas < 5
    assert not any(estimate.warnings for estimate in flight.estimates)


@sized("days", 0.1, 40)
def test_days_of_flight_with_a_fix_each_hour(days):
    flight = fly(long_orbits.days_in_low_orbit(days, seed=0))
    assert_never_confidently_wrong(flight.score)
    assert orbit_errors_m(flight).max() < 3000


def test_a_pair_round_the_moon():
    flight = fly(long_orbits.round_the_moon(60, seed=0))
    assert_never_confidently_wrong(flight.score)
    assert {event.kind for event in flight.events} == {"acquired", "fix"}


def test_a_checkpoint_from_before_the_orbit_was_estimated_still_opens():
    folder = DATA / "format-1-orbit"
    estimator = make_estimator(load_formation(folder / "formation.toml"))
    checkpoint.restore(estimator, "A", folder / "A.checkpoint")
    flown = load_scenario("orbiting").changed({"epochs": 70, "errors.range_sigma_m": 0.03})
    truths, epochs = zip(*list(World(flown))[50:], strict=True)
    flight = Flight(flown, truths, [estimator.step(epoch) for epoch in epochs])
    assert_never_confidently_wrong(flight.score)
    assert flight.estimates[0].modes == [Mode.FIXED] * 3
    assert [warning.key for warning in flight.estimates[-1].warnings] == ["signal.range_sigma_m"]
