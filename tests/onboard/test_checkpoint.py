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


@pytest.mark.parametrize("gap", [2, 5, 20, 100, 500])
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


def test_stored_integers_are_given_up_where_missing_channels_could_hide_a_slip(tmp_path):
    outage = {"kind": "outage", "receiver": "B", "rx_antenna": 1, "transmitter": "A", "at_s": 150, "duration_s": 99}
    slip = {"kind": "slip", "cycles": 1, "receiver": "A", "rx_antenna": 3, "transmitter": "B", "at_s": 170}
    level = scenario("still", epochs=181, faults=[outage, slip])
    epochs, estimator = [epoch for _, epoch in World(level)], make_estimator(level.formation)
    assert [estimator.step(epoch) for epoch in epochs[:160]][-1].modes[0] is Mode.FIXED
    estimate = restored(saved(tmp_path, estimator), level.formation).step(epochs[180])
    assert Mode.FIXED not in estimate.modes
    assert "the stored integers cannot be checked" in estimate.events[-1].cause


def test_a_slip_that_a_restart_cannot_see_stays_within_the_protection_level(tmp_path):
    slip = {"kind": "slip", "cycles": 1, "receiver": "A", "rx_antenna": 3, "transmitter": "B", "at_s": 170}
    level = scenario("still", epochs=700, faults=[slip])
    (truths, epochs), estimator = zip(*World(level), strict=True), make_estimator(level.formation)
    for epoch in epochs[:160]:
        estimator.step(epoch)
    estimator = restored(saved(tmp_path, estimator), level.formation)
    errors = Flight(level, truths[180:], [estimator.step(epoch) for epoch in epochs[180:]]).errors
    assert not errors.unprotected.any()
    assert not errors.wrong_fix[-1].any()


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
