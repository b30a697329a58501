import numpy as np
import pytest

from aff_ground import fly
from aff_onboard import InputError, Mode, make_estimator
from benchmarks.layouts import ball
from tests.support import assert_never_confidently_wrong, campaign, fly_spoiled, scenario, sized

FACE = [[0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0.5, -0.5, -0.5]]
AT_ORIGIN = dict.fromkeys(("x_m", "y_m", "z_m", "yaw_rad", "pitch_rad", "roll_rad"), 0)


def assert_flies(flown, seeds=3, estimator="coupled"):
    score, fixes = campaign(flown, seeds, estimator)
    assert_never_confidently_wrong(score)
    assert max(fixes) < np.inf


@pytest.mark.slow
@pytest.mark.parametrize("name", ["known-roll-pair", "array", "flat-floor", "reconfigure"])
@sized("seeds", 2, 4)
def test_the_built_in_formations(name, seeds):
    assert_flies(scenario(name), 1 if name == "reconfigure" else seeds)


@pytest.mark.parametrize("name", ["known-roll-pair", "array", "flat-floor"])
def test_rtg_takes_them_too(name):
    assert_flies(scenario(name, epochs=100 if name == "known-roll-pair" else 40), 1, "rtg")


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 8, 16])
def test_many_craft_out_of_plane(count):
    assert_flies(ball(count).changed({"epochs": 12 if count < 16 else 4}), 1)


@pytest.mark.parametrize("height_m", [0, 5, 20])
def test_a_square_that_is_flat_or_nearly(height_m):
    corners = {"A": (0, 0, 0), "B": (500, 0, 0), "C": (500, 500, 0), "D": (0, 500, height_m)}
    changes = {"epochs": 40}
    for turn, (name, corner) in enumerate(corners.items()):
        changes |= {f"craft.{name}.position_m": corner, f"craft.{name}.attitude_rad": [(0.5 + turn) * np.pi / 2, 0, 0]}
    assert_flies(ball(4).changed(changes), 8)


@pytest.mark.parametrize("place_m", [(30, 4, -3), (1000, 100, 50)])
@sized("seeds", 2, 4)
def test_a_pair_in_the_first_crafts_own_frame(place_m, seeds):
    known = {"formation__craft__A__known": AT_ORIGIN, "formation__craft__B__known": {"y_m": None, "z_m": None}}
    flown = scenario("known-roll-pair", epochs=260, craft__A__nod=None, craft__B__position_m=place_m, **known)
    assert_flies(flown, seeds)


def test_several_transmitters_and_a_craft_with_none():
    two = {f"formation.craft.{name}.transmitters": [[0.5, 0.5, -0.5], [0.3, 0, 0.6]] for name in "ABCD"}
    assert_flies(ball(5).changed({"epochs": 30, "formation.craft.E.transmitters": [], **two}))


def test_known_values_are_reported_with_sigma_zero():
    estimate = fly(scenario("flat-floor", epochs=3)).estimates[-1]
    assert estimate.position_m[:, 2].tolist() == [0.2] * 3
    assert (estimate.position_sigma_m[:, 2] == 0).all()
    assert estimate.attitude_sigma_rad[:, :2] == pytest.approx(0, abs=1e-15)
    assert (estimate.attitude_sigma_rad[:, 2] > 0).all()


def test_ranges_with_no_phase_are_honest_through_a_manoeuvre():
    def spoil(k, epoch, estimator):
        epoch.phase_cycles[:] = np.nan

    move = {"kind": "manoeuvre", "at_s": 40, "duration_s": 6, "craft": "B", "by_m": [3, 0, 0], "by_rad": [0, 0, 0.5]}
    flight = fly_spoiled(scenario("nodding", faults=[move]), spoil)
    assert set(flight.errors.modes.ravel()) == {"range"}
    assert_never_confidently_wrong(flight.score)


def test_a_craft_that_is_absent_at_the_start_joins_later():
    flight = fly(scenario("array", faults=[{"kind": "outage", "craft": "E", "duration_s": 30}]))
    assert flight.estimates[29].modes == [Mode.FIXED] * 4 + [Mode.NONE]
    assert flight.estimates[-1].modes == [Mode.FIXED] * 5
    assert (flight.errors.modes[29:, :4] == "fixed").all()
    assert_never_confidently_wrong(flight.score)


@pytest.mark.parametrize(
    ("name", "changes", "complaint"),
    [
        (
            "known-roll-pair",
            {
                "formation__craft__B__known": {"roll_rad": None},
                "formation__craft__B__receivers": FACE,
                "formation__craft__A__receivers": FACE,
            },
            r"nothing settles B\.roll_rad",
        ),
        ("still", {"formation__craft__A__known": {"x_m": 0}}, r"nothing settles (\w\.\w+, ){4}\w\.\w+;"),
        ("still", {"formation__craft__C__receivers": FACE[:1]}, r"nothing settles .*C\."),
    ],
)
def test_a_layout_that_cannot_be_observed_says_what_is_missing(name, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        make_estimator(scenario(name, **changes).formation)


ONE_EACH = {"A__receivers": FACE[:1], "B__receivers": FACE[:1]}
TRACKER = {"sigma_rad": [2e-5] * 3}


@pytest.mark.parametrize(
    ("name", "changes", "advice", "never", "mended"),
    [
        ("pair", ONE_EACH, "a distance but no bearing; give A three receivers", "tracker", {"A__receivers": FACE}),
        ("pair", {"B__star_tracker": None}, "; give B a star_tracker", "receivers", {"B__star_tracker": TRACKER}),
        ("still", {"C__receivers": FACE[:1]}, "; give C three receivers", "frame", {"C__receivers": FACE}),
        ("still", {"A__known": {"x_m": 0}}, "no antenna can settle a frame", "receivers", {"A__known": {"x_m": None}}),
    ],
)
def test_the_advice_follows_from_what_is_unobserved_and_works(name, changes, advice, never, mended):
    def flown(values):
        return scenario(name, epochs=3, **{f"formation__craft__{key}": value for key, value in values.items()})

    with pytest.raises(InputError, match=advice) as refusal:
        make_estimator(flown(changes).formation)
    assert never not in str(refusal.value)
    assert Mode.NONE not in fly(flown(changes | mended)).estimates[-1].modes
