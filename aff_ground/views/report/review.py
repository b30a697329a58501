"""What a finished run comes to, gathered from a recording or from tables."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from aff_ground.offline.antenna_lines import about_measured_axes
from aff_ground.offline.closing import unsolved_craft
from aff_ground.offline.lacking import lacking, with_unsolved_marked
from aff_ground.offline.scoring import Score, errors_of
from aff_ground.offline.solving import solve
from aff_ground.recording.contents import recorded_actuations, recorded_estimates, recorded_truth
from aff_ground.recording.reader import Recording, is_recording
from aff_ground.recording.sources import is_table_folder, load_truth, observations_in, own_file, table_in
from aff_ground.tables.actuations import Actuations
from aff_ground.tables.local_axes import LOCAL_COLUMNS
from aff_ground.tables.poses import SAME_TIME_NS, Poses, batched, in_batches, read_poses
from aff_ground.views.course.history import History
from aff_ground.views.text.rows import status_number
from aff_onboard.channels import Channels
from aff_onboard.errors import InputError
from aff_onboard.estimate import Estimate, Event
from aff_onboard.formation import Formation, load_formation
from aff_onboard.live.notices import WarningHistory
from aff_onboard.messages import STATUS, BadPacket, Message, unpack
from simulator.tables.reader import has_columns

MAX_EVENTS = 300
_OBSERVED = ("time_s", "receiver", "transmitter")
_BATCH_EPOCHS = 2048
_LATENCY_POINTS = 1000


class Review:
    """`source` is a recording, a folder of tables, an estimates table, or an observations table to solve."""

    def __init__(self, source: Path, formation: Formation | None, truth: Path | None, aids: Path | None = None) -> None:
        self.source, self.score, self.skipped = source, Score(), list[str]()
        self.events: list[tuple[int, Event]] = []
        self.event_counts: Counter[str] = Counter()
        self.warnings = WarningHistory()
        self.last: Estimate | None = None
        self.unsolved_causes: Counter[str] = Counter()  # epochs at which each kept a craft in mode `none`
        self.recorded_formation: Formation | None = None
        self.statuses: dict[str, Message] = {}
        self.latency_s: dict[str, list[tuple[float, float]]] = {}  # (seconds into the recording, p99)
        self.deadline_misses, self._misses_by_run = math.nan, dict[tuple[str, int], float]()
        self.first_fix_s: dict[str, float] = {}
        self.all_fixed_s = math.nan
        self._sigma_sums = {key: np.zeros(2) for key in ("position_sigma_m", "attitude_sigma_rad", "distance_sigma_m")}
        self.lacks: list[str] | None = None  # what no solved epoch gave
        self.epochs_without_truth, self.formation_origin = 0, "from --formation"
        self._in_orbit = self._on_earth = False
        self.last_solved: Poses | None = None  # the last epoch at which the most craft had a position
        self._truth: Poses | None = None
        self._actuations: Actuations | None = None

        names, formation, batches = self._open(source, formation, truth, aids)
        channels = None if formation is None else Channels(formation)
        labels = [] if channels is None else [channels.label(c) for c in range(len(channels))]
        self.formation = formation
        self.history = History(names, labels, False, formation, self._actuations, self._in_orbit, self._on_earth)
        for poses, estimates in batches:
            self._add(formation, poses, estimates)
        if not self.score.epochs:
            raise InputError(f"{source}: holds no estimates")
        self.has_truth = any(totals[0] for totals in self.score.sums.values())
        self.never_solved = self.score.mode_counts.keys() == {"none"}
        self.truth_given = self._truth is not None and len(self._truth) > 0  # even if nothing could be held against it
        if truth is not None and not self.has_truth and not self.never_solved:
            raise InputError(f"{truth}: shares no time_s with the estimates")

    def fixed_sigma(self, key: str) -> float:
        """The RMS of a field of sigmas while fixed: what the filter claims, for want of truth."""
        count, squares = self._sigma_sums[key]
        return math.sqrt(squares / count) if count else math.nan

    def _open(
        self, source: Path, formation: Formation | None, truth: Path | None, aids: Path | None
    ) -> tuple[tuple[str, ...], Formation | None, Iterator[tuple[Poses, list[Estimate] | None]]]:
        if is_table_folder(source):
            truth = truth or own_file(source, "truth.csv")
            if formation is None and (own := own_file(source, "formation.toml")) is not None:
                formation, self.formation_origin = load_formation(own), "from the folder"
            if aids is None and own_file(source, "estimates.csv") is not None:
                source = table_in(source, "estimates")
            else:
                source, aids = observations_in(source, aids)
        if aids is not None and (is_recording(source) or not has_columns(source, _OBSERVED)):
            raise InputError(f"{source}: --aids goes with an observations table, and this is not one")
        if is_recording(source):
            recording = Recording(source)
            with suppress(InputError):  # a damaged one matters only if no other is given
                self.recorded_formation = recording.formation()
            formation, self.skipped = formation or recording.formation(), recording.skipped
            self._read_statuses(recording, formation.names)
            for name, actuation in recorded_actuations(recording, formation.names):
                self._actuations = self._actuations or Actuations(formation.names)
                self._actuations.add(name, actuation)
            self._truth = Poses.joined(
                formation.names, list(batched(formation.names, recorded_truth(recording, formation.names)))
            )
            estimates = recorded_estimates(recording, Channels(formation))
            first = next(estimates, None)
            estimates = solve(source, formation, fresh=True) if first is None else itertools.chain([first], estimates)
        elif has_columns(source, _OBSERVED):
            if formation is None:
                raise InputError(f"{source}: an observations table needs --formation")
            estimates = solve(source, formation, aids=aids)
        else:
            poses = read_poses(source, None if formation is None else formation.names, needs_attitude=False)
            if truth is None and "position sigmas" in lacking(poses) and (poses.modes == "").all():
                raise InputError(f"{source}: has no mode column and no sigmas; if it holds estimates, give --truth")
            self._truth = None if truth is None else load_truth(truth, poses.names, needs_attitude=False)
            self._in_orbit = bool(np.isfinite(poses.fields["orbit"]).any())
            self._on_earth = has_columns(source, ("time_s", *LOCAL_COLUMNS["position_m"]))
            return poses.names, formation, iter([(with_unsolved_marked(poses), None)])
        names = formation.names
        self._truth = self._truth if truth is None else load_truth(truth, names, needs_attitude=False)
        return names, formation, ((Poses.of(names, part), part) for part in in_batches(estimates, _BATCH_EPOCHS))

    def _add(self, formation: Formation | None, poses: Poses, estimates: list[Estimate] | None) -> None:
        truth = self._truth or Poses.of(poses.names, [])
        errors = errors_of(formation, poses, truth.at(poses.time_ns, SAME_TIME_NS))
        self.epochs_without_truth += int((~truth.has(poses.time_ns, SAME_TIME_NS)).sum())
        if (poses.modes != "none").any():
            self.lacks = [part for part in lacking(poses, formation) if self.lacks is None or part in self.lacks]
        self.score.add(errors)
        self._note_last_solved(poses)
        self.history.add(poses, errors, estimates)
        fixed, time_s = poses.modes == "fixed", (poses.time_ns - self.history.origin_ns) / 1e9
        for craft in np.flatnonzero(fixed.any(axis=0)):
            self.first_fix_s.setdefault(poses.names[craft], float(time_s[fixed[:, craft].argmax()]))
        if math.isnan(self.all_fixed_s) and fixed.all(axis=1).any():
            self.all_fixed_s = float(time_s[fixed.all(axis=1).argmax()])
        for key, sums in self._sigma_sums.items():
            sigma = poses.fields[key]
            sigma = (about_measured_axes(formation, sigma) if key == "attitude_sigma_rad" else sigma)[fixed]
            sums += (sigma > 1e-12).sum(), np.nansum(sigma**2)
        if estimates is not None:
            for estimate in estimates:
                self.warnings.add(estimate)
                self.unsolved_causes.update(unsolved_craft(poses.names, estimate).keys())
            self.last = estimates[-1]
            events = [(estimate.time_ns, event) for estimate in estimates for event in estimate.events]
            self.event_counts.update(event.kind for _, event in events)
            self.events += events[: MAX_EVENTS - len(self.events)]

    def _note_last_solved(self, poses: Poses) -> None:
        solved = (poses.modes != "none").sum(axis=1)
        if solved.max() >= (1 if self.last_solved is None else (self.last_solved.modes != "none").sum()):
            self.last_solved = poses.at(poses.time_ns[solved == solved.max()][-1:])

    def _read_statuses(self, recording: Recording, names: tuple[str, ...]) -> None:
        first_ns = None
        for message in recording:
            first_ns = message.arrival_ns if first_ns is None else first_ns
            if message.topic.startswith(STATUS) and (name := message.topic.removeprefix(STATUS)) in names:
                try:
                    self.statuses[name] = status = unpack(message.frames)
                except BadPacket:
                    continue
                self._misses_by_run[name, status["run"]] = status_number(status, "deadline_misses")
                if math.isfinite(p99_s := status_number(status, "latency_s", "p99")):
                    self.latency_s.setdefault(name, []).append(((message.arrival_ns - first_ns) / 1e9, p99_s))
        for name, points in self.latency_s.items():
            pool = -(-len(points) // _LATENCY_POINTS)
            self.latency_s[name] = [max(points[i : i + pool], key=lambda p: p[1]) for i in range(0, len(points), pool)]
        if self._misses_by_run:
            self.deadline_misses = sum(self._misses_by_run.values())
