import math

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aff_ground import Flight
from aff_onboard import Channels, make_estimator
from aff_onboard.messages import BadPacket, decode_observations, epoch_of, estimate_body
from simulator import World
from tests.support import scenario, sized

FLOWN = scenario("paper", epochs=14)
CHANNELS = Channels(FLOWN.formation)
ENTRY = {"transmitter": "C", "rx_antenna": 2, "range_m": 1000, "phase_cycles": None}
GOOD = {"v": 1, "craft": "A", "run": 7, "seq": 3, "time_ns": 1_900_000_000_123_456_789, "channels": [ENTRY]}
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=3) | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=5,
)


def decode(message):
    return decode_observations(CHANNELS, 0, [b"obs/A", msgpack.packb(message)])


def test_a_minimal_packet_with_unknown_keys_is_read():
    packet = decode(GOOD | {"temperature_k": 290, "channels": [ENTRY | {"snr": 3}]})
    epoch = epoch_of(CHANNELS, packet.time_ns, [packet])
    assert epoch.time_ns == GOOD["time_ns"]
    assert np.flatnonzero(np.isfinite(epoch.range_m)).tolist() == [CHANNELS.index_of["A", 2, "C", 1]]
    assert np.isnan(epoch.phase_cycles).all()
    assert not epoch.lock_lost.any()


@pytest.mark.parametrize(
    ("change", "kind", "cause"),
    [
        ({"v": 2}, "version", "v is 2"),
        ({"craft": "B"}, "malformed", "craft is 'B'"),
        ({"time_ns": 1.5}, "malformed", "time_ns is 1.5, not an integer"),
        ({"channels": [ENTRY | {"range_m": math.nan}]}, "not_finite", "channel 1: range_m is nan"),
        ({"channels": [ENTRY | {"rx_antenna": 0}]}, "malformed", "numbered from 1"),
        ({"channels": [ENTRY, ENTRY]}, "malformed", "given twice"),
        ({"channels": [ENTRY | {"range_m": msgpack.ExtType(1, b"")}]}, "malformed", "not a number"),
        ({"padding": bytes(300_000)}, "oversized", "the limit is 262144"),
    ],
)
def test_a_bad_packet_names_its_cause(change, kind, cause):
    with pytest.raises(BadPacket, match=cause) as caught:
        decode(GOOD | change)
    assert caught.value.kind == kind


@given(st.binary(max_size=60), st.integers(0, 100), st.integers(0, 100))
def test_damaged_bytes_are_a_packet_or_a_bad_packet(junk, start, end):
    good = msgpack.packb(GOOD)
    try:
        assert decode_observations(CHANNELS, 0, [b"obs/A", good[:start] + junk + good[end:]]).source == 0
    except BadPacket as error:
        assert str(error).isprintable()


@given(st.dictionaries(st.sampled_from(list(GOOD)), ANYTHING, max_size=2),
       st.dictionaries(st.sampled_from([*ENTRY, "tx_antenna", "lock_lost"]), ANYTHING, max_size=2))  # fmt: skip
def test_any_value_under_any_key_is_finite_or_refused(header, entry):
    try:
        assert not np.isinf(decode(GOOD | {"channels": [ENTRY | entry]} | header).values).any()
    except BadPacket as error:
        assert str(error).isprintable()


@sized("examples", 40, 200)
def test_no_numbers_that_pass_the_decoder_break_the_estimator(examples):
    @settings(max_examples=examples)
    @given(st.integers(0, 13), st.lists(st.tuples(st.integers(0, 35), st.floats(-1e12, 1e12)), max_size=36))
    def fly_with(when, changes):
        estimator = make_estimator(FLOWN.formation)
        for k, (_, epoch) in enumerate(World(FLOWN)):
            for index, value in changes if k == when else ():
                (epoch.range_m, epoch.phase_cycles)[index // 18][index % 18] = value
            estimate = estimator.step(epoch)
            solved = np.array(estimate.modes) != "none"
            assert np.isfinite(estimate.position_m[solved] + estimate.attitude_sigma_rad[solved]).all()

    fly_with()


def test_the_pose_covariance_whitens_the_errors():
    squares = []
    for seed in range(60):
        flown = scenario("paper", seed=seed, epochs=1)
        (truth, epoch), names = next(iter(World(flown))), flown.formation.names
        estimate = make_estimator(flown.formation, covariance=True).step(epoch)
        free = [0, 1, 3, 4, 5]  # C's z is known
        covariance = np.reshape(estimate_body(names, estimate)["states"]["C"]["pose_covariance"], (6, 6))
        errors = Flight(flown, [truth], [estimate]).errors.error
        error = np.concatenate([errors["position_m"][0, 2], errors["attitude_rad"][0, 2]])[free]
        squares.append(error @ np.linalg.solve(covariance[np.ix_(free, free)], error))
    assert np.mean(squares) == pytest.approx(5, abs=1.2)
