"""One craft's filter process: a thin loop of sockets around an estimator."""

import gc
import logging
import math
import time
from collections import Counter, deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from aff_onboard.aids import senders
from aff_onboard.arrays import NS_PER_S
from aff_onboard.channels import Channels
from aff_onboard.estimate import FileWarning, Mode
from aff_onboard.estimation import Estimator
from aff_onboard.estimation.snapshot import take_snapshot
from aff_onboard.live import checkpoint
from aff_onboard.live.assembly import DEFAULT_DEADLINE_S, MAX_WAITING, Assembled, Assembler
from aff_onboard.live.counters import BAD_KINDS
from aff_onboard.live.inbox import Inbox
from aff_onboard.live.notices import (
    UndeclaredAids,
    UntestedDesign,
    WarningHistory,
    described,
    subject,
    warn_of_ignored_keys,
)
from aff_onboard.live.process import QuietLog, Stop, notify_supervisor
from aff_onboard.live.transport import CommandServer, Network, Publisher
from aff_onboard.messages import (
    EST,
    OBS,
    STATE,
    STATUS,
    BadPacket,
    Message,
    aid_spans_s,
    decode_observations,
    epoch_of,
    estimate_body,
    warnings_body,
)

_HOUSEKEEPING_S = 0.4  # status, watchdog and checkpoint
_EARLY_S = 0.05  # it may come this much sooner, to follow an answer: there it is least likely to delay the next
_JOINING_S = 0.25
_LATENCY_WINDOW = 1000

log = logging.getLogger(__name__)


class FilterService:
    def __init__(
        self,
        network: Network,
        new_estimator: Callable[[], Estimator],
        craft: str,
        deadline_s: float = DEFAULT_DEADLINE_S,
        state_dir: Path | None = None,
    ) -> None:
        self._new_estimator, self._estimator = new_estimator, new_estimator()
        formation = self._estimator.formation
        self._craft, self._index, self._channels = craft, formation.index(craft), Channels(formation)
        self._network = network
        self._publisher = Publisher(network, formation.endpoint(craft, "estimates"), craft)
        self._inbox = Inbox(network, f"filter/{craft}")
        self._inbox.watch(self._publisher.socket, self._greet_subscribers)
        if (endpoint := formation.craft[craft].commands) is not None:
            commands = CommandServer(
                network, endpoint, craft, {"reset": self._reset, "status": lambda _: self._status()}
            )
            self._inbox.watch(commands.socket, commands.serve)
        self._checkpoints = None if state_dir is None else checkpoint.CheckpointFile(state_dir, craft)
        self._sources = {
            self._inbox.subscribe(formation.endpoint(name, "observations"), name, OBS + name, queue=256): index
            for name, index in senders(formation).items()
        }
        self._assembler = Assembler(list(self._sources.values()), deadline_s)
        self._bad = {index: Counter(dict.fromkeys(BAD_KINDS, 0)) for index in self._sources.values()}
        for subscription, index in self._sources.items():
            subscription.on_bad = partial(self._count_bad, index)
        self._log = QuietLog(log)
        self._latencies_s: deque[float] = deque(maxlen=_LATENCY_WINDOW)
        self._mode, self._starts, self._started_s = Mode.NONE, 0, time.monotonic()
        self._warnings: list[FileWarning] = []
        self._history, self._undeclared = WarningHistory(), UndeclaredAids(formation)
        self._time_ns: int | None = None
        self._first_arrival_s = math.inf
        self._unsaved = self._restored = False
        warn_of_ignored_keys(formation, self._estimator.name)
        self._untested = UntestedDesign(formation)
        self._restore()

    def run(self, stop: Stop) -> None:
        gc.freeze()  # what start-up made is never garbage, and scanning it would stall an epoch
        notify_supervisor("READY=1")
        housekeeping_s = 0.0
        while not stop:
            now_s = time.monotonic()
            if now_s >= housekeeping_s:
                housekeeping_s = now_s + _HOUSEKEEPING_S
                self._keep_house()
            self._receive(min(self._assembler.wait_s(now_s), housekeeping_s - now_s))
            if (assembled := self._assembler.take(time.monotonic())) is not None and not self._joining(assembled):
                self._answer(assembled)
                if time.monotonic() >= housekeeping_s - _EARLY_S:
                    housekeeping_s = 0.0
        notify_supervisor("STOPPING=1")
        if self._checkpoints is not None:
            self._save(self._checkpoints)
            self._checkpoints.close()

    def _receive(self, timeout_s: float) -> None:
        for subscription, index in self._sources.items():
            self._inbox.pause(subscription, self._assembler.is_full(index))
        for subscription, frames in self._inbox.receive(timeout_s, MAX_WAITING):
            index, now_s = self._sources[subscription], time.monotonic()
            try:
                packet = decode_observations(self._channels, index, frames)
                self._undeclared.note(index, packet.aids)
                self._assembler.add(packet, now_s)
            except BadPacket as error:
                self._count_bad(index, error)
                line = f"bad packet from {subscription.owner} ({error.kind}): {error}"
                self._log.log((index, error.kind), now_s, line)
            self._inbox.pause(subscription, self._assembler.is_full(index))

    def _joining(self, assembled: Assembled) -> bool:
        """A restarted filter's subscriptions arrive one by one, so its first epochs are partial through no fault of
        the sources. They could not vouch for the stored integers, and are passed over.
        """
        self._first_arrival_s = min(self._first_arrival_s, assembled.first_arrival_s)
        early = assembled.first_arrival_s < self._first_arrival_s + _JOINING_S
        return self._restored and early and bool(assembled.absent)

    def _answer(self, assembled: Assembled) -> None:
        if assembled.new_timeline:
            self._start_cold("the sources have gone back in time: taking it as a new run")
        elif (
            self._restored
            and not 0 < assembled.time_ns - (self._estimator.time_ns or 0) <= checkpoint.MAX_GAP_S * NS_PER_S
        ):
            self._start_cold("the checkpoint is stale: its epoch is not within the hour before the data")
        names, now_s = self._channels.names, time.monotonic()
        estimate = self._estimator.step(epoch_of(self._channels, assembled.time_ns, assembled.packets.values()))
        body = estimate_body(names, estimate)
        body["start"] = self._starts
        body["used"] = {names[index]: (packet.run, packet.seq) for index, packet in assembled.packets.items()}
        if tags := {names[i]: p.time_ns for i, p in assembled.packets.items() if p.time_ns != assembled.time_ns}:
            body["tags_ns"] = tags
        if spans_s := aid_spans_s(names, assembled.packets.values()):
            body["aid_spans_s"] = spans_s
        self._publisher.publish(EST + self._craft, assembled.time_ns, body)
        self._latencies_s.append(time.monotonic() - assembled.last_arrival_s)
        self._mode, self._time_ns = estimate.modes[self._index], assembled.time_ns
        self._unsaved, self._restored = True, False
        for event in estimate.events:
            self._log.log(
                event.kind, now_s, f"{event.kind} {event.craft}: {event.cause}".replace(" :", ":"), logging.INFO
            )
        self._untested.note(estimate)
        self._warnings = estimate.warnings
        for spell in self._history.add(estimate):
            if spell.stands:
                log.warning("warning: %s", described(spell.warning))
            else:
                log.info("warning cleared: %s", subject(spell.warning))
        if assembled.absent:
            absent = ", ".join(names[index] for index in assembled.absent)
            self._log.log("deadline", now_s, f"answered at the deadline without {absent}")

    def _start_cold(self, why: str) -> None:
        log.warning("cold start: %s", why)
        self._estimator, self._mode, self._restored = self._new_estimator(), Mode.NONE, False
        self._starts, self._warnings = self._starts + 1, []
        self._publish_state()

    def _reset(self, request: Message) -> Message:
        if self._checkpoints is not None:  # first, so that no kill can bring back what was dropped
            self._checkpoints.discard()
        self._start_cold("reset by command")
        self._unsaved = True
        return {}

    def _restore(self) -> None:
        if self._checkpoints is not None and self._checkpoints.path.exists():
            try:
                checkpoint.restore(self._estimator, self._craft, self._checkpoints.path)
            except checkpoint.Unusable as cause:
                self._start_cold(f"the checkpoint {self._checkpoints.path} is {cause}")
            else:
                self._restored = self._estimator.time_ns is not None
                log.info("restored %s; its integers will be checked against the next data", self._checkpoints.path)

    def _save(self, checkpoints: checkpoint.CheckpointFile) -> None:
        if self._unsaved:
            checkpoints.save(checkpoint.encode(self._estimator, self._craft))
            self._unsaved = False

    def _greet_subscribers(self) -> None:
        arrived = self._publisher.read_subscriptions()
        if STATE in arrived:
            self._publish_state()
        if arrived:
            self._publisher.publish(STATUS + self._craft, self._time_ns, self._status())

    def _publish_state(self) -> None:
        """What a recording needs to reproduce the estimates from here on, sent only if a recorder asks."""
        if self._publisher.asked_for(STATE):
            state = None if self._estimator.time_ns is None else take_snapshot(self._estimator)
            position = {"start": self._starts, "next_seq": self._publisher.seq[EST + self._craft]}
            self._publisher.publish(
                STATE + self._craft, self._time_ns, {**checkpoint.identity(self._estimator), **position, "state": state}
            )

    def _keep_house(self) -> None:
        self._publisher.publish(STATUS + self._craft, self._time_ns, self._status())
        self._network.feed_watchdog()
        if self._checkpoints is not None and not self._checkpoints.busy:
            self._save(self._checkpoints)

    def _count_bad(self, index: int, error: BadPacket) -> None:
        self._bad[index][error.kind] += 1

    def _status(self) -> Message:
        now_s, ordered_s = time.monotonic(), np.sort(self._latencies_s)
        shares = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}
        sources = {}
        for subscription, index in self._sources.items():
            source = self._assembler.sources[index]
            silent_s = now_s - max(source.heard_s, self._started_s)
            sources[subscription.owner] = {
                **source.counters,
                **self._bad[index],
                "reconnects": subscription.reconnects,
                "handshake_failures": subscription.handshake_failures,
                "silent_s": silent_s,
                **({"cause": subscription.cause} if subscription.cause else {}),
            }
        return {
            "mode": self._mode.value,
            "estimator": self._estimator.name,
            "uptime_s": now_s - self._started_s,
            "epochs": self._publisher.seq[EST + self._craft],
            "latency_s": {
                k: float(ordered_s[round(s * (len(ordered_s) - 1))]) if len(ordered_s) else None
                for k, s in shares.items()
            },
            "deadline_misses": self._assembler.deadline_misses,
            "cold_starts": self._starts,
            "checkpoint_failures": 0 if self._checkpoints is None else self._checkpoints.failures,
            "listeners": sorted(self._publisher.listeners),
            "sources": sources,
            **warnings_body(self._warnings),
        }
