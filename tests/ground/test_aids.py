import msgpack
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_ground.receivers.aids import judge_aids
from aff_ground.recording.sources import read_epochs
from aff_ground.tables.observations import read_observations
from aff_ground.views.course.orbit_axes import orbit_from_inertial
from aff_onboard import InputError
from aff_onboard.channels import Channels
from aff_onboard.config import to_toml
from aff_onboard.epoch import AID_SPAN, DELTA_V, QUATERNION, TURN
from aff_onboard.estimation.model.gravity import ReferenceOrbit
from aff_onboard.formation import Formation, Orbit
from aff_onboard.live.assembly import Assembler
from aff_onboard.messages import BadPacket, decode_observations, epoch_of

CRAFT = {"transmitters": [[0.5, 0.5, -0.5]], "receivers": [[0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0.5, -0.5, -0.5]]}
AIDS = {"star_tracker": {"sigma_rad": [2e-5] * 3}, "gyro": {"noise_rad_s": 1e-6}, "thrust": {}}
FORMATION = Formation.model_validate({"frame": "inertial", "craft": {"A": CRAFT | AIDS, "B": CRAFT | AIDS}})
CHANNELS = Channels(FORMATION)
HEADER = "time_s,craft,qx,qy,qz,qw,turn_u_rad,turn_v_rad,turn_w_rad,delta_v_u_m_s,delta_v_v_m_s,delta_v_w_m_s\n"


def tables(folder, radio_s, rows, header=HEADER):
    lines = [f"{t},{own},1,{other},100.123{k}\n" for k, t in enumerate(radio_s) for own, other in ("AB", "BA")]
    (folder / "o.csv").write_text("time_s,receiver,rx_antenna,transmitter,range_m\n" + "".join(lines))
    (folder / "a.csv").write_text(header + "".join(f"{row}\n" for row in rows))
    return folder / "o.csv", FORMATION, folder / "a.csv"


def turning(times_s, craft="A"):
    return [f"{t},{craft},0,0,0,1,0,0,0.1,0.002,0,0" for t in times_s]


def packet(seq, time_s, run=1, **body):
    message = {"v": 1, "craft": "A", "run": run, "seq": seq, "time_ns": round(time_s * 1e9), **body}
    return decode_observations(CHANNELS, 0, [b"obs/A", msgpack.packb(message)])


def test_rows_join_near_epochs_and_make_their_own_in_an_outage(tmp_path):
    rows = turning([0, 1, 2, 3]) + turning([0.001, 1.001, 2.001, 3.001], "B")
    epochs = list(read_observations(*tables(tmp_path, [0, 1, 3], rows[::-1])))
    assert [epoch.time_ns for epoch in epochs] == [0, 10**9, 2 * 10**9, 3 * 10**9]
    assert [np.isfinite(epoch.range_m).sum() for epoch in epochs] == [2, 2, 0, 2]
    assert TURN not in epochs[0].others and DELTA_V not in epochs[0].others
    assert epochs[2].others[AID_SPAN].tolist() == [1, 1]
    assert epochs[2].others[DELTA_V].tolist() == [[0.002, 0, 0]] * 2
    # B's tracker read 1 ms late, while it turned at 0.1 rad/s.
    assert Rotation.from_quat(epochs[2].others[QUATERNION][1]).as_rotvec() == pytest.approx([0, 0, -1e-4])


@pytest.mark.parametrize(
    ("rows", "span_s"),
    [
        (turning([0, 1, 2, 3, 6]), 1),  # rows are missing
        (turning([0, 2, 4, 6]), 2),  # slower than the radio
        (["6,A,,,,,,,,0.002,0,0"], 1),  # listed only when it fires
        ([*turning([0, 1, 2, 3, 4, 5, 6]), "5.5,A,,,,,,,,,,"], 0.5),  # an empty row marks a packet
    ],
)
def test_the_span_of_a_row(tmp_path, rows, span_s):
    epochs = list(read_observations(*tables(tmp_path, range(7), rows)))
    assert (len(epochs), epochs[-1].others[AID_SPAN][0]) == (7, span_s)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["0,A,0,0,0,0,,,,,,"], "line 2: .* blind"),
        (["0,A,,,,,1,,1,,,"], "line 2: .* all of them or none"),
        (["0,C,,,,,,,,,,"], "not one of the craft"),
        (["0,A,,,,,1,1,1,,,", "0,A,,,,,1,1,2,,,"], "line 3: .* other values on line 2"),
    ],
)
def test_a_bad_table(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        read_observations(*tables(tmp_path, [0], rows))


def test_aids_that_are_forgotten_or_undeclared_are_named(tmp_path, caplog):
    observations, _, aids = tables(tmp_path, [0, 1], turning([0, 1]))
    list(read_observations(observations, FORMATION))
    list(read_observations(observations, Formation.model_validate({"craft": {"A": CRAFT, "B": CRAFT}}), aids))
    forgotten, undeclared = caplog.messages
    assert "give --aids FILE" in forgotten and "craft.A.gyro" in undeclared


def test_import_and_export_keep_every_aid(tmp_path, aff):
    quaternions = Rotation.random(7, rng=0).as_quat().round(9)
    rounded = [f"{t},B,{','.join(map(str, q))},0,0,0.1,,," for t, q in enumerate(quaternions)]
    given = tables(tmp_path, [0, 1, 2, 5, 6], turning([0, 2, 4, 6]) + rounded)
    (tmp_path / "f.toml").write_text(to_toml(FORMATION))
    flags = "--aids", given[2], "--formation", tmp_path / "f.toml"
    assert aff("log", "import", given[0], *flags, "--out", tmp_path / "r")[0] == 0
    for _ in range(2):
        assert aff("log", "export", tmp_path / "r", "--out", tmp_path / "t")[0] == 0
    recorded = [epoch for epoch, _ in read_epochs(tmp_path / "r", FORMATION)]
    exported = read_observations(tmp_path / "t/observations.csv", FORMATION, tmp_path / "t/aids.csv")
    for first, *others in zip(read_observations(*given), recorded, exported, strict=True):
        for other in others:
            np.testing.assert_equal(other.others, first.others)
    status, _, log = aff("solve", tmp_path / "r", *flags, "--out", tmp_path / "e.csv")
    assert (status, "holds its own aids" in log) == (2, True)


@pytest.mark.parametrize(
    ("body", "kind"),
    [
        ({QUATERNION: [0, 0, 0, 0]}, "malformed"),
        ({TURN: [0, 0]}, "malformed"),
        ({TURN: [0, 0, True]}, "malformed"),
        ({TURN: [0, 0, float("nan")]}, "not_finite"),
        ({DELTA_V: [0, 0, 1e300]}, "malformed"),
        ({TURN: [0, 0, 0], AID_SPAN: 0}, "malformed"),
        ({}, "malformed"),
    ],
)
def test_a_bad_packet(body, kind):
    with pytest.raises(BadPacket) as error:
        packet(0, 0, **body)
    assert error.value.kind == kind


def test_a_turn_covers_the_time_since_the_last_packet_sent():
    assembler, spans_s = Assembler([0]), []
    for seq, time_s, run in ((0, 0, 1), (1, 0.5, 1), (4, 2, 1), (5, 4, 1), (0, 5, 2)):
        assembler.add(packet(seq, time_s, run, turn_rad=[0, 0, 0.1]), time_s)
        taken = assembler.take(time_s)
        spans_s.append(epoch_of(CHANNELS, taken.time_ns, taken.packets.values()).others.get(AID_SPAN, [None])[0])
    assert spans_s == [None, 0.5, 0.5, 2, None]


@pytest.mark.parametrize(
    ("scale", "last_step", "wrong"),
    [
        (1, 99, None),
        (57.3, 99, "in degrees; send"),
        (10, 99, "is a rate;"),
        (1, 12, "frozen"),
        (None, 99, "never came"),
    ],
)
def test_check_names_a_fault_of_the_aids(scale, last_step, wrong):
    packets = [
        packet(
            k,
            k / 10,
            quaternion_xyzw=Rotation.from_rotvec([0, 0, 0.01 * min(k, last_step)]).as_quat().tolist(),
            turn_rad=scale and [0, 0, 0.01 * scale],
        )
        for k in range(20)
    ]
    faults = [text for _, ok, text in judge_aids(packets, FORMATION, "A") if not ok]
    assert [wrong in text for text in faults] == [True] * bool(wrong)


def test_the_orbit_axes_a_quarter_of_an_orbit_on():
    # Circular and equatorial: J2 adds 0.13% to gravity there, at 7,000 km.
    orbit = ReferenceOrbit(Orbit(position_m=(7e6, 0, 0), velocity_m_s=(0, 7551.14, 0)))
    axes = orbit_from_inertial(orbit, np.array([0, round(np.pi / 2 * 7e6 / 7551.14 * 1e9)]))
    assert axes == pytest.approx(np.array([np.eye(3), [[0, 1, 0], [-1, 0, 0], [0, 0, 1]]]), abs=1e-4)
