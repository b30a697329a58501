"""Real ultra-wideband ranges between three robots: the MURP data set (Fishberg, Quiter and How, IEEE RA-L 2024).

usage: python -m benchmarks.measured FOLDER...   (each with formation.toml, observations.csv and truth.csv)
"""

import itertools
import sys
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from aff_ground import solve
from aff_ground.receivers.calibrating import calibrate
from aff_ground.tables.observations import read_observations
from aff_ground.tables.poses import Poses, read_poses
from aff_onboard import load_formation


def mean_errors(trial: Path, calibrated_on: Path | None = None) -> tuple[float, float, float]:
    """Of each robot's view of each other one: position (m), heading (degrees), and the share of epochs solved."""
    formation = load_formation(trial / "formation.toml")
    if calibrated_on is not None:
        epochs = read_observations(calibrated_on / "observations.csv", formation)
        calibration, _ = calibrate(formation, epochs, read_poses(calibrated_on / "truth.csv", formation.names))
        formation = formation.model_copy(update={"calibration": calibration})
    estimates = Poses.of(formation.names, list(solve(trial / "observations.csv", formation)))
    solved_ns = estimates.time_ns[(estimates.modes != "none").all(axis=1)]
    ours, true = (
        _views(poses.at(solved_ns)) for poses in (estimates, read_poses(trial / "truth.csv", formation.names))
    )
    heading_rad = (ours[..., 3] - true[..., 3] + np.pi) % (2 * np.pi) - np.pi
    position_m = np.linalg.norm(ours[..., :3] - true[..., :3], axis=2)
    return position_m.mean(), np.degrees(np.abs(heading_rad).mean()), len(solved_ns) / len(estimates)


def _views(poses: Poses) -> np.ndarray:
    position_m, quaternion, views = poses.fields["position_m"], poses.fields["quaternion_xyzw"], []
    for i, j in itertools.permutations(range(len(poses.names)), 2):
        into_body = Rotation.from_quat(quaternion[:, i]).inv()
        heading_rad = (into_body * Rotation.from_quat(quaternion[:, j])).as_euler("ZYX")[:, 0]
        views.append(np.column_stack([into_body.apply(position_m[:, j] - position_m[:, i]), heading_rad]))
    return np.array(views)


if __name__ == "__main__":
    trials = [Path(argument) for argument in sys.argv[1:]]
    for trial in trials:
        for other in (None, *(other for other in trials if other != trial)):
            position_m, heading_deg, solved = mean_errors(trial, other)
            label = f"{trial.name}, calibrated on {other and other.name}"
            print(f"{label}: {position_m:.3f} m, {heading_deg:.1f}°, {solved:.1%} solved")
