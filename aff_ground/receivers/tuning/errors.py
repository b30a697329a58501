"""A run's measurement errors, given its poses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from aff_ground.studies.smoother import Smoothed
from aff_ground.tables.poses import SAME_TIME_NS, Poses
from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError
from aff_onboard.estimation.model.declarations import PHASE, RANGE, Transition
from aff_onboard.estimation.model.forces.orbit import REFERENCE, REFERENCE_NS
from aff_onboard.estimation.model.kinematics import Freedom, Kinematics
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.motion import RATE_MOTION
from aff_onboard.formation import Formation

LEAST_EPOCHS = 60  # a lag of a third of them still has three separate samples


@dataclass(frozen=True, slots=True)
class MeasurementErrors:
    """Measurements less the model at the best poses there are. Arrays are (epoch, channel)."""

    range_m: Floats
    phase_m: Floats
    by_pose: Floats
    by_clock: Floats
    rate_change: Floats  # (epoch, free coordinate): since the epoch before, less what the forces explain


def measurement_errors(
    formation: Formation, epochs: Sequence[Epoch], poses: Poses, solution: Smoothed
) -> MeasurementErrors:
    """The solution gives what `poses` lacks of clocks and rates, the orbit, and the thrusts' errors."""
    model, solved = Model(formation), solution.poses
    fields = poses.fields
    if poses is not solved:
        fields = {key: np.where(np.isnan(value), solved.fields[key], value) for key, value in fields.items()}
    placed = np.isfinite(poses.fields["position_m"].sum(axis=(1, 2)) + fields["clock_m"].sum(axis=(1, 2)))
    if placed.sum() < LEAST_EPOCHS / 2:
        raise InputError(
            f"only {placed.sum()} epochs have a true pose at their time_s (within {SAME_TIME_NS // 1000} µs); "
            f"tuning needs {LEAST_EPOCHS // 2}"
        )
    shape, size = (len(epochs), len(model.channels)), model.freedom.size
    by_clock = np.broadcast_to(model.geometry.clock_partials, (*shape, len(model.freedom.free_clocks)))
    range_m, phase_m = np.full((2, *shape), np.nan)
    errors = MeasurementErrors(
        range_m, phase_m, np.zeros((*shape, size)), by_clock, np.full((len(epochs), size), np.nan)
    )
    of_forces = {b.name: solution.biases[b.name] for f in model.forces for b in f.biases if b.is_constant}
    carried, previous = model.carried(None), None
    for k in np.flatnonzero(placed).tolist():
        pose = _pose(model.freedom, {key: value[k] for key, value in fields.items()})
        if np.isfinite(orbit := solved.fields["orbit"][k, 0].reshape(2, 3)).all():
            carried = carried | {REFERENCE: orbit, REFERENCE_NS: np.array([epochs[k].time_ns])}
        state = model.state(pose, fields["clock_m"][k, :, 0])
        point = model.point(epochs[k], replace(state, biases=state.biases | of_forces, carried=carried), previous)
        kinds, carried, previous = model.linearise(point), model.carried(point), pose
        range_m[k], phase_m[k], errors.by_pose[k] = kinds[RANGE].residual, kinds[PHASE].residual, point.paths.partials
        if k and placed[k - 1] and solution.tied[k]:
            transition = Transition((epochs[k].time_ns - epochs[k - 1].time_ns) / NS_PER_S, np.ones(size))
            errors.rate_change[k] = model.motion_rows(point, transition)[RATE_MOTION].residual
    return errors


def _pose(freedom: Freedom, fields: dict[str, Floats]) -> Kinematics:
    pose = freedom.at_rest(fields["position_m"], Rotation.from_quat(fields["quaternion_xyzw"]).as_matrix())
    angle_rates = np.matvec(np.linalg.pinv(freedom.body_from_angles(pose)), np.nan_to_num(fields["angular_rate_rad_s"]))
    return replace(pose, rates=np.hstack([np.nan_to_num(fields["velocity_m_s"]), angle_rates]) * freedom.free)
