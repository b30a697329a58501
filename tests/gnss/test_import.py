"""`aff gnss import`, on files made from known satellites and receivers."""

import gzip
import sys
import tracemalloc
import zipfile
from dataclasses import replace

import numpy as np
import pytest

from aff_ground.gnss import extra
from aff_ground.gnss.importing import import_files
from aff_ground.gnss.receivers import Receiver
from aff_ground.gnss.times import calendar_ns, gps_of_unix, unix_of_gps
from aff_ground.tables.observations import read_observations
from aff_onboard import InputError, load_formation
from tests.gnss import writers
from tests.gnss.sky import (
    BASE_M,
    GPS,
    HZ,
    LIGHT,
    ROVER_M,
    SKY,
    START_S,
    START_UNIX_S,
    Epoch,
    Heard,
    by_epoch,
    distance_m,
    measure,
    place_of,
    rows_of,
)
from tests.gnss.writers import navigation, rinex_2, rinex_3, ubx_log

TWO_ANTENNAS = 'frame = "earth"  # mine\n[craft.A]\nsatellite_antennas = [[0, 0, 0], [1, 0, 0]]\n'


@pytest.fixture
def run(aff, tmp_path, monkeypatch):
    """Import these contents into `out`. Returns the exit status, and all that was said."""
    monkeypatch.chdir(tmp_path)

    def imported(*more, nav=navigation(SKY), **receivers):  # noqa: B008
        arguments = []
        for name, content in (receivers | {"nav": nav}).items():
            if content is not None:
                (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
                arguments += ["--nav", name] if name == "nav" else [f"{name.replace('_', '.')}={name}"]
        status, out, error = aff("gnss", "import", *arguments, *more, "--out", "out")
        return status, out + error

    return imported


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def assert_true_to(rows, receiver, place_m, clock_s=lambda second: 0.0):
    """With the satellite's clock and delays taken out, all that is left is the distance and the receiver's clock."""
    own = [row for row in rows if row["receiver"] == receiver]
    assert own
    for row in own:
        expected_m = distance_m(place_of(row), place_m) + LIGHT * clock_s(float(row["time_s"]) - START_UNIX_S)
        assert float(row["range_m"]) == pytest.approx(expected_m, abs=1e-3)
        assert (float(row["phase_cycles"]) - 1000) * LIGHT / HZ[row["band"]] == pytest.approx(expected_m, abs=1e-3)


def lost(rows, receiver="A"):
    """After the first epoch, at which every lock is new."""
    found = (
        (float(r["time_s"]) - START_UNIX_S, r["transmitter"], r["band"])
        for r in rows
        if r["receiver"] == receiver and r["lock_lost"] == "1"
    )
    return [each for each in found if each[0]]


FORMATS = {
    "rinex 3": (SKY, rinex_3, navigation(SKY)),
    "rinex 2": (GPS, rinex_2, navigation(GPS, version=2)),
    "gzip": (SKY, lambda epochs: gzip.compress(rinex_3(epochs).encode()), gzip.compress(navigation(SKY).encode())),
    "windows": (GPS, lambda e: "\ufeff" + rinex_2(e).replace("\n", "\r\n"), navigation(GPS).replace("\n", "\r\n")),
    "u-blox 8": (SKY, lambda epochs: ubx_log(epochs, SKY, galileo_words=9), None),
    "u-blox 9": (SKY, lambda epochs: gzip.compress(ubx_log(epochs, SKY, galileo_words=8)), None),
    "u-blox with --nav": (SKY, lambda epochs: ubx_log(epochs, []), navigation(SKY)),
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_true_places_clocks_and_times(run, out, name):
    sky, write, nav = FORMATS[name]
    base, rover = measure(BASE_M, range(3), lambda _: 3e-4, sky=sky), measure(ROVER_M, range(3), sky=sky)
    assert run(A=write(base), B=write(rover), nav=nav)[0] == 0
    rows = rows_of(out)
    assert len(rows) == 2 * 3 * 2 * len(sky)
    assert_true_to(rows, "A", BASE_M, lambda _: 3e-4)
    assert_true_to(rows, "B", ROVER_M)
    assert ({row["strength_db_hz"] for row in rows}, lost(rows)) == ({"44.0"}, [])
    formation = load_formation(out / "formation.toml")
    assert (formation.frame, formation.motion.acceleration_m_s2) == ("earth", 1.0)
    times_ns = [epoch.time_ns for epoch in read_observations(out / "observations.csv", formation)]
    assert times_ns == [(START_UNIX_S + second) * 10**9 for second in range(3)]


def test_an_older_u_blox_alone(run, out):
    log = writers.subframes(GPS, old=True) + b"".join(map(writers.raw, measure(BASE_M, range(3), sky=GPS)))
    assert run(A=log, nav=None)[0] == 0
    assert len(rows_of(out)) == 18
    assert_true_to(rows_of(out), "A", BASE_M)


def test_rinex_2_with_over_twelve_satellites_and_an_event(run, out):
    epochs = measure(BASE_M, range(3), sky=GPS)
    for epoch in epochs:
        epoch.heard = {f"R{slot:02d}": {"1C": Heard(2e7, 1e8)} for slot in range(1, 10)} | epoch.heard
    event = f"{'':28}4  1\n{'moved the cable':60}COMMENT\n"
    status, said = run(A=rinex_2(epochs[:2]) + event + rinex_2(epochs[2:]).partition("END OF HEADER\n")[2])
    assert (status, "GLONASS: only GPS" in said, len(rows_of(out))) == (0, True, 36)
    assert_true_to(rows_of(out), "A", BASE_M)


def test_tags_that_differ_jump_and_come_seldom_share_a_grid(run, out):
    def jumping_s(second):
        return 0.004 if second < 1.5 else 0.005

    base = measure(BASE_M, [0, 1, 4], lambda _: -0.009, lambda _: -0.009)
    assert run(A=rinex_3(base), B=rinex_3(measure(ROVER_M, np.arange(-5, 25) / 5, jumping_s, jumping_s)))[0] == 0
    a, b = (by_epoch(rows_of(out), name) for name in "AB")
    assert list(a) == [START_UNIX_S + second for second in (0, 1, 4)]
    assert list(b) == [START_UNIX_S + fifth / 5 for fifth in range(21)]
    assert [float(b[time_s][0]["time_offset_s"]) for time_s in a] == pytest.approx([0.004, 0.004, 0.005])
    assert_true_to(rows_of(out), "A", BASE_M, lambda _: -0.009)
    assert_true_to(rows_of(out), "B", ROVER_M, jumping_s)


def test_leap_seconds():
    for date, count in (((2005, 4, 2), 13), ((2016, 12, 31), 17), ((2017, 1, 2), 18)):
        gps_ns = calendar_ns(*date, 12, 0, 0)
        assert (gps_ns - unix_of_gps(gps_ns), gps_of_unix(unix_of_gps(gps_ns))) == (count * 10**9, gps_ns)


@pytest.mark.parametrize("write", [rinex_3, lambda epochs: ubx_log(epochs, [])], ids=["rinex", "u-blox"])
def test_slips_gaps_and_half_cycles(run, out, write):
    epochs = measure(BASE_M, range(6))
    epochs[1].heard["G05"]["2L"].lli = 1
    epochs[2].heard["G11"]["1C"].lli = 2
    del epochs[4].heard["E04"]["7Q"]
    assert run(A=write(epochs))[0] == 0
    assert lost(rows := rows_of(out)) == [(1, "G05", "2"), (3, "G11", "1"), (5, "E04", "7")]
    assert [(row["transmitter"], bool(row["range_m"])) for row in rows if not row["phase_cycles"]] == [("G11", True)]


def test_a_power_failure_or_a_damaged_epoch_loses_every_lock(run, out):
    epochs = measure(BASE_M, range(5), sky=GPS)
    epochs[1].flag = 1
    number = f"{epochs[2].heard['G05']['1C'].cycles:.3f}"
    status, said = run(A=rinex_3(epochs).replace(number, "x" + number[1:]))
    assert (status, "left out 1 damaged epoch" in said) == (0, True)
    assert [second for second, *_ in lost(rows_of(out))] == [1] * 12 + [3] * 12


def test_the_receivers_share_a_code_and_a_second_band(run, out):
    many = {"G": ("1C", "2W", "2L", "5Q"), "E": ("1C", "5Q", "7Q"), "J": ("1C",)}
    few = {"G": ("1C", "2L"), "E": ("1C", "5Q"), "J": ("1C",)}
    said = run(A=rinex_3(measure(BASE_M, [0], codes=many)), B=rinex_3(measure(ROVER_M, [0], codes=few)))[1]
    assert said.count("GPS 1C 2L, Galileo 1C 5Q, QZSS 1C\n") == 2
    assert_true_to(rows_of(out), "A", BASE_M)


def test_both_receivers_change_ephemeris_together_and_shun_the_unhealthy(run, out):
    later = replace(GPS[0], issue=18, sent_s=START_S + 50, n=GPS[0].n | {"f0": GPS[0].n["f0"] + 2**-28})
    nav = navigation([later, *GPS[:4], replace(GPS[4], health=63)])
    base, rover = (rinex_3(measure(place_m, [0, 119, 120], sky=GPS)) for place_m in (BASE_M, ROVER_M))
    status, said = run(A=base, B=rover, nav=nav)
    assert (status, "G23: marked unhealthy" in said, "G30: no ephemeris" in said) == (0, True, True)
    assert {row["transmitter"] for row in rows_of(out)} == {"G02", "G05", "G11", "G17"}
    numbers = [row["ephemeris"] for row in rows_of(out) if row["transmitter"] == "G02"]
    assert [len(set(part)) for part in (numbers[:8], numbers[8:], numbers)] == [1, 1, 2]


def test_a_strength_that_is_not_in_decibels_is_left_out(run, out):
    epochs = measure(BASE_M, [0])
    epochs[0].heard["G02"]["1C"].strength = epochs[0].heard["G05"]["1C"].strength = 412
    assert run(A=rinex_3(epochs))[0] == 0
    assert {row["strength_db_hz"] for row in rows_of(out)} == {""}


def test_one_receivers_files_in_any_order(run, out, tmp_path):
    epochs = measure(BASE_M, range(4))
    (tmp_path / "first").write_text(rinex_3(epochs[:3]))
    assert "1 epoch(s) of A given twice" in run("A=first", A=rinex_3(epochs[2:]))[1]
    assert list(by_epoch(rows_of(out), "A")) == [START_UNIX_S + second for second in range(4)]


def test_several_antennas_take_their_places_from_a_formation_that_stays_as_it_is(run, out):
    files = {"A_1": rinex_3(measure(BASE_M, [0])), "A_2": rinex_3(measure(ROVER_M, [0]))}
    status, said = run(**files)
    assert (status, "several antennas need --formation" in said) == (2, True)
    out.mkdir()
    (out / "formation.toml").write_text(TWO_ANTENNAS)
    for _ in range(2):
        assert run("--formation", "out/formation.toml", **files)[0] == 0
    assert (out / "formation.toml").read_text() == TWO_ANTENNAS
    assert_true_to([row for row in rows_of(out) if row["rx_antenna"] == "2"], "A", ROVER_M)


def test_only_an_earlier_import_is_replaced_and_only_by_a_whole_one(run, out):
    text = rinex_3(measure(BASE_M, range(2)))
    run(A=text)
    assert "replaced the earlier formation.toml, observations.csv" in run(A=text)[1]
    table = (out / "observations.csv").read_text()
    assert run(A=text, nav=navigation([replace(each, toe_s=400_000) for each in SKY]))[0] == 2
    (out / "formation.toml").write_text(edited := (out / "formation.toml").read_text().replace("1.0", "0.01"))
    status, said = run(A=text)
    assert (status, "holds formation.toml" in said) == (2, True)
    assert ((out / "formation.toml").read_text(), (out / "observations.csv").read_text()) == (edited, table)


GOOD = rinex_3(measure(BASE_M, range(2)))
REFUSALS = {
    "is empty": {"A": ""},
    "has no END OF HEADER": {"A": GOOD[:200]},
    "holds no whole epoch": {"A": GOOD[:600]},
    "gzip data are damaged": {"A": gzip.compress(GOOD.encode(), mtime=0)[:-8] + bytes(8)},
    "is a zip archive": {"A": zipfile.stringFileHeader + bytes(60)},
    "Hatanaka": {"A": f"{'3.0                 COMPACT RINEX FORMAT':60}CRINEX VERS   / TYPE\n{GOOD}"},
    "is a web page": {"A": GOOD, "nav": "<!DOCTYPE html><html>Please log in"},
    "precise orbits": {"A": GOOD, "nav": "#cP2024  6 24  0  0  0.00000000\n"},
    "NMEA sentences": {"A": writers.NMEA * 9},
    "no raw measurements": {"A": writers.OTHER_MESSAGE * 9},
    "neither RINEX": {"A": np.random.default_rng(0).bytes(5000)},
    "give it with --nav": {"A": navigation(SKY)},
    "are the files swapped": {"A": GOOD, "nav": GOOD},
    "only GLONASS": {"A": rinex_3([Epoch(START_S, {"R01": {"1C": Heard(2e7, 1e8)}})])},
    "there is no ephemeris: give --nav": {"A": GOOD, "nav": None},
    "those given are for 2024-06-27": {"A": GOOD, "nav": navigation([replace(s, toe_s=400_000) for s in SKY])},
    "all its satellites are marked unhealthy": {"A": GOOD, "nav": navigation([replace(s, health=2) for s in SKY])},
    "no epoch in common: A logs 2024-06-24 08:30:00 to 08:30:01": {"A": GOOD, "B": rinex_3(measure(ROVER_M, [60]))},
    "no satellite in common": {
        "A": rinex_3(measure(BASE_M, [0], sky=GPS)),
        "B": rinex_3(measure(ROVER_M, [0], sky=SKY[6:])),
    },
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_gives_its_cause_and_writes_nothing(run, out, cause):
    status, said = run(**REFUSALS[cause])
    assert (status, cause in said, out.exists()) == (2, True, False), said


def test_a_missing_file_or_name(run):
    assert "gone.obs: No such file" in run("A=gone.obs")[1]
    assert "write CRAFT=FILE" in run("base.obs")[1]
    assert "is no craft name" in run('"]=base.obs')[1]


def test_a_missing_extra_is_named(run, monkeypatch):
    extra.rtklib.cache_clear()
    monkeypatch.setitem(sys.modules, "pyrtklib", None)
    assert run(A=GOOD) == (2, "aff: this command needs pyrtklib: pip install 'aff-onboard[gnss]'\n")


@pytest.mark.parametrize("name", ["rinex 3", "rinex 2", "gzip", "u-blox 8"])
def test_a_cut_file_gives_what_is_whole(run, out, name):
    sky, write, nav = FORMATS[name]
    status, said = run(A=write(measure(BASE_M, range(8), sky=sky))[:-260], nav=nav)
    assert (status, "cut short" in said) == (0, True)
    assert 5 <= len(by_epoch(rows_of(out), "A")) < 8
    assert_true_to(rows_of(out), "A", BASE_M)


def _attempt(folder, content, nav):
    for name, data in (("A", content), ("nav", nav)):
        (folder / name).write_bytes(data)
    try:
        import_files({Receiver("A", 1): [folder / "A"]}, [folder / "nav"], folder / "out")
    except InputError:
        return 0
    formation = load_formation(folder / "out/formation.toml")
    return len(list(read_observations(folder / "out/observations.csv", formation)))


@pytest.mark.parametrize("name", ["rinex 3", "rinex 2", "u-blox 8"])
def test_damage_anywhere_gives_a_table_that_opens_or_a_refusal(tmp_path, name):
    sky, write, _ = FORMATS[name]
    random, content = np.random.default_rng(1), write(measure(BASE_M, range(3), sky=sky))

    def damaged(data):
        data = bytearray(data.encode() if isinstance(data, str) else data)
        for at in random.integers(len(data), size=3):
            data[at : at + random.integers(3)] = [random.choice(list(b"0123456789 -.\nE\0\xff"))]
        return data

    epochs = [_attempt(tmp_path, damaged(content), damaged(navigation(sky))) for _ in range(16)]
    assert sum(count > 0 for count in epochs) > 8


def test_nonsense_under_a_right_checksum_does_not_crash_the_library(tmp_path):
    random, frames = np.random.default_rng(2), []
    messages = [b"\xb5\x62" + part for part in writers.subframes(SKY).split(b"\xb5\x62")[1:]]
    for message in [*messages, writers.rawx(measure(BASE_M, [0])[0])] * 40:
        payload = bytearray(message[6:-2])
        payload[random.integers(len(payload))] = random.integers(256)
        frames.append(writers.frame(message[2:4], bytes(payload[: len(payload) - 4 * (random.random() < 0.1)])))
    assert _attempt(tmp_path, b"".join(frames), navigation(SKY).encode()) > 0


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr("aff_ground.gnss.files._HEAD", 1000)  # so that short files already fill every buffer
    monkeypatch.setattr("aff_ground.gnss.files._CHUNK", 1000)
    (tmp_path / "nav").write_text(navigation(GPS))
    heard, peaks = measure(BASE_M, [0], sky=GPS[:2])[0].heard, []
    for count in (1, 50, 200):  # the first fills the caches
        (tmp_path / "A").write_text(rinex_3([Epoch(START_S + k / 10, heard) for k in range(count)]))
        tracemalloc.start()
        import_files({Receiver("A", 1): [tmp_path / "A"]}, [tmp_path / "nav"], tmp_path / f"out{count}")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[2] - peaks[1]) / 150 < 400  # an epoch as Python objects takes over 1,000 bytes
