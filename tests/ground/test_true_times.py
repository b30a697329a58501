"""Another program's truth has time tags that passed through a double. Every command takes them for the same epochs."""

from dataclasses import replace

import numpy as np
import pytest

from aff_ground.exchange.viewer.series import Series
from aff_ground.receivers.calibrating import calibrate
from aff_ground.receivers.tuning.tune import tune
from aff_ground.recording.sources import load_truth
from aff_ground.tables.poses import Poses
from aff_onboard import InputError, make_estimator
from simulator import World
from tests.support import DATA, scenario, write_tables

FLOWN = scenario("nodding", epochs=60)


def late_by(late_ns):
    truths, epochs = zip(*World(FLOWN), strict=True)
    truth = Poses.of(FLOWN.formation.names, list(truths))
    return list(epochs), replace(truth, time_ns=truth.time_ns + late_ns)


@pytest.mark.parametrize("learn", [calibrate, tune])
def test_what_is_learnt_is_the_same_within_ten_microseconds_and_refused_beyond(learn):
    def learnt(late_ns):
        found = learn(FLOWN.formation, *late_by(late_ns))
        return found.formation if learn is tune else found[0]

    assert learnt(np.resize([-10_000, 238], FLOWN.epochs)) == learnt(0)
    with pytest.raises(InputError, match=r"only 0 epochs have a true pose .*within 10 µs"):
        learnt(10_001)


def test_a_viewer_is_given_the_errors():
    (epochs, exact), estimator = late_by(0), make_estimator(FLOWN.formation)
    estimates = Poses.of(exact.names, [estimator.step(epoch) for epoch in epochs[:3]])
    rounded, same = (Series(FLOWN.formation, estimates, truth).message(2, 1) for truth in (late_by(238)[1], exact))
    assert rounded["error"]["position_m"] == same["error"]["position_m"]


@pytest.mark.parametrize("recorded", [False, True])
def test_they_are_among_the_rows_that_are_kept(tmp_path, recorded):
    write_tables(FLOWN, tmp_path)
    source, names = DATA / "format-1/recording" if recorded else tmp_path, FLOWN.formation.names
    time_ns = load_truth(source, names).time_ns[[2, 5, 7]]
    kept = load_truth(source, names, only_ns=time_ns + np.array([-10_000, 10_001, 238]))
    assert kept.time_ns.tolist() == time_ns[[0, 2]].tolist()
