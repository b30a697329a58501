"""Whether a formation's antennas and known values can settle its pose at all; and if not, what would.

Each remedy is tried on a copy of the formation before it is advised.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space, qr

from aff_onboard.arrays import Floats
from aff_onboard.errors import InputError
from aff_onboard.estimation.algebra.rotations import rotation_of
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.formation import POSE_KEYS, Craft, Formation, StarTracker

_ROUNDING = 1e-11  # a singular value below this share of the largest is zero but for rounding
_ARRAY_AXIS_KEYS = (*POSE_KEYS[:3], *POSE_KEYS[:2:-1])  # small turns about x, y, z are roll, pitch, yaw


@dataclass(frozen=True)
class _Remedy:
    words: str
    suits: Callable[[Formation, Craft], bool]
    changes: Callable[[Craft, Floats], dict[str, object]]  # given three places in general position


def _has_no_triangle(_: Formation, craft: Craft) -> bool:
    return len(craft.receivers) < 3 or np.linalg.matrix_rank(np.diff(craft.receivers, axis=0)) < 2


def _could_be_tracked(formation: Formation, craft: Craft) -> bool:
    free = all(getattr(craft.known, key) is None for key in POSE_KEYS[3:])
    return formation.frame == "inertial" and craft.star_tracker is None and free


_TRACKER = _Remedy("a star_tracker", _could_be_tracked, lambda *_: {"star_tracker": StarTracker(sigma_rad=(1, 1, 1))})
_RECEIVERS = _Remedy(
    "three receivers, apart and not in a line",
    _has_no_triangle,
    lambda _, places_m: {"receivers": places_m.tolist(), "receiver_beams": None, "line_biases_m": None},
)
_TRANSMITTER = _Remedy(
    "one more transmitter, in a place of its own",
    lambda *_: True,
    lambda craft, places_m: {"transmitters": [*craft.transmitters, places_m.sum(axis=0)], "transmitter_beams": None},
)
_REMEDIES = (_TRACKER, _RECEIVERS, _TRANSMITTER)
_Plan = list[tuple[_Remedy, str]]  # each with the craft that gets it


def require_observable(geometry: Geometry) -> None:
    """Raise InputError, saying what is missing, if ranges and trackers leave something open at a general pose."""
    freedom, names = geometry.freedom, geometry.channels.names
    if freedom.size == 0:
        raise InputError("the formation has every position and attitude known, so there is nothing to estimate")
    open_ways = _open_ways(geometry)
    if not (count := open_ways.shape[1]):
        return
    labels = [
        f"{names[craft]}.{(POSE_KEYS if freedom.uses_euler[craft] else _ARRAY_AXIS_KEYS)[axis]}"
        for craft, axis in np.argwhere(freedom.free)
    ] + [f"{names[craft]}.clock_m" for craft in freedom.free_clocks]
    wanted = ", ".join(labels[i] for i in sorted(qr(open_ways.T, pivoting=True)[2][:count]))
    raise InputError(f"the formation cannot be observed: nothing settles {wanted}; {_advice(geometry, count)}")


def _open_ways(geometry: Geometry) -> Floats:
    """A column for each way in which the free poses and clocks can move unseen."""
    freedom, count = geometry.freedom, len(geometry.channels.names)
    random = np.random.default_rng(0)  # any pose in general position will do: a few levers apart, a little turned
    position_m = random.normal(size=(count, 3)) + np.outer(np.arange(count), (4.0, 0, 0))
    surveyed_m = np.nan_to_num(freedom.known[:, :3])
    position_m = surveyed_m[0] + position_m * (3 * geometry.lever_m + np.ptp(surveyed_m, axis=0).max())
    pose = freedom.at_rest(position_m, rotation_of(random.normal(0, 0.2, (count, 3))))
    partials = geometry.paths(pose).partials / geometry.metres_per_unit
    design, formation = np.hstack([partials, geometry.clock_partials]), geometry.formation
    tracked = np.flatnonzero(freedom.is_angle & np.isin(freedom.craft_of, formation.crafts_with("star_tracker")))
    square = np.linalg.qr(np.vstack([design, np.eye(design.shape[1])[tracked]]), mode="r")
    return np.asarray(null_space(square, rcond=_ROUNDING))


def _advice(geometry: Geometry, count: int) -> str:
    formation, crafts = geometry.formation, geometry.formation.craft.values()
    plans, left = _plans(geometry, count)
    parts = []
    if all(len(craft.receivers) < 2 and len(craft.transmitters) < 2 for craft in crafts):
        parts.append("one antenna on each craft gives a distance but no bearing")
    if plans and not formation.crafts_with("star_tracker") and all(_TRACKER in dict(plan) for plan in plans):
        parts.append("the inertial frame needs a star_tracker, and gyros cannot give a starting attitude")
    options = [_in_words(plan) for plan in plans]
    if not left:
        return "; ".join([*parts, "; or ".join([*options, "give `known` values for what is unsettled"])])
    if formation.uses_array_frame and len(crafts) == 2:
        frame = (
            "the array frame needs three craft, so give `known` values for the frame, which they then define; "
            'or use star trackers, with frame = "inertial"'
        )
    else:
        frame = "no antenna can settle a frame that the `known` values leave free, so give more of them"
    return "; ".join([*parts, *options[:1], "also, " * bool(options) + frame])


def _plans(geometry: Geometry, count: int) -> tuple[list[_Plan], int]:
    """The ways, with the fewest kinds of remedy, to settle all that hardware can; and how many values are then left."""
    formation = geometry.formation

    def widest(remedies: Sequence[_Remedy]) -> _Plan:
        return [(r, name) for r in remedies for name, craft in formation.craft.items() if r.suits(formation, craft)]

    left = _left_open(geometry, widest(_REMEDIES))
    for size in range(1, len(_REMEDIES) + 1) if left < count else ():
        plans = [widest(remedies) for remedies in itertools.combinations(_REMEDIES, size)]
        if enough := [_pruned(geometry, plan, left) for plan in plans if _left_open(geometry, plan) <= left]:
            # Transmitters are a last resort: they bring no integers to their own craft.
            return [plan for plan in enough if _TRANSMITTER not in dict(plan)] or enough, left
    return [], count


def _pruned(geometry: Geometry, plan: _Plan, left: int) -> _Plan:
    for step in plan[::-1]:
        if _left_open(geometry, shorter := [other for other in plan if other != step]) <= left:
            plan = shorter
    return plan


def _left_open(geometry: Geometry, plan: _Plan) -> int:
    crafts = dict(geometry.formation.craft)
    places_m = geometry.lever_m * np.random.default_rng(1).normal(size=(len(crafts), 3, 3))
    for remedy, name in plan:
        changes = remedy.changes(crafts[name], places_m[geometry.formation.index(name)])
        crafts[name] = crafts[name].model_copy(update=changes)
    return len(_open_ways(Geometry(geometry.formation.model_copy(update={"craft": crafts}))).T)


def _in_words(plan: _Plan) -> str:
    names = {remedy: [name for given, name in plan if given is remedy] for remedy, _ in plan}
    return ", and ".join(f"give {'each of ' * (len(who) > 1)}{', '.join(who)} {r.words}" for r, who in names.items())
