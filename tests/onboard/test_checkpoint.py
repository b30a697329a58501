import numpy as np
import pytest

from aff_ground import Flight
from aff_ground.tables.observations import read_observations
from aff_onboard import Mode, load_formation, make_estimator
from aff_onboard.live import checkpoint
from simulator import World
from tests.support import DATA, SAMPLES, scenario

FLOWN = scenario("nodding", epochs=600)


def saved(tmp_path, estimator):
    file = checkpoint.CheckpointFile(tmp_path, "A")
    file.save(checkpoint.encode(estimator, "A"))
    file.close()
    return file.path


def flown_to(epochs, name="coupled"):
    estimator = make_estimator(FLOWN.formation, name)
    for epoch in epochs:
        estimator.step(epoch)
    return estimator


def restored(path, formation=FLOWN.formation, name="coupled", craft="A"):
    estimator = make_estimator(formation, name)
    checkpoint.restore(estimator, craft, path)
    return estimator


@pytest.mark.parametrize("name", ["coupled", "rtg"])
@pytest.mark.parametrize("when", [1, 6, 50])
def test_a_restored_estimator_carries_on_the_same(tmp_path, name, when):
    epochs = [epoch for _, epoch in World(FLOWN)]
    original = flown_to(epochs[:when], name)
    copy = restored(saved(tmp_path, original), name=name)
    for epoch in epochs[when : when + 20]:
        ours, theirs = original.step(epoch), copy.step(epoch)
        assert (ours.modes, ours.waiting_for) == (theirs.modes, theirs.waiting_for)
        assert ours.quaternion_xyzw == pytest.approx(theirs.quaternion_xyzw, abs=1e-11)


@pytest.mark.parametrize("gap", [2, 5, 30, 100, 500])
@pytest.mark.parametrize("slipped", [None, 0, 2, 10, 17])
def test_stored_integers_are_kept_only_if_new_data_agree(tmp_path, gap, slipped):
    truths, epochs = zip(*World(FLOWN), strict=True)
    estimator = restored(saved(tmp_path, flown_to(epochs[:40])))
    for k in range(40 + gap, 70 + gap):
        if slipped is not None:
            epochs[k].phase_cycles[slipped] += 1
        estimate = estimator.step(epochs[k])
        miss_rad = 2 * np.linalg.norm(estimate.quaternion_xyzw - truths[k].quaternion_xyzw, axis=1)
        assert (miss_rad < 6 * np.linalg.norm(estimate.attitude_sigma_rad, axis=1)).all()
        assert slipped is not None or estimate.modes == [Mode.FIXED] * 3


def after_a_restart(tmp_path, flown, down, up):
    (truths, epochs), estimator = zip(*World(flown), strict=True), make_estimator(flown.formation)
    assert [estimator.step(epoch) for epoch in epochs[:down]][-1].modes[0] is Mode.FIXED
    estimator = restored(saved(tmp_path, estimator), flown.formation)
    return Flight(flown, truths[up:], [estimator.step(epoch) for epoch in epochs[up:]])


THIRD_RECEIVER = {"kind": "slip", "cycles": 1, "receiver": "A", "rx_antenna": 3, "at_s": 170}
MISSING = {"kind": "outage", "receiver": "B", "rx_antenna": 1, "transmitter": "A", "at_s": 150, "duration_s": 99}
ONE_PHASE = THIRD_RECEIVER | {"transmitter": "B"}


@pytest.mark.parametrize("faults", [[THIRD_RECEIVER], [ONE_PHASE], [ONE_PHASE, MISSING]])
def test_a_slip_that_passes_for_a_turn_of_level_craft_costs_the_stored_integers(tmp_path, faults):
    flight = after_a_restart(tmp_path, scenario("still", epochs=200, faults=faults), 160, 180)
    assert flight.estimates[0].modes[0] is not Mode.FIXED
    assert "the stored integers cannot be checked" in flight.estimates[0].events[-1].cause
    assert (flight.score.wrong_fixes, flight.score.unprotected) == (0, 0)


@pytest.mark.parametrize("cycles", [0, 1])
def test_a_turning_craft_whose_slip_could_not_show_fixes_anew(tmp_path, cycles):
    """At 60 s, B faces the others so evenly that a cycle on its third receiver is a turn."""
    slip = THIRD_RECEIVER | {"receiver": "B", "at_s": 50, "cycles": cycles}
    flight = after_a_restart(tmp_path, scenario("nodding", epochs=75, faults=[slip]), 40, 60)
    assert flight.estimates[0].modes == [Mode.FIXED, Mode.FLOAT, Mode.FIXED]
    assert flight.estimates[-1].modes == [Mode.FIXED] * 3
    assert (flight.score.wrong_fixes, flight.score.unprotected) == (0, 0)


def test_any_damage_is_noticed(tmp_path):
    path = saved(tmp_path, flown_to([epoch for _, epoch in World(FLOWN)][:20]))
    whole = path.read_bytes()
    for offset in range(0, len(whole), 499):
        for damaged in (whole[:offset], whole[:offset] + bytes([whole[offset] ^ 1]) + whole[offset + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(checkpoint.Unusable, match="damaged"):
                restored(path)


def test_a_foreign_checkpoint_is_refused(tmp_path):
    path = saved(tmp_path, flown_to([]))
    for what, change in {
        "craft": {"craft": "B"},
        "estimator": {"name": "rtg"},
        "formation": {"formation": scenario("still").formation},
    }.items():
        with pytest.raises(checkpoint.Unusable, match=f"another {what}"):
            restored(path, **change)


def test_a_checkpoint_of_format_1_still_opens():
    formation = load_formation(SAMPLES / "rolling/formation.toml")
    estimator = restored(DATA / "format-1/A.checkpoint", formation)
    epoch = list(read_observations(SAMPLES / "rolling/observations.csv", formation))[31]
    assert estimator.time_ns == 29 * 10**9
    assert estimator.step(epoch).modes == [Mode.FIXED] * 3
