"""What several tests share: data, scenarios and scoring."""

import functools
from pathlib import Path

import numpy as np
import pytest

from aff_ground import fly, solve
from aff_ground.scoring import Score, errors_of
from aff_ground.tables.poses import Poses, read_poses
from aff_onboard import load_formation
from simulator import load_scenario

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
SAMPLES = DATA / "samples"
ARCSEC = np.pi / 180 / 3600


def outside_data(name):
    """Data that may not be redistributed, from a `shared` folder beside the repository."""
    folder = ROOT.parent / "shared" / name
    if not folder.is_dir():
        pytest.skip(f"{name} may not be redistributed, and is not in ../shared")
    return folder


def scenario(name, **changes):
    """A built-in scenario; `a__b=1` sets the dotted key a.b."""
    return load_scenario(name).changed({key.replace("__", "."): value for key, value in changes.items()})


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
