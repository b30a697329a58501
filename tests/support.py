"""What several tests share: data, scenarios and scoring."""

import functools
from pathlib import Path

import numpy as np
import pytest

from aff_ground import Flight, fly, solve
from aff_ground.offline.scoring import Score, errors_of
from aff_ground.tables.observations import ObservationWriter
from aff_ground.tables.poses import Poses, PoseWriter, read_poses
from aff_onboard import load_formation, make_estimator
from benchmarks.layouts import AIDS
from simulator import World, load_scenario

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
SAMPLES = DATA / "samples"
ORBIT = {"position_m": [5335717.8, 2248299.7, 4059107.7], "velocity_m_s": [-3403.061, -2853.925, 6055.050]}
NAVIGATION = {"position_sigma_m": 10, "velocity_sigma_m_s": 0.1}
ARCSEC = np.pi / 180 / 3600


def outside_data(name):
    """Data that may not be redistributed, from a `shared` folder beside the repository."""
    folder = ROOT.parent / "shared" / name
    if not folder.is_dir():
        pytest.skip(f"{name} may not be redistributed, and is not in ../shared")
    return folder


def scenario(name, **changes):
    """A built-in scenario, or the pair with known rolls; `a__b=1` sets the dotted key a.b."""
    source = DATA / f"{name}.toml" if name == "known-roll-pair" else name
    return load_scenario(source).changed({key.replace("__", "."): value for key, value in changes.items()})


def aids(crafts, *kinds):
    """Changes that give these craft the interface's aids; with none named, all three."""
    changes = {f"formation__craft__{name}__{kind}": AIDS[kind] for name in crafts for kind in kinds or AIDS}
    return changes | ({"formation__frame": "inertial"} if "star_tracker" in (kinds or AIDS) else {})


def sized(name, small, full):
    """Runs a test with the small value in `make test`, and with the full one in `make campaigns`."""
    values = full if isinstance(name, tuple) else [full]
    return pytest.mark.parametrize(name, [small, pytest.param(*values, marks=pytest.mark.campaign)])


def campaign(flown, seeds, estimator="coupled"):
    """The pooled score of many seeds, and each one's epoch of the fix."""
    total, fixes = Score(), []
    for seed in range(seeds):
        score = fly(flown.changed({"seed": seed}), estimator).score
        total.merge(score)
        fixes.append(np.inf if score.first_fix_epoch is None else score.first_fix_epoch)
    return total, fixes


@functools.cache
def solved_sample(name, estimator="coupled"):
    """A sample's estimates, and their errors against its truth."""
    formation = load_formation(SAMPLES / name / "formation.toml")
    estimates = list(solve(SAMPLES / name / "observations.csv", formation, estimator))
    poses = Poses.of(formation.names, estimates)
    truth = read_poses(SAMPLES / name / "truth.csv", formation.names).at(poses.time_ns)
    return estimates, errors_of(formation, poses, truth)


def worst_sigmas(errors):
    return max(np.nanmax(np.abs(errors.ratio(key))) for key in ("position_m", "attitude_rad", "clock_m"))


def assert_never_confidently_wrong(score):
    assert (score.wrong_fixes, score.unprotected) == (0, 0)
    assert score.worst_sigmas < 6


def fly_spoiled(flown, spoil):
    """Like `fly`, with `spoil(k, epoch, estimator)` let at each epoch first."""
    estimator, truths, estimates = make_estimator(flown.formation), [], []
    for k, (truth, epoch) in enumerate(World(flown)):
        spoil(k, epoch, estimator)
        truths.append(truth)
        estimates.append(estimator.step(epoch))
    return Flight(flown, truths, estimates)


def with_the_early_faults_of(whole, epochs):
    faults = [fault.model_dump() for fault in World(whole).faults if fault.at_s < epochs]
    return fly(whole.changed({"epochs": epochs, "random_faults": 0, "faults": faults}))


def write_tables(flown, folder):
    truths, epochs = zip(*(world := World(flown)), strict=True)
    with ObservationWriter(folder / "observations.csv", flown.formation) as table:
        for epoch in epochs:
            for craft, share in world.reporting.packets(epoch).items():
                table.write(share, craft)
    with PoseWriter(folder / "truth.csv", flown.formation.names, estimates=False) as table:
        table.write(Poses.of(flown.formation.names, truths))
