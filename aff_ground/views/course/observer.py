"""What can be learnt of a live formation by listening to its filters, and to the truth if there is any."""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from aff_ground.offline.scoring import Errors, Score, errors_of
from aff_ground.recording.listening import subscribe_to_formation
from aff_ground.recording.merging import Merger
from aff_ground.tables.actuations import Actuations
from aff_ground.tables.poses import Poses
from aff_onboard.arrays import Floats
from aff_onboard.channels import Channels
from aff_onboard.estimate import Estimate, Event
from aff_onboard.formation import Formation
from aff_onboard.live.inbox import Inbox
from aff_onboard.live.notices import WarningHistory
from aff_onboard.live.transport import Network
from aff_onboard.messages import (
    ACT,
    EST,
    SIM,
    STATUS,
    TRUTH,
    BadPacket,
    Message,
    decode_actuation,
    decode_estimate,
    unpack,
)
from simulator.truth import Truth

SILENT_S = 2.0
_PATIENCE_EPOCHS = 48
_KEPT_TRUTHS = 1024  # more than the queues can put a simulator ahead of its filters
_KEPT_ACTUATIONS = 4096
_BATCH_S = 0.1  # much of the cost of scoring and writing is for each batch, whatever its size
_GATHER_S = 0.02  # waking for each message would cost as much as reading it


@dataclass(slots=True)
class Process:
    status: Message = field(default_factory=dict)
    heard_s: float = -math.inf
    answered_s: float = -math.inf
    answered_ns: int | None = None

    @property
    def silent(self) -> bool:
        return time.monotonic() - self.heard_s > SILENT_S


@dataclass(frozen=True, slots=True)
class Batch:
    estimates: list[Estimate]
    poses: Poses
    errors: Errors  # NaN where there is no truth


class Observer:
    def __init__(self, network: Network, formation: Formation, name: str) -> None:
        self.formation, self.channels = formation, Channels(formation)
        self._inbox = Inbox(network, name)
        subscriptions = subscribe_to_formation(
            self._inbox, formation, estimates=[EST, STATUS], truth=[TRUTH, SIM], actuators=[ACT]
        )
        for subscription in subscriptions:
            subscription.on_bad = partial(self._count_bad, subscription.endpoint)
        answering = {craft.estimates for craft in formation.craft.values()}
        self._answers = [each for each in subscriptions if each.endpoint in answering]
        controlled = any(craft.actuators for craft in formation.craft.values())
        self.actuations = Actuations(formation.names, _KEPT_ACTUATIONS) if controlled else None
        self.filters = {craft: Process() for craft in formation.names}
        self.simulator = Process()
        self.score = Score()
        self.latest: Batch | None = None
        self.events: deque[tuple[int, Event]] = deque(maxlen=100)
        self.warnings = WarningHistory()
        self.bad_messages = 0
        self.bad_causes: dict[str, str] = {}  # the first, by who sent them
        self.on_batch: list[Callable[[Batch], None]] = []
        self.on_truth: list[Callable[[Poses], None]] = []
        self.on_each_truth: list[Callable[[Truth], None]] = []
        self.on_force: list[Callable[[str, Floats], None]] = []
        self._merger = Merger(formation.names, _PATIENCE_EPOCHS)
        self._truths: dict[int, Truth] = {}
        self._new_truths: list[Truth] = []
        self._estimates: list[Estimate] = []
        self._batch_at_s = self._gathered_at_s = 0.0

    def listen(self, timeout_s: float) -> None:
        time.sleep(min(timeout_s, max(self._gathered_at_s - time.monotonic(), 0.0)))
        self._gathered_at_s = time.monotonic() + _GATHER_S
        for subscription in self._answers:
            self._inbox.pause(subscription, self._merger.is_ahead(subscription.owner))
        for subscription, frames in self._inbox.receive(timeout_s, most=32):
            try:
                self._take(subscription.owner, frames)
            except BadPacket as error:
                self._count_bad(subscription.endpoint, error)
        now_s = time.monotonic()
        self._merge(
            {name for name, process in self.filters.items() if self._is_alive(name) and self._is_answering(process)}
        )
        if now_s >= self._batch_at_s:
            self._batch_at_s = now_s + _BATCH_S
            self._close_batch()

    def finish(self) -> None:
        self._merge(set())
        self._close_batch()

    def reaches(self, craft: str) -> bool:
        """Whether something has bound that craft's `estimates`."""
        return any(each.connected for each in self._answers if each.owner == craft)

    def _is_alive(self, craft: str) -> bool:
        """An outside filter may send no status, and so nothing between its estimates."""
        return not self.filters[craft].silent or (not self.filters[craft].status and self.reaches(craft))

    def _count_bad(self, source: str, error: BadPacket) -> None:
        self.bad_messages += 1
        self.bad_causes.setdefault(source, str(error))

    def _is_answering(self, process: Process) -> bool:
        """A filter that sends status but no estimates must not hold up the others for ever."""
        latest_s = max(other.answered_s for other in self.filters.values())
        return latest_s - process.answered_s < SILENT_S or time.monotonic() - latest_s < 0.5

    def _take(self, owner: str, frames: list[bytes]) -> None:
        message, topic, now_s = unpack(frames), frames[0].decode(errors="replace"), time.monotonic()
        if topic == TRUTH and message["time_ns"] is not None:
            self.simulator.answered_ns = message["time_ns"]
            self._keep(Truth.from_message(self.formation.names, message))
        elif topic == SIM:
            self.simulator.status, self.simulator.heard_s = message, now_s
        elif topic.startswith(ACT):
            if self.actuations is not None and topic == ACT + owner:
                self.actuations.add(owner, actuation := decode_actuation(owner, frames))
                for on_force in self.on_force:
                    on_force(owner, actuation.force_n)
        elif (process := self.filters.get(owner)) is not None:
            process.heard_s = now_s
            if topic == STATUS + owner:
                process.status = message
            elif topic == EST + owner and message["time_ns"] is not None:
                process.answered_ns, process.answered_s = message["time_ns"], now_s
                self._merger.add(owner, message)

    def _keep(self, truth: Truth) -> None:
        self._truths.pop(truth.time_ns, None)  # a time that comes again counts as the newest
        self._truths[truth.time_ns] = truth
        if len(self._truths) > _KEPT_TRUTHS:
            del self._truths[next(iter(self._truths))]
        for on_truth in self.on_each_truth:
            on_truth(truth)
        if self.on_truth:
            self._new_truths.append(truth)

    def _merge(self, awaited: set[str]) -> None:
        for message in self._merger.ready(awaited):
            try:
                self._estimates.append(decode_estimate(self.channels, message))
            except BadPacket as error:
                self._count_bad("a filter", error)

    def _close_batch(self) -> None:
        names = self.formation.names
        if self._new_truths:
            new, self._new_truths = Poses.of(names, self._new_truths), []
            for on_truth in self.on_truth:
                on_truth(new)
        if not self._estimates:
            return
        estimates, self._estimates, truths = self._estimates, [], []
        for estimate in estimates:
            self.events.extend((estimate.time_ns, event) for event in estimate.events)
            self.warnings.add(estimate)
            if (truth := self._truths.pop(estimate.time_ns, None)) is not None:
                truths.append(truth)
        poses = Poses.of(names, estimates)
        self.latest = Batch(
            estimates, poses, errors_of(self.formation, poses, Poses.of(names, truths).at(poses.time_ns))
        )
        self.score.add(self.latest.errors)
        for on_batch in self.on_batch:
            on_batch(self.latest)
