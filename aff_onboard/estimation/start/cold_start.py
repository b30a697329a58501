"""A pose from one epoch's ranges: refine every guess, and keep one only if it clearly wins."""

from contextlib import suppress

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.algebra.rotations import unit
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.start.crude import without_gross_errors
from aff_onboard.estimation.start.guessing import MARGIN, WRONG_SIDE, guesses
from aff_onboard.estimation.start.obstacles import NO_FIT, NoSolution, Unsure, named, too_few, why_unsolved
from aff_onboard.estimation.start.refining import RangeFix, refine
from aff_onboard.estimation.start.sides import Sides, mean_bearings
from aff_onboard.estimation.start.tracked import Tracked

_VAGUE_RAD, _SIDE_SIGMAS = 0.2, 3.0  # a sharper attitude is at least 5 sigma from a mirror image a radian away
_MOST_BLAMED = 2  # ranges, for one outlier; where more fail, the errors have heavy tails
_SAME_POSE_RAD, _SAME_POSE_SIGMAS = 0.1, 2.0  # two solutions nearer than either are one minimum


def cold_start(
    geometry: Geometry, range_m: Floats, sigma_m: Floats, sides: Sides, tracked: Tracked | None = None
) -> RangeFix:
    """The pose of every craft that these ranges settle. Raises NoSolution."""
    touches, heard = geometry.channels.touches, np.isfinite(range_m)
    range_m = without_gross_errors(geometry, range_m, float(np.median(sigma_m[heard] if heard.any() else sigma_m)))
    present = np.isfinite(range_m) @ touches
    obstacle = too_few(geometry, range_m, present if present.all() else ~present)
    if geometry.formation.crafts_with("star_tracker") and (tracked is None or not (tracked.known & present).any()):
        no_reading = NoSolution("no star tracker has given a reading, and only they settle the inertial frame")
        raise no_reading if present.all() else obstacle
    unsolved = None
    while _could_settle(geometry, range_m := np.where(touches @ ~present, np.nan, range_m), present, tracked):
        fixes = _local_minima(geometry, range_m, sigma_m, sides, tracked)
        wrong = [
            sides.wrong(f.kinematics.position_m, f.kinematics.array_from_body, np.isfinite(range_m), present)
            for f in fixes
        ]
        costs = np.array([fix.cost for fix in fixes]) + WRONG_SIDE * np.sum(wrong, axis=1)
        best = fixes[costs.argmin()]
        if not (vague := present & ~best.solved).any():
            rivals = [fix for fix, cost in zip(fixes, costs, strict=True) if cost < costs.min() + MARGIN]
            _require_clear(geometry, best, rivals, sides, wrong[costs.argmin()], present)
            # Known values can leave the frame's own sense open: take the paper's, with B at +x and C at +y.
            return max(rivals, key=lambda fix: (*_frame_sense(fix.kinematics.position_m), -fix.cost))
        # One craft that is barely heard can blur the rest: try again without it.
        unsolved = unsolved or why_unsolved(geometry, range_m, best, vague)
        heard_share = touches[np.isfinite(range_m)].sum(axis=0) / touches.sum(axis=0)
        present[np.where(vague, heard_share, np.inf).argmin()] = False
    raise unsolved or obstacle


def cold_start_outvoting(
    geometry: Geometry, range_m: Floats, sigma_m: Floats, sides: Sides, tracked: Tracked | None
) -> tuple[RangeFix, int | None]:
    """As `cold_start`; and the craft, if any, whose tracker alone contradicts the rest and so is left out."""
    fix, obstacle = None, None
    try:
        fix = cold_start(geometry, range_m, sigma_m, sides, tracked)
    except NoSolution as error:
        if tracked is None or str(error) != NO_FIT:
            raise
        obstacle = error
    if fix is not None and (tracked is None or fix.cost < np.isfinite(range_m).sum() + MARGIN):
        return fix, None
    assert tracked is not None
    others = []
    for craft in geometry.formation.crafts_with("star_tracker"):
        with suppress(NoSolution):
            others.append((cold_start(geometry, range_m, sigma_m, sides, tracked.without(craft)), craft))
    # If a range must go too, it is likelier that one outlier misled the search than that both are wrong.
    whole = (each for each in others if each[0].solved.all() and not each[0].rejected)
    others = sorted(whole, key=lambda each: each[0].cost)
    costs = [other.cost for other, _ in others] + [np.inf if fix is None else fix.cost]
    if others and costs[0] + MARGIN < min(costs[1:]):
        return others[0]
    if fix is None:
        raise obstacle or NoSolution(NO_FIT)
    return fix, None


def _local_minima(
    geometry: Geometry, range_m: Floats, sigma_m: Floats, sides: Sides, tracked: Tracked | None
) -> list[RangeFix]:
    """An outlier can mislead every guess, so that its neighbours share the blame. Then guess without each in turn."""
    poses, clock_m = guesses(geometry, range_m, sigma_m, sides, tracked)
    fixes = [refine(geometry, pose, clock_m, range_m, sigma_m, tracked) for pose in poses]
    best, receiver = min(fixes, key=lambda fix: fix.cost), geometry.channels.receiver
    if best.fits and 0 < best.rejected <= _MOST_BLAMED:
        heard = np.isfinite(range_m)
        for channel in np.flatnonzero(heard & np.isin(receiver, receiver[heard & ~best.solution.used])):
            without_m = np.where(np.arange(len(range_m)) == channel, np.nan, range_m)
            poses, clock_m = guesses(geometry, without_m, sigma_m, sides, tracked)
            near = refine(geometry, poses[0], clock_m, without_m, sigma_m, tracked)
            fixes.append(refine(geometry, near.kinematics, near.clock_m, range_m, sigma_m, tracked, screening=True))
    return fixes


def _could_settle(geometry: Geometry, range_m: Floats, present: Mask, tracked: Tracked | None) -> bool:
    """With too few craft for the frame, or fewer ranges than unknowns, the search is not worth making."""
    freedom, count = geometry.freedom, int(present.sum())
    given = freedom.is_angle & (False if tracked is None else tracked.known[freedom.craft_of])
    unknowns = (present[freedom.craft_of] & ~given).sum() + min(present[freedom.free_clocks].sum(), count - 1)
    has_frame = count >= 2 and (present[:3].all() or not geometry.formation.uses_array_frame)
    return bool(has_frame and np.isfinite(range_m).sum() >= max(unknowns, 1))


def _require_clear(
    geometry: Geometry, best: RangeFix, rivals: list[RangeFix], sides: Sides, wrong_side: Mask, present: Mask
) -> None:
    if not best.fits:
        raise NoSolution(NO_FIT)
    # With ranges left out, the search may have missed the pose on the right side, so they cannot overrule a side.
    touches = geometry.channels.touches
    missed = ~best.solution.used & ~(touches @ ~present)
    has_mirror = geometry.freedom.free[:, 3:].all(axis=1)  # a known angle rules it out
    if (unsure := wrong_side & has_mirror & (missed @ touches)).any():
        raise NoSolution(f"with some ranges left out, the rest put {named(geometry, unsure)} on the wrong side")
    if (edge_on := _near_their_mirrors(geometry, best, sides)).any():
        raise Unsure(
            f"the ranges are too coarse to tell {named(geometry, edge_on)} from a mirror image, as it now faces"
        )
    for rival in rivals:
        if (torn := _differing(geometry, best, rival)).any():
            raise Unsure(
                f"the ranges fit two poses of {named(geometry, torn)}: a boresight, or its antennas' beams, may decide"
            )


def _near_their_mirrors(geometry: Geometry, fix: RangeFix, sides: Sides) -> Mask:
    """A vague attitude must be well within its side, or it may lie between two poses and belong to neither."""
    freedom, pose = geometry.freedom, fix.kinematics
    sigma_rad = freedom.worst_angle(np.linalg.norm(fix.solution.covariance_root()[: freedom.size], axis=1))
    inside_rad = np.arcsin(
        np.vecdot(mean_bearings(pose.position_m, pose.array_from_body, fix.solved), sides.axis).clip(-1, 1)
    )
    vague = fix.solved & sides.axis.any(axis=1) & (sigma_rad > _VAGUE_RAD)
    return np.asarray(vague & (inside_rad < _SIDE_SIGMAS * sigma_rad))


def _differing(geometry: Geometry, first: RangeFix, second: RangeFix) -> Mask:
    """The craft that see the others differently in two solutions, whichever way each solution's frame is turned."""
    views = []
    for pose in (first.kinematics, second.kinematics):
        bearings = unit(pose.position_m[first.solved] - pose.position_m[:, None]) @ pose.array_from_body
        attitudes = pose.array_from_body.transpose(0, 2, 1)[:, None] @ pose.array_from_body[first.solved]
        views.append((bearings, attitudes))
    sigma_rad = np.linalg.norm(
        first.solution.covariance_root()[: geometry.freedom.size][geometry.freedom.is_angle], axis=1
    )
    limit_rad = max(
        _SAME_POSE_RAD, _SAME_POSE_SIGMAS * sigma_rad.max(where=sigma_rad < geometry.max_sigma_rad, initial=0.0)
    )
    by_bearing = np.abs(views[0][0] - views[1][0]).max(axis=(1, 2)) > limit_rad
    by_attitude = np.abs(views[0][1] - views[1][1]).max(axis=(1, 2, 3)) > 2 * limit_rad
    return np.asarray(first.solved & (by_bearing if (by_bearing & first.solved).any() else by_attitude))


def _frame_sense(position_m: Floats) -> tuple[bool, ...]:
    return tuple(bool(position_m[i + 1, i] > position_m[0, i]) for i in range(min(2, len(position_m) - 1)))
