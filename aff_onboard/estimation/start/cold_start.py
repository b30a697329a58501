"""Step two of the paper's III.A.3: refine each crude pose on the ranges, and keep one only if it clearly wins."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats, Mask, every
from aff_onboard.estimation.algebra.rotations import unit
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS, Solution, solve, solve_screened
from aff_onboard.estimation.model.array_frame import ArrayFrame
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.state import WIDE_CLOCK_M, wide_pose_sigma
from aff_onboard.estimation.start.crude import CrudeSolver, Placement, without_gross_errors
from aff_onboard.estimation.start.sides import Sides, mean_bearings
from aff_onboard.estimation.start.tracked import Tracked

MAX_DILUTION = 3.0  # attitude sigma × lever ÷ range sigma, beyond which a turn is barely seen; the paper's is 1.3
_MAX_START_DILUTION = 2.3  # for a craft that misses ranges; one at 2.7 was found five of its sigmas off
NO_FIT = "no pose fits the ranges: check the antenna positions, range_sigma_m and any star trackers"

_VAGUE_RAD, _SIDE_SIGMAS = 0.2, 3.0  # a sharper attitude is at least 5 sigma from a mirror image a radian away
MARGIN = 28.0  # in chi-square, for odds of a million to one
_WRONG_SIDE = 3 * MARGIN  # so that a side decides unless the ranges clearly contradict it
# These bound the work; antennas in a plane have one other attitude, in a line more.
_MAX_STARTS, _OTHER_ATTITUDES = 24, 3
# Half a turn takes 7 steps; a fit still moving after 10 has an outlier.
_MAX_ITERATIONS, _UNSCREENED_ITERATIONS = 25, 10
_SETTLED_SHARE = 0.01  # of a range's sigma: the second-order term of the last step
# Generous, since real errors have heavy tails: twice the expected chi-square, and 4 of its sigmas.
_CHI_SQUARE_FACTOR, _CHI_SQUARE_SIGMAS = 2.0, 4.0
_SPARE_PER_REJECTED = 4  # rejections must leave enough over to check the rest; the paper's layout has 4 spare in all
_SAME_POSE_RAD, _SAME_POSE_SIGMAS = 0.1, 2.0  # two solutions nearer than either are one minimum


@dataclass(frozen=True, slots=True)
class RangeFix:
    """One epoch's least-squares pose. The solution's columns are the free pose errors, then the free clocks."""

    kinematics: Kinematics
    clock_m: Floats
    solution: Solution
    solved: Mask  # for each craft
    folded: Mask  # it misses ranges, and so barely sees some turn
    cost: float
    fits: bool
    prior_weight: Floats  # of each free coordinate


class NoSolution(Exception):
    """The ranges do not settle the pose; the message says why."""


class Unsure(NoSolution):
    """Nothing is wrong with the ranges, and more epochs may settle it."""


def cold_start(
    geometry: Geometry,
    range_m: Floats,
    sigma_m: Floats,
    sides: Sides,
    tracked: Tracked | None = None,
) -> RangeFix:
    """The pose of every craft that this epoch's ranges settle. Raises NoSolution."""
    touches, names = geometry.channels.touches, np.array(geometry.channels.names)
    usual_m = float(np.median(sigma_m[np.isfinite(range_m)] if np.isfinite(range_m).any() else sigma_m))
    range_m = without_gross_errors(geometry, range_m, usual_m)
    present = touches[np.isfinite(range_m)].any(axis=0)
    obstacle = NoSolution(text) if (text := _too_few(geometry, range_m, ~present)) else None
    if geometry.formation.crafts_with("star_tracker") and (tracked is None or not (tracked.known & present).any()):
        raise obstacle or NoSolution("no star tracker has given a reading, and only they settle the inertial frame")
    unsolved: NoSolution | None = None
    while True:
        if present.sum() < 2 or (geometry.formation.uses_array_frame and not present[:3].all()):
            raise unsolved or obstacle or NoSolution("")
        range_m = np.where(touches[:, ~present].any(axis=1), np.nan, range_m)
        heard = np.isfinite(range_m)
        if heard.sum() < _unknowns(geometry, present, tracked):
            raise unsolved or obstacle or NoSolution(_too_few(geometry, range_m, present))
        crude = CrudeSolver(geometry, range_m, usual_m, present, tracked)
        starts = sorted(_starts(geometry, crude, sides, heard, present), key=lambda start: start[0])[:_MAX_STARTS]
        fixes = [refine(geometry, pose, crude.clock_m, range_m, sigma_m, tracked) for _, pose in starts]
        costs = [
            fix.cost
            + _WRONG_SIDE * sides.wrong(fix.kinematics.position_m, fix.kinematics.array_from_body, heard, present).sum()
            for fix in fixes
        ]
        best = fixes[int(np.argmin(costs))]
        if (best.solved | ~present).all():
            break
        unsolved = unsolved or _why_unsolved(geometry, range_m, best, present & ~best.solved)
        # One craft that is barely heard can blur the rest: try again without it.
        heard_share = touches[np.isfinite(range_m)].sum(axis=0) / touches.sum(axis=0)
        present[np.where(present & ~best.solved, heard_share, np.inf).argmin()] = False
    if not best.fits:
        raise NoSolution(NO_FIT)
    # With ranges left out, the search may have missed the pose on the right side, so they cannot overrule a side.
    wrong = sides.wrong(best.kinematics.position_m, best.kinematics.array_from_body, heard, present)
    missed = ~best.solution.used & ~touches[:, ~present].any(axis=1)
    has_mirror = geometry.freedom.free[:, 3:].all(axis=1)  # a known angle rules it out
    if (unsure := wrong & has_mirror & (missed @ touches)).any():
        raise NoSolution(f"with some ranges left out, the rest put {', '.join(names[unsure])} on the wrong side")
    if (edge_on := _near_their_mirrors(geometry, best, sides)).any():
        raise Unsure(
            f"the ranges are too coarse to tell {', '.join(names[edge_on])} from a mirror image, as it now faces"
        )
    rivals = [fix for fix, cost in zip(fixes, costs, strict=True) if cost < min(costs) + MARGIN]
    for rival in rivals:
        if (torn := _differing(geometry, best, rival)).any():
            raise Unsure(
                f"the ranges fit two poses of {', '.join(names[torn])}: a boresight, or its antennas' beams, may decide"
            )
    # Known values can leave the frame's own sense open: take the paper's, with B at +x and C at +y.
    return max(rivals, key=lambda fix: (*_frame_sense(fix.kinematics.position_m), -fix.cost))


def guesses(
    geometry: Geometry, range_m: Floats, sigma_m: Floats, sides: Sides, tracked: Tracked | None
) -> tuple[list[Kinematics], Floats]:
    """Crude poses on the right side, likeliest first, and the clocks. Where the ranges say little, the craft face the
    way that they are expected to.
    """
    heard = np.isfinite(range_m)
    present = heard @ geometry.channels.touches
    crude = CrudeSolver(geometry, range_m, float(np.median(sigma_m[heard])), present, tracked, sides.axis)
    starts = sorted(_starts(geometry, crude, sides, heard, present), key=lambda start: start[0])
    right = [p for _, p in starts if not sides.wrong(p.position_m, p.array_from_body, heard, present).any()]
    return right, crude.clock_m


def _unknowns(geometry: Geometry, present: Mask, tracked: Tracked | None) -> int:
    """That the ranges must settle; with fewer of them, the search is not worth making."""
    freedom = geometry.freedom
    given = freedom.is_angle & (False if tracked is None else tracked.known[freedom.craft_of])
    return int((present[freedom.craft_of] & ~given).sum()) + min(
        int(present[freedom.free_clocks].sum()), int(present.sum()) - 1
    )


def _too_few(geometry: Geometry, range_m: Floats, crafts: Mask) -> str:
    names, touches = np.array(geometry.channels.names), geometry.channels.touches
    short = crafts & (np.isnan(range_m) @ touches)
    return f"too few ranges to place {', '.join(names[short])}" if short.any() else ""


def _why_unsolved(geometry: Geometry, range_m: Floats, fix: RangeFix, crafts: Mask) -> NoSolution:
    if not fix.fits and (np.isfinite(range_m) & ~fix.solution.used).any():
        return NoSolution(NO_FIT)
    if ArrayFrame(geometry).is_near_a_line(fix.kinematics):
        return Unsure("the first three craft are too near a line for the ranges to settle the array frame")
    blind = [
        name
        for name in geometry.formation.crafts_with("star_tracker")
        if crafts[name] and fix.prior_weight[geometry.freedom.craft_of == name].max() < 1
    ]
    if blind:
        return NoSolution(f"no reading from the star tracker of {', '.join(geometry.channels.names[c] for c in blind)}")
    if (crafts & fix.folded).any() and (text := _too_few(geometry, range_m, crafts & fix.folded)):
        return NoSolution(text)
    return too_coarse(geometry, crafts)


def too_coarse(geometry: Geometry, crafts: Mask) -> Unsure:
    names = ", ".join(np.array(geometry.channels.names)[crafts])
    return Unsure(
        f"the ranges' noise and biases leave the bearing or attitude of {names} too unsure to start from; "
        "more epochs reduce the noise, and turning helps with both"
    )


def refine(
    geometry: Geometry,
    pose: Kinematics,
    clock_m: Floats,
    range_m: Floats,
    sigma_m: Floats,
    tracked: Tracked | None = None,
) -> RangeFix:
    """Gauss-Newton on one epoch's ranges, screening them once it is near."""
    freedom, channels = geometry.freedom, geometry.channels
    heard = np.isfinite(range_m)
    wide = wide_pose_sigma(freedom, pose)
    prior = np.diag(np.concatenate([1 / wide, np.full(len(freedom.free_clocks), 1 / WIDE_CLOCK_M), [0.0]]))
    screening, each = False, np.arange(freedom.size)
    for iteration in range(_MAX_ITERATIONS):
        paths = geometry.paths(pose)
        if tracked is not None:
            weight, step = tracked.prior(geometry, pose)
            prior[each, each], prior[each, -1] = np.maximum(weight, 1 / wide), weight * step
        misfit_m = np.where(heard, range_m - paths.distance_m - channels.incidence @ clock_m, 0.0)
        rows = np.column_stack([paths.partials, geometry.clock_partials, misfit_m]) / sigma_m[:, None]
        solution = solve_screened(prior, rows, heard) if screening else solve(prior, rows, heard)
        step = solution.step[: freedom.size]
        curvature_m = float((geometry.curvature(paths.distance_m) * step**2).max(initial=0.0))
        step_share = geometry.step_share(curvature_m)
        pose = freedom.moved(pose, step_share * step)
        clock_m = freedom.moved_clocks(clock_m, step_share * solution.step[freedom.size :])
        settled = curvature_m < _SETTLED_SHARE * sigma_m.min()
        if settled and (screening or np.abs(solution.score[heard]).max(initial=0.0) < GATE_SIGMAS):
            break
        screening = screening or settled or iteration >= _UNSCREENED_ITERATIONS

    sigma = np.linalg.norm(solution.covariance_root()[: freedom.size], axis=1)
    solved = (freedom.worst_angle(sigma) < geometry.max_sigma_rad) & channels.touches[solution.used].any(axis=0)
    solved &= freedom.worst_position(sigma) < geometry.max_sigma_rad * paths.distance_m.max()
    folded = _near_a_fold(geometry, freedom.worst_angle(sigma), sigma_m, solution.used)
    rejected = int((heard & ~solution.used).sum())
    spare = float(solution.variance[solution.used].sum())
    plausible = is_plausible(solution.chi_square, spare)
    fits = bool(curvature_m < sigma_m.min() and plausible and round(spare) >= _SPARE_PER_REJECTED * rejected)
    cost = solution.chi_square + GATE_SIGMAS**2 * rejected + (curvature_m / sigma_m.min()) ** 2
    return RangeFix(pose, clock_m, solution, solved & ~folded, folded, cost, fits, prior[each, each])


def is_plausible(chi_square: float, spare: float) -> bool:
    return bool(chi_square < _CHI_SQUARE_FACTOR * spare + _CHI_SQUARE_SIGMAS * np.sqrt(2 * spare) + 1)


def _near_a_fold(geometry: Geometry, sigma_rad: Floats, sigma_m: Floats, used: Mask) -> Mask:
    """A craft that misses ranges may be near a fold of the model: a turn that is barely seen there has a twin."""
    if every(used):
        return np.zeros(len(sigma_rad), dtype=bool)
    noise_rad = float(np.median(sigma_m[used] if used.any() else sigma_m)) / geometry.lever_m
    barely_seen = sigma_rad > _MAX_START_DILUTION * noise_rad
    return np.asarray(barely_seen & (~used @ geometry.channels.touches))


def _starts(
    geometry: Geometry, crude: CrudeSolver, sides: Sides, heard: Mask, present: Mask
) -> Iterator[tuple[float, Kinematics]]:
    """For each placement: every craft at its best attitude, then each craft in turn at any other that comes close."""
    for placement in crude.placements():
        ranked = [_ranked_attitudes(placement, craft, sides, heard, present) for craft in range(len(present))]
        best = np.array([options[0][1] for options in ranked])
        yield 0.0, geometry.freedom.at_rest(placement.position_m, best)
        for craft in np.flatnonzero(present & geometry.freedom.free[:, 3:].any(axis=1)):
            for cost, rotation in ranked[craft][1 : 1 + _OTHER_ATTITUDES]:
                if (extra := cost - ranked[craft][0][0]) < 2 * MARGIN:
                    varied = best.copy()
                    varied[craft] = rotation
                    yield 1 + extra, geometry.freedom.at_rest(placement.position_m, varied)


def _ranked_attitudes(
    placement: Placement, craft: int, sides: Sides, heard: Mask, present: Mask
) -> list[tuple[float, Floats]]:
    ranked = []
    for chi_square, rotation in placement.attitudes[craft]:
        wrong_side = sides.wrong(placement.position_m, rotation, heard, present)[craft]
        ranked.append((chi_square + _WRONG_SIDE * wrong_side, rotation))
    return sorted(ranked, key=lambda option: option[0])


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
