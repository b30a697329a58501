"""Mountings, latencies, drifts, fixes and clocks of their own."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_onboard.epoch import AID_SPAN, DELTA_V, ORBIT_POSITION, ORBIT_VELOCITY, QUATERNION, TURN
from aff_onboard.errors import InputError
from simulator import World
from simulator.aids.sensors import Gyros
from tests.simulator.test_aids import PERFECT, readings
from tests.support import NAVIGATION, scenario

SPIN = {f"craft__{name}__nod": None for name in "ABC"} | {"craft__B__attitude_rate_rad_s": (0.01, 0, 0)}
JOSTLED = {"errors__angular_acceleration_rad_s2": 1e-3}
YAW_RAD = 2.6179938780  # B's at the start
both_dynamics = pytest.mark.parametrize("dynamics", ["scripted", "rigid"])


def spinning(**changes):
    return scenario("orbiting", **{"epochs": 6, "errors": PERFECT} | SPIN | changes)


def yaws_rad(quaternions):
    return Rotation.from_quat(quaternions).as_euler("ZYX")[:, 0]


def test_a_reading_is_the_trackers_own_attitude():
    mounted = {"formation__craft__B__star_tracker__mounting_xyzw": (0.5**0.5, 0, 0, 0.5**0.5)}  # its y is the body's w
    outlier = {"kind": "tracker_outlier", "craft": "B", "at_s": 1, "by_rad": (0, 0, 0.2)}
    read = readings(spinning(**mounted, craft__B__tracker_turned_rad=(0, 0, 0.1), faults=[outlier]))[QUATERNION]
    assert Rotation.from_quat(read).apply([0, 1, 0]) == pytest.approx(np.tile([0, 0, 1], (6, 1)))
    assert yaws_rad(read[:3]) - YAW_RAD == pytest.approx([0.1, 0.31, 0.12])


@both_dynamics
@pytest.mark.parametrize("latency_s", [0.25, 2.5, -1.5])
def test_a_late_tracker_reads_an_earlier_attitude(dynamics, latency_s):
    flown = spinning(dynamics=dynamics, formation__craft__B__star_tracker__latency_s=latency_s)
    assert yaws_rad(readings(flown)[QUATERNION]) == pytest.approx(YAW_RAD + 0.01 * (np.arange(6) - latency_s))


@pytest.mark.parametrize(("dynamics", "late"), [("scripted", 3), ("scripted", -3), ("rigid", 3)])
def test_a_late_tracker_follows_the_jostling(dynamics, late):
    truths, epochs = zip(
        *World(spinning(dynamics=dynamics, epochs=40, craft__B__tracker_latency_s=late, **JOSTLED)), strict=True
    )
    for k in range(3, 37):
        assert epochs[k].others[QUATERNION][1] == pytest.approx(truths[k - late].quaternion_xyzw[1], abs=1e-10)


def test_lasting_errors_are_drawn_with_their_sigmas():
    errors = {"tracker_latency_sigma_s": 0.1, "gyro_scale_sigma": 1e-3, "gyro_bias_ramp_rad_s2": 1e-7}
    flown = scenario("line", errors=errors)
    drawn = [World(flown.model_copy(update={"seed": seed})).aids for seed in range(25)]
    sizes = [(aids.trackers.latency_s, aids.gyros.scale_error[1], aids.gyros.ramp_rad_s2[1]) for aids in drawn]
    assert np.std(sizes, axis=(0, 2)) == pytest.approx(list(errors.values()), rel=0.25)


@both_dynamics
def test_a_gyros_scale_and_drift(dynamics):
    flown = spinning(dynamics=dynamics, craft__B__gyro_scale=0.01, craft__B__gyro_drift_rad_s2=(1e-6, 0, 0))
    assert readings(flown)[TURN][1:].sum(axis=0) == pytest.approx([1e-6 * 5**2 / 2, 0, 0.0505])


@pytest.mark.parametrize("step_s", [10, 300])
def test_a_wandering_bias_is_gauss_markov_over_any_step(step_s):
    errors = {"gyro_bias_time_s": 100, "gyro_bias_sigma_rad_s": 1, "gyro_noise_rad_s": 0}
    random, still, turns = np.random.default_rng(1), np.zeros((3, 3)), []
    gyros = Gyros(scenario("line", errors=errors), random.normal(size=(3, 3)), random)
    for k in range(1, 1500):
        gyros.run_on(k * step_s, step_s)
        turns.append(gyros.read(still, np.full(3, step_s), still, np.ones(3, dtype=bool)))
    turns, x = np.array(turns) / 100, step_s / 100  # the integral of an Ornstein-Uhlenbeck process, and its neighbour's
    assert np.mean(turns**2) == pytest.approx(2 * (x - 1 + np.exp(-x)), rel=0.1)
    assert np.mean(turns[1:] * turns[:-1]) == pytest.approx((1 - np.exp(-x)) ** 2, rel=0.12)


def test_reversed_thrust():
    move = {"faults": [{"kind": "manoeuvre", "craft": "B", "duration_s": 4, "by_m": (0, 0, 0.4)}]}
    assert readings(spinning(**move, craft__B__thrust_reversed=True))[DELTA_V][1] == pytest.approx([0, 0, -0.1])


def test_a_fix_is_the_crafts_own_orbit():
    world = World(spinning(epochs=200, formation__craft__B__navigation=NAVIGATION, craft__B__navigation_every=2))
    truths, epochs = zip(*world, strict=True)
    fixes = np.array([[epoch.others[ORBIT_POSITION], epoch.others[ORBIT_VELOCITY]] for epoch in epochs])
    assert np.isnan(fixes[1::2]).all()
    assert np.isnan(fixes[:, :, [0, 2]]).all()
    error = (fixes[:, :, 1] - [np.add(t.orbit, [t.position_m[1], t.velocity_m_s[1]]) for t in truths])[::2]
    assert np.sqrt(np.mean(error**2, axis=(0, 2))) == pytest.approx([10, 0.1], rel=0.15)


@both_dynamics
def test_a_tracker_on_its_own_clock_makes_epochs_of_aids_alone(dynamics):
    world = World(flown := spinning(dynamics=dynamics, epochs=3, craft__B__tracker_offset_s=0.37))
    truths, epochs = zip(*world, strict=True)
    times_s, read = np.array([0, 0.37, 1, 1.37, 2]), readings(flown)
    assert [truth.time_ns / 1e9 for truth in truths] == times_s.tolist()
    assert [list(world.reporting.packets(epoch)) for epoch in epochs[:3]] == [[0, 1, 2], [1], [0, 1, 2]]
    assert np.isnan(epochs[1].range_m).all()
    assert np.isnan(read[QUATERNION][::2]).all()
    assert yaws_rad(read[QUATERNION][1::2]) == pytest.approx(YAW_RAD + 0.01 * times_s[1::2])
    assert yaws_rad([truth.quaternion_xyzw[1] for truth in truths]) == pytest.approx(YAW_RAD + 0.01 * times_s)
    assert read[AID_SPAN][1:] == pytest.approx(np.diff(times_s))
    assert read[TURN][1:, 2] == pytest.approx(0.01 * np.diff(times_s))
    assert readings(flown, craft=0)[AID_SPAN][2] == pytest.approx(1)
    assert truths[1].orbit[0] == pytest.approx(truths[0].orbit[0] + 0.37 * truths[0].orbit[1], abs=0.5)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"craft__B__tracker_offset_s": 1}, "tracker_offset_s: must lie between the radio's samples"),
        ({"craft__B__tracker_offset_s": 0.3, "craft__C__tracker_offset_s": 0.301}, "must equal another craft's"),
        ({"craft__B__navigation_every": 5}, "craft.B.navigation_every: the formation gives B no navigation"),
        ({"craft__B__gyro_scale": (1, 2)}, "craft.B.gyro_scale: give a share"),
    ],
)
def test_a_sensor_that_cannot_be_flown_says_why(changes, complaint):
    with pytest.raises(InputError, match=complaint):
        spinning(**changes)
