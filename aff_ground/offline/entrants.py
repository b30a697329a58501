"""The sources of `aff compare`: reading each, and making sure that all are of one flight."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from aff_ground.offline.lacking import with_unsolved_marked
from aff_ground.offline.solving import solve
from aff_ground.recording.contents import recorded_estimates, recorded_truth
from aff_ground.recording.reader import Recording, is_recording
from aff_ground.recording.sources import is_table_folder, load_estimates, load_truth, own_file, table_in
from aff_ground.tables.poses import SAME_TIME_NS, Poses, batched, read_poses
from aff_onboard.channels import Channels
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation, load_formation
from simulator.tables.cells import format_time
from simulator.tables.reader import has_columns

_SAME_TRUTH = 1e-6  # in metres, and of a quaternion: two copies of one flight's truth differ only by rounding
# An estimator may be poor, but is not this far out for most of a flight unless its own sigmas say so.
_FAR_SHARE, _FAR_SIGMAS = 0.2, 10.0  # of the formation's size
_FAR_CLOCK_M, _FAR_CLOCK_SIGMAS = 10.0, 100.0
_SOLVED_HERE = "holds no estimates, so the default estimator solved it now"


@dataclass(slots=True)
class Entrant:
    source: Path
    estimates: Poses
    formation: Formation | None = None
    truth: Poses | None = None  # its own
    notes: list[str] = field(default_factory=list)


def read_entrant(source: Path, formation: Formation | None) -> Entrant:
    """`formation` is for a source that has observations and no estimates; by default its own."""
    if is_table_folder(source):
        entrant = _of_folder(source, formation)
    elif is_recording(source):
        entrant = _of_recording(source, formation)
    elif has_columns(source, ("time_s", "receiver", "transmitter")):
        raise InputError(f"{source}: is an observations table; `aff solve` makes estimates of it")
    else:
        entrant = Entrant(source, load_estimates(source))
    if again := np.flatnonzero(np.diff(entrant.estimates.time_ns) <= 0).tolist():
        entrant.estimates = entrant.estimates.at(entrant.estimates.time_ns[: again[0] + 1])
        entrant.notes.append("starts again in time; only its first stretch is scored")
    with_unsolved_marked(entrant.estimates)
    return entrant


def _of_folder(folder: Path, formation: Formation | None) -> Entrant:
    own, truth = own_file(folder, "formation.toml"), own_file(folder, "truth.csv")
    formation = formation or (None if own is None else load_formation(own))
    if own_file(folder, "estimates.csv") or not own_file(folder, "observations.csv"):
        entrant = Entrant(folder, load_estimates(folder), formation)
    elif formation is None:
        raise InputError(f"{folder}: holds observations but no formation.toml; give --formation")
    else:
        entrant = Entrant(folder, _solved(folder, formation), formation, notes=[_SOLVED_HERE])
    entrant.truth = None if truth is None else read_poses(truth, needs_attitude=False)
    return entrant


def _of_recording(source: Path, formation: Formation | None) -> Entrant:
    recording = Recording(source)
    names = (recorded := recording.formation()).names
    estimates = Poses.joined(names, list(batched(names, recorded_estimates(recording, Channels(recorded)))))
    truth = Poses.joined(names, list(batched(names, recorded_truth(recording, names))))
    entrant = Entrant(source, estimates, recorded, truth if len(truth) else None)
    if not len(estimates):
        entrant.estimates, entrant.notes = _solved(source, formation or recorded), [_SOLVED_HERE]
    return entrant


def _solved(source: Path, formation: Formation) -> Poses:
    return Poses.joined(formation.names, list(batched(formation.names, solve(source, formation, fresh=True))))


def truth_for(entrants: Sequence[Entrant], given: Path | None) -> tuple[Path, Poses]:
    """The one given, or else the longest of the sources' own; and where it came from."""
    owners = [(entrant.source, entrant.truth) for entrant in entrants if entrant.truth is not None]
    for index, later in enumerate(owners):
        for earlier in owners[:index]:
            _require_same_truth(*earlier, *later)
    if given is None:
        if not owners:
            raise InputError("none of the sources holds the truth; give --truth")
        return max(owners, key=lambda owner: len(owner[1]))
    if is_recording(table := table_in(given, "truth")):
        return given, load_truth(table, Recording(table).formation().names)
    return given, read_poses(table, needs_attitude=False)


def _require_same_truth(source: Path, truth: Poses, other_source: Path, other: Poses) -> None:
    if set(truth.names) != set(other.names):
        raise InputError(_other_craft(source, truth, other_source, other))
    other = other.of_craft(truth.names).at(truth.time_ns, SAME_TIME_NS)
    for key, what in (("position_m", "positions"), ("quaternion_xyzw", "attitudes"), ("clock_m", "clocks")):
        ours, theirs = truth.fields[key], other.fields[key]
        apart = np.abs(ours - theirs).max(axis=2)
        if key == "quaternion_xyzw":
            apart = np.minimum(apart, np.abs(ours + theirs).max(axis=2))
        for row, _ in np.argwhere(apart > _SAME_TRUTH)[:1]:
            raise InputError(
                f"{source} and {other_source} are of different flights: their true {what} differ at "
                f"{format_time(int(truth.time_ns[row]))} s; compare estimates of one scenario and seed"
            )


def on_the_truths_epochs(entrant: Entrant, source: Path, truth: Poses) -> Poses:
    """Its estimates, row for row with the truth, and in no mode where it has none. Raises InputError."""
    estimates = _with_the_origin(entrant.estimates, truth)
    if set(estimates.names) != set(truth.names):
        raise InputError(_other_craft(entrant.source, estimates, f"the truth in {source}", truth))
    if not truth.has(estimates.time_ns, SAME_TIME_NS).any():
        raise InputError(
            f"{entrant.source} ({_span(estimates)}) shares no time_s with the truth in {source} ({_span(truth)}); "
            "is it of another flight, or on another time scale?"
        )
    estimates = estimates.of_craft(truth.names).at(truth.time_ns, SAME_TIME_NS)
    if cause := _plainly_elsewhere(estimates, truth):
        raise InputError(f"{entrant.source} is not of the flight whose truth is in {source}: {cause}")
    return estimates


def _with_the_origin(estimates: Poses, truth: Poses) -> Poses:
    """A relative navigator's table may well leave out the craft that is the origin."""
    if set(estimates.names) != set(truth.names[1:]) or np.nan_to_num(truth.fields["position_m"][:, 0]).any():
        return estimates
    keys = estimates.fields.keys() - {"distance_m", "distance_sigma_m"}
    fields = {key: np.insert(estimates.fields[key], 0, np.nan, axis=1) for key in keys}
    solved = estimates.modes[:, 0] != "none"
    fields["position_m"][solved, 0] = 0.0
    modes = np.hstack([estimates.modes[:, :1], estimates.modes])
    return Poses((truth.names[0], *estimates.names), estimates.time_ns, modes, fields)


def _plainly_elsewhere(estimates: Poses, truth: Poses) -> str:
    size_m = np.fmax.reduce(np.linalg.norm(truth.fields["position_m"] - truth.fields["position_m"][:, :1], axis=2), 1)
    off_m, sigma_m = _worst(estimates, truth, "position_m", "position_sigma_m")
    if _mostly(off_m > np.fmax(_FAR_SHARE * size_m, _FAR_SIGMAS * sigma_m), off_m):
        return f"its positions are typically {np.nanmedian(off_m):.4g} m off; check the flight, the frame and the unit"
    off_m, sigma_m = _worst(estimates, truth, "clock_m", "clock_sigma_m")
    if _mostly(off_m > np.maximum(_FAR_CLOCK_M, _FAR_CLOCK_SIGMAS * sigma_m), off_m):
        return f"its clocks are typically {np.nanmedian(off_m):.4g} m off; check the seed, and the clocks' sign"
    return ""


def _worst(estimates: Poses, truth: Poses, key: str, sigma_key: str) -> list[np.ndarray]:
    """At each epoch, the longest error and the widest sigma."""
    vectors = estimates.fields[key] - truth.fields[key], estimates.fields[sigma_key]
    return [np.fmax.reduce(np.linalg.norm(each, axis=2), axis=1) for each in vectors]


def _mostly(far: np.ndarray, off_m: np.ndarray) -> bool:
    return bool(far.sum() > 0.9 * np.isfinite(off_m).sum())


def _other_craft(source: Path, poses: Poses, other_source: Path | str, other: Poses) -> str:
    return (
        f"{source} and {other_source} are of different craft: {', '.join(poses.names)}, and {', '.join(other.names)}; "
        "compare estimates of one flight, under the same names"
    )


def _span(poses: Poses) -> str:
    return f"{format_time(int(poses.time_ns.min()))} to {format_time(int(poses.time_ns.max()))} s"
