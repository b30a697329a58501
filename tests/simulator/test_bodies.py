"""Rigid bodies, their thrusters, and antennas' own beams."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_onboard.errors import InputError
from simulator import load_scenario
from simulator.world import World

INERTIA = [[40.0, 3.0, -2.0], [3.0, 55.0, 4.0], [-2.0, 4.0, 70.0]]
INERTIAL = {"formation.frame": "inertial"}
AIDED = {"formation.craft.B.gyro": {"noise_rad_s": 1e-12}, "formation.craft.B.thrust": {}}
ORBIT = {"position_m": [5335717.8, 2248299.7, 4059107.7], "velocity_m_s": [-3403.061, -2853.925, 6055.050]}
ZERO = (0, 0, 0)


def scenario(changes):
    still = {"errors.acceleration_m_s2": 0.0, "errors.angular_acceleration_rad_s2": 0.0}
    still |= {f"craft.{name}.{key}": ZERO for name in "ABC" for key in ("velocity_m_s", "attitude_rate_rad_s")}
    return load_scenario("still").changed({"dynamics": "rigid", "interval_s": 2.0, "epochs": 12} | still | changes)


def pushed(changes, force_n, torque_n_m):
    """B is commanded once, after the first epoch."""
    world = World(scenario(INERTIAL | AIDED | {"craft.B.attitude_rad": [np.pi / 2, 0, 0]} | changes))
    flight = [next(epochs := iter(world))]
    world.actuate(1, force_n, torque_n_m)
    return flight + list(epochs)


def test_a_free_body_keeps_its_energy_and_angular_momentum_for_an_hour():
    tumbling = {"craft.B.inertia_kg_m2": INERTIA, "craft.B.attitude_rate_rad_s": [0.01, 0.02, -0.015]}
    truths = [truth for truth, _ in World(scenario(INERTIAL | tumbling | {"epochs": 361, "interval_s": 10.0}))]
    rate = np.array([truth.angular_rate_rad_s[1] for truth in truths])
    momentum = Rotation.from_quat([truth.quaternion_xyzw[1] for truth in truths]).apply(rate @ INERTIA)
    energy = np.vecdot(rate, rate @ INERTIA)
    assert np.ptp(rate, axis=0).max() > 0.01
    assert np.abs(energy / energy[0] - 1).max() < 1e-9
    assert np.linalg.norm(momentum - momentum[0], axis=1).max() < 1e-9 * np.linalg.norm(momentum[0])


@pytest.mark.parametrize("frame", [{}, INERTIAL, INERTIAL | {"formation.orbit": ORBIT}])
def test_a_coasting_sphere_flies_as_its_script_does(frame):
    moving = {"craft.B.velocity_m_s": [0.01, 0.2, -0.3], "craft.C.velocity_m_s": [0.1, 0.0, 0.4]}
    moving |= {"craft.A.position_m": [5.0, -30.0, 70.0], "craft.B.attitude_rad": [2.0, 0.4, -0.7]}
    moving |= {"craft.B.attitude_rate_rad_s": [0.01, 0, 0], "craft.B.every": 2, "craft.C.sample_offset_s": 0.25}
    rigid = scenario(frame | AIDED | moving)
    for (truth, epoch), (told, expected) in zip(
        World(rigid), World(rigid.changed({"dynamics": "scripted"})), strict=True
    ):
        for key in ("position_m", "velocity_m_s", "quaternion_xyzw", "angular_rate_rad_s"):
            np.testing.assert_allclose(getattr(truth, key), getattr(told, key), atol=1e-7, rtol=0)
        np.testing.assert_allclose(epoch.phase_cycles, expected.phase_cycles, atol=1e-5, rtol=0)
        np.testing.assert_allclose(epoch.others["turn_rad"], expected.others["turn_rad"], atol=1e-10)


def test_thrust_is_clipped_on_each_axis_reported_and_stopped_by_the_timeout():
    flight = pushed({"craft.B.least_impulse_n_s": 1e-4}, (1.0, -1e-3, 4e-5), ZERO)
    gained = [epoch.others["delta_v_m_s"][1] for _, epoch in flight[1:]]
    np.testing.assert_allclose(gained, [[16e-6, -8e-6, 0]] * 5 + [ZERO] * 6, atol=1e-15)
    np.testing.assert_allclose(flight[-1][0].velocity_m_s[1], [4e-5, 8e-5, 0], atol=1e-15)  # u lies along y
    np.testing.assert_allclose(flight[5][0].position_m[1] - flight[0][0].position_m[1], [2e-4, 4e-4, 0], atol=1e-11)


def test_torque_disturbances_and_scale_errors():
    steady = {
        "craft.B.inertia_kg_m2": 50.0,
        "craft.B.disturbance_n_m": [0, 0, 1e-5],
        "craft.B.disturbance_n": [1e-5, 0, 0],
    }
    truth, epoch = pushed(steady, ZERO, (0, 0, -5))[-1]
    np.testing.assert_allclose(truth.angular_rate_rad_s[1], [0, 0, (22e-5 - 10e-3) / 50], atol=1e-15)
    np.testing.assert_allclose(truth.velocity_m_s[1], [22e-5 / 250, 0, 0], atol=1e-15)
    assert not epoch.others["delta_v_m_s"][1].any()
    flights = [
        pushed({"seed": seed, "epochs": 3, "craft.B.thrust_scale_sigma": 0.05}, [1] * 3, ZERO) for seed in range(20)
    ]
    share = np.array([[epoch.others["delta_v_m_s"][1] / 16e-6 for _, epoch in flight[1:]] for flight in flights])
    assert np.array_equal(share[:, 0], share[:, 1])
    assert 0.035 < share.std() < 0.065


def test_a_random_start_is_seeded_and_within_its_bounds():
    start = {"attitude": True, "rate_rad_s": 0.01, "position_m": 10.0, "velocity_m_s": 0.002}
    given = scenario(INERTIAL | {"craft.B.random_start": start})
    truths = [next(iter(World(given.changed({"seed": seed}))))[0] for seed in [*range(30), 0]]
    assert np.array_equal(truths[0].quaternion_xyzw, truths[-1].quaternion_xyzw)
    for key, stated in (("position_m", given.craft["B"].position_m), ("velocity_m_s", ZERO), ("rate_rad_s", ZERO)):
        values = np.array([getattr(truth, key.replace("rate", "angular_rate"))[1] for truth in truths])
        assert 0.8 < np.linalg.norm(values - stated, axis=1).max() / start[key] <= 1
    assert np.linalg.norm(Rotation.from_quat([t.quaternion_xyzw[1] for t in truths]).as_matrix().mean(axis=0)) < 0.6


@pytest.mark.parametrize("more", [{}, {"dynamics": "scripted"}, {"link": {"beam_half_angle_rad": 1.5}}])
def test_a_channel_is_heard_only_within_its_beams_and_returns_flagged(more):
    plain = scenario({"epochs": 63, "craft.B.attitude_rad": [0, 0, 0], "craft.B.attitude_rate_rad_s": [0.05, 0, 0]})
    rear = {"axis": [-2.0, 0, 0], "half_angle_rad": 1.05}
    beams = {
        f"formation.craft.{n}.transmitter_beams": [rear] * len(c.transmitters)
        for n, c in plain.formation.craft.items()
        if n == "B"
    }
    facing = {"craft.A.attitude_rad": [0, 0, 0], "formation.craft.A.boresight": [1.0, 0, 0]}
    world = World(plain.changed(beams | facing | more))
    channel, epochs = world.channels.find(("A", 1, "B", 1)), [epoch for _, epoch in world]
    heard = [k for k, epoch in enumerate(epochs) if np.isfinite(epoch.range_m[channel])]
    assert heard == [*range(11), *range(53, 63)]  # B turns 0.1 rad an epoch, from showing A its rear
    assert [k for k, epoch in enumerate(epochs) if epoch.lock_lost[channel]] == [53]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"craft.B.inertia_kg_m2": [1, 2, 3]}, "inertia_kg_m2: give a number"),
        ({"craft.B.inertia_kg_m2": [[1, 0, 0], [0, 1, 0], [0, 0, 3]]}, "no body has"),
        ({"craft.B.inertia_kg_m2": [[2, 1, 0], [0, 2, 0], [0, 0, 2]]}, "symmetric"),
        ({"craft.B.moves": [{"by_m": [1, 0, 0]}]}, 'moves: needs dynamics = "scripted"'),
        ({"dynamics": "scripted", "craft.B.random_start": {}}, 'needs dynamics = "rigid"'),
        ({"formation.craft.B.known.z_m": 0.0}, "a rigid body is free"),
    ],
)
def test_what_cannot_be_flown_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        scenario(changes)
