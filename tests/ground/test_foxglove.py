"""The viewer's file, decoded with the mcap package and by the protobuf descriptors that the file itself carries."""

import json
import struct
import sys
from collections import defaultdict

import pytest
from mcap.reader import make_reader

from tests.support import DATA

RECORDING = DATA / "format-1/recording"
ESTIMATES = """time_s,craft,x_m,y_m,z_m,qx,qy,qz,qw,mode,sigma_x_m,sigma_u_rad
1.5,A,0,0,0,0,0,0,1,fixed,0,0.001
1.5,B,100.25,0,0,0,0,0.6,0.8,float,0.125,0.002
2.5,A,0,0,0,0,0,0,1,fixed,0,0.001
2.5,B,,,,,,,,none,,
"""
TRUTH = "time_s,craft,x_m,y_m,z_m,qx,qy,qz,qw\n1.5,A,0,0,0,-0.001,0,0,0.9999995\n1.5,B,100,0,0,0,0,0.6,0.8\n"


def fields_of(data):
    """Protobuf's wire format: each field's values, by its number."""
    found, rest = defaultdict(list), iter(data)

    def varint(byte):
        return byte if byte < 128 else byte - 128 + 128 * varint(next(rest))

    for byte in rest:
        number, wire = divmod(varint(byte), 8)
        size = {1: 8, 5: 4}.get(wire) or varint(next(rest))
        found[number].append(bytes(next(rest) for _ in range(size)) if wire else size)
    return found


def decoded(data, name, types):
    """Every field is a list; one that is 0 or empty is left out."""
    message, values = defaultdict(list), fields_of(data)
    for field in types[name]:
        for value in values[field[3][0]]:
            if (kind := field[5][0]) == 11:
                value = decoded(value, field[6][0].decode()[1:], types)
            message[field[1][0].decode()].append(struct.unpack("<d", value)[0] if kind == 1 else value)
    return message


def topics_of(path):
    topics, known = defaultdict(list), {}
    with path.open("rb") as file:
        for schema, channel, message in make_reader(file, validate_crcs=True).iter_messages():
            if channel.message_encoding == "json":
                body = json.loads(message.data, parse_constant=pytest.fail)
                assert body.keys() == json.loads(schema.data)["properties"].keys()
            else:
                if schema.name not in known:
                    known[schema.name] = {
                        f"{source[2][0].decode()}.{kind[1][0].decode()}": [fields_of(field) for field in kind[2]]
                        for source in map(fields_of, fields_of(schema.data)[1])
                        for kind in map(fields_of, source[4])
                    }
                body = decoded(message.data, schema.name, known[schema.name])
            topics[channel.topic].append((schema.name, message.log_time, body))
    return topics


def parts(message, axes="xyz"):
    return [sum(message[0][axis]) for axis in axes]


def test_tables_become_frames_a_scene_and_plots(tmp_path, aff):
    pytest.importorskip("foxglove", reason="needs the foxglove extra")
    (tmp_path / "e.csv").write_text(ESTIMATES)
    (tmp_path / "t.csv").write_text(TRUTH)
    pair = ("--formation", tmp_path / "pair.toml")
    pair[1].write_text("[craft.A]\ntransmitters = [[0.5, 0, 0]]\n[craft.B]\nreceivers = [[0.1, 0.2, 0.3], [0, 1, 0]]\n")
    assert (
        aff("foxglove", tmp_path / "e.csv", "--truth", tmp_path / "t.csv", *pair, "--out", tmp_path / "v.mcap")[0] == 0
    )
    topics = topics_of(tmp_path / "v.mcap")

    name, time_ns, body = topics["/tf"][0]
    frames = {each["child_frame_id"][0].decode(): each for each in body["transforms"]}
    assert (name, time_ns) == ("foxglove.FrameTransforms", 1_500_000_000)
    assert frames.keys() == {"estimate/A", "estimate/B", "truth/A", "truth/B"}
    assert parts(frames["estimate/B"]["translation"]) == [100.25, 0, 0]
    assert parts(frames["estimate/B"]["rotation"], "xyzw") == [0, 0, 0.6, 0.8]
    assert frames["truth/B"]["timestamp"] == [{"seconds": [1], "nanos": [500_000_000]}]
    assert parts(topics["/truth/B"][0][2]["pose"][0]["position"]) == [100, 0, 0]

    (name, _, solved), (_, _, lost) = topics["/scene/estimate"]
    craft = solved["entities"][1]
    assert (name, craft["frame_id"], craft["texts"][0]["text"]) == (
        "foxglove.SceneUpdate",
        [b"estimate/B"],
        [b"B: float"],
    )
    assert [parts(antenna["pose"][0]["position"]) for antenna in craft["spheres"]] == [[0.1, 0.2, 0.3], [0, 1, 0]]
    assert ([each["id"] for each in lost["entities"]], lost["deletions"][0]["id"]) == ([[b"A"]], [b"B"])

    first, second = (body for *_, body in topics["/accuracy/B"])
    assert (first["error"]["position_m"], first["sigma"]["position_m"]) == ({"x": 0.25}, {"x": 0.125})
    assert topics["/accuracy/A"][0][2]["error"]["attitude_rad"] == pytest.approx({"u": 0.002, "v": 0, "w": 0})
    assert (second["mode"], second["error"]["position_m"]) == ("none", {})


def test_a_recording_is_drawn_with_its_events_and_never_replaced(tmp_path, aff):
    pytest.importorskip("foxglove", reason="needs the foxglove extra")
    for _ in range(2):
        assert aff("foxglove", RECORDING, "--out", tmp_path / "v.mcap")[0] == 0
    topics = topics_of(tmp_path / "v.mcap")
    assert topics["/events"][0][2]["message"][0].startswith(b"acquired: ")
    assert len(topics["/scene/truth"][-1][2]["entities"]) == 3
    (mine := tmp_path / "mine.mcap").write_bytes(original := next(RECORDING.glob("*.mcap")).read_bytes())
    assert aff("foxglove", RECORDING, "--out", mine)[0] == 2
    assert mine.read_bytes() == original
    assert "would be taken for a recording" in aff("foxglove", tmp_path, "--out", tmp_path / "new.mcap")[2]


def test_times_that_a_viewer_cannot_hold_are_refused(tmp_path, aff):
    pytest.importorskip("foxglove", reason="needs the foxglove extra")
    (tmp_path / "t.csv").write_text(TRUTH.replace("1.5", "-1.5"))
    assert "its times run from -1.5" in aff("foxglove", tmp_path / "t.csv", "--out", tmp_path / "v.mcap")[2]


def test_without_the_library_it_says_what_to_install(tmp_path, aff, monkeypatch):
    monkeypatch.setitem(sys.modules, "foxglove", None)
    monkeypatch.delitem(sys.modules, "aff_ground.exchange.viewer.writing", raising=False)
    status, _, said = aff("foxglove", RECORDING, "--out", tmp_path / "v.mcap")
    assert (status, "pip install 'foxglove-sdk" in said) == (1, True)
