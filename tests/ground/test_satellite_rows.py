"""Satellites' channels and further bands, through packets and tables."""

import msgpack
import numpy as np
import pytest

from aff_ground.tables.observations import ObservationWriter, read_observations
from aff_onboard import Channels, Epoch, Formation, InputError
from aff_onboard.config import validate
from aff_onboard.messages import BadPacket, decode_observations, epoch_of, observation_body, pack
from aff_onboard.satellites import blank_sightings, channel_numbers, satellite_number, wavelengths_m
from aff_onboard.tags import Part, joined

ALONE = {"satellite_antennas": [[0, 0, 0]]}
LEVEL = {"yaw_rad": 0.0, "pitch_rad": 0.0, "roll_rad": 0.0}
WITH_RADIO = ALONE | {"transmitters": [[0, 0, 0]], "receivers": [[0, 1, 0], [0, 0, 1]], "known": LEVEL}
HEADER = "time_s,receiver,rx_antenna,transmitter,band,range_m,satellite_x_m,satellite_y_m,satellite_z_m\n"
ENTRY = {"transmitter": "G05", "rx_antenna": 1, "range_m": 2.1e7, "satellite_m": [2.6e7, 0, 0]}


def formation_of(craft, **more):
    return validate(Formation, {"frame": "earth", "craft": {"A": craft, "B": craft}, **more}, "formation")


def epoch_for(formation, time_ns):
    random, count = np.random.default_rng(time_ns), len(Channels(formation))
    epoch = Epoch(time_ns, random.random(count), random.random(count), random.random(count) < 0.5)
    epoch.satellites = sighted = blank_sightings(4)
    sighted["craft"], sighted["band"], sighted["lock_lost"] = [0, 0, 1, 1], [1, 7, 2, 1], [False, True, False, False]
    sighted["satellite"] = [satellite_number(name) for name in ("G05", "E11", "G05", "J02")]
    sighted["range_m"], sighted["phase_cycles"][:3] = 2e7 + random.random(4), 1e8 + random.random(3)
    sighted["satellite_m"], sighted["strength_db_hz"][0], sighted["ephemeris"] = 1.5e7 + random.random((4, 3)), 44.5, 71
    return epoch


def assert_same(epoch, other):
    np.testing.assert_array_equal(epoch.rows(), other.rows())
    one, two = (each.satellites[np.argsort(channel_numbers(each.satellites))] for each in (epoch, other))
    for key in one.dtype.names:
        np.testing.assert_array_equal(one[key], two[key])


@pytest.mark.parametrize("craft", [ALONE, WITH_RADIO])
def test_they_come_back_whole_from_packets_and_from_a_table(craft, tmp_path):
    formation = formation_of(craft, signal={"more_bands": [{"wavelength_m": 0.0357}]})
    channels, epochs = Channels(formation), [epoch_for(formation, time_ns) for time_ns in (10**9, 2 * 10**9)]
    frames = [[b"", pack(n, 1, 0, 10**9, observation_body(channels, epochs[0], i))] for i, n in enumerate("AB")]
    packets = [decode_observations(channels, i, each) for i, each in enumerate(frames)]
    assert_same(epochs[0], epoch_of(channels, 10**9, packets))
    with ObservationWriter(tmp_path / "o.csv", formation) as table:
        for epoch in epochs:
            table.write(epoch)
    for epoch, read in zip(epochs, read_observations(tmp_path / "o.csv", formation), strict=True):
        assert_same(epoch, read)


def test_a_band_is_rinex_s_number_for_a_carrier():
    sighted = epoch_for(formation_of(ALONE), 0).satellites
    assert wavelengths_m(sighted) == pytest.approx([0.190294, 0.248349, 0.244210, 0.190294], abs=1e-6)


def test_two_receivers_with_one_tag_both_keep_their_satellites():
    formation = formation_of(ALONE)
    whole = epoch_for(formation, 0)
    parts = [Part(0, whole.rows(), whole.satellites[whole.satellites["craft"] == craft]) for craft in (0, 1)]
    (epoch,) = joined(Channels(formation), parts)
    assert_same(epoch, whole)


def test_tags_a_moment_apart_make_one_epoch(tmp_path):
    (tmp_path / "o.csv").write_text(HEADER + "5,A,1,G05,1,21000000.1,2.6e7,0,0\n5.002,B,1,G05,,21000000.2,2.6e7,0,0\n")
    (epoch,) = read_observations(tmp_path / "o.csv", formation_of(ALONE))
    assert np.nan_to_num(epoch.satellites["time_offset_s"]) == pytest.approx([0, 0.002])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"transmitter": "R05"}, "'R05' is no satellite"),
        ({"band": 7}, "G05 sends on 1, 2, 5"),
        ({"rx_antenna": 2}, "A has 1 satellite_antennas"),
        ({"satellite_m": [26000, 0, 0]}, "in metres"),
        ({"satellite_m": None}, "a satellite's channel needs its place"),
    ],
)
def test_a_bad_channel_gets_its_cause_in_a_packet_and_in_a_table(changes, cause, tmp_path):
    formation, entry = formation_of(ALONE), ENTRY | changes
    message = msgpack.packb({"v": 1, "craft": "A", "run": 1, "seq": 0, "time_ns": 0, "channels": [entry]})
    with pytest.raises(BadPacket, match=cause):
        decode_observations(Channels(formation), 0, [b"obs/A", message])
    place = ",".join(map(str, entry["satellite_m"] or [""] * 3))
    row = f"0,A,{entry['rx_antenna']},{entry['transmitter']},{entry.get('band', 1)},21000000.1,{place}\n"
    (tmp_path / "o.csv").write_text(HEADER + row)
    with pytest.raises(InputError, match=f"line 2.*{cause}"):
        read_observations(tmp_path / "o.csv", formation)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"craft": {"A": ALONE, "B": ALONE}}, 'need frame = "earth"'),
        ({"frame": "earth", "craft": {"A": WITH_RADIO, "B": {"receivers": [[0, 0, 0]]}}}, "B.satellite_antennas"),
        ({"frame": "earth", "craft": {"A": ALONE | {"gyro": {"noise_rad_s": 1e-6}}}}, "needs the craft's attitude"),
        ({"frame": "earth", "craft": {"A": {"satellite_antennas": [[0, 0, 0]] * 13}}}, "at most 12"),
    ],
)
def test_a_formation_that_cannot_use_its_satellites_is_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        validate(Formation, table, "formation")


def test_receivers_that_no_craft_sends_to_are_satellite_antennas():
    assert formation_of({"receivers": [[0, 0, 0]]}) == formation_of(ALONE)
