import itertools

import numpy as np
import pytest

from aff_ground import fly
from aff_onboard import Channels, Mode
from benchmarks.drawing import drawn
from benchmarks.integrity import faulty, with_a_slip_while_down
from simulator import World, load_scenario
from tests.support import (
    assert_never_confidently_wrong,
    campaign,
    fly_spoiled,
    scenario,
    sized,
    with_the_early_faults_of,
)

CHANNELS = Channels(load_scenario("nodding").formation)
ONE = {"receiver": "B", "rx_antenna": 3, "transmitter": "C"}


def flown(*faults, epochs=80, name="nodding", **changes):
    flight = fly(scenario(name, epochs=epochs, faults=[{"at_s": 30} | fault for fault in faults], **changes))
    assert_never_confidently_wrong(flight.score)
    return flight


def always_fixed(flight, crafts="ABC", since=20):
    return all(flight.mode(craft, at_s) is Mode.FIXED for craft in crafts for at_s in range(since, len(flight.truths)))


@pytest.mark.parametrize(
    ("key", "cycles"), list(zip(CHANNELS.keys, itertools.cycle([1, -1, 0.5, 7, -(10**6)]), strict=False))
)
def test_a_slip_on_any_channel_is_isolated_and_the_fix_kept(key, cycles):
    where = dict(zip(("receiver", "rx_antenna", "transmitter", "tx_antenna"), key, strict=True))
    flight = flown({"kind": "slip", "cycles": cycles, **where}, epochs=40)
    assert always_fixed(flight, since=35)
    assert always_fixed(flight, set("ABC") - {key[0]})
    assert any(CHANNELS.label(CHANNELS.index_of[key]) in event.cause for event in flight.estimates[30].events)
    assert flight.estimates[35].used[1].sum() == (17 if cycles == 0.5 else 18)


@pytest.mark.parametrize("cycles", [1, -3, 50])
@pytest.mark.parametrize(
    "where",
    [
        {"receiver": "A", "rx_antenna": 1},  # looks like a yaw
        {"receiver": "B", "rx_antenna": 3},  # looks like a pitch and a step of the clock
        {"receiver": "C", "transmitter": "A"},
        {"receiver": "C"},  # looks like a move and a step of the clock
        {"transmitter": "B"},
        {},
    ],
)
def test_slips_that_mimic_motion_are_not_taken_for_it(where, cycles):
    assert always_fixed(flown({"kind": "slip", "cycles": cycles, **where}), since=65)


def test_a_slip_on_whole_links_is_not_taken_for_a_step_of_the_clocks():
    """Two cycles on every link fit about as well as two or four on fewer, with A's clock stepped by 2 cm."""
    flight = flown({"kind": "slip", "cycles": 2, "at_s": 20.5}, name="paper", epochs=32, seed=1)
    assert not any(event.kind == "reset" for estimate in flight.estimates for event in estimate.events)
    assert_never_confidently_wrong(with_the_random_faults_of("orbiting", 10001724, 121))


@pytest.mark.slow
@pytest.mark.parametrize("channel", range(0, 18, 2))
def test_a_half_cycle_from_the_start_is_not_fixed_over(channel):
    def spoil(k, epoch, estimator):
        epoch.phase_cycles[channel] += 0.5

    flight = fly_spoiled(scenario("nodding", epochs=60, seed=channel), spoil)
    assert_never_confidently_wrong(flight.score)
    assert np.flatnonzero(~flight.estimates[-1].used[1]).tolist() == [channel]


@pytest.mark.parametrize("at_s", [0, 1, 30])
@pytest.mark.parametrize("size_m", [0.3, -5, 1e6])
def test_a_range_outlier_is_left_out_even_in_the_first_epoch(at_s, size_m):
    flight = flown({"kind": "outlier", "at_s": at_s, "size_m": size_m, **ONE}, epochs=40)
    assert not flight.estimates[at_s].used[0, CHANNELS.index_of["B", 3, "C", 1]]
    assert always_fixed(flight, since=25)


def test_screening_goes_by_sigma_not_by_metres():
    outlier = {"kind": "outlier", "size_m": 0.1, **ONE}
    sharp, blunt = (flown(outlier, epochs=31, formation__signal__range_sigma_m=s).estimates[30] for s in (0.01, 0.05))
    assert (sharp.used[0].sum(), blunt.used[0].sum()) == (17, 18)
    assert sharp.residual_m[0, CHANNELS.index_of["B", 3, "C", 1]] == pytest.approx(0.1, abs=0.04)


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "frozen", "duration_s": 20, **ONE},
        {"kind": "relock", "duration_s": 15, "noise_factor": 20, **ONE},
        {"kind": "clock_jump", "craft": "A", "size_m": 3e8},
        {"kind": "manoeuvre", "craft": "B", "duration_s": 4, "by_rad": [0.1, -0.2, 0.1], "by_m": [0.5, 0, 0]},
        {"kind": "manoeuvre", "craft": "C", "duration_s": 20, "by_m": [0.1, 0.1, 0]},
    ],
)
def test_the_fix_holds_through(fault):
    assert always_fixed(flown(fault))


@pytest.mark.slow
@pytest.mark.parametrize("flagged", [True, False])
@pytest.mark.parametrize(
    ("where", "unaffected"),
    [
        ({"receiver": "A", "rx_antenna": 1}, "BC"),
        ({"receiver": "A", "transmitter": "B"}, "BC"),
        ({"receiver": "C"}, "AB"),
        ({"craft": "C"}, ""),
        ({}, ""),
    ],
)
def test_an_antenna_a_link_or_a_craft_leaves_and_joins(where, unaffected, flagged):
    flight = flown({"kind": "outage", "duration_s": 15, "flagged": flagged, **where}, epochs=100)
    assert always_fixed(flight, unaffected)
    assert always_fixed(flight, since=85)


def test_a_long_blackout_coasts_then_gives_up_then_starts_again():
    flight = flown({"kind": "outage", "duration_s": 100}, epochs=180)
    assert [mode for mode, _ in itertools.groupby(flight.errors.modes[29:, 0])] == [
        "fixed",
        "coast",
        "none",
        "range",
        "float",
        "fixed",
    ]


def test_a_wrong_fix_is_noticed_and_let_go():
    # So loose a motion model lets through the one slip that no other phase can show.
    loose = {"acceleration_m_s2": 0.02, "angular_acceleration_rad_s2": 0.02}
    slip = {"kind": "slip", "at_s": 260, "cycles": 1, "receiver": "B", "rx_antenna": 3}
    flight = fly(scenario("still", epochs=650, faults=[slip], formation__motion=loose))
    assert flight.errors.wrong_fix[260].any()
    assert any("ranges have come to disagree" in event.cause for event in flight.events)
    assert not flight.errors.wrong_fix[360:].any()
    assert flight.estimates[-1].modes == [Mode.FIXED] * 3


@pytest.mark.slow
@sized("seeds", 12, 40)
def test_random_faults_never_make_it_confidently_wrong(seeds):
    score, _ = campaign(scenario("nodding", epochs=150, random_faults=6), seeds)
    assert_never_confidently_wrong(score)
    assert score.fixed_share > 0.8


@sized("seeds", 1, 3)
def test_the_hostile_scenario(seeds):
    score, _ = campaign(scenario("hostile"), seeds)
    assert_never_confidently_wrong(score)
    assert score.fixed_share > 0.7


def test_noise_free_craft_at_rest_are_not_taken_for_frozen():
    quiet = dict.fromkeys(("range_sigma_m", "phase_sigma_m", "clock_walk_m"), 0)
    flight = fly(scenario("still", epochs=10, errors=quiet, craft__B__velocity_m_s=[0, 0, 0]))
    assert flight.estimates[-1].used.all()


@pytest.mark.parametrize("gap_ns", [1, 10**18])
def test_any_step_in_time_is_survived(gap_ns):
    def spoil(k, epoch, estimator):
        epoch.time_ns += (gap_ns - 10**9) * (k >= 5)

    flight = fly_spoiled(scenario("still", epochs=10), spoil)
    assert flight.estimates[-1].modes == [Mode.FLOAT] * 3


def test_a_slip_before_the_rates_are_known_is_not_pinned_on_other_channels():
    slip = {"kind": "slip", "at_s": 1, "cycles": 6, "receiver": "B", "transmitter": "A"}
    assert_never_confidently_wrong(campaign(scenario("nodding", epochs=8, faults=[slip]), 20)[0])


def test_a_slew_through_the_antennas_plane_stays_honest():
    assert_never_confidently_wrong(fly(scenario("paper", seed=6, epochs=130)).score)


@pytest.mark.parametrize(
    ("name", "epochs", "outage"),
    [
        ("nodding", 110, {"at_s": 30, "duration_s": 60, "receiver": "A"}),  # seen by its transmitter alone
        ("nodding", 30, {"at_s": 0, "duration_s": 10, "receiver": "B", "rx_antenna": 1}),  # two poses fit
        # A turn shows as its square.
        ("still", 470, {"at_s": 150, "duration_s": 300, "receiver": "A", "rx_antenna": 1}),
        ("known-roll-pair", 70, {"at_s": 23, "duration_s": 17, "receiver": "B"}),
    ],
)
@sized("seeds", 2, 4)
def test_a_turn_that_nothing_sees_is_not_taken_as_measured(name, epochs, outage, seeds):
    score, _ = campaign(scenario(name, epochs=epochs, faults=[{"kind": "outage"} | outage]), seeds)
    assert_never_confidently_wrong(score)
    assert score.fixed_share > 0.1


def with_the_random_faults_of(name, seed, epochs):
    """The score of the first epochs of a campaign's run."""
    faults = [fault.model_dump() for fault in World(scenario(name, epochs=150, random_faults=6, seed=seed)).faults]
    return fly(scenario(name, epochs=epochs, seed=seed, faults=faults)).score


@pytest.mark.parametrize(
    ("seed", "epochs"),
    [
        (2130, 20),  # a frozen phase's constant, too vague for double precision
        (1943, 20),  # slips that pass for a turn, against the ranges
        (7874, 20),  # the same before there are rates
        (2434, 20),  # an outlier that the cold start half swallows
        (1474, 90),  # a manoeuvre and a half cycle, which a dozen slips would mimic
        (5780, 60),
        (2496, 40),  # a thrust that grows while the phases no longer watch the distances
        (5609, 135),  # one antenna's slip while the prediction is vague
        *[(seed, 150) for seed in (1166, 20399, 21127, 21670, 21814, 22955)],  # slips with the redundancy used up
        (24175, 125),  # a whole craft's slip as a manoeuvre ends
        *[(seed, 150) for seed in (26112, 26464, 27310, 29174, 30090, 30562)],  # phases that showed a turn
        (29733, 20),  # two outliers, with which only the mirror attitude is found
        (29992, 130),  # a slip as a partly heard craft is regained
        (26918, 110),  # a half cycle that a clock's offset lets pass for a velocity
        (1006658, 65),  # a half cycle as a manoeuvre begins, blamed on three other phases
        (1009504, 135),
        (1001966, 105),  # a half cycle that ends on a float phase, beside fixed ones
        (1003952, 75),
        (1003071, 120),  # every phase loses lock as a manoeuvre begins
    ],
)
def test_faults_that_hide_each_other(seed, epochs):
    assert_never_confidently_wrong(with_the_random_faults_of("nodding", seed, epochs))


@pytest.mark.parametrize(
    ("seed", "faults"),
    [
        (14001194, 9),  # a wrong fix, unless the motion model's rows are tested together
        (14100258, 14),  # 10 sigmas off, unless a manoeuvre is widened until it is ordinary
        (14100079, 14),
        (18002833, 14),  # a wrong fix, unless it is widened once its phases are gone
    ],
)
def test_manoeuvres_in_a_crowd_of_faults(seed, faults):
    assert_never_confidently_wrong(fly(scenario("nodding", epochs=70, seed=seed, random_faults=faults)).score)


def test_nothing_is_fixed_on_ranges_that_look_biased():
    biased = scenario("nodding", epochs=60, seed=14100012, errors__range_bias_sigma_m=0.01)
    assert_never_confidently_wrong(fly(biased).score)


def test_two_half_cycles_on_a_float_craft_do_not_lead_to_wrong_integers():
    half = {"kind": "slip", "cycles": 0.5, "receiver": "B", "duration_s": 15}
    faults = [
        half | {"at_s": 5, "rx_antenna": 2, "transmitter": "A"},
        half | {"at_s": 6, "rx_antenna": 1, "transmitter": "C"},
    ]
    assert_never_confidently_wrong(campaign(scenario("nodding", epochs=25, faults=faults), 10)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seed", "epochs"),
    [
        ("nodding", 30750, 142),  # a manoeuvre too small for the gate, as every phase loses lock
        ("orbiting", 1000179, 100),  # a stale tracker that outvotes the ranges
        ("orbiting", 1000247, 46),  # a gyro spike that slips would explain
        ("orbiting", 1000209, 140),  # a misfire, mostly across the formation's plane
        ("orbiting", 580, 138),  # one on the craft at the origin, which moves both the others
        ("orbiting", 777, 130),  # one whose part along the lines is hidden by another craft's burn
        ("orbiting", 2001539, 145),  # one with almost no such part
    ],
)
def test_faults_that_may_pass_the_sigmas_stay_within_the_protection_levels(name, seed, epochs):
    score = with_the_random_faults_of(name, seed, epochs)
    assert (score.wrong_fixes, score.unprotected) == (0, 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_gyro_spike_that_no_radio_sees_does_not_outlast_the_tracker(seed):
    outage = {"kind": "outage", "craft": "A", "at_s": 20, "duration_s": 4}
    spike = {"kind": "gyro_spike", "craft": "A", "at_s": 22, "by_rad": [-0.014, -0.06, 0.002]}
    flight = fly(scenario("orbiting", epochs=30, seed=seed, faults=[outage, spike]))
    assert not flight.errors.unprotected.any()
    assert np.abs(flight.errors.error["attitude_rad"][24:]).max() < 5e-4


def test_a_craft_that_was_placed_by_a_stale_tracker_starts_again():
    lost = {"kind": "lost_packet", "craft": "B", "at_s": 24, "duration_s": 16.5}
    frozen = {"kind": "tracker_frozen", "craft": "B", "at_s": 39, "duration_s": 10}
    flight = fly(scenario("orbiting", epochs=60, faults=[lost, frozen]))
    assert not flight.errors.unprotected.any()
    assert any("star tracker froze" in event.cause for event in flight.events)


def test_a_manoeuvre_leaves_no_lasting_doubt():
    thrust = {"kind": "manoeuvre", "craft": "B", "duration_s": 4, "by_m": [0.5, 0, 0]}
    assert flown(thrust, epochs=100).estimates[-1].position_sigma_m.max() < 1e-3


def test_a_manoeuvre_that_has_ended_is_not_found_again_and_again():
    thrust = {"kind": "manoeuvre", "at_s": 30, "craft": "B", "duration_s": 4, "by_m": [0.5, 0, 0]}
    flights = [fly(scenario("nodding", epochs=60, seed=seed, faults=[thrust])) for seed in range(8)]
    later = [event for flight in flights for estimate in flight.estimates[36:] for event in estimate.events]
    assert len(later) < len(flights)


def test_rtg_leaves_out_a_frozen_channel():
    frozen = {"kind": "frozen", "at_s": 5, "duration_s": 20, **ONE}
    flight = fly(scenario("nodding", epochs=25, faults=[frozen]), "rtg")
    assert not flight.estimates[20].used[:, CHANNELS.index_of["B", 3, "C", 1]].any()
    assert_never_confidently_wrong(flight.score)


def test_known_roll_does_not_hide_the_turn_that_yaw_and_pitch_errors_make_together():
    assert_never_confidently_wrong(campaign(scenario("known-roll-pair", epochs=2), 70)[0])


def test_channels_that_return_to_a_vague_craft_do_not_make_it_sure_of_a_wrong_turn():
    outage = {"kind": "outage", "at_s": 40, "duration_s": 18, "transmitter": "C"}
    assert_never_confidently_wrong(campaign(scenario("paper", epochs=66, faults=[outage]), 12)[0])


def test_a_window_that_holds_an_outlier_is_not_believed_for_its_last_epoch_alone():
    score = with_the_early_faults_of(faulty(100211), 25).score
    assert (score.unprotected, score.worst_sigmas < 6) == (0, True)


def test_a_trackers_outlier_is_not_followed_as_a_manoeuvre_while_the_phases_are_float():
    outlier = {"kind": "tracker_outlier", "at_s": 3, "craft": "B", "by_rad": [0.0382, 0.0006, 0.0003]}
    score = fly(drawn(36).changed({"epochs": 8, "faults": [outlier]})).score
    assert (score.unprotected, score.worst_sigmas < 6) == (0, True)


def test_a_fix_that_turns_a_vague_craft_far_is_solved_with_its_window():
    score = with_the_early_faults_of(faulty(101332), 35).score
    assert (score.unprotected, score.worst_sigmas < 6, score.first_fix_epoch) == (0, True, 24)


def test_a_filter_that_takes_over_does_not_start_on_a_frozen_tracker():
    assert_never_confidently_wrong(with_the_random_faults_of("orbiting", 8000252, 106))


def test_a_manoeuvre_between_far_craft_is_found_though_the_widest_trial_does_not_converge():
    turn = {"kind": "manoeuvre", "at_s": 45.85, "duration_s": 6.58, "by_rad": [0.0907, 0.003, 0.0133]}
    frozen = {"kind": "tracker_frozen", "at_s": 37.7, "duration_s": 9.5}
    faults = [{"craft": "B"} | each for each in (turn, frozen, {"kind": "gyro_outage", "at_s": 46.4, "duration_s": 9})]
    flight = fly(faulty(400458).changed({"epochs": 50, "random_faults": 0, "faults": faults}))
    assert_never_confidently_wrong(flight.score)
    assert any(event.kind == "manoeuvre" for event in flight.estimates[48].events)


def test_a_receivers_slip_is_not_taken_for_a_turn_that_its_own_ranges_deny():
    assert_never_confidently_wrong(with_the_random_faults_of("nodding", 8003238, 105))


def test_ranges_that_return_to_a_vague_craft_are_believed_over_its_prediction():
    outage = {"kind": "outage", "at_s": 0.99, "duration_s": 13.93, "receiver": "A", "rx_antenna": 2, "flagged": True}
    flight = fly(scenario("nodding", epochs=30, seed=400810, faults=[outage]))
    assert_never_confidently_wrong(flight.score)
    assert any("hears again" in event.cause for event in flight.estimates[15].events)


def test_a_float_pose_that_phases_have_sharpened_is_protected_by_its_ranges():
    score = with_the_early_faults_of(faulty(101862), 26).score
    assert (score.unprotected, score.worst_sigmas > 20) == (0, True)  # the manoeuvre is still unseen


def test_a_still_craft_gains_nothing_from_its_phases_and_so_keeps_a_tight_float_level():
    last = fly(scenario("still", epochs=60)).estimates[-1]
    assert (last.attitude_protection_rad < 8 * np.linalg.norm(last.attitude_sigma_rad, axis=1)).all()


def test_a_tracker_that_returns_is_not_outvoted_for_good_by_the_gyro_that_stood_in_for_it():
    blind = {"kind": "tracker_blind", "craft": "A", "at_s": 118.3, "duration_s": 16.4}
    spike = {"kind": "gyro_spike", "craft": "A", "at_s": 128.1, "by_rad": [-0.0052, -0.0019, -0.0002]}
    errors = fly(faulty(101809).changed({"random_faults": 0, "faults": [blind, spike]})).errors
    assert not errors.unprotected[135:].any()
    assert np.abs(errors.error["attitude_rad"][140:]).max() < 5e-4


@pytest.mark.parametrize("seed", [8000075, 8000191])
def test_a_starts_window_does_not_carry_phases_over_a_gap_that_could_hide_a_slip(seed):
    assert_never_confidently_wrong(with_a_slip_while_down(seed).score)


def test_one_outlier_at_a_start_does_not_outvote_a_sound_tracker():
    flight = with_the_early_faults_of(faulty(402735).changed({"epochs": 50}), 4)
    assert_never_confidently_wrong(flight.score)
    assert not any("star tracker" in event.cause for event in flight.events if event.kind == "outlier")


def test_a_start_that_is_made_again_leaves_out_the_reading_that_the_first_one_rejected():
    whole = scenario("orbiting", epochs=50, random_faults=6, seed=430002)
    assert_never_confidently_wrong(with_the_early_faults_of(whole, 6).score)


def test_a_range_that_returns_to_a_long_start_does_not_mislead_its_guesses():
    assert_never_confidently_wrong(with_the_early_faults_of(faulty(9000058), 75).score)


def test_a_links_slip_after_a_manoeuvre_is_not_taken_for_a_turn_and_two_slips_on_another_link():
    flight = with_the_early_faults_of(faulty(12001432), 35)
    assert_never_confidently_wrong(flight.score)
    slips = [event.cause for event in flight.estimates[33].events if event.kind == "slip"]
    assert slips == [f"A.1>B.{antenna}: -1.00 cycles, unflagged" for antenna in (1, 2, 3, 4)]


def test_a_float_craft_keeps_its_level_through_an_outage():
    flight = with_the_early_faults_of(faulty(9100519), 68)
    assert (flight.mode("C", 60), flight.score.unprotected) == (Mode.COAST, 0)


def test_an_outlier_in_a_trackers_second_reading_does_not_become_its_alignment():
    assert_never_confidently_wrong(with_the_early_faults_of(faulty(9200213), 35).score)


@pytest.mark.parametrize("seed", [9200901, 12001432])  # its neighbours take the blame, or share it
def test_an_outlier_that_misleads_every_first_guess_does_not_put_the_blame_on_its_neighbours(seed):
    flight = with_the_early_faults_of(faulty(seed), 2)
    assert_never_confidently_wrong(flight.score)


@pytest.mark.parametrize(("seed", "epoch"), [(9201465, 133), (9301435, 113)])
def test_a_sudden_roll_that_only_a_pairs_tracker_shows_is_published_as_doubtful(seed, epoch):
    flight = with_the_early_faults_of(faulty(seed), epoch + 2)
    error_rad, sigma_rad = (each["attitude_rad"][:, 0] for each in (flight.errors.error, flight.errors.sigma))
    assert np.abs(error_rad[epoch]).max() > 4e-3  # the outlier has passed the gate
    assert (np.abs(error_rad[epoch]) < 2 * sigma_rad[epoch]).all()
    assert (flight.score.wrong_fixes, flight.score.unprotected) == (0, 0)
    assert np.nanmedian(sigma_rad) < 3e-4


def test_a_late_trackers_sudden_roll_is_doubted_at_its_whole_size():
    errors = with_the_early_faults_of(faulty(12001101), 35).errors
    assert np.abs(errors.error["attitude_rad"][34, 1]).max() > 0.05  # the outlier has passed the gate
    assert np.abs(errors.ratio("attitude_rad")[34, 1]).max() < 2


def test_a_start_waits_if_its_phases_lead_far_from_the_pose_that_its_ranges_gave():
    flight = with_the_early_faults_of(faulty(9302607), 12)
    assert_never_confidently_wrong(flight.score)
    assert flight.score.first_fix_epoch == 6


def test_a_slip_is_not_taken_for_a_violent_thrust_that_hardly_moves_the_craft():
    assert_never_confidently_wrong(with_the_random_faults_of("nodding", 9400565, 130))


def test_a_channel_that_never_holds_lock_and_gives_wild_ranges_does_not_keep_restarting_a_vague_craft():
    def spoil(k, epoch, _):
        if k >= 12:
            epoch.range_m[0], epoch.lock_lost[0] = epoch.range_m[0] + 50, True

    flight = fly_spoiled(drawn(5).changed({"epochs": 30}), spoil)
    assert flight.estimates[11].modes[0] is Mode.FLOAT
    assert not any(event.kind == "reset" for event in flight.events)


def test_a_stale_range_that_returns_to_a_vague_craft_does_not_restart_it():
    assert_never_confidently_wrong(with_the_random_faults_of("nodding", 9409729, 65))


@pytest.mark.parametrize(("seed", "epochs"), [(14101145, 31), (14101888, 32)])
def test_two_half_cycles_in_a_manoeuvre_are_not_blamed_on_other_phases(seed, epochs):
    whole = scenario("nodding", epochs=70, random_faults=14, seed=seed)
    assert_never_confidently_wrong(with_the_early_faults_of(whole, epochs).score)


def test_a_stale_reading_after_an_outlier_is_doubted_in_position_too_and_given_up_when_it_repeats():
    flight = with_the_early_faults_of(faulty(13006893), 38)
    assert np.linalg.norm(flight.errors.error["position_m"][35, 1]) > 0.2  # the reading has passed the gate
    assert_never_confidently_wrong(flight.score)
    assert any("a star tracker froze" in event.cause for event in flight.estimates[36].events)


@pytest.mark.parametrize("craft", "AB")
def test_a_manoeuvre_of_a_deaf_craft_is_protected_if_the_motion_model_allows_for_it(craft):
    outage = {"kind": "outage", "receiver": craft, "duration_s": 17}
    thrust = {"kind": "manoeuvre", "craft": craft, "duration_s": 13, "by_m": [0.06, 0.03, -0.2]}
    flight = flown(outage, thrust, epochs=60, **{"formation.motion.acceleration_m_s2": 5e-3})
    assert always_fixed(flight, set("ABC") - {craft})
