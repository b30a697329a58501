import json
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import msgpack
import numpy as np
import pytest
from mcap.reader import make_reader

from aff_ground.recording.reader import Recording
from aff_ground.recording.writer import RecordingWriter
from aff_ground.tables.observations import read_observations
from aff_ground.tables.poses import read_poses
from aff_onboard import InputError, load_formation
from tests.support import DATA, SAMPLES

FORMAT_1 = DATA / "format-1/recording"
FIRST_FILE = FORMAT_1 / "aff-000001.mcap"


def test_a_recording_of_format_1_still_opens_whole(aff, tmp_path):
    status, output, _ = aff("log", "info", FORMAT_1, "--json")
    summary = json.loads(output)
    assert (status, summary["format"], summary["skipped"]) == (0, 1, [])
    for topic in ("obs/A", "obs/C", "est/B", "truth"):
        assert summary["topics"][topic] == {"messages": 30, "bad": 0, "lost": 0, "runs": 1}
    assert aff("diff", FORMAT_1, FORMAT_1 / "estimates.csv")[0] == 0
    assert aff("solve", FORMAT_1, "--out", tmp_path / "again.csv")[0] == 0
    then, now = (read_poses(path) for path in (FORMAT_1 / "estimates.csv", tmp_path / "again.csv"))
    alike = (then.modes == now.modes).all(axis=1)
    assert (now.modes[~alike] == "fixed").all()  # it may fix sooner
    assert alike.sum() >= 27
    assert now.fields["position_m"][alike] == pytest.approx(then.fields["position_m"][alike], abs=1e-3)


def test_a_recording_cut_anywhere_gives_all_its_whole_chunks_and_says_so(tmp_path):
    whole, messages = FIRST_FILE.read_bytes(), list(Recording(FIRST_FILE))
    with FIRST_FILE.open("rb") as file:
        summary = make_reader(file).get_summary()
    ends = [index.chunk_start_offset + index.chunk_length for index in summary.chunk_indexes]
    start = summary.chunk_indexes[0].chunk_start_offset
    counts = {}
    for offset in sorted({*range(0, len(whole), len(whole) // 400), *ends, *(end - 1 for end in ends)}):
        (tmp_path / "cut.mcap").write_bytes(whole[:offset])
        if offset < start:
            with pytest.raises(InputError, match="cut before its first message"):
                Recording(tmp_path / "cut.mcap")
            continue
        recording = Recording(tmp_path / "cut.mcap")
        read = list(recording)
        assert (read, bool(recording.skipped)) == (messages[: len(read)], True)
        assert counts.setdefault(sum(end <= offset for end in ends), len(read)) == len(read)
    assert sorted(set(counts.values())) == list(counts.values())
    assert counts[len(ends)] == len(messages)


def test_a_damaged_chunk_is_skipped_and_repair_writes_a_whole_file(aff, tmp_path):
    damaged = bytearray(FIRST_FILE.read_bytes())
    damaged[len(damaged) // 2] ^= 0xFF
    (tmp_path / "damaged.mcap").write_bytes(damaged[:-100])
    status, _, log = aff("log", "repair", tmp_path / "damaged.mcap", "--out", tmp_path / "repaired")
    assert (status, "damaged chunk" in log, "cut short" in log) == (0, True, True)
    with (tmp_path / "repaired/aff-000001.mcap").open("rb") as file:
        kept = [(schema.name, message.data) for schema, _, message in make_reader(file).iter_messages()]
    assert 0.7 < len(kept) / len(list(Recording(FIRST_FILE))) < 1
    assert {name for name, _ in kept} >= {"aff.obs", "aff.est", "aff.truth"}


def test_an_empty_file_in_a_folder_is_skipped(tmp_path):
    shutil.copy(FIRST_FILE, tmp_path)
    (tmp_path / "aff-000002.mcap").touch()
    recording = Recording(tmp_path)
    assert list(recording) == list(Recording(FIRST_FILE))
    assert "aff-000002.mcap" in recording.skipped[0]


def test_any_frames_are_kept_as_they_came(tmp_path):
    sent = [[b"obs/A"], [b"obs/A", b"1", b"2"], [b"\xff", b""], [b"obs/A", b"\xc1"]]
    with RecordingWriter(tmp_path, "") as writer:
        for frames in sent:
            writer.add(frames, 5)
    assert [message.frames for message in Recording(tmp_path)] == sent


def test_a_full_disk_leaves_only_files_that_hold_messages(tmp_path):
    script = f"""
import resource
from pathlib import Path
from aff_ground.recording.reader import Recording
from aff_ground.recording.writer import RecordingWriter
from aff_onboard.errors import RunError
from aff_onboard.live.security import generate_keys

recording = Recording(Path({str(FIRST_FILE)!r}))
for room in (0, 100, len(recording.formation_toml) + 500, 0, 30_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, {resource.RLIM_INFINITY}))
    try:
        with RecordingWriter(Path("r"), recording.formation_toml) as writer:
            for count, message in enumerate(recording, 1):
                writer.add(message.frames, message.arrival_ns)
                count % 20 or writer.flush()
    except RunError as error:
        print(error)
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
generate_keys(Path("keys"), "A")
"""
    done = subprocess.run([sys.executable, "-B", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert ["it is not kept; make room" in line for line in done.stdout.splitlines()] == [True] * 4 + [False]
    assert [path.name for path in (tmp_path / "r").iterdir()] == ["aff-000001.mcap"]
    assert len(list(Recording(tmp_path / "r"))) >= 20
    assert ("cannot write the keys of A" in done.stderr, list((tmp_path / "keys").iterdir())) == (True, [])


def test_a_later_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("aff_ground.recording.writer.FORMAT", 2)
        RecordingWriter(tmp_path, "").__exit__()
    with pytest.raises(InputError, match="of format '2'"):
        Recording(tmp_path)


def test_tables_come_back_from_a_recording_unchanged(aff, tmp_path):
    sample = SAMPLES / "first-antenna-lost"
    options = ["--formation", sample / "formation.toml", "--truth", sample / "truth.csv", "--out", tmp_path / "r"]
    assert aff("log", "import", sample / "observations.csv", *options)[0] == 0
    assert aff("log", "export", tmp_path / "r", "--out", tmp_path / "t")[0] == 0
    formation = load_formation(tmp_path / "t/formation.toml")
    before, after = (
        [e.rows() for e in read_observations(f / "observations.csv", formation)] for f in (sample, tmp_path / "t")
    )
    assert np.array_equal(before, after, equal_nan=True)
    assert aff("diff", sample / "truth.csv", tmp_path / "t/truth.csv", "--tolerance", 0)[0] == 0
    for source, out in ((tmp_path / "r", "a.csv"), (sample / "observations.csv", "b.csv")):
        assert aff("solve", source, "--formation", sample / "formation.toml", "--out", tmp_path / out)[0] == 0
    assert aff("diff", tmp_path / "a.csv", tmp_path / "b.csv", "--tolerance", 0)[0] == 0


def test_diff_finds_a_small_change_and_a_missing_epoch(aff, tmp_path):
    original = SAMPLES / "slew/truth.csv"
    (tmp_path / "moved.csv").write_text(original.read_text().replace("1,B,999.9973936855", "1,B,999.9973946855"))
    status, output, _ = aff("diff", original, tmp_path / "moved.csv")
    assert (status, "B at 1 s" in output) == (1, True)
    assert aff("diff", original, tmp_path / "moved.csv", "--tolerance", 2e-6)[0] == 0
    (tmp_path / "short.csv").write_text("".join(original.read_text().splitlines(keepends=True)[:-3]))
    assert aff("diff", original, tmp_path / "short.csv")[0] == 1


def test_the_javascript_reader_finds_every_message_through_the_indexes(aff, tmp_path):
    probe = ["node", "-e", "require('@mcap/core'); require('fzstd')"]
    if not shutil.which("node") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs node, with @mcap/core and fzstd on NODE_PATH, as .ci/run sets up")
    assert aff("log", "repair", FORMAT_1, "--out", tmp_path)[0] == 0
    script = Path(__file__).with_name("read_indexed.cjs")
    output = subprocess.check_output(["node", script, tmp_path / "aff-000001.mcap"], text=True)
    expected = []
    for message in Recording(FORMAT_1):
        time_ns = msgpack.unpackb(message.frames[1])["time_ns"]
        publish_ns = message.arrival_ns if time_ns is None else time_ns
        expected.append(f"{message.topic} msgpack {publish_ns} {message.frames[1].hex()}")
    assert output.splitlines() == expected


def test_undecodable_packets_have_a_channel_of_their_own(tmp_path):
    bad = [b"\xc1", b"", b"\x80\x80", msgpack.packb([1]), msgpack.packb({"a": {1: 2}}), msgpack.packb({b"a": 1})]
    with RecordingWriter(tmp_path, "") as writer:
        for data in (msgpack.packb({"time_ns": 7}), msgpack.packb({"time_ns": -7}), *bad):
            writer.add([b"obs/A", data], 99)
    with writer.path.open("rb") as file:
        found = [(c.topic, c.message_encoding, m.publish_time) for _, c, m in make_reader(file).iter_messages()]
    assert found == [("obs/A", "msgpack", 7), ("obs/A", "msgpack", 0), *[("bad/obs/A", "aff-frames", 99)] * len(bad)]
    assert [(m.topic, m.frames[1]) for m in Recording(tmp_path)][2:] == [("obs/A", data) for data in bad]
