import math

import msgpack
import numpy as np
import pytest

from aff_ground.receivers.checking import check
from aff_ground.receivers.diagnosis import unseen_swaps
from aff_ground.receivers.timing import steps_back_in_table
from aff_ground.recording.reader import Recorded
from aff_ground.recording.replay import table_messages
from aff_onboard import load_formation
from aff_onboard.channels import Channels
from aff_onboard.estimate import Estimate, FileWarning
from tests.support import SAMPLES, scenario, write_tables

FORMATION = load_formation(SAMPLES / "still/formation.toml")


def complaints(change):
    """What is said of craft B, once `change` has been at each of its messages."""
    messages = []
    for recorded in table_messages(SAMPLES / "still/observations.csv", FORMATION):
        message = msgpack.unpackb(recorded.frames[1])
        if message["craft"] == "B":
            change(message)
        messages.append(Recorded(recorded.topic, [recorded.frames[0], msgpack.packb(message)], 0))
    findings = check(messages, FORMATION, list("ABC"), live=False)
    return " | ".join(finding.text for finding in findings if not finding.ok and finding.craft == "B")


def scaled(key, factor):
    return lambda message: [entry.update({key: entry[key] * factor}) for entry in message["channels"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (scaled("phase_cycles", -1), "sign is reversed"),
        (scaled("phase_cycles", 0.01), "in metres, not cycles"),
        (scaled("phase_cycles", 2 * math.pi), "in radians, not cycles"),
        (scaled("range_m", 1000), "is range_m in metres?"),
        (scaled("range_m", 0.001), "is range_m in metres?"),
        (lambda m: m.update(time_ns=m["time_ns"] // 10**6), "is it in nanoseconds?"),
        (lambda m: m.update(time_ns=m["time_ns"] + 7_000_000), "shares no time_ns"),
        (
            lambda m: m.update(time_ns=0 if m["seq"] == 9 else m["time_ns"]),
            "steps back by 8 s: time_ns 0 follows 8000000000",
        ),
        (lambda m: m.update(seq=m["seq"] + 3 * (m["seq"] > 9)), "3 packets lost; seq goes from 9 to 13"),
        (lambda m: m.update(run=m["seq"]), "only when the driver restarts"),
        (lambda m: [e.update(phase_cycles=e["phase_cycles"] % 1) for e in m["channels"]], "must be unwrapped"),
        (lambda m: m["channels"].pop(), "never measured: C.1>B.3"),
    ],
)
def test_a_drivers_mistake_is_named(change, complaint):
    assert complaint in complaints(change)


@pytest.mark.parametrize(("name", "status"), [("still", 0), ("cycle-slip", 0), ("clock-jump", 0), ("blackout", 1)])
def test_only_the_sample_with_a_gap_is_faulted(aff, name, status):
    assert (
        aff("check", SAMPLES / name / "observations.csv", "--formation", SAMPLES / name / "formation.toml")[0] == status
    )


def still_messages():
    return list(table_messages(SAMPLES / "still/observations.csv", FORMATION))


@pytest.mark.parametrize(
    "changes",
    [
        {"errors__range_sigma_m": 0.03},
        {"errors__range_sigma_m": 0.3},
        {"errors__range_correlated_sigma_m": 0.05},
        {"craft__B__range_drift_m_s": 0.002},
    ],
)
def test_noise_and_drift_are_not_blamed_on_units(tmp_path, changes):
    flown = scenario("still", epochs=150, **changes)
    write_tables(flown, tmp_path)
    findings = check(table_messages(tmp_path / "observations.csv", flown.formation), flown.formation, ["A", "B"], False)
    assert [finding for finding in findings if not finding.ok] == []


def test_the_estimators_warnings_and_causes_are_relayed(monkeypatch):
    class Unconvinced:
        def step(self, epoch):
            estimate = Estimate.unsolved(epoch.time_ns, 3, 18, [], "no pose fits")
            estimate.warnings = [FileWarning("B", "signal.range_sigma_m", f"at {epoch.time_ns // 10**9}")]
            return estimate

    monkeypatch.setattr("aff_ground.receivers.diagnosis.make_estimator", lambda *_: Unconvinced())
    wrong = [
        (f.craft, f.check, f.text) for f in check(still_messages()[:30], FORMATION, list("ABC"), False) if not f.ok
    ]
    assert wrong == [("B", "signal.range_sigma_m", "at 9"), ("A, B, C", "solution", "none in 10 epochs: no pose fits")]


def test_only_the_swap_that_keeps_every_distance_is_noted():
    (note,) = unseen_swaps(FORMATION, "B")
    assert note.ok
    assert "receivers 1 and 3 cannot be seen" in note.text


def test_a_late_source_is_measured_and_a_deadline_suggested():
    messages = [
        Recorded(m.topic, m.frames, m.arrival_ns + 790_000_000 * (m.topic == "obs/C")) for m in still_messages()[:30]
    ]
    for deadline_s, ok in ((0.5, False), (1.2, True)):
        late = {f.craft: f for f in check(messages, FORMATION, list("ABC"), False, deadline_s) if f.check == "lateness"}
        assert (late["A"].ok, late["C"].ok) == (True, ok)
        assert late["C"].text.startswith("790 ms")
        assert "--deadline 1.20" in late["C"].text


@pytest.mark.parametrize(
    ("tags_s", "flown_s", "step"),
    [
        (np.r_[0:40, 30:50], np.r_[0:60], "by 9 s at line 42"),
        (np.r_[0:40, 29.5:49], np.r_[0:60], "by 9.5 s at line 42"),
        (np.r_[30:60, 0:30], np.r_[30:60, 0:30], None),
        (np.r_[0:60:2, 1:60:2], np.r_[0:60:2, 1:60:2], None),
        (np.r_[0:40, 30:60], np.r_[0:40, 30:60], None),
        (np.r_[60:0:-1], np.r_[60:0:-1], None),
    ],
)
def test_a_tables_step_back_is_told_from_the_order_of_its_rows(tmp_path, tags_s, flown_s, step):
    rows = [f"{tag},A,1,B,{1000 + np.pi * at:.6f}" for tag, at in zip(tags_s, flown_s, strict=True)]
    (tmp_path / "t.csv").write_text("\n".join(["time_s,receiver,rx_antenna,transmitter,range_m", *rows]))
    findings = steps_back_in_table(tmp_path / "t.csv", Channels(FORMATION))
    assert [step in finding.text for finding in findings] == [True] * bool(step)
