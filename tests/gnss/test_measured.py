"""Real receivers' files, judged by surveys, by RTKLIB and by a precise orbit."""

import gzip

import numpy as np
import pytest

from aff_ground.gnss.records import Measurements
from aff_ground.gnss.times import unix_of_gps
from aff_ground.gnss.ubx import Decoder
from aff_ground.tables.local_axes import geodetic, local_axes
from benchmarks import receivers
from tests.support import outside_data, sized

RTKLIB_SCATTER_M = {"one-metre": (1.0, 1.3, 2.1), "38-metres": (1.7, 1.8, 4.4), "3-km": (2.7, 4.5, 10.4)}


def folder(name):
    return outside_data(f"measured/gnss/{name}")


@pytest.mark.slow
@pytest.mark.parametrize("name", RTKLIB_SCATTER_M)
@sized(("starts", "most_epochs"), (2, 120), (10, None))
def test_still_receivers(name, starts, most_epochs):
    found = receivers.still(folder(name), starts, most_epochs)
    assert (found.wrong, found.unprotected) == (0, 0)
    assert np.median(found.first_fixes) <= 10
    assert found.fixed_share >= 0.95
    assert np.linalg.norm(found.scatter_m) < 1e-3 * np.linalg.norm(RTKLIB_SCATTER_M[name])
    assert found.ratio.max() < 1.3


def test_two_receivers_as_one_crafts_antennas():
    share, mean_rad, _, ratios = receivers.two_antennas(folder("one-metre"))
    assert share >= 0.95
    assert np.abs(mean_rad).max() < 0.003  # the survey is good to some millimetres
    assert 0.5 < ratios.min() <= ratios.max() < 1.3


@pytest.mark.slow
def test_a_moving_receiver_agrees_with_rtklib_and_is_fixed_for_longer():
    ours, theirs, apart_m = receivers.moving(folder("moving"))
    assert ours > theirs
    assert np.median(apart_m) < 0.19 / 4  # RTKLIB leaves out the ionosphere, which is 2 cm here


@pytest.mark.campaign
def test_a_receiver_in_orbit_knows_its_place():
    assert receivers.orbit_error_m(folder("grace-a")) < 5


def by_second(path):
    """A log's bytes, cut after each epoch, by its Unix second."""
    data, decoder, pieces, cut = gzip.decompress(path.read_bytes()), Decoder(set()), {}, 0
    for at in range(0, len(data), 64):
        for record in decoder.feed(data[at : at + 64]):
            if isinstance(record, Measurements):
                second = unix_of_gps(round(record.tag_ns, -9)) // 10**9
                pieces[second], cut = pieces.get(second, b"") + data[cut : at + 64], at + 64
    return pieces


@pytest.mark.slow
def test_u_blox_logs_through_serial_ports_into_running_filters(pair, link):
    logs = [by_second(folder("u-blox") / name) for name in receivers.FILES["u-blox"][:2]]
    bench, ports = pair(), [link("serial"), link("serial")]
    (_, estimates), _ = bench.filter("B"), bench.filter("A")
    packets = [bench.tap("observations", craft) for craft in "AB"]
    for craft, port in zip("AB", ports, strict=True):
        port.plug()
        options = "--craft", craft, "--formation", bench.formation_path, "--subscribers", 3
        bench.start("gnss", "receive", port.source, *options).said("opened")
    for second in sorted(logs[0].keys() | logs[1].keys()):
        for log, port, tap in zip(logs, ports, packets, strict=True):
            port.write(log.get(second, b""))
            if second in log and second > min(log) + 90:  # by then it has its ephemerides
                tap.next("obs/", lambda message, second=second: message["time_ns"] >= second * 10**9)

    last_ns, fixed_m = max(logs[0].keys() & logs[1].keys()) * 10**9, []
    while (message := estimates.next("est/"))["time_ns"] < last_ns:
        if message["states"]["B"]["mode"] == "fixed":
            axes = local_axes(geodetic(np.array([message["orbit"]["position_m"]])))[0]
            fixed_m.append(axes @ message["states"]["B"]["position_m"])
    assert len(fixed_m) > 150
    error_m = np.array(fixed_m) - receivers.true_baseline_m(folder("u-blox"), axes)
    assert np.abs(np.median(error_m, axis=0)).max() < 0.01
    assert np.abs(error_m).max() < 0.19 / 4
