"""A run's measurement errors, given its poses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from aff_ground.tables.poses import Poses
from aff_onboard.arrays import Floats
from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError
from aff_onboard.estimation.model.declarations import PHASE, RANGE
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.state import CLOCK, POSE
from aff_onboard.formation import Formation

LEAST_EPOCHS = 60  # a lag of a third of them still has three separate samples


@dataclass(frozen=True, slots=True)
class MeasurementErrors:
    """Measurements less the model at the best poses there are. Arrays are (epoch, channel)."""

    range_m: Floats
    phase_m: Floats
    by_pose: Floats
    by_clock: Floats
    rates: Floats  # (epoch, free coordinate)


def measurement_errors(formation: Formation, epochs: Sequence[Epoch], poses: Poses, solved: Poses) -> MeasurementErrors:
    """What `poses` lacks of clocks and rates is taken from the solution."""
    model, rows = Model(formation), []
    carried, size = model.carried(None), model.freedom.size
    fields = {key: np.where(np.isnan(value), solved.fields[key], value) for key, value in poses.fields.items()}
    placed = np.isfinite(poses.fields["position_m"].sum(axis=(1, 2)) + fields["clock_m"].sum(axis=(1, 2)))
    if placed.sum() < LEAST_EPOCHS / 2:
        raise InputError(
            f"only {placed.sum()} epochs have a true pose at their time_s; tuning needs {LEAST_EPOCHS // 2}"
        )
    for k, epoch in enumerate(epochs):
        if not placed[k]:
            blank = np.full(len(model.channels), np.nan)
            rows.append(
                (blank, blank, np.zeros((len(blank), size)), model.geometry.clock_partials, np.full(size, np.nan))
            )
            continue
        attitude = Rotation.from_quat(fields["quaternion_xyzw"][k]).as_matrix()
        pose: Kinematics = model.freedom.at_rest(fields["position_m"][k], attitude)
        angle_rates = np.matvec(
            np.linalg.pinv(model.freedom.body_from_angles(pose)), np.nan_to_num(fields["angular_rate_rad_s"][k])
        )
        pose = replace(
            pose, rates=np.hstack([np.nan_to_num(fields["velocity_m_s"][k]), angle_rates]) * model.freedom.free
        )
        point = model.point(epoch, replace(model.state(pose, fields["clock_m"][k, :, 0]), carried=carried))
        kinds, carried = model.linearise(point), model.carried(point)
        ranges = kinds[RANGE]
        rows.append(
            (
                ranges.residual,
                kinds[PHASE].residual,
                ranges.partials[POSE],
                ranges.partials[CLOCK],
                pose.rates.take(model.freedom.index),
            )
        )
    return MeasurementErrors(*map(np.array, zip(*rows, strict=True)))
