"""Star trackers, gyros and reported thrust."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_onboard.epoch import AID_SPAN, DELTA_V, ORBIT_POSITION, QUATERNION, TURN
from aff_onboard.errors import InputError
from simulator import World
from tests.support import scenario

PERFECT = {"tracker_sigma_rad": (0, 0, 0), "tracker_alignment_sigma_rad": 0, "thrust_error_share": 0}
PERFECT |= {"gyro_noise_rad_s": 0, "gyro_bias_sigma_rad_s": 0}


def readings(flown, craft=1):
    epochs = [epoch for _, epoch in World(flown)]
    return {key: np.array([epoch.others[key][craft] for epoch in epochs]) for key in epochs[0].others}


def test_errors_have_their_declared_sizes():
    flown = scenario("line", epochs=400, interval_s=4, craft__B__nod=None, craft__B__attitude_rate_rad_s=(0.01, 0, 0))
    world, read = World(flown), readings(flown)
    true = Rotation.from_euler("z", 3.14159265 + 0.04 * np.arange(400)[:, None])
    error_rad = (true.inv() * Rotation.from_quat(read[QUATERNION])).as_rotvec()
    assert error_rad.mean(axis=0) == pytest.approx(world.aids.mounting_rad[1], abs=4e-6)
    assert error_rad.std(axis=0) == pytest.approx(2e-5, rel=0.15)
    assert read[TURN][1:].mean(axis=0) == pytest.approx([0, 0, 0.04] + 4 * world.aids.bias_rad_s[1], abs=4e-7)
    assert read[TURN][1:].std(axis=0) == pytest.approx(2e-6, rel=0.15)


def test_a_gyro_feels_the_array_frame_turn():
    gyro = {"formation__craft__B__gyro": {"noise_rad_s": 1e-6}, "errors": PERFECT}
    flown = scenario("still", epochs=5, craft__B__velocity_m_s=(0, 1, 0), **gyro)
    assert list(World(flown))[-1][0].angular_rate_rad_s[1, 2] == pytest.approx(-1e-3, rel=0.01)
    assert np.abs(readings(flown)[TURN][1:]).max() < 1e-12


def test_thrust_is_in_body_axes_and_sums_over_a_slow_receivers_epochs():
    move = {"kind": "manoeuvre", "craft": "B", "at_s": 2, "duration_s": 4, "by_m": (0.4, 0, 0)}
    flown = scenario("line", epochs=9, craft__B__nod=None, craft__B__every=2, faults=[move])
    read, scale = readings(flown), 1 + World(flown).aids.scale_error[1, 0]
    assert read[DELTA_V][2::2, 0] == pytest.approx(scale * np.array([0, -0.2, 0.2, 0]))  # B faces -x
    assert read[AID_SPAN][2::2].tolist() == [2] * 4
    assert np.isnan(read[QUATERNION][1::2]).all()


@pytest.mark.parametrize(
    ("fault", "key", "spoiled"),
    [
        ({"kind": "outage"}, QUATERNION, lambda q: q),
        ({"kind": "tracker_blind"}, QUATERNION, lambda q: q * np.nan),
        ({"kind": "tracker_frozen"}, QUATERNION, lambda q: q[0]),
        ({"kind": "tracker_outlier", "by_rad": (np.pi, 0, 0)}, QUATERNION, lambda q: q[:, ::-1] * [1, 1, -1, -1]),
        ({"kind": "quaternion_sign"}, QUATERNION, lambda q: -q),
        ({"kind": "quaternion_transposed"}, QUATERNION, lambda q: q * [-1, -1, -1, 1]),
        ({"kind": "quaternion_scalar_first"}, QUATERNION, lambda q: q[:, [3, 0, 1, 2]]),
        ({"kind": "gyro_outage"}, TURN, lambda turn: turn * np.nan),
        ({"kind": "gyro_spike", "by_rad": (0.1, 0, 0)}, TURN, lambda turn: np.add(turn, [0.1, 0, 0])),
        ({"kind": "misfire", "by_m_s": (0, 0.02, 0), "at_s": 2}, DELTA_V, lambda _: [0, 0.01, 0]),
        ({"kind": "lost_packet"}, TURN, lambda turn: turn * np.nan),
        ({"kind": "lost_packet"}, AID_SPAN, lambda span: span * np.nan),
    ],
)
def test_a_fault_spoils_only_its_own_epochs(fault, key, spoiled):
    expected = readings(scenario("line", epochs=8))[key]
    expected[3:5] = spoiled(expected[3:5])
    faulty = scenario("line", epochs=8, faults=[{"craft": "B", "at_s": 3, "duration_s": 2} | fault])
    np.testing.assert_allclose(readings(faulty)[key], expected, atol=1e-9)


def test_a_lost_packet_is_not_sent():
    world = World(scenario("line", epochs=3, faults=[{"kind": "lost_packet", "craft": "B", "at_s": 0.5}]))
    assert [list(world.reporting.packets(epoch)) for _, epoch in world] == [[0, 1, 2], [0, 2], [0, 1, 2]]


def test_a_fault_of_an_absent_aid_is_refused():
    with pytest.raises(InputError, match="gives B no gyro"):
        scenario("still", faults=[{"kind": "gyro_outage", "craft": "B", "duration_s": 1}])


def test_navigation_fixes_can_be_wrong_or_missing():
    sound = scenario(
        "orbiting", epochs=6, formation__craft__A__navigation={"position_sigma_m": 1, "velocity_sigma_m_s": 1}
    )
    outlier = {"kind": "navigation_outlier", "at_s": 1, "by_m": [0, 500, 0]}
    faulty = sound.changed({"faults": [outlier, {"kind": "navigation_outage", "at_s": 3, "duration_s": 2}]})
    one, other = (np.array([epoch.others[ORBIT_POSITION][0] for _, epoch in World(each)]) for each in (sound, faulty))
    np.testing.assert_allclose((other - one)[:, 1], [0, 500, 0, np.nan, np.nan, 0], atol=1e-6)
