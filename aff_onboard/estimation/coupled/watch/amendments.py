"""Mistakes too large to linearise: swapped cables, a misread quaternion, a turned tracker, and gross range biases.

One is proposed if the ranges of three epochs all fit a pose with it, and the ranges or a gyro object to the file.
The inquiry then ranks it.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.channels import Channels
from aff_onboard.epoch import QUATERNION, TURN, Epoch
from aff_onboard.estimate import FileWarning
from aff_onboard.estimation.coupled.watch.findings import Finding, changed, tuples
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.measurements.star_tracker import ASKEW_RAD, mounting_words
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.terms.range_bias import MOST_BIAS_LEVERS, denied_bias_m
from aff_onboard.estimation.start.cold_start import cold_start
from aff_onboard.estimation.start.obstacles import NoSolution
from aff_onboard.estimation.start.readings import with_readings
from aff_onboard.estimation.start.refining import RangeFix
from aff_onboard.estimation.start.sides import Sides
from aff_onboard.estimation.start.tracked import Tracked

_EPOCHS = 3  # a mistake fits one epoch's ranges by chance now and then, but not three
_LEAST_STEPS = 8  # of a tracker, to compare with its gyro
_BIAS_STEP = 3.0
_MOST_SWAPS = 64  # each takes a cold start
# What is wrong with a quaternion; and the order and signs that put it right.
_MISREADINGS = {
    "is transposed: it must turn body vectors into inertial ones": ([0, 1, 2, 3], [-1, -1, -1, 1]),
    "has its scalar first: it must be last": ([1, 2, 3, 0], [1, 1, 1, 1]),
    "is transposed, and has its scalar first": ([1, 2, 3, 0], [-1, -1, -1, 1]),
}
_RIGHT_ANGLE_RAD = 3 * ASKEW_RAD  # a turn this near to a change of axes is taken for one
_AGAINST_ANY_TURN = math.log(8 * math.pi**2 / (math.tau**1.5 * ASKEW_RAD**3))  # all turns, over those that fit as well


@dataclass(frozen=True, slots=True)
class Amendment:
    """Plain data, so that a checkpoint can hold it."""

    crafts: list[str]
    key: str  # within each craft, if it has any
    noun: str  # for a list of rivals
    words: str
    swapped: list[int] = field(default_factory=list)  # two receivers, numbered from 1
    misread: str = ""
    changes: dict[str, Any] = field(default_factory=dict)
    against: float = 0.0  # the logarithm of the odds beforehand, beyond those against any mistake

    def mended(self, epoch: Epoch, channels: Channels) -> Epoch:
        if self.swapped:
            other = {(self.crafts[0], j): k for j, k in (self.swapped, self.swapped[::-1])}
            keys = [(r, other.get((r, j), j), t, i) for r, j, t, i in channels.keys]
            order = list(map(channels.find, keys, (channels.band + 1).tolist()))
            return replace(Epoch.from_rows(epoch.time_ns, epoch.rows()[:, order]), others=epoch.others)
        if not self.misread or (read := epoch.others.get(QUATERNION)) is None:
            return epoch
        (order, signs), own = _MISREADINGS[self.misread], np.isin(channels.names, self.crafts)
        return replace(epoch, others=epoch.others | {QUATERNION: np.where(own[:, None], read[:, order] * signs, read)})

    def finding(self, tracker_count: int) -> Finding:
        """The filter carries on with a turned tracker, and without a misread one if it has another."""
        warnings = [FileWarning(name, f"craft.{name}.{self.key}", self.words) for name in self.crafts]
        warnings = warnings or [FileWarning("", self.key, self.words, needs_turning=True)]
        ignored = self.crafts if self.misread else []
        blocks = bool(self.swapped) or 0 < tracker_count == len(ignored)
        return Finding(warnings, tuples(self.changes), ignored=ignored, blocks=blocks, lapses=not self.changes)


def proposed(file: Model, epochs: Sequence[Epoch]) -> list[Amendment]:
    samples = _samples(file, epochs)

    def fits(amendment: Amendment) -> bool:
        model = Model(changed(file.formation, amendment.changes)) if amendment.changes else file
        return all(_fix(model, amendment.mended(epoch, file.channels)) for epoch in samples)

    if not samples:
        return []
    if all(_fix(file, epoch) for epoch in samples):  # a turn about the line of sight hides from them
        return list(filter(fits, _turns(file, epochs, [])))
    found = list(filter(fits, itertools.chain(_swaps(file), _misreadings(file), _turns(file, epochs, samples))))
    usual, *larger = _range_biases(file)  # the first is a `Hypothesis`
    return found if found or fits(usual) else list(itertools.islice(filter(fits, larger), 1))


def _samples(file: Model, epochs: Sequence[Epoch]) -> list[Epoch]:
    """Some of the epochs that have the most in them."""
    whole = [epochs[0]]
    for epoch in epochs[1:]:
        whole.append(with_readings(epoch, whole[-1], (epoch.time_ns - whole[-1].time_ns) / 1e9))
    counts = [(np.isfinite(e.range_m).sum(), np.isfinite(e.others.get(QUATERNION, np.nan)).sum()) for e in whole]
    fullest = [epoch for epoch, count in zip(whole, counts, strict=True) if count == max(counts) and count[0]]
    return [fullest[k] for k in np.linspace(0, len(fullest) - 1, _EPOCHS).astype(int)] if fullest else []


def _fix(file: Model, epoch: Epoch, untracked: int | None = None) -> RangeFix | None:
    """A pose of every craft that fits all the ranges, if there is one."""
    geometry = file.geometry
    tracked = Tracked.of(geometry, epoch) if geometry.formation.crafts_with("star_tracker") else None
    if tracked is not None and untracked is not None:
        tracked = tracked.without(untracked)
    try:
        sigma_m = file.uncorrected_range_sigma_m(epoch)
        fix = cold_start(geometry, epoch.range_m, sigma_m, Sides.from_boresights(geometry), tracked)
    except NoSolution:
        return None
    return fix if fix.solved.all() and (fix.solution.used == np.isfinite(epoch.range_m)).all() else None


def _swaps(file: Model) -> list[Amendment]:
    swaps = [
        Amendment(
            [name],
            "receivers",
            f"{name}'s receivers {first} and {second} are swapped",
            f"the ranges fit a pose only if its receivers {first} and {second} are swapped; check their cables",
            swapped=[first, second],
        )
        for name, craft in file.formation.craft.items()
        for first, second in itertools.combinations(range(1, len(craft.receivers) + 1), 2)
    ]
    return swaps if len(swaps) <= _MOST_SWAPS else []


def _range_biases(file: Model) -> list[Amendment]:
    """Ever larger, until the ranges would give no attitude."""
    key, sizes_m = "signal.range_bias_sigma_m", [denied_bias_m(file.geometry)]
    while sizes_m[-1] < (most_m := MOST_BIAS_LEVERS * file.geometry.lever_m):
        sizes_m.append(min(_BIAS_STEP * sizes_m[-1], most_m))
    words = "the ranges fit a pose only with biases of up to {:.2g} m; declare them"
    return [Amendment([], key, "the range biases", words.format(each), changes={key: each}) for each in sizes_m]


def _misreadings(file: Model) -> Iterator[Amendment]:
    """On one tracker, or on all."""
    names = [file.formation.names[craft] for craft in file.formation.crafts_with("star_tracker")]
    for crafts, wrong in itertools.product([names] * (len(names) > 1) + [[name] for name in names], _MISREADINGS):
        noun = f"the quaternion of {', '.join(crafts)} {wrong.partition(':')[0]}"
        yield Amendment(crafts, "star_tracker", noun, f"the ranges fit only if its quaternion {wrong}", misread=wrong)


def _turn_by_gyro(geometry: Geometry, epochs: Sequence[Epoch], craft: int) -> Rotation | None:
    """That which brings the tracker's steps onto the gyro's, if the craft has turned about two axes (Wahba)."""
    readings = [Tracked.of(geometry, epoch) for epoch in epochs]
    read = [k for k, tracked in enumerate(readings) if tracked.known[craft]]
    felt_rad = np.nancumsum([e.others[TURN][craft] if TURN in e.others else np.zeros(3) for e in epochs], axis=0)
    if len(read) < _LEAST_STEPS or not felt_rad.any():
        return None
    attitudes = Rotation.from_matrix([readings[k].frame_from_body[craft] for k in read])
    steps_rad, felt_rad = (attitudes[:-1].inv() * attitudes[1:]).as_rotvec(), np.diff(felt_rad[read], axis=0)
    if np.linalg.matrix_rank(felt_rad.T @ steps_rad) < 2:
        return None
    turn = Rotation.align_vectors(felt_rad, steps_rad)[0]
    miss_rad = float(np.sqrt(np.mean((turn.apply(steps_rad) - felt_rad) ** 2)))
    return turn if miss_rad < ASKEW_RAD * np.linalg.svd(felt_rad, compute_uv=False)[1] else None


def _turn_by_radio(file: Model, samples: list[Epoch], craft: int) -> Rotation | None:
    """From the attitude that the ranges and the other trackers give."""
    turns = []
    for epoch in samples:
        fix, tracked = _fix(file, epoch, untracked=craft), Tracked.of(file.geometry, epoch)
        if fix is None or not tracked.known[craft]:
            return None
        turns.append(fix.kinematics.array_from_body[craft].T @ tracked.frame_from_body[craft])
    return Rotation.from_matrix(turns).mean() if turns else None


def _turns(file: Model, epochs: Sequence[Epoch], samples: list[Epoch]) -> Iterator[Amendment]:
    for craft in file.formation.crafts_with("star_tracker"):
        turn = _turn_by_gyro(file.geometry, epochs, craft)
        if turn is None and (turn := _turn_by_radio(file, samples, craft)) is None:
            continue
        axes = Rotation.create_group("O")
        nearest = axes[int((axes.inv() * turn).magnitude().argmin())]
        if is_square := (nearest.inv() * turn).magnitude() < _RIGHT_ANGLE_RAD:
            turn = nearest
        if turn.magnitude() < _RIGHT_ANGLE_RAD:  # so little is a `Hypothesis`
            continue
        name = file.formation.names[craft]
        key, tracker = f"craft.{name}.star_tracker", file.formation.craft[name].star_tracker
        assert tracker is not None
        mounting = tuple((turn * Rotation.from_quat(tracker.mounting_xyzw)).as_quat(canonical=True).tolist())
        shown = ", ".join(f"{round(part, 3) + 0:g}" for part in mounting)
        yield Amendment(
            [name],
            "star_tracker.mounting_xyzw",
            f"{name}'s star tracker is mounted {math.degrees(turn.magnitude()):.2g}° off",
            f"{mounting_words(turn.as_rotvec())}; give its mounting_xyzw, near [{shown}], or run `aff tune`",
            changes={f"{key}.mounting_xyzw": mounting, f"{key}.alignment_sigma_rad": ASKEW_RAD},
            against=_AGAINST_ANY_TURN * (not is_square),
        )
