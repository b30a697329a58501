"""The simulator's satellites, against the formulas that a receiver's user would apply."""

import math
from collections import Counter

import erfa
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_onboard import InputError
from aff_onboard.satellites import channel_numbers, satellite_name, wavelengths_m
from simulator.scenario import load_scenario
from simulator.world import World

LIGHT_M_S, SPIN_RAD_S = 299_792_458.0, 7.2921151467e-5
NOISES = ("range_sigma_m", "phase_sigma_m", "range_correlated_sigma_m", "phase_correlated_sigma_m")
BIASES = ("ephemeris_sigma_m", "satellite_clock_sigma_m", "range_bias_sigma_m")
AIR = ("ionosphere_m", "ionosphere_gradient", "troposphere_gradient")
CLEAN = dict.fromkeys(NOISES + BIASES + AIR, 0.0) | {"troposphere": False}
TRUE_CLOCKS = {"clock_offset_s": 0.0, "clock_drift_m_s": 0.0, "clock_walk_m": 0.0}


def flown(name, epochs=3, **changes):
    return list(World(load_scenario(name).changed({"epochs": epochs} | changes)))


def of(epoch, craft, antenna=0, band=1):
    rows = epoch.satellites
    return rows[(rows["craft"] == craft) & (rows["antenna"] == antenna) & (rows["band"] == band)]


def distances_m(rows, place_m):
    """With the Earth's turning during the light time, as the GPS interface specification has it."""
    x, y, _ = rows["satellite_m"].T
    distance_m = np.linalg.norm(rows["satellite_m"] - place_m, axis=1)
    return distance_m + SPIN_RAD_S * (x * place_m[1] - y * place_m[0]) / LIGHT_M_S


def sines(rows, place_m):
    longitude, latitude, _ = erfa.gc2gd(1, place_m)
    toward_m = rows["satellite_m"] - place_m
    return toward_m @ erfa.s2c(longitude, latitude) / np.linalg.norm(toward_m, axis=1)


def base_excess_m(flight, band=1):
    """Of the still base's ranges, with their sines of elevation."""
    rows, place_m = np.concatenate([of(epoch, 0, band=band) for _, epoch in flight]), flight[0][0].orbit[0]
    return rows["range_m"] - distances_m(rows, place_m), sines(rows, place_m)


def test_on_the_ground_a_range_is_the_distance_and_the_clock():
    truth, epoch = flown("gps-bench", 60, satellites=CLEAN)[-1]
    assert truth.orbit[0] == pytest.approx(erfa.gd2gc(1, 0.175, 0.785, 100.0), abs=1e-6)
    assert np.isnan(truth.clock_m).all()
    antenna_m = truth.orbit[0] + truth.position_m[1] + Rotation.from_quat(truth.quaternion_xyzw[1]).apply([0.6, 0, 0])
    clock_m = (rows := of(epoch, 1))["range_m"] - distances_m(rows, antenna_m)
    assert np.ptp(clock_m) < 2e-3
    assert 1e3 < abs(clock_m[0]) < 3e5
    assert sines(rows, antenna_m).min() > math.sin(math.radians(4.99))


def test_local_axes_are_east_north_and_up():
    truth, _ = flown("gps-bench", 1, craft={"B": {"position_m": [0, 10, 2]}})[0]
    longitude, latitude, height_m = erfa.gc2gd(1, truth.orbit[0] + truth.position_m[1])
    assert (longitude, height_m) == pytest.approx((0.175, 102.0), abs=1e-4)
    assert (latitude - 0.785) * 6.3674e6 == pytest.approx(10, abs=0.01)


@pytest.mark.parametrize("dynamics", ["scripted", "rigid"])
def test_in_orbit_a_receiver_samples_when_its_own_clock_says(dynamics):
    changes = {"craft.B.sample_offset_s": 0.25, "errors.acceleration_m_s2": 0.0, "dynamics": dynamics}
    truth, epoch = flown("gps-pair", satellites=CLEAN, **changes)[-1]
    rows, (place_m, velocity_m_s) = of(epoch, 1), truth.orbit + np.array([truth.position_m[1], truth.velocity_m_s[1]])
    assert set(rows["time_offset_s"]) == {0.25}

    def excess_m(clock_s):
        late_s, pull_m_s2 = 0.25 - clock_s, -3.986004e14 * place_m / np.linalg.norm(place_m) ** 3
        day_jd, utc_s = 2461041.5, 2 + late_s
        axes = erfa.c2t06a(day_jd, (utc_s + 69.184) / 86400, day_jd, (utc_s + 0.07) / 86400, 5e-7, 1.6e-6)
        return rows["range_m"] - distances_m(rows, axes @ (place_m + late_s * (velocity_m_s + late_s / 2 * pull_m_s2)))

    assert np.ptp(excess_m(0.0)) > 0.3
    assert np.ptp(excess_m(excess_m(0.0).mean() / LIGHT_M_S)) < 3e-3


def test_satellites_go_round_in_half_a_sidereal_day_and_rise_and_set():
    still = {"B": {"moves": [], "slews": []}}
    flight = flown("gps-bench", 25, interval_s=86164.1 / 24, satellites=CLEAN, craft=still)
    skies = [of(epoch, 0) for _, epoch in flight]
    assert len({number for rows in skies for number in rows["satellite"]}) == 30
    assert min(map(len, skies)) >= 6 and max(map(len, skies)) <= 12
    assert np.abs(skies[24]["satellite_m"] - skies[0]["satellite_m"]).max() < 5e4
    assert not skies[0]["lock_lost"].any()
    assert (skies[1]["lock_lost"] == ~np.isin(skies[1]["satellite"], skies[0]["satellite"])).all()


def test_systems_channels_and_an_antenna_s_axis_choose_what_is_heard():
    sky = {"gps_bands": [1], "galileo_bands": [1, 5], "tracking_channels": 4}
    rows = flown("gps-pair", satellites=sky)[0][1].satellites
    heard = Counter((satellite_name(number)[0], band) for number, band in rows[["satellite", "band"]].tolist())
    assert heard == {("G", 1): 8, ("E", 1): 8, ("E", 5): 8}
    truth, epoch = flown("gps-bench", craft={"A": {"satellite_axis": [1, 0, 0]}})[0]
    east = [-math.sin(0.175), math.cos(0.175), 0]
    assert ((of(epoch, 0)["satellite_m"] - truth.orbit[0]) @ east).min() > 0
    assert sines(of(epoch, 0), truth.orbit[0]).min() > 0
    assert 0 < len(of(epoch, 0)) < len(of(epoch, 1))


def test_noise_grows_toward_the_horizon_as_the_formation_says():
    flight = flown("gps-bench", 200, satellites=CLEAN | TRUE_CLOCKS | {"range_sigma_m": None})
    excess_m, sine = base_excess_m(flight)
    sigma_m = load_scenario("gps-bench").formation.satellites.range_sigma_m * np.sqrt((1 + sine**-2) / 2)
    assert (excess_m / sigma_m).std() == pytest.approx(1, abs=0.06)


def test_the_troposphere_is_2_4_m_overhead_and_the_ionosphere_is_dispersive_and_opposite_in_phase():
    excess_m, sine = base_excess_m(flown("gps-bench", satellites=CLEAN | TRUE_CLOCKS | {"troposphere": True}))
    assert (excess_m * sine)[sine > 0.3] == pytest.approx(2.38, abs=0.1)
    clean, delayed = (flown("gps-bench", 1, satellites=CLEAN | TRUE_CLOCKS | {"ionosphere_m": m}) for m in (0.0, 3.0))
    one_m, two_m = (base_excess_m(delayed, band)[0] for band in (1, 2))
    assert two_m / one_m == pytest.approx((77 / 60) ** 2, rel=1e-3)
    advance_cycles = of(clean[0][1], 0)["phase_cycles"] - of(delayed[0][1], 0)["phase_cycles"]
    assert advance_cycles * 0.190294 == pytest.approx(one_m, abs=2e-3)


def test_only_double_differences_are_whole_cycles():
    _, epoch = flown("gps-bench", satellites=CLEAN)[-1]
    one, other = (rows["phase_cycles"] - rows["range_m"] / wavelengths_m(rows) for rows in (of(epoch, 0), of(epoch, 1)))
    single, double = one - other, np.diff(one - other)
    assert double == pytest.approx(np.rint(double), abs=1e-5)
    assert abs(single[0] - round(single[0])) > 1e-3
    assert np.abs(np.diff(one) - np.rint(np.diff(one))).max() > 0.1


def test_a_slip_hits_the_nth_highest_on_one_band():
    fault = {"kind": "slip", "at_s": 2, "cycles": 3, "receiver": "B", "rx_antenna": 1, "highest": 2, "band": 2}
    (truth, sound), (_, slipped) = (flown("gps-bench", faults=faults)[-1] for faults in ([], [fault]))
    change = slipped.satellites["phase_cycles"] - sound.satellites["phase_cycles"]
    (hit,) = sound.satellites[change != 0]
    second = of(sound, 1)["satellite"][np.argsort(sines(of(sound, 1), truth.orbit[0]))[-2]]
    assert (hit["craft"], hit["antenna"], hit["satellite"], hit["band"]) == (1, 0, second, 2)
    assert change.sum() == pytest.approx(3)
    assert not slipped.satellites["lock_lost"].any()


@pytest.mark.parametrize(("transmitter", "radio", "sky"), [(None, 0, 0), ("radio", 0, 1), ("satellites", 1, 0)])
def test_a_fault_hits_the_radio_or_the_satellites_or_both(transmitter, radio, sky):
    faults = [{"kind": "outage", "at_s": 1, "duration_s": 1, "transmitter": transmitter}]
    _, (_, during), (_, after) = flown("gps-cubesats", faults=faults)
    assert (np.isfinite(during.range_m).any(), during.satellites is not None) == (radio, sky)
    assert (after.lock_lost.all(), after.satellites["lock_lost"].all()) == (not radio, not sky)


def test_a_clock_jump_moves_ranges_and_the_instant_of_sampling():
    fault = {"kind": "clock_jump", "at_s": 2, "craft": "B", "size_m": LIGHT_M_S / 1e3}
    sound, jumped = ([of(epoch, 1) for _, epoch in flown("gps-pair", 4, faults=each)] for each in ([], [fault]))
    rate_m_s = (sound[3]["phase_cycles"] - sound[1]["phase_cycles"]) * 0.190294 / 2
    assert jumped[2]["range_m"] - sound[2]["range_m"] == pytest.approx((LIGHT_M_S - rate_m_s) / 1e3, abs=0.1)


def test_a_receiver_that_reports_now_and_then_keeps_its_flags_and_its_own_tag():
    faults = [{"kind": "relock", "at_s": 1, "highest": 1}, {"kind": "lost_packet", "at_s": 2, "craft": "A"}]
    changes = {"epochs": 4, "faults": faults, "craft.B.every": 3, "craft.B.sample_offset_s": 0.1}
    world = World(load_scenario("gps-pair").changed(changes))
    epochs = [epoch for _, epoch in world]
    assert [(len(of(e, 0)) > 0, e.satellites["craft"].any()) for e in epochs[:2]] == [(True, True), (True, False)]
    assert epochs[2].satellites is None
    assert of(epochs[3], 1)["lock_lost"].sum() == 1
    share = world.reporting.packets(epochs[3])[1]
    assert share.time_ns - epochs[3].time_ns == 10**8
    assert np.isnan(share.satellites["time_offset_s"]).all()


def test_a_gyro_on_the_ground_feels_the_earth_turn():
    changes = {"formation.craft.B.gyro.noise_rad_s": 1e-9, "craft.B.nod.amplitude_rad": [0, 0, 0]}
    turn_rad = flown("gps-bench", **changes)[-1][1].others["turn_rad"][1]
    assert turn_rad == pytest.approx(SPIN_RAD_S * np.array([0, math.cos(0.785), math.sin(0.785)]), abs=1e-8)


def test_random_faults_are_of_satellites_and_a_seed_repeats():
    worlds = [World(load_scenario("gps-pair").changed({"random_faults": 60, "epochs": 40})) for _ in range(2)]
    kinds = {"slip", "relock", "outlier", "frozen", "outage", "lost_packet", "clock_jump", "manoeuvre"}
    assert {fault.kind for fault in worlds[0].faults} >= kinds - {"manoeuvre"}
    one, other = (np.concatenate([e.satellites for _, e in world if e.satellites is not None]) for world in worlds)
    assert one.tobytes() == other.tobytes()
    assert set(channel_numbers(flown("gps-pair", seed=2)[0][1].satellites)) != set(channel_numbers(one))


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("paper", {"satellites.mask_rad": 0.2}, "no satellite_antennas"),
        ("paper", {"faults": [{"kind": "relock", "highest": 1}]}, "no satellite_antennas"),
        ("paper", {"faults": [{"kind": "relock", "band": 2}]}, "no channel of the formation matches"),
        ("gps-pair", {"faults": [{"kind": "relock", "band": 5}]}, "no channel of the formation matches"),
        ("gps-pair", {"faults": [{"kind": "relock", "transmitter": "E05"}]}, "G01 to G30, and not E05"),
        ("gps-pair", {"errors.range_sigma_m": 1.0}, "no radio"),
        ("gps-pair", {"satellites.site.height_m": 5.0}, 'needs frame = "earth"'),
        ("gps-pair", {"satellites.gps_bands": [7]}, "choose from 1, 2, 5"),
        ("gps-bench", {"dynamics": "own"}, 'needs "scripted"'),
    ],
)
def test_what_cannot_be_flown_gets_its_cause(name, changes, cause):
    with pytest.raises(InputError, match=cause):
        load_scenario(name).changed(changes)
