import math

import msgpack
import pytest

from aff_ground.receivers.checking import check
from aff_ground.recording.reader import Recorded
from aff_ground.recording.replay import table_messages
from aff_onboard import load_formation
from tests.support import SAMPLES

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


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (scaled("phase_cycles", -1), "sign is reversed"),
        (scaled("phase_cycles", 0.01), "in metres, not cycles"),
        (scaled("phase_cycles", 2 * math.pi), "in radians, not cycles"),
        (scaled("range_m", 1000), "is range_m in metres?"),
        (scaled("range_m", 0.001), "is range_m in metres?"),
        (lambda m: m.update(time_ns=m["time_ns"] // 10**6), "is it in nanoseconds?"),
        (lambda m: m.update(time_ns=m["time_ns"] + 7), "shares no time_ns"),
        (lambda m: m.update(time_ns=0 if m["seq"] == 9 else m["time_ns"]), "time_ns 0 follows 8000000000"),
        (lambda m: m.update(seq=m["seq"] + 3 * (m["seq"] > 9)), "3 packets lost; seq goes from 9 to 13"),
        (lambda m: m.update(run=m["seq"]), "only when the driver restarts"),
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
