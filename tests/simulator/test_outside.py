"""Outside dynamics, in this process: what is asked, what is made of the replies, and what is said of wrong ones."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_ground import fly
from aff_onboard import InputError, RunError
from simulator import World, load_scenario
from tests.support import ORBIT, aids, scenario

STARTS_M = {"A": [0, 0, 0], "B": [1000, 0, 0], "C": [500, 866, 0]}
RATE_RAD_S, VELOCITY_M_S = np.array([0.001, -0.002, 0.003]), np.array([0.01, 0.02, -0.03])
INERTIAL = aids("ABC")


class Coasting:
    """In closed form: C drifts, and every craft turns steadily."""

    def __init__(self, scenario=None, spoil=lambda reply: None, origin_m=(0, 0, 0)):
        self.requests, self.spoil, self.origin_m = [], spoil, np.array(origin_m)

    def step(self, request):
        self.requests.append(request)
        time_s, states = (request["time_ns"] - self.requests[0]["time_ns"]) / 1e9, {}
        for (name, start_m), yaw_deg in zip(STARTS_M.items(), (30, 150, -90), strict=True):
            attitude = Rotation.from_euler("z", yaw_deg, degrees=True) * Rotation.from_rotvec(RATE_RAD_S * time_s)
            states[name] = {
                "position_m": self.origin_m + start_m + (name == "C") * VELOCITY_M_S * time_s,
                "velocity_m_s": (name == "C") * VELOCITY_M_S,
                "quaternion_xyzw": attitude.as_quat(),
                "angular_rate_rad_s": RATE_RAD_S,
            }
        self.spoil(reply := {"v": 1, "states": states})
        return reply


def outside(**changes):
    return scenario("still", dynamics="own", **changes)


def test_requests_keep_to_the_interface_and_commands_time_out():
    program = Coasting()
    world = World(outside(seed=7, start_time_ns=5, actuator_timeout_s=2, craft__B__mass_kg=10, **INERTIAL), program)
    epochs = iter(world)
    next(epochs)
    world.actuate(1, [1, 2, 3], [4, 5, 6])
    reports = [next(epochs)[1].others["delta_v_m_s"][1] for _ in range(3)]
    pushed, off = {"force_n": [1, 2, 3], "torque_n_m": [4, 5, 6]}, {"force_n": [0] * 3, "torque_n_m": [0] * 3}
    assert program.requests == [
        {"v": 1, "time_ns": 5, "seed": 7, "commands": {}},
        *({"v": 1, "time_ns": k * 10**9 + 5, "commands": {"B": c}} for k, c in ((1, pushed), (2, pushed), (3, off))),
    ]
    np.testing.assert_allclose(reports, [[0.1, 0.2, 0.3]] * 2 + [[0] * 3], rtol=0.2)


def test_a_reported_change_of_velocity_takes_the_commands_place():
    program = Coasting(spoil=lambda reply: reply["states"]["A"].update(delta_v_m_s=[0, 0, 0.5]))
    *_, (_, epoch) = World(outside(epochs=2, errors__thrust_error_share=0, **INERTIAL), program)
    assert epoch.others["delta_v_m_s"].tolist() == [[0, 0, 0.5], [0] * 3, [0] * 3]


@pytest.mark.parametrize(
    "changes",
    [{}, INERTIAL, INERTIAL | {"craft__B__sample_offset_s": 0.2, "craft__C__tracker_latency_s": 1.5}],
    ids=["array", "inertial", "late"],
)
def test_measurements_are_those_of_the_same_flight_as_rigid_bodies(changes):
    pitch_rate = {f"craft__{name}__attitude_rate_rad_s": RATE_RAD_S[::-1].tolist() for name in "ABC"}
    starts = {f"craft__{name}__position_m": start_m for name, start_m in STARTS_M.items()}
    yaws = {f"craft__{n}__attitude_rad": [np.radians(d), 0, 0] for n, d in zip("ABC", (30, 150, -90), strict=True)}
    rigid = (
        {"dynamics": "rigid", "craft__C__velocity_m_s": VELOCITY_M_S.tolist(), "craft__B__velocity_m_s": [0] * 3}
        | pitch_rate
        | starts
        | yaws
    )
    ours = World(scenario("still", epochs=6, **changes, **rigid))
    theirs = World(outside(epochs=6, **changes), Coasting(origin_m=(1e6, -2e6, 3e6)))
    for k, ((truth, epoch), (other_truth, other)) in enumerate(zip(ours, theirs, strict=True)):
        np.testing.assert_allclose(other_truth.position_m, truth.position_m, atol=1e-7)
        np.testing.assert_allclose(other_truth.angular_rate_rad_s, truth.angular_rate_rad_s, atol=1e-9)
        np.testing.assert_allclose(other.phase_cycles, epoch.phase_cycles, atol=1e-4, rtol=0, err_msg=str(k))
        for key, values in epoch.others.items():
            np.testing.assert_allclose(other.others[key], values, atol=1e-9)


def test_a_manoeuvre_is_laid_over_the_programs_states(caplog):
    fault = {"kind": "manoeuvre", "craft": "B", "at_s": 2, "duration_s": 4, "by_m": [0, 0, 0.2], "by_rad": [0.1, 0, 0]}
    *_, (plain, _) = World(outside(epochs=9, **INERTIAL), Coasting())
    *_, (moved, _) = World(outside(epochs=9, faults=[fault], **INERTIAL), Coasting())
    np.testing.assert_allclose(moved.position_m - plain.position_m, [[0] * 3, [0, 0, 0.2], [0] * 3], atol=1e-12)
    turn = Rotation.from_quat(plain.quaternion_xyzw[1]).inv() * Rotation.from_quat(moved.quaternion_xyzw[1])
    np.testing.assert_allclose(turn.as_rotvec(), [0.1, 0, 0], atol=1e-12)
    assert not caplog.messages


def test_an_origin_nearby_falls_and_another_orbit_is_named():
    flown = outside(epochs=3, formation__orbit=ORBIT, **INERTIAL)
    *_, (truth, _) = World(flown, Coasting())
    *_, (scripted, _) = World(scenario("orbiting", epochs=3))
    np.testing.assert_allclose(truth.orbit, scripted.orbit, atol=1e-3)
    with pytest.raises(RunError, match=r"put A 4\d+\.?\d* km from where the formation's \[orbit\] has it"):
        list(World(flown, Coasting(origin_m=(7e6, 0, 0))))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda r: r.update(error="out of fuel"), "ended the flight: out of fuel"),
        (lambda r: r.update(v=2), "replied with v = 2"),
        (lambda r: r.pop("states"), "neither an error nor states"),
        (lambda r: r["states"].update(c=r["states"].pop("C")), "no map of C's state; its craft are A, B, c"),
        (lambda r: r["states"]["B"].pop("velocity_m_s"), "gave B no velocity_m_s"),
        (lambda r: r["states"]["B"].update(position_m=[[1], [2], [3]]), "no flat list of 3 numbers"),
        (lambda r: r["states"]["B"].update(position_m=[1, np.nan, 3]), "diverged"),
        (lambda r: r["states"]["B"].update(quaternion_xyzw=[0, 0, 0, 2]), "of length 2"),
        (lambda r: r["states"]["B"].update(position_m=[0, 0, 0]), "put A and B in one place"),
    ],
)
def test_a_wrong_reply_ends_the_flight_with_its_cause(spoil, words):
    with pytest.raises(RunError, match=f"at 0 s of the flight, the dynamics .*{words}"):
        list(World(outside(), Coasting(spoil=spoil)))


@pytest.mark.parametrize(
    ("key", "wrong"),
    [
        ("angular_rate_rad_s", lambda state: np.degrees(state["angular_rate_rad_s"])),
        ("quaternion_xyzw", lambda state: state["quaternion_xyzw"] * [-1, -1, -1, 1]),
        ("quaternion_xyzw", lambda state: np.roll(state["quaternion_xyzw"], 1)),
        ("velocity_m_s", lambda state: state["velocity_m_s"] / 1e3),
    ],
)
def test_rates_that_contradict_the_poses_are_warned_of_once(key, wrong, caplog):
    list(World(outside(epochs=20), Coasting(spoil=lambda r: r["states"]["C"].update({key: wrong(r["states"]["C"])}))))
    (message,) = caplog.messages
    assert "contradicts itself for C" in message
    assert key in message


def test_known_values_hold_the_program_to_their_frame():
    known = {"formation__craft__A__known": {"x_m": 1.0}}
    with pytest.raises(RunError, match="known values in A's position"):
        list(World(outside(**known), Coasting()))
    truth, _ = next(iter(World(outside(**known), Coasting(origin_m=(1, 2, 3)))))
    assert truth.position_m[1].tolist() == [1001, 2, 3]


def test_a_scenario_needs_no_craft_and_cannot_name_code(tmp_path):
    (path := tmp_path / "bare.toml").write_text('epochs = 40\nformation = { file = "ds3" }\n')
    assert fly(path, dynamics=Coasting).score.wrong_fixes == 0
    assert load_scenario(path, "ipc://world").craft.keys() == {"A", "B", "C"}
    with pytest.raises(InputError, match="only on the command line"):
        load_scenario(path, "mine:World")
    with pytest.raises(InputError, match="needs --dynamics"):
        World(outside())
