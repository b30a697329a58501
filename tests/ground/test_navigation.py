"""Navigation fixes and aids on clocks of their own, in tables, packets, epochs and views."""

import msgpack
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_ground.offline.scoring import errors_of
from aff_ground.receivers.aids import judge_aids
from aff_ground.receivers.checking import check
from aff_ground.recording.merging import Merger
from aff_ground.recording.reader import Recorded
from aff_ground.tables import kinds
from aff_ground.tables.observations import read_observations
from aff_ground.tables.poses import Poses
from aff_ground.views.course.history import History
from aff_onboard import InputError, aids
from aff_onboard.channels import Channels
from aff_onboard.epoch import AID_SPAN, ORBIT_POSITION, ORBIT_VELOCITY, QUATERNION, TURN
from aff_onboard.estimate import Estimate, FileWarning, Mode
from aff_onboard.formation import Formation
from aff_onboard.live.assembly import Assembler
from aff_onboard.live.notices import by_subject
from aff_onboard.messages import Packet, decode_estimate, decode_observations, epoch_of, estimate_body
from simulator import Truth, World
from tests.ground.test_aids import AIDS, CRAFT, HEADER, tables, turning
from tests.support import NAVIGATION, scenario

ON_ITS_SIDE = {"sigma_rad": [2e-5] * 3, "mounting_xyzw": [0.5**0.5, 0, 0, 0.5**0.5]}
OWN = CRAFT | AIDS | {"navigation": NAVIGATION, "star_tracker": ON_ITS_SIDE}
FIX = {ORBIT_POSITION: [7e6, 0, 0], ORBIT_VELOCITY: [0, 7500, 0]}
FORMATION = Formation(
    frame="inertial", orbit={"position_m": [7e6, 0, 0], "velocity_m_s": [0, 7500, 0]}, craft={"A": OWN, "B": OWN}
)
CHANNELS = Channels(FORMATION)
FIX_HEADER = HEADER.strip() + ",orbit_x_m,orbit_y_m,orbit_z_m,orbit_vx_m_s,orbit_vy_m_s,orbit_vz_m_s\n"
TURNED = {TURN: [0, 0, 0.1]}


def frames(name, seq, time_s, radio=False, **body):
    heard = [{"transmitter": "B" if name == "A" else "A", "rx_antenna": 1, "range_m": 100 + seq / 1e3}] * radio
    message = {"v": 1, "craft": name, "run": 1, "seq": seq, "time_ns": round(time_s * 1e9), "channels": heard}
    return [f"obs/{name}".encode(), msgpack.packb(message | body)]


def packet(name, *header, **body):
    return decode_observations(CHANNELS, "AB".index(name), frames(name, *header, **body))


def stream(seconds, **asides):
    """(name, frames) of both radios at 1 Hz. Each craft's `asides` are (time, body)."""
    timed = []
    for name in "AB":
        own = [*((t, TURNED | {"radio": True}) for t in range(seconds)), *asides.get(name, ())]
        own.sort(key=lambda each: each[0])
        timed += [(t, name, frames(name, seq, t, **body)) for seq, (t, body) in enumerate(own)]
    return sorted(timed)


def tracker(offset_s, seconds=12):
    return [(t + offset_s, TURNED | {QUATERNION: [0, 0, np.sin(t / 10), np.cos(t / 10)]}) for t in range(seconds - 1)]


def test_a_fix_is_carried_to_its_epoch_and_leaves_the_spans_alone(tmp_path):
    fixes = [f"{t},A,,,,,,,,,,,7e6,0,0,0,7500,0" for t in (0.999, 2.4)]
    observations, _, table = tables(
        tmp_path, range(4), [f"{row},,,,,," for row in turning(range(4))] + fixes, FIX_HEADER
    )
    epochs = list(read_observations(observations, FORMATION, table))
    assert [epoch.time_ns / 1e9 for epoch in epochs] == [0, 1, 2, 2.4, 3]
    assert epochs[1].others[ORBIT_POSITION][0] == pytest.approx([7e6, 7.5, 0], abs=1e-3)
    assert epochs[1].others[ORBIT_VELOCITY][0] == pytest.approx([-8.135e-3, 7500, 0], abs=1e-5)
    assert epochs[3].others[ORBIT_POSITION][0].tolist() == [7e6, 0, 0]
    assert [epochs[k].others[AID_SPAN][0] for k in (1, 2, 4)] == [1, 1, 1]


def test_what_comes_under_another_tag_is_carried_or_dropped():
    def others(time_s, **body):
        return epoch_of(CHANNELS, 10**9, [packet("B", 0, time_s, **body)]).others

    assert others(1.002, **FIX)[ORBIT_POSITION][1] == pytest.approx([7e6, -15, 0], abs=1e-3)
    assert others(1.0001, orbit_position_m=[7e6, 0, 0])[ORBIT_POSITION][1].tolist() == [7e6, 0, 0]
    assert not others(1.002, orbit_position_m=[7e6, 0, 0])
    read = others(0.999, quaternion_xyzw=ON_ITS_SIDE["mounting_xyzw"], aid_span_s=1, **TURNED)[QUATERNION][1]
    body = Rotation.from_quat(read) * Rotation.from_quat(ON_ITS_SIDE["mounting_xyzw"]).inv()
    assert body.as_rotvec() == pytest.approx([0, 0, 1e-4])


def test_a_row_keeps_its_first_eleven_places():
    row = packet("A", 0, 0, aid_span_s=2, **TURNED, **FIX).aids
    assert row[[6, 10, 11, 15]].tolist() == [0.1, 2, 7e6, 7500]
    short = Packet(0, 1, 0, 0, np.full((6, 3), np.nan), row[:11])
    assert epoch_of(CHANNELS, 0, [short]).others.keys() == {TURN, AID_SPAN}


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (FIX, None),
        ({ORBIT_VELOCITY: [0, 7500, 0]}, None),
        (
            {ORBIT_POSITION: [7e3, 0, 0]},
            "7000 m from the Earth's centre, and so inside it, in 1 of 1 fixes; is it in km",
        ),
        ({ORBIT_POSITION: [0, 0, 0]}, "leave it out while there is no fix"),
        (FIX | {ORBIT_VELOCITY: [0, 7.5, 0]}, "is it in km/s"),
    ],
)
def test_an_impossible_fix_is_named(body, cause):
    ((ok, text),) = [v[1:] for v in judge_aids([packet("A", 0, 0, **body)], FORMATION, "A") if v[0] == "navigation"]
    assert ok if cause is None else (not ok and cause in text)


def test_columns_in_km_are_refused(tmp_path):
    observations, _, table = tables(tmp_path, [0], ["0,A,7000,0,0"], "time_s,craft,orbit_x_km,orbit_y_km,orbit_z_km\n")
    with pytest.raises(InputError, match=r"no column orbit_._m, but one named orbit_._km"):
        read_observations(observations, FORMATION, table)


@pytest.mark.parametrize("patient", [False, True])
@pytest.mark.parametrize(
    "asides",
    [
        {"A": tracker(0.37), "B": tracker(0.37)},
        {"B": tracker(0.9)},
        {"A": tracker(0.2), "B": tracker(0.7)},
        {"B": [(t, FIX) for t in (3.4, 6.01, 9.7)]},
    ],
)
def test_aids_on_their_own_clocks_cost_no_packet_and_no_deadline(asides, patient):
    assembler, answered, sent = Assembler([0, 1], patient=patient), [], stream(12, **asides)
    for time_s, name, message in sent:
        assembler.add(decode_observations(CHANNELS, "AB".index(name), message), time_s)
        while (taken := assembler.take(time_s)) is not None:
            answered.append((taken, time_s))
    while (taken := assembler.take(99)) is not None:
        answered.append((taken, 99))
    assert sum(len(taken.packets) for taken, _ in answered) == len(sent)
    settled = [(taken, time_s) for taken, time_s in answered if taken.time_ns >= 2e9]
    assert not any(taken.absent for taken, _ in settled)
    fixes = asides["B"][0][1] is FIX
    if not patient:
        assert all(
            time_s == pytest.approx(taken.time_ns / 1e9) for taken, time_s in settled if len(taken.packets) > fixes
        )
    spans_s = [p.aids[aids.SPAN] for taken, _ in answered for p in taken.packets.values() if p.source == 1]
    assert np.nansum(spans_s) == pytest.approx(11)


def test_a_fix_that_comes_too_late_leaves_the_spans_alone():
    assembler = Assembler([0])
    for each in (
        packet("A", 0, 0, True),
        packet("A", 1, 1, True),
        packet("A", 2, 0.5, **FIX),
        packet("A", 3, 2, True, **TURNED),
    ):
        assembler.add(each, 0)
        taken = assembler.take(0)
    assert taken.packets[0].aids[aids.SPAN] == 1


@pytest.mark.parametrize("lost", [False, True])
def test_check_takes_two_clocks_for_no_gap(lost):
    sent = stream(12, A=tracker(0.1), B=[(4.3, FIX), *tracker(0.63)])
    kept = [Recorded(f"obs/{name}", message, 0) for t, name, message in sent if not (lost and 7 <= t < 9)]
    findings = [f for name in "AB" for f in check(kept, FORMATION, [name], live=False)]
    assert [f.ok for f in findings if f.check in ("order", "rate")] == [True, not lost] * 2
    assert all(f.ok for f in findings if f.check in ("star_tracker", "gyro", "navigation"))


def test_simulated_fixes_survive_tables_and_a_recording(tmp_path, aff):
    flags = ["--set=epochs=4", "--set=craft.B.tracker_offset_s=0.37"]
    navigation = ["--set=formation.craft.B.navigation={position_sigma_m=10,velocity_sigma_m_s=0.1}"]
    for more in ([], navigation, navigation):
        assert aff("simulate", "orbiting", *flags, *more, "--out", tmp_path / "s")[0] == 0
        assert ("orbit_x_m" in (tmp_path / "s/aids.csv").read_text()) == bool(more)
        assert kinds.AIDS.matches(tmp_path / "s/aids.csv")
    given = "--aids", tmp_path / "s/aids.csv", "--formation", tmp_path / "s/formation.toml"
    assert aff("log", "import", tmp_path / "s/observations.csv", *given, "--out", tmp_path / "r")[0] == 0
    assert aff("log", "export", tmp_path / "r", "--out", tmp_path / "t")[0] == 0
    flown = scenario("orbiting", epochs=4, craft__B__tracker_offset_s=0.37, formation__craft__B__navigation=NAVIGATION)
    exported = read_observations(tmp_path / "t/observations.csv", flown.formation, tmp_path / "t/aids.csv")
    for (_, epoch), read in zip(World(flown), exported, strict=True):
        assert read.time_ns == epoch.time_ns
        np.testing.assert_allclose(aids.row_of(read, 1), aids.row_of(epoch, 1), rtol=1e-14)


def test_an_orbit_and_needs_turning_go_both_ways():
    estimate = Estimate.unsolved(0, 2, len(CHANNELS), [])
    assert "orbit" not in estimate_body("AB", estimate)
    estimate.orbit = np.array(list(FIX.values()), dtype=float)
    estimate.warnings = [FileWarning("", "a", "so"), FileWarning("", "a", "and so", needs_turning=True)]
    body = {"time_ns": 0} | estimate_body("AB", estimate)
    assert body["orbit"] == {"position_m": [7e6, 0, 0], "velocity_m_s": [0, 7500, 0]}
    assert ["needs_turning" in warning for warning in body["warnings"]] == [False, True]
    merger = Merger(("A", "B"), 1)
    merger.add("A", {key: value for key, value in body.items() if key != "orbit"})
    merger.add("B", body)
    decoded = decode_estimate(CHANNELS, next(merger.ready()))
    assert (decoded.orbit.tolist(), decoded.warnings) == (estimate.orbit.tolist(), estimate.warnings)
    assert by_subject(decoded.warnings)["", "a"].needs_turning
    older = body | {"warnings": [{"cause": "biases are being measured, which needs the craft to turn"}]}
    assert decode_estimate(CHANNELS, older).warnings[0].needs_turning
    truth, _ = next(iter(World(scenario("orbiting"))))
    assert (Truth.from_message("ABC", {"time_ns": 0} | truth.body("ABC")).orbit == truth.orbit).all()


def test_a_view_on_day_40_takes_its_axes_from_the_estimates():
    unsolved, solved = (Estimate.unsolved((40 * 86400 + k) * 10**9, 2, len(CHANNELS), []) for k in (0, 1))
    solved.modes, solved.orbit = [Mode.FIXED] * 2, np.array([[0, 0, 7e6], [7500, 0, 0]])
    solved.position_m = np.array([[0, 0, 0], [1.0, 2, 3]])
    history, poses = (
        History(FORMATION.names, ["c"] * len(CHANNELS), False, FORMATION),
        Poses.of(("A", "B"), [unsolved, solved]),
    )
    history.add(poses, errors_of(FORMATION, poses, poses), [unsolved, solved])
    assert history.span("Position in orbit axes")[1][1, 1] == pytest.approx([3, 1, 2])
